//! Finds the vantage points that get one and the same name from unrelated services.

use std::net::IpAddr;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::model::{Identifier, Observations, VantagePoint};

/// Two addresses of one provider share their servers; this many different providers do not.
const UNRELATED_SERVICES: usize = 3;

/// A name is rare at a service that at most this share of its vantage points get it from.
const RARE_SHARE: f64 = 0.2;

/// The services that are compared for one name. More would only repeat the evidence.
const SAMPLE: usize = 64;

#[derive(Clone, Default)]
pub(crate) struct Ubiquitous<'a> {
    names: FxHashSet<&'a Identifier>,
}

impl<'a> Ubiquitous<'a> {
    /// Services count as unrelated if most of their vantage points see names that the other lacks.
    pub(crate) fn find(observations: &'a Observations) -> Self {
        let mut found = Self::default();
        if observations.services.len() < UNRELATED_SERVICES {
            return found;
        }
        let mut seen: FxHashMap<IpAddr, FxHashMap<&Identifier, usize>> = FxHashMap::default();
        let mut rare_at: FxHashMap<(&Identifier, &VantagePoint), Vec<IpAddr>> =
            FxHashMap::default();
        for (&service, all) in &observations.services {
            let mut pairs: Vec<_> = (all.iter())
                .flat_map(|one| {
                    one.identifiers()
                        .iter()
                        .map(|name| (&one.vantage_point, name))
                })
                .collect();
            pairs.sort_unstable();
            pairs.dedup();
            let support = seen.entry(service).or_default();
            for (_, name) in &pairs {
                *support.entry(name).or_default() += 1;
            }
            let witnesses = all
                .chunk_by(|a, b| a.vantage_point == b.vantage_point)
                .count();
            let mut counted = FxHashSet::default();
            for (vantage_point, name) in pairs {
                let rare =
                    support[name] == 1 || support[name] as f64 <= RARE_SHARE * witnesses as f64;
                // One witness of each name is enough, and keeps a large survey small.
                if rare && witnesses > 1 && counted.insert(name) {
                    rare_at
                        .entry((name, vantage_point))
                        .or_default()
                        .push(service);
                }
            }
        }
        for ((name, _), services) in rare_at
            .into_iter()
            .filter(|(_, services)| services.len() >= UNRELATED_SERVICES)
        {
            let step = services.len().div_ceil(SAMPLE);
            let mut unrelated: Vec<&FxHashMap<&Identifier, usize>> = Vec::new();
            for service in services.iter().step_by(step) {
                let own = &seen[service];
                let apart = |other: &&FxHashMap<&Identifier, usize>| {
                    let shared: usize = own
                        .iter()
                        .filter(|(key, _)| other.contains_key(*key))
                        .map(|(_, count)| count)
                        .sum();
                    2 * shared < own.values().sum()
                };
                if unrelated.iter().all(apart) {
                    unrelated.push(own);
                }
                if unrelated.len() == UNRELATED_SERVICES {
                    found.names.insert(name);
                    break;
                }
            }
        }
        found
    }

    pub(crate) fn extend(&mut self, other: &Self) {
        self.names.extend(&other.names);
    }

    pub(crate) fn contains(&self, identifier: &Identifier) -> bool {
        self.names.contains(identifier)
    }
}
