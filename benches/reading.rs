//! `nodes` on the F-root traceroutes, beside RIPE's sagan, which only parses them. It needs `../shared/data`.

#[allow(dead_code)]
#[path = "../tests/cli/support/scratch.rs"]
mod scratch;

use scratch::{Scratch, project};

const SAGAN: &str = "import sys
from ripe.atlas.sagan import Result
for line in open(sys.argv[1]):
    Result.get(line, on_error=Result.ACTION_IGNORE, on_malformation=Result.ACTION_IGNORE)";

fn main() {
    let scratch = Scratch::with("parse.py", SAGAN);
    // The file ten times over holds no new fact. With other times, each result is a new observation.
    let script = r#"zcat $PROJECT/../shared/data/atlas/f-root-2015/traceroute.jsonl.gz > once
        for n in 0 1 2 3 4 5 6 7 8 9; do cat once >> repeated; sed -E "s/(\"timestamp\": ?14)[0-9]/\1$n/" once >> later; done"#;
    scratch.shell(script).ok();
    let best = |command: &str| {
        (0..3)
            .map(|_| scratch.measure(command))
            .min_by(|a, b| a.seconds.total_cmp(&b.seconds))
            .unwrap()
    };
    let sagan = best(&format!(
        "{} parse.py once",
        project("target/python/bin/python")
    ));
    println!("| command | file MB | seconds | MB | against sagan |\n|---|--:|--:|--:|--:|");
    let size = |file: &str| scratch.path(file).metadata().unwrap().len() as f64;
    println!("| sagan | {:.0} | {sagan} | 1 |", size("once") / 1e6);
    for file in ["once", "repeated", "later"] {
        let usage = best(&format!("anyscope nodes {file}"));
        println!(
            "| `nodes`, {file} | {:.0} | {usage} | {:.0} |",
            size(file) / 1e6,
            sagan.seconds / usage.seconds * size(file) / size("once")
        );
    }
}
