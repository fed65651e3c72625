//! The life of a finding over many runs: new, confirmed, continuing, ended.
//!
//! A finding that is missing from a run has not thereby ended, since its vantage points may be missing
//! too. It ends when those that saw it have passed the checks that it failed.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::Audit;
use super::check::{Check, Verdict};
use super::finding::{Finding, is_data_id};
use super::grid::{NodeResult, PointResult, ServiceResult};
use super::kind::{Kind, Severity};
use super::reference::Acceptance;
use crate::model::{Time, VantagePoint};

/// Some vantage points never come back, so this share of them is enough to end a finding.
const SHARE_THAT_RESOLVES: f64 = 0.8;

/// A finding that may lapse is closed when nobody has seen it for this many seconds.
const LAPSES_AFTER: u32 = 7 * 86_400;

/// A finding that returns within this many runs of its end is damped.
const SOON: u32 = 6;

/// A damped finding ends when it has been gone for this many runs.
const QUIET_RUNS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Ending {
    Resolved,
    Accepted,
    Lapsed,
    /// A graver finding has taken its place.
    Escalated,
    /// Its addresses are no longer among the watch's targets, or the watch is gone.
    Unwatched,
}

impl Ending {
    pub(crate) fn name(self) -> &'static str {
        ["resolved", "accepted", "lapsed", "escalated", "unwatched"][self as usize]
    }
}

/// A finding with its past.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Tracked {
    /// As last seen, but with the id, kind and severity that it started with.
    pub(crate) finding: Finding,
    pub(crate) since: Time,
    pub(crate) last_seen: Time,
    pub(crate) end: Option<(Time, Ending)>,
    /// For each address, the vantage points that saw it, and whether each has seen it gone since.
    seen_from: BTreeMap<IpAddr, BTreeMap<VantagePoint, bool>>,
    /// How many more runs must show it before it alerts.
    #[serde(default)]
    pub(crate) unconfirmed_runs: u32,
    #[serde(default)]
    is_damped: bool,
    /// The runs in a row that would have ended it, were it not damped.
    #[serde(default)]
    quiet_runs: u32,
    /// The number of the watch's last run when it ended.
    #[serde(default)]
    pub(crate) ended_in_run: Option<u32>,
    /// Its extent when it last alerted, or 0 while it does not alert. The first release did not store that.
    #[serde(default)]
    pub(crate) alerted_extent: Option<usize>,
}

/// How a run stands among the others of its watch.
#[derive(Clone, Copy)]
pub(crate) struct Turn {
    /// Its time in the history.
    pub(crate) time: Time,
    /// Before that time if it overlaps with the run before.
    pub(crate) measured: Time,
    /// The runs that must show a new finding before it alerts.
    pub(crate) confirm: u32,
    /// Vantage points are replaced by others, so those that saw a finding may never measure again.
    pub(crate) replaces_vantage_points: bool,
}

/// Finds the parts of an audit without a search, since there may be as many findings as vantage points.
struct Index<'a> {
    audit: &'a Audit,
    by_part: HashMap<&'a str, Vec<usize>>,
    by_former_id: HashMap<&'a str, Vec<usize>>,
    points: HashMap<(IpAddr, &'a VantagePoint), Vec<&'a PointResult>>,
}

impl<'a> Index<'a> {
    /// `troubled` are the addresses of the open findings.
    fn of(audit: &'a Audit, mut troubled: BTreeSet<IpAddr>) -> Self {
        let by = |ids: fn(&Finding) -> &BTreeSet<String>| {
            let mut indices: HashMap<&str, Vec<usize>> = HashMap::new();
            for (index, finding) in audit.findings.iter().enumerate() {
                for id in ids(finding) {
                    indices.entry(id).or_default().push(index);
                }
            }
            indices
        };
        troubled.extend(audit.findings.iter().flat_map(|finding| &finding.addresses));
        let mut points: HashMap<_, Vec<_>> = HashMap::new();
        for service in troubled
            .into_iter()
            .filter_map(|address| audit.service(address))
        {
            for point in &service.points {
                let key = (service.address, &point.vantage_point);
                points.entry(key).or_default().push(point);
            }
        }
        Self {
            audit,
            by_part: by(|finding| &finding.parts),
            by_former_id: by(|finding| &finding.former_ids),
            points,
        }
    }

    /// The findings of the run that are an earlier one: by its ids, or failing that by their former ids.
    fn present_forms(&self, earlier: &Finding) -> BTreeSet<usize> {
        let sharing = |indices: &HashMap<&str, Vec<usize>>| -> BTreeSet<usize> {
            let found = earlier.parts.iter().filter_map(|part| indices.get(&**part));
            found.flatten().copied().collect()
        };
        let same = sharing(&self.by_part);
        if same.is_empty() {
            return sharing(&self.by_former_id);
        }
        same
    }

    fn witnesses(&self, finding: &'a Finding, address: IpAddr) -> Vec<&'a VantagePoint> {
        // A route is seen by collectors, and its check marks every vantage point alike.
        if finding.vantage_points.is_empty() {
            let points = self
                .audit
                .service(address)
                .into_iter()
                .flat_map(|service| &service.points);
            return points.map(|point| &point.vantage_point).collect();
        }
        let has_asked = |point: &&VantagePoint| self.points.contains_key(&(address, *point));
        finding.vantage_points.iter().filter(has_asked).collect()
    }
}

fn is_accepted(finding: &Finding, accepted: &BTreeMap<String, Acceptance>) -> bool {
    finding.parts.iter().all(|part| accepted.contains_key(part))
}

impl Tracked {
    /// `confirm` counts the run that showed it.
    pub(crate) fn new(finding: Finding, time: Time, confirm: u32) -> Self {
        Self {
            finding,
            since: time,
            last_seen: time,
            end: None,
            seen_from: BTreeMap::new(),
            unconfirmed_runs: confirm.saturating_sub(1),
            is_damped: false,
            quiet_runs: 0,
            ended_in_run: None,
            alerted_extent: Some(0),
        }
    }

    pub(crate) fn end_as(&mut self, ending: Ending, time: Time) {
        self.end = Some((time.max(self.since), ending));
    }

    /// For a damped finding that the last run did not show, how many more such runs end it.
    pub(crate) fn good_runs_to_go(&self) -> Option<u32> {
        let is_waiting = self.is_damped && self.quiet_runs > 0 && self.end.is_none();
        is_waiting.then(|| QUIET_RUNS.saturating_sub(self.quiet_runs))
    }

    /// Damps a new finding if the `earlier` one with its id has only just been resolved.
    pub(crate) fn follow_on(&mut self, earlier: &Self, run: u32) {
        let is_resolved = matches!(earlier.end, Some((_, Ending::Resolved)));
        let is_soon = earlier
            .ended_in_run
            .is_some_and(|ended| run.saturating_sub(ended) <= SOON);
        self.is_damped = is_resolved && is_soon;
    }

    /// Brings its alerting up to date, and returns whether there is news to tell.
    pub(crate) fn update_alerting(&mut self, is_silenced: bool) -> bool {
        let earlier = self.alerted_extent.unwrap_or(self.extent());
        let is_held_back = is_silenced || self.unconfirmed_runs > 0 || self.end.is_some();
        let is_news = !is_held_back && self.quiet_runs == 0 && self.extent() >= 2 * earlier;
        let extent = if is_news { self.extent() } else { earlier };
        self.alerted_extent = Some(if is_held_back { 0 } else { extent });
        is_news
    }

    pub(crate) fn is_alerting(&self) -> bool {
        self.alerted_extent != Some(0)
    }

    /// A loss of sight has one id for its cause, however many files or targets it concerns. So that a
    /// small one cannot hide a large one, it alerts again whenever this has doubled.
    fn extent(&self) -> usize {
        let items = self.finding.parts.iter().filter(|part| is_data_id(part));
        match self.finding.kind {
            Kind::Blind => items.count().max(1),
            _ => 1,
        }
    }

    /// Follows a loss of sight, which no vantage point can show to be over. It is also looked at between runs.
    pub(crate) fn follow_trouble(&mut self, present: Option<Finding>, time: Time, is_run: bool) {
        match present {
            Some(finding) => {
                self.finding = finding;
                self.note_as_seen(time, is_run);
            }
            None => self.note_as_gone(time, is_run),
        }
    }

    fn note_as_seen(&mut self, time: Time, is_run: bool) {
        self.last_seen = time;
        self.quiet_runs = 0;
        self.unconfirmed_runs = self.unconfirmed_runs.saturating_sub(is_run.into());
    }

    fn note_as_gone(&mut self, time: Time, is_run: bool) {
        self.quiet_runs += u32::from(is_run);
        if !self.is_damped || self.quiet_runs >= QUIET_RUNS {
            self.end_as(Ending::Resolved, time);
        }
    }

    fn take_on<'a>(&mut self, finding: &'a Finding, index: &Index<'a>) {
        self.finding.parts.retain(|part| !is_data_id(part));
        self.finding = Finding {
            id: self.finding.id.clone(),
            kind: self.finding.kind,
            severity: self.finding.severity,
            parts: &self.finding.parts | &finding.parts,
            checks: &self.finding.checks | &finding.checks,
            ..finding.clone()
        };
        for points in self.seen_from.values_mut() {
            points.retain(|_, is_gone| !*is_gone);
        }
        for &address in &finding.addresses {
            if index.audit.service(address).is_some() {
                let witnesses = index.witnesses(finding, address).into_iter();
                let points = self.seen_from.entry(address).or_default();
                points.extend(witnesses.map(|point| (point.clone(), false)));
            }
        }
    }

    fn has_passed(&self, point: &PointResult) -> bool {
        let passed = |check: Check| point.passed[check as usize];
        // Where no zone is asked for, a node is lame by an error in place of its name.
        let has_its_name_again =
            self.finding.identifiers.is_empty() && !point.asked_for_zone && passed(Check::Identity);
        // Loss that turns into delay is no recovery, although a rise of the RTT takes a second run to be sure.
        if self.finding.kind == Kind::Degraded && point.may_be_slower {
            return false;
        }
        self.finding
            .checks
            .iter()
            .all(|&check| passed(check) || check == Check::Authority && has_its_name_again)
    }

    /// Health is judged for a node as a whole, so it does not matter which vantage points show that it is back.
    fn have_its_nodes_recovered(&self, service: &ServiceResult) -> bool {
        let Finding {
            kind,
            nodes,
            checks,
            ..
        } = &self.finding;
        let has_passed = |node: &NodeResult| {
            let passed = |check: Check| node.results[check as usize].verdict() == Verdict::Pass;
            checks.iter().all(|&check| passed(check)) && passed(Check::Latency)
        };
        let own = service
            .nodes
            .iter()
            .filter(|node| node.name.as_ref().is_some_and(|name| nodes.contains(name)));
        matches!(kind, Kind::Degraded | Kind::Withdrawn)
            && own.clone().next().is_some()
            && own.clone().all(has_passed)
    }

    fn note_who_passed(&mut self, index: &Index<'_>) {
        let mut seen_from = std::mem::take(&mut self.seen_from);
        for (&address, points) in &mut seen_from {
            let service = index.audit.service(address);
            let has_recovered =
                service.is_some_and(|service| self.have_its_nodes_recovered(service));
            for (point, is_gone) in points {
                let mut results = index.points.get(&(address, point)).into_iter().flatten();
                *is_gone |= has_recovered || results.any(|result| self.has_passed(result));
            }
        }
        self.seen_from = seen_from;
    }

    /// For a run that does not show it.
    fn note_as_unseen(&mut self, turn: Turn) {
        let all = || self.seen_from.values().flat_map(BTreeMap::values);
        let gone = all().filter(|&&is_gone| is_gone).count();
        let may_lapse = self.finding.severity == Severity::Notice || turn.replaces_vantage_points;
        if gone as f64 >= SHARE_THAT_RESOLVES * all().count() as f64 {
            self.note_as_gone(turn.time, true);
        } else if may_lapse && turn.time > self.last_seen.plus(LAPSES_AFTER) {
            self.end_as(Ending::Lapsed, turn.time);
        }
    }

    /// Stops waiting for the addresses that are not measured any more.
    pub(crate) fn keep_only(&mut self, addresses: &BTreeSet<IpAddr>, time: Time) {
        self.seen_from
            .retain(|address, _| addresses.contains(address));
        if self.seen_from.is_empty() && self.finding.kind != Kind::Blind {
            self.end_as(Ending::Unwatched, time);
        }
    }
}

/// Updates the open findings with a run, and returns the new ones. `accepted` holds for good.
pub(crate) fn follow(
    open: Vec<&mut Tracked>,
    audit: &Audit,
    accepted: &BTreeMap<String, Acceptance>,
    turn: Turn,
) -> Vec<Tracked> {
    let troubled = open
        .iter()
        .flat_map(|tracked| tracked.seen_from.keys().copied());
    let index = Index::of(audit, troubled.collect());
    // For each finding of the run that is new, the runs that must show it.
    let mut confirm: Vec<Option<u32>> = (audit.findings.iter())
        .map(|finding| Some(turn.confirm).filter(|_| !is_accepted(finding, accepted)))
        .collect();
    for tracked in open {
        if is_accepted(&tracked.finding, accepted) && tracked.finding.kind != Kind::Blind {
            tracked.end_as(Ending::Accepted, turn.time);
        }
        if tracked.end.is_some() || tracked.finding.kind == Kind::Blind {
            continue;
        }
        // A measurement from before the fault was last seen says nothing of how it stands now.
        let is_newer = turn.measured >= tracked.last_seen;
        if is_newer {
            tracked.note_who_passed(&index);
        }
        let mut is_seen = false;
        for present in index.present_forms(&tracked.finding) {
            let (finding, own) = (&audit.findings[present], &tracked.finding);
            if (finding.severity, own.kind) > (own.severity, finding.kind) {
                if own.severity > Severity::Notice {
                    confirm[present] = confirm[present].min(Some(tracked.unconfirmed_runs));
                }
                tracked.end_as(Ending::Escalated, turn.time);
                continue;
            }
            confirm[present] = None;
            // A few interceptors with the same lie must not keep an ended hijack open.
            if is_newer && (finding.severity > Severity::Notice || own.severity == Severity::Notice)
            {
                tracked.take_on(finding, &index);
                is_seen = true;
            }
        }
        if is_seen {
            tracked.note_as_seen(turn.measured, true);
        } else if is_newer && tracked.end.is_none() {
            tracked.note_as_unseen(turn);
        }
    }
    let start = |(finding, confirm): (_, Option<u32>)| {
        let mut tracked = Tracked::new(Finding::clone(finding), turn.time, confirm?);
        tracked.last_seen = turn.measured;
        tracked.take_on(finding, &index);
        Some(tracked)
    };
    audit
        .findings
        .iter()
        .zip(confirm)
        .filter_map(start)
        .collect()
}
