//! One `[[maintenance]]` of the configuration: a time in which something may be broken.

use std::net::IpAddr;
use std::ops::Range;

use wildmatch::WildMatch;

use crate::io::keys::Keys;
use crate::io::{InputError, cells};
use crate::model::Time;

/// A list that is empty does not narrow what it covers.
pub(super) struct Maintenance {
    pub(super) period: Range<Time>,
    pub(super) note: Option<String>,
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
        let fits = |patterns: &[WildMatch], name: Option<&str>| {
            // A small service's node may go by its whole identifier, such as `ns1.ams.example`.
            let mut forms = name
                .into_iter()
                .flat_map(|name| name.split('.').chain([name]));
            patterns.is_empty()
                || forms.any(|form| patterns.iter().any(|pattern| pattern.matches(form)))
        };
        let is_at_address = place
            .address
            .is_some_and(|own| self.addresses.contains(&own));
        fits(&self.providers, place.provider)
            && fits(&self.nodes, place.node)
            && (self.addresses.is_empty() || is_at_address)
    }
}
