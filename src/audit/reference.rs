//! What earlier runs showed to be normal. `--baseline` makes it from one run, and `monitor` keeps it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::health::Memory;
use crate::discovery::vetting::known::{KnownService, MEMORY};
use crate::model::Time;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Reference {
    pub(crate) services: BTreeMap<IpAddr, KnownService>,
    #[serde(default)]
    pub(super) health: BTreeMap<IpAddr, Memory>,
    /// By zone: the names and addresses that its parent listed.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) delegations: BTreeMap<String, BTreeSet<String>>,
    /// By the id of a finding.
    pub(crate) accepted: BTreeMap<String, Acceptance>,
}

/// Someone has said that a finding is normal.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Acceptance {
    pub(crate) note: Option<String>,
    /// Nothing is learned from what is accepted only for a time.
    pub(crate) until: Option<Time>,
}

impl Reference {
    /// Adds what a newer run taught, and forgets what is old.
    pub(crate) fn absorb(&mut self, lessons: Self) {
        self.delegations.extend(lessons.delegations);
        for (address, lesson) in lessons.services {
            self.services.entry(address).or_default().absorb(lesson);
        }
        let times = self.services.values().filter_map(|service| service.time);
        if let Some(newest) = times.max() {
            self.services.retain(|_, service| {
                service
                    .time
                    .is_none_or(|time| newest.seconds_from(time) <= MEMORY)
            });
        }
        self.health.extend(lessons.health);
        self.health
            .retain(|address, _| self.services.contains_key(address));
    }
}
