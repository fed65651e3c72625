//! Names the problems of "Old but Gold", section 4.
//!
//! [`shift`] finds the times at which latency stepped up or down. [`detour`] then takes the slow
//! samples that no step explains, and looks for the cause in each AS.
//!
//! - RTTs above 450 ms, or RTTs that vary widely for each host, look like a satellite or mobile
//!   link, and are not taken as proof of a detour.
//! - Clients that are located near their node get no finding, unless their own blocks have a lower
//!   RTT to another node.
//! - A problem that existed from the start of the data and then ended is reported once, with the
//!   time at which it ended.
//!
//! - `shift`: the median RTT of a service, node or AS changes by at least 30 ms and a factor of
//!   1.5, either abruptly or for the same clients, with 45 samples on each side. Anything that
//!   `watch` would alert on at a node is a shift too.
//! - `polarization`: an AS that sends at least 2% of the queries has clients in different regions,
//!   but 95% of its samples are at one node, with a median RTT of at least 70 ms or an upper
//!   quartile of at least 100 ms.
//! - `prefer-customer`: an AS has a median RTT of 70 ms or more at a node, while the same blocks,
//!   the same AS or the same country reach another node in half that RTT.
//! - `distant-land`: an AS has a median RTT of 100 ms or more at a node, and nothing shows that a
//!   nearer node exists.
//!
//! The last three take an AS with 30 samples and 0.5% of a service's queries, and are raised
//! separately for each service address.

mod access;
mod detour;
mod replay;
mod shift;
mod steps;

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Serialize;

use super::clients::LocatedTraffic;
use crate::model::{Asn, IndexedSample, Quantiles, Time};

/// With fewer samples than this, a median is too unsure to act on.
pub(crate) const MIN_SAMPLES: usize = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    Shift,
    Polarization,
    PreferCustomer,
    DistantLand,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Shift => "shift",
            Self::Polarization => "polarization",
            Self::PreferCustomer => "prefer-customer",
            Self::DistantLand => "distant-land",
        }
    }

    pub(crate) fn remedy(self) -> &'static str {
        match self {
            Self::Shift => {
                "Compare with your routing changes and with RIS or RouteViews at that time. \
                 If a route has leaked, ask the node's upstream to filter it."
            }
            Self::Polarization => {
                "Peer with this AS at more nodes. Failing that, \
                 prepend twice on this node's session with it, or end the session."
            }
            Self::PreferCustomer => {
                "Limit this node's announcement to its region with the upstream's communities, \
                 for IPv4 and IPv6 alike."
            }
            Self::DistantLand => {
                "Place a node in or near this network's country, \
                 or buy transit that reaches it directly."
            }
        }
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Finding {
    pub(crate) kind: Kind,
    pub(crate) asn: Option<Asn>,
    pub(crate) node: String,
    pub(crate) service: IpAddr,
    /// When it began and ended, if that was within the data.
    pub(crate) since: Option<Time>,
    pub(crate) until: Option<Time>,
    pub(crate) samples: usize,
    pub(crate) median_ms: f64,
    /// Whether the data rules out other causes. The slow times themselves are never in doubt.
    pub(crate) cause_is_sure: bool,
    pub(crate) evidence: Vec<String>,
    pub(crate) remedy: &'static str,
}

fn quantiles<'a>(samples: impl IntoIterator<Item = &'a IndexedSample>) -> Option<Quantiles> {
    Quantiles::of(samples.into_iter().map(|sample| sample.rtt.ms()).collect())
}

/// Each group keeps the order of the samples.
fn grouped_by<'a, K: Ord>(
    samples: impl IntoIterator<Item = &'a IndexedSample>,
    key: impl Fn(&IndexedSample) -> Option<K>,
) -> BTreeMap<K, Vec<IndexedSample>> {
    let mut groups = BTreeMap::<K, Vec<IndexedSample>>::new();
    for sample in samples {
        if let Some(key) = key(sample) {
            groups.entry(key).or_default().push(*sample);
        }
    }
    groups
}

/// Returns the findings by kind, and within a kind those with the most samples first.
pub(crate) fn find(located: &LocatedTraffic<'_>) -> Vec<Finding> {
    let finder = detour::DetourFinder::new(located);
    let mut findings = Vec::new();
    for samples in grouped_by(&located.traffic.samples, |sample| Some(sample.path.service)).values()
    {
        let blocks = shift::by_block(located, samples);
        let episodes = shift::episodes(located, &blocks);
        let detours = finder.find(samples, &episodes);
        findings.extend(
            episodes
                .iter()
                .filter(|episode| !episode.is_end_of(&detours))
                .map(|episode| episode.finding(located, &blocks)),
        );
        findings.extend(replay::other_shifts(located, samples, &episodes));
        findings.extend(detours);
    }
    findings.sort_by_key(|finding| (finding.kind, std::cmp::Reverse(finding.samples)));
    findings
}
