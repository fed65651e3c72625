//! Why an AS is slow at a node: polarization, prefer-customer, or a distant land.

use std::collections::{BTreeMap, BTreeSet};

use super::access::{self, CONTINENT_KM, Distance, MIN_NEAR_SAMPLES, NEAR_MS, NodePlaces};
use super::shift::Episode;
use super::{Finding, Kind, MIN_SAMPLES, grouped_by, quantiles};
use crate::model::{
    Asn, Block, IndexedSample, NodeIndex, Quantiles, ServiceIndex, Time, plural, some_of,
};
use crate::traffic::clients::LocatedTraffic;

/// A median this high suggests another continent. The paper's polarized ASes had 74 and 99 ms.
const FAR_MS: f64 = 70.0;

/// The paper calls an AS a distant land from this median on.
const DISTANT_MS: f64 = 100.0;

/// A finding must concern at least this share of a service's queries.
const MIN_QUERY_SHARE: f64 = 0.005;

/// Only an AS with at least this share of a service's queries can be polarized.
const LARGE_AS_SHARE: f64 = 0.02;

/// An AS with this share of a service's queries is a giant, which likely has clients everywhere.
const GIANT_AS_SHARE: f64 = 0.10;

/// An AS is pinned to a node that has at least this share of its samples.
const PINNED_SHARE: f64 = 0.95;

/// This share of an AS's samples or blocks counts as most of them.
const MOSTLY: f64 = 0.75;

/// What is known of all services, since an AS's IPv4 shows which nodes are near its IPv6.
pub(super) struct DetourFinder<'a> {
    located: &'a LocatedTraffic<'a>,
    node_places: NodePlaces,
    by_as: BTreeMap<Asn, Vec<IndexedSample>>,
    by_country: BTreeMap<([u8; 2], NodeIndex), CountryTimes>,
    /// The queries of each AS to each service.
    queries: BTreeMap<(ServiceIndex, Option<Asn>), f64>,
}

/// The samples of one country at one node.
struct CountryTimes {
    samples: usize,
    median: f64,
}

/// The likely cause of an AS's slow times.
struct Cause {
    kind: Kind,
    is_sure: bool,
    reason: String,
}

/// What the slow clients have in common with those that reach a nearer node.
enum SharedWith {
    Blocks,
    As,
    Country,
}

/// An AS that is slow at a node.
struct SlowAs {
    asn: Asn,
    node: NodeIndex,
    samples: Vec<IndexedSample>,
    times: Quantiles,
    /// The share of the AS's samples for the service that are at this node.
    node_share: f64,
    /// The AS's share of the service's queries.
    query_share: f64,
    /// When the slow time ended, if it did.
    until: Option<Time>,
}

/// Another node that some clients of a slow AS reach much sooner.
struct NearNode {
    node: NodeIndex,
    samples: Vec<IndexedSample>,
    median: f64,
}

fn samples_of_slow_hosts(slow: &SlowAs) -> Vec<IndexedSample> {
    let hosts = grouped_by(&slow.samples, |sample| Some(sample.path.client)).into_values();
    hosts
        .filter(|own| quantiles(own).is_some_and(|rtts| rtts.median >= FAR_MS))
        .flatten()
        .collect()
}

impl<'a> DetourFinder<'a> {
    pub(super) fn new(located: &'a LocatedTraffic<'a>) -> Self {
        let samples = &located.traffic.samples;
        let mut queries = BTreeMap::new();
        for row in &located.traffic.counts {
            *queries
                .entry((row.path.service, located.asn(row.path)))
                .or_default() += f64::from(row.counts.queries);
        }
        let by_country = grouped_by(samples, |sample| {
            Some((located.location(sample.path).country?, sample.path.node))
        });
        Self {
            located,
            node_places: NodePlaces::new(located),
            by_as: grouped_by(samples, |sample| located.asn(sample.path)),
            by_country: by_country
                .into_iter()
                .filter_map(|(key, samples)| {
                    Some((
                        key,
                        CountryTimes {
                            samples: samples.len(),
                            median: quantiles(&samples)?.median,
                        },
                    ))
                })
                .collect(),
            queries,
        }
    }

    /// `samples` must all be of one service.
    pub(super) fn find(&self, samples: &[IndexedSample], episodes: &[Episode]) -> Vec<Finding> {
        let service = samples[0].path.service;
        let all_queries: f64 = self
            .queries
            .range((service, None)..)
            .take_while(|((other, _), _)| *other == service)
            .map(|(_, queries)| queries)
            .sum();
        let is_shifted = |sample: &IndexedSample| {
            episodes
                .iter()
                .any(|episode| episode.explains_itself() && episode.covers(sample))
        };
        let mut slow_ases = Vec::new();
        for (asn, mut own) in grouped_by(samples, |sample| {
            self.located
                .asn(sample.path)
                .filter(|_| !is_shifted(sample))
        }) {
            let by_queries = self
                .queries
                .get(&(service, Some(asn)))
                .map(|queries| queries / all_queries)
                .filter(|share| share.is_finite());
            let query_share = by_queries.unwrap_or(own.len() as f64 / samples.len() as f64);
            let until = episodes
                .iter()
                .filter(|episode| !episode.explains_itself())
                .find_map(|episode| episode.end_for(asn));
            own.retain(|sample| until.is_none_or(|until| sample.time < until));
            for (node, there) in grouped_by(&own, |sample| Some(sample.path.node)) {
                let node_share = there.len() as f64 / own.len() as f64;
                if let Some(times) = quantiles(&there)
                    && (times.median >= FAR_MS || times.p75 >= DISTANT_MS)
                    && there.len() >= MIN_SAMPLES
                    && query_share * node_share >= MIN_QUERY_SHARE
                {
                    slow_ases.push(SlowAs {
                        asn,
                        node,
                        samples: there,
                        times,
                        node_share,
                        query_share,
                        until,
                    });
                }
            }
        }
        let is_alone = |slow: &SlowAs| {
            slow_ases
                .iter()
                .filter(|other| other.node == slow.node)
                .count()
                == 1
        };
        slow_ases
            .iter()
            .filter_map(|slow| self.judge(slow, is_alone(slow)))
            .collect()
    }

    fn block(&self, sample: &IndexedSample) -> Block {
        Block::of(self.located.traffic.client(sample.path).addr())
    }

    /// Other nodes that some of the AS's samples reach in half the time, the busiest first.
    fn near_nodes(
        &self,
        slow: &SlowAs,
        is_wanted: impl Fn(&IndexedSample) -> bool,
    ) -> Vec<NearNode> {
        let elsewhere = grouped_by(&self.by_as[&slow.asn], |sample| {
            (sample.path.node != slow.node && is_wanted(sample)).then_some(sample.path.node)
        });
        let near = elsewhere.into_iter().filter_map(|(node, samples)| {
            Some(NearNode {
                node,
                median: quantiles(&samples)?.median,
                samples,
            })
        });
        let mut near: Vec<NearNode> = near
            .filter(|near| {
                near.samples.len() >= MIN_NEAR_SAMPLES && 2.0 * near.median <= slow.times.median
            })
            .collect();
        near.sort_by_key(|near| std::cmp::Reverse(near.samples.len()));
        near
    }

    fn describe(&self, near: &[NearNode]) -> String {
        some_of(
            near.iter()
                .map(|near| format!("{} in {:.0} ms", self.located.node(near.node), near.median)),
            4,
        )
    }

    /// Evidence that the AS's clients are so far apart that no single node can suit them all.
    fn dispersion(&self, slow: &SlowAs) -> Option<String> {
        let node = self.located.node(slow.node);
        let close = self.by_as[&slow.asn]
            .iter()
            .filter(|sample| sample.path.node == slow.node && sample.rtt.ms() <= NEAR_MS)
            .count();
        let after = self.near_nodes(slow, |sample| {
            slow.until.is_some_and(|until| sample.time >= until)
        });

        if let Some(share) = access::share_far_apart(self.located, &slow.samples)
            .filter(|&share| share >= 1.0 - MOSTLY)
        {
            Some(format!(
                "{:.0}% of its samples come from more than {CONTINENT_KM} km away from the rest.",
                100.0 * share
            ))
        } else if close >= MIN_NEAR_SAMPLES.max(slow.samples.len() / 20) {
            Some(format!(
                "{node} is within {NEAR_MS} ms of some of its clients, and far from the others."
            ))
        } else {
            (after.len() > 1 && slow.query_share >= GIANT_AS_SHARE)
                .then(|| "Its clients are near different nodes.".to_owned())
        }
    }

    /// Whether times differ more between clients than within each client.
    ///
    /// Distance has that effect, while congestion makes each client's own times vary.
    fn varies_by_client(&self, slow: &SlowAs) -> bool {
        let clients = grouped_by(&slow.samples, |sample| Some(sample.path.client));
        let spreads = clients
            .values()
            .filter(|own| own.len() >= 5)
            .filter_map(|own| Some(quantiles(own)?.iqr()));
        clients.len() > 1
            && Quantiles::of(spreads.collect())
                .is_none_or(|within| 2.0 * within.median < slow.times.iqr())
    }

    /// Evidence that a nearer node exists for the slow clients, and whether it is of those very clients.
    fn nearer_node(&self, slow: &SlowAs) -> Option<(String, SharedWith)> {
        let blocks: BTreeSet<Block> = slow
            .samples
            .iter()
            .map(|sample| self.block(sample))
            .collect();
        let same = self.near_nodes(slow, |sample| blocks.contains(&self.block(sample)));
        let any = self.near_nodes(slow, |_| true);
        if !same.is_empty() {
            return Some((
                format!("The same blocks also reach {}.", self.describe(&same)),
                SharedWith::Blocks,
            ));
        }
        if !any.is_empty() && slow.node_share >= MOSTLY {
            return Some((
                format!("Other clients of the AS reach {}.", self.describe(&any)),
                SharedWith::As,
            ));
        }
        let country = self.country(slow)?;
        let at_all_nodes = self
            .by_country
            .range((country, NodeIndex(0))..=(country, NodeIndex(usize::MAX)));
        let (&(_, node), CountryTimes { median, .. }) = at_all_nodes
            .filter(|((_, node), times)| {
                *node != slow.node
                    && times.samples >= MIN_SAMPLES
                    && 2.0 * times.median <= slow.times.median
            })
            .max_by_key(|(_, times)| times.samples)?;
        let country = String::from_utf8_lossy(&country);
        Some((
            format!(
                "Other clients in {country} reach {} in {median:.0} ms.",
                self.located.node(node)
            ),
            SharedWith::Country,
        ))
    }

    /// The country that more than half of the samples come from.
    fn country(&self, slow: &SlowAs) -> Option<[u8; 2]> {
        let countries = grouped_by(&slow.samples, |sample| {
            self.located.location(sample.path).country
        });
        countries
            .into_iter()
            .find(|(_, samples)| 2 * samples.len() > slow.samples.len())
            .map(|(country, _)| country)
    }

    /// Tries the causes in order of the strength of their evidence.
    ///
    /// `blocks` counts the AS's blocks at the node. `is_alone` says that no other AS is slow there.
    fn cause(&self, slow: &SlowAs, blocks: usize, is_alone: bool) -> Option<Cause> {
        let times = slow.times;
        let has_other_nodes = self.located.traffic.nodes.len() > 1;
        let is_pinned = slow.node_share >= PINNED_SHARE
            && slow.query_share >= LARGE_AS_SHARE
            && has_other_nodes;
        let cause = |kind, is_sure, reason| {
            Some(Cause {
                kind,
                is_sure,
                reason,
            })
        };
        let unsure = |kind, reason: &str| cause(kind, false, reason.to_owned());
        let far_samples = samples_of_slow_hosts(slow);
        let distance = self
            .node_places
            .distance(self.located, slow.node, &far_samples);
        let is_far = distance == Distance::Far;
        let may_be_access = access::looks_slow(&far_samples);
        let nearer_node = self.nearer_node(slow).filter(|_| times.median >= FAR_MS);
        let is_proven = matches!(nearer_node, Some((_, SharedWith::Blocks)));
        if distance == Distance::Near && !is_proven {
            return None;
        }
        let dispersion = self.dispersion(slow);
        let is_dispersed = dispersion.is_some();
        if is_pinned
            && let Some(reason) =
                dispersion.filter(|_| times.median >= FAR_MS || is_far || !may_be_access)
        {
            // A slow minority may also be the AS's customers on worse lines.
            let is_sure = is_far || times.median >= FAR_MS && !may_be_access;
            return cause(Kind::Polarization, is_sure, reason);
        }
        if times.median < FAR_MS {
            return None;
        }
        if let Some((reason, evidence)) = nearer_node {
            let is_sure = match evidence {
                SharedWith::Blocks => true,
                SharedWith::As => !may_be_access,
                SharedWith::Country => is_far && !may_be_access,
            };
            return cause(Kind::PreferCustomer, is_sure && !is_dispersed, reason);
        }
        let some_are_near = times.p10 < FAR_MS && 2.0 * times.p10 <= times.median;
        if is_pinned && some_are_near && self.varies_by_client(slow) {
            return unsure(
                Kind::Polarization,
                "Its clients are at very different distances from that node. They may still be in \
                 one distant country; use --geo to check.",
            );
        }
        if is_pinned
            && is_alone
            && slow.query_share >= GIANT_AS_SHARE
            && blocks > 1
            && times.median < 1.5 * DISTANT_MS
            && access::share_far_apart(self.located, &slow.samples).is_none()
        {
            return unsure(
                Kind::Polarization,
                "No other AS is slow there. But nothing shows where its clients are, so they may \
                 all be far from every node; use --geo to check.",
            );
        }
        if times.median < DISTANT_MS {
            return None;
        }
        if has_other_nodes && let Some(country) = self.country(slow) {
            let reason = format!(
                "Its clients are in {}, and no node serves that country in half the time.",
                String::from_utf8_lossy(&country)
            );
            return cause(Kind::DistantLand, is_far, reason);
        }
        let advice = match (has_other_nodes, self.located.has_places) {
            (false, false) => "to check, add the captures of all nodes and --geo",
            (false, true) => "to check, add the captures of all nodes",
            (true, false) => "to check, add --geo",
            (true, true) => "the --geo file does not put these clients in one country",
        };
        unsure(
            Kind::DistantLand,
            &format!("No sample shows a nearer node. One may still exist; {advice}."),
        )
    }

    fn judge(&self, slow: &SlowAs, is_alone: bool) -> Option<Finding> {
        let located = self.located;
        let times = slow.times;
        let by_block = grouped_by(&slow.samples, |sample| Some(self.block(sample)));
        let blocks = by_block.len();
        let slow_blocks = by_block
            .values()
            .filter_map(quantiles)
            .filter(|times| times.median >= FAR_MS)
            .count();
        // One busy host on a bad line can set an AS's median, and routing cannot help it.
        let by_client = grouped_by(&slow.samples, |sample| Some(sample.path.client));
        let (busiest, own) = by_client.iter().max_by_key(|(_, own)| own.len())?;
        let rest = Vec::from_iter(
            slow.samples
                .iter()
                .filter(|sample| sample.path.client != *busiest),
        );
        let is_one_host = own.len() > rest.len();
        let rest_is_near = rest.len() >= MIN_NEAR_SAMPLES && quantiles(rest)?.median < FAR_MS;
        let slow_hosts = by_client
            .values()
            .filter_map(quantiles)
            .filter(|rtts| rtts.median >= FAR_MS)
            .count();
        let is_lone_minority = times.median < FAR_MS && slow_hosts < 3;
        if (slow_blocks as f64) < (1.0 - MOSTLY) * blocks as f64
            || (is_one_host && rest_is_near)
            || is_lone_minority
        {
            return None;
        }
        let cause = self.cause(slow, blocks, is_alone)?;
        let name = located
            .as_name(slow.asn)
            .map_or(String::new(), |name| format!(" ({name})"));
        let node = located.node(slow.node);
        let mut evidence = vec![
            format!(
                "{}{name} sends {:.1}% of the queries, and {:.0}% of its samples are at {node}: a \
                 median RTT of {:.0} ms, with quartiles of {:.0} and {:.0}, based on {} from {}.",
                slow.asn,
                100.0 * slow.query_share,
                (100.0 * slow.node_share).floor(),
                times.median,
                times.p25,
                times.p75,
                plural(slow.samples.len(), "sample"),
                plural(blocks, "block")
            ),
            cause.reason,
        ];
        evidence.extend(
            (is_one_host && by_client.len() > 1)
                .then(|| format!("One client gave {} of those samples.", own.len())),
        );
        let service = slow.samples[0].path.service;
        if let Some(until) = slow.until {
            let after = Vec::from_iter(
                self.by_as[&slow.asn]
                    .iter()
                    .filter(|sample| sample.time >= until && sample.path.service == service),
            );
            let nodes = grouped_by(after.iter().copied(), |sample| Some(sample.path.node)).len();
            evidence.extend(quantiles(after).map(|times| {
                format!(
                    "It ended at {until}. Since then the median is {:.0} ms, at {}.",
                    times.median,
                    plural(nodes, "node")
                )
            }));
        }
        Some(Finding {
            kind: cause.kind,
            asn: Some(slow.asn),
            node: node.to_owned(),
            service: located.traffic.services[service.0 as usize],
            since: None,
            until: slow.until,
            samples: slow.samples.len(),
            median_ms: times.median,
            cause_is_sure: cause.is_sure,
            evidence,
            remedy: cause.kind.remedy(),
        })
    }
}
