//! `anyscope nodes`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::input::InputFlags;
use super::output::OutputFlags;
use crate::discovery::{Analysis, Method, inventory};
use crate::model::HOUR;
use crate::render::Format;
use crate::report::nodes::NodesReport;

/// Count and locate the nodes (anycast sites) behind each service address.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope nodes results/ --truth sites.yml -o report.html")]
pub(super) struct Arguments {
    /// Files or folders of observations, or - for standard input. They may be records of `probe`,
    /// tables, or results of Atlas, Globalping, scamper, dig, traceroute or mtr.
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    /// Compare the result with the operator's list of nodes: a table, or a site list from
    /// root-servers.org.
    #[arg(long, visible_alias = "sites", value_name = "FILE")]
    truth: Vec<PathBuf>,

    /// How observations are grouped into nodes. With another than `auto`, or with --all, the
    /// report compares the methods.
    #[arg(long, value_enum, default_value = "auto")]
    method: Method,

    /// Show the evidence for the node that has this name, identifier or router.
    #[arg(long, value_name = "NAME")]
    explain: Option<String>,

    /// Also show the nodes that were seen in each hour or day.
    #[arg(long, value_enum, value_name = "PERIOD")]
    by: Option<Period>,

    #[command(flatten)]
    input: InputFlags,

    #[command(flatten)]
    output: OutputFlags,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Period {
    Hour,
    Day,
}

impl Period {
    fn seconds(self) -> u32 {
        match self {
            Self::Hour => HOUR,
            Self::Day => 24 * HOUR,
        }
    }
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let input = arguments.input.open()?;
    let loaded = input.read(&arguments.files)?;
    let truth = input.truth(&arguments.truth, &loaded.observations)?;
    let knowledge = input.knowledge();
    let analysis = Analysis::new(&loaded.observations, &knowledge);
    let is_page = matches!(arguments.output.format(), Format::Table | Format::Html);
    let asks_for_methods = arguments.output.shows_all() || arguments.method != Method::Auto;
    let options = inventory::Options {
        method: arguments.method,
        skip_comparison: !(is_page && asks_for_methods) || arguments.explain.is_some(),
        history_period: arguments.by.map(Period::seconds),
    };
    let mut report = NodesReport::new(inventory::take(&analysis, &truth, &options));
    report.hints().iter().for_each(super::warn);
    report.damaged_records = loaded.skipped.count;
    if let Some(name) = &arguments.explain {
        report.explain = inventory::find_nodes(&report.services, name)?;
    }
    let provenance = input
        .provenance(&arguments.files, &[&loaded])
        .snapshot_if(arguments.by.is_none());
    arguments.output.write_from(&report, &provenance)?;
    Ok(ExitCode::SUCCESS)
}
