//! The flags that the commands which read captures share.

use std::path::Path;

use crate::cli::NamedPath;
use crate::formats::traffic::captures::CaptureInput;
use crate::monitor::traffic::ingest::IngestOptions;

#[derive(clap::Args)]
pub(super) struct PortFlag {
    /// The name server's port.
    #[arg(long, value_name = "N", default_value_t = 53)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    pub(super) port: u16,
}

#[derive(clap::Args)]
pub(super) struct IngestFlags {
    #[command(flatten)]
    port: PortFlag,

    /// Keep each client's block (/24 or /48), and not its address.
    #[arg(long)]
    blocks: bool,
}

impl IngestFlags {
    pub(super) fn options(&self, store: &Path) -> IngestOptions {
        IngestOptions {
            store: store.to_owned(),
            port: self.port.port,
            keeps_blocks: self.blocks,
        }
    }
}

pub(super) fn inputs(paths: &[NamedPath]) -> Vec<CaptureInput> {
    let input = |named: &NamedPath| CaptureInput {
        node: named.name.clone(),
        path: named.path.clone(),
    };
    paths.iter().map(input).collect()
}
