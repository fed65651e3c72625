//! What is usual for each vantage point of a service, and what its nodes are suspected of.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::presence::Presence;
use super::suspicion::Suspicion;
use super::symptom::Symptom;
use super::usual::Usual;
use crate::model::{Time, VantagePoint};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Memory {
    /// It comes from a monitor's runs, and not from a baseline.
    pub(in crate::audit) is_monitored: bool,
    /// That of the last run.
    pub(super) time: Option<Time>,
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

    pub(in crate::audit) fn forget(&mut self, point: &VantagePoint) {
        self.usual.remove(point);
    }

    pub(in crate::audit) fn forget_before(&mut self, oldest: Time) {
        let is_recent = |time: Option<Time>| time.is_none_or(|time| time >= oldest);
        self.usual.retain(|_, usual| is_recent(usual.time));
        self.presence
            .retain(|_, presence| is_recent(presence.changed));
        let homes: BTreeSet<_> = self
            .usual
            .values()
            .map(|usual| &usual.node)
            .chain(self.presence.keys())
            .collect();
        self.suspicions
            .retain(|node, own| !own.is_empty() && homes.contains(node));
    }
}
