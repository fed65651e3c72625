//! Chooses the networks to ask back over TCP ("Old but Gold", section 2.1.2).

use std::collections::BTreeMap;

use ipnet::IpNet;

use crate::model::{HOUR, Time, Traffic};

/// A network that does not come over TCP is asked again after this many seconds.
pub(crate) const RETRY_AFTER: u32 = 7 * 24 * HOUR;

/// A network that got this many truncated replies, and never came over TCP, is given up on.
const MAX_IGNORED_TRUNCATIONS: f64 = 5.0;

pub(crate) struct SolicitOptions {
    /// A network with fewer samples in the last hour is listed.
    pub(crate) min_samples: usize,
    /// The share of replies that the rules truncate.
    pub(crate) share: f64,
    pub(crate) max_networks: usize,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Network {
    /// The queries and the samples of the last hour.
    pub(crate) queries: u64,
    pub(crate) samples: usize,
    /// The truncated replies since it last used TCP.
    pub(crate) truncated: u64,
    /// The queries since it last used TCP, as far as it was listed at the time.
    queries_while_listed: u64,
    last_tcp: Option<Time>,
}

#[derive(Default)]
pub(crate) struct NetworkChoice {
    /// The networks to ask, the busiest first.
    pub(crate) listed: Vec<(IpNet, Network)>,
    /// Those that do not come back over TCP.
    pub(crate) dropped: Vec<(IpNet, Network)>,
    /// How many more would be listed without the limit.
    pub(crate) over_the_cap: usize,
    /// How many have enough samples.
    pub(crate) covered: usize,
    /// For the next run: since when each listed or dropped network has been asked in vain.
    pub(crate) asked_since: BTreeMap<IpNet, Time>,
}

/// A /24 or a /56; or the /48, where only blocks were kept.
fn network_of(client: IpNet) -> IpNet {
    IpNet::new_assert(
        client.addr(),
        client
            .prefix_len()
            .min(if client.addr().is_ipv4() { 24 } else { 56 }),
    )
    .trunc()
}

/// Chooses by the hour that ends at `now`.
///
/// Queries are counted by whole hours of the clock, so some older ones may be included.
pub(crate) fn choose(
    traffic: &Traffic,
    now: Time,
    options: &SolicitOptions,
    asked_since: &BTreeMap<IpNet, Time>,
) -> NetworkChoice {
    let mut networks: BTreeMap<IpNet, Network> = BTreeMap::new();
    let is_recent = |time: Time| now.0.saturating_sub(time.0) < HOUR;
    for sample in &traffic.samples {
        let network = networks
            .entry(network_of(traffic.client(sample.path)))
            .or_default();
        network.samples += usize::from(is_recent(sample.time));
        network.last_tcp = network.last_tcp.max(Some(sample.time));
    }
    for row in traffic
        .counts
        .iter()
        .filter(|row| row.counts.tcp_queries > 0)
    {
        let network = networks
            .entry(network_of(traffic.client(row.path)))
            .or_default();
        network.last_tcp = network.last_tcp.max(Some(row.hour));
    }
    let since = |prefix: &IpNet| {
        asked_since
            .get(prefix)
            .copied()
            .filter(|since| now.seconds_from(*since) < RETRY_AFTER)
    };
    for row in &traffic.counts {
        let prefix = network_of(traffic.client(row.path));
        let network = networks.entry(prefix).or_default();
        let queries = u64::from(row.counts.queries);
        if is_recent(Time(row.counts.last_seen)) {
            network.queries += queries;
        }
        if network.last_tcp < Some(row.hour) {
            network.truncated += u64::from(row.counts.truncated_replies);
            if since(&prefix).is_some_and(|since| since <= row.hour) {
                network.queries_while_listed += queries;
            }
        }
    }
    let mut choice = NetworkChoice::default();
    for (prefix, network) in networks
        .into_iter()
        .filter(|(_, network)| network.queries > 0)
    {
        // A short snap length hides the TC bit. So the truncations are also estimated from the
        // queries, and to be safe only half of that estimate counts.
        let asked = (network.truncated as f64)
            .max(network.queries_while_listed as f64 * options.share / 2.0);
        if network.samples >= options.min_samples {
            choice.covered += 1;
        } else if asked >= MAX_IGNORED_TRUNCATIONS {
            choice.dropped.push((prefix, network));
        } else {
            choice.listed.push((prefix, network));
        }
    }
    for networks in [&mut choice.listed, &mut choice.dropped] {
        networks.sort_by_key(|(_, network)| std::cmp::Reverse(network.queries));
    }
    choice.over_the_cap = choice.listed.len().saturating_sub(options.max_networks);
    choice.listed.truncate(options.max_networks);
    let asked = choice.listed.iter().chain(&choice.dropped);
    choice.asked_since = asked
        .map(|(prefix, network)| {
            (
                *prefix,
                since(prefix)
                    .filter(|&since| network.last_tcp < Some(since))
                    .unwrap_or(now),
            )
        })
        .collect();
    choice
}
