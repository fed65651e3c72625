//! Agents in separate namespaces, against a real nats-server with the configuration in `vantage/`.

mod stress;

use std::collections::BTreeSet;
use std::net::TcpListener;
use std::process::Stdio;
use std::time::Duration;

use crate::support::*;

/// Shell functions for the scripts below. `agent NAME` stores its process id in `$NAME`, and
/// `start_broker` in `$broker`.
const PRELUDE: &str = r#"
    $PROJECT/vantage/make-certificates IP:198.18.1.1 2>/dev/null
    export COORDINATOR_PASSWORD=pw-coordinator OSLO_PASSWORD=pw-oslo LIMA_PASSWORD=pw-lima ANYSCOPE_BROKER=tls://198.18.1.1
    until_true() { for _ in $(seq 600); do "$@" && return; sleep 0.1; done; echo "never true: $*" >&2; return 1; }
    fleet() { ANYSCOPE_BROKER_PASSWORD=pw-coordinator nsenter --net=/run/netns/core anyscope fleet "$@" --ca ca.pem; }
    start_broker() {
        nsenter --net=/run/netns/core nats-server -c $PROJECT/vantage/nats-server.conf 2>> broker.log & broker=$!
        until_true fleet list > /dev/null 2>&1
    }
    agent() { ANYSCOPE_BROKER_PASSWORD=pw-$1 nsenter --net=/run/netns/$1 anyscope agent --vp $1 --ca ca.pem "${@:2}" 2>> $1.log & eval "$1=$!"; }
    online() { fleet list | grep "^$1 of" > /dev/null; }
    has_sent() { compgen -G "state/anyscope/agent-$1/*/*.sent" > /dev/null; }
    for host in $(seq 200); do echo 198.19.0.$host; done > targets
    slow_job="--targets targets --flows 2 --rate 200 --deadline 100"
    start_broker
"#;

/// Runs a script in the lab. Returns its folder and its standard error.
fn lab(script: &str) -> (Scratch, String) {
    let scratch = Scratch::new();
    let warnings = scratch
        .lab("fleet/fleet", &format!("{PRELUDE}{script}"))
        .err;
    (scratch, warnings)
}

/// Checks that the output has every flow of every target from both agents, exactly once.
#[track_caller]
fn assert_whole(scratch: &Scratch) {
    let records = scratch.records("out");
    let distinct: BTreeSet<_> = records
        .iter()
        .map(|record| ["vantage_point", "target", "flow"].map(|key| record[key].to_string()))
        .collect();
    assert_eq!((records.len(), distinct.len()), (800, 800));
    assert_eq!(groups(&scratch.nodes("out")), ["north", "south"]);
}

#[test]
fn a_killed_agent_goes_on_where_it_was() {
    let (scratch, _) = lab("agent oslo --position=59.9,10.7; agent lima; until_true online 2; fleet list --json > agents
        fleet run $slow_job -o out & run=$!
        until_true has_sent oslo; kill -9 $oslo; wait $oslo || true; cp oslo.log at-kill
        agent oslo; wait $run");
    assert!(!scratch.read("at-kill").contains("done"));
    assert_whole(&scratch);
    let agents: serde_json::Value = serde_json::from_str(&scratch.read("agents")).unwrap();
    assert_eq!(
        (
            each(&agents["agents"], "name"),
            &agents["agents"][1]["latitude"]
        ),
        (vec!["lima", "oslo"], &59.9.into())
    );
}

#[test]
fn a_killed_broker_loses_nothing() {
    let (scratch, warnings) = lab("agent oslo; agent lima; until_true online 2
        fleet run $slow_job -o out & run=$!
        until_true has_sent oslo; kill -9 $broker; wait $broker || true
        until_true grep -q done oslo.log; start_broker; wait $run");
    assert!(warnings.contains("waiting"), "{warnings}");
    assert_whole(&scratch);
}

#[test]
fn the_results_of_a_killed_coordinator_wait_in_the_broker() {
    let (scratch, _) = lab("agent oslo; agent lima; until_true online 2
        ANYSCOPE_BROKER_PASSWORD=pw-coordinator nsenter --net=/run/netns/core anyscope fleet run $slow_job --ca ca.pem -o lost 2> run.log & run=$!
        until_true has_sent oslo; kill -9 $run
        complete() { fleet results $(head -1 run.log | cut -d: -f1) -o out 2>&1 | grep 'wrote 800' > /dev/null; }
        until_true complete");
    assert!(!scratch.path("lost").exists());
    assert_whole(&scratch);
}

#[test]
fn a_full_spool_pauses_the_probing() {
    let (scratch, _) = lab("for net in $(seq 0 9); do seq -f 198.19.$net.%g 250; done > many
        agent oslo --spool-limit 1; until_true online 1
        fleet run --targets many --flows 1 --deadline 150 -o out & run=$!
        until_true has_sent oslo; kill -9 $broker; wait $broker || true
        sleep 15; cat state/anyscope/agent-oslo/*/*.part | wc -c > spooled; start_broker; wait $run");
    assert!(
        (1 << 20..3 << 19).contains(&scratch.read("spooled").trim().parse::<u64>().unwrap()),
        "{}",
        scratch.read("spooled")
    );
    assert_eq!(scratch.records("out").len(), 2500);
}

#[test]
fn agents_that_refuse_fail_or_stay_silent_are_named_and_an_expired_job_is_not_run() {
    let (scratch, warnings) = lab("agent oslo --allow 198.19.0.0/30 --rate 50; until_true online 1
        fleet run 198.19.0.1 198.19.0.9 --agents oslo,lima --flows 1 --deadline 4 -o allowed
        agent lima; until_true online 2
        fleet run 127.0.0.1 10.0.0.1 198.19.0.1:123 198.19.0.1 --agents lima --flows 1 -o public
        fleet run 198.19.0.1 --agents oslo --flows 128 --rate 9999 --target-rate 9999 --deadline 4 -o capped || true
        fleet results --json > runs");
    for message in [
        "oslo refused: 1 target not allowed here: 198.19.0.9:53",
        "lima stayed silent",
        "lima refused: 3 targets not allowed here",
        "oslo failed: the job expired",
    ] {
        assert!(warnings.contains(message), "{warnings}");
    }
    assert_eq!(
        [
            scratch.records("allowed").len(),
            scratch.records("public").len()
        ],
        [1, 1]
    );
    let runs: serde_json::Value = serde_json::from_str(&scratch.read("runs")).unwrap();
    assert!(
        list(&runs["runs"])
            .iter()
            .all(|run| list(&run["agents"]).len() == 1),
        "{runs}"
    );
}

#[test]
fn a_schedule_runs_with_no_coordinator_until_it_is_cancelled() {
    let (scratch, _) = lab(
        "fleet schedule 198.19.0.1 --flows 1 --name often --every 3s; agent oslo
        thrice() { [ $(grep -c done oslo.log) -ge 3 ]; }; until_true thrice
        fleet schedule --cancel often --json > left; sleep 4; cp oslo.log cancelled; sleep 7
        fleet results often -o out",
    );
    assert_eq!(scratch.read("cancelled"), scratch.read("oslo.log"));
    assert_eq!(
        scratch.records("out").len(),
        scratch.read("oslo.log").matches("done").count()
    );
    let log = scratch.read("oslo.log");
    let line = log.lines().find(|line| line.ends_with("oslo is connected"));
    let (time, rest) = line.expect(&log).split_once(' ').unwrap();
    assert!(time.starts_with("20") && rest.contains("INFO"), "{log}");
    assert!(scratch.read("left").contains("\"schedules\": []"));
}

#[test]
fn a_wrong_credential_or_authority_is_refused() {
    let (scratch, _) = lab(
        "try() { on oslo timeout 30 anyscope agent --vp oslo \"$@\" 2>&1 || echo exit $?; }
        ANYSCOPE_BROKER_PASSWORD=pw-lima try --ca ca.pem > password
        mkdir other; (cd other; $PROJECT/vantage/make-certificates IP:198.18.1.1 2>/dev/null)
        ANYSCOPE_BROKER_PASSWORD=pw-oslo try --ca other/ca.pem > authority",
    );
    assert_eq!(
        scratch.read("password"),
        "error: the broker refuses this user and password\nexit 2\n"
    );
    assert!(
        scratch.read("authority").contains("certificate")
            && scratch.read("authority").ends_with("exit 2\n"),
        "{}",
        scratch.read("authority")
    );
}

#[tokio::test]
async fn an_agent_cannot_issue_jobs_or_publish_as_another() {
    let scratch = Scratch::new();
    scratch
        .shell("$PROJECT/vantage/make-certificates IP:127.0.0.1")
        .ok();
    let port = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
        .to_string();
    let mut command = scratch.command("timeout");
    command.args([
        "60",
        "nats-server",
        "-c",
        &project("vantage/nats-server.conf"),
        "-a",
        "127.0.0.1",
        "-p",
        &port,
    ]);
    let passwords = ["COORDINATOR", "OSLO", "LIMA"].map(|user| (format!("{user}_PASSWORD"), "pw"));
    let mut broker = command
        .envs(passwords)
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let url = format!("tls://127.0.0.1:{port}");
    let wait_for_broker = format!(
        "for _ in $(seq 100); do
            ANYSCOPE_BROKER_PASSWORD=pw anyscope fleet list --broker {url} --ca ca.pem && exit
            sleep 0.2
        done; exit 1"
    );
    scratch.shell(&wait_for_broker).ok();
    let options = async_nats::ConnectOptions::with_user_and_password("oslo".into(), "pw".into());
    let client = options
        .add_root_certificates(scratch.path("ca.pem"))
        .custom_inbox_prefix("_INBOX_oslo")
        .connect(url)
        .await
        .unwrap();
    let mut answered = Vec::new();
    for subject in [
        "anyscope.results.oslo.x",
        "anyscope.results.lima.x",
        "anyscope.agents.lima",
        "anyscope.jobs.run.x",
        "$JS.API.STREAM.PURGE.ANYSCOPE_JOBS",
        "$JS.API.STREAM.MSG.GET.ANYSCOPE_RESULTS",
    ] {
        let wait = if answered.is_empty() { 20 } else { 1 };
        let reply = tokio::time::timeout(
            Duration::from_secs(wait),
            client.request(subject, "{}".into()),
        )
        .await;
        answered.extend(reply.is_ok_and(|reply| reply.is_ok()).then_some(subject));
    }
    scratch.shell(&format!("kill {}", broker.id())).ok();
    broker.wait().unwrap();
    assert_eq!(answered, ["anyscope.results.oslo.x"]);
}

#[test]
fn both_sides_of_efficiency_run_as_jobs() {
    let (scratch, warnings) = lab(
        "agent oslo; agent lima; until_true online 2
        fleet efficiency probe 198.19.0.53 --unicast a=198.19.0.1,b=10.0.0.1 --count 2 -o probed
        head -3 targets > clients; fleet efficiency ping clients --count 2 --agents lima -o pinged",
    );
    assert!(
        warnings.contains("1 target not allowed here: 10.0.0.1:53"),
        "{warnings}"
    );
    let brief = |file: &str| {
        let records = scratch.records(file);
        assert!(records.iter().all(|record| {
            list(&record["rtts_ms"])
                .iter()
                .filter(|ms| ms.is_number())
                .count()
                == 2
        }));
        BTreeSet::from_iter(records.iter().map(|record| {
            format!(
                "{} {} {}",
                record["client"], record["node"], record["answered_by"][0]
            )
            .replace('"', "")
        }))
    };
    assert_eq!(
        Vec::from_iter(brief("probed")),
        [
            "lima a south",
            "lima service south",
            "oslo a north",
            "oslo service north"
        ]
    );
    assert_eq!(
        Vec::from_iter(brief("pinged")),
        [
            "198.19.0.1 lima null",
            "198.19.0.2 lima null",
            "198.19.0.3 lima null"
        ]
    );
}

#[test]
fn the_released_agent_works_with_this_coordinator() {
    let scratch = Scratch::with(
        "list.csv",
        "address,zone,provider,checks\n127.0.0.53,example,acme,www.example\n",
    );
    let recording = project("fixtures/formats/agent-messages.jsonl");
    let script = format!(
        ". $PROJECT/fixtures/lab/catchment/bgp.sh; ip link set lo up; export ANYSCOPE_BROKER=nats://127.0.0.1
        nats-server -a 127.0.0.1 -js -sd store 2> broker.log & until_true anyscope fleet list
        python3 $PROJECT/fixtures/lab/fleet/replay.py {recording} &
        online() {{ anyscope fleet list | grep '^1 of' > /dev/null; }}; until_true online
        anyscope fleet run --targets list.csv --flows 2 -o out"
    );
    assert!(
        scratch
            .lab("empty", &script)
            .err
            .contains("1 of 1 agent finished; wrote 2 records")
    );
    assert_eq!(groups(&scratch.nodes("out")).len(), 1);
    // The recorded job is one that the released agent has understood.
    let recorded = scratch.records(&recording)[1]["message"].clone();
    let understood: serde_json::Value = serde_json::from_str(recorded.as_str().unwrap()).unwrap();
    let issued = &scratch.records("job.json")[0];
    for key in ["version", "agents", "every", "task", "compress"] {
        assert_eq!(issued[key], understood[key], "{key}");
    }
}
