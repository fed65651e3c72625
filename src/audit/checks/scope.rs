//! `leak`: a local node that newly draws distant vantage points.
//!
//! Some always come from afar: in F root's data of 2015, 6% of the local nodes' vantage points were over
//! 5,000 km away. So only a change against an earlier run counts.

use crate::audit::check::Mark;
use crate::audit::evidence::Evidence;
use crate::audit::facts::Facts;
use crate::audit::fault::Outcome;
use crate::audit::kind::Kind;
use crate::discovery::vetting::{Owner, Seen, count_points};
use crate::model::{METRO_KM, group_by};

/// Further than this is another part of the world, which no local node is meant to serve.
const DISTANT_KM: f64 = 3000.0;

/// Without positions, an RTT this long shows the same.
const DISTANT_MS: f64 = 100.0;

pub(in crate::audit) fn is_distant(seen: &Seen<'_>) -> bool {
    let place = seen.node.and_then(|node| node.found.place.as_ref());
    let found = place.filter(|place| place.is_sharp());
    let listed = seen.entry().and_then(|entry| entry.sure_position());
    let node = listed.or(found.map(|place| place.position));
    match (node.zip(seen.position), seen.disc()) {
        // A vantage point that is far away and yet quick has a wrong position.
        (Some((node, point)), disc) => {
            !node.is_within(DISTANT_KM, point)
                && disc.is_none_or(|disc| disc.reaches(node, METRO_KM))
        }
        (None, _) => seen.rtt.is_some_and(|rtt| rtt.ms() > DISTANT_MS),
    }
}

pub(super) fn check<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let mut outcome = Outcome::marking(facts, |seen| {
        match seen.entry().filter(|entry| entry.scope.is_some()) {
            None => Mark::Unchecked("no list says whether the node is local (--truth)"),
            Some(entry) if !entry.is_local() => Mark::Pass("the list says that it is global"),
            Some(_) if !facts.operator.has_baseline => {
                Mark::Unchecked("there is no earlier run (--baseline)")
            }
            Some(_) if seen.rtt.is_none() && seen.position.is_none() => {
                Mark::Unchecked("its vantage points have neither RTTs nor positions")
            }
            Some(_) => Mark::Pass("it attracts no more distant vantage points than before"),
        }
    });
    let newcomers = facts.seen.iter().filter_map(|seen| {
        let node = seen.node_name().filter(|_| !seen.is_replaced())?;
        let is_new = seen.entry()?.is_local() && seen.earlier_node()? != node;
        (is_new && seen.owner != Owner::Masquerader && is_distant(seen)).then_some((node, seen))
    });
    for (node, members) in group_by(newcomers) {
        let doubt = "a distant vantage point has moved to it, which alone shows no leak";
        outcome.mark(&members, Mark::Doubt(doubt));
        let distant = facts.known.visits.values().filter(|visit| visit.is_distant);
        let before = distant.filter(|visit| visit.node.as_deref() == Some(node));
        let (drawn, before) = (count_points(&members), before.count());
        // Routes come and go, so a node with many distant vantage points must gain more of them.
        if drawn > 1 && 2 * drawn > before {
            let evidence = Evidence::Leak {
                node: facts.label(node).to_owned(),
                drawn,
                before,
            };
            outcome.fail(Kind::Leak, node, &members, vec![evidence]);
        }
    }
    outcome
}

#[cfg(test)]
mod tests {
    use crate::audit::tests::*;

    #[test]
    fn a_local_node_leaks_once_two_distant_vantage_points_move_to_it() {
        let mut world = World::new().list();
        world.truth.entries[2].scope = Some("local".into());
        assert_eq!(
            world.verdicts(Check::Scope),
            "unchecked unchecked unchecked"
        );
        world = world.with_baseline();
        let goes_to_sydney = |one: &mut Observation| {
            name(one, "ns1.syd.example.net");
            one.trace = Some(trace(&[FIRST_HOP, SYD, SERVICE]));
            dns(one).rtt = Rtt::from_ms(300.0);
        };
        world.change("ams-0", goes_to_sydney);
        assert_eq!(world.kinds(), []);
        world.change("ams-1", goes_to_sydney);
        assert_eq!(world.findings(), ["warning leak: ams-0 ams-1"]);
    }
}
