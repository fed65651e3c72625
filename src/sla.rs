//! Service levels by ICANN's Specification 10 and by RSSAC047. `docs/sla.md` gives the rules.
//!
//! [`timeline`] turns each vantage point's tests into a result for each minute. [`address`] and [`zone`]
//! add those up, [`updates`] follows the serials, and [`blame`] names the nodes behind the failures.

mod address;
mod blame;
mod figure;
mod method;
mod shortfalls;
#[cfg(test)]
mod tests;
mod timeline;
mod updates;
mod zone;

use std::collections::BTreeSet;
use std::net::IpAddr;

use rayon::prelude::*;
use serde::Serialize;

pub(crate) use self::address::{AddressLevels, Incident};
pub(crate) use self::blame::Blame;
pub(crate) use self::figure::{Figure, Measure};
pub(crate) use self::method::Period;
pub(crate) use self::shortfalls::{Lack, Shortfall};
pub(crate) use self::zone::ZoneLevels;
use self::{blame::NodeNames, figure::all_met, method::Method, updates::Updates};
use crate::discovery::Knowledge;
use crate::model::{
    NoTests, Observations, ServiceLimits, Standard, Target, TestLog, Time, group_by,
};

#[derive(Serialize)]
pub(crate) struct ProviderLevels {
    pub(crate) provider: String,
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) met: Option<bool>,
}

#[derive(Serialize)]
pub(crate) struct ServiceLevels {
    pub(crate) standard: Standard,
    pub(crate) limits: ServiceLimits,
    pub(crate) start: Time,
    pub(crate) stop: Time,
    /// In which no address was measured.
    pub(crate) unmeasured_minutes: usize,
    /// `None` if nothing was missed, but something could not be told.
    pub(crate) met: Option<bool>,
    pub(crate) zones: Vec<ZoneLevels>,
    pub(crate) providers: Vec<ProviderLevels>,
    pub(crate) addresses: Vec<AddressLevels>,
    pub(crate) incidents: Vec<Incident>,
    pub(crate) shortfalls: Vec<Shortfall>,
    pub(crate) no_tests: NoTests,
}

/// `described` has the names and providers that the input gave. A listed target that has no test is unmeasured.
pub(crate) fn assess(
    log: &TestLog,
    described: &Observations,
    targets: &[Target],
    limits: ServiceLimits,
    period: Period,
    knowledge: &Knowledge<'_>,
) -> ServiceLevels {
    let method = Method { limits, period };
    let subjects = address::subjects(log, described, targets, knowledge);
    let updates = Updates::of(log);
    let assess_address = |subject: &address::Subject<'_>| {
        let nodes = NodeNames::of(subject.address, &subject.series, log, knowledge);
        address::assess(subject, &method, &updates, nodes)
    };
    let assessed: Vec<_> = subjects.par_iter().map(assess_address).collect();
    let zone_names: BTreeSet<&String> =
        subjects.iter().flat_map(|subject| &subject.zones).collect();
    let assess_zone =
        |name: &String| zone::assess(name, log, &subjects, &assessed, &method, &updates);
    let (zones, of_zones): (Vec<_>, Vec<_>) = Vec::from_iter(zone_names)
        .into_par_iter()
        .map(assess_zone)
        .unzip();
    let is_unmeasured = |minute: &usize| assessed.iter().all(|one| !one.is_measured[*minute]);
    let unmeasured_minutes = (0..period.minutes()).filter(is_unmeasured).count();
    let shortfalls = shortfalls::find(&subjects, &assessed, &method);
    let (addresses, of_addresses): (Vec<_>, Vec<_>) = assessed
        .into_iter()
        .map(|one| (one.levels, one.incidents))
        .unzip();
    let mut incidents: Vec<Incident> = of_zones.into_iter().chain(of_addresses).flatten().collect();
    incidents.sort_by_key(|incident| incident.start);
    let verdicts = zones
        .iter()
        .map(|zone| zone.met)
        .chain(addresses.iter().map(|address| address.met));
    ServiceLevels {
        standard: limits.standard(),
        limits,
        start: period.start,
        stop: period.stop,
        unmeasured_minutes,
        met: all_met(verdicts),
        providers: providers(&addresses),
        zones,
        addresses,
        incidents,
        shortfalls,
        no_tests: log.no_tests,
    }
}

/// A provider has met the standard if all of its addresses have.
fn providers(addresses: &[AddressLevels]) -> Vec<ProviderLevels> {
    let by_provider = group_by(
        addresses
            .iter()
            .filter_map(|one| Some((one.provider.as_ref()?, one))),
    );
    let levels = |(provider, own): (&String, Vec<&AddressLevels>)| ProviderLevels {
        provider: provider.clone(),
        addresses: own.iter().map(|one| one.address).collect(),
        met: all_met(own.iter().map(|one| one.met)),
    };
    by_provider.into_iter().map(levels).collect()
}
