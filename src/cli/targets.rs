//! `anyscope targets`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{bail, ensure};
use futures_util::{StreamExt, stream};

use super::output::OutputFlags;
use super::{parse_resolver, runtime, warn};
use crate::formats::reference::{targets, zone_file};
use crate::formats::wire::dns::canonical_name;
use crate::io::source;
use crate::model::{Delegations, Target, TldKind, plural, some_of};
use crate::probe::{LOOKUPS_AT_ONCE, Resolver};
use crate::report::targets::TargetsReport;

/// Make a target list from a zone file or from zone names. With neither, list the root servers.
///
/// Into a pipe or a file it writes CSV, which `probe --targets` reads.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope targets --zone-file root.zone --tlds country-code -o cctlds.csv"
)]
pub(super) struct Arguments {
    /// A zone whose name servers to list. They are looked up, unless there is a zone file.
    #[arg(value_name = "ZONE", value_parser = canonical_name)]
    zones: Vec<String>,

    /// Take the delegations and addresses from this zone file, such as the root zone.
    #[arg(long, value_name = "FILE")]
    zone_file: Vec<PathBuf>,

    /// Keep only top-level domains of these kinds.
    #[arg(long, value_enum, value_name = "KIND", value_delimiter = ',')]
    tlds: Vec<Kind>,

    /// Keep only IPv4 addresses.
    #[arg(short = '4', long, conflicts_with = "ipv6")]
    ipv4: bool,

    /// Keep only IPv6 addresses.
    #[arg(short = '6', long)]
    ipv6: bool,

    /// The resolver to ask [default: the system's; with a zone file, none].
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

impl Arguments {
    fn keeps(&self, zone: &str) -> bool {
        let by_kind = self
            .tlds
            .iter()
            .any(|&kind| TldKind::of(zone) == Some(kind.into()));
        (self.tlds.is_empty() || by_kind)
            && (self.zones.is_empty() || self.zones.iter().any(|asked| asked == zone))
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
    let is_ipv4 = |target: &Target| {
        target
            .endpoint
            .address()
            .is_some_and(|address| address.is_ipv4())
    };
    list.retain(|target| {
        if is_ipv4(target) {
            !arguments.ipv6
        } else {
            !arguments.ipv4
        }
    });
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
        for file in source::files_of(path)? {
            zone_file::read_delegations(&file, &mut delegations)?
                .warnings()
                .iter()
                .for_each(warn);
        }
    }
    delegations.servers.retain(|zone, _| arguments.keeps(zone));
    let missing: Vec<&String> = arguments
        .zones
        .iter()
        .filter(|zone| arguments.keeps(zone) && !delegations.servers.contains_key(*zone))
        .collect();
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
            "left out, for having no known address: {} ({})",
            plural(unknown.len(), "name server"),
            some_of(unknown, 5)
        ));
    }
    Ok(delegations.targets())
}

async fn look_up(
    server: Option<SocketAddr>,
    zones: &[&String],
    delegations: &mut Delegations,
) -> anyhow::Result<()> {
    let resolver = &Resolver::new(server)?;
    let mut answers = stream::iter(zones)
        .map(|zone| async move { (zone, resolver.name_servers(zone).await) })
        .buffered(LOOKUPS_AT_ONCE);
    while let Some((zone, answer)) = answers.next().await {
        match answer {
            Ok(servers) => servers
                .into_iter()
                .for_each(|server| delegations.add_server(zone, server)),
            Err(cause) => warn(format!("{zone}: {cause}")),
        }
    }
    let names = stream::iter(delegations.servers_without_address());
    let mut answers = names
        .map(|name| async move { (resolver.addresses(&name).await, name) })
        .buffered(LOOKUPS_AT_ONCE);
    while let Some((answer, name)) = answers.next().await {
        for address in answer.unwrap_or_default() {
            delegations.add_address(&name, address);
        }
    }
    Ok(())
}
