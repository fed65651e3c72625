//! One `[[maintenance]]` of the configuration: a time in which something may be broken.

use std::net::IpAddr;
use std::ops::Range;

use wildmatch::WildMatch;

use crate::io::keys::Keys;
use crate::io::{InputError, cells};
use crate::model::Time;
use crate::report::monitor::{Status, WatchStatus};

/// A list that is empty does not narrow what it covers.
pub(super) struct Maintenance {
    pub(super) period: Range<Time>,
    pub(super) note: Option<String>,
    location: String,
    watches: Vec<String>,
    providers: Vec<WildMatch>,
    addresses: Vec<IpAddr>,
    nodes: Vec<WildMatch>,
}

/// One of the places that a finding names. A finding about a whole address names no node.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub(super) provider: Option<&'a str>,
    pub(super) address: Option<IpAddr>,
    pub(super) node: Option<&'a str>,
}

fn fits(pattern: &WildMatch, name: Option<&str>) -> bool {
    // A small service's node may go by its whole identifier, such as `ns1.ams.example`.
    let mut forms = name
        .into_iter()
        .flat_map(|name| name.split('.').chain([name]));
    forms.any(|form| pattern.matches(form))
}

/// Each address that the watch has seen, and each of its nodes.
fn places_of(watch: &WatchStatus) -> impl Iterator<Item = Place<'_>> {
    watch.services.iter().flat_map(|(&address, service)| {
        let nodes = service.nodes.iter().map(|node| Some(node.name.as_str()));
        nodes.chain([None]).map(move |node| Place {
            provider: service.role.provider.as_deref(),
            address: Some(address),
            node,
        })
    })
}

impl Maintenance {
    pub(super) fn read(
        mut keys: Keys<'_>,
        is_watch: impl Fn(&str) -> bool,
    ) -> Result<Self, InputError> {
        let pattern = |text: &str| Ok::<_, String>(WildMatch::new_case_insensitive(text.trim()));
        let start = keys.one("start", cells::time)?;
        let stop = keys.one("stop", |text| match cells::time(text)? {
            stop if start.is_some_and(|start| stop <= start) => {
                Err("is not after start".to_owned())
            }
            stop => Ok(stop),
        })?;
        let watches = keys.all("watch", |name| {
            let known = is_watch(name).then(|| name.to_owned());
            known.ok_or("no [[watch]] has this name")
        })?;
        let providers = keys.all("provider", pattern)?;
        let addresses = keys.all("address", |text| {
            text.parse().map(|address: IpAddr| address.to_canonical())
        })?;
        let nodes = keys.all("node", pattern)?;
        let note = keys.one("note", str::parse)?;
        keys.refuse_others()?;
        let start = start.ok_or_else(|| keys.missing("start", "say when it begins, in UTC"))?;
        let stop = stop.ok_or_else(|| keys.missing("stop", "say when it ends, in UTC"))?;
        if watches.len() + providers.len() + addresses.len() + nodes.len() == 0 {
            return Err(keys.missing("node", "name a watch, provider, address or node"));
        }
        Ok(Self {
            period: start..stop,
            note,
            location: keys.location(),
            watches,
            providers,
            addresses,
            nodes,
        })
    }

    pub(super) fn concerns(&self, watch: &str) -> bool {
        self.watches.is_empty() || self.watches.iter().any(|name| name == watch)
    }

    pub(super) fn covers(&self, place: Place<'_>) -> bool {
        let allows = |patterns: &[WildMatch], name| {
            patterns.is_empty() || patterns.iter().any(|pattern| fits(pattern, name))
        };
        let is_at_address = place
            .address
            .is_some_and(|own| self.addresses.contains(&own));
        allows(&self.providers, place.provider)
            && allows(&self.nodes, place.node)
            && (self.addresses.is_empty() || is_at_address)
    }

    /// Says which of its names silence nothing, so that a typing error shows before the work starts.
    /// Until each of its watches has had a run, any name may be right.
    pub(super) fn warning(&self, status: &Status) -> Option<String> {
        let watches = (status.watches.iter()).filter(|watch| self.concerns(&watch.name));
        if self.period.end <= status.now || watches.clone().any(|watch| watch.last_run.is_none()) {
            return None;
        }
        let covered: Vec<_> = watches
            .flat_map(places_of)
            .filter(|&place| self.covers(place))
            .collect();
        let providers = (self.providers.iter())
            .filter(|pattern| !covered.iter().any(|place| fits(pattern, place.provider)))
            .map(|pattern| format!("the provider {:?}", pattern.to_string()));
        let addresses = (self.addresses.iter())
            .filter(|&&address| !covered.iter().any(|place| place.address == Some(address)))
            .map(|address| format!("the address {address}"));
        let nodes = (self.nodes.iter())
            .filter(|pattern| !covered.iter().any(|place| fits(pattern, place.node)))
            .map(|pattern| format!("the node {:?}", pattern.to_string()));
        let idle: Vec<_> = providers.chain(addresses).chain(nodes).collect();
        (!idle.is_empty()).then(|| {
            format!(
                "{}: this maintenance silences nothing for {}; --status -o status.html shows the names that the monitor knows",
                self.location,
                idle.join(" and ")
            )
        })
    }
}
