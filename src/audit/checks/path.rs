//! `interception`: something near the vantage point answers in the service's place.

use crate::audit::check::Mark;
use crate::audit::evidence::Evidence;
use crate::audit::facts::Facts;
use crate::audit::fault::Outcome;
use crate::audit::kind::{Blame, Kind};
use crate::discovery::vetting::{Group, Sign};
use crate::model::group_by;

pub(super) fn check<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let mut outcome = Outcome::marking(facts, |seen| {
        let has_path = facts.service.path_rtts[seen.point as usize].is_some()
            && seen.dns.is_some_and(|dns| dns.rtt.is_some());
        if has_path || seen.recursion_available().is_some() {
            Mark::Pass("its flags and its RTT are those of the service")
        } else {
            Mark::Unchecked("the input has neither DNS flags nor the RTT of the path")
        }
    });
    report_signs(facts, &mut outcome, |sign| {
        !sign.is_in_name() && !matches!(sign, Sign::Error(..))
    });
    outcome
}

/// Each sign of interception fails the check that can later show it to be gone.
pub(super) fn report_signs<'a>(
    facts: &Facts<'a>,
    outcome: &mut Outcome<'a>,
    is_for_this_check: fn(&Sign) -> bool,
) {
    let signs = facts
        .seen
        .iter()
        .flat_map(|seen| seen.signs.iter().map(move |sign| (sign, seen)));
    let own = signs.filter(|(sign, _)| is_for_this_check(sign));
    // Each flow has RTTs of its own, and one of them is enough to tell.
    let alike = own.map(|(sign, seen)| ((seen.source(), sign.reason()), (sign, seen)));
    for same in group_by(alike).into_values() {
        let (signs, members): (Vec<&Sign>, Group<'_>) = same.into_iter().unzip();
        let evidence = vec![Evidence::Interception(signs[0].clone())];
        let fault = outcome.fail(
            Kind::Interception,
            &members[0].vantage_point.0,
            &members,
            evidence,
        );
        fault.blame = Some(Blame::Path);
    }
}

#[cfg(test)]
mod tests {
    use crate::audit::tests::*;

    fn is_adjacent(one: &mut Observation, ms: f64) {
        one.trace = Some(trace(&[SERVICE]));
        dns(one).rtt = Rtt::from_ms(ms);
    }

    #[test]
    fn a_slow_answer_from_the_first_hop_is_a_proxy_and_a_quick_one_is_a_neighbour() {
        let mut world = World::new();
        world.change("syd-0", |one| is_adjacent(one, 40.0));
        world.change("syd-1", |one| is_adjacent(one, 0.4));
        assert_eq!(world.findings(), ["notice interception: syd-0"]);
    }

    #[test]
    fn one_slow_reply_at_the_end_of_a_trace_makes_no_answer_too_fast() {
        let mut world = World::new();
        for (point, at_router) in [("syd-0", 0.3), ("syd-1", 79.0)] {
            world.change(point, |one| {
                dns(one).rtt = Rtt::from_ms(0.4);
                let trace = one.trace.as_mut().unwrap();
                trace.last_hop_rtt = Rtt::from_ms(at_router);
                trace.service_rtt = Rtt::from_ms(80.0);
            });
        }
        assert_eq!(world.findings(), ["notice interception: syd-1"]);
    }

    #[test]
    fn a_faithful_proxy_hides_no_fault_of_the_node() {
        let mut world = World::new();
        world.change("syd", |one| {
            is_adjacent(one, 40.0);
            refuses(one);
        });
        assert_eq!(world.findings()[0], "warning lame: syd-0 syd-1 syd-2");
    }

    #[test]
    fn a_baseline_learns_the_zone_through_a_faithful_proxy() {
        let mut world = World::of(&["ams"], 1);
        world.change("", |one| is_adjacent(one, 40.0));
        world = world.with_baseline();
        world.change("", |one| zone(one).ns = records("ns.elsewhere."));
        assert_eq!(world.kinds(), [Kind::Hijack]);
    }

    #[test]
    fn without_flags_or_a_paths_rtt_nothing_passes() {
        let mut world = World::new();
        world.change("syd", |one| (dns(one).header, one.trace) = (None, None));
        assert_eq!(world.verdicts(Check::Path), "pass pass unchecked");
    }
}
