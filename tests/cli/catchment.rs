//! `catchment` on files: what the tests of its commands share.

mod compare;
mod lab;
mod map;
mod predict;

use serde_json::Value;

use crate::support::*;

/// A map with a letter for each block's node, and a dot for silence.
fn table(nodes: &str) -> String {
    let rows = nodes.chars().enumerate().filter(|entry| entry.1 != '.');
    rows.fold("block,node\n".to_owned(), |table, (block, node)| {
        table + &format!("198.19.{block}.0/24,{node}\n")
    })
}

fn report(scratch: &Scratch, arguments: &str) -> Value {
    scratch
        .run(&format!("catchment {arguments} --json"))
        .ok()
        .json()
}

#[test]
fn names_from_files_stay_text() {
    let scratch = Scratch::with(
        "m.csv",
        "rx,addr\n=cmd<script>\x1b[2J,198.19.1.1\n-a,198.19.2.1\n",
    );
    scratch.write("load.csv", "block,queries\n198.19.1.0/24,1\n");
    for command in [
        "map m.csv",
        "compare m.csv $'<script>\\e=m.csv'",
        "predict m.csv --load load.csv",
    ] {
        let out = |format: &str| {
            scratch
                .run(&format!("catchment {command} --format {format}"))
                .ok()
                .out
        };
        assert!(
            !out("table").contains('\x1b')
                && !out("csv").contains(",=")
                && out("html").matches("<script>").count() == 1,
            "{command}"
        );
    }
    scratch.run("catchment map m.csv -o map.csv").ok();
    assert!(
        each(
            &report(&scratch, "compare map.csv map.csv")["maps"][0]["nodes"],
            "name"
        )
        .contains(&"-a")
    );
}
