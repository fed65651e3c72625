use hickory_proto::op::ResponseCode;

use crate::audit::dnssec::tests::reply;
use crate::audit::tests::*;

const OTHER: Signer = Signer { seed: 2, ..SIGNER };
const WWW: &str = "192.0.2.80";

fn drop_keys(one: &mut Observation) {
    dns(one).responses = dns(one).responses[..2].into();
}

#[test]
fn a_bad_signature_below_the_apex_is_bogus_at_its_node_and_critical_everywhere() {
    let mut world = World::new().with_second_address().signed();
    world.change("", |one| answers_signed(one, WWW, WWW));
    assert_eq!(world.verdicts(Check::Signatures), "pass pass pass");
    world.change("syd", |one| answers_signed(one, WWW, "192.0.2.1"));
    assert_eq!(world.findings(), ["warning bogus: syd-0 syd-1 syd-2"]);
    world.change("", |one| answers_signed(one, WWW, "192.0.2.1"));
    let [finding] = &world.audit().findings[..] else {
        panic!("one cause is one finding");
    };
    assert_eq!(
        (finding.severity, finding.blame),
        (Severity::Critical, Blame::Signer)
    );
}

#[test]
fn other_data_under_the_old_signature_is_one_hijack_that_fails_both_checks() {
    let mut world = World::new().signed();
    world.change("", |one| answers_signed(one, WWW, WWW));
    world.change("syd", |one| answers_signed(one, "203.0.113.66", WWW));
    assert_eq!(world.kinds(), [Kind::Hijack]);
    assert_eq!(
        world.audit().findings[0].checks,
        [Check::Answers, Check::Signatures].into()
    );
}

#[test]
fn an_expired_signature_is_stale_and_fails_the_check() {
    let mut world = World::new().signed();
    world.change("syd", |one| {
        signs(
            one,
            Signer {
                expiration: NOW.0 - 600,
                ..SIGNER
            },
            &[],
        )
    });
    assert_eq!(world.findings(), ["warning stale: syd-0 syd-1 syd-2"]);
    assert_eq!(world.verdicts(Check::Signatures), "pass pass fail");
}

#[test]
fn a_node_needs_its_own_keys_from_any_of_its_flows() {
    let mut world = World::new().signed();
    world.change("syd-0", drop_keys);
    assert_eq!(world.verdicts(Check::Signatures), "pass pass pass");
    world.change("syd", drop_keys);
    assert_eq!(world.verdicts(Check::Signatures), "pass pass unchecked");
    assert_eq!(world.kinds(), []);
}

#[test]
fn another_nodes_key_does_not_save_a_node_that_lacks_it() {
    let mut world = World::new().signed();
    world.change("", |one| {
        signs(one, OTHER, &[]);
        replies(one, &SIGNER.keys(&[OTHER]));
    });
    world.change("syd", |one| replies(one, &SIGNER.keys(&[])));
    assert_eq!(world.findings(), ["warning bogus: syd-0 syd-1 syd-2"]);
}

#[test]
fn two_signers_must_publish_each_others_keys() {
    let mut world = World::new().with_second_address().signed();
    world.anchors.push(OTHER.anchor());
    world.change_at(SECOND, "", |one| signs(one, OTHER, &[SIGNER]));
    assert_eq!(
        (world.kinds(), world.severities()),
        (vec![Kind::Bogus], vec![Severity::Warning])
    );
    world.change_at(SERVICE, "", |one| signs(one, SIGNER, &[OTHER]));
    assert_eq!(world.kinds(), []);
}

#[test]
fn between_nodes_that_each_vantage_point_keeps_to_such_a_mismatch_is_a_notice() {
    let mut world = World::new().with_second_address().signed();
    world.anchors.push(OTHER.anchor());
    world.change("syd", |one| signs(one, OTHER, &[]));
    assert_eq!(
        (world.kinds(), world.severities()),
        (vec![Kind::Bogus], vec![Severity::Notice])
    );
}

#[test]
fn an_apex_that_contradicts_the_users_anchor_is_one_hijack_of_its_signer() {
    let mut world = World::new().with_second_address().signed();
    world.change("", |one| signs(one, OTHER, &[]));
    let [finding] = &world.audit().findings[..] else {
        panic!("one cause is one finding");
    };
    assert_eq!((finding.kind, finding.blame), (Kind::Hijack, Blame::Signer));
}

#[test]
fn without_an_anchor_or_without_signatures_nothing_passes() {
    let mut world = World::new().signed();
    let anchors = std::mem::take(&mut world.anchors);
    assert_eq!(
        world.verdicts(Check::Signatures),
        "unchecked unchecked unchecked"
    );
    let mut world = World::new();
    world.anchors = anchors;
    assert_eq!(
        world.verdicts(Check::Signatures),
        "unchecked unchecked unchecked"
    );
}

#[test]
fn a_proven_referral_to_an_unsigned_child_passes() {
    let authority = [
        vec![record("child.example. NS ns.elsewhere.")],
        SIGNER.sign(&["child.example. NSEC p.example. NS"]),
    ];
    let referral = reply(
        "www.child.example. A",
        ResponseCode::NoError,
        Vec::new(),
        authority.concat(),
    );
    let mut world = World::new().signed();
    world.change("", |one| replies(one, &referral));
    assert_eq!(world.verdicts(Check::Signatures), "pass pass pass");
}

#[test]
fn only_the_primary_may_serve_the_zone_unsigned() {
    let mut world = World::new().with_second_address().signed();
    let soa = answer(
        "example. SOA",
        vec![record("example. SOA ns1.example. ops.example. 7 1 1 1 1")],
    );
    world.change_at(SECOND, "", |one| {
        zone(one).soa_signed = None;
        dns(one).responses = [soa.clone()].into();
    });
    assert_eq!(world.kinds(), [Kind::Hijack]);
    world.primary = Some(SECOND);
    assert_eq!(world.kinds(), []);
}
