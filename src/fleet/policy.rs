//! Which targets an agent will probe, whoever asks.

use std::net::SocketAddr;

use ipnet::IpNet;

use crate::model::is_public;

pub(crate) struct Policy {
    /// If there are any, only these.
    pub(crate) allowed: Vec<IpNet>,
}

impl Policy {
    pub(super) fn allows(&self, target: SocketAddr) -> bool {
        let address = target.ip().to_canonical();
        match &self.allowed[..] {
            [] => is_public(address) && target.port() == 53,
            allowed => allowed.iter().any(|prefix| prefix.contains(&address)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_list_only_public_name_servers_are_allowed() {
        let allows = |target: &str| {
            Policy {
                allowed: Vec::new(),
            }
            .allows(target.parse().unwrap())
        };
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
            allowed: vec!["10.0.0.0/8".parse().unwrap()],
        };
        assert!(
            policy.allows("10.1.1.1:5353".parse().unwrap())
                && !policy.allows("192.0.2.53:53".parse().unwrap())
        );
    }
}
