//! Joins steps into episodes.
//!
//! One routing change shows as a step in several series: those of the service, of a node and of
//! some ASes. Joining them makes it one finding.

mod evidence;

use std::collections::{BTreeMap, BTreeSet};

use super::steps::{self, Step};
use super::{Finding, grouped_by, quantiles};
use crate::model::{Asn, Block, ClientIndex, ClientPath, IndexedSample, NodeIndex, Time};
use crate::traffic::clients::LocatedTraffic;

/// A subset of the samples that is searched for steps. The widest kind is first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Series {
    Service,
    Node(NodeIndex),
    /// The blocks that are much slower at this node than at others.
    Detoured(NodeIndex),
    As(Asn),
}

impl Series {
    fn holds(
        self,
        located: &LocatedTraffic<'_>,
        detoured: &BTreeSet<ClientIndex>,
        path: ClientPath,
    ) -> bool {
        match self {
            Self::Service => true,
            Self::Detoured(_) => detoured.contains(&path.client),
            Self::Node(node) => path.node == node,
            Self::As(asn) => located.asn(path) == Some(asn),
        }
    }
}

/// A time in which a node had slow traffic that it did not have before, or not afterwards.
pub(super) struct Episode {
    pub(super) node: NodeIndex,
    pub(super) since: Option<Time>,
    pub(super) until: Option<Time>,
    /// The widest series that shows the episode, and the step in that series.
    series: Series,
    step: Step,
    /// The ASes whose own series show the step.
    ases: BTreeSet<Asn>,
    /// The blocks that are much slower at this node than at others.
    detoured: BTreeSet<ClientIndex>,
    has_same_clients: bool,
}

/// An episode has ended once healthy samples outnumber slow ones by this many.
const MIN_BEYOND: usize = 15;

/// Up to this many ASes may recover at the same time for reasons of their own.
const FEW_ASES: usize = 3;

/// Replaces each client by the first client of its block.
///
/// Two hosts of one block then count as the same client on both sides of a step.
pub(super) fn by_block(
    located: &LocatedTraffic<'_>,
    samples: &[IndexedSample],
) -> Vec<IndexedSample> {
    let clients = &located.traffic.clients;
    let first_of = |path: ClientPath| {
        let block = Block::of(located.traffic.client(path).addr());
        ClientIndex(clients.partition_point(|other| Block::of(other.addr()) < block) as u32)
    };
    samples
        .iter()
        .map(|sample| IndexedSample {
            path: ClientPath {
                client: first_of(sample.path),
                ..sample.path
            },
            ..*sample
        })
        .collect()
}

/// For each node, the clients that are much slower there than elsewhere.
fn detoured(samples: &[IndexedSample]) -> BTreeMap<NodeIndex, BTreeSet<ClientIndex>> {
    let mut detoured: BTreeMap<NodeIndex, BTreeSet<ClientIndex>> = BTreeMap::new();
    for (client, own) in grouped_by(samples, |sample| Some(sample.path.client)) {
        let medians = Vec::from_iter(
            grouped_by(&own, |sample| Some(sample.path.node))
                .into_iter()
                .filter_map(|(node, there)| Some((node, quantiles(&there)?.median))),
        );
        let least = medians
            .iter()
            .map(|&(_, median)| median)
            .fold(f64::INFINITY, f64::min);
        for (node, _) in medians
            .into_iter()
            .filter(|&(_, median)| steps::is_much_slower(median, least))
        {
            detoured.entry(node).or_default().insert(client);
        }
    }
    detoured
}

/// The steps of every series, those of the widest series first.
fn steps_of_all_series(
    located: &LocatedTraffic<'_>,
    samples: &[IndexedSample],
    detoured: &BTreeMap<NodeIndex, BTreeSet<ClientIndex>>,
) -> Vec<(Series, Step)> {
    let of_detoured = detoured.iter().map(|(&node, clients)| {
        (
            Series::Detoured(node),
            Vec::from_iter(
                samples
                    .iter()
                    .copied()
                    .filter(|sample| clients.contains(&sample.path.client)),
            ),
        )
    });
    let mut all: Vec<(Series, Step)> = steps::find(samples)
        .into_iter()
        .map(|step| (Series::Service, step))
        .collect();
    let by_node = grouped_by(samples, |sample| Some(Series::Node(sample.path.node)));
    let mut parts = Vec::from_iter(
        by_node
            .into_iter()
            .chain(of_detoured)
            .chain(grouped_by(samples, |sample| {
                located.asn(sample.path).map(Series::As)
            })),
    );
    // The first step of an event sets its time, and a denser series gives a more exact time.
    parts.sort_by_key(|(series, own)| {
        (
            matches!(series, Series::As(_)),
            matches!(series, Series::Detoured(_)),
            std::cmp::Reverse(own.len()),
        )
    });
    all.extend(parts.iter().flat_map(|(series, own)| {
        steps::find(own)
            .into_iter()
            .filter(|step| !matches!(series, Series::Detoured(node) if *node != step.node))
            .map(|step| (*series, step))
    }));
    all
}

/// Returns the episodes in order of time. `samples` are one service's, from [`by_block`].
pub(super) fn episodes(located: &LocatedTraffic<'_>, samples: &[IndexedSample]) -> Vec<Episode> {
    let detoured = detoured(samples);
    // Steps in the same direction at the same node and time are one event.
    let mut events: Vec<Episode> = Vec::new();
    for (series, step) in steps_of_all_series(located, samples, &detoured) {
        let is_near = |event: &Episode| {
            let other = event.step;
            other.is_rise == step.is_rise
                && (step.window_start.max(other.window_start)
                    <= step.window_end.min(other.window_end))
        };
        let index = events
            .iter()
            .position(|event| is_near(event) && event.node == step.node)
            .unwrap_or_else(|| {
                let since = step.is_rise.then_some(step.time);
                let until = (!step.is_rise).then_some(step.time);
                events.push(Episode {
                    node: step.node,
                    since,
                    until,
                    series,
                    step,
                    ases: BTreeSet::new(),
                    detoured: detoured.get(&step.node).cloned().unwrap_or_default(),
                    has_same_clients: false,
                });
                events.len() - 1
            });
        events[index].has_same_clients |= step.has_same_clients;
        if let Series::As(asn) = series {
            events[index].ases.insert(asn);
        }
    }
    // A node's median also rises when fast clients leave it, and falls when they come. Nobody at
    // that node is worse or better off, so such an event is dropped.
    events.retain(|event| event.has_same_clients || event.has_more_slow_traffic(located, samples));
    events.sort_by_key(|event| event.step.time);
    // A fall ends the latest open episode at its node.
    let mut episodes: Vec<Episode> = Vec::new();
    for event in events {
        match episodes
            .iter_mut()
            .rev()
            .find(|open| open.node == event.node && open.until.is_none())
        {
            Some(open) if event.since.is_none() => open.until = event.until,
            _ => episodes.push(event),
        }
    }
    episodes
        .iter_mut()
        .for_each(|episode| episode.find_other_end(samples));
    episodes
}

/// The samples on both sides of a step.
#[derive(Clone, Copy)]
struct Sides<'a> {
    fast: &'a [IndexedSample],
    slow: &'a [IndexedSample],
}

impl Episode {
    /// The samples of the window in which the step was found.
    fn sides<'a>(&self, samples: &'a [IndexedSample]) -> Sides<'a> {
        let step = self.step;
        let at = |time: Time| samples.partition_point(|sample| sample.time < time);
        let before = &samples[at(step.window_start)..at(step.time)];
        let after = &samples[at(step.time)..at(Time(step.window_end.0.saturating_add(1)))];
        if step.is_rise {
            Sides {
                fast: before,
                slow: after,
            }
        } else {
            Sides {
                fast: after,
                slow: before,
            }
        }
    }

    /// Finds the other end of an episode, where the step may have been too faint to see.
    ///
    /// It follows the slow clients' samples away from the known step. The episode reaches to the
    /// point at which their slow samples outnumber their other samples by most.
    fn find_other_end(&mut self, samples: &[IndexedSample]) {
        let step = self.step;
        let is_slow =
            |sample: &IndexedSample| sample.path.node == self.node && sample.rtt.ms() > step.middle;
        let clients: BTreeSet<ClientIndex> = self
            .sides(samples)
            .slow
            .iter()
            .filter(|sample| is_slow(sample))
            .map(|sample| sample.path.client)
            .collect();
        let mut own = Vec::from_iter(samples.iter().filter(|sample| {
            clients.contains(&sample.path.client) && (sample.time >= step.time) == step.is_rise
        }));
        if !step.is_rise {
            own.reverse();
        }
        let leads = own.iter().scan(0, |lead, sample| {
            *lead += if is_slow(sample) { 1 } else { -1 };
            Some(*lead)
        });
        let leads = Vec::from_iter(leads);
        let best = (0..leads.len()).max_by_key(|&at| leads[at]).filter(|&at| {
            leads[at] - leads[leads.len() - 1] >= MIN_BEYOND.max((leads.len() - at) / 2) as isize
        });
        match best {
            Some(at) if step.is_rise => self.until = self.until.or(Some(own[at + 1].time)),
            Some(at) => self.since = Some(own[at].time),
            None => {}
        }
    }

    /// Whether the node gets slow samples at twice the rate on the slow side.
    fn has_more_slow_traffic(
        &self,
        located: &LocatedTraffic<'_>,
        samples: &[IndexedSample],
    ) -> bool {
        let sides = self.sides(samples);
        let [Some(fast), Some(slow)] = [sides.fast, sides.slow].map(|side| {
            quantiles(
                side.iter()
                    .filter(|sample| self.series.holds(located, &self.detoured, sample.path)),
            )
        }) else {
            return false;
        };
        let rate = |side: &[IndexedSample]| {
            let slow_here = side.iter().filter(|sample| {
                sample.path.node == self.node && sample.rtt.ms() > fast.median.midpoint(slow.median)
            });
            slow_here.count() as f64
                / f64::from(1 + side[side.len() - 1].time.seconds_from(side[0].time))
        };
        rate(sides.slow) > 2.0 * rate(sides.fast)
    }

    /// Whether the episode explains its slow samples by itself.
    ///
    /// If it has no start and ends for only a few ASes, each may have had a problem of its own.
    pub(super) fn explains_itself(&self) -> bool {
        self.since.is_some() || self.ases.len() > FEW_ASES
    }

    pub(super) fn covers(&self, sample: &IndexedSample) -> bool {
        sample.path.node == self.node
            && self.since.is_none_or(|since| sample.time >= since)
            && self.until.is_none_or(|until| sample.time < until)
    }

    /// When the slow time of an AS ended, if it was slow from the start.
    pub(super) fn end_for(&self, asn: Asn) -> Option<Time> {
        self.until
            .filter(|_| self.since.is_none() && self.ases.contains(&asn))
    }

    /// Whether it is only the end of problems that have findings of their own.
    pub(super) fn is_end_of(&self, others: &[Finding]) -> bool {
        let is_explained = |asn: &Asn| {
            others.iter().any(|other| {
                other.asn == Some(*asn) && other.until.is_some() && other.until == self.until
            })
        };
        self.since.is_none() && !self.ases.is_empty() && self.ases.iter().all(is_explained)
    }
}
