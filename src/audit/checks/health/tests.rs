//! Health over several runs, as a monitor follows it.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng};

use crate::audit::tests::*;
use crate::audit::{Acceptance, tracking};

type Change = fn(&mut Observation);

const WARNING_FOR_SYD: [&str; 1] = ["warning degraded: syd-0 syd-1 syd-2"];
const NOTHING: [&str; 0] = [];

fn delivery(one: &mut Observation) -> &mut Delivery {
    dns(one).counted.get_or_insert_default()
}

fn is_well(one: &mut Observation) {
    let attempts = |count| Attempts {
        sent: count,
        answered: count,
        queries: count,
        answered_at_once: count,
        rtt: Rtt::from_ms(5.0),
    };
    *delivery(one) = Delivery {
        udp: attempts(5),
        tcp: attempts(1),
        ..Delivery::default()
    };
}

fn loses_half(one: &mut Observation) {
    let udp = &mut delivery(one).udp;
    (udp.sent, udp.queries) = (10, 10);
}

fn is_slow(one: &mut Observation) {
    delivery(one).udp.rtt = Rtt::from_ms(200.0);
}

fn has_no_tcp(one: &mut Observation) {
    delivery(one).tcp.answered = 0;
}

fn reaches(one: &mut Observation, town: &str) {
    name(one, &format!("ns1.{town}.example.net"));
    (one.trace, one.position) = (Some(trace(&[FIRST_HOP, site(town).0, SERVICE])), None);
}

/// The second address is another provider's.
fn with_other_provider(world: World) -> World {
    let mut world = world.with_second_address();
    world.change_at(SECOND, "", |one| {
        name(one, "ns7.lhr.other.test");
        (one.trace, one.position) = (Some(trace(&[FIRST_HOP, ELSEWHERE, SERVICE])), None);
    });
    world
}

fn monitored(mut world: World) -> World {
    world.change("", is_well);
    for _ in 0..3 {
        assert_eq!(run(&mut world), NOTHING);
    }
    world
}

fn run(world: &mut World) -> Vec<String> {
    let findings = world.findings();
    world.monitor(300);
    findings
}

/// The findings of the last of some runs.
fn runs(world: &mut World, count: usize) -> Vec<String> {
    (0..count).map(|_| run(world)).last().unwrap()
}

fn sentence(world: &World) -> String {
    world.audit().findings[0].sentences().join("\n")
}

#[test]
fn each_symptom_names_its_node_and_its_size_and_is_over_when_the_node_is_well() {
    let dead_server = |one: &mut Observation| {
        if one.origin.is_multiple_of(2) {
            dies_after(one, &[])
        }
    };
    let large = |one: &mut Observation| delivery(one).lost_large_answer = true;
    let faults: [(Change, &str); 5] = [
        (
            loses_half,
            "90 of 180 queries (50%, usually 0%) got no answer",
        ),
        (dead_server, "usually 0%) got no answer at all"),
        (large, "18 of 18 flows (100%"),
        (has_no_tcp, "no answer over TCP"),
        (
            is_slow,
            "since 2026-01-01 12:15 UTC, the median RTT is 200.0 ms where it was 5.0 ms",
        ),
    ];
    for (fault, words) in faults {
        let mut world = monitored(World::new());
        let sound = world.observations.clone();
        world.change("syd", fault);
        assert_eq!(runs(&mut world, 2), WARNING_FOR_SYD, "{words}");
        assert!(sentence(&world).contains(words), "{}", sentence(&world));
        assert_eq!(
            runs(&mut world, 40),
            WARNING_FOR_SYD,
            "it must not become usual: {words}"
        );
        world.observations = sound;
        assert_eq!(runs(&mut world, 3), NOTHING, "{words}");
        for check in [Check::Loss, Check::Latency, Check::Tcp, Check::Presence] {
            assert_eq!(world.verdicts(check), "pass pass pass", "{words}");
        }
    }
}

#[test]
fn a_monitor_waits_for_a_rise_to_last_and_a_baseline_cannot() {
    let mut world = monitored(World::new());
    world.change("syd", is_slow);
    assert_eq!(run(&mut world), NOTHING);
    world.change("", is_well);
    world = world.with_baseline();
    world.change("syd", is_slow);
    assert_eq!(world.findings(), WARNING_FOR_SYD);
}

#[test]
fn a_bad_path_or_a_bad_day_is_the_vantage_points_own() {
    for fault in [loses_half, is_slow, has_no_tcp] {
        let mut world = monitored(with_other_provider(World::new()));
        world.change_at(SERVICE, "ams-0", fault);
        world.change("syd", fault);
        for _ in 0..20 {
            assert_eq!(run(&mut world), NOTHING);
        }
        assert!(
            world.verdicts(Check::Loss).starts_with("pass pass"),
            "a bad path leaves no lasting doubt"
        );
    }
}

#[test]
fn two_addresses_at_one_site_do_not_excuse_each_other_and_are_one_finding() {
    let mut world = monitored(World::new().with_second_address());
    world.change("syd", loses_half);
    assert_eq!(world.findings(), WARNING_FOR_SYD);
    assert_eq!(world.audit().findings[0].addresses.len(), 2);
    world.change_at(SECOND, "syd", is_well);
    assert_eq!(world.audit().findings[0].addresses, [SERVICE].into());
}

#[test]
fn a_lone_vantage_point_is_believed_only_if_another_service_is_well() {
    let alone = || World::of(&["ams"], 1);
    for (world, finding) in [
        (alone(), "notice degraded: ams-0"),
        (with_other_provider(alone()), "warning degraded: ams-0"),
    ] {
        let mut world = monitored(world);
        world.change_at(SERVICE, "", loses_half);
        assert_eq!(runs(&mut world, 2), [finding]);
    }
}

#[test]
fn a_symptom_at_every_node_is_one_finding_of_the_address() {
    let mut world = monitored(World::of(&["ams", "fra", "syd"], 1));
    world.change("", has_no_tcp);
    assert_eq!(runs(&mut world, 3), ["warning degraded: ams-0 fra-0 syd-0"]);
    assert_eq!(world.audit().findings[0].blame, Blame::Address);
}

#[test]
fn what_cannot_be_judged_does_not_pass() {
    let mut world = World::new();
    for check in [Check::Latency, Check::Tcp, Check::Presence] {
        assert_eq!(world.verdicts(check), "unchecked unchecked unchecked");
    }
    world.change("", is_well);
    world.change("", loses_half);
    assert_eq!(runs(&mut world, 5), NOTHING);
    assert_eq!(world.verdicts(Check::Loss), "unchecked unchecked unchecked");
}

#[test]
fn loss_under_a_rate_limit_is_not_judged() {
    let mut world = monitored(World::new());
    world.change("syd", loses_half);
    world.change("syd", |one| delivery(one).is_rate_limited = true);
    assert_eq!(runs(&mut world, 5), NOTHING);
    assert_eq!(world.verdicts(Check::Loss), "pass pass unchecked");
}

#[test]
fn a_node_that_leaves_is_a_notice_unless_its_vantage_points_are_much_worse_off() {
    let mut world = monitored(World::new());
    world.change("fra", |one| reaches(one, "ams"));
    assert_eq!(
        runs(&mut world, 20),
        ["notice withdrawn: fra-0 fra-1 fra-2"]
    );
    world.change("fra", |one| reaches(one, "fra"));
    assert_eq!(run(&mut world), NOTHING);
    world.change("syd", |one| reaches(one, "ams"));
    world.change("syd", is_slow);
    assert_eq!(
        runs(&mut world, 2),
        ["warning withdrawn: syd-0 syd-1 syd-2"]
    );
    assert_eq!(world.verdicts(Check::Presence), "pass pass fail");
    assert_eq!(world.audit().findings[0].nodes.len(), 1);

    let mut world = World::new().with_baseline();
    world.change("fra", |one| reaches(one, "ams"));
    assert_eq!(world.findings(), NOTHING);
}

#[test]
fn a_node_that_comes_and_goes_is_a_warning_until_it_stays() {
    for period in [1, 4] {
        let mut world = monitored(World::new());
        for town in ["ams", "fra"].repeat(4) {
            world.change("fra", |one| reaches(one, town));
            runs(&mut world, period);
        }
        assert_eq!(run(&mut world), ["warning withdrawn: fra-0 fra-1 fra-2"]);
        assert_eq!(runs(&mut world, 10 * period), NOTHING);
    }
}

#[test]
fn an_outage_is_not_also_degraded_and_leaves_no_suspicion() {
    let mut world = monitored(World::new());
    let sound = world.observations.clone();
    world.change("syd", |one| dies_after(one, &[FIRST_HOP, SYD]));
    assert_eq!(runs(&mut world, 5), ["critical outage: syd-0 syd-1 syd-2"]);
    world.observations = sound;
    assert_eq!(world.verdicts(Check::Loss), "pass pass pass");
}

#[test]
fn only_an_acceptance_without_a_date_makes_a_symptom_usual() {
    for (fault, is_soon_forgotten) in [
        (loses_half as Change, true),
        (is_slow, false),
        (has_no_tcp, true),
    ] {
        for (until, expected) in [(Some(NOW), &WARNING_FOR_SYD[..]), (None, &NOTHING)] {
            let mut world = monitored(World::new());
            world.change("syd", fault);
            runs(&mut world, 2);
            let id = world.audit().findings[0].id.clone();
            world.reference.accepted = [(id, Acceptance { note: None, until })].into();
            assert_eq!(run(&mut world), NOTHING);
            world.reference.accepted = BTreeMap::new();
            assert_eq!(runs(&mut world, 20), expected);
            world.change("", is_well);
            assert_eq!(runs(&mut world, 5), NOTHING);
            world.change("syd", fault);
            // An RTT that was accepted stays usual for longer.
            if is_soon_forgotten {
                assert_eq!(
                    runs(&mut world, 2),
                    WARNING_FOR_SYD,
                    "the next fault is news again"
                );
            }
        }
    }
}

#[test]
fn a_node_keeps_its_label_through_new_identifiers_new_routers_or_with_a_list_both() {
    let labels = |world: &World| -> Vec<_> {
        let nodes = world.audit().services.swap_remove(0).nodes;
        let mut labels: Vec<_> = nodes
            .into_iter()
            .map(|node| (node.name.unwrap(), node.vantage_points))
            .collect();
        labels.sort();
        labels
    };
    let rename: Change = |one| name(one, "ns9.sydney.example.net");
    let renumber: Change = |one| one.trace = Some(trace(&[FIRST_HOP, ELSEWHERE, SERVICE]));
    for change in [rename, renumber] {
        let mut world = monitored(World::new());
        let before = labels(&world);
        world.change("syd", change);
        assert_eq!((runs(&mut world, 2), labels(&world)), (Vec::new(), before));
    }
    let mut world = World::new().list();
    world.truth.entries[2].name = "Sydney".into();
    world = monitored(world);
    world.truth.entries[2].identifiers = vec![Glob::new("*.sydney.example.net")];
    world.truth.entries[2].routers = vec![ELSEWHERE.into()];
    world.change("syd", rename);
    world.change("syd", renumber);
    assert_eq!(runs(&mut world, 2), NOTHING);
    assert_eq!(
        labels(&world),
        ["Sydney", "ams", "fra"].map(|label| (label.to_owned(), 3))
    );
}

#[test]
fn drains_that_lie_hours_apart_are_maintenance() {
    let mut world = monitored(World::new());
    for town in ["ams", "fra", "fra", "fra", "fra", "fra"].repeat(2) {
        world.change("fra", |one| reaches(one, town));
        assert!(!world.severities().contains(&Severity::Warning));
        world.monitor(HOUR);
    }
}

#[test]
fn vantage_points_that_move_on_and_are_then_far_away_accuse_the_node_that_they_lost() {
    let mut world = monitored(World::new());
    world.change("syd", |one| reaches(one, "ams"));
    runs(&mut world, 3);
    world.change("syd", |one| reaches(one, "fra"));
    world.change("syd", is_slow);
    assert_eq!(
        runs(&mut world, 3),
        ["warning withdrawn: syd-0 syd-1 syd-2"]
    );
}

#[test]
fn a_finding_outlasts_a_change_of_symptom_and_ends_without_a_vantage_point_that_has_left() {
    let mut world = monitored(World::new());
    let mut open: Vec<tracking::Tracked> = Vec::new();
    let mut ends_in = |world: &mut World, count: usize| {
        for _ in 0..count {
            let turn = tracking::Turn {
                time: NOW,
                measured: NOW,
                confirm: 1,
                replaces_vantage_points: false,
            };
            let new = tracking::follow(
                open.iter_mut().collect(),
                &world.audit(),
                &BTreeMap::new(),
                turn,
            );
            open.extend(new);
            world.monitor(300);
        }
        open.iter().map(|one| one.end.is_some()).collect::<Vec<_>>()
    };
    world.change("syd", loses_half);
    assert_eq!(ends_in(&mut world, 2), [false]);
    world.change("syd", is_well);
    world.change("syd", is_slow);
    assert_eq!(ends_in(&mut world, 3), [false]);
    world.change("syd", is_well);
    world
        .observations
        .services
        .get_mut(&SERVICE)
        .unwrap()
        .retain(|one| &*one.vantage_point.0 != "syd-0");
    assert_eq!(ends_in(&mut world, 3), [true]);
}

#[test]
fn random_loss_at_every_vantage_point_and_service_accuses_no_node() {
    let mut random = rand::rngs::ChaCha8Rng::seed_from_u64(1);
    for _ in 0..10 {
        let mut world = monitored(with_other_provider(World::new()));
        for _ in 0..5 {
            for one in world.observations.services.values_mut().flatten() {
                delivery(one).udp.answered_at_once =
                    (0..5).map(|_| u8::from(random.random_bool(0.7))).sum();
            }
            assert!(!run(&mut world).iter().any(|one| one.starts_with("warning")));
        }
    }
}

#[test]
fn a_node_that_other_vantage_points_stray_to_each_time_does_not_come_and_go() {
    let mut world = monitored(World::of(&["ams"], 20));
    for first in (10..20).step_by(2) {
        for town in ["fra", "ams"] {
            for point in [first, first + 1] {
                world.change(&format!("ams-{point}"), |one| reaches(one, town));
            }
            assert!(!run(&mut world).iter().any(|one| one.starts_with("warning")));
        }
    }
}
