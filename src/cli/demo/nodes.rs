//! The demo of counting nodes.

use std::path::Path;

use super::measure_in_lab;
use crate::audit::{DEFAULT_UPDATE_TIME, Reference, Standards, audit};
use crate::cli::output::OutputFlags;
use crate::cli::tell;
use crate::discovery::{Analysis, Knowledge, inventory};
use crate::formats::observations;
use crate::formats::reference::gazetteer::GAZETTEER;
use crate::formats::reference::{rules, truth};
use crate::io::sink::write_whole;
use crate::report::nodes::NodesReport;

const SCENARIO: &str = include_str!("../../../fixtures/demo/scenario.toml");
const TRUTH: &str = include_str!("../../../fixtures/demo/truth.csv");
const RECORDING: &[u8] = include_bytes!("../../../fixtures/demo/recording.jsonl.gz");

pub(super) fn run(folder: &Path) -> anyhow::Result<()> {
    let [scenario, truth, records, page] = [
        "scenario.toml",
        "truth.csv",
        "observations.jsonl",
        "report.html",
    ]
    .map(|name| folder.join(name));
    write_whole(Some(&scenario), SCENARIO.as_bytes())?;
    write_whole(Some(&truth), TRUTH.as_bytes())?;
    tell("Building a small Internet in network namespaces, and probing it...");
    let origin = measure_in_lab(&scenario, folder, &[], (RECORDING, &records))?;
    let (loaded, truth, rules) = (
        observations::read(&[records], None)?,
        truth::read(&[truth])?,
        rules::built_in(),
    );
    let knowledge = Knowledge::new(&rules, &GAZETTEER);
    let analysis = Analysis::new(&loaded.observations, &knowledge);
    let options = inventory::Options::default();
    let mut report = NodesReport::new(inventory::take(&analysis, &truth, &options));
    report.preface.push(format!(
        "{origin} Some of its nodes have several servers or routers, and one is not the operator's. \
         Its locations and delays are made up."
    ));
    let standards = Standards {
        truth: &truth,
        reference: &Reference::default(),
        routing: None,
        anchors: &[],
        primary: None,
        max_age: None,
        update_time: DEFAULT_UPDATE_TIME,
    };
    report.findings = audit(&analysis, &standards, None).findings;
    OutputFlags::default().write(&report)?;
    OutputFlags::to_file(page.clone()).write(&report)?;
    write_whole(
        None,
        format!("\nThe report, with a map: {}\n", page.display()).as_bytes(),
    )?;
    Ok(())
}
