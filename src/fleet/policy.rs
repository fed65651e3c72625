//! Which targets an agent will probe, whoever asks.

use std::net::{IpAddr, SocketAddr};

use super::task::Refusal;
use crate::model::{Prefixes, is_public};

#[derive(Default)]
pub(crate) struct Policy {
    /// The prefixes that it may probe. If there are none, it may probe public addresses, and query
    /// only their port 53.
    pub(crate) allowed: Prefixes,
    /// The measurement addresses that it pings from and collects on.
    pub(crate) anycast_sources: Vec<IpAddr>,
}

impl Policy {
    pub(super) fn allows(&self, target: SocketAddr) -> bool {
        self.allows_ping(target.ip()) && (target.port() == 53 || !self.allowed.is_empty())
    }

    pub(super) fn allows_ping(&self, address: IpAddr) -> bool {
        match self.allowed.is_empty() {
            true => is_public(address),
            false => self.allowed.contains(address.to_canonical()),
        }
    }

    pub(super) fn check_sources(&self, sources: &[IpAddr]) -> Result<(), Refusal> {
        match sources
            .iter()
            .find(|source| !self.anycast_sources.contains(source))
        {
            Some(&source) => Err(Refusal::ForeignSource(source)),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_list_only_public_name_servers_are_allowed() {
        let allows = |target: &str| Policy::default().allows(target.parse().unwrap());
        assert!(allows("192.0.2.53:53") && allows("[2001:db8::53]:53"));
        for inward in [
            "127.0.0.1",
            "0.0.0.0",
            "10.0.0.1",
            "169.254.0.1",
            "224.0.0.251",
            "255.255.255.255",
            "[::1]",
            "[::ffff:127.0.0.1]",
            "[fe80::1]",
            "[ff02::1]",
            "[64:ff9b::a00:1]",
        ] {
            assert!(!allows(&format!("{inward}:53")), "{inward}");
        }
        assert!(!allows("192.0.2.53:11211"));
    }

    #[test]
    fn a_list_allows_what_is_on_it_and_nothing_else() {
        let policy = Policy {
            allowed: Prefixes::new(vec!["10.0.0.0/8".parse().unwrap()]),
            ..Policy::default()
        };
        assert!(
            policy.allows("10.1.1.1:5353".parse().unwrap())
                && !policy.allows("192.0.2.53:53".parse().unwrap())
        );
    }
}
