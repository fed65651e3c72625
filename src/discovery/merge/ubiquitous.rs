//! Finds the vantage points that get one and the same name from unrelated services.

use std::collections::BTreeMap;

use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::discovery::thresholds::EXCEPTION_SHARE;
use crate::model::{Identifier, Observation, Observations, VantagePoint};

/// Two addresses of one provider share their servers; this many different providers do not.
const UNRELATED_SERVICES: usize = 3;

/// The services that are compared for one name. More would only repeat the evidence.
const SAMPLE: usize = 64;

#[derive(Clone, Default)]
pub(crate) struct Ubiquitous<'a> {
    names: FxHashSet<&'a Identifier>,
}

/// One service's names, each with the number of vantage points that saw it.
struct Census<'a> {
    observations: &'a [Observation],
    support: FxHashMap<&'a Identifier, usize>,
    vantage_points: usize,
}

impl<'a> Census<'a> {
    fn of(observations: &'a [Observation]) -> Self {
        let mut census = Self {
            observations,
            support: FxHashMap::default(),
            vantage_points: 0,
        };
        for own in observations.chunk_by(|a, b| a.vantage_point == b.vantage_point) {
            census.vantage_points += 1;
            let mut names = Vec::from_iter(own.iter().flat_map(Observation::identifiers));
            names.sort_unstable();
            names.dedup();
            for name in names {
                *census.support.entry(name).or_default() += 1;
            }
        }
        census
    }

    fn rare_names(&self) -> impl Iterator<Item = &'a Identifier> {
        let most = (EXCEPTION_SHARE.get() * self.vantage_points as f64).max(1.0);
        let rare = self
            .support
            .iter()
            .filter(move |(_, count)| self.vantage_points > 1 && **count as f64 <= most);
        rare.map(|(name, _)| *name)
    }

    /// Most of its vantage points see names that the other service lacks.
    fn is_unrelated_to(&self, other: &Self) -> bool {
        let shared = self
            .support
            .iter()
            .filter(|(name, _)| other.support.contains_key(*name));
        2 * shared.map(|(_, count)| count).sum::<usize>() < self.support.values().sum()
    }
}

fn has_unrelated(services: &[&Census<'_>]) -> bool {
    let mut unrelated: Vec<&Census<'_>> = Vec::new();
    services.iter().any(|service| {
        if unrelated.iter().all(|other| service.is_unrelated_to(other)) {
            unrelated.push(service);
        }
        unrelated.len() == UNRELATED_SERVICES
    })
}

/// Whether one vantage point got the name from several of the services, and these are unrelated.
fn is_ubiquitous(name: &Identifier, services: &[&Census<'_>]) -> bool {
    let sample = Vec::from_iter(
        services
            .iter()
            .copied()
            .step_by(services.len().div_ceil(SAMPLE)),
    );
    if !has_unrelated(&sample) {
        return false;
    }
    let mut by_point = BTreeMap::<&VantagePoint, Vec<&Census<'_>>>::new();
    for service in sample {
        for one in service
            .observations
            .iter()
            .filter(|one| one.identifiers().contains(name))
        {
            by_point
                .entry(&one.vantage_point)
                .or_default()
                .push(service);
        }
    }
    by_point.values().any(|services| has_unrelated(services))
}

impl<'a> Ubiquitous<'a> {
    pub(crate) fn find(observations: &'a Observations) -> Self {
        if observations.services.len() < UNRELATED_SERVICES {
            return Self::default();
        }
        let censuses: Vec<Census<'a>> = observations
            .services
            .par_iter()
            .map(|(_, all)| Census::of(all))
            .collect();
        let mut rare_at = FxHashMap::<&Identifier, Vec<&Census<'a>>>::default();
        for census in &censuses {
            for name in census.rare_names() {
                rare_at.entry(name).or_default().push(census);
            }
        }
        rare_at.retain(|name, services| is_ubiquitous(name, services));
        Self {
            names: rare_at.into_keys().collect(),
        }
    }

    pub(crate) fn extend(&mut self, other: &Self) {
        self.names.extend(&other.names);
    }

    pub(crate) fn contains(&self, identifier: &Identifier) -> bool {
        self.names.contains(identifier)
    }
}
