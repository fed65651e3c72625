//! `hijack` below the apex: another answer to a check name, or two replies to one query.
//!
//! Real hijackers and injectors copy the SOA and NS, and lie about a few other names. But honest answers
//! differ too: during an update, from a cache, by region, or by rotation. Those are left in doubt.
//!
//! An answer is regional if two or more nodes give it, unless an earlier run saw one answer
//! everywhere under the same serial. An answer that every node gives is false if it differs from
//! the primary's or the baseline's under the same serial, or if it is new and its signature does
//! not fit.

mod change;

use std::collections::{BTreeMap, BTreeSet};

use crate::audit::check::Mark;
use crate::audit::dnssec::Flaw;
use crate::audit::evidence::{Evidence, Rival};
use crate::audit::facts::Facts;
use crate::audit::facts::credibility::{Credibility, suspicion};
use crate::audit::fault::{Origin, Outcome, nodes_or_points};
use crate::audit::kind::{Blame, Kind};
use crate::discovery::vetting::{Group, Seen, count_points};
use crate::model::{Answer, Rcode, Serial, group_by};

/// Loss does not take every try of one question on this many flows, and spare the other questions.
const FLOWS_BEYOND_LOSS: usize = 4;

/// One answer to a question, and the sightings that have it.
#[derive(Clone, Copy)]
struct Version<'v, 'a> {
    answer: &'a Answer,
    members: &'v [&'a Seen<'a>],
}

struct AnswersCheck<'f, 'a> {
    facts: &'f Facts<'a>,
    outcome: Outcome<'a>,
}

pub(super) fn check<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let outcome = Outcome::marking(facts, |seen| match seen.check_answers() {
        [] => Mark::Unchecked("no answer about a name below the apex was recorded (probe --check)"),
        _ => {
            Mark::Unchecked("nothing confirms or contradicts its answers for names below the apex")
        }
    });
    let mut check = AnswersCheck { facts, outcome };
    let offers_recursion =
        |seen: &Seen<'_>| seen.recursion_available() == Some(true) && seen.served_zone().is_none();
    let mut answers = Vec::new();
    let mut unanswered = Vec::new();
    for own in facts.by_point() {
        let reaches_a_node = (own.iter()).any(|s| s.is_at_operators_node() && !offers_recursion(s));
        for (seen, got) in own.iter().filter_map(|seen| Some((seen, seen.answers()?))) {
            for replies @ [first, second] in &got.conflicts {
                let evidence = Evidence::TwoReplies(replies.clone());
                check.blame(&[seen], &[first, second], evidence);
            }
            // A resolver that answers everything is an interception, and a node that fails the zone is lame.
            let is_intercepted = offers_recursion(seen) && !facts.is_resolver && !reaches_a_node;
            if got.failure.is_none() && !is_intercepted {
                answers.extend(got.checks.iter().map(|answer| (answer, seen)));
                let node = seen.node_name();
                unanswered.extend(got.unanswered.iter().map(|asked| ((node, asked), seen)));
            }
        }
    }
    let versions = group_by(answers).into_iter();
    for versions in group_by(versions.map(|version| (&version.0.question, version))).into_values() {
        check.compare(&versions.into_iter().collect());
    }
    for ((_, question), members) in group_by(unanswered) {
        check.judge_unanswered(question, &members);
    }
    check.outcome
}

fn denies_absent_name(answer: &Answer) -> bool {
    answer.question.starts_with('*') && answer.rcode == Rcode::NXDOMAIN
}

fn nodes_of<'a>(group: &[&Seen<'a>]) -> BTreeSet<&'a str> {
    group.iter().filter_map(|seen| seen.node_name()).collect()
}

/// The serials that were seen. One that changed within a flow counts as a serial of its own.
fn serials<'a>(group: impl IntoIterator<Item = &'a Seen<'a>>) -> BTreeSet<Option<Serial>> {
    let zones = group.into_iter().filter_map(|seen| seen.zone());
    let dated = zones.filter_map(|zone| Some((zone.serial?, zone.serial_changed)));
    dated
        .map(|(serial, changed)| (!changed).then_some(serial))
        .collect()
}

impl<'a> AnswersCheck<'_, 'a> {
    /// The `answers` are to one question.
    fn blame(&mut self, members: &[&'a Seen<'a>], answers: &[&Answer], evidence: Evidence) {
        let in_full = |one: &&Answer| format!("{} {:?} {:?}", one.rcode, one.records, one.glue);
        let data: BTreeSet<String> = answers.iter().map(in_full).collect();
        let data: String = data.into_iter().collect();
        let question = &answers[0].question;
        // An injector makes up new data for every reply.
        let is_injected = matches!(evidence, Evidence::TwoReplies(_));
        let fault = (self.outcome).fail(Kind::Hijack, question, members, vec![evidence]);
        fault.origin = Some(Origin::Forgery {
            question: question.clone(),
            data: if is_injected { "" } else { &data }.to_owned(),
        });
        fault.question = Some(question.clone());
        fault.blame = is_injected.then_some(Blame::Path);
        fault.data = Some(data);
    }

    fn report_lame(&mut self, subject: &str, members: &[&'a Seen<'a>], asked: &str, why: Evidence) {
        let fault = self.outcome.fail(Kind::Lame, subject, members, vec![why]);
        fault.question = Some(asked.to_owned());
    }

    fn doubt(&mut self, members: &[&Seen<'_>], reason: &'static str) {
        self.outcome.mark(members, Mark::Doubt(reason));
    }

    /// A node that answers other questions, and leaves a check name unanswered on all its flows, is lame.
    fn judge_unanswered(&mut self, question: &str, members: &[&'a Seen<'a>]) {
        self.doubt(members, "some queries for a check name got no reply");
        let node = members[0].node.map_or(&[][..], |node| &node.found.members);
        let flows = node.iter().map(|&index| &self.facts.seen[index]);
        let asked = flows.filter(|seen| seen.zone().is_some() || !seen.check_answers().is_empty());
        if !node.is_empty() && members.len() >= FLOWS_BEYOND_LOSS.max(asked.count()) {
            let evidence = Evidence::NoReplyFor {
                question: question.to_owned(),
            };
            self.report_lame(&nodes_or_points(members), members, question, evidence);
        }
    }

    fn credibility(&self, Version { answer, members }: Version<'_, 'a>) -> Credibility {
        let reply = |seen: &&Seen<'a>| self.facts.validated(seen).reply_to(&answer.question);
        let mut at_primary = members
            .iter()
            .filter_map(|seen| self.facts.at_primary(seen));
        Credibility {
            // Nobody signs a referral's name servers and glue.
            validly_signed: !answer.is_referral
                && members.iter().filter_map(reply).any(|one| one.is_authentic),
            at_primary: at_primary.any(|served| served.answers.contains(answer)),
            ..Credibility::of(self.facts, members, self.facts.known.has_answer(answer))
        }
    }

    /// Whether its data is not what was signed, while the zone's keys are in order.
    fn breaks_its_signature(&self, Version { answer, members }: Version<'_, 'a>) -> bool {
        members.iter().all(|seen| {
            let validated = self.facts.validated(seen);
            let reply = validated
                .reply_to(&answer.question)
                .filter(|one| one.response.heeds_dnssec);
            let flaw = reply.and_then(|reply| reply.verdict.flaw());
            validated.is_authentic && matches!(flaw, Some(Flaw::BadSignature | Flaw::Unsigned))
        })
    }

    fn compare(&mut self, versions: &BTreeMap<&'a Answer, Group<'a>>) {
        let versions = || (versions.iter()).map(|(&answer, members)| Version { answer, members });
        let rank = |version @ &Version { answer, .. }: &Version<'_, 'a>| {
            let is_denial = (denies_absent_name(answer), !answer.has_data());
            (
                answer.rcode.is_answer(),
                self.credibility(*version),
                is_denial,
            )
        };
        let Some(Version { answer, .. }) = versions().max_by_key(rank) else {
            return;
        };
        let (odd, same): (Vec<_>, Vec<_>) =
            versions().partition(|one| one.answer.differs_from(answer));
        let members: &Group<'_> = &same.iter().flat_map(|one| one.members).copied().collect();
        let everyone: Group<'_> = versions().flat_map(|one| one.members).copied().collect();
        let usual = Version { answer, members };
        let best = self.credibility(usual);
        let is_decided = |odd: &Version<'_, 'a>| {
            self.credibility(*odd).validly_signed || self.breaks_its_signature(*odd)
        };
        let signatures_decide = best.validly_signed && odd.iter().all(is_decided);
        if odd.len() > 1 && 2 * best.seen_from <= count_points(&everyone) && !signatures_decide {
            let reason = "a check name has so many answers that none is the usual one";
            return self.doubt(&everyone, reason);
        } else if !answer.rcode.is_answer() {
            return self.judge_error_for_all(answer, &everyone);
        }
        let is_confirmed = best.is_confirmed() || !odd.is_empty();
        let mark = if is_confirmed || denies_absent_name(answer) {
            Mark::Pass("its answers for names below the apex are the usual ones")
        } else {
            Mark::Unchecked("only one node answered a check name, and no earlier run confirms it")
        };
        self.outcome.mark(members, mark);
        // Errors and interceptors, which any large run has, do not make the nodes disagree.
        let is_noise = |odd: &Version<'_, 'a>| {
            !odd.answer.rcode.is_answer() || odd.members.iter().all(|seen| seen.is_replaced())
        };
        if odd.iter().all(is_noise) {
            self.judge_change(usual, best);
        }
        for odd in odd {
            self.judge_odd_answer(odd, usual, best);
        }
    }

    fn judge_odd_answer(
        &mut self,
        odd: Version<'_, 'a>,
        usual: Version<'_, 'a>,
        best: Credibility,
    ) {
        let evidence = |rival| Evidence::OtherAnswer {
            answer: odd.answer.clone(),
            usual: usual.answer.to_string(),
            rival,
        };
        let own = self.credibility(odd);
        let is_suspect = suspicion(odd.members, usual.members).is_some()
            || best.validly_signed && self.breaks_its_signature(odd) && !own.in_baseline;
        if own.validly_signed && odd.answer.is_denial() != usual.answer.is_denial() {
            self.doubt(
                odd.members,
                "nodes differ in whether a check name exists, all validly signed",
            );
        } else if own.validly_signed {
            let reason = "its answers differ from those of other nodes, but are validly signed";
            self.outcome.mark(odd.members, Mark::Pass(reason));
        } else if let Some(excuse) = self.excuse(odd, usual).filter(|_| !is_suspect) {
            self.doubt(odd.members, excuse);
        } else if !odd.answer.rcode.is_answer() && !is_suspect {
            // A node that fails a name for all the vantage points that ask it is lame.
            self.doubt(odd.members, "some queries for a check name got an error");
            let serving = nodes_of(usual.members);
            let mut failing = odd.members.to_vec();
            failing.retain(|seen| seen.node_name().is_some_and(|node| !serving.contains(node)));
            if failing.len() > 1 {
                let evidence = evidence(Rival::VantagePoints(best.seen_from));
                let question = &odd.answer.question;
                self.report_lame(&nodes_or_points(&failing), &failing, question, evidence);
            }
        } else if own == best && odd.answer.has_data() == usual.answer.has_data() {
            let evidence = evidence(Rival::Equal(best.seen_from));
            let both = [odd.members, usual.members].concat();
            self.blame(&both, &[odd.answer, usual.answer], evidence);
        } else {
            self.blame(odd.members, &[odd.answer], evidence(best.rival_to(own)));
        }
    }

    /// A name outside the service's zones is rightly refused. One that fails, or was answered before, is a fault.
    fn judge_error_for_all(&mut self, answer: &Answer, members: &[&'a Seen<'a>]) {
        let mut earlier = self.facts.known.answers_to(&answer.question);
        let earlier = earlier.find(|known| known.answer != answer.to_string());
        let asked = count_points(members);
        // A vantage point that is the service's only one can still repeat its question.
        let is_only_one = self.facts.service.vantage_points.len() == 1;
        let is_repeated = asked > 1 || is_only_one && members.len() > 1;
        if earlier.is_none() && answer.rcode != Rcode::SERVFAIL {
            return self.doubt(members, "every node refuses a check name");
        } else if !is_repeated {
            return self.doubt(
                members,
                "only one vantage point asked a check name, and got an error",
            );
        }
        let evidence = Evidence::ErrorForAll {
            answer: answer.clone(),
            asked,
            is_every_node: nodes_of(members).len() == self.facts.nodes.len(),
            earlier: earlier.map(|known| known.answer.clone()),
        };
        self.report_lame(&answer.question, members, &answer.question, evidence);
    }

    /// Whether these very nodes gave one answer with all the others before, under the serial that they still have.
    fn was_uniform(&self, odd: Version<'_, 'a>, serials: &BTreeSet<Option<Serial>>) -> bool {
        let known = self.facts.known;
        let last = known.answers_to(&odd.answer.question).next();
        let is_same_zone =
            |serial: Option<Serial>| serial.is_some() && serials.iter().eq([&serial]);
        last.is_some_and(|last| last.is_uniform && is_same_zone(last.serial))
            && nodes_of(odd.members)
                .iter()
                .all(|node| known.nodes.contains_key(*node))
    }

    /// An honest reason for an odd answer.
    fn excuse(&self, odd: Version<'_, 'a>, usual: Version<'_, 'a>) -> Option<&'static str> {
        let [own_sources, usual_sources]: [BTreeSet<_>; 2] =
            [odd, usual].map(|one| one.members.iter().map(|seen| seen.source()).collect());
        let [own_serials, usual_serials] =
            [odd, usual].map(|one| serials(one.members.iter().copied()));
        let both_have_data = odd.answer.has_data() && usual.answer.has_data();
        let is_error = !odd.answer.rcode.is_answer();
        let nodes = nodes_of(odd.members);
        let is_regional = nodes.len() > 1
            && nodes.is_disjoint(&nodes_of(usual.members))
            && !self.was_uniform(odd, &own_serials);
        if !is_error && self.facts.known.has_answer(odd.answer) {
            Some("it still gives an earlier answer to a check name, as a cache does")
        } else if !own_serials.is_empty()
            && own_serials.is_disjoint(&usual_serials)
            && !odd.answer.question.starts_with('*')
        {
            Some("it gives a different answer under a different serial, which may be a zone update")
        } else if own_serials.is_empty() && both_have_data && serials(self.facts.seen).len() > 1 {
            Some("it gives a different answer during a zone update, and its serial is not known")
        } else if own_sources.is_subset(&usual_sources)
            && (both_have_data || is_error || own_serials.len() > 1)
        {
            Some("one server gave a vantage point several answers to a check name")
        } else if both_have_data && (self.facts.is_resolver || is_regional) {
            Some("the answer to a check name seems to depend on the region")
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::audit::tests::*;

    #[test]
    fn another_answer_at_one_node_is_a_hijack_and_at_two_may_be_regional() {
        let mut world = World::of(&["ams", "fra", "iad", "lax", "syd"], 3);
        world.change("", |one| answers(one, "192.0.2.80"));
        world.change("syd", |one| answers(one, "203.0.113.66"));
        assert_eq!(world.findings(), ["critical hijack: syd-0 syd-1 syd-2"]);
        world.change("lax", |one| answers(one, "203.0.113.66"));
        assert_eq!(world.kinds(), []);
    }

    #[test]
    fn a_name_that_had_one_answer_does_not_become_regional_under_the_same_serial() {
        let findings = |answer_at_syd| {
            let mut world = World::of(&["ams", "fra", "iad", "lax", "syd"], 3);
            world.change("", |one| answers(one, "192.0.2.80"));
            for node in ["lax", "syd"] {
                world.change(node, |one| answers(one, answer_at_syd));
            }
            world.monitor(300);
            world.monitor(300);
            for node in ["lax", "syd"] {
                world.change(node, |one| answers(one, "203.0.113.66"));
            }
            world.kinds()
        };
        assert_eq!(findings("192.0.2.80"), [Kind::Hijack]);
        assert_eq!(findings("192.0.2.81"), []);
    }

    #[test]
    fn one_error_to_one_vantage_point_is_not_every_node() {
        let mut world = World::new();
        world.change("syd-0", |one| answers(one, ""));
        assert_eq!(world.kinds(), []);
        assert_eq!(
            world.verdicts(Check::Answers),
            "unchecked unchecked unchecked"
        );
        world.change("", |one| answers(one, ""));
        assert_eq!(world.kinds(), [Kind::Lame]);
    }
}
