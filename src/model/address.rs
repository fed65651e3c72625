//! Address blocks, and which addresses mean the same thing everywhere.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

/// An IPv4 /24 or an IPv6 /48.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Block(IpNet);

impl Block {
    pub(crate) fn of(address: IpAddr) -> Self {
        let length = if address.is_ipv4() { 24 } else { 48 };
        Self(IpNet::new_assert(address, length).trunc())
    }
}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Whether two vantage points that see this address see the same machine.
///
/// Documentation and benchmarking ranges count as public, since labs use them.
pub(crate) fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => {
            let [a, b, c, _] = v4.octets();
            let carrier_nat = a == 100 && (64..128).contains(&b);
            // RFC 7335: the tunnel ends of DS-Lite and 464XLAT.
            let tunnel = (a, b, c) == (192, 0, 0);
            let reserved = a == 0 || a >= 224;
            !(v4.is_private()
                || v4.is_loopback()
                || v4.is_link_local()
                || carrier_nat
                || tunnel
                || reserved)
        }
        IpAddr::V6(v6) => v6.segments()[0] & 0xe000 == 0x2000,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lab_ranges_are_public_and_shared_ranges_are_not() {
        for public in ["192.0.2.1", "198.18.0.1", "100.128.0.1", "2001:db8::1"] {
            assert!(is_public(public.parse().unwrap()), "{public}");
        }
        for shared in ["10.0.0.1", "100.64.0.1", "192.0.0.2", "fd00::1", "fe80::1"] {
            assert!(!is_public(shared.parse().unwrap()), "{shared}");
        }
    }

    #[test]
    fn a_block_is_a_24_or_a_48() {
        let block = |text: &str| Block::of(text.parse().unwrap()).to_string();
        assert_eq!(block("192.0.2.77"), "192.0.2.0/24");
        assert_eq!(block("2001:db8:1:2::3"), "2001:db8:1::/48");
    }
}
