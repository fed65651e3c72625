//! The flags and the signal handling that the commands which read captures share.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::cli::{EXIT_INTERRUPTED, NamedPath, interrupted, runtime};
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

/// Returns a flag that Ctrl-C or SIGTERM sets.
///
/// A second signal ends the process, in case it is stuck reading a pipe.
pub(super) fn stop_flag() -> anyhow::Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    let runtime = runtime()?;
    let shared = Arc::clone(&flag);
    std::thread::spawn(move || {
        if runtime.block_on(interrupted()).is_ok() {
            shared.store(true, Ordering::Relaxed);
            if runtime.block_on(interrupted()).is_ok() {
                std::process::exit(EXIT_INTERRUPTED.into());
            }
        }
    });
    Ok(flag)
}
