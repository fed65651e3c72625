//! Judges an answer on which all of a service's nodes agree, against the earlier run and the primary.

use super::{AnswersCheck, Version};
use crate::audit::evidence::{Evidence, Rival};
use crate::audit::facts::credibility::{Credibility, suspicion};
use crate::audit::fault::Origin;
use crate::audit::kind::{Blame, Kind};
use crate::discovery::vetting::Seen;
use crate::discovery::vetting::known::KnownAnswer;
use crate::model::Serial;

impl<'a> AnswersCheck<'_, 'a> {
    pub(super) fn judge_change(&mut self, version: Version<'_, 'a>, credibility: Credibility) {
        let Version { answer, members } = version;
        let earlier = self.facts.known.answers_to(&answer.question).next();
        let earlier = earlier.filter(|earlier| earlier.answer != answer.to_string());
        let is_gone = answer.is_denial() && earlier.is_some_and(KnownAnswer::has_records);
        let is_kept_elsewhere = is_gone && self.is_kept_elsewhere(version);
        let may_be_false = !credibility.validly_signed && !credibility.at_primary;
        let is_merely_gone = is_gone && !is_kept_elsewhere && !self.breaks_its_signature(version);
        let against_baseline = || {
            let earlier = earlier.filter(|_| !credibility.in_baseline)?;
            Some((
                self.case_against(version, earlier, is_merely_gone)?,
                earlier.answer.clone(),
            ))
        };
        let case = may_be_false.then(|| self.primarys_answer(version).or_else(against_baseline));
        if let Some((rival, usual)) = case.flatten() {
            let evidence = Evidence::OtherAnswer {
                answer: answer.clone(),
                usual,
                rival,
            };
            self.blame(members, &[answer], evidence);
        } else if is_kept_elsewhere {
            self.doubt(
                members,
                "a check name is gone here, but not at the zone's other addresses",
            );
        } else if let Some(earlier) = earlier.filter(|_| is_gone) {
            let evidence = Evidence::Gone {
                answer: answer.clone(),
                earlier: earlier.answer.clone(),
            };
            let fault = self
                .outcome
                .fail(Kind::Missing, &answer.question, members, vec![evidence]);
            let zone = members[0].zone_name().unwrap_or_default();
            fault.blame = Some(Blame::Zone);
            fault.origin = Some(Origin::Zone(zone.to_owned(), answer.question.clone()));
            fault.question = Some(answer.question.clone());
        }
    }

    fn is_kept_elsewhere(&self, Version { answer, members }: Version<'_, 'a>) -> bool {
        let zone = members.iter().find_map(|seen| seen.zone_name());
        let served = zone
            .into_iter()
            .flat_map(|zone| self.facts.run.zones.of_zone(zone));
        let mut answers = served.flat_map(|served| &served.answers);
        answers.any(|other| {
            other.question == answer.question && other.rcode.is_answer() && !other.is_denial()
        })
    }

    /// What the primary says under the same serial, if it never gives this answer and does not rotate its own.
    fn primarys_answer(
        &self,
        Version { answer, members }: Version<'_, 'a>,
    ) -> Option<(Rival, String)> {
        let primary = members
            .iter()
            .find_map(|seen| self.facts.at_primary(seen))?;
        let theirs = primary
            .answers
            .iter()
            .filter(|other| other.question == answer.question && other.rcode.is_answer());
        match theirs.collect::<Vec<_>>()[..] {
            [right] if answer.differs_from(right) => {
                Some((Rival::Primary(primary.address), right.to_string()))
            }
            _ => None,
        }
    }

    /// A new answer may be an update. It is false if its serial, signature or source says otherwise.
    fn case_against(
        &self,
        version: Version<'_, 'a>,
        earlier: &KnownAnswer,
        is_merely_gone: bool,
    ) -> Option<Rival> {
        let (Version { answer, members }, known) = (version, self.facts.known);
        let mut zones = members.iter().filter_map(|seen| seen.zone());
        let has_known_serial = zones.any(|zone| {
            (zone.serial).is_some_and(|serial| known.first_seen(&zone.name, serial).is_some())
        });
        let is_new_kind = answer.has_data() && !earlier.has_data && has_known_serial;
        let has_lost_its_name = |seen: &&Seen<'_>| {
            let node = seen.earlier_node().and_then(|name| known.nodes.get(name));
            seen.is_anonymous() && node.is_some_and(|node| !node.identifiers.is_empty())
        };
        let is_new_source =
            members.iter().all(has_lost_its_name) || suspicion(members, &[]).is_some();
        if is_new_kind
            || is_new_source && !answer.records.is_empty()
            || self.breaks_its_signature(version)
        {
            return Some(Rival::Baseline);
        }
        self.unchanged_serial(version, earlier)
            .filter(|_| !is_merely_gone)
            .map(Rival::BaselineUnderSerial)
    }

    /// The serial that the earlier answer had too. It tells nothing of a name that has had two answers under one.
    fn unchanged_serial(
        &self,
        Version { answer, members }: Version<'_, 'a>,
        earlier: &KnownAnswer,
    ) -> Option<Serial> {
        let serial = earlier.serial.filter(|_| !self.facts.is_resolver)?;
        let all: Vec<_> = self
            .facts
            .known
            .answers_to(&answer.question)
            .filter_map(|known| known.serial)
            .collect();
        let is_dynamic = (1..all.len()).any(|index| all[..index].contains(&all[index]));
        // A referral's glue comes and goes with the room in a reply.
        let is_only_glue =
            answer.is_referral && earlier.answer.contains(&answer.records.join(", "));
        let is_held = super::serials(members.iter().copied()) == [Some(serial)].into();
        (is_held && !is_dynamic && !is_only_glue).then_some(serial)
    }
}

#[cfg(test)]
mod tests {
    use crate::audit::tests::*;

    const WWW: &str = "192.0.2.80";
    const OTHER: &str = "203.0.113.66";

    fn watched() -> World {
        let mut world = World::new().with_second_address();
        world.change("", |one| answers(one, WWW));
        world.with_baseline()
    }

    fn is_gone(one: &mut Observation) {
        answers(one, "");
        std::sync::Arc::make_mut(dns(one).answers.as_mut().unwrap()).checks[0].rcode =
            Rcode::NXDOMAIN;
        zone(one).serial = Some(Serial(8));
    }

    #[test]
    fn new_data_everywhere_needs_a_new_serial_or_a_good_signature() {
        let mut world = watched();
        world.change("", |one| answers(one, OTHER));
        assert_eq!(world.kinds(), [Kind::Hijack]);
        world.change("", |one| zone(one).serial = Some(Serial(8)));
        assert_eq!(world.kinds(), []);

        let mut world = watched().signed();
        world.change("", |one| answers_signed(one, OTHER, OTHER));
        assert_eq!(world.kinds(), []);
        world.change("", |one| {
            answers_signed(one, OTHER, WWW);
            zone(one).serial = Some(Serial(8));
        });
        assert_eq!(world.kinds(), [Kind::Hijack]);
    }

    #[test]
    fn a_cache_may_keep_the_old_answer_for_one_run_after_an_update() {
        let mut world = watched();
        world.change("", |one| zone(one).serial = Some(Serial(8)));
        world.pass(300);
        world.change("", |one| answers(one, OTHER));
        assert_eq!(world.kinds(), []);
    }

    #[test]
    fn a_name_is_missing_once_no_address_has_it_and_stays_so() {
        let mut world = watched();
        world.change_at(SERVICE, "", is_gone);
        assert_eq!(world.kinds(), []);
        world.pass(300);
        world.change("", is_gone);
        for _ in 0..2 {
            assert_eq!(world.kinds(), [Kind::Missing]);
            world.pass(300);
        }
    }

    #[test]
    fn the_primary_says_which_address_is_false() {
        let mut world = World::new().with_second_address();
        world.change("", |one| answers(one, WWW));
        world.change_at(SECOND, "", |one| answers(one, OTHER));
        for (primary, other) in [(SERVICE, SECOND), (SECOND, SERVICE)] {
            world.primary = Some(primary);
            assert_eq!(world.kinds(), [Kind::Hijack]);
            assert_eq!(world.audit().findings[0].addresses, [other].into());
        }
    }
}
