//! Finds the vantage points that get one and the same name from unrelated services.

use std::collections::BTreeMap;
use std::net::IpAddr;

use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::discovery::thresholds::{EXCEPTION_SHARE, UNRELATED_SERVICES};
use crate::model::{Identifier, Observations, VantagePoint};

/// The services that are compared for one name. More would only repeat the evidence.
const SAMPLE: usize = 64;

#[derive(Clone, Default)]
pub(crate) struct Ubiquitous<'a> {
    names: FxHashSet<&'a Identifier>,
}

/// The identifiers of each of a service's observations, in the order of the vantage points.
pub(crate) type Answers<'a> = Vec<(&'a VantagePoint, &'a [Identifier])>;

/// One service's names, each with the number of vantage points that saw it.
struct Census<'a> {
    service: IpAddr,
    support: FxHashMap<&'a Identifier, usize>,
    all_support: usize,
    vantage_points: usize,
}

impl<'a> Census<'a> {
    fn of(service: IpAddr, answers: &Answers<'a>) -> Self {
        let mut census = Self {
            service,
            support: FxHashMap::default(),
            all_support: 0,
            vantage_points: 0,
        };
        let mut names = Vec::new();
        for own in answers.chunk_by(|a, b| a.0 == b.0) {
            census.vantage_points += 1;
            names.extend(own.iter().flat_map(|answer| answer.1));
            names.sort_unstable();
            names.dedup();
            census.all_support += names.len();
            for name in names.drain(..) {
                *census.support.entry(name).or_default() += 1;
            }
        }
        census
    }

    fn rare_names(&self) -> impl Iterator<Item = &'a Identifier> {
        let most = (EXCEPTION_SHARE.get() * self.vantage_points as f64).max(1.0);
        let is_rare = move |count: usize| self.vantage_points > 1 && count as f64 <= most;
        (self.support.iter()).filter_map(move |(&name, &count)| is_rare(count).then_some(name))
    }

    /// Most of its vantage points see names that the other service lacks.
    fn is_unrelated_to(&self, other: &Self) -> bool {
        let mut shared = 0;
        let is_related = self.support.iter().any(|(name, count)| {
            shared += count * usize::from(other.support.contains_key(name));
            2 * shared >= self.all_support
        });
        !is_related
    }
}

fn has_unrelated(services: &[&Census<'_>]) -> bool {
    let mut unrelated: Vec<&Census<'_>> = Vec::new();
    services.iter().any(|service| {
        if unrelated.iter().all(|other| service.is_unrelated_to(other)) {
            unrelated.push(service);
        }
        unrelated.len() == UNRELATED_SERVICES.count()
    })
}

/// Whether one vantage point got the name from several of the services, and these are unrelated.
fn is_ubiquitous<'a>(
    name: &Identifier,
    services: &[&Census<'_>],
    answers_of: impl Fn(IpAddr) -> Answers<'a>,
) -> bool {
    let mut by_point = BTreeMap::<&VantagePoint, Vec<&Census<'_>>>::new();
    for &service in services {
        for (vantage_point, identifiers) in answers_of(service.service) {
            if identifiers.contains(name) {
                by_point.entry(vantage_point).or_default().push(service);
            }
        }
    }
    by_point.values().any(|services| has_unrelated(services))
}

impl<'a> Ubiquitous<'a> {
    pub(crate) fn find(observations: &'a Observations) -> Self {
        let answers_of = |service| {
            let all = observations.services[&service].iter();
            all.map(|one| (&one.vantage_point, one.identifiers()))
                .collect()
        };
        let services: Vec<IpAddr> = observations.services.keys().copied().collect();
        Self::among(&services, answers_of)
    }

    pub(crate) fn among(
        services: &[IpAddr],
        answers_of: impl Fn(IpAddr) -> Answers<'a> + Sync,
    ) -> Self {
        if services.len() < UNRELATED_SERVICES.count() {
            return Self::default();
        }
        let census_of = |&service: &IpAddr| Census::of(service, &answers_of(service));
        let censuses: Vec<Census<'a>> = services.par_iter().map(census_of).collect();
        let mut rare_at = FxHashMap::<&Identifier, Vec<usize>>::default();
        for (index, census) in censuses.iter().enumerate() {
            for name in census.rare_names() {
                rare_at.entry(name).or_default().push(index);
            }
        }
        // The servers of one provider turn up at the same services, so one comparison settles them all.
        let mut by_sample = FxHashMap::<Vec<usize>, Vec<&Identifier>>::default();
        for (name, indices) in rare_at {
            let step = indices.len().div_ceil(SAMPLE);
            let sample = indices.into_iter().step_by(step).collect();
            by_sample.entry(sample).or_default().push(name);
        }
        let everywhere = |(indices, mut names): (Vec<usize>, Vec<&'a Identifier>)| {
            let sample: Vec<_> = indices.into_iter().map(|index| &censuses[index]).collect();
            let are_unrelated = has_unrelated(&sample);
            names.retain(|name| are_unrelated && is_ubiquitous(name, &sample, &answers_of));
            names
        };
        let names = by_sample
            .into_par_iter()
            .flat_map_iter(everywhere)
            .collect();
        Self { names }
    }

    pub(crate) fn extend(&mut self, other: &Self) {
        self.names.extend(&other.names);
    }

    pub(crate) fn contains(&self, identifier: &Identifier) -> bool {
        self.names.contains(identifier)
    }
}
