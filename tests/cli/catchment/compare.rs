//! `catchment compare`: what changes between maps.

use serde_json::{Value, json};

use super::{report, table};
use crate::support::*;

#[test]
fn rounds_are_compared_step_by_step_and_unstable_blocks_divide_no_as() {
    let scratch = Scratch::with(
        "as",
        "198.19.0.0\t22\t64496\n198.19.4.0\t22\t64497_64498,64499\n",
    );
    for (name, nodes) in [("1", "aaaaaabb"), ("2", "aab.aabb"), ("3", "aaabaab.")] {
        scratch.write(&format!("maps/{name}.csv"), table(nodes));
    }
    let compared = report(&scratch, "compare maps --asn as");
    let counts = |step: &Value| {
        ["stable", "flipped", "appeared", "vanished"].map(|key| step[key].as_u64().unwrap())
    };
    assert_eq!(
        list(&compared["steps"])
            .iter()
            .map(counts)
            .collect::<Vec<_>>(),
        [[6, 1, 0, 1], [5, 1, 1, 1]]
    );
    assert_eq!(
        compared["flipping_ases"],
        json!([{"asn": 64496, "name": null, "blocks": 1, "flips": 2}])
    );
    assert_eq!(
        (
            &compared["unstable_blocks"],
            list(&compared["divided"]["ases"]).len(),
            &compared["divided"]["ases"][0]["asn"]
        ),
        (&json!(2), 1, &json!(64497))
    );
    scratch.write("lost.csv", table("......bb"));
    assert_eq!(
        report(&scratch, "compare maps/1.csv lost.csv")["likely_missing_collectors"],
        json!([{"map": "lost", "node": "a"}])
    );
    scratch.write("withdrawn.csv", table("bbbbbbbb"));
    assert_eq!(
        report(&scratch, "compare maps/1.csv withdrawn.csv")["likely_missing_collectors"],
        json!([])
    );
}
