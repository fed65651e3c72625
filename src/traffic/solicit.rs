//! Chooses the networks to ask back over TCP ("Old but Gold", section 2.1.2).

use std::collections::BTreeMap;

use ipnet::IpNet;

use crate::model::{HOUR, Time, Traffic};

/// How far back a network's refusal of TCP counts. After that it gets another try.
pub(crate) const MEMORY: u32 = 7 * 24 * HOUR;

/// A network that got this many truncated replies, and never came over TCP, will not.
const UNANSWERED: f64 = 5.0;

pub(crate) struct Wants {
    /// Samples an hour from each network.
    pub(crate) samples: usize,
    /// The share of replies that the rules truncate.
    pub(crate) share: f64,
    pub(crate) max_blocks: usize,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Network {
    /// In the last hour.
    pub(crate) queries: u64,
    pub(crate) samples: usize,
    /// Since its last handshake or query over TCP: the truncated replies, and the queries while it was listed.
    pub(crate) truncated: u64,
    queries_while_listed: u64,
    last_tcp: Option<Time>,
}

#[derive(Default)]
pub(crate) struct Choice {
    /// The busiest first.
    pub(crate) listed: Vec<(IpNet, Network)>,
    /// Those that do not come back over TCP.
    pub(crate) dropped: Vec<(IpNet, Network)>,
    pub(crate) over_the_cap: usize,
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

/// `now` ends the last hour. Counts are by the clock's hours, so that hour's may reach further back.
pub(crate) fn choose(
    traffic: &Traffic,
    now: Time,
    wants: &Wants,
    asked_since: &BTreeMap<IpNet, Time>,
) -> Choice {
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
            .filter(|since| now.seconds_from(*since) < MEMORY)
    };
    for row in &traffic.counts {
        let prefix = network_of(traffic.client(row.path));
        let (network, queries) = (
            networks.entry(prefix).or_default(),
            u64::from(row.counts.queries),
        );
        network.queries += if is_recent(Time(row.counts.last_seen)) {
            queries
        } else {
            0
        };
        if network.last_tcp < Some(row.hour) {
            network.truncated += u64::from(row.counts.truncated_replies);
            network.queries_while_listed += if since(&prefix).is_some_and(|since| since <= row.hour)
            {
                queries
            } else {
                0
            };
        }
    }
    let mut choice = Choice::default();
    for (prefix, network) in networks
        .into_iter()
        .filter(|(_, network)| network.queries > 0)
    {
        // A short snap length hides the TC bit. Then twice the number that the rules should have set will do.
        let asked =
            (network.truncated as f64).max(network.queries_while_listed as f64 * wants.share / 2.0);
        match () {
            () if network.samples >= wants.samples => choice.covered += 1,
            () if asked >= UNANSWERED => choice.dropped.push((prefix, network)),
            () => choice.listed.push((prefix, network)),
        }
    }
    for networks in [&mut choice.listed, &mut choice.dropped] {
        networks.sort_by_key(|(_, network)| std::cmp::Reverse(network.queries));
    }
    choice.over_the_cap = choice.listed.len().saturating_sub(wants.max_blocks);
    choice.listed.truncate(wants.max_blocks);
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
