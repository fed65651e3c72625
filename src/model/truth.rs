//! An operator's list of its nodes.

use std::net::IpAddr;

use ipnet::IpNet;
use wildmatch::WildMatch;

use super::{Asn, Position};

/// A pattern over identifiers as reports show them: `*` is any run of characters and `?` is one.
/// Letter case and a final dot do not matter.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Glob {
    pattern: String,
    matcher: WildMatch,
}

fn without_final_dot(name: &str) -> &str {
    name.strip_suffix('.').unwrap_or(name)
}

impl Glob {
    pub(crate) fn new(pattern: &str) -> Self {
        let pattern = pattern.to_lowercase();
        Self {
            matcher: WildMatch::new(without_final_dot(&pattern)),
            pattern,
        }
    }

    /// The identifier itself, if the pattern has no wildcard.
    pub(crate) fn literal(&self) -> Option<&str> {
        (!self.pattern.contains(['*', '?'])).then_some(without_final_dot(&self.pattern))
    }

    /// `text` must be in lower case.
    pub(crate) fn matches(&self, text: &str) -> bool {
        self.matcher.matches(without_final_dot(text))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.pattern
    }
}

/// One node, or several in one place, as the operator describes them.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TruthEntry {
    pub(crate) name: String,
    /// The services that the entry belongs to. Empty means any.
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) identifiers: Vec<Glob>,
    pub(crate) routers: Vec<IpNet>,
    pub(crate) position: Option<Position>,
    /// Where the entry's town is, if the list's position is far from there.
    pub(crate) town_elsewhere: Option<Position>,
    /// The ASes that may originate the service's routes.
    pub(crate) origins: Vec<Asn>,
    /// The prefixes that the operator announces.
    pub(crate) prefixes: Vec<IpNet>,
    /// `global` or `local`.
    pub(crate) scope: Option<String>,
    /// False for a node that the operator confirms but has not published.
    pub(crate) listed: bool,
    /// How many nodes the entry stands for.
    pub(crate) instances: usize,
}

impl TruthEntry {
    pub(crate) fn is_local(&self) -> bool {
        self.scope.as_deref() == Some("local")
    }

    /// Its position, unless that is far from its own town.
    pub(crate) fn sure_position(&self) -> Option<Position> {
        self.position.filter(|_| self.town_elsewhere.is_none())
    }

    pub(crate) fn named(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            addresses: Vec::new(),
            identifiers: Vec::new(),
            routers: Vec::new(),
            position: None,
            town_elsewhere: None,
            origins: Vec::new(),
            prefixes: Vec::new(),
            scope: None,
            listed: true,
            instances: 1,
        }
    }
}

/// The entries of one or more lists, sorted.
#[derive(Clone, Debug, Default)]
pub(crate) struct Truth {
    pub(crate) entries: Vec<TruthEntry>,
    /// What looks wrong in the lists, as whole sentences.
    pub(crate) warnings: Vec<String>,
}

impl Truth {
    /// The entries that apply to a service.
    pub(crate) fn of(&self, service: IpAddr) -> Vec<&TruthEntry> {
        self.entries
            .iter()
            .filter(|entry| entry.addresses.is_empty() || entry.addresses.contains(&service))
            .collect()
    }

    /// The entry with this name, or else the first one with an identifier that matches it.
    pub(crate) fn entry_for(&self, node: &str) -> Option<&TruthEntry> {
        let has_name = |entry: &&TruthEntry| entry.name.eq_ignore_ascii_case(node);
        let has_identifier =
            |entry: &&TruthEntry| entry.identifiers.iter().any(|glob| glob.matches(node));
        let by_name = self.entries.iter().find(has_name);
        by_name.or_else(|| self.entries.iter().find(has_identifier))
    }

    /// Applies a list that was made for another address to `service`, and returns that address.
    ///
    /// A list of several services is left alone, since nothing says which of them is meant.
    pub(crate) fn readdress(&mut self, service: IpAddr) -> Option<IpAddr> {
        let mut all: Vec<IpAddr> = (self.entries.iter())
            .flat_map(|entry| entry.addresses.iter().copied())
            .collect();
        all.sort_unstable();
        all.dedup();
        let (same_family, other_family): (Vec<_>, Vec<_>) = all
            .into_iter()
            .partition(|address| address.is_ipv4() == service.is_ipv4());
        if !self.of(service).is_empty() || same_family.len() > 1 || other_family.len() > 1 {
            return None;
        }
        let listed = *same_family.first().or(other_family.first())?;
        for entry in &mut self.entries {
            if entry.addresses.contains(&listed) {
                entry.addresses.push(service);
            }
        }
        Some(listed)
    }
}
