//! What to probe, as users type it.

use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use super::Block;

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Host {
    /// An address, with the interface of a link-local one.
    Address(IpAddr, Option<String>),
    Name(String),
}

/// `192.0.2.1`, `[2001:db8::1]:5353`, `fe80::1%eth0` or `ns1.example:53`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Endpoint {
    pub(crate) host: Host,
    pub(crate) port: Option<u16>,
}

impl Endpoint {
    pub(crate) fn address(&self) -> Option<IpAddr> {
        match self.host {
            Host::Address(address, _) => Some(address),
            Host::Name(_) => None,
        }
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || format!("{text:?} is neither an address nor a host name");
        let (host, port) = match text.strip_prefix('[') {
            Some(rest) => match rest.split_once(']').ok_or_else(invalid)? {
                (host, "") => (host, None),
                (host, port) => (host, Some(port.strip_prefix(':').ok_or_else(invalid)?)),
            },
            None => match text.split_once(':') {
                Some((host, port)) if !port.contains(':') => (host, Some(port)),
                _ => (text, None),
            },
        };
        let port = port
            .map(|port| {
                let number = port.parse().ok().filter(|&number| number != 0);
                number.ok_or_else(|| format!("{text:?} has no port in 1..65535"))
            })
            .transpose()?;
        let host = if let Some((address, interface)) = host.split_once('%') {
            let address: Ipv6Addr = address.parse().map_err(|_| invalid())?;
            Host::Address(address.into(), Some(interface.to_owned()))
        } else if let Ok(address) = host.parse::<IpAddr>() {
            Host::Address(address.to_canonical(), None)
        } else if is_host_name(host) {
            Host::Name(host.to_ascii_lowercase())
        } else {
            return Err(invalid());
        };
        Ok(Self { host, port })
    }
}

/// A last label of digits marks a mistyped address, which must not be sent to a resolver.
fn is_host_name(text: &str) -> bool {
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        let allowed = |c: u8| c.is_ascii_alphanumeric() || c == b'-' || c == b'_';
        (1..=63).contains(&label.len()) && label.bytes().all(allowed)
    };
    let last = name.rsplit('.').next().unwrap_or(name);
    name.len() <= 253 && name.split('.').all(is_label) && !last.bytes().all(|c| c.is_ascii_digit())
}

/// A row of a target list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Target {
    pub(crate) endpoint: Endpoint,
    /// The name-server names that lead to this address.
    pub(crate) names: Vec<String>,
    /// The zones that it serves, in lower case with the final dot.
    pub(crate) zones: Vec<String>,
    /// Who runs it.
    pub(crate) provider: Option<String>,
    /// Further questions whose answers an audit compares, as `NAME/TYPE`.
    pub(crate) checks: Vec<String>,
    /// Its zone's parent is to be asked as well.
    pub(crate) asks_parent: bool,
}

impl Target {
    /// Addresses with the same value almost always share their nodes. The provider is told by the name
    /// server's domain, unless that is the served zone's own, as in `a.nic.example`.
    pub(crate) fn block_and_provider(&self) -> (Option<Block>, Option<String>) {
        let is_in_own_zone = |name: &&String| {
            self.zones
                .iter()
                .any(|zone| name.ends_with(&format!(".{zone}")))
        };
        let domain = |name: &String| Vec::from_iter(name.rsplit('.').take(3)).join(".");
        let provider = self
            .names
            .iter()
            .find(|name| !is_in_own_zone(name))
            .map(domain);
        (self.endpoint.address().map(Block::of), provider)
    }
}

impl From<Endpoint> for Target {
    fn from(endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            names: Vec::new(),
            zones: Vec::new(),
            provider: None,
            checks: Vec::new(),
            asks_parent: false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_of_a_target_is_read() {
        let v6 = Some("2001:db8::1".parse().unwrap());
        for (text, address, port) in [
            ("2001:db8::1", v6, None),
            ("[2001:db8::1]", v6, None),
            ("[2001:db8::1]:5353", v6, Some(5353)),
            ("192.0.2.1:53", Some([192, 0, 2, 1].into()), Some(53)),
            ("NS1.example.", None, None),
        ] {
            let endpoint: Endpoint = text.parse().unwrap();
            assert_eq!((endpoint.address(), endpoint.port), (address, port));
        }
        let scoped: Endpoint = "fe80::1%eth0".parse().unwrap();
        assert!(matches!(scoped.host, Host::Address(_, Some(name)) if name == "eth0"));
    }

    #[test]
    fn a_mistyped_address_is_no_host_name() {
        for text in [
            "192.0.2.256",
            "192.0.2",
            "a b",
            "[::1",
            "ns1:0",
            "",
            "::1::",
        ] {
            assert!(text.parse::<Endpoint>().is_err(), "{text}");
        }
    }
}
