//! Which of a zone's addresses would fail together, because they share a node, a router or a provider.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::Serialize;

use super::Judgement;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Shared {
    Node,
    Router,
    Provider,
}

impl Shared {
    pub(crate) fn name(self) -> &'static str {
        ["node", "router", "provider"][self as usize]
    }
}

#[derive(Serialize)]
pub(crate) struct Sharing {
    pub(crate) what: Shared,
    pub(crate) addresses: Vec<IpAddr>,
    /// The servers, routers or provider that exactly these addresses have in common.
    pub(crate) common: Vec<String>,
}

/// Two operators may both call a server `ns1`. So a name shows a shared node only with a second sign.
fn are_related(a: &Judgement, b: &Judgement) -> bool {
    a.provider.is_some() && a.provider == b.provider
        || !a.names.is_disjoint(&b.names)
        || a.router_addresses
            .iter()
            .any(|router| b.router_addresses.binary_search(router).is_ok())
}

/// `services` are a zone's. The groups are sorted by what they share, and then by address.
pub(crate) fn find(services: &[&Judgement]) -> Vec<Sharing> {
    let mut holders = BTreeMap::<(Shared, String), Vec<&Judgement>>::new();
    for &service in services {
        let servers = service
            .server_names
            .iter()
            .map(|name| (Shared::Node, name.to_string()));
        let routers = service
            .router_addresses
            .iter()
            .map(|router| (Shared::Router, router.to_string()));
        let provider = service
            .provider
            .iter()
            .map(|name| (Shared::Provider, name.clone()));
        for key in servers.chain(routers).chain(provider) {
            holders.entry(key).or_default().push(service);
        }
    }
    let mut groups = BTreeMap::<(Shared, BTreeSet<IpAddr>), Vec<String>>::new();
    for ((what, name), all) in holders {
        let has_partner = |one: &&&Judgement| {
            all.iter()
                .any(|other| other.address != one.address && are_related(one, other))
        };
        let addresses = BTreeSet::from_iter(all.iter().filter(has_partner).map(|one| one.address));
        if !addresses.is_empty() {
            groups.entry((what, addresses)).or_default().push(name);
        }
    }
    let sharing =
        |((what, addresses), common): ((Shared, BTreeSet<IpAddr>), Vec<String>)| Sharing {
            what,
            addresses: addresses.into_iter().collect(),
            common,
        };
    groups.into_iter().map(sharing).collect()
}
