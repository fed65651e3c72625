//! Joins the steps of a service, its nodes and its ASes into episodes, so that one event is one finding.

mod evidence;

use std::collections::{BTreeMap, BTreeSet};

use super::steps::{self, Step};
use super::{Finding, grouped_by, quantiles};
use crate::model::{Asn, Block, Path, Time, Timed};
use crate::traffic::clients::Placed;

/// A series of samples, the widest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Series {
    Service,
    Node(u32),
    /// The blocks that are much slower at this node than at others.
    Visitors(u32),
    As(Asn),
}

impl Series {
    fn holds(self, placed: &Placed<'_>, visitors: &BTreeSet<u32>, path: Path) -> bool {
        match self {
            Self::Service => true,
            Self::Visitors(_) => visitors.contains(&path.client),
            Self::Node(node) => path.node == node,
            Self::As(asn) => placed.asn(path) == Some(asn),
        }
    }
}

/// A time in which a node had slow traffic that it did not have before, or not afterwards.
pub(super) struct Episode {
    pub(super) node: u32,
    pub(super) since: Option<Time>,
    pub(super) until: Option<Time>,
    /// The widest series that shows it, and its step.
    shown_by: (Series, Step),
    ases: BTreeSet<Asn>,
    visitors: BTreeSet<u32>,
    has_same_clients: bool,
}

/// So many healthy samples beyond an episode's end show that it is one.
const MIN_BEYOND: usize = 15;

const FEW_ASES: usize = 3;

/// Here a client stands for its block, so that a block's hosts vouch for each other.
pub(super) fn by_block(placed: &Placed<'_>, samples: &[Timed]) -> Vec<Timed> {
    let clients = &placed.traffic.clients;
    let first_of = |path: Path| {
        clients.partition_point(|other| {
            Block::of(other.addr()) < Block::of(placed.traffic.client(path).addr())
        }) as u32
    };
    samples
        .iter()
        .map(|sample| Timed {
            path: Path {
                client: first_of(sample.path),
                ..sample.path
            },
            ..*sample
        })
        .collect()
}

/// For each node, the clients that are much slower there than elsewhere.
fn visitors(samples: &[Timed]) -> BTreeMap<u32, BTreeSet<u32>> {
    let mut visitors: BTreeMap<u32, BTreeSet<u32>> = BTreeMap::new();
    for (client, own) in grouped_by(samples, |sample| Some(sample.path.client)) {
        let medians = Vec::from_iter(
            grouped_by(&own, |sample| Some(sample.path.node))
                .into_iter()
                .filter_map(|(node, there)| Some((node, quantiles(&there)?.median))),
        );
        let least = medians
            .iter()
            .map(|one| one.1)
            .fold(f64::INFINITY, f64::min);
        for (node, _) in medians
            .into_iter()
            .filter(|one| steps::is_much_slower(one.1, least))
        {
            visitors.entry(node).or_default().insert(client);
        }
    }
    visitors
}

/// In order of time. `samples` are one service's, by block.
pub(super) fn episodes(placed: &Placed<'_>, samples: &[Timed]) -> Vec<Episode> {
    let visitors = visitors(samples);
    let of_visitors = visitors.iter().map(|(&node, clients)| {
        (
            Series::Visitors(node),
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
            .chain(of_visitors)
            .chain(grouped_by(samples, |sample| {
                placed.asn(sample.path).map(Series::As)
            })),
    );
    // The densest series tell the time best.
    parts.sort_by_key(|(series, own)| {
        (
            matches!(series, Series::As(_)),
            matches!(series, Series::Visitors(_)),
            std::cmp::Reverse(own.len()),
        )
    });
    all.extend(parts.iter().flat_map(|(series, own)| {
        steps::find(own)
            .into_iter()
            .filter(|step| !matches!(series, Series::Visitors(node) if *node != step.node))
            .map(|step| (*series, step))
    }));

    let mut events: Vec<Episode> = Vec::new();
    for (series, step) in all {
        let is_near = |event: &Episode| {
            let other = event.shown_by.1;
            other.is_rise == step.is_rise
                && (step.window.0.max(other.window.0) <= step.window.1.min(other.window.1))
        };
        let index = events
            .iter()
            .position(|event| is_near(event) && event.node == step.node)
            .unwrap_or_else(|| {
                let (since, until) = (
                    step.is_rise.then_some(step.time),
                    (!step.is_rise).then_some(step.time),
                );
                events.push(Episode {
                    node: step.node,
                    since,
                    until,
                    shown_by: (series, step),
                    ases: BTreeSet::new(),
                    visitors: visitors.get(&step.node).cloned().unwrap_or_default(),
                    has_same_clients: false,
                });
                events.len() - 1
            });
        events[index].has_same_clients |= step.has_same_clients;
        if let Series::As(asn) = series {
            events[index].ases.insert(asn);
        }
    }
    // When fast clients leave a node, its median rises though nobody there is worse off; and the reverse.
    events.retain(|event| event.has_same_clients || event.has_more_slow_traffic(placed, samples));
    events.sort_by_key(|event| event.shown_by.1.time);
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

impl Episode {
    /// The samples of the window in which the step was found: the fast side, and the slow.
    fn sides<'a>(&self, samples: &'a [Timed]) -> [&'a [Timed]; 2] {
        let step = self.shown_by.1;
        let at = |time: Time| samples.partition_point(|sample| sample.time < time);
        let (before, after) = (
            &samples[at(step.window.0)..at(step.time)],
            &samples[at(step.time)..at(Time(step.window.1.0.saturating_add(1)))],
        );
        if step.is_rise {
            [before, after]
        } else {
            [after, before]
        }
    }

    /// An episode's one step may be clear and its other too faint. Then the slow clients' own samples tell it:
    /// the episode reaches as far as their slow samples lead the others by most.
    fn find_other_end(&mut self, samples: &[Timed]) {
        let step = self.shown_by.1;
        let is_slow =
            |sample: &Timed| sample.path.node == self.node && sample.rtt.ms() > step.middle;
        let clients: BTreeSet<u32> = self.sides(samples)[1]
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
    fn has_more_slow_traffic(&self, placed: &Placed<'_>, samples: &[Timed]) -> bool {
        let sides = self.sides(samples);
        let [Some(fast), Some(slow)] = sides.map(|side| {
            quantiles(
                side.iter()
                    .filter(|sample| self.shown_by.0.holds(placed, &self.visitors, sample.path)),
            )
        }) else {
            return false;
        };
        let rate = |side: &[Timed]| {
            let slow_here = side.iter().filter(|sample| {
                sample.path.node == self.node && sample.rtt.ms() > fast.median.midpoint(slow.median)
            });
            slow_here.count() as f64
                / f64::from(1 + side[side.len() - 1].time.seconds_from(side[0].time))
        };
        rate(sides[1]) > 2.0 * rate(sides[0])
    }

    /// Whether it is one event. If it only ends, and for few ASes, each may have had a problem of its own.
    pub(super) fn stands_alone(&self) -> bool {
        self.since.is_some() || self.ases.len() > FEW_ASES
    }

    pub(super) fn covers(&self, sample: &Timed) -> bool {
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
