//! A node, or a candidate place for one, as the analyses of efficiency see it.

use crate::model::{Position, Scope, TruthEntry};

/// Once the tries are renumbered by these nodes, a try at the service has this in place of a node.
pub(super) const TO_SERVICE: u16 = u16::MAX;

pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) scope: Scope,
    pub(crate) position: Option<Position>,
    /// How many clients have an RTT to the node's own address.
    pub(crate) measured_clients: usize,
    /// How many clients got no reply from that address, although they have an RTT to the service.
    pub(crate) silent_clients: usize,
}

impl Node {
    /// `scope` is what the measurements say. The operator's `entries` may override a global one.
    pub(super) fn new(name: String, scope: Scope, entries: &[TruthEntry]) -> Self {
        let own_entries = || {
            entries
                .iter()
                .filter(|entry| entry.name.eq_ignore_ascii_case(&name))
        };
        let listed = own_entries().filter_map(|entry| Scope::parse(entry.scope.as_deref()?).ok());
        Self {
            scope: listed.fold(scope, Scope::max),
            position: own_entries().find_map(|entry| entry.position),
            measured_clients: 0,
            silent_clients: 0,
            name,
        }
    }
}
