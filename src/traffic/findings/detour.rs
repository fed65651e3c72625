//! Why an AS is slow at a node: polarization, prefer-customer, or a distant land.

use std::collections::{BTreeMap, BTreeSet};

use super::shift::Episode;
use super::{Finding, Kind, MIN_SAMPLES, grouped_by, quantiles};
use crate::model::{Asn, Block, Quantiles, Time, Timed, plural, some_of};
use crate::traffic::clients::Placed;

/// A median from here on means another continent. The paper's polarized ASes had 74 and 99 ms.
const FAR_MS: f64 = 70.0;

/// The paper's mark of a distant land.
const DISTANT_MS: f64 = 100.0;

/// A client within this time of a node is in its region.
const NEAR_MS: f64 = 30.0;

/// So many samples show that a node is near.
const MIN_WITNESSES: usize = 10;

/// Shares of a service's queries: below the first an AS is not worth a finding, from the second on it can
/// be polarized, and from the third on it is one of the few giants.
const SMALL: f64 = 0.005;
const LARGE: f64 = 0.02;
const GIANT: f64 = 0.10;

/// Shares of an AS's samples at one node: held there, and mostly there.
const HELD: f64 = 0.95;
const MOSTLY: f64 = 0.75;

/// Clients further apart than this are on different continents.
const CONTINENT_KM: f64 = 5000.0;

/// What is known of all services, since an AS's IPv4 shows which nodes are near its IPv6.
pub(super) struct Context<'a> {
    placed: &'a Placed<'a>,
    by_as: BTreeMap<Asn, Vec<Timed>>,
    /// For each country and node: the samples, and their median.
    by_country: BTreeMap<([u8; 2], u32), (usize, f64)>,
    /// By service and AS.
    queries: BTreeMap<(u32, Option<Asn>), f64>,
}

/// An AS that is slow at a node.
struct Case {
    asn: Asn,
    node: u32,
    samples: Vec<Timed>,
    times: Quantiles,
    /// Of the AS's samples for the service, and of the service's queries.
    held: f64,
    weight: f64,
    until: Option<Time>,
}

/// A node that is much nearer, by some samples.
struct Near {
    node: u32,
    samples: Vec<Timed>,
    median: f64,
}

impl<'a> Context<'a> {
    pub(super) fn new(placed: &'a Placed<'a>) -> Self {
        let (samples, mut queries) = (&placed.traffic.samples, BTreeMap::new());
        for row in &placed.traffic.counts {
            *queries
                .entry((row.path.service, placed.asn(row.path)))
                .or_default() += f64::from(row.counts.queries);
        }
        let by_country = grouped_by(samples, |sample| {
            Some((placed.location(sample.path).country?, sample.path.node))
        });
        Self {
            placed,
            by_as: grouped_by(samples, |sample| placed.asn(sample.path)),
            by_country: by_country
                .into_iter()
                .filter_map(|(key, samples)| {
                    Some((key, (samples.len(), quantiles(&samples)?.median)))
                })
                .collect(),
            queries,
        }
    }

    /// `samples` are one service's.
    pub(super) fn find(&self, samples: &[Timed], episodes: &[Episode]) -> Vec<Finding> {
        let service = samples[0].path.service;
        let all_queries: f64 = self
            .queries
            .range((service, None)..(service + 1, None))
            .map(|entry| entry.1)
            .sum();
        let is_shifted = |sample: &Timed| {
            episodes
                .iter()
                .any(|episode| episode.stands_alone() && episode.covers(sample))
        };
        let mut cases = Vec::new();
        for (asn, mut own) in grouped_by(samples, |sample| {
            self.placed.asn(sample.path).filter(|_| !is_shifted(sample))
        }) {
            let by_queries = self
                .queries
                .get(&(service, Some(asn)))
                .map(|queries| queries / all_queries)
                .filter(|share| share.is_finite());
            let weight = by_queries.unwrap_or(own.len() as f64 / samples.len() as f64);
            let until = episodes
                .iter()
                .filter(|episode| !episode.stands_alone())
                .find_map(|episode| episode.end_for(asn));
            own.retain(|sample| until.is_none_or(|until| sample.time < until));
            for (node, there) in grouped_by(&own, |sample| Some(sample.path.node)) {
                let held = there.len() as f64 / own.len() as f64;
                if let Some(times) = quantiles(&there).filter(|times| {
                    times.median >= FAR_MS && there.len() >= MIN_SAMPLES && weight * held >= SMALL
                }) {
                    cases.push(Case {
                        asn,
                        node,
                        samples: there,
                        times,
                        held,
                        weight,
                        until,
                    });
                }
            }
        }
        let is_alone =
            |case: &Case| cases.iter().filter(|other| other.node == case.node).count() == 1;
        cases
            .iter()
            .filter_map(|case| self.judge(case, is_alone(case)))
            .collect()
    }

    fn block(&self, sample: &Timed) -> Block {
        Block::of(self.placed.traffic.client(sample.path).addr())
    }

    /// Other nodes that some of the AS's samples reach in half the time, the busiest first.
    fn near_nodes(&self, case: &Case, counts: impl Fn(&Timed) -> bool) -> Vec<Near> {
        let elsewhere = grouped_by(&self.by_as[&case.asn], |sample| {
            (sample.path.node != case.node && counts(sample)).then_some(sample.path.node)
        });
        let near = elsewhere.into_iter().filter_map(|(node, samples)| {
            Some(Near {
                node,
                median: quantiles(&samples)?.median,
                samples,
            })
        });
        let mut near: Vec<Near> = near
            .filter(|near| {
                near.samples.len() >= MIN_WITNESSES && 2.0 * near.median <= case.times.median
            })
            .collect();
        near.sort_by_key(|near| std::cmp::Reverse(near.samples.len()));
        near
    }

    fn describe(&self, near: &[Near]) -> String {
        some_of(
            near.iter()
                .map(|near| format!("{} in {:.0} ms", self.placed.node(near.node), near.median)),
            4,
        )
    }

    /// The share of the samples that come from another continent than the middle one's, if places are known.
    fn share_far_apart(&self, case: &Case) -> Option<f64> {
        let mut positions = Vec::from_iter(
            case.samples
                .iter()
                .filter_map(|sample| self.placed.location(sample.path).position),
        );
        positions.sort_by(|a, b| a.longitude().total_cmp(&b.longitude()));
        let middle = *positions
            .get(positions.len() / 2)
            .filter(|_| 2 * positions.len() >= case.samples.len())?;
        Some(
            positions
                .iter()
                .filter(|position| position.km_to(middle) > CONTINENT_KM)
                .count() as f64
                / positions.len() as f64,
        )
    }

    /// What shows that the AS has clients all over, so that no one node can be right for it.
    fn dispersion(&self, case: &Case) -> Option<String> {
        let node = self.placed.node(case.node);
        let close = self.by_as[&case.asn]
            .iter()
            .filter(|sample| sample.path.node == case.node && sample.rtt.ms() <= NEAR_MS)
            .count();
        let after = self.near_nodes(case, |sample| {
            case.until.is_some_and(|until| sample.time >= until)
        });

        if let Some(share) = self
            .share_far_apart(case)
            .filter(|&share| share >= 1.0 - MOSTLY)
        {
            Some(format!(
                "{:.0}% of its samples come from more than {CONTINENT_KM} km away from the rest.",
                100.0 * share
            ))
        } else if close >= MIN_WITNESSES.max(case.samples.len() / 20) {
            Some(format!(
                "{node} is within {NEAR_MS} ms of some of its clients, and far from the others."
            ))
        } else {
            (after.len() > 1 && case.weight >= GIANT)
                .then(|| "Its clients are near different nodes.".to_owned())
        }
    }

    /// Congestion spreads each client's times; distance spreads the clients.
    fn varies_by_client(&self, case: &Case) -> bool {
        let clients = grouped_by(&case.samples, |sample| Some(sample.path.client));
        let spreads = clients
            .values()
            .filter(|own| own.len() >= 5)
            .filter_map(|own| Some(quantiles(own)?.iqr()));
        clients.len() > 1
            && Quantiles::of(spreads.collect())
                .is_none_or(|within| 2.0 * within.median < case.times.iqr())
    }

    /// What shows that a nearer node exists for these very clients.
    fn nearer_node(&self, case: &Case) -> Option<String> {
        let blocks: BTreeSet<Block> = case
            .samples
            .iter()
            .map(|sample| self.block(sample))
            .collect();
        let (same, any) = (
            self.near_nodes(case, |sample| blocks.contains(&self.block(sample))),
            self.near_nodes(case, |_| true),
        );
        if !same.is_empty() {
            return Some(format!(
                "The same blocks also reach {}.",
                self.describe(&same)
            ));
        }
        if !any.is_empty() && case.held >= MOSTLY {
            return Some(format!(
                "Other clients of the AS reach {}.",
                self.describe(&any)
            ));
        }
        let country = self.country(case)?;
        let peers = self.by_country.range((country, 0)..=(country, u32::MAX));
        let (key, (_, median)) = peers
            .filter(|(key, (samples, median))| {
                key.1 != case.node && *samples >= MIN_SAMPLES && 2.0 * median <= case.times.median
            })
            .max_by_key(|peer| peer.1.0)?;
        Some(format!(
            "Other clients in {} reach {} in {median:.0} ms.",
            String::from_utf8_lossy(&country),
            self.placed.node(key.1)
        ))
    }

    fn country(&self, case: &Case) -> Option<[u8; 2]> {
        let countries = grouped_by(&case.samples, |sample| {
            self.placed.location(sample.path).country
        });
        countries
            .into_iter()
            .find(|(_, samples)| 2 * samples.len() > case.samples.len())
            .map(|country| country.0)
    }

    fn judge(&self, case: &Case, is_alone: bool) -> Option<Finding> {
        let (placed, times) = (self.placed, case.times);
        let has_choice = placed.traffic.nodes.len() > 1;
        let is_held = case.held >= HELD && case.weight >= LARGE && has_choice;
        let by_block = grouped_by(&case.samples, |sample| Some(self.block(sample)));
        let (blocks, slow_blocks) = (
            by_block.len(),
            by_block
                .values()
                .filter_map(quantiles)
                .filter(|times| times.median >= FAR_MS)
                .count(),
        );
        // One busy host on a bad line can set an AS's median, and routing cannot help it.
        let by_client = grouped_by(&case.samples, |sample| Some(sample.path.client));
        let (busiest, own) = by_client.iter().max_by_key(|(_, own)| own.len())?;
        let rest = Vec::from_iter(
            case.samples
                .iter()
                .filter(|sample| sample.path.client != *busiest),
        );
        let is_one_host = own.len() > rest.len();
        let rest_is_near = rest.len() >= MIN_WITNESSES && quantiles(rest)?.median < FAR_MS;
        if (slow_blocks as f64) < (1.0 - MOSTLY) * blocks as f64 || (is_one_host && rest_is_near) {
            return None;
        }
        let (kind, cause_is_sure, why) = if let Some(why) =
            self.dispersion(case).filter(|_| is_held)
        {
            (Kind::Polarization, true, why)
        } else if let Some(why) = self.nearer_node(case) {
            (Kind::PreferCustomer, self.dispersion(case).is_none(), why)
        } else if is_held
            && times.p10 < FAR_MS
            && 2.0 * times.p10 <= times.median
            && self.varies_by_client(case)
        {
            (Kind::Polarization, false, "Its clients are at very different distances from that node. They may still be in one distant country; --geo can tell.".to_owned())
        } else if is_held
            && is_alone
            && case.weight >= GIANT
            && blocks > 1
            && times.median < 1.5 * DISTANT_MS
            && self.share_far_apart(case).is_none()
        {
            (Kind::Polarization, false, "No other AS is slow there. But nothing shows where its clients are, so they may all be far from every node; --geo can tell.".to_owned())
        } else if times.median < DISTANT_MS {
            return None;
        } else if let Some(country) = self.country(case).filter(|_| has_choice) {
            (
                Kind::DistantLand,
                true,
                format!(
                    "Its clients are in {}, and no node serves that country in half the time.",
                    String::from_utf8_lossy(&country)
                ),
            )
        } else {
            (Kind::DistantLand, false, "No sample shows a nearer node. One may exist all the same; all nodes' captures and --geo can tell.".to_owned())
        };
        let name = placed
            .as_name(case.asn)
            .map_or(String::new(), |name| format!(" ({name})"));
        let node = placed.node(case.node);
        let mut evidence = vec![
            format!(
                "{}{name} sends {:.1}% of the queries, and {:.0}% of its samples are at {node}: a median of {:.0} ms, with quartiles of {:.0} and {:.0}, by {} from {}.",
                case.asn,
                100.0 * case.weight,
                (100.0 * case.held).floor(),
                times.median,
                times.p25,
                times.p75,
                plural(case.samples.len(), "sample"),
                plural(blocks, "block")
            ),
            why,
        ];
        evidence.extend(
            (is_one_host && by_client.len() > 1)
                .then(|| format!("One client gave {} of those samples.", own.len())),
        );
        let service = case.samples[0].path.service;
        if let Some(until) = case.until {
            let after = Vec::from_iter(
                self.by_as[&case.asn]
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
            kind,
            asn: Some(case.asn),
            node: node.to_owned(),
            service: placed.traffic.services[service as usize],
            since: None,
            until: case.until,
            samples: case.samples.len(),
            median_ms: times.median,
            cause_is_sure,
            evidence,
            remedy: kind.remedy(),
        })
    }
}
