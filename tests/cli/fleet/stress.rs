//! The fleet with a full store, a slow link, a changed password, and a cluster that loses its leader.

use super::{assert_whole, lab};

/// `plain_broker STORE` replaces the broker by one without TLS or passwords, with a store of that size.
const PLAIN: &str = r#"
    export ANYSCOPE_BROKER=nats://198.18.1.1
    fleet() { nsenter --net=/run/netns/core anyscope fleet "$@"; }
    agent() { nsenter --net=/run/netns/$1 anyscope agent --vp $1 "${@:2}" 2>> $1.log & }
    kill $broker; wait $broker || true
    plain_broker() {
        echo "jetstream { store_dir: plain, max_file_store: $1 }" > plain.conf
        nsenter --net=/run/netns/core nats-server -c plain.conf 2>> broker.log & broker=$!
        until_true fleet list > /dev/null 2>&1
    }
"#;

/// It takes a call of JetStream's API, and its JSON.
const REQUEST: &str = r#"request() {
        printf 'CONNECT {}\r\nPUB $JS.API.%s nobody %s\r\n%s\r\n' "$1" ${#2} "$2" |
            nsenter --net=/run/netns/core bash -c 'exec 3<> /dev/tcp/198.18.1.1/4222; cat >&3; sleep 1'
    }; request"#;

#[test]
fn results_cannot_fill_the_store_and_unread_ones_are_warned_of() {
    let (scratch, _) = lab(&format!(
        "{PLAIN} plain_broker 300KB; agent oslo; agent lima; until_true online 2
        fleet schedule --targets targets --flows 1 --name often --every 3s
        warns() {{ fleet list 2> warning > /dev/null; grep -q 'nobody has saved' warning; }}; until_true warns; sleep 10
        fleet schedule --cancel often; fleet store --json > usage; fleet results often -o out"
    ));
    let store: serde_json::Value = serde_json::from_str(&scratch.read("usage")).unwrap();
    let [bytes, limit] =
        ["bytes", "limit_bytes"].map(|key| store["streams"][0][key].as_u64().unwrap());
    assert!(bytes <= limit && limit < 250 << 10, "{store}");
    assert!(
        scratch.read("out").len() as u64 > 4 * bytes,
        "the results are not compressed"
    );
}

#[test]
fn a_large_job_for_another_agent_does_not_disable_one_on_a_slow_link() {
    let (scratch, _) = lab(
        "for net in $(seq 0 63); do seq -f \"198.19.$net.%g,a-long-name-that-fills-the-job.example\" 130; done | sed '1i address,name' > many
        fleet run --targets many --agents lima --deadline 1 2> /dev/null || true
        link=$(on core ip -o address | awk '/198.18.1.1\\// { print $2 }')
        on core tc qdisc add dev $link root tbf rate 400kbit burst 8kb latency 2s
        agent oslo; until_true online 1
        ANYSCOPE_BROKER_PASSWORD=pw-coordinator on core anyscope fleet run 198.19.0.1 --flows 1 --ca ca.pem --agents oslo --deadline 60 -o out",
    );
    assert_eq!(scratch.records("out").len(), 1);
}

#[test]
fn what_is_stored_by_the_deadline_is_read_however_slow_the_reader() {
    let (scratch, warnings) = lab("agent oslo; agent lima; until_true online 2
        fleet run --targets targets --flows 2 --deadline 12 | (sleep 17; cat > out)");
    assert_whole(&scratch);
    assert!(warnings.contains("2 of 2 agents finished"), "{warnings}");
}

#[test]
fn cancelling_stops_a_running_probe_job() {
    let (scratch, _) = lab("agent oslo; until_true online 1
        fleet schedule --targets targets --flows 1 --rate 20 --name slow --every 1h
        until_true has_sent oslo; fleet schedule --cancel slow; until_true grep -q cancelled oslo.log; fleet results slow -o out");
    assert!(scratch.records("out").len() < 200);
}

#[test]
fn a_password_that_changes_is_named_as_the_cause() {
    let (scratch, _) = lab(
        "agent oslo; until_true online 1; kill $broker; wait $broker || true
        OSLO_PASSWORD=new start_broker; until_true grep -q password oslo.log",
    );
    assert!(
        scratch
            .read("oslo.log")
            .contains("refuses this user and password")
    );
}

#[test]
fn a_cluster_loses_nothing_when_its_leader_is_killed() {
    let (scratch, _) = lab(&format!(
        r#"{PLAIN}
        export ANYSCOPE_BROKER=nats://198.18.1.1:4221,nats://198.18.1.1:4222,nats://198.18.1.1:4223
        for n in 1 2 3; do
            nsenter --net=/run/netns/core nats-server -js -sd store$n -n s$n -p 422$n --cluster_name c \
                --cluster nats://127.0.0.1:622$n --routes nats://127.0.0.1:6221,nats://127.0.0.1:6222,nats://127.0.0.1:6223 2>> broker.log &
        done
        until_true fleet list --replicas 3 &> /dev/null; agent oslo; agent lima; until_true online 2
        fleet run $slow_job -o out & run=$!
        until_true has_sent oslo
        leader=$(grep -oP '^\[\K\d+(?=.*new stream leader.*ANYSCOPE_RESULTS)' broker.log | tail -1)
        kill -9 $leader; wait $run"#
    ));
    assert_whole(&scratch);
}

#[test]
fn a_run_that_the_broker_has_partly_dropped_is_called_so() {
    let (scratch, _) = lab(&format!(
        "{PLAIN} plain_broker 10MB; agent oslo; agent lima; until_true online 2
        fleet run --targets targets --flows 2 -o whole 2> log; run=$(grep -o 'run-[0-9a-zTZ-]*' log | head -1)
        fleet results $run -o again 2> before
        {REQUEST} STREAM.MSG.DELETE.ANYSCOPE_RESULTS '{{\"seq\": 1}}'; fleet results $run -o part 2> after"
    ));
    assert!(!scratch.read("before").contains("dropped"));
    assert!(
        scratch
            .read("after")
            .contains("of its 800 records are left"),
        "{}",
        scratch.read("after")
    );
}

#[test]
fn a_cancellation_makes_room_in_a_store_that_is_full() {
    let (scratch, _) = lab(&format!(
        "{PLAIN} plain_broker 200KB; agent oslo; agent lima; until_true online 2
        fleet schedule --targets targets --flows 1 --name often --every 2s; sleep 1
        {REQUEST} STREAM.UPDATE.ANYSCOPE_RESULTS '{{\"name\": \"ANYSCOPE_RESULTS\", \"subjects\": [\"anyscope.results.>\"], \"storage\": \"file\"}}'
        until_true grep -q 'resource limits exceeded' broker.log; sleep 3
        fleet schedule --cancel often 2> warning; fleet schedule --json > left"
    ));
    assert!(
        scratch
            .read("warning")
            .contains("oldest results were dropped"),
        "{}",
        scratch.read("warning")
    );
    assert!(!scratch.read("left").contains("often"));
}
