//! Service levels by ICANN's Specification 10 and by RSSAC047. `docs/sla.md` gives the rules.
//!
//! [`timeline`] turns each vantage point's tests into a result for each minute. [`address`] and [`zone`]
//! add those up, [`updates`] follows the serials, and [`blame`] names the nodes behind the failures.
//! The result is a [`Summary`]. A monitor keeps one for each day, and a longer period's is their sum.
//! It keeps the tests too, so that any limits and any period stay exact.

mod address;
mod blame;
mod distribution;
mod figure;
mod incident;
mod method;
mod shortfalls;
mod subject;
#[cfg(test)]
mod tests;
mod timeline;
mod updates;
mod zone;

use std::collections::BTreeMap;
use std::net::IpAddr;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

pub(crate) use self::address::AddressLevels;
use self::address::AddressSummary;
pub(crate) use self::blame::Blame;
pub(crate) use self::figure::{Figure, Measure};
pub(crate) use self::incident::Incident;
pub(crate) use self::method::{MAX_DAYS, Period};
pub(crate) use self::shortfalls::{Lack, Shortfall};
pub(crate) use self::subject::Scope;
use self::subject::Subject;
pub(crate) use self::updates::{SharedSerials, shared_serials};
pub(crate) use self::zone::ZoneLevels;
use self::zone::ZoneSummary;
use self::{blame::NodeNames, figure::all_met, method::Method, updates::Updates};
use crate::model::{NoTests, ServiceLimits, Standard, TestLog, Time, group_by};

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
    pub(crate) validation: Validation,
    pub(crate) no_tests: NoTests,
}

impl ServiceLevels {
    /// Whether the limits on downtime, which are a month's, were scaled to the period.
    pub(crate) fn is_prorated(&self) -> bool {
        let (start, stop) = (self.start, self.stop);
        !Period { start, stop }.is_calendar_month()
    }

    pub(crate) fn is_unmeasured(&self) -> bool {
        self.unmeasured_minutes == self.stop.seconds_from(self.start) as usize / 60
    }
}

/// How it was found out whether an answer had the right data.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Validation {
    /// With the keys that came in the same flow.
    OwnKeys,
    /// The same, and those keys had to match the user's anchors.
    TrustAnchors,
    /// By a monitor's audit of each run.
    Audit,
}

/// What some tests show in a period, under one set of limits.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Summary {
    /// In which any address was measured.
    measured_minutes: usize,
    addresses: BTreeMap<IpAddr, AddressSummary>,
    zones: BTreeMap<String, ZoneSummary>,
}

impl Summary {
    pub(crate) fn of(
        log: &TestLog,
        scope: &Scope<'_>,
        limits: ServiceLimits,
        period: Period,
    ) -> Self {
        let method = Method { limits, period };
        let subjects = subject::subjects(log, scope);
        let updates = Updates::of(log, scope.shared_serials);
        let assess = |subject: &Subject<'_>| {
            let nodes = match scope.knowledge {
                Some(knowledge) => NodeNames::of(subject.address, &subject.series, log, knowledge),
                None => NodeNames::as_logged(&subject.series, log),
            };
            address::assess(subject, &method, &updates, nodes)
        };
        let assessed: Vec<_> = subjects.par_iter().map(assess).collect();
        let members = subjects.iter().zip(&assessed);
        let by_zone =
            group_by(members.flat_map(|one| one.0.zones.iter().map(move |zone| (zone, one))));
        let zones = by_zone.into_par_iter().map(|(name, members)| {
            let summary = ZoneSummary::of(name, log, members.into_iter(), &method);
            (name.clone(), summary)
        });
        let is_measured = |minute: &usize| assessed.iter().any(|one| one.is_measured[*minute]);
        Self {
            measured_minutes: (0..period.minutes()).filter(is_measured).count(),
            zones: zones.collect(),
            addresses: (subjects.iter().zip(assessed))
                .map(|(subject, assessed)| (subject.address, assessed.summary))
                .collect(),
        }
    }

    /// Adds that of a later period with the same limits.
    pub(crate) fn append(&mut self, later: Self) {
        self.measured_minutes += later.measured_minutes;
        for (address, summary) in later.addresses {
            self.addresses.entry(address).or_default().append(summary);
        }
        for (zone, summary) in later.zones {
            self.zones.entry(zone).or_default().append(summary);
        }
    }

    /// `period` must cover those of all its parts.
    pub(crate) fn conclude(
        self,
        limits: ServiceLimits,
        period: Period,
        validation: Validation,
    ) -> ServiceLevels {
        let method = Method { limits, period };
        let addresses: Vec<_> = (self.addresses.par_iter())
            .map(|(&address, summary)| summary.conclude(address, &method))
            .collect();
        let zones: Vec<_> = (self.zones.par_iter())
            .map(|(name, summary)| summary.conclude(name, &method))
            .collect();
        let shortfalls = shortfalls::find(self.addresses.values().zip(&addresses), &method);
        let of_zones = self.zones.into_values().flat_map(|zone| zone.incidents);
        let of_addresses = self.addresses.into_values().flat_map(|one| one.incidents);
        let mut incidents: Vec<Incident> = of_zones.chain(of_addresses).collect();
        incidents.sort_by_key(|incident| incident.start);
        let verdicts = zones.iter().map(|zone| zone.met);
        ServiceLevels {
            standard: limits.standard(),
            limits,
            start: period.start,
            stop: period.stop,
            unmeasured_minutes: period.minutes() - self.measured_minutes,
            met: all_met(verdicts.chain(addresses.iter().map(|address| address.met))),
            providers: providers(&addresses),
            zones,
            addresses,
            incidents,
            shortfalls,
            validation,
            no_tests: NoTests::default(),
        }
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
