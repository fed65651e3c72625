//! The status site and `sla` on a monitor's history of a month: five-minute runs of 1,200 nodes.
//!
//! `ANYSCOPE_DAYS` makes the month shorter. The peer is SQLite, which only counts the month's results of nodes.

#[allow(dead_code)]
#[path = "../tests/cli"]
mod tests {
    pub mod support;
}

use tests::support::Scratch;
use tests::support::generated::Flow;
use tests::support::registry::{NOVEMBER, Registry};

const CONFIG: &str = "version = 1\nstate = 'state'\n[[watch]]\nname = 'example'\nsource = 'folder'\nfolder = 'runs'\n";

const REGISTRY: Registry = Registry {
    servers: 30,
    nodes: 40,
    vantage_points_of_a_node: 1,
};

const RUNS_A_DAY: u32 = 288;

/// Each view gets a new daemon, so that none profits from another. Then the metrics are timed while
/// more pages are asked for than the daemon makes at once.
const VIEWS: &str = r#"
    ip link set lo up
    get() { curl -sf -o /dev/null -w "%{time_total}" "127.0.0.1:9954/$1"; }
    start() { anyscope monitor monitor.toml --seconds 60 2> log & for _ in $(seq 100); do get metrics > /dev/null && break; sleep 0.1; done; }
    id=$(sqlite3 state/history.sqlite "SELECT id FROM findings WHERE kind = 'outage' LIMIT 1")
    for view in "" zone=example. provider=Alpha address=192.0.2.1 'address=192.0.2.1&node=ams' finding=$id search=ams sla=icann sla=rssac047; do
        start; time=$(get "?$view&period=30d"); echo "| \`/?$view\` | $time | |"; kill $!; wait $!
    done
    start; daemon=$!
    for days in $(seq 21 28); do get "?address=192.0.2.1&period=${days}d" > /dev/null & done
    sleep 0.2; time=$(get metrics); echo "| \`/metrics\`, while 8 pages are made | $time | |"; kill $daemon; wait
"#;

/// Once a day, one node is down for a quarter of an hour.
fn day_of_runs(day: u32) -> Vec<String> {
    let run = |run: u32| {
        let change = |server: u8, node: &str, flow: &mut Flow| {
            let is_down =
                (100..103).contains(&run) && node == "ams" && u32::from(server) == day % 30 + 1;
            flow.servers.retain(|_| !is_down);
        };
        REGISTRY.run(NOVEMBER + 300 * (RUNS_A_DAY * day + run), change)
    };
    (0..RUNS_A_DAY).map(run).collect()
}

fn main() {
    let days: u32 = std::env::var("ANYSCOPE_DAYS").map_or(30, |days| days.parse().unwrap());
    let scratch = Scratch::with("monitor.toml", CONFIG);
    let mut next = std::thread::spawn(|| day_of_runs(0));
    for day in 0..days {
        for (run, records) in next.join().unwrap().iter().enumerate() {
            scratch.write(&format!("runs/{day:02}-{run:03}"), records);
        }
        next = std::thread::spawn(move || day_of_runs(day + 1));
        let once = "anyscope monitor monitor.toml --once --json > out || test $? = 1; rm runs/*";
        scratch.shell(once).ok();
    }
    next.join().unwrap();
    println!("| what | seconds | MB |\n|---|--:|--:|");
    scratch.write("views.sh", VIEWS);
    print!(
        "{}",
        scratch
            .shell("unshare --map-root-user --net bash -eu views.sh")
            .ok()
            .out
    );
    scratch.write("limits.toml", "version = 1\nudp_ms = 100\n");
    for command in [
        "anyscope sla monitor.toml",
        "anyscope sla monitor.toml --standard rssac047",
        "anyscope sla monitor.toml --limits limits.toml",
        "anyscope monitor monitor.toml --status --period 30d -o status.html",
        "sqlite3 state/history.sqlite 'SELECT count(answered) FROM node_runs'",
    ] {
        println!("| `{command}` | {} |", scratch.measure(command));
    }
    let sizes = "SELECT count(*) FROM nodes; SELECT sum(length(log)) / 1e6 FROM tests; SELECT sum(length(summary)) / 1e6 FROM summaries";
    let sizes = scratch.shell(&format!(
        "sqlite3 state/history.sqlite '{sizes}'; du -sm state/history.sqlite"
    ));
    println!(
        "\nThe nodes, and the MB of tests, of summaries and of all:\n{}",
        sizes.ok().out
    );
}
