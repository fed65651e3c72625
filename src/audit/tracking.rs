//! The life of a finding over many runs: new, continuing, ended.
//!
//! A finding that is missing from a run has not thereby ended, since its vantage points may be missing
//! too. It ends when those that saw it have passed the checks that it failed.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::Audit;
use super::check::Check;
use super::finding::{Finding, is_data_id};
use super::grid::PointResult;
use super::kind::{Kind, Severity};
use super::reference::Acceptance;
use crate::model::{Time, VantagePoint};

/// Some vantage points never come back, so this share of them is enough to end a finding.
const SHARE_THAT_RESOLVES: f64 = 0.8;

/// A notice that nobody has seen for this many seconds is closed. Graver findings stay open.
const NOTICE_LAPSES: u32 = 7 * 86_400;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Ending {
    Resolved,
    Accepted,
    Lapsed,
    /// A graver finding has taken its place.
    Escalated,
    /// Its addresses are no longer among the watch's targets.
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
}

fn is_accepted(finding: &Finding, accepted: &BTreeMap<String, Acceptance>) -> bool {
    finding.parts.iter().all(|part| accepted.contains_key(part))
}

impl Tracked {
    pub(crate) fn new(finding: Finding, time: Time) -> Self {
        Self {
            finding,
            since: time,
            last_seen: time,
            end: None,
            seen_from: BTreeMap::new(),
        }
    }

    pub(crate) fn end_if_accepted(&mut self, accepted: &BTreeMap<String, Acceptance>, time: Time) {
        if is_accepted(&self.finding, accepted) {
            self.end = Some((time, Ending::Accepted));
        }
    }

    /// The findings of a run that are this one: by its ids, or failing that by their former ids.
    fn present_forms(&self, findings: &[Finding]) -> Vec<usize> {
        let sharing = |ids: fn(&Finding) -> &BTreeSet<String>| -> Vec<usize> {
            let shares = |&index: &usize| !self.finding.parts.is_disjoint(ids(&findings[index]));
            (0..findings.len()).filter(shares).collect()
        };
        let same = sharing(|finding| &finding.parts);
        if same.is_empty() {
            return sharing(|finding| &finding.former_ids);
        }
        same
    }

    fn see(&mut self, finding: &Finding, audit: &Audit, time: Time) {
        self.last_seen = time;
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
        for service in finding
            .addresses
            .iter()
            .filter_map(|&address| audit.service(address))
        {
            // A route is seen by collectors, and its check marks every vantage point alike.
            let saw_it = |point: &&PointResult| {
                finding.vantage_points.is_empty()
                    || finding.vantage_points.contains(&point.vantage_point)
            };
            let points = service
                .points
                .iter()
                .filter(saw_it)
                .map(|point| (point.vantage_point.clone(), false));
            self.seen_from
                .entry(service.address)
                .or_default()
                .extend(points);
        }
    }

    fn has_passed(&self, point: &PointResult) -> bool {
        let passed = |check: Check| point.passed[check as usize];
        // Where no zone is asked for, a node is lame by an error in place of its name.
        let has_its_name_again =
            self.finding.identifiers.is_empty() && !point.asked_for_zone && passed(Check::Identity);
        self.finding
            .checks
            .iter()
            .all(|&check| passed(check) || check == Check::Authority && has_its_name_again)
    }

    fn note_who_passed(&mut self, audit: &Audit) {
        let mut seen_from = std::mem::take(&mut self.seen_from);
        for (&address, points) in &mut seen_from {
            for point in audit
                .service(address)
                .iter()
                .flat_map(|service| &service.points)
            {
                if let Some(is_gone) = points.get_mut(&point.vantage_point) {
                    *is_gone |= self.has_passed(point);
                }
            }
        }
        self.seen_from = seen_from;
    }

    fn ending(&self, time: Time) -> Option<Ending> {
        let all = || self.seen_from.values().flat_map(BTreeMap::values);
        let gone = all().filter(|&&is_gone| is_gone).count();
        if gone as f64 >= SHARE_THAT_RESOLVES * all().count() as f64 {
            return Some(Ending::Resolved);
        }
        let has_lapsed = self.finding.severity == Severity::Notice
            && time.seconds_from(self.last_seen) > NOTICE_LAPSES;
        has_lapsed.then_some(Ending::Lapsed)
    }

    /// Stops waiting for the addresses that are not measured any more.
    pub(crate) fn keep_only(&mut self, addresses: &BTreeSet<IpAddr>, time: Time) {
        self.seen_from
            .retain(|address, _| addresses.contains(address));
        if self.seen_from.is_empty() && self.finding.kind != Kind::Blind {
            self.end = Some((time, Ending::Unwatched));
        }
    }
}

/// Updates the open findings with a run, and returns the new ones.
///
/// The run was `measured` at its `time` in the history, or shortly before.
pub(crate) fn follow<'a>(
    open: impl IntoIterator<Item = &'a mut Tracked>,
    audit: &Audit,
    accepted: &BTreeMap<String, Acceptance>,
    time: Time,
    measured: Time,
) -> Vec<Tracked> {
    let mut is_known = Vec::from_iter(
        audit
            .findings
            .iter()
            .map(|finding| is_accepted(finding, accepted)),
    );
    for tracked in open {
        tracked.end_if_accepted(accepted, time);
        if tracked.end.is_some() || tracked.finding.kind == Kind::Blind {
            continue;
        }
        // A pass from before the fault was last seen does not show that it is over.
        if measured >= tracked.last_seen {
            tracked.note_who_passed(audit);
        }
        let mut is_seen = false;
        for index in tracked.present_forms(&audit.findings) {
            let (finding, own) = (&audit.findings[index], &tracked.finding);
            if (finding.severity, own.kind) > (own.severity, finding.kind) {
                tracked.end = Some((time, Ending::Escalated));
                continue;
            }
            is_known[index] = true;
            // A few interceptors with the same lie must not keep an ended hijack open.
            if finding.severity > Severity::Notice || own.severity == Severity::Notice {
                tracked.see(finding, audit, time);
                is_seen = true;
            }
        }
        if !is_seen && tracked.end.is_none() {
            tracked.end = tracked.ending(time).map(|ending| (time, ending));
        }
    }
    let new = audit
        .findings
        .iter()
        .zip(is_known)
        .filter(|(_, is_known)| !is_known);
    let start = |(finding, _): (&Finding, bool)| {
        let mut tracked = Tracked::new(finding.clone(), time);
        tracked.see(finding, audit, time);
        tracked
    };
    new.map(start).collect()
}
