//! `anyscope targets`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{bail, ensure};

use super::output::OutputFlags;
use super::{parse_resolver, runtime, warn};
use crate::formats::reference::{targets, zone_file};
use crate::formats::wire::dns::canonical_name;
use crate::model::{Delegations, Target, TldKind, ZoneFilter, plural, some_of};
use crate::probe::delegations::look_up;
use crate::report::targets::TargetsReport;

/// Make a target list from a zone file or from zone names. With neither, list the root servers.
///
/// When the output is a pipe or a file, it writes CSV, which `probe --targets` reads.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope targets --zone-file root.zone --tlds country-code -o cctlds.csv"
)]
pub(super) struct Arguments {
    /// A zone whose name servers to list. They are looked up in the DNS, unless --zone-file is
    /// given.
    #[arg(value_name = "ZONE", value_parser = canonical_name)]
    zones: Vec<String>,

    /// Take the delegations and addresses from this zone file, such as the root zone.
    #[arg(long, value_name = "FILE")]
    zone_file: Vec<PathBuf>,

    /// The zone's name, for a zone file that has no $ORIGIN.
    #[arg(long, value_name = "NAME", value_parser = canonical_name, requires = "zone_file")]
    origin: Option<String>,

    /// Keep only top-level domains of these kinds.
    #[arg(long, value_enum, value_name = "KIND", value_delimiter = ',')]
    tlds: Vec<Kind>,

    /// Keep only IPv4 addresses.
    #[arg(short = '4', long, conflicts_with = "ipv6")]
    ipv4: bool,

    /// Keep only IPv6 addresses.
    #[arg(short = '6', long)]
    ipv6: bool,

    /// Keep one address for each provider in each /24 or /48, which makes a survey much cheaper.
    #[arg(long)]
    one_per_block: bool,

    /// The resolver for lookups [default: the system's resolver, or no lookups with --zone-file].
    #[arg(long, value_name = "ADDR", value_parser = parse_resolver)]
    resolver: Option<SocketAddr>,

    #[command(flatten)]
    output: OutputFlags,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    #[value(alias = "cc")]
    CountryCode,
    Generic,
    #[value(alias = "idn", alias = "internationalized")]
    Internationalised,
}

impl From<Kind> for TldKind {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::CountryCode => Self::CountryCode,
            Kind::Generic => Self::Generic,
            Kind::Internationalised => Self::Internationalised,
        }
    }
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let mut list = match (&arguments.zones[..], &arguments.zone_file[..]) {
        ([], []) if !arguments.tlds.is_empty() => {
            bail!("--tlds needs the root zone; give it with --zone-file")
        }
        ([], []) => targets::root_servers(),
        _ => from_delegations(arguments)?,
    };
    list.retain(|target| match target.endpoint.address() {
        Some(IpAddr::V4(_)) => !arguments.ipv6,
        _ => !arguments.ipv4,
    });
    if arguments.one_per_block {
        let mut seen = std::collections::HashSet::new();
        list.retain(|target| seen.insert(target.block_and_provider()));
    }
    ensure!(
        !list.is_empty(),
        "no name server with an address is left to list"
    );
    arguments.output.write_data(&TargetsReport(list))?;
    Ok(ExitCode::SUCCESS)
}

fn from_delegations(arguments: &Arguments) -> anyhow::Result<Vec<Target>> {
    let mut delegations = Delegations::default();
    for path in &arguments.zone_file {
        zone_file::read_all_delegations(path, arguments.origin.as_deref(), &mut delegations)?;
    }
    let filter = ZoneFilter {
        names: arguments.zones.clone(),
        kinds: arguments.tlds.iter().map(|&kind| kind.into()).collect(),
    };
    delegations.retain(&filter);
    let missing = delegations.missing_zones(&filter);
    if arguments.zone_file.is_empty() || arguments.resolver.is_some() {
        runtime()?.block_on(look_up(arguments.resolver, &missing, &mut delegations))?;
    } else if !missing.is_empty() {
        warn(format!(
            "the zone file does not delegate {}",
            some_of(missing, 5)
        ));
    }
    let unknown = delegations.servers_without_address();
    if !unknown.is_empty() {
        warn(format!(
            "left out because no address is known: {} ({})",
            plural(unknown.len(), "name server"),
            some_of(unknown, 5)
        ));
    }
    Ok(delegations.targets())
}
