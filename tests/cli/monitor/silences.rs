//! Who is told, and when: silences, maintenance, confirmation and damping.

use super::{CONFIG, DAY, Days, forging, honest, masquerade, outage};
use crate::support::network::NOON;

fn headline(days: &Days) -> String {
    let status = days.scratch.run("monitor monitor.toml --status").ok().out;
    status.split("\n\n").next().unwrap().replace('\n', " ")
}

#[test]
fn a_silenced_finding_stays_open_and_alerts_again_when_that_is_revoked() {
    let mut days = Days::new(CONFIG);
    assert_eq!(days.next(forging("203.0.113.66")), "new hijack");
    let first = days.report["new"][0].clone();
    days.accept("--until 2098-01-01");
    days.accept("--until 2099-01-01");
    assert_eq!(days.next(forging("203.0.113.66")), "continuing hijack");
    assert_eq!(
        days.report["continuing"][0]["silenced_until"],
        "2099-01-01T00:00:00Z"
    );
    assert!(headline(&days).contains("open but silenced until 2099"));
    let revoke = format!("monitor monitor.toml --revoke {}", first["id"]);
    let outcome = days.scratch.run(&format!("{revoke} --once --json"));
    assert_eq!(
        (outcome.code, &outcome.json()["new"][0]["since"]),
        (1, &first["since"])
    );
    assert_eq!(days.scratch.run(&revoke).code, 2);
}

#[test]
fn an_acceptance_with_a_date_runs_out_without_a_run_and_stores_the_truth() {
    let mut days = Days::new(CONFIG);
    assert_eq!(days.next(masquerade), "new masquerade");
    days.accept("--until 2099-01-01");
    assert_eq!(days.next(masquerade), "continuing masquerade");
    assert_eq!(
        days.query("SELECT run FROM node_runs WHERE kind = 'masquerade' GROUP BY run"),
        "2\n3\n"
    );
    days.query(&format!("UPDATE acceptances SET until = {NOON}"));
    assert_eq!(days.once(), "new masquerade");
}

#[test]
fn a_revoked_acceptance_is_unlearned() {
    let mut days = Days::new(CONFIG);
    assert_eq!(days.next(masquerade), "new masquerade");
    let id = days.report["new"][0]["id"].clone();
    days.accept("");
    assert_eq!([days.next(masquerade), days.next(masquerade)], ["", ""]);
    days.scratch
        .run(&format!("monitor monitor.toml --revoke {id}"))
        .ok();
    assert_eq!(days.next(masquerade), "new masquerade");
    assert_eq!(days.next(masquerade), "continuing masquerade");
}

#[test]
fn maintenance_covers_only_its_own_place_and_time() {
    let after_an_outage = |scope: &str, stop: u32| {
        let mut days = Days::new(&format!(
            "{CONFIG}[[maintenance]]\nstart = {NOON}\nstop = {stop}\n{scope}"
        ));
        days.next(outage)
    };
    for scope in [
        "node = 'AM*'",
        "address = '192.0.2.53'",
        "watch = 'example'",
    ] {
        assert_eq!(after_an_outage(scope, u32::MAX), "continuing outage");
    }
    for scope in [
        "node = 'fra'",
        "provider = 'x'",
        "node = 'ams'\naddress = '192.0.2.54'",
    ] {
        assert_eq!(after_an_outage(scope, u32::MAX), "new outage");
    }
    assert_eq!(
        after_an_outage("node = 'ams'", NOON + 2 * DAY),
        "new outage"
    );
}

#[test]
fn a_name_in_a_maintenance_that_fits_nothing_gets_a_warning_until_the_work_is_over() {
    let days = Days::new(CONFIG);
    let log_of = |scope: &str, stop: u32, flags: &str| {
        let window = format!("[[maintenance]]\nstart = 1000000000\nstop = {stop}\n{scope}");
        days.scratch
            .write("monitor.toml", format!("{CONFIG}{window}"));
        let command = format!("monitor monitor.toml {flags}");
        days.scratch.run(&command).ok().err
    };
    for (scope, idle) in [
        ("provider = 'acme'", r#"the provider "acme";"#),
        ("node = ['AM*', 'frq']", r#"the node "frq";"#),
        (
            "node = 'ams'\naddress = '192.0.2.54'",
            r#"the address 192.0.2.54 and the node "ams";"#,
        ),
    ] {
        let expected = format!("monitor.toml:7: this maintenance silences nothing for {idle}");
        for flags in ["--once", "--status", "--listen 127.0.0.1:0 --seconds 0.1"] {
            let log = log_of(scope, u32::MAX, flags);
            assert!(log.contains(&expected), "{flags}: {log}");
        }
        assert_eq!(log_of(scope, 1_000_000_001, "--status"), "");
    }
    for scope in ["node = 'ams'\naddress = '192.0.2.53'", "watch = 'example'"] {
        assert_eq!(log_of(scope, u32::MAX, "--status"), "");
    }
}

#[test]
fn a_finding_waits_for_its_confirmation() {
    let mut days = Days::new(&format!("{CONFIG}confirm = 2"));
    assert_eq!(days.next(outage), "continuing outage");
    assert!(headline(&days).contains("not confirmed yet"));
    assert_eq!(days.once(), "continuing outage");
    assert_eq!(days.next(outage), "new outage");
}

#[test]
fn a_finding_that_returns_soon_must_be_gone_for_three_runs() {
    let mut days = Days::new(CONFIG);
    let changes = [
        outage, honest, outage, honest, honest, outage, honest, honest, honest,
    ];
    let mut headlines = Vec::new();
    let states = changes.map(|change| {
        let state = days.next(change).replace(" outage", "");
        headlines.push(headline(&days));
        state
    });
    assert!(!headlines[2].contains("gone for now"));
    assert!(headlines[3].ends_with("ends only after 2 more good runs."));
    let expected =
        "new resolved new continuing continuing continuing continuing continuing resolved";
    assert_eq!(states.join(" "), expected);
}
