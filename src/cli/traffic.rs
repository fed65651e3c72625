//! `anyscope traffic`.

mod captures;
mod extract;

mod latency;
mod load;
mod share;
mod solicit;
mod switches;
mod watch;

use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::ensure;

use super::lookup::{AsnFlag, GeoFlag};
use crate::formats::traffic::store::list::list;
use crate::formats::traffic::store::read::{self, Filter};
use crate::io::cells;
use crate::model::{Asn, HOUR, Locator, Time, some_of};
use crate::report::provenance::Provenance;
use crate::traffic::clients::LocatedTraffic;

/// Measure client RTTs and load from packet captures of a name server's own traffic.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope demo traffic")]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Extract(extract::Arguments),
    Latency(latency::Arguments),
    Watch(watch::Arguments),
    Solicit(solicit::Arguments),
    Load(load::Arguments),
    Switches(switches::Arguments),
    Share(share::Arguments),
}

impl Arguments {
    pub(super) fn is_daemon(&self) -> bool {
        matches!(self.command, Command::Watch(_))
    }
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    match &arguments.command {
        Command::Extract(arguments) => return extract::run(arguments),
        Command::Latency(arguments) => latency::run(arguments)?,
        Command::Watch(arguments) => watch::run(arguments)?,
        Command::Solicit(arguments) => solicit::run(arguments)?,
        Command::Load(arguments) => load::run(arguments)?,
        Command::Switches(arguments) => switches::run(arguments)?,
        Command::Share(arguments) => share::run(arguments)?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Which part of the traffic to look at, and what is known of its clients.
#[derive(clap::Args)]
#[command(next_help_heading = "Input")]
struct SelectionFlags {
    #[command(flatten)]
    asn: AsnFlag,

    #[command(flatten)]
    geo: GeoFlag,

    /// Include only traffic from this UTC time on, such as "2026-01-02 15:00". Queries are counted
    /// in whole hours.
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    start: Option<Time>,

    /// Include only traffic before this time.
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    stop: Option<Time>,

    /// Include only traffic at these nodes.
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    node: Vec<String>,

    /// Include only traffic to this service address.
    #[arg(long, value_name = "ADDR")]
    service: Vec<IpAddr>,

    /// Include only clients in these ASes.
    #[arg(long = "as", value_name = "ASN", value_delimiter = ',')]
    #[arg(value_parser = parse_asn, requires = "asn")]
    ases: Vec<Asn>,
}

fn parse_time(text: &str) -> Result<Time, String> {
    match text.parse::<u32>() {
        Ok(1990..2100 | 19_900_101..21_000_000) => {
            Err("may be a date or Unix time; write a date as 2026-01-02".to_owned())
        }
        _ => cells::time(text),
    }
}

fn parse_asn(text: &str) -> Result<Asn, String> {
    text.to_ascii_lowercase()
        .trim_start_matches("as")
        .parse()
        .map(Asn)
        .map_err(|_| "expected an AS number such as 64496".to_owned())
}

/// Which tables of the store a report needs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Tables {
    SamplesAndCounts,
    CountsOnly,
}

impl SelectionFlags {
    fn provenance(&self, folders: &[PathBuf], located: &LocatedTraffic<'_>) -> Provenance {
        let provenance = Provenance::of_traffic(folders, &located.traffic);
        match &self.ases[..] {
            [] => provenance,
            ases => provenance.qualified(&format!(
                " from {} alone (every share is of that traffic)",
                some_of(ases, usize::MAX)
            )),
        }
    }

    /// Reads the chosen traffic and passes it to `report`, with the lookup tables that it borrows.
    fn with_traffic<T>(
        &self,
        folders: &[PathBuf],
        tables: Tables,
        report: impl FnOnce(&LocatedTraffic<'_>) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let listing = list(folders)?;
        listing.check_nodes(&self.node)?;
        let counts_only = tables == Tables::CountsOnly;
        if counts_only && self.node.is_empty() && self.start.or(self.stop).is_none() {
            listing.uneven_captures().iter().for_each(super::warn);
        }
        let splits_hour = |time: Option<Time>| time.is_some_and(|time| time.floor(HOUR) != time);
        if counts_only && (splits_hour(self.start) || splits_hour(self.stop)) {
            super::warn(
                "queries are counted by whole hours, \
                 so some from outside --start and --stop are included",
            );
        }
        let origins = self.asn.read()?;
        let geo = self.geo.read()?;
        let filter = Filter {
            start: self.start,
            stop: self.stop,
            nodes: self.node.clone(),
            services: self.service.clone(),
            counts_only,
        };
        let mut located = LocatedTraffic::new(
            read::read(&listing, &filter)?,
            origins.as_ref(),
            geo.as_ref().map(|geo| geo as &dyn Locator),
        );
        if !self.ases.is_empty() {
            located.retain_ases(&self.ases);
        }
        let days = listing.days();
        ensure!(
            located.traffic.end().is_some(),
            "nothing passes these filters; the traffic is from {} to {}",
            days.start().date(),
            days.end().date()
        );
        report(&located)
    }
}
