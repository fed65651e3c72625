use super::*;
use crate::model::DnsOutcome;

const SAMPLES: &str = "fixtures/formats/transcripts";

fn read(text: &str) -> (Vec<(IpAddr, Observation)>, Vec<String>) {
    let transcript = Transcript::read("oslo.txt", text, &mut Pool::default());
    let mut warnings = [
        transcript.warnings("oslo.txt"),
        transcript.skipped.warnings(),
    ]
    .concat();
    warnings.extend(
        transcript
            .results
            .contains(&None)
            .then(|| "no address".to_owned()),
    );
    // The origin is the number of a line.
    let unnumbered = |(service, one)| (service, Observation { origin: 0, ..one });
    (
        transcript
            .results
            .into_iter()
            .flatten()
            .map(unnumbered)
            .collect(),
        warnings,
    )
}

fn sample(name: &str) -> String {
    std::fs::read_to_string(format!("{SAMPLES}/{name}.txt")).unwrap()
}

#[test]
fn one_vantage_points_files_give_one_name() {
    for file in [
        "oslo.txt",
        "a/oslo-dig.txt.gz",
        "oslo/traceroute.txt",
        "mtr-oslo.json",
        "oslo",
    ] {
        assert_eq!(vantage_point_of(file), "oslo", "{file}");
    }
    assert_eq!(vantage_point_of("192.0.2.7.txt"), "192.0.2.7");
}

#[test]
fn each_mtr_of_a_command_line_has_its_own_target() {
    let second = sample("mtr").replace("192.0.2.53", "192.0.2.99");
    for command in [
        "mtr -rn 192.0.2.53; mtr -rn 192.0.2.99",
        "mtr -rn 192.0.2.53 | tee 192.0.2.1 && sudo mtr -rn 192.0.2.99 -a 192.0.2.2 > 192.0.2.3",
    ] {
        let (results, warnings) = read(&format!("$ {command}\n{}{second}", sample("mtr")));
        let targets: Vec<_> = results.iter().map(|(to, _)| to.to_string()).collect();
        assert_eq!(targets, ["192.0.2.53", "192.0.2.99"], "{command}");
        assert_eq!(warnings, [""; 0], "{command}");
    }
}

#[test]
fn results_that_a_mail_quotes_read_the_same() {
    let text = sample("dig") + &sample("mtr");
    let mail: String = text.lines().map(|line| format!("> {line}\n")).collect();
    assert_eq!(read(&mail), read(&text));
}

#[test]
fn an_nsid_that_is_broken_across_lines_gives_no_shorter_identifier() {
    for (tool, end) in [("dig", " 6c 65 ("), ("kdig", "6C65 ")] {
        let (results, warnings) = read(&sample(tool).replace(end, &format!("\n{end}")));
        assert!(results.is_empty(), "{tool}");
        assert!(warnings[0].contains("NSID goes on"), "{warnings:?}");
    }
}

#[test]
fn a_result_under_a_damaged_line_is_not_the_previous_probes() {
    let dig = sample("dig");
    let text = format!(
        "> Oslo, NO, EU, Telia (AS1299)\n{dig}> Falkenstein, DE, EU, Hetzner\nOnline (AS24940)\n{dig}"
    );
    let (results, warnings) = read(&text);
    assert_eq!(results[1].1.vantage_point.to_string(), "oslo");
    assert!(warnings.concat().contains("no line names its probe"));
}

#[test]
fn a_file_from_several_hosts_gets_a_warning() {
    let warnings = |host: &str| {
        let (dig, mtr) = (sample("dig"), sample("mtr"));
        read(&format!(
            "me@{host}:~$ dig @192.0.2.53 example SOA\n{dig}{mtr}"
        ))
        .1
    };
    assert_eq!(warnings("oslo.example"), [""; 0]);
    assert!(warnings("tokyo")[0].contains("the hosts oslo"));
}

#[test]
fn each_path_tool_gives_its_router_also_after_dig() {
    for tool in ["traceroute", "tracert", "mtr"] {
        let (results, warnings) = read(&(sample("dig") + &sample(tool)));
        let traces = Vec::from_iter(
            results
                .iter()
                .filter_map(|(service, one)| Some((service, one.trace.as_ref()?))),
        );
        let found = Vec::from_iter(
            traces
                .iter()
                .map(|(service, trace)| format!("{service} {:?}", trace.last_hop)),
        );
        assert_eq!(
            (found, warnings),
            (vec!["192.0.2.53 [198.51.100.1]".to_owned()], vec![]),
            "{tool}"
        );
    }
}

#[test]
fn a_server_that_dig_gave_up_for_another_is_not_passed_over_in_silence() {
    let failure = ";; communications error to 192.0.2.54#53: timed out\n";
    let (results, warnings) = read(&format!("{failure}{}", sample("dig")));
    assert_eq!(results, read(&sample("dig")).0);
    assert!(warnings.concat().contains("asked first"), "{warnings:?}");
}

#[test]
fn an_mtr_that_ends_in_silence_needs_its_command() {
    let silent = sample("mtr").replace("192.0.2.53", "???       ");
    let (results, warnings) = read(&silent);
    assert!(
        results.is_empty() && warnings[0].contains("output of mtr, but it names no target"),
        "{warnings:?}"
    );
    let (results, warnings) = read(&format!(
        "me@oslo:~$ mtr -r 192.0.2.53 -a 10.0.0.2\n{silent}"
    ));
    assert_eq!(
        (results[0].0.to_string(), warnings),
        ("192.0.2.53".to_owned(), vec![])
    );
}

#[test]
fn globalpings_command_line_gives_a_vantage_point_for_each_probe() {
    let probes = [
        "Mumbai, IN, AS, Example (AS64496)",
        "Ashburn (VA), US, NA, Example, Inc. (AS64497), u-tag",
        "AS, IN, Mumbai, ASN:64496, Example",
    ];
    let text =
        String::from_iter(probes.map(|probe| format!("> {probe}\n{}", sample("traceroute"))));
    let names = Vec::from_iter(
        read(&text)
            .0
            .iter()
            .map(|(_, one)| one.vantage_point.to_string()),
    );
    assert_eq!(
        names,
        [
            "Mumbai IN AS64496",
            "Ashburn US AS64497",
            "Mumbai IN AS64496 #2"
        ]
    );
}

#[test]
fn a_zone_with_one_meaning_gives_the_time_and_another_a_warning() {
    let time = |local: &str| {
        let (results, warnings) = read(&sample("dig").replace("Fri Dec 25 04:00:00 UTC", local));
        (
            results[0].1.time.map(|time| time.to_the_minute()),
            warnings.len(),
        )
    };
    let right = Some("2026-12-25 04:00".to_owned());
    for local in [
        "Fri Dec 25 05:00:00 CET",
        "Fri Dec 25 09:45:00 +0545",
        "Fri Dec 25 01:00:00 -03",
        "Thu Dec 24 23:00:00 EST",
    ] {
        assert_eq!(time(local), (right.clone(), 0), "{local}");
    }
    assert_eq!(time("Thu Dec 24 20:00:00 PST"), (right, 1));
    assert_eq!(time("Fri Dec 25 09:30:00 IST"), (None, 1));
}

#[test]
fn a_printed_query_is_no_reply() {
    let (results, _) = read(&sample("dig-timeout"));
    let dns = results[0].1.dns.as_ref().unwrap();
    assert_eq!(
        (results.len(), dns.outcome, dns.tries),
        (1, DnsOutcome::NoReply, 2)
    );
}

/// An attempt, the end of all attempts, or an NSID is a record by itself, and nothing else tells of it.
fn is_whole_record(line: &str) -> bool {
    [
        ";; communications error",
        ";; no servers",
        "; NSID",
        ";; NSID",
    ]
    .iter()
    .any(|start| line.starts_with(start))
}

#[test]
fn no_line_can_be_deleted_or_inserted_without_a_warning_if_that_changes_the_result() {
    let names = [
        "dig",
        "dig-timeout",
        "kdig",
        "drill",
        "traceroute",
        "tracert",
        "mtr",
    ];
    let all = names.map(sample).concat();
    let mut insertions = BTreeSet::from_iter(all.lines().chain(["junk", "7", "# a note"]));
    insertions.retain(|line| !is_whole_record(line));
    let mut silent = Vec::new();
    for name in names {
        // mtr takes its target from another result.
        let text = sample(name)
            + if name == "mtr" {
                "traceroute to 192.0.2.53 (192.0.2.53)\n 1  192.0.2.53  1 ms\n"
            } else {
                ""
            };
        let lines = Vec::from_iter(text.lines());
        let (results, warnings) = read(&text);
        assert_eq!(
            warnings.len(),
            usize::from(name == "drill"),
            "{name}: {warnings:?}"
        );
        let mut require = |changed: Vec<&str>, what: String| {
            let (new_results, new_warnings) = read(&changed.join("\n"));
            // The same warning may have moved to another line.
            let words = |all: &[String]| {
                Vec::from_iter(
                    all.iter()
                        .map(|one| one.replace(|c: char| c.is_ascii_digit(), "")),
                )
            };
            if new_results != results && words(&new_warnings) == words(&warnings) {
                silent.push(format!("{name}: {what}"));
            }
        };
        for at in 0..=lines.len() {
            let (before, after) = lines.split_at(at);
            if let Some((deleted, rest)) = after
                .split_first()
                .filter(|(line, _)| !is_whole_record(line))
            {
                require([before, rest].concat(), format!("without {deleted:?}"));
            }
            for inserted in &insertions {
                require(
                    [before, &[inserted], after].concat(),
                    format!("with {inserted:?} at {at}"),
                );
            }
        }
    }
    assert!(silent.is_empty(), "{silent:#?}");
}
