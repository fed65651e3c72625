//! Checks the assumption behind α: that a node's own address is routed like the service.
//!
//! A client that the service sends to a node should see the same RTT to both addresses. Where the
//! two differ, the node's own address takes another path, and α misleads.

use std::collections::BTreeMap;

use super::rtts::{RttTable, ServiceRtt};
use crate::model::{ClientIndex, NodeIndex, Rtt};

/// Two RTTs are outside a tolerance if they differ by more than both of its limits.
pub(super) struct Tolerance {
    ms: f64,
    /// A share of the lesser RTT.
    share: f64,
}

impl Tolerance {
    pub(super) fn is_exceeded(&self, a: Rtt, b: Rtt) -> bool {
        (a.ms() - b.ms()).abs() > self.ms.max(self.share * a.min(b).ms())
    }
}

/// Two RTTs over the same path usually lie within this.
pub(super) const SAME_PATH: Tolerance = Tolerance {
    ms: 5.0,
    share: 0.2,
};

/// Jitter alone does not set two RTTs further apart than this.
const JITTER: Tolerance = Tolerance {
    ms: 25.0,
    share: 0.5,
};

/// Jitter goes both ways. So a smaller difference still counts if the clients that differ in one
/// direction outnumber those in the other by this share of all that were compared, and by this
/// share of all that differ.
const ONE_SIDED_OF_COMPARED: f64 = 0.1;
const ONE_SIDED_OF_DIFFERING: f64 = 0.5;

/// A client whose RTTs to the service and to the node that answered it do not match.
pub(crate) struct Mismatch {
    pub(crate) client: ClientIndex,
    /// The RTT to the service minus the RTT to the node's own address.
    pub(crate) gap_ms: f64,
    is_beyond_jitter: bool,
}

#[derive(Default)]
pub(crate) struct UnicastCheck {
    /// How many clients were answered by the node, and have an RTT to its own address too.
    pub(crate) compared: usize,
    pub(crate) differing: Vec<Mismatch>,
}

impl UnicastCheck {
    fn drop_jitter(&mut self) {
        let net_slower: f64 = self.differing.iter().map(|one| one.gap_ms.signum()).sum();
        let is_one_sided = net_slower.abs() >= ONE_SIDED_OF_COMPARED * self.compared as f64
            && net_slower.abs() >= ONE_SIDED_OF_DIFFERING * self.differing.len() as f64;
        self.differing
            .retain(|one| one.is_beyond_jitter || (is_one_sided && one.gap_ms * net_slower > 0.0));
    }
}

/// Checks each node that has any client to compare.
pub(super) fn check(table: &RttTable) -> BTreeMap<NodeIndex, UnicastCheck> {
    let mut checks: BTreeMap<NodeIndex, UnicastCheck> = BTreeMap::new();
    for (index, client) in table.indexed_clients() {
        if let ServiceRtt::Measured(service) = client.service
            && let Some(node) = client.answered_by
            && let Some(own) = table.rtt_to(client, node)
        {
            let check = checks.entry(node).or_default();
            check.compared += 1;
            if SAME_PATH.is_exceeded(service, own) {
                check.differing.push(Mismatch {
                    client: index,
                    gap_ms: service.ms() - own.ms(),
                    is_beyond_jitter: JITTER.is_exceeded(service, own),
                });
            }
        }
    }
    checks.values_mut().for_each(UnicastCheck::drop_jitter);
    checks
}
