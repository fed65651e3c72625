//! The demo of catchments: two rounds in a lab, compared and weighed by a made-up load.

use std::path::Path;

use super::{measure_in_lab, run_command, show_command};
use crate::cli::tell;
use crate::io::sink::write_whole;

struct DemoRound {
    name: &'static str,
    scenario: &'static str,
    /// The replies to show where no lab can be built.
    recording: &'static [u8],
}

const ROUNDS: [DemoRound; 2] = [
    DemoRound {
        name: "baseline",
        scenario: include_str!("../../../fixtures/demo/catchment/baseline.toml"),
        recording: include_bytes!("../../../fixtures/demo/catchment/baseline.jsonl.gz"),
    },
    DemoRound {
        name: "prepended",
        scenario: include_str!("../../../fixtures/demo/catchment/prepended.toml"),
        recording: include_bytes!("../../../fixtures/demo/catchment/prepended.jsonl.gz"),
    },
];

/// For each network of the scenarios, in order: the mean queries an hour from each of its blocks,
/// and its busiest hour in UTC.
const NETWORKS: [(f64, f64); 6] = [
    (900e3, 13.0),
    (150e3, 12.0),
    (600e3, 18.0),
    (300e3, 21.0),
    (450e3, 5.0),
    (100e3, 2.0),
];
const BLOCKS_PER_NETWORK: usize = 32;

/// The last eight blocks are in no network, and so stay silent.
const BLOCKS: usize = 200;

/// A table of prefixes and ASes. One AS has both American networks, so it is divided between nodes.
const ORIGINS: &str = "\
198.19.0.0\t19\t64496
198.19.32.0\t19\t64497
198.19.64.0\t18\t64498
198.19.128.0\t19\t64499
198.19.160.0\t19\t64500
";

/// A load table in which each block swings by 40% around its mean over the day.
fn load() -> String {
    let mut table = "block,hour,queries\n".to_owned();
    for block in 0..BLOCKS {
        let (mean, busiest) = NETWORKS[block / BLOCKS_PER_NETWORK % NETWORKS.len()];
        for hour in 0..24 {
            let swing =
                1.0 + 0.4 * (std::f64::consts::TAU * (f64::from(hour) - busiest) / 24.0).cos();
            table += &format!("198.19.{block}.0/24,{hour},{:.0}\n", mean * swing);
        }
    }
    table
}

pub(super) fn run(folder: &Path) -> anyhow::Result<()> {
    let folder = std::path::absolute(folder)?;
    std::env::set_current_dir(&folder)?;
    let write = |name: &str, text: &str| write_whole(Some(Path::new(name)), text.as_bytes());
    let hitlist = String::from_iter((0..BLOCKS).map(|block| format!("198.19.{block}.1\n")));
    write("hitlist.txt", &hitlist)?;
    write("load.csv", &load())?;
    write("prefix2as.txt", ORIGINS)?;
    tell(
        "Building a small Internet in network namespaces, and pinging it from the anycast prefix...",
    );
    let mut provenance = String::new();
    for (
        round,
        DemoRound {
            name,
            scenario,
            recording,
        },
    ) in (1..).zip(ROUNDS)
    {
        let [file, replies] =
            ["toml", "jsonl"].map(|extension| folder.join(name).with_extension(extension));
        write_whole(Some(&file), scenario.as_bytes())?;
        provenance = measure_in_lab(
            &file,
            &folder,
            &["--round", &round.to_string()],
            (recording, &replies),
        )?;
        run_command(&format!("catchment map {name}.jsonl -o {name}.csv"))?;
    }
    write_whole(
        None,
        format!("{provenance}\nIts routes are set by hand, and its load and ASes are made up.\n")
            .as_bytes(),
    )?;
    show_command(
        "catchment map baseline.jsonl --hitlist hitlist.txt --asn prefix2as.txt",
        "map.html",
    )?;
    show_command(
        "catchment compare baseline.csv prepended.csv",
        "compare.html",
    )?;
    show_command(
        "catchment predict baseline.csv prepended.csv --load load.csv --capacity ams=16k,lax=14k,syd=9k",
        "predict.html",
    )?;
    write_whole(
        None,
        format!(
            "\nThe reports, with charts: map.html, compare.html and predict.html in {}\n",
            folder.display()
        )
        .as_bytes(),
    )
}
