//! Finds zones' name servers, by asking a resolver and each zone's parent.

use std::net::{IpAddr, SocketAddr};

use futures_util::{StreamExt, stream};
use tracing::warn;

use super::parent::{Delegation, Parents};
use super::resolve::{LOOKUPS_AT_ONCE, Resolver};
use crate::model::{Delegations, Prefixes};

/// Each has a dozen lookups under way, and all may have the same parent.
const ZONES_AT_ONCE: usize = 4;

/// One for each zone. Without a `resolver`, the system's is asked. Name servers are asked at `port`.
pub(crate) async fn ask_both_sides(
    resolver: Option<SocketAddr>,
    zones: &[&str],
    port: u16,
    exclusions: &Prefixes,
    sources: &[IpAddr],
) -> anyhow::Result<Vec<Delegation>> {
    if zones.is_empty() {
        return Ok(Vec::new());
    }
    let resolver = Resolver::new(resolver)?;
    let parents = Parents::new(&resolver, port, exclusions, sources);
    let all = stream::iter(zones).map(|zone| parents.delegation(zone));
    Ok(all.buffered(ZONES_AT_ONCE).collect().await)
}

/// Looks up the name servers of `zones`, and then the addresses of all name servers that lack one.
///
/// A lookup that fails leaves its name as it was.
pub(crate) async fn look_up(
    resolver: Option<SocketAddr>,
    zones: &[&str],
    delegations: &mut Delegations,
) -> anyhow::Result<()> {
    let unknown = delegations.servers_without_address();
    let found = ask_both_sides(resolver, zones, 53, &Prefixes::default(), &[]).await?;
    for (zone, delegation) in zones.iter().zip(found) {
        if let Some(cause) = &delegation.failure {
            warn!("{zone}: {cause}");
        }
        delegations.add_zone(zone, &delegation.servers);
        if !delegation.lookups.is_empty() {
            delegations.with_parent.insert((*zone).to_owned());
        }
    }
    let resolver = &Resolver::new(resolver)?;
    let mut answers = stream::iter(unknown)
        .map(|name| async move { (resolver.addresses(&name).await, name) })
        .buffered(LOOKUPS_AT_ONCE);
    while let Some((answer, name)) = answers.next().await {
        for address in answer.unwrap_or_default() {
            delegations.add_address(&name, address);
        }
    }
    Ok(())
}
