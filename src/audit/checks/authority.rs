//! `lame`: a node that refuses the zone, fails, or answers without authority.
//!
//! A service that fails a check name for all the vantage points that ask is lame too. One error
//! among a server's right answers is no finding.
//!
//! A service that offers recursion and serves no zone is taken for a resolver, and is not lame for
//! having no authority or for refusing a query that asks for no recursion. A node of it that
//! refuses and offers no recursion at all is.

use std::collections::BTreeSet;

use super::{NO_ZONE, path};
use crate::audit::check::Mark;
use crate::audit::evidence::Evidence;
use crate::audit::facts::Facts;
use crate::audit::fault::Outcome;
use crate::audit::kind::Kind;
use crate::discovery::vetting::{Group, Seen, Sign, count_points};

pub(super) fn check<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let mut outcome = Outcome::marking(facts, |seen| match (seen.failure, seen.served_zone()) {
        (Some(_), _) => Mark::Doubt("some queries for the zone failed, which may be loss"),
        (None, Some(_)) => Mark::Pass("it answered authoritatively for the zone"),
        (None, None) if facts.is_resolver => Mark::Unchecked("the service is a resolver"),
        (None, None) => NO_ZONE,
    });
    for node in facts.lame {
        let failed: Group<'_> = node.failed.iter().map(|&one| &facts.seen[one]).collect();
        let how = |seen: &&Seen<'_>| {
            let zone = seen.zone_name().unwrap_or_default();
            Some(Evidence::Failure(seen.failure?, zone.to_owned()))
        };
        let failures: BTreeSet<_> = failed.iter().filter_map(how).collect();
        let share = Evidence::FailedFor {
            failing: count_points(&failed),
            asked: node.asked_by,
        };
        let evidence = failures.into_iter().chain([share]).collect();
        outcome.fail(Kind::Lame, node.name.unwrap_or_default(), &failed, evidence);
    }
    path::report_signs(facts, &mut outcome, |sign| matches!(sign, Sign::Error(..)));
    outcome
}

#[cfg(test)]
mod tests {
    use crate::audit::tests::*;

    #[test]
    fn a_node_that_refuses_the_zone_is_lame() {
        let mut world = World::new();
        world.change("syd", refuses);
        assert_eq!(world.findings(), ["warning lame: syd-0 syd-1 syd-2"]);
        assert_eq!(world.verdicts(Check::Authority), "pass pass fail");
    }

    #[test]
    fn a_refusal_on_one_path_is_an_interception() {
        let mut world = World::new();
        world.change("syd-0", refuses);
        assert_eq!(world.findings(), ["notice interception: syd-0"]);
    }

    #[test]
    fn one_error_among_right_answers_raises_nothing_and_passes_nothing() {
        let mut world = World::of(&["ams", "syd"], 2);
        world.change("syd-0", |one| {
            if one.origin == 0 {
                refuses(one);
            }
        });
        assert_eq!(world.kinds(), []);
        assert_eq!(world.verdicts(Check::Authority), "pass unchecked");
    }

    #[test]
    fn a_resolver_that_refuses_and_offers_no_recursion_is_lame() {
        let mut world = World::new().list();
        world.change("", |one| zone(one).authoritative = false);
        world.change("ams", offers_recursion);
        world.change("fra", offers_recursion);
        world.change("syd", refuses);
        assert_eq!(world.findings(), ["warning lame: syd-0 syd-1 syd-2"]);
    }

    #[test]
    fn a_resolver_is_not_lame_for_having_no_authority() {
        let mut world = World::new().list();
        world.change("", |one| {
            offers_recursion(one);
            zone(one).authoritative = false;
        });
        world.change("syd", refuses);
        assert_eq!(world.kinds(), []);
        assert_eq!(
            world.verdicts(Check::Authority),
            "unchecked unchecked unchecked"
        );
    }
}
