//! What is usual for each vantage point of a service, and what its nodes are suspected of.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::presence::Presence;
use super::suspicion::Suspicion;
use super::symptom::Symptom;
use super::usual::Usual;
use crate::discovery::vetting::known::MEMORY;
use crate::model::{Time, VantagePoint};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Memory {
    /// It comes from a monitor's runs, and not from a baseline.
    pub(in crate::audit) is_monitored: bool,
    pub(super) usual: BTreeMap<VantagePoint, Usual>,
    /// These two are by node.
    pub(super) suspicions: BTreeMap<String, BTreeMap<Symptom, Suspicion>>,
    pub(super) presence: BTreeMap<String, Presence>,
}

impl Memory {
    pub(super) fn blank() -> &'static Self {
        static BLANK: LazyLock<Memory> = LazyLock::new(Memory::default);
        &BLANK
    }

    pub(in crate::audit) fn is_blank(&self) -> bool {
        self.usual.is_empty()
    }

    pub(super) fn suspicion(&self, node: &str, symptom: Symptom) -> Option<&Suspicion> {
        self.suspicions.get(node)?.get(&symptom)
    }

    pub(super) fn set_suspicion(
        &mut self,
        node: &str,
        symptom: Symptom,
        suspicion: Option<Suspicion>,
    ) {
        if let Some(suspicion) = suspicion {
            self.suspicions
                .entry(node.to_owned())
                .or_default()
                .insert(symptom, suspicion);
        } else if let Some(own) = self.suspicions.get_mut(node) {
            own.remove(&symptom);
        }
    }

    pub(super) fn forget_the_old(&mut self, now: Option<Time>) {
        let is_recent = |time: Option<Time>| {
            now.zip(time)
                .is_none_or(|(now, time)| now.seconds_from(time) <= MEMORY)
        };
        self.usual.retain(|_, usual| is_recent(usual.time));
        self.presence
            .retain(|_, presence| is_recent(presence.changed));
        let homes: BTreeSet<_> = self.usual.values().map(|usual| &usual.node).collect();
        self.suspicions
            .retain(|node, own| !own.is_empty() && homes.contains(node));
    }
}
