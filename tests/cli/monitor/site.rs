//! The status site in Chromium. `tests/browser/site.js` holds the checks.

use std::time::{SystemTime, UNIX_EPOCH};

use super::CONFIG;
use crate::support::generated::Flow;
use crate::support::registry::Registry;
use crate::support::*;

#[test]
fn the_site_works_in_chromium() {
    let config = format!("webhook = 'http://127.0.0.1:9/'\n{CONFIG}every = '1h'\n");
    let scratch = Scratch::with("monitor.toml", config);
    let registry = Registry {
        servers: 4,
        nodes: 3,
        vantage_points_of_a_node: 3,
    };
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs() as u32;
    // Two of Beta's nodes fail: one for a while, and the other for the last three hours.
    for hours_ago in 0..30 {
        let change = |server, node: &str, flow: &mut Flow| match (server, node, hours_ago) {
            (2, "ams", 0..=3) | (4, "fra", 20..=21) => flow.servers.clear(),
            _ => {}
        };
        scratch.write(
            &format!("runs/{}", 99 - hours_ago),
            registry.run(now - 600 - 3600 * hours_ago, change),
        );
    }
    let script = "ip link set lo up; anyscope monitor monitor.toml --once > out 2>&1; node $PROJECT/tests/browser/site.js";
    let browser = scratch.shell(&format!("unshare --map-root-user --net bash -c '{script}'"));
    assert!(browser.ok().out.contains("all checks passed"));
}
