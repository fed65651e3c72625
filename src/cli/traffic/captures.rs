//! The flags that the commands which read captures share.

use std::collections::BTreeSet;
use std::path::Path;

use crate::cli::NamedPath;
use crate::formats::traffic::captures::CaptureInput;
use crate::monitor::traffic::ingest::IngestOptions;

#[derive(clap::Args)]
pub(super) struct PortFlag {
    /// The name server's port. May be repeated, as for 53 and 853.
    #[arg(long, value_name = "N", default_value = "53", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    port: Vec<u16>,
}

impl PortFlag {
    pub(super) fn ports(&self) -> BTreeSet<u16> {
        self.port.iter().copied().collect()
    }
}

#[derive(clap::Args)]
pub(super) struct IngestFlags {
    #[command(flatten)]
    port: PortFlag,

    /// Store each client's block (/24 or /48) instead of its address.
    #[arg(long)]
    blocks: bool,
}

impl IngestFlags {
    pub(super) fn options(&self, store: &Path) -> IngestOptions {
        IngestOptions {
            store: store.to_owned(),
            ports: self.port.ports(),
            returns_samples: false,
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
