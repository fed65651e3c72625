//! Which of a zone's addresses would fail together, because they share a node, a router or a provider.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;
use std::net::IpAddr;

use foldhash::HashMap;
use serde::Serialize;
use smallvec::SmallVec;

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
    let mut groups = BTreeMap::<(Shared, BTreeSet<IpAddr>), BTreeSet<String>>::new();
    let all = [
        (Shared::Node, in_common(services, |one| &one.server_names)),
        (
            Shared::Router,
            in_common(services, |one| &one.router_addresses),
        ),
        (
            Shared::Provider,
            in_common(services, |one| one.provider.as_slice()),
        ),
    ];
    for (what, found) in all {
        for (addresses, name) in found {
            groups.entry((what, addresses)).or_default().insert(name);
        }
    }
    let sharing =
        |((what, addresses), common): ((Shared, BTreeSet<IpAddr>), BTreeSet<String>)| Sharing {
            what,
            addresses: addresses.into_iter().collect(),
            common: common.into_iter().collect(),
        };
    groups.into_iter().map(sharing).collect()
}

/// Each of the `parts` that related services have in common, after the addresses of those services.
fn in_common<T: Hash + Eq + ToString>(
    services: &[&Judgement],
    parts: impl Fn(&Judgement) -> &[T],
) -> Vec<(BTreeSet<IpAddr>, String)> {
    let mut holders = HashMap::<&T, SmallVec<[&Judgement; 2]>>::default();
    for &service in services {
        for part in parts(service) {
            holders.entry(part).or_default().push(service);
        }
    }
    let shared = holders.into_iter().filter_map(|(part, all)| {
        let has_partner = |one: &&&Judgement| {
            all.iter()
                .any(|other| other.address != one.address && are_related(one, other))
        };
        let addresses = BTreeSet::from_iter(all.iter().filter(has_partner).map(|one| one.address));
        (!addresses.is_empty()).then(|| (addresses, part.to_string()))
    });
    shared.collect()
}
