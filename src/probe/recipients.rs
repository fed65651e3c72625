//! Decides which addresses `catchment` and `efficiency` send to, and in what order.
//!
//! A bad line in a list is an error here, where other inputs would skip it: the file may not be
//! what the user thinks, and a packet cannot be called back. Lists are shuffled, so that no network
//! gets all of its pings at once.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use anyhow::{anyhow, bail, ensure};
use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use rand::seq::SliceRandom;
use tracing::{debug, info};

use super::timing::ClientWithQueries;
use crate::formats::catchment::hitlist;
use crate::formats::observations::round_trips;
use crate::io::Skipped;
use crate::model::{
    Block, Destination, Hitlist, Prefixes, SERVICE, Scope, TruthEntry, is_unicast, plural,
};

fn refuse_bad_lines(skipped: &Skipped, list: &str) -> anyhow::Result<()> {
    if let Some(first) = skipped.examples.first() {
        let lines = plural(skipped.count, "bad line");
        bail!("{first}; the {list} has {lines}, and nothing was sent");
    }
    Ok(())
}

fn log_left_out(count: usize, noun: &str, reason: &str) {
    if count > 0 {
        info!("left out, {reason}: {}", plural(count, noun));
    }
}

fn has_source_for(address: IpAddr, sources: &[IpAddr]) -> bool {
    sources
        .iter()
        .any(|source| source.is_ipv4() == address.is_ipv4())
}

/// Reads a hitlist, and keeps the addresses that may be pinged from these sources.
pub(crate) fn read_hitlist(
    path: &Path,
    sources: &[IpAddr],
    exclusions: &Prefixes,
) -> anyhow::Result<Hitlist> {
    let (mut hitlist, skipped) = hitlist::read(path)?;
    refuse_bad_lines(&skipped, "hitlist")?;
    let excluded = hitlist.remove(|address| exclusions.contains(address));
    log_left_out(excluded, "address", "because of --exclude");
    let not_unicast = hitlist.remove(|address| !is_unicast(address));
    log_left_out(
        not_unicast,
        "address",
        "because they are not unicast addresses",
    );
    let without_source = hitlist.remove(|address| !has_source_for(address, sources));
    log_left_out(
        without_source,
        "address",
        "because there is no --source of their address family",
    );
    ensure!(
        hitlist.addresses() > 0,
        "{}: no address is left to ping",
        path.display()
    );
    debug!(
        "{}: {} may be pinged",
        path.display(),
        plural(hitlist.addresses(), "address")
    );
    Ok(hitlist)
}

/// One address of each block that has not answered yet. Attempt 1 takes each block's best address.
pub(crate) fn silent_targets(
    hitlist: &Hitlist,
    attempt: u8,
    seed: u64,
    has_answered: impl Fn(Block) -> bool,
) -> Vec<IpAddr> {
    let mut targets: Vec<_> = hitlist
        .targets(usize::from(attempt) - 1)
        .filter(|&target| !has_answered(Block::of(target)))
        .collect();
    targets.shuffle(&mut ChaCha8Rng::seed_from_u64(seed));
    debug!(
        "attempt {attempt}: {}, shuffled with seed {seed}",
        plural(targets.len(), "target")
    );
    targets
}

/// Reads a list of clients, and keeps those that may be pinged.
pub(crate) fn read_clients(
    path: &Path,
    exclusions: &Prefixes,
    seed: u64,
) -> anyhow::Result<Vec<ClientWithQueries>> {
    let (listed, skipped) = round_trips::read_clients(path, &["client", "address"])?;
    refuse_bad_lines(&skipped, "list")?;
    if let Some(block) = listed
        .keys()
        .find(|client| client.prefix_len() < client.max_prefix_len())
    {
        bail!(
            "{}: {block} is a block and not an address; pings need traffic that was extracted \
             without --blocks",
            path.display()
        );
    }
    let mut clients: Vec<_> = listed
        .iter()
        .map(|(client, &queries)| (client.addr(), queries))
        .filter(|&(address, _)| is_unicast(address) && !exclusions.contains(address))
        .collect();
    let left_out = listed.len() - clients.len();
    log_left_out(
        left_out,
        "client",
        "because they are excluded or not unicast addresses",
    );
    ensure!(
        !clients.is_empty(),
        "{}: no client is left to ping",
        path.display()
    );
    clients.shuffle(&mut ChaCha8Rng::seed_from_u64(seed));
    Ok(clients)
}

/// Keeps the clients that a source of their family can ping. Without any source the system chooses
/// one, so all are kept.
pub(crate) fn keep_clients_with_source(
    clients: &mut Vec<ClientWithQueries>,
    sources: &[IpAddr],
) -> anyhow::Result<()> {
    let before = clients.len();
    clients.retain(|&(address, _)| sources.is_empty() || has_source_for(address, sources));
    let left_out = before - clients.len();
    log_left_out(
        left_out,
        "client",
        "because there is no --source of their address family",
    );
    ensure!(!clients.is_empty(), "no client is left to ping");
    Ok(())
}

/// The service, followed by the nodes' own addresses. Addresses of the other family are left out,
/// since their paths differ.
pub(crate) fn destinations(
    service: SocketAddr,
    nodes: &[TruthEntry],
) -> anyhow::Result<Vec<Destination>> {
    let mut destinations = vec![Destination {
        node: SERVICE.to_owned(),
        address: service,
        scope: None,
    }];
    for node in nodes {
        let parse_scope = |scope: &str| {
            Scope::parse(scope)
                .map_err(|cause| anyhow!("the scope {scope:?} of {} {cause}", node.name))
        };
        let scope = node.scope.as_deref().map(parse_scope).transpose()?;
        ensure!(
            !node.addresses.contains(&service.ip()),
            "{} is given the service's address; it needs one of its own",
            node.name
        );
        let same_family = node
            .addresses
            .iter()
            .filter(|address| address.is_ipv4() == service.is_ipv4());
        destinations.extend(same_family.map(|&address| Destination {
            node: node.name.clone(),
            address: SocketAddr::new(address, service.port()),
            scope,
        }));
    }
    ensure!(
        destinations.len() > 1,
        "give the nodes' unicast addresses with --unicast, in the same address family as the \
         service"
    );
    Ok(destinations)
}
