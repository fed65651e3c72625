//! The tests of the audit as a whole.

use std::collections::BTreeSet;

use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::EXPLAINS;
use crate::audit::Acceptance;
use crate::audit::tests::*;
use crate::discovery::{SetAside, inventory};

#[test]
fn the_table_has_every_kind_and_explains_only_downwards() {
    let kinds = EXPLAINS.map(|(kind, _)| kind);
    assert_eq!(BTreeSet::from(kinds), BTreeSet::from(Kind::ALL));
    for (row, (kind, explained)) in EXPLAINS.iter().enumerate() {
        let is_below = |other| kinds[row + 1..].contains(other);
        assert!(explained.iter().all(is_below), "{kind:?}");
    }
}

/// Several faults at once, some of which overlap.
fn troubled_world() -> World {
    let mut world = World::of(&["ams", "fra", "iad", "lax", "syd"], 4).with_second_address();
    world.change("", |one| answers(one, "192.0.2.80"));
    world = world.list().with_baseline();
    world.change("fra", |one| signed_until(one, NOW.0 - DAY));
    world.change("fra-0", |one| {
        name(one, "dnsmasq");
        offers_recursion(one);
        zone(one).authoritative = false;
    });
    world.change("iad", refuses);
    world.change("lax", |one| {
        one.trace = Some(trace(&[FIRST_HOP, ELSEWHERE, SERVICE]));
        dns(one).identifiers = [].into();
        zone(one).ns = records("ns.elsewhere.");
        answers(one, "203.0.113.66");
    });
    world.change("syd", |one| dies_after(one, &[FIRST_HOP, SYD]));
    world
}

#[test]
fn each_cause_is_one_finding_across_addresses() {
    let world = troubled_world();
    let kinds = [
        Kind::Hijack,
        Kind::Outage,
        Kind::Lame,
        Kind::Stale,
        Kind::Interception,
    ];
    assert_eq!(world.kinds(), kinds);
    assert!(
        world
            .audit()
            .findings
            .iter()
            .all(|one| one.addresses.len() == 2)
    );
}

#[test]
fn one_node_is_one_cause_though_each_address_has_a_server_of_its_own() {
    let mut world = World::new().with_second_address();
    world.change_at(SECOND, "syd", |one| name(one, "ns2.syd.example.net"));
    world.change("syd", refuses);
    assert_eq!(world.kinds(), [Kind::Lame]);
    world.change("fra", refuses);
    assert_eq!(world.kinds(), [Kind::Lame, Kind::Lame]);
}

#[test]
fn the_order_of_the_checks_changes_nothing() {
    let mut world = troubled_world();
    world.announce(64666, 1);
    world.announce(64666, 2);
    let result = |checks: &[Check]| {
        let audit = world.audit_with(checks);
        let nodes = audit.services.iter().flat_map(|service| &service.nodes);
        let grid: Vec<_> = nodes.map(|node| format!("{:?}", node.results)).collect();
        (audit.findings, grid, format!("{:?}", audit.learned))
    };
    let (mut checks, mut random) = (Check::ALL, rand::rngs::ChaCha8Rng::seed_from_u64(53));
    let expected = result(&checks);
    assert!(expected.0.len() > 2);
    for _ in 0..50 {
        checks.shuffle(&mut random);
        assert_eq!(result(&checks), expected, "{checks:?}");
    }
}

#[test]
fn nodes_sets_aside_the_vantage_points_that_the_audit_calls_intercepted() {
    let mut world = World::of(&["ams", "fra", "syd"], 5);
    world.change("ams-0", |one| name(one, "router.lan"));
    world.change("fra-0", refuses);
    world.change("syd-0", |one| {
        one.trace = Some(trace(&[SERVICE]));
        dns(one).rtt = Rtt::from_ms(40.0);
    });
    let options = inventory::Options::default();
    let found = world.analyse(|analysis| inventory::take(analysis, &world.truth, &options));
    let set_aside = found[0].discovery.distinct_set_aside().into_iter();
    let as_finding = |one: &SetAside| format!("notice interception: {}", one.vantage_point);
    let mut findings = world.findings();
    findings.sort();
    assert_eq!(findings.len(), 3);
    assert_eq!(set_aside.map(as_finding).collect::<Vec<_>>(), findings);
}

#[test]
fn an_acceptance_of_a_former_id_holds_for_the_finding_that_replaced_it() {
    let mut world = World::new();
    world.change("syd", |one| dies_after(one, &[FIRST_HOP, SYD]));
    let former = world.audit().findings.remove(0).id;
    world = world.list();
    assert_ne!(world.audit().findings[0].id, former);
    let acceptance = Acceptance {
        note: None,
        until: None,
    };
    world.reference.accepted.insert(former, acceptance);
    assert_eq!((world.kinds(), world.audit().accepted.len()), (vec![], 1));
}
