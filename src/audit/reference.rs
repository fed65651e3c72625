//! What earlier runs showed to be normal. `--baseline` makes it from one run, and `monitor` keeps it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::evidence::{Disagreement, Evidence};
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
    /// Adds what a newer run taught, and forgets what is old at `now`. That time is the caller's, since
    /// a record may claim any.
    pub(crate) fn absorb(&mut self, lessons: Self, now: Time) {
        let oldest = now.minus(MEMORY);
        self.delegations.extend(lessons.delegations);
        for (address, lesson) in lessons.services {
            let known = self.services.entry(address).or_default();
            known.absorb(lesson, oldest);
        }
        self.services
            .retain(|_, service| service.time.is_none_or(|time| time >= oldest));
        self.health.extend(lessons.health);
        self.health.retain(|address, memory| {
            memory.forget_before(oldest);
            self.services.contains_key(address)
        });
    }

    pub(crate) fn date_no_later_than(&mut self, now: Time) {
        for service in self.services.values_mut() {
            service.date_no_later_than(now);
        }
    }

    /// A copy of what is known of a finding's addresses, with which its acceptance can be taken back.
    pub(crate) fn excerpt(&self, addresses: &BTreeSet<IpAddr>, evidence: &[Evidence]) -> Self {
        fn at<T: Clone>(
            all: &BTreeMap<IpAddr, T>,
            addresses: &BTreeSet<IpAddr>,
        ) -> BTreeMap<IpAddr, T> {
            let copy = |address: &IpAddr| Some((*address, all.get(address)?.clone()));
            addresses.iter().filter_map(copy).collect()
        }
        let mut delegations = self.delegations.clone();
        delegations.retain(|zone, _| evidence.iter().any(|one| is_replaced(one, zone)));
        Self {
            services: at(&self.services, addresses),
            health: at(&self.health, addresses),
            delegations,
            accepted: BTreeMap::new(),
        }
    }

    /// Unlearns what has been learned since the excerpt was made.
    pub(crate) fn restore(&mut self, excerpt: Self) {
        self.services.extend(excerpt.services);
        self.health.extend(excerpt.health);
        self.delegations.extend(excerpt.delegations);
    }
}

/// Whether the evidence says that the zone's parent lists none of the known servers.
pub(super) fn is_replaced(evidence: &Evidence, zone: &str) -> bool {
    matches!(evidence, Evidence::Parent { zone: own, disagreement: Disagreement::Replaced { .. } } if own == zone)
}
