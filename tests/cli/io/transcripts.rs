//! What the real DNS and path tools print, across their display options.

use crate::support::*;

const DIG_OPTIONS: [&str; 14] = [
    "",
    "+qr",
    "+noclass",
    "+nottlid",
    "+noclass +nottlid",
    "+ttlunits",
    "+multi",
    "+unknownformat",
    "+noquestion",
    "+nocmd",
    "+noauthority +noadditional",
    "+tcp",
    "+dnssec +rrcomments",
    "-u",
];

const KDIG_OPTIONS: [&str; 6] = ["", "+qr", "+noclass", "+nottl", "+multiline", "+generic"];

const ZONES: [&str; 4] = ["UTC", "Europe/Oslo", "America/Sao_Paulo", "Asia/Kathmandu"];

/// The nodes' identifiers and routers, and the warnings.
fn seen(scratch: &Scratch, file: &str) -> (Vec<String>, usize, String) {
    let outcome = scratch.run(&format!("nodes '{file}' --json")).ok();
    let service = &outcome.json()["services"][0];
    (
        groups(service),
        list(&service["nodes"][0]["routers"]).len(),
        outcome.err,
    )
}

#[test]
fn every_display_option_gives_the_node_and_no_false_finding() {
    let mut commands = Vec::from_iter(DIG_OPTIONS.map(|options| format!("dig {options}")));
    commands.extend(KDIG_OPTIONS.map(|options| format!("kdig {options}")));
    let scratch = Scratch::with("commands", commands.join("\n") + "\n");
    scratch.lab("globalping/globalping", r#"
        while IFS= read -r command; do
            on utrecht $command @192.0.2.53 hostname.bind CH TXT > "name $command"
            mkdir "soa $command"
            for host in utrecht ghent; do on $host $command @192.0.2.53 example SOA +nsid +norec > "soa $command/$host"; done
        done < commands
        on utrecht drill @192.0.2.53 hostname.bind CH TXT > drill"#);
    let right = (vec!["ns1.ams.example".to_owned()], 0, String::new());
    for command in commands {
        assert_eq!(
            seen(&scratch, &format!("name {command}")),
            right,
            "{command}"
        );
        assert_eq!(
            seen(&scratch, &format!("soa {command}")),
            right,
            "{command}"
        );
        let audit = scratch
            .run(&format!("audit 'soa {command}' --json"))
            .ok()
            .json();
        let passes =
            |check: &serde_json::Value| check["check"] == "authority" && check["result"] == "pass";
        assert!(
            list(&audit["checks"]).iter().any(passes),
            "{command}: {audit}"
        );
    }
    let (nodes, _, warning) = seen(&scratch, "drill");
    assert!(
        nodes == right.0 && warning.contains("output of drill, and its time is left out"),
        "{warning}"
    );
}

#[test]
fn a_path_after_dig_gives_the_router_and_the_time_is_that_of_any_zone() {
    let scratch = Scratch::new();
    scratch.lab(
        "globalping/globalping",
        &format!(
            r#"
        ask() {{ on utrecht dig @192.0.2.53 hostname.bind CH TXT; }}
        (ask; on utrecht traceroute -n 192.0.2.53) > traceroute
        (ask; on utrecht mtr -rn -c 1 -G 1 192.0.2.53) > mtr
        (ask; on utrecht mtr -wn -c 1 -G 1 192.0.2.53) > wide
        for zone in {}; do TZ=$zone ask > ${{zone#*/}}; done; date +%s > now"#,
            ZONES.join(" ")
        ),
    );
    for file in ["traceroute", "mtr", "wide"] {
        assert_eq!(
            seen(&scratch, file),
            (vec!["ns1.ams.example".to_owned()], 1, String::new()),
            "{file}"
        );
    }
    let now: i64 = scratch.read("now").trim().parse().unwrap();
    for zone in ZONES {
        let report = scratch
            .run(&format!("sla {} --json", zone.rsplit('/').next().unwrap()))
            .json();
        let start: jiff::Timestamp = report["start"].as_str().unwrap().parse().unwrap();
        assert!(
            (0..300).contains(&(now - start.as_second())),
            "{zone}: {start}"
        );
    }
}
