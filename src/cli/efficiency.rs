//! `anyscope efficiency`.

pub(super) mod measure;
mod report;

use std::net::IpAddr;
use std::process::ExitCode;

use anyhow::{Context, ensure};

use super::NamedPath;
use crate::formats::reference::truth;
use crate::model::{SERVICE, TruthEntry};

/// Measure whether routing takes clients to their lowest-RTT node, and how much each node helps.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope efficiency report rtts.csv --without ams,lhr")]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Probe(measure::Probe),
    Ping(measure::Ping),
    Report(report::Arguments),
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    match &arguments.command {
        Command::Probe(arguments) => measure::probe(arguments)?,
        Command::Ping(arguments) => return measure::ping(arguments),
        Command::Report(arguments) => report::run(arguments)?,
    }
    Ok(ExitCode::SUCCESS)
}

#[derive(clap::Args)]
struct UnicastFlag {
    /// A node's unicast address, as in ams=192.0.2.10, or a table with the columns node, address
    /// and optionally scope.
    #[arg(long, value_name = "NODE=ADDR|FILE", value_delimiter = ',')]
    unicast: Vec<NamedPath>,
}

impl UnicastFlag {
    /// The nodes, each with at least one address.
    fn read(&self) -> anyhow::Result<Vec<TruthEntry>> {
        let mut entries = Vec::new();
        for NamedPath { name, path } in &self.unicast {
            match name {
                Some(node) => {
                    let text = path.to_string_lossy();
                    let address: IpAddr = text.parse().ok().with_context(|| {
                        format!("--unicast {node}={text}: expected an IP address")
                    })?;
                    entries.push(TruthEntry {
                        addresses: vec![address.to_canonical()],
                        ..TruthEntry::named(node)
                    });
                }
                None => entries.extend(truth::read(std::slice::from_ref(path))?.entries),
            }
        }
        for entry in &entries {
            ensure!(
                !entry.addresses.is_empty(),
                "--unicast gives no address for {}",
                entry.name
            );
            ensure!(
                !entry.name.eq_ignore_ascii_case(SERVICE),
                "a node cannot be called {SERVICE}"
            );
        }
        Ok(entries)
    }
}
