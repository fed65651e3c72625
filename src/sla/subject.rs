//! Which addresses are judged, and what they are for.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Range;

use super::method::during;
use super::updates::SharedSerials;
use crate::discovery::Knowledge;
use crate::model::{Observations, Target, Test, TestLog, Time, VantagePoint};

/// What is known of the addresses beside their tests.
pub(crate) struct Scope<'a> {
    /// It has the names and providers that the input gave.
    pub(crate) described: &'a Observations,
    /// A listed target that has no test is unmeasured.
    pub(crate) targets: &'a [Target],
    /// The tests of any other address only show when a serial was first seen.
    pub(crate) includes: &'a (dyn Fn(&IpAddr) -> bool + Sync),
    /// It tells which node an identifier belongs to. Without it, the identifiers are the nodes' names.
    pub(crate) knowledge: Option<&'a Knowledge<'a>>,
    /// What earlier tests have shown. An address that has been frozen since shares no serial now.
    pub(crate) shared_serials: &'a SharedSerials,
}

/// An address, and its tests.
pub(super) struct Subject<'l> {
    pub(super) address: IpAddr,
    pub(super) name: Option<String>,
    pub(super) provider: Option<String>,
    pub(super) zones: BTreeSet<String>,
    /// The numbers of the zones that its tests name.
    pub(super) zone_numbers: BTreeSet<u16>,
    /// Sorted by vantage point.
    pub(super) series: Vec<(&'l VantagePoint, &'l [Test])>,
}

impl<'l> Subject<'l> {
    pub(super) fn tests(&self) -> Vec<&'l [Test]> {
        self.series.iter().map(|(_, tests)| *tests).collect()
    }

    pub(super) fn tests_during(&self, times: Range<Time>) -> impl Iterator<Item = &'l Test> {
        self.series
            .iter()
            .flat_map(move |(_, tests)| during(tests, &times))
    }
}

/// The addresses that were tested or are listed. The list's word counts for more than the input's.
pub(super) fn subjects<'l>(log: &'l TestLog, scope: &Scope<'_>) -> Vec<Subject<'l>> {
    let Scope {
        described, targets, ..
    } = scope;
    let mut listed = BTreeMap::<IpAddr, Vec<&Target>>::from_iter(
        log.tests.keys().map(|&address| (address, Vec::new())),
    );
    for target in *targets {
        if let Some(address) = target.endpoint.address() {
            listed.entry(address).or_default().push(target);
        }
    }
    let subject = |(address, targets): (IpAddr, Vec<&Target>)| {
        let by_point = log.tests.get(&address).into_iter().flatten();
        let mut series: Vec<_> = by_point.map(|(point, tests)| (point, &tests[..])).collect();
        series.sort_unstable_by_key(|(point, _)| *point);
        let runs = series
            .iter()
            .flat_map(|(_, tests)| tests.chunk_by(|a, b| a.zone == b.zone));
        let zone_numbers: BTreeSet<u16> = runs.map(|run| run[0].zone).collect();
        let answered = zone_numbers
            .iter()
            .filter_map(|&zone| log.zones.get(zone.into()))
            .map(|zone| zone.to_string());
        let unanswered = described
            .unanswered_zones
            .iter()
            .filter(|(other, _)| *other == address)
            .map(|(_, zone)| zone.clone());
        let of_targets = targets
            .iter()
            .flat_map(|target| target.zones.iter().cloned());
        Subject {
            address,
            name: targets
                .iter()
                .find_map(|target| target.names.first())
                .or(described.names.get(&address))
                .map(|name| name.trim_end_matches('.').to_lowercase()),
            provider: targets
                .iter()
                .find_map(|target| target.provider.as_ref())
                .or(described.providers.get(&address))
                .cloned(),
            zones: of_targets.chain(answered).chain(unanswered).collect(),
            zone_numbers,
            series,
        }
    };
    listed
        .into_iter()
        .filter(|(address, _)| (scope.includes)(address))
        .map(subject)
        .collect()
}
