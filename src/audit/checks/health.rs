//! `degraded`: a node loses queries, has a dead server, is slow, or fails over TCP or with large answers.
//! `withdrawn`: a node is gone, or comes and goes. [`crate::audit::health`] has weighed the evidence.

use std::collections::BTreeSet;

use super::reachability::IN_PART;
use crate::audit::check::Mark;
use crate::audit::evidence::{Decline, Evidence, Rise, Trials};
use crate::audit::facts::Facts;
use crate::audit::fault::{Fault, Origin, Outcome};
use crate::audit::health::{Case, Presence, Standing, Symptom, Witness};
use crate::audit::kind::{Blame, Kind};
use crate::discovery::vetting::Group;
use crate::model::{Rtt, Tally, Time, median};

/// A vantage point that fails this share of its trials is badly served, whether or not that is news.
const BAD_SHARE: f64 = 0.2;

const NO_NODE: &str = "no node of the operator's is known to answer these queries";

pub(super) fn loss<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let mut outcome = unchecked(facts, |witness| {
        if witness.reading.may_be_limited() {
            "the node limits the rate of the prober's queries, so their loss says nothing"
        } else {
            "no DNS query was sent"
        }
    });
    for symptom in [Symptom::Loss, Symptom::DeadFlows, Symptom::LargeAnswers] {
        report_cases(facts, symptom, &mut outcome);
    }
    outcome
}

pub(super) fn latency<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let mut outcome = unchecked(facts, |witness| match witness.usual_ms() {
        Some(_) => "no answer has an RTT",
        None => "there is no earlier RTT to compare with (--baseline)",
    });
    report_cases(facts, Symptom::Slow, &mut outcome);
    outcome
}

pub(super) fn tcp<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let mut outcome = unchecked(facts, |witness| match witness.reading.tcp.all {
        0 => "no query was sent over TCP (probe --zone)",
        _ => "no query was answered, over any transport",
    });
    report_cases(facts, Symptom::NoTcp, &mut outcome);
    outcome
}

pub(super) fn presence<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let health = &facts.health;
    let mut outcome = unchecked(facts, |witness| {
        if witness.reading.is_answered() {
            "there is no earlier run (--baseline)"
        } else {
            "no query was answered"
        }
    });
    for witness in health
        .witnesses
        .iter()
        .filter(|one| one.reading.is_answered() && !health.earlier.is_blank())
    {
        outcome.mark(
            &witness.members,
            Mark::Pass("vantage points reach it, and it does not come and go"),
        );
    }
    for case in health
        .cases
        .iter()
        .filter(|case| is_withdrawal(facts, case))
    {
        report_case(facts, case, false, &mut outcome);
    }
    for (node, presence) in health
        .presence
        .iter()
        .filter(|_| health.earlier.is_monitored)
    {
        report_presence(facts, node, presence, &mut outcome);
    }
    outcome
}

fn unchecked<'a>(facts: &Facts<'a>, why: impl Fn(&Witness<'_>) -> &'static str) -> Outcome<'a> {
    let mut outcome = Outcome::marking(facts, |_| Mark::Unchecked(NO_NODE));
    for witness in &facts.health.witnesses {
        outcome.mark(&witness.members, Mark::Unchecked(why(witness)));
    }
    outcome
}

fn members_of<'a>(witnesses: &[&Witness<'a>]) -> Group<'a> {
    witnesses
        .iter()
        .flat_map(|witness| witness.members.clone())
        .collect()
}

fn is_withdrawal(facts: &Facts<'_>, case: &Case<'_>) -> bool {
    case.symptom == Symptom::Slow
        && facts
            .health
            .presence
            .get(case.node)
            .is_some_and(|presence| presence.is_gone || presence.is_flapping)
}

fn report_cases<'a>(facts: &Facts<'a>, symptom: Symptom, outcome: &mut Outcome<'a>) {
    let cases: Vec<_> = facts
        .health
        .cases
        .iter()
        .filter(|case| case.symptom == symptom)
        .collect();
    // The nodes of an address confirm each other as a node's vantage points do.
    let failing = cases
        .iter()
        .filter(|case| matches!(case.standing, Standing::Faulty | Standing::Unconfirmed))
        .count();
    let is_everywhere = 2 * failing > cases.len() && facts.health.limits.are_enough(failing);
    for case in cases.into_iter().filter(|case| !is_withdrawal(facts, case)) {
        report_case(facts, case, is_everywhere, outcome);
    }
}

fn mark_of(case: &Case<'_>) -> Mark {
    let is_bad = |(_, trials): &&(usize, Tally)| trials.failed_share() >= Some(BAD_SHARE);
    let is_badly_served = 2 * case.trials.iter().filter(is_bad).count() > case.trials.len();
    match (case.standing, case.symptom) {
        (Standing::Recovering, _) => {
            Mark::Doubt("it was degraded, and has not yet been sound for long enough")
        }
        (Standing::Sound, _) if is_badly_served => Mark::Moot(
            "most of its vantage points fare badly, but nothing shows that this is new, or the node's fault",
        ),
        (Standing::Sound, Symptom::NoTcp) => Mark::Pass("it answers over TCP"),
        (Standing::Sound, Symptom::Slow) => Mark::Pass("its vantage points have their usual RTTs"),
        (Standing::Sound, _) => Mark::Pass("its vantage points lose no more queries than usual"),
        _ => Mark::Doubt(
            "some of its vantage points fare worse than usual, but it takes more runs or more of them to tell why",
        ),
    }
}

fn mark_case(case: &Case<'_>, members: &Group<'_>, outcome: &mut Outcome<'_>) {
    let mark = mark_of(case);
    // These two share their check with loss, and can only take its pass away.
    let is_further = matches!(case.symptom, Symptom::DeadFlows | Symptom::LargeAnswers);
    for seen in members {
        let own = &mut outcome.marks[seen.index];
        let is_kept = matches!(own, Mark::Doubt(_)) || is_further && matches!(mark, Mark::Pass(_));
        if !is_kept {
            *own = mark;
        }
    }
}

fn report_case<'a>(
    facts: &Facts<'a>,
    case: &Case<'a>,
    is_everywhere: bool,
    outcome: &mut Outcome<'a>,
) {
    let health = &facts.health;
    let all: Vec<_> = case
        .trials
        .iter()
        .map(|&(index, _)| &health.witnesses[index])
        .collect();
    mark_case(case, &members_of(&all), outcome);
    let is_failing = matches!(case.standing, Standing::Faulty | Standing::Unconfirmed);
    let Some(suspicion) = case.suspicion.as_ref().filter(|_| is_failing) else {
        return;
    };
    let affected = health.affected(case);
    let points = (affected.len(), all.len());
    let decline = match (case.symptom, rise(facts, case.node, &affected)) {
        (Symptom::Slow, None) => return,
        (Symptom::Slow, rise) if is_withdrawal(facts, case) => Decline::Gone {
            points: affected.len(),
            rise,
        },
        (Symptom::Slow, Some(rise)) => Decline::Slower { points, rise },
        (symptom, _) => {
            let trials = Trials {
                since_onset: suspicion.trials,
                last_run: case.tally(),
                usual: all.iter().map(|one| one.usual_trials(symptom)).sum(),
            };
            Decline::Failing {
                symptom,
                points,
                trials,
            }
        }
    };
    let fault = fail(
        facts,
        outcome,
        case.node,
        &affected,
        suspicion.since,
        decline,
    );
    if is_everywhere {
        fault.blame = Some(Blame::Address);
        fault.origin = Some(Origin::Symptom(facts.service.address, case.symptom));
    } else if case.standing == Standing::Unconfirmed {
        fault.evidence.push(Evidence::TooFewToConfirm);
        (fault.blame, fault.is_harmless) = (Some(Blame::Path), true);
    } else if case.symptom == Symptom::DeadFlows {
        fault.blame = Some(Blame::Server);
    }
    if affected
        .iter()
        .any(|witness| !witness.reading.is_answered())
    {
        let subjects = [IN_PART.to_owned(), fault.subject.clone()];
        fault.formerly = subjects.map(|subject| (Kind::Outage, subject)).into();
    }
    if case.symptom == Symptom::LargeAnswers {
        let zone = facts.run.reach.zones(facts.service.address).first();
        fault.question = zone.map(|zone| format!("{zone} DNSKEY"));
    }
}

/// A node that has left once is a notice. If its vantage points are much worse off, their RTTs say so.
fn report_presence<'a>(
    facts: &Facts<'a>,
    node: &str,
    presence: &Presence,
    outcome: &mut Outcome<'a>,
) {
    let (health, points) = (&facts.health, presence.points.len());
    let own: Vec<_> = health
        .witnesses
        .iter()
        .filter(|witness| presence.points.contains(witness.point))
        .collect();
    let is_confirmed = health.limits.are_enough(points);
    let has_rise = outcome
        .faults
        .iter()
        .any(|fault| fault.about.as_deref() == Some(node));
    if presence.is_flapping {
        let decline = Decline::Flapping {
            departures: presence.departures,
            points,
        };
        let fault = fail(facts, outcome, node, &own, presence.since, decline);
        fault.is_harmless = !is_confirmed;
        fault
            .evidence
            .extend((!is_confirmed).then_some(Evidence::TooFewToConfirm));
    } else if presence.is_gone && is_confirmed && !has_rise {
        let decline = Decline::Gone {
            points,
            rise: rise(facts, node, &own),
        };
        fail(facts, outcome, node, &own, presence.changed, decline).is_harmless = true;
    }
}

/// All that is wrong with one node is one finding.
fn fail<'o, 'a>(
    facts: &Facts<'a>,
    outcome: &'o mut Outcome<'a>,
    node: &str,
    witnesses: &[&Witness<'a>],
    since: Option<Time>,
    decline: Decline,
) -> &'o mut Fault<'a> {
    let kind = match decline {
        Decline::Failing { .. } | Decline::Slower { .. } => Kind::Degraded,
        Decline::Gone { .. } | Decline::Flapping { .. } => Kind::Withdrawn,
    };
    let evidence = Evidence::Health {
        node: facts.label(node).to_owned(),
        address: facts.service.address,
        since,
        decline,
    };
    let fault = outcome.fail(
        kind,
        &format!("node {node}"),
        &members_of(witnesses),
        vec![evidence],
    );
    fault.about = Some(node.to_owned());
    fault.blame = Some(if node.is_empty() {
        Blame::Address
    } else {
        Blame::Node
    });
    fault
}

/// The medians of the vantage points whose usual RTT is the one to `node`.
fn rise(facts: &Facts<'_>, node: &str, witnesses: &[&Witness<'_>]) -> Option<Rise> {
    let own = || {
        witnesses
            .iter()
            .filter(|witness| witness.accused_of(Symptom::Slow) == node)
    };
    let others: BTreeSet<_> = own()
        .map(|witness| witness.node)
        .filter(|&other| other != node)
        .collect();
    Some(Rise {
        from: median(own().filter_map(|witness| Rtt::from_ms(witness.usual_ms()?)))?,
        to: median(own().filter_map(|witness| witness.reading.rtt()))?,
        moved: own().filter(|witness| witness.node != node).count(),
        other_nodes: others
            .into_iter()
            .map(|name| facts.label(name).to_owned())
            .collect(),
    })
}

#[cfg(test)]
mod tests;
