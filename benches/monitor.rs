//! `monitor` on a generated month: 13 services from 1,000 vantage points, hourly. Then one large run.
//!
//! `ANYSCOPE_DAYS` makes the month shorter. `ANYSCOPE_PEER` names another build, which then monitors the same runs.

#[allow(dead_code)]
#[path = "../tests/cli"]
mod tests {
    pub mod support;
}

use tests::support::{Scratch, month};

const CONFIG: &str =
    "version = 1\nstate = 'state'\n[[watch]]\nname = 'root'\nsource = 'folder'\nfolder = 'runs'\n";
const ONCE: &str = "anyscope monitor monitor.toml --once --json";

/// A peer does the same work on every day, which shows how much the machine's speed varies.
const PEER: &str = "anyscope audit runs --fail-on warning --json";

fn main() {
    let days: u32 = std::env::var("ANYSCOPE_DAYS").map_or(30, |days| days.parse().unwrap());
    let scratch = Scratch::with("monitor.toml", CONFIG);
    scratch.write("peer.toml", CONFIG.replace("'state'", "'peer'"));
    let other_build = std::env::var("ANYSCOPE_PEER").ok();
    let other_build =
        other_build.map(|binary| format!("'{binary}' monitor peer.toml --once --json"));
    let peer = other_build.as_deref().unwrap_or(PEER);
    println!("| day | a run: seconds | MB | the peer: seconds |\n|--:|--:|--:|--:|");
    let mut next = std::thread::spawn(|| month::run(0, 13, 1000));
    for day in 1..=days {
        let is_timed = day == 1 || day == days;
        let mut runs = Vec::new();
        for hour in 24 * (day - 1)..24 * day {
            scratch.shell("rm -rf runs").ok();
            scratch.write(&format!("runs/{hour}"), next.join().unwrap());
            let measure = || (scratch.measure(ONCE), scratch.measure(peer).seconds);
            runs.extend(is_timed.then(measure));
            next = std::thread::spawn(move || month::run(hour + 1, 13, 1000));
            if !is_timed {
                for command in [ONCE].into_iter().chain(other_build.as_deref()) {
                    scratch.shell(command).ok();
                }
            }
        }
        runs.sort_by(|a, b| a.0.seconds.total_cmp(&b.0.seconds));
        let mut peers: Vec<f64> = runs.iter().map(|(_, peer)| *peer).collect();
        peers.sort_by(f64::total_cmp);
        if let Some(((usage, _), peer)) = runs.iter().zip(peers).nth(runs.len() / 2) {
            println!("| {day} | {usage} | {peer:.2} |");
        }
    }
    let summary = "sqlite3 state/history.sqlite 'SELECT severity, kind, count(*) FROM findings GROUP BY 1, 2'; du -sm state/*";
    println!("\n{}", scratch.shell(summary).ok().out);
    let page = scratch.measure("anyscope monitor monitor.toml --status -o status.html");
    let load = scratch
        .shell("unshare --map-root-user --net node $PROJECT/tests/browser/load.js status.html")
        .ok()
        .out;
    println!(
        "The page is made in {:.2} s, and loads in {} ms.",
        page.seconds,
        load.trim()
    );

    let scratch = Scratch::with("monitor.toml", CONFIG);
    scratch
        .write("runs/0", month::run(0, 13, 10_000))
        .shell(ONCE)
        .ok();
    scratch.write("runs/1", month::run(1, 13, 10_000));
    println!(
        "13 services from 10,000 vantage points, in seconds and MB: {}",
        scratch.measure(ONCE)
    );
}
