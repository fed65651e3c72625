//! A stretch of downtime, of a zone or of an address.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::blame::{self, Blame};
use crate::model::Time;

#[derive(Serialize, Deserialize)]
pub(crate) struct Incident {
    pub(crate) zone: Option<String>,
    /// For a zone, those of its addresses that failed most of their queries.
    pub(crate) addresses: BTreeSet<IpAddr>,
    pub(crate) start: Time,
    pub(crate) stop: Time,
    pub(crate) minutes: usize,
    /// The unanswered queries, by node.
    pub(crate) nodes: Vec<Blame>,
}

/// Adds the incidents of the next period. One that goes on across the border stays one.
pub(super) fn append(incidents: &mut Vec<Incident>, later: Vec<Incident>) {
    for next in later {
        match incidents.last_mut().filter(|last| last.stop == next.start) {
            Some(last) => {
                last.stop = next.stop;
                last.minutes += next.minutes;
                last.addresses.extend(next.addresses);
                last.nodes = blame::add_up(last.nodes.drain(..).chain(next.nodes));
            }
            None => incidents.push(next),
        }
    }
}

pub(super) fn downtime(incidents: &[Incident]) -> usize {
    incidents.iter().map(|incident| incident.minutes).sum()
}
