//! `anyscope traffic load`.

use std::path::PathBuf;

use super::{SelectionFlags, Tables};
use crate::cli::lookup::ScopeFlags;
use crate::cli::output::OutputFlags;
use crate::report::traffic::load::LoadReport;
use crate::traffic::load;

/// Report the query load by node, block and hour. `-o FILE.csv` saves the table that `catchment
/// predict` reads.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope traffic load traffic -o load.csv")]
pub(super) struct Arguments {
    /// Folders that `traffic extract` has written.
    #[arg(value_name = "DIR", required = true)]
    folders: Vec<PathBuf>,

    /// In CSV, write one row per client instead of one per block and hour.
    #[arg(long)]
    clients: bool,

    #[command(flatten)]
    scopes: ScopeFlags,

    #[command(flatten)]
    selection: SelectionFlags,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    arguments
        .selection
        .with_traffic(&arguments.folders, Tables::CountsOnly, |located| {
            let is_local = arguments
                .scopes
                .read(&located.traffic.nodes)?
                .iter()
                .map(|entry| entry.is_local())
                .collect();
            arguments.output.write_from(
                &LoadReport {
                    located,
                    nodes: load::by_node(located),
                    is_local,
                    lists_clients: arguments.clients,
                    shows_all: arguments.output.shows_all(),
                },
                &arguments.selection.provenance(&arguments.folders, located),
            )
        })
}
