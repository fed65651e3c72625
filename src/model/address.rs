//! Address blocks, and which addresses mean the same thing everywhere.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use serde::{Serialize, Serializer};

/// An IPv4 /24 or an IPv6 /48. Blocks sort by address, IPv4 first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Block(u64);

const IPV6_BIT: u64 = 1 << 48;

impl Block {
    pub(crate) fn of(address: IpAddr) -> Self {
        Self(match address {
            IpAddr::V4(v4) => u64::from(v4.to_bits() >> 8),
            IpAddr::V6(v6) => IPV6_BIT | (v6.to_bits() >> 80) as u64,
        })
    }

    pub(crate) fn is_ipv6(self) -> bool {
        self.0 >= IPV6_BIT
    }

    /// A number that is fixed for a block, and has no pattern among blocks.
    pub(super) fn scrambled(self) -> usize {
        (self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as usize
    }

    pub(crate) fn prefix(self) -> IpNet {
        match self.is_ipv6() {
            true => IpNet::new_assert(Ipv6Addr::from_bits(u128::from(self.0) << 80).into(), 48),
            false => IpNet::new_assert(Ipv4Addr::from_bits((self.0 as u32) << 8).into(), 24),
        }
    }
}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.prefix().fmt(f)
    }
}

impl Serialize for Block {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A block and a small index in eight bytes, since there are millions of them. It sorts by block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Indexed(u64);

impl Indexed {
    /// Every index is below this, since a block takes 49 of the 64 bits.
    pub(crate) const INDICES: usize = 1 << 15;

    pub(crate) fn new(block: Block, index: usize) -> Self {
        debug_assert!(index < Self::INDICES);
        Self(block.0 << 15 | index as u64)
    }

    pub(crate) fn block(self) -> Block {
        Block(self.0 >> 15)
    }

    pub(crate) fn index(self) -> usize {
        self.0 as usize % Self::INDICES
    }
}

/// An address of either family as a number. An IPv4 address counts as its IPv4-mapped IPv6 address.
pub(crate) fn number_of(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped().to_bits(),
        IpAddr::V6(v6) => v6.to_bits(),
    }
}

/// The inverse of [`number_of`].
pub(crate) fn address_of(number: u128) -> IpAddr {
    Ipv6Addr::from_bits(number).to_canonical()
}

/// A set of prefixes, in which an address is found by binary search.
#[derive(Clone, Debug, Default)]
pub(crate) struct Prefixes(Vec<IpNet>);

impl Prefixes {
    pub(crate) fn new(prefixes: Vec<IpNet>) -> Self {
        // The result is sorted, and no two of its prefixes overlap.
        Self(IpNet::aggregate(&prefixes))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        let after = self.0.partition_point(|prefix| prefix.network() <= address);
        self.0[..after]
            .last()
            .is_some_and(|prefix| prefix.contains(&address))
    }
}

/// Whether a packet to this address is meant for one host.
pub(crate) fn is_unicast(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => !(v4.is_multicast() || v4.is_broadcast() || v4.octets()[0] == 0),
        IpAddr::V6(v6) => !(v6.is_multicast() || v6.is_unspecified()),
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

/// Whether it is set aside for documentation or benchmarks. Labs use those, so they count as public.
pub(crate) fn is_for_examples(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => v4.is_documentation() || matches!(v4.octets(), [198, 18 | 19, ..]),
        IpAddr::V6(v6) => matches!(
            v6.segments(),
            [0x2001, 0xdb8, ..] | [0x2001, 2, 0, ..] | [0x3fff, ..0x1000, ..]
        ),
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
    fn a_set_of_prefixes_holds_nested_ones_and_keeps_the_families_apart() {
        let prefixes = [
            "2001:db8::/32",
            "10.1.0.0/16",
            "10.0.0.0/8",
            "192.0.2.7/32",
            "255.255.255.255/32",
        ];
        let set = Prefixes::new(prefixes.iter().map(|text| text.parse().unwrap()).collect());
        let holds = |text: &str| set.contains(text.parse().unwrap());
        assert!(
            [
                "10.2.0.1",
                "10.1.0.1",
                "192.0.2.7",
                "2001:db8::1",
                "255.255.255.255"
            ]
            .into_iter()
            .all(holds)
        );
        assert!(
            !["9.0.0.1", "192.0.2.8", "::1", "2001:db9::1"]
                .into_iter()
                .any(holds)
        );
    }

    #[test]
    fn a_block_is_a_24_or_a_48() {
        let block = |text: &str| Block::of(text.parse().unwrap()).to_string();
        assert_eq!(block("192.0.2.77"), "192.0.2.0/24");
        assert_eq!(block("2001:db8:1:2::3"), "2001:db8:1::/48");
    }
}
