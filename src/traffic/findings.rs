//! Names the problems of "Old but Gold", section 4. `docs/traffic.md` states the rules.
//!
//! [`shift`] looks for steps in time. What a step does not explain, [`detour`] judges by AS.

mod detour;
mod shift;
mod steps;

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Serialize;

use super::clients::Placed;
use crate::model::{Asn, Quantiles, Time, Timed};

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
        ["shift", "polarization", "prefer-customer", "distant-land"][self as usize]
    }

    pub(crate) fn remedy(self) -> &'static str {
        match self {
            Self::Shift => {
                "Compare with your routing changes and with RIS or RouteViews at that time. If a route has leaked, ask the node's upstream to filter it."
            }
            Self::Polarization => {
                "Peer with this AS at more nodes. Failing that, prepend twice on this node's session with it, or end the session."
            }
            Self::PreferCustomer => {
                "Limit this node's announcement to its region with the upstream's communities, for IPv4 and IPv6 alike."
            }
            Self::DistantLand => {
                "Place a node in or near this network's country, or buy transit that reaches it directly."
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
    /// The times are measured. This is whether the data rules out the other causes.
    pub(crate) cause_is_sure: bool,
    pub(crate) evidence: Vec<String>,
    pub(crate) remedy: &'static str,
}

fn quantiles<'a>(samples: impl IntoIterator<Item = &'a Timed>) -> Option<Quantiles> {
    Quantiles::of(samples.into_iter().map(|sample| sample.rtt.ms()).collect())
}

/// Each group keeps the order of the samples.
fn grouped_by<'a, K: Ord>(
    samples: impl IntoIterator<Item = &'a Timed>,
    key: impl Fn(&Timed) -> Option<K>,
) -> BTreeMap<K, Vec<Timed>> {
    let mut groups = BTreeMap::<K, Vec<Timed>>::new();
    for sample in samples {
        if let Some(key) = key(sample) {
            groups.entry(key).or_default().push(*sample);
        }
    }
    groups
}

/// The largest first, within each kind.
pub(crate) fn find(placed: &Placed<'_>) -> Vec<Finding> {
    let context = detour::Context::new(placed);
    let mut findings = Vec::new();
    for samples in grouped_by(&placed.traffic.samples, |sample| Some(sample.path.service)).values()
    {
        let blocks = shift::by_block(placed, samples);
        let episodes = shift::episodes(placed, &blocks);
        let detours = context.find(samples, &episodes);
        findings.extend(
            episodes
                .iter()
                .filter(|episode| !episode.is_end_of(&detours))
                .map(|episode| episode.finding(placed, &blocks)),
        );
        findings.extend(detours);
    }
    findings.sort_by_key(|finding| (finding.kind, std::cmp::Reverse(finding.samples)));
    findings
}
