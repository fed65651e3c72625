//! Completes a set of delegations by asking a resolver.

use std::net::SocketAddr;

use futures_util::{StreamExt, stream};
use tracing::warn;

use super::resolve::{LOOKUPS_AT_ONCE, Resolver};
use crate::model::Delegations;

/// Looks up the name servers of `zones`, and then the addresses of all name servers that lack one.
///
/// Without a `resolver`, the system's is asked. A lookup that fails leaves its name as it was.
pub(crate) async fn look_up(
    resolver: Option<SocketAddr>,
    zones: &[&str],
    delegations: &mut Delegations,
) -> anyhow::Result<()> {
    let resolver = &Resolver::new(resolver)?;
    let mut answers = stream::iter(zones)
        .map(|zone| async move { (zone, resolver.name_servers(zone).await) })
        .buffered(LOOKUPS_AT_ONCE);
    while let Some((zone, answer)) = answers.next().await {
        match answer {
            Ok(servers) => {
                for server in servers {
                    delegations.add_server(zone, server);
                }
            }
            Err(cause) => warn!("{zone}: {cause}"),
        }
    }
    let mut answers = stream::iter(delegations.servers_without_address())
        .map(|name| async move { (resolver.addresses(&name).await, name) })
        .buffered(LOOKUPS_AT_ONCE);
    while let Some((answer, name)) = answers.next().await {
        for address in answer.unwrap_or_default() {
            delegations.add_address(&name, address);
        }
    }
    Ok(())
}
