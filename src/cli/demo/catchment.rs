//! The demo of catchments: two rounds in a lab, compared and weighed by a made-up load.

use std::path::Path;

use super::{measure_in_lab, run_command, show_command};
use crate::cli::tell;
use crate::io::sink::write_whole;

/// Each with its scenario and its recording.
const ROUNDS: [(&str, &str, &[u8]); 2] = [
    (
        "baseline",
        include_str!("../../../fixtures/demo/catchment/baseline.toml"),
        include_bytes!("../../../fixtures/demo/catchment/baseline.jsonl.gz"),
    ),
    (
        "prepended",
        include_str!("../../../fixtures/demo/catchment/prepended.toml"),
        include_bytes!("../../../fixtures/demo/catchment/prepended.jsonl.gz"),
    ),
];

/// The scenarios' networks, in order: queries an hour from each block, and the busiest hour in UTC.
const NETWORKS: [(f64, f64); 6] = [
    (900e3, 13.0),
    (150e3, 12.0),
    (600e3, 18.0),
    (300e3, 21.0),
    (450e3, 5.0),
    (100e3, 2.0),
];
const BLOCKS_A_NETWORK: usize = 32;

/// The last eight blocks are in no network, and so stay silent.
const BLOCKS: usize = 200;

/// One AS has both American networks.
const ORIGINS: &str = "198.19.0.0\t19\t64496\n198.19.32.0\t19\t64497\n198.19.64.0\t18\t64498\n198.19.128.0\t19\t64499\n198.19.160.0\t19\t64500\n";

fn load() -> String {
    let mut table = "block,hour,queries\n".to_owned();
    for block in 0..BLOCKS {
        let (mean, busiest) = NETWORKS[block / BLOCKS_A_NETWORK % NETWORKS.len()];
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
    write(
        "hitlist.txt",
        &(0..BLOCKS)
            .map(|block| format!("198.19.{block}.1\n"))
            .collect::<String>(),
    )?;
    write("load.csv", &load())?;
    write("prefix2as.txt", ORIGINS)?;
    tell(
        "Building a small Internet in network namespaces, and pinging it from the anycast prefix...",
    );
    let mut origin = String::new();
    for (round, (name, scenario, recording)) in (1..).zip(ROUNDS) {
        let [file, replies] =
            ["toml", "jsonl"].map(|extension| folder.join(name).with_extension(extension));
        write_whole(Some(&file), scenario.as_bytes())?;
        origin = measure_in_lab(
            &file,
            &folder,
            &["--round", &round.to_string()],
            (recording, &replies),
        )?;
        run_command(&format!("catchment map {name}.jsonl -o {name}.csv"))?;
    }
    write_whole(
        None,
        format!("{origin}\nIts routes are set by hand, and its load and ASes are made up.\n")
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
