//! Seeded networks: honest ones raise nothing, and one broken thing is always found.

use std::net::IpAddr;

use rand::RngExt;

use super::findings;
use crate::support::generated::Server;
use crate::support::network::{NOON, Network};
use crate::support::*;

const STANDARDS: [&str; 4] = [
    "",
    "--truth list.csv",
    "--baseline before",
    "--truth list.csv --baseline before",
];

#[test]
fn two_hundred_honest_runs_raise_nothing() {
    let mut alarms = Vec::new();
    for seed in 0..200 {
        let mut network = Network::new(seed);
        network.loss = [0.0, 0.002, 0.02][network.random.random_range(0..3)];
        network.limited_traces = [0.0, 0.3, 0.9][network.random.random_range(0..3)];
        if network.random.random_bool(0.2) {
            network.sites[0]
                .servers
                .iter_mut()
                .for_each(|server| server.drops_chaos = true);
        }
        let scratch = Scratch::with("list.csv", network.list());
        scratch.write("before", network.run(NOON - 3600, |_, _| {}));

        // An update changes every record, and reaches each server at a time of its own. A cache at
        // the second site keeps the old NS set, and the last site may be withdrawn for maintenance.
        let arrivals: [u32; 8] = std::array::from_fn(|_| NOON + network.random.random_range(0..60));
        let has_cache = network.random.random_bool(0.3);
        if network.random.random_bool(0.2) {
            let withdrawn = network.sites.len() - 1;
            network
                .routes
                .iter_mut()
                .for_each(|site| *site %= withdrawn);
        }
        let run = network.run(NOON, |site, flow| {
            for server in &mut flow.servers {
                let number = server.identifier.as_ref().unwrap().as_bytes()[2] - b'0';
                if flow.time >= arrivals[site] + 2 * u32::from(number) {
                    server.serial += 1;
                    server.www = "198.51.100.11";
                    server.name_server = "ns3.example.";
                }
                if has_cache && site == 1 {
                    server.name_server = "ns2.example.";
                    server.ns_ttl = 1234;
                }
            }
        });
        scratch.write("run", run);
        let standards = STANDARDS[seed as usize % STANDARDS.len()];
        let found = findings(&scratch, &format!("run {standards}"));
        alarms.extend(found.iter().map(|finding| {
            format!(
                "seed {seed} in {:?}, {standards}: {finding}",
                scratch.path("")
            )
        }));
    }
    assert_eq!(alarms, [""; 0]);
}

/// The kind of finding, what happens to each server of a site, and whether it is behind a new router.
type Fault = (&'static str, fn(&mut Server), bool);

#[test]
fn one_broken_thing_is_found_at_its_vantage_points() {
    let faults: [Fault; 9] = [
        ("outage", |_| {}, false),
        ("lame", |server| server.is_failing = true, false),
        ("stale", |server| server.serial -= 1, false),
        ("hijack", |server| server.www = "203.0.113.66", false),
        (
            "hijack",
            |server| server.name_server = "ns.evil.test.",
            false,
        ),
        (
            "hijack",
            |server| (server.name_server, server.serial) = ("ns.evil.test.", 5000),
            true,
        ),
        ("masquerade", |server| server.identifier = None, true),
        (
            "masquerade",
            |server| server.identifier = Some("mirror.campus.test".into()),
            true,
        ),
        (
            "interception",
            |server| (server.identifier, server.is_resolver) = (None, true),
            false,
        ),
    ];
    let mut wrong = Vec::new();
    for seed in 0..90 {
        let (kind, fault, has_new_router) = faults[seed as usize % faults.len()];
        let mut network = Network::new(1000 + seed);
        let scratch = Scratch::with("list.csv", network.list());
        scratch.write("before", network.run(NOON - 7200, |_, _| {}));
        let site = &mut network.sites[0];
        site.servers.iter_mut().for_each(fault);
        site.servers.retain(|_| kind != "outage");
        if has_new_router {
            site.router = Some(IpAddr::from([198, 18, 99, 1]));
        }
        scratch.write("run", network.run(NOON, |_, _| {}));
        let found = findings(&scratch, &format!("run {}", STANDARDS[3]));
        let mut blamed =
            Vec::from_iter(found.iter().flat_map(|finding| finding.split(' ').skip(1)));
        blamed.sort_unstable();
        if blamed != network.vantage_points_of(0)
            || !found.iter().all(|finding| finding.starts_with(kind))
        {
            wrong.push(format!(
                "seed {seed} in {:?}: {found:?} for {kind}",
                scratch.path("")
            ));
        }
    }
    assert_eq!(wrong, [""; 0]);
}

#[test]
fn a_hijack_says_so_if_only_the_count_of_vantage_points_chose_the_false_side() {
    for (routes, is_in_doubt) in [(vec![0, 1, 1], true), (vec![0, 1, 2], false)] {
        let mut network = Network::new(1);
        network.routes = routes;
        network.sites[0]
            .servers
            .iter_mut()
            .for_each(|server| server.www = "203.0.113.66");
        let scratch = Scratch::with("run", network.run(NOON, |_, _| {}));
        let finding = scratch.run("audit run --json").json()["findings"][0].take();
        assert_eq!(finding["kind"], "hijack");
        assert_eq!(
            finding.to_string().contains("either may be the false one"),
            is_in_doubt
        );
    }
}
