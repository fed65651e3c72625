//! The HTML report in headless Chromium. `tests/browser/` holds the checks.

use super::reports::hostile;
use crate::support::Scratch;
use crate::support::generated::Flow;
use crate::support::registry::{NOVEMBER, Registry};
use crate::support::worlds::CITIES;

#[test]
fn the_page_works_in_chromium() {
    let scratch = hostile();
    let script = "anyscope nodes t.csv -o hostile.html
        anyscope nodes $PROJECT/fixtures/demo/recording.jsonl.gz --truth $PROJECT/fixtures/demo/truth.csv -o demo.html
        unshare --map-root-user --net node $PROJECT/tests/browser/page.js";
    assert!(scratch.shell(script).ok().out.contains("all checks passed"));
}

#[test]
fn a_large_audit_and_survey_can_be_followed_searched_and_printed_in_chromium() {
    let registry = Registry {
        servers: 2,
        nodes: CITIES.len(),
        vantage_points_of_a_node: 2,
    };
    let forge = |server, node: &str, flow: &mut Flow| {
        let index = CITIES.iter().position(|city| city.0 == node).unwrap();
        flow.position = Some(CITIES[index].1);
        match (server, index) {
            (1, 0) => flow.servers[0].www = "203.0.113.66",
            (1, 1..12) => flow.servers[0].is_failing = true,
            _ => {}
        }
        if node == CITIES[20].0 {
            flow.servers[0].identifier = Some(format!("ns{server}.den.example"));
            flow.position = None;
        }
    };
    let scratch = Scratch::with("run.jsonl", registry.run(NOVEMBER, forge));
    let rows = (0..1200).map(|zone| {
        format!(
            "v,198.18.{}.{},ns{zone},z{zone:04}\n",
            zone / 256,
            zone % 256
        )
    });
    scratch.write(
        "zones.csv",
        format!(
            "vantage_point,target,identifier,zone\n{}",
            String::from_iter(rows)
        ),
    );
    let script = "for file in audit.html audit.json; do anyscope audit run.jsonl -o $file || test $? = 1; done
        cut -d, -f2,4 zones.csv | sed s/target/address/ > list.csv; anyscope survey zones.csv --targets list.csv -o survey.html
        unshare --map-root-user --net node $PROJECT/tests/browser/reports.js";
    assert!(scratch.shell(script).ok().out.contains("all checks passed"));
}
