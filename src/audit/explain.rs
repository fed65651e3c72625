//! Says which fault explains which, so that one cause gives one finding.
//!
//! [`describe`] turns the faults that remain into parts of findings, and [`join`] unites the parts that
//! share a cause, also across services.

mod describe;
mod join;

use std::collections::{BTreeMap, BTreeSet};

pub(super) use self::describe::Part;
pub(super) use self::join::join;
use super::check::{Check, Mark, Marks};
use super::facts::Facts;
use super::fault::{Fault, Outcome};
use super::kind::Kind::{self, *};
use crate::discovery::vetting::Seen;
use crate::model::group_by;

const ANY_BUT_A_ROUTE: &[Kind] = &[
    Delegation,
    Hijack,
    Interception,
    Lame,
    Masquerade,
    Unlisted,
    Bogus,
    Missing,
    Stale,
    Leak,
    Withdrawn,
    Degraded,
];
const ANY_IN_AN_ANSWER: &[Kind] = ANY_BUT_A_ROUTE.split_at(1).1;

/// Each kind with those that it explains, where both are found in one sighting. A kind explains only
/// kinds below it, and a fault that is itself explained or accepted explains nothing.
const EXPLAINS: [(Kind, &[Kind]); Kind::ALL.len()] = [
    (Blind, ANY_BUT_A_ROUTE),
    // Only where a server that the zone has left does not serve it.
    (
        Delegation,
        &[
            Outage,
            Unreachable,
            Lame,
            Masquerade,
            Unlisted,
            Withdrawn,
            Degraded,
        ],
    ),
    (Outage, ANY_IN_AN_ANSWER),
    (Unreachable, ANY_IN_AN_ANSWER),
    // A node whose route has leaked may give forged answers or errors as well.
    (
        Hijack,
        &[
            Interception,
            Lame,
            Masquerade,
            Unlisted,
            Bogus,
            Missing,
            Stale,
            Withdrawn,
            Degraded,
        ],
    ),
    (
        Interception,
        &[
            Lame, Masquerade, Unlisted, Bogus, Missing, Stale, Leak, Withdrawn, Degraded,
        ],
    ),
    (Lame, &[Masquerade, Unlisted, Stale, Degraded]),
    (
        Masquerade,
        &[Unlisted, Bogus, Missing, Stale, Leak, Withdrawn, Degraded],
    ),
    (Unlisted, &[]),
    (Bogus, &[]),
    (Missing, &[]),
    (Stale, &[]),
    (Leak, &[Withdrawn, Degraded]),
    (Withdrawn, &[]),
    (Degraded, &[]),
    (Route, &[]),
];

/// A route is seen by collectors and not in a sighting. It joins these faults at its address.
const FOLLOW_FROM_A_ROUTE: [Kind; 8] = [
    Hijack, Outage, Masquerade, Lame, Bogus, Leak, Withdrawn, Degraded,
];

/// What became of one sighting.
#[derive(Clone)]
pub(super) struct Fate {
    pub(super) marks: Marks,
    /// The kind of the first fault that explains others in it.
    pub(super) claim: Option<Kind>,
    explained: Vec<Kind>,
    pub(super) dead_node: Option<String>,
    /// It has a fault that is accepted only for a time, and so must not become normal.
    pub(super) is_tolerated: bool,
}

impl Fate {
    pub(super) fn has_failed(&self, check: Check) -> bool {
        matches!(self.marks[check as usize], Mark::Fail(_))
    }

    pub(super) fn is_in_doubt(&self, check: Check) -> bool {
        matches!(self.marks[check as usize], Mark::Doubt(_))
    }

    fn claim_for(&mut self, kind: Kind, explained: &[Kind]) {
        if !explained.is_empty() && self.claim != Some(kind) {
            self.claim = self.claim.or(Some(kind));
            self.explained.extend(explained);
        }
    }
}

pub(super) struct Explained {
    /// One for each sighting.
    pub(super) fates: Vec<Fate>,
    /// The sightings that would give a resolver no right answer.
    pub(super) deprived: BTreeSet<usize>,
    /// [`Mark::Fail`] has an index into these.
    pub(super) parts: Vec<Part>,
    pub(super) accepted: Vec<Part>,
}

pub(super) fn explain<'a>(facts: &Facts<'a>, outcomes: BTreeMap<Check, Outcome<'a>>) -> Explained {
    let unmarked = Fate {
        marks: [Mark::Skipped; Check::ALL.len()],
        claim: None,
        explained: Vec::new(),
        dead_node: None,
        is_tolerated: false,
    };
    let mut result = Explained {
        fates: vec![unmarked; facts.seen.len()],
        deprived: BTreeSet::new(),
        parts: Vec::new(),
        accepted: Vec::new(),
    };
    let mut faults = Vec::new();
    let mut marks = Vec::new();
    for (check, outcome) in outcomes {
        let own = outcome.faults.into_iter();
        faults.extend(own.map(|fault| (fault.kind, (check, fault))));
        marks.push((check, outcome.marks));
    }
    let mut by_kind = group_by(faults);
    for (kind, explains) in EXPLAINS {
        let mut faults = by_kind.remove(&kind).unwrap_or_default();
        for (_, fault) in faults
            .iter()
            .filter(|(check, _)| *check == Check::Signatures)
        {
            result.adopt_rejections(fault);
        }
        faults.retain_mut(|(_, fault)| result.keep_unexplained(fault));
        for (part, faults) in describe::parts(facts, kind, &faults) {
            result.add(facts, part, &faults, explains);
        }
        if kind == Hijack {
            result.claim_incomplete_answers(facts, explains);
        }
    }
    for (check, marks) in marks {
        for (fate, mark) in result.fates.iter_mut().zip(marks) {
            if !fate.explained.contains(&check.usual_kind()) {
                fate.marks[check as usize].raise_to(mark);
            }
        }
    }
    result
}

impl Explained {
    /// A validator rejects an answer whatever the cause. So `signatures` fails too where another finding
    /// accuses the server, and that finding gets the evidence.
    fn adopt_rejections(&mut self, fault: &Fault<'_>) {
        for seen in fault.members.iter().filter(|_| !fault.is_harmless) {
            let fate = &mut self.fates[seen.index];
            let is_explained =
                fate.explained.contains(&fault.kind) && fate.claim != Some(Interception);
            let claiming = fate.marks.iter().find_map(|mark| match *mark {
                Mark::Fail(part) if Some(self.parts[part].finding.kind) == fate.claim => Some(part),
                _ => None,
            });
            if let Some(part) = claiming.filter(|_| is_explained) {
                fate.marks[Check::Signatures as usize].raise_to(Mark::Fail(part));
                let finding = &mut self.parts[part].finding;
                if finding.checks.insert(Check::Signatures) {
                    finding
                        .evidence
                        .extend(fault.evidence.iter().take(1).cloned());
                }
            }
        }
    }

    /// Takes the explained sightings out of a fault, and returns whether it still stands.
    fn keep_unexplained(&self, fault: &mut Fault<'_>) -> bool {
        let is_open = |seen: &&Seen<'_>| !self.fates[seen.index].explained.contains(&fault.kind);
        fault.members.retain(is_open);
        let has_support = fault.rests_on.is_empty() || fault.rests_on.iter().any(is_open);
        has_support && !fault.members.is_empty()
    }

    fn add(
        &mut self,
        facts: &Facts<'_>,
        mut part: Part,
        failures: &[describe::Failed<'_, '_>],
        explains: &[Kind],
    ) {
        let kind = part.finding.kind;
        let acceptance = part.finding.acceptance(&facts.standards.reference.accepted);
        for failed in failures {
            let fate = &mut self.fates[failed.seen.index];
            fate.dead_node = fate.dead_node.take().or(failed.fault.dead_node.clone());
            if part.deprives {
                self.deprived.insert(failed.seen.index);
            }
            if let Some(acceptance) = acceptance {
                fate.marks[failed.check as usize].raise_to(Mark::Accepted);
                fate.is_tolerated |= acceptance.until.is_some() || kind.is_passing();
                continue;
            }
            // Blindness accuses nobody, so it fails no check.
            if kind != Blind {
                fate.marks[failed.check as usize].raise_to(Mark::Fail(self.parts.len()));
            }
            let is_cause = match kind {
                // What a faithful proxy passes on is still the node's answer.
                Interception => failed.seen.is_replaced(),
                Delegation => failed.seen.served_zone().is_none(),
                _ => true,
            };
            if is_cause && !failed.fault.is_harmless {
                fate.claim_for(kind, explains);
            }
        }
        match acceptance {
            Some(_) => self.accepted.push(part),
            None => {
                part.finding.parts.append(&mut part.predecessors);
                self.parts.push(part);
            }
        }
    }

    /// A hijacker's other answers, in which a packet was lost, have the same cause.
    fn claim_incomplete_answers(&mut self, facts: &Facts<'_>, explains: &[Kind]) {
        let is_hijacked = |seen: &&Seen<'_>| self.fates[seen.index].claim == Some(Hijack);
        let hijacked = facts.seen.iter().filter(is_hijacked);
        let sources: BTreeSet<_> = hijacked.map(Seen::source).collect();
        for (seen, fate) in facts.seen.iter().zip(&mut self.fates) {
            let is_complete = seen.zone().is_some_and(|zone| zone.serial_held);
            if !is_complete && sources.contains(&seen.source()) {
                fate.claim_for(Hijack, explains);
            }
        }
    }
}

#[cfg(test)]
mod tests;
