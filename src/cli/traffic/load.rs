//! `anyscope traffic load`.

use std::path::PathBuf;

use super::SelectionFlags;
use crate::cli::lookup::ScopeFlags;
use crate::cli::output::OutputFlags;
use crate::report::traffic::load::LoadReport;
use crate::traffic::load;

/// Load by node, block and hour. `-o FILE.csv` saves the table that `catchment predict` reads.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope traffic load traffic -o load.csv")]
pub(super) struct Arguments {
    /// Folders that `traffic extract` has written.
    #[arg(value_name = "DIR", required = true)]
    folders: Vec<PathBuf>,

    /// Give CSV a row for each client, and not for each block and hour.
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
        .with(&arguments.folders, true, |placed| {
            let is_local = arguments
                .scopes
                .read(&placed.traffic.nodes)?
                .iter()
                .map(|entry| entry.is_local())
                .collect();
            arguments.output.write(&LoadReport {
                placed,
                nodes: load::by_node(placed),
                is_local,
                lists_clients: arguments.clients,
            })
        })
}
