use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::audit::tests::*;

const ROOT: Signer = Signer {
    zone: ".",
    seed: 7,
    ..SIGNER
};
const BOTH: [(&str, IpAddr); 2] = [("ns1.example.", SERVICE), ("ns2.example.", SECOND)];

type Servers<'a> = &'a [(&'a str, IpAddr)];

/// A signed zone whose parent has `glue` and the DS record of `key`. The user trusts only the root.
fn delegated(glue: Servers<'_>, addresses: Servers<'_>, key: Signer) -> World {
    let by_name = |servers: Servers<'_>| -> BTreeMap<_, BTreeSet<_>> {
        servers
            .iter()
            .map(|&(name, address)| (name.to_owned(), [address].into()))
            .collect()
    };
    let mut world = World::new().with_second_address().signed();
    world.anchors = vec![ROOT.anchor()];
    world.observations.parents.insert(ParentView {
        zone: "example.".into(),
        time: Some(NOW),
        referral: Referral::To(by_name(glue)),
        addresses: by_name(addresses),
        chain: vec![ROOT.vouch_for(key), ROOT.keys(&[])],
    });
    world
}

fn summary(world: &World) -> Vec<(Kind, Severity)> {
    world.kinds().into_iter().zip(world.severities()).collect()
}

#[test]
fn it_passes_only_where_the_parent_was_asked() {
    assert_eq!(
        World::new().verdicts(Check::Delegation),
        "unchecked unchecked unchecked"
    );
    let world = delegated(&BOTH, &BOTH, SIGNER);
    assert_eq!(world.verdicts(Check::Delegation), "pass pass pass");
    assert_eq!(world.verdicts(Check::Signatures), "pass pass pass");
    let world = delegated(&BOTH, &BOTH[..1], SIGNER);
    assert_eq!(
        world.verdicts(Check::Delegation),
        "unchecked unchecked unchecked"
    );
}

#[test]
fn a_wrong_ds_record_is_one_critical_finding() {
    let world = delegated(&BOTH, &BOTH, Signer { seed: 2, ..SIGNER });
    assert_eq!(summary(&world), [(Kind::Delegation, Severity::Critical)]);
    assert_eq!(
        world.audit().findings[0].checks,
        [Check::Signatures, Check::Delegation].into()
    );
}

#[test]
fn a_server_that_only_the_parent_lists_hurts_once_it_is_lame() {
    let mut world = delegated(&BOTH, &BOTH, SIGNER);
    world.change("", |one| zone(one).ns = records("ns1.example."));
    assert_eq!(summary(&world), [(Kind::Delegation, Severity::Notice)]);
    world.change_at(SECOND, "", refuses);
    assert_eq!(summary(&world), [(Kind::Delegation, Severity::Warning)]);
}

#[test]
fn stale_glue_explains_the_silence_of_its_address() {
    let mut world = delegated(&BOTH, &[BOTH[0], ("ns2.example.", SERVICE)], SIGNER);
    world.change_at(SECOND, "", |one| dies_after(one, &[FIRST_HOP, ELSEWHERE]));
    world
        .observations
        .unanswered_zones
        .insert((SECOND, "example.".into()));
    assert_eq!(summary(&world), [(Kind::Delegation, Severity::Warning)]);
}

#[test]
fn a_lame_server_that_the_zone_lists_is_not_the_parents_fault() {
    let mut world = delegated(&BOTH[..1], &BOTH, SIGNER);
    world.change_at(SECOND, "", refuses);
    assert_eq!(
        summary(&world),
        [
            (Kind::Lame, Severity::Warning),
            (Kind::Delegation, Severity::Notice)
        ]
    );
}

#[test]
fn a_bad_signature_at_the_parent_blames_the_parent() {
    let mut world = delegated(&BOTH, &BOTH, SIGNER);
    let mut view = world.observations.parents.pop_first().unwrap();
    view.chain[0] = Signer { seed: 9, ..ROOT }.vouch_for(SIGNER);
    world.observations.parents.insert(view);
    assert_eq!(summary(&world), [(Kind::Bogus, Severity::Critical)]);
    assert_eq!(world.audit().findings[0].blame, Blame::Parent);
}

#[test]
fn a_server_that_only_the_parent_lists_hurts_if_it_has_other_data() {
    let mut world = delegated(&BOTH, &BOTH, SIGNER);
    world.change("", |one| {
        zone(one).ns = records("ns1.example.");
        answers(one, "192.0.2.80");
    });
    world.change_at(SECOND, "", |one| answers(one, "192.0.2.1"));
    assert_eq!(summary(&world), [(Kind::Delegation, Severity::Warning)]);
}

#[test]
fn a_delegation_that_is_replaced_as_a_whole_stays_a_finding() {
    let mut world = delegated(&BOTH, &BOTH, SIGNER);
    world.reference.delegations.insert(
        "example.".into(),
        ["ns.old.".into(), SECOND.to_string()].into(),
    );
    assert_eq!(world.kinds(), []);
    world
        .reference
        .delegations
        .insert("example.".into(), ["ns.old.".into()].into());
    for _ in 0..2 {
        assert_eq!(summary(&world), [(Kind::Delegation, Severity::Warning)]);
        world.pass(300);
    }
}
