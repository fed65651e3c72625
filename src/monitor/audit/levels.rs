//! Service levels from a history. They are worked out day by day, and each day that is over is kept
//! summed up, so that a month takes little more time than a day.

use std::net::IpAddr;
use std::ops::Range;

use anyhow::Context;
use rayon::prelude::*;

use super::config::Config;
use super::history::{History, Tenure, pack, unpack};
use crate::formats::test_log;
use crate::model::{
    DAY, Endpoint, HOUR, Host, Observations, ServiceLimits, Standard, Target, TestLog, Time,
};
use crate::sla::{Period, Scope, ServiceLevels, SharedSerials, Summary, Validation};

/// A day is judged with the tests of this long before and after it, since a result holds into the next
/// day and an update takes its time.
const LEAST_MARGIN: u32 = 3 * HOUR;

/// Each day that is being worked on has all its tests in memory.
const DAYS_AT_ONCE: usize = 4;

pub(crate) struct Request<'a> {
    pub(crate) limits: ServiceLimits,
    /// Their word counts for more than the history's.
    pub(crate) targets: &'a [Target],
    /// If there are any, only these addresses are judged.
    pub(crate) only: &'a [IpAddr],
}

impl Request<'_> {
    pub(super) fn of(standard: Standard) -> Self {
        Self {
            limits: ServiceLimits::of(standard),
            targets: &[],
            only: &[],
        }
    }
}

/// What decides the summary of a day, or of a part of one.
struct Day {
    period: Period,
    limits: ServiceLimits,
    targets: Vec<Target>,
    shared_serials: SharedSerials,
    /// The period with its margins.
    window: Range<Time>,
    /// It stands for all of the above, and for the tests within the window.
    fingerprint: Vec<u8>,
}

enum Material {
    Summary(Vec<u8>),
    Tests(Vec<Vec<u8>>),
}

fn target(Tenure { address, role, .. }: &Tenure) -> Target {
    Target {
        endpoint: Endpoint {
            host: Host::Address(*address, None),
            port: None,
        },
        names: role.name.iter().cloned().collect(),
        zones: role.zone.iter().cloned().collect(),
        provider: role.provider.clone(),
        checks: Vec::new(),
        asks_parent: false,
    }
}

impl Day {
    fn of(
        history: &History,
        tenures: &[Tenure],
        request: &Request<'_>,
        period: Period,
    ) -> anyhow::Result<Self> {
        let midnight = period.start.floor(DAY);
        let (runs, _) = history.count_tests(&(midnight..midnight.plus(DAY)))?;
        let two_intervals = (2 * DAY).checked_div(runs).unwrap_or(0);
        let two_limits = (120.0 * request.limits.update_minutes()) as u32;
        let margin = LEAST_MARGIN.max(two_intervals).max(two_limits);
        let window = period.start.minus(margin)..period.stop.plus(margin);
        // An address that is watched but has no tests must not be missing from its zone.
        let is_held =
            |one: &&Tenure| one.first < period.stop && (one.is_current || one.last >= period.start);
        let held = tenures.iter().filter(is_held).map(target);
        let mut targets: Vec<Target> = request.targets.iter().cloned().chain(held).collect();
        let is_wanted =
            |address: IpAddr| request.only.is_empty() || request.only.contains(&address);
        targets.retain(|target| target.endpoint.address().is_some_and(is_wanted));
        let roles = targets.iter().map(|one| {
            (
                one.endpoint.address(),
                &one.names,
                &one.zones,
                &one.provider,
            )
        });
        let shared_serials = history.serials_shared_before(window.end)?;
        let all = (
            &shared_serials,
            period.start,
            period.stop,
            request.limits,
            Vec::from_iter(roles),
            history.count_tests(&window)?,
        );
        let digest = ring::digest::digest(&ring::digest::SHA256, &serde_json::to_vec(&all)?);
        Ok(Self {
            period,
            limits: request.limits,
            targets,
            shared_serials,
            window,
            fingerprint: digest.as_ref().to_vec(),
        })
    }

    fn material(&self, history: &History) -> anyhow::Result<Material> {
        Ok(
            match history.summary(self.period.start, &self.fingerprint)? {
                Some(packed) => Material::Summary(packed),
                None => Material::Tests(history.packed_tests(&self.window)?),
            },
        )
    }

    fn summarise(&self, material: &Material) -> anyhow::Result<Summary> {
        let runs = match material {
            Material::Summary(packed) => return unpack(packed),
            Material::Tests(runs) => runs,
        };
        let mut log = TestLog::default();
        for packed in runs {
            test_log::read_into(&mut log, packed)?;
        }
        log.sort();
        let listed = self.targets.iter().filter_map(|one| one.endpoint.address());
        let listed: foldhash::HashSet<IpAddr> = listed.collect();
        let scope = Scope {
            described: &Observations::default(),
            targets: &self.targets,
            includes: &|address| listed.contains(address),
            knowledge: None,
            shared_serials: &self.shared_serials,
        };
        Ok(Summary::of(&log, &scope, self.limits, self.period))
    }
}

/// A watch that is no longer configured watches nothing after its last run.
fn tenures(config: &Config, history: &History) -> anyhow::Result<Vec<Tenure>> {
    let mut all = history.tenures()?;
    for one in &mut all {
        one.is_current &= config.watch(&one.watch).is_some();
    }
    Ok(all)
}

/// The tests of all watches count together, since each may have some of a zone's addresses.
pub(super) fn assess(
    config: &Config,
    history: &History,
    request: &Request<'_>,
    period: Period,
) -> anyhow::Result<ServiceLevels> {
    let tenures = tenures(config, history)?;
    let mut sum = Summary::default();
    for periods in Vec::from_iter(period.days()).chunks(DAYS_AT_ONCE) {
        let read = |&period: &Period| {
            let day = Day::of(history, &tenures, request, period)?;
            let material = day.material(history)?;
            anyhow::Ok((day, material))
        };
        let days: Vec<_> = periods.iter().map(read).collect::<Result<_, _>>()?;
        let summarise = |(day, material): &(Day, Material)| {
            let date = day.period.start.date();
            day.summarise(material)
                .with_context(|| format!("the tests of {date} cannot be read"))
        };
        let summaries: Vec<_> = days.par_iter().map(summarise).collect::<Result<_, _>>()?;
        summaries
            .into_iter()
            .for_each(|summary| sum.append(summary));
    }
    Ok(sum.conclude(request.limits, period, Validation::Audit))
}

/// Sums up the days that are over and have changed, under both standards, while `goes_on` holds.
pub(super) fn summarise_past_days(
    config: &Config,
    history: &History,
    goes_on: impl Fn() -> bool,
) -> anyhow::Result<()> {
    let Some((_, newest)) = history.span_of_tests()? else {
        return Ok(());
    };
    let tenures = tenures(config, history)?;
    let midnights = history.unsummarised_days()?.into_iter();
    let periods = midnights.filter_map(|midnight| Period::new(midnight, midnight.plus(DAY)));
    for period in periods.take_while(|_| goes_on()) {
        let day_under = |standard| Day::of(history, &tenures, &Request::of(standard), period);
        if day_under(Standard::Icann)?.window.end > newest {
            continue;
        }
        // This comes first, so that a run which is stored meanwhile marks the day again.
        history.mark_summarised(period.start)?;
        let (mut summaries, mut has_changed) = (Vec::new(), false);
        for standard in [Standard::Icann, Standard::Rssac047] {
            let day = day_under(standard)?;
            let material = day.material(history)?;
            has_changed |= matches!(material, Material::Tests(_));
            let packed = match material {
                Material::Summary(packed) => Some(packed),
                // A report says so if tests cannot be read. It must not hold up the runs.
                tests => day
                    .summarise(&tests)
                    .and_then(|summary| pack(&summary))
                    .ok(),
            };
            summaries.extend(packed.map(|packed| (day.fingerprint, packed)));
        }
        if has_changed {
            history.at_once(|| history.set_summaries(period.start, &summaries))?;
        }
    }
    Ok(())
}
