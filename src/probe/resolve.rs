//! Looks up zones' name servers, and the addresses of names.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use hickory_proto::rr::{RData, RecordType};
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;

/// Names looked up at once: quick for a list, and no burden to a resolver.
pub(crate) const LOOKUPS_AT_ONCE: usize = 16;

/// A resolver may have to ask several servers before it can answer.
const TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Resolver(TokioResolver);

impl Resolver {
    /// Uses `server` alone, or without one the system's configuration.
    pub(crate) fn new(server: Option<SocketAddr>) -> anyhow::Result<Self> {
        let mut builder = match server {
            Some(server) => {
                let mut config = NameServerConfig::udp_and_tcp(server.ip());
                for connection in &mut config.connections {
                    connection.port = server.port();
                }
                let config = ResolverConfig::from_name_servers(vec![config]);
                let mut builder =
                    TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
                builder.options_mut().use_hosts_file = ResolveHosts::Never;
                builder
            }
            None => TokioResolver::builder_tokio()
                .context("no resolver is configured; name one with --resolver")?,
        };
        builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        builder.options_mut().timeout = TIMEOUT;
        Ok(Self(builder.build()?))
    }

    /// A zone's name servers, in lower case with the final dot.
    pub(crate) async fn name_servers(&self, zone: &str) -> Result<Vec<String>, String> {
        let found = self
            .0
            .lookup(zone, RecordType::NS)
            .await
            .map_err(|error| describe(&error, "the name is not a zone"))?;
        let servers = found
            .answers()
            .iter()
            .filter_map(|record| match &record.data {
                RData::NS(server) => Some(server.0.to_lowercase().to_ascii()),
                _ => None,
            });
        Ok(servers.collect())
    }

    /// All of a name's addresses, sorted. No search list applies.
    pub(crate) async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>, String> {
        let absolute = format!("{}.", name.trim_end_matches('.'));
        let found = self
            .0
            .lookup_ip(absolute)
            .await
            .map_err(|error| describe(&error, "the name has no address"))?;
        let mut addresses: Vec<_> = found.iter().map(|address| address.to_canonical()).collect();
        addresses.sort_unstable();
        Ok(addresses)
    }
}

fn describe(error: &NetError, when_empty: &str) -> String {
    if error.is_nx_domain() {
        "no such name".to_owned()
    } else if error.is_no_records_found() {
        when_empty.to_owned()
    } else {
        format!("the resolver gave no answer: {error}")
    }
}
