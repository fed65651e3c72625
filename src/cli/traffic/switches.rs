//! `anyscope traffic switches`.

use anyhow::ensure;

use super::captures::{PortFlag, inputs};
use crate::cli::NamedPath;
use crate::cli::output::OutputFlags;
use crate::formats::traffic::captures;
use crate::report::provenance::Provenance;
use crate::report::traffic::switches::SwitchReport;
use crate::traffic::switches::Switches;

/// Merge the nodes' captures by time, and count the clients that change node.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope traffic switches ams=ams.pcap syd=captures/syd")]
pub(super) struct Arguments {
    /// Captures from two or more nodes, as files or folders. Without NODE=, each argument counts as
    /// a separate node.
    #[arg(value_name = "[NODE=]CAPTURE", required = true)]
    captures: Vec<NamedPath>,

    #[command(flatten)]
    port: PortFlag,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let files = captures::find(&inputs(&arguments.captures), |path| {
        path.display().to_string()
    })?;
    let nodes = captures::nodes(&files);
    ensure!(
        nodes.len() > 1,
        "these captures are all of the node {}; give two or more as NODE=CAPTURE",
        nodes[0]
    );
    let mut switches = Switches::default();
    captures::merge(files, &arguments.port.ports(), |node, segment| {
        switches.take(node, segment)
    })?;
    ensure!(
        switches.queries() > 0,
        "the captures have no query over UDP to port {}",
        crate::model::some_of(arguments.port.ports(), 4)
    );
    arguments.output.write_from(
        &SwitchReport { switches, nodes },
        &Provenance::of_files(arguments.captures.iter().map(|named| &named.path)),
    )
}
