//! Asks whether a watch still sees all that it should.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::trouble::{Cause, Trouble};
use crate::discovery::vetting::known::MEMORY;
use crate::model::{Observations, Time, VantagePoint, plural};

/// Clocks may differ by this many seconds.
pub(super) const CLOCK_SKEW: u32 = 300;

/// This many late runs in a row are no accident.
const LATE_RUNS: u32 = 3;

/// What a watch remembers of its own trouble.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Sight {
    /// The start of the last period that the source delivered.
    pub(super) period: Option<Time>,
    /// Why the source's last attempt gave no run.
    pub(super) failure: Option<String>,
    /// What the source could not do in its last measurement.
    pub(super) of_source: Vec<Trouble>,
    /// Why files are waiting.
    pub(super) of_files: Vec<Trouble>,
    /// What the last run showed.
    pub(super) of_run: Vec<Trouble>,
}

/// How many vantage points each one is used to having in its runs, and when it last took part.
///
/// A single number would not do, since a folder can take runs from a large fleet and a lone host in turns.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Crowds(BTreeMap<VantagePoint, (usize, Time)>);

impl Crowds {
    /// Adds a run. It is a trouble if that has at most half of the usual vantage points, unless that `is_accepted`.
    pub(super) fn follow(
        &mut self,
        present: BTreeSet<VantagePoint>,
        now: Time,
        is_accepted: bool,
    ) -> Option<Trouble> {
        let count = present.len();
        let known = present.iter().filter_map(|point| self.0.get(point));
        let mut crowds: Vec<usize> = known.map(|&(crowd, _)| crowd).collect();
        crowds.sort_unstable();
        let usual = crowds.get(crowds.len() / 2).filter(|_| !is_accepted);
        let usual = usual.map_or(count, |&usual| usual.max(count));
        self.0.retain(|_, (_, time)| *time >= now.minus(MEMORY));
        self.0
            .extend(present.into_iter().map(|point| (point, (usual, now))));
        (2 * count <= usual && count > 0).then(|| {
            let have = plural(count, "vantage point");
            let evidence = format!("the last run has {have}, where earlier runs had {usual}");
            Trouble::new(
                Cause::VantagePoints,
                &format!("{count} of {usual}"),
                evidence,
            )
        })
    }
}

/// When a run was measured, by its own records.
pub(super) struct Dating {
    /// The median, so that a few wrong clocks do not move it.
    pub(super) time: Option<Time>,
    pub(super) troubles: Vec<Trouble>,
}

/// A record that lies ahead of both our clock and its run gets the run's time, since it would find every
/// signature expired and everything else old.
pub(super) fn date(observations: &mut Observations, now: Time) -> Dating {
    let all = observations.services.values().flatten();
    let mut times: Vec<Time> = all.filter_map(|one| one.time).collect();
    times.sort_unstable();
    let time = times.get(times.len().saturating_sub(1) / 2).copied();
    let latest = time.unwrap_or(now).max(now).plus(CLOCK_SKEW);
    let mut ahead = BTreeMap::new();
    for one in observations.services.values_mut().flatten() {
        if let Some(own) = one.time.filter(|own| *own > latest) {
            ahead.insert(one.vantage_point.clone(), own);
            one.time = time;
        }
    }
    let of_point = |(point, own): (VantagePoint, Time)| {
        let evidence = format!("a record of {point} is dated {own}, which lies in the future");
        Trouble::new(Cause::Clock, &point.0, evidence)
    };
    let of_run = time
        .filter(|time| *time > now.plus(CLOCK_SKEW))
        .map(|time| {
            let evidence =
                format!("the last run is dated {time}, but the monitor's clock said {now}");
            Trouble::new(Cause::Clock, "the source's", evidence)
        });
    Dating {
        time,
        troubles: of_run
            .into_iter()
            .chain(ahead.into_iter().map(of_point))
            .collect(),
    }
}

/// `earlier` is a time that the monitor's clock has shown before.
pub(super) fn clock_gone_back(earlier: Time, now: Time) -> Option<Trouble> {
    (earlier > now.plus(CLOCK_SKEW)).then(|| {
        let evidence = format!("the monitor's clock has gone back; it had reached {earlier}");
        Trouble::new(Cause::Clock, "the monitor's", evidence)
    })
}

/// `count` runs have come late since the last one that did not, which was measured at `latest`.
pub(super) fn only_late_runs(count: u32, latest: Time) -> Option<Trouble> {
    (count >= LATE_RUNS).then(|| {
        let evidence = format!("the newest files are all dated before the run of {latest}; their host's clock may be behind");
        Trouble::new(Cause::Clock, "the source's", evidence)
    })
}

pub(super) fn overdue(every: u32, last_run: Option<Time>, created: Time) -> String {
    let interval = humantime::format_duration(Duration::from_secs(every.into()));
    match last_run {
        Some(time) => format!("no run has come since {time}, and one is due every {interval}"),
        None => {
            format!("no run has come since the start at {created}, and one is due every {interval}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_trouble(crowds: &mut Crowds, points: std::ops::Range<u32>, is_accepted: bool) -> bool {
        let present = points.map(|point| VantagePoint(point.to_string().into()));
        crowds
            .follow(present.collect(), Time(0), is_accepted)
            .is_some()
    }

    #[test]
    fn vantage_points_that_dwindle_slowly_are_missed_until_that_is_accepted() {
        let crowds = &mut Crowds::default();
        let first_missed = (1..=20)
            .rev()
            .find(|&left| is_trouble(crowds, 0..left, false));
        assert_eq!(first_missed, Some(10));
        assert!(is_trouble(crowds, 0..10, false));
        assert!(!is_trouble(crowds, 0..10, true) && !is_trouble(crowds, 0..10, false));
        assert!(is_trouble(crowds, 0..5, false));
    }

    #[test]
    fn a_lone_host_may_take_turns_with_a_fleet() {
        let crowds = &mut Crowds::default();
        let runs = [0..20, 50..51, 0..20, 50..51];
        assert!(
            !runs
                .into_iter()
                .any(|points| is_trouble(crowds, points, false))
        );
    }
}
