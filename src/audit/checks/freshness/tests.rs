use crate::audit::Acceptance;
use crate::audit::tests::*;

#[test]
fn a_serial_lags_from_the_time_that_a_newer_one_spells() {
    let mut world = World::new();
    world.change("", |one| zone(one).serial = Some(Serial(NOW.0 - 2 * DAY)));
    world.change("syd", |one| {
        zone(one).serial = Some(Serial(NOW.0 - 5 * DAY))
    });
    assert_eq!(world.findings(), ["warning stale: syd-0 syd-1 syd-2"]);
}

#[test]
fn a_counter_that_lags_in_one_run_is_only_in_doubt() {
    let mut world = World::new();
    world.change("syd", |one| zone(one).serial = Some(Serial(6)));
    assert_eq!(world.verdicts(Check::Freshness), "pass pass unchecked");
}

#[test]
fn a_hijackers_serial_makes_no_honest_node_stale() {
    let mut world = World::new().list();
    world.change("", |one| zone(one).serial = Some(Serial(NOW.0 - 5 * DAY)));
    world.change("syd", |one| {
        one.trace = Some(trace(&[FIRST_HOP, ELSEWHERE, SERVICE]));
        zone(one).serial = Some(Serial(NOW.0 - 2 * DAY));
        zone(one).ns = records("ns.elsewhere.");
    });
    assert_eq!(world.kinds(), [Kind::Hijack]);
    assert!(
        world.audit().services[0]
            .nodes
            .iter()
            .all(|node| node.lag == 0)
    );
}

#[test]
fn expiry_is_the_nodes_fault_while_another_has_newer_signatures() {
    let mut world = World::new();
    let blame = |world: &World| world.audit().findings.iter().map(|one| one.blame).max();
    world.change("", |one| signed_until(one, NOW.0 + 20 * DAY));
    world.change("syd", |one| signed_until(one, NOW.0 - DAY));
    assert_eq!(blame(&world), Some(Blame::Node));
    world.change("", |one| signed_until(one, NOW.0 - DAY));
    assert_eq!(blame(&world), Some(Blame::Signer));
}

const HOURS: u32 = 2 * 3600;

fn serve(world: &mut World, start: &str, serial: u32) {
    world.change(start, |one| zone(one).serial = Some(Serial(serial)));
}

#[test]
fn a_date_that_is_days_behind_is_a_notice_in_one_run_and_a_warning_in_the_next() {
    let mut world = World::new();
    serve(&mut world, "", 2_026_010_100);
    serve(&mut world, "syd", 2_025_123_101);
    assert_eq!(world.kinds(), []);
    serve(&mut world, "syd", 2_025_122_700);
    assert_eq!(world.findings(), ["notice stale: syd-0 syd-1 syd-2"]);
    world.pass(HOURS);
    assert_eq!(world.findings(), ["warning stale: syd-0 syd-1 syd-2"]);
}

#[test]
fn a_reset_in_two_steps_is_no_rollback_but_a_node_that_misses_it_is_stale() {
    let first: u32 = 2_025_120_101;
    let mut world = World::new();
    serve(&mut world, "", first);
    for serial in [first.wrapping_add(i32::MAX as u32), NOW.0, NOW.0 + 1] {
        world.pass(HOURS);
        serve(&mut world, "", serial);
        assert_eq!(world.kinds(), []);
    }
    serve(&mut world, "syd", first);
    assert!(
        world
            .findings()
            .iter()
            .all(|finding| !finding.contains("ams"))
    );
}

#[test]
fn a_node_with_serials_of_its_own_is_stale_only_once_it_stops_moving() {
    let mut world = World::new();
    for step in [0, 1, 2, 2, 2, 3] {
        serve(&mut world, "", 50 + step);
        serve(&mut world, "syd", 48 + step);
        assert_eq!(world.kinds(), [], "step {step}");
        world.pass(HOURS);
    }
    serve(&mut world, "", 54);
    serve(&mut world, "syd", 51);
    world.pass(HOURS);
    assert_eq!(world.findings(), ["warning stale: syd-0 syd-1 syd-2"]);
}

#[test]
fn delays_count_from_the_primary_alone() {
    let mut world = World::new().with_second_address();
    world.change_at(SECOND, "", |one| {
        zone(one).soa = records("hidden.example. ops.example.");
        zone(one).serial = Some(Serial(8));
    });
    world.pass(HOURS);
    assert_eq!(world.kinds(), []);
    world.primary = Some(SECOND);
    assert_eq!(world.kinds(), [Kind::Stale]);
    assert_eq!(world.audit().findings[0].addresses, [SERVICE].into());
}

#[test]
fn a_zone_that_stops_changing_is_one_finding_and_a_counter_needs_time_to_show_it() {
    let mut world = World::new().with_second_address();
    world.max_age = Some(3600);
    assert_eq!(
        world.verdicts(Check::Freshness),
        "unchecked unchecked unchecked"
    );
    world.pass(HOURS);
    assert_eq!(world.kinds(), [Kind::Stale]);
    world.pass(300);
    serve(&mut world, "", 8);
    assert_eq!(world.verdicts(Check::Freshness), "pass pass pass");
}

#[test]
fn signatures_warn_by_the_share_of_their_lifetime_that_is_left() {
    let with = |lifetime: u32, left: u32| {
        let mut world = World::new();
        let signer = Signer {
            inception: NOW.0 + left - lifetime,
            expiration: NOW.0 + left,
            ..SIGNER
        };
        world.change("", |one| signs(one, signer, &[]));
        world.severities()
    };
    assert_eq!(with(30 * DAY, 2 * DAY), [Severity::Warning]);
    assert_eq!(with(30 * DAY, 5 * DAY), []);
    assert_eq!(with(HOURS, 3600), []);
    assert_eq!(with(3650 * DAY, 30 * DAY), []);
}

#[test]
fn a_zone_that_is_signed_daily_warns_when_half_of_the_usual_time_is_left() {
    let mut world = World::new();
    for day in 0..5 {
        let inception = NOW.0 + day * DAY;
        let signer = Signer {
            inception,
            expiration: inception + 14 * DAY,
            ..SIGNER
        };
        world.change("", |one| signs(one, signer, &[]));
        world.pass(DAY);
    }
    world.pass(5 * DAY);
    assert_eq!(world.kinds(), []);
    world.pass(2 * DAY);
    assert_eq!(world.kinds(), [Kind::Stale]);
}

#[test]
fn a_secondary_above_the_primarys_serial_is_stale_only_if_its_data_stays_different() {
    let mut world = World::new().with_second_address();
    world.primary = Some(SECOND);
    world.change("", |one| answers(one, "192.0.2.80"));
    world.change_at(SERVICE, "", |one| zone(one).serial = Some(Serial(5000)));
    world.pass(HOURS);
    assert_eq!(world.kinds(), []);
    world.change_at(SECOND, "", |one| {
        answers(one, "192.0.2.81");
        zone(one).serial = Some(Serial(8));
    });
    assert_eq!(
        world.verdicts(Check::Freshness),
        "unchecked unchecked unchecked"
    );
    world.pass(HOURS);
    assert_eq!(world.kinds(), [Kind::Stale]);
}

#[test]
fn an_expiry_replaces_its_warning_and_is_not_accepted_with_it() {
    let mut world = World::new();
    world.change("", |one| signed_until(one, NOW.0 + 3600));
    let warning = world.audit().findings.remove(0).id;
    let acceptance = Acceptance {
        note: None,
        until: None,
    };
    world.reference.accepted.insert(warning.clone(), acceptance);
    assert_eq!(world.kinds(), []);
    world.pass(HOURS);
    assert!(world.audit().findings[0].parts.contains(&warning));
}

#[test]
fn a_signer_that_always_renews_at_the_last_moment_stops_raising_warnings() {
    let mut world = World::new();
    let mut warnings = Vec::new();
    for round in 0..3 {
        let inception = NOW.0 + round * 10 * DAY;
        let signer = Signer {
            inception,
            expiration: inception + 10 * DAY + HOURS,
            ..SIGNER
        };
        world.change("", |one| signs(one, signer, &[]));
        world.pass(10 * DAY - HOURS);
        warnings.push(world.kinds().len());
        world.pass(HOURS);
    }
    assert_eq!(warnings, [1, 1, 0]);
}
