//! From the replies of a round to a map (Verfploeter, section 4, "Data cleaning").

use std::collections::BTreeMap;
use std::net::IpAddr;

use rustc_hash::FxHashMap;
use serde::Serialize;

use super::collectors::{Collector, Watch, watch_capture};
use crate::model::{Block, CatchmentMap, Echo, Heard, Hitlist, Indexed, Mark, Names, Stamp};

/// The paper's limit, in seconds.
pub(crate) const DEFAULT_LATE: u64 = 15 * 60;

/// What a reply must meet.
pub(crate) struct Rules<'a> {
    /// Without one, the round with the most replies.
    pub(crate) round: Option<u32>,
    pub(crate) hitlist: Option<&'a Hitlist>,
    /// Microseconds after its ping.
    pub(crate) late: u64,
    /// Whether a stamp passes the keyed check. With it, a reply needs a stamp.
    pub(crate) is_genuine: Option<&'a dyn Fn(&Stamp) -> bool>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Dropped {
    pub(crate) duplicate: usize,
    pub(crate) unsolicited: usize,
    pub(crate) late: usize,
    pub(crate) other_round: usize,
}

impl Dropped {
    pub(crate) fn total(self) -> usize {
        self.duplicate + self.unsolicited + self.late + self.other_round
    }
}

pub(crate) struct NodeWatch {
    pub(crate) watch: Watch,
    pub(crate) kernel_dropped: Option<u64>,
}

pub(crate) struct Round {
    pub(crate) map: CatchmentMap,
    pub(crate) number: Option<u32>,
    pub(crate) other_rounds: Vec<u32>,
    /// For each node of the map.
    pub(crate) collectors: Vec<NodeWatch>,
    pub(crate) dropped: Dropped,
    /// Of the unsolicited replies, those that did not pass the keyed check.
    pub(crate) failed_check: usize,
    /// Replies that were kept although nothing tells when their ping left.
    pub(crate) untimed: usize,
    /// Blocks whose replies came to several nodes, with those nodes. The first one counts.
    pub(crate) several: Vec<(Block, Vec<usize>)>,
    /// The blocks of the hitlist.
    pub(crate) pinged: Option<usize>,
}

/// The replies of one round number.
#[derive(Default)]
struct Pile {
    /// With the time of arrival.
    kept: Vec<(Indexed, u64)>,
    unsolicited: usize,
    late: usize,
    untimed: usize,
    /// When the first and the last answered ping left.
    pings: Option<(u64, u64)>,
}

impl Pile {
    fn len(&self) -> usize {
        self.kept.len() + self.unsolicited + self.late
    }

    fn add(
        &mut self,
        rules: &Rules<'_>,
        node: usize,
        echo: &Echo,
        target: Option<IpAddr>,
        delay: Option<u64>,
    ) {
        let asked = target.is_none_or(|target| target == echo.from)
            && rules
                .hitlist
                .is_none_or(|hitlist| hitlist.contains(echo.from));
        if !asked {
            self.unsolicited += 1;
        } else if delay.is_some_and(|delay| delay > rules.late) {
            self.late += 1;
        } else {
            self.untimed += usize::from(delay.is_none());
            self.kept.push((
                Indexed::new(Block::of(echo.from), node),
                echo.received.unwrap_or(u64::MAX),
            ));
        }
    }
}

/// A captured reply without a stamp. It can be judged only when all the input has been seen.
struct Bare {
    from: IpAddr,
    to: IpAddr,
    received: u64,
    id: u16,
    node: u16,
}

pub(crate) struct Mapper<'a> {
    rules: Rules<'a>,
    names: Names,
    collectors: Vec<Collector>,
    piles: BTreeMap<Option<u32>, Pile>,
    bare: Vec<Bare>,
    bare_pings: Vec<(IpAddr, u64)>,
    any_stamp: bool,
    strays: usize,
    failed_check: usize,
}

impl<'a> Mapper<'a> {
    pub(crate) fn new(rules: Rules<'a>) -> Self {
        Self {
            rules,
            names: Names::default(),
            collectors: Vec::new(),
            piles: BTreeMap::new(),
            bare: Vec::new(),
            bare_pings: Vec::new(),
            any_stamp: false,
            strays: 0,
            failed_check: 0,
        }
    }

    pub(crate) fn hear(&mut self, node: &str, heard: Heard) -> Result<(), String> {
        let node = self.names.index(node)?;
        self.collectors
            .resize_with(self.names.all().len(), Collector::default);
        self.collectors[node].has_input |= !matches!(heard, Heard::Expected);
        match heard {
            Heard::Reply(Echo {
                mark: Mark::Cut { .. },
                ..
            }) if self.rules.is_genuine.is_some() => {
                return Err("the snap length has cut off the keyed check; capture with -s 128 or more, or map without the key".to_owned());
            }
            Heard::Reply(echo) => self.add(node, &echo),
            Heard::Ping(target, time) => self.bare_pings.push((target, time)),
            Heard::Shift(shift) => self.collectors[node].note(shift),
            Heard::Captured => self.collectors[node].is_capture = true,
            Heard::Expected => {}
        }
        Ok(())
    }

    fn add(&mut self, node: usize, echo: &Echo) {
        let (collector, received) = (&mut self.collectors[node], echo.received.unwrap_or(0));
        collector.last_reply = collector.last_reply.max(received);
        let passes = |is_genuine: &dyn Fn(&Stamp) -> bool| matches!(echo.mark, Mark::Stamped(stamp) if is_genuine(&stamp));
        if !self.rules.is_genuine.is_none_or(passes) {
            self.failed_check += 1;
            return;
        }
        self.any_stamp |= matches!(echo.mark, Mark::Stamped(_) | Mark::Cut { .. });
        let (round, target, delay) = match echo.mark {
            Mark::Stamped(stamp) => (
                Some(stamp.round),
                Some(stamp.target),
                Some(received.saturating_sub(stamp.sent)),
            ),
            Mark::Matched {
                round,
                target,
                delay,
            } => (round, target, delay),
            Mark::Cut { round } => (Some(round), None, None),
            Mark::Bare { to, id } => {
                return self.bare.push(Bare {
                    from: echo.from,
                    to,
                    received,
                    id,
                    node: node as u16,
                });
            }
            Mark::Stray => return self.strays += 1,
        };
        let pile = self.piles.entry(round).or_default();
        let before = pile.kept.len();
        pile.add(&self.rules, node, echo, target, delay);
        if let (Mark::Stamped(Stamp { sent, .. }), true) = (echo.mark, pile.kept.len() > before) {
            // A host may garble the time, but no ping leaves after its reply has come.
            let (sent, span) = (sent.min(received), pile.pings.unwrap_or((u64::MAX, 0)));
            pile.pings = Some((span.0.min(sent), span.1.max(sent)));
        }
    }

    /// Returns how many were of another round.
    fn judge_bare(&mut self) -> usize {
        let bare = std::mem::take(&mut self.bare);
        if self.any_stamp {
            self.strays += bare.len();
            return 0;
        }
        // A capture also holds the node's own replies to others. The round's go to the commonest address.
        let mut counts: FxHashMap<IpAddr, usize> = FxHashMap::default();
        bare.iter()
            .for_each(|reply| *counts.entry(reply.to).or_default() += 1);
        let commonest = |ipv4| {
            counts
                .iter()
                .filter(|(to, _)| to.is_ipv4() == ipv4)
                .max_by_key(|&(to, count)| (count, to))
                .map(|(&to, _)| to)
        };
        let sources = [commonest(true), commonest(false)];
        self.bare_pings.sort_unstable();
        let (pile, mut other_round) = (self.piles.entry(None).or_default(), 0);
        for reply in bare {
            let before = self
                .bare_pings
                .partition_point(|&ping| ping <= (reply.from, reply.received));
            let ping = self.bare_pings[..before]
                .last()
                .filter(|ping| ping.0 == reply.from);
            if !sources.contains(&Some(reply.to)) {
                pile.unsolicited += 1;
            } else if self
                .rules
                .round
                .is_some_and(|round| round as u16 != reply.id)
            {
                other_round += 1;
            } else {
                let echo = Echo {
                    from: reply.from,
                    received: Some(reply.received),
                    mark: Mark::Stray,
                };
                pile.add(
                    &self.rules,
                    reply.node.into(),
                    &echo,
                    None,
                    ping.map(|ping| reply.received - ping.1),
                );
            }
        }
        other_round
    }

    pub(crate) fn finish(mut self) -> Round {
        let mut dropped = Dropped {
            other_round: self.judge_bare(),
            ..Dropped::default()
        };
        let unnumbered = self.piles.remove(&None).unwrap_or_default();
        let largest = self
            .piles
            .iter()
            .max_by_key(|(_, pile)| pile.kept.len())
            .and_then(|(&round, _)| round);
        let number = self.rules.round.or(largest);
        let mut pile = self.piles.remove(&number).unwrap_or_default();
        dropped.other_round += self.piles.values().map(Pile::len).sum::<usize>();
        dropped.unsolicited =
            pile.unsolicited + unnumbered.unsolicited + self.strays + self.failed_check;
        dropped.late = pile.late + unnumbered.late;
        let other_rounds = self.piles.into_keys().flatten().collect();
        pile.kept.extend(unnumbered.kept);

        let (nodes, places) = self.names.sorted();
        pile.kept.sort_unstable_by_key(|&(entry, received)| {
            (entry.block(), received, places[entry.index()])
        });
        let (mut blocks, mut several) = (Vec::new(), Vec::new());
        for replies in pile.kept.chunk_by(|a, b| a.0.block() == b.0.block()) {
            let first = replies[0].0;
            blocks.push(Indexed::new(first.block(), places[first.index()]));
            dropped.duplicate += replies.len() - 1;
            if replies.iter().any(|reply| reply.0 != first) {
                let mut seen_at = Vec::new();
                for node in replies.iter().map(|reply| places[reply.0.index()]) {
                    if !seen_at.contains(&node) {
                        seen_at.push(node);
                    }
                }
                several.push((first.block(), seen_at));
            }
        }
        let watch = |(node, collector): (usize, &Collector)| {
            let replies = pile
                .kept
                .iter()
                .map(|(entry, received)| (entry.index(), *received));
            let watch = match collector.watch(pile.pings) {
                Watch::Unknown if collector.is_capture => {
                    watch_capture(node, replies, self.any_stamp)
                }
                watch => watch,
            };
            (
                places[node],
                NodeWatch {
                    watch,
                    kernel_dropped: collector.dropped(pile.pings),
                },
            )
        };
        let collectors = BTreeMap::from_iter(self.collectors.iter().enumerate().map(watch));
        Round {
            map: CatchmentMap { nodes, blocks },
            number,
            other_rounds,
            collectors: collectors.into_values().collect(),
            dropped,
            failed_check: self.failed_check,
            untimed: pile.untimed + unnumbered.untimed,
            several,
            pinged: self.rules.hitlist.map(|hitlist| hitlist.targets(0).count()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn every_reply_is_counted_once_in_any_order(replies in prop::collection::vec((0..3usize, 0..6u8, 0..2u8, 1..3u32, 0..30u64), 1..40)) {
            let run = |replies: &mut dyn Iterator<Item = &(usize, u8, u8, u32, u64)>| {
                let mut mapper = Mapper::new(Rules { round: None, hitlist: None, late: 20, is_genuine: None });
                for &(node, block, host, round, received) in replies {
                    let mark = Mark::Stamped(Stamp { round, target: [198, 18, block, 0].into(), sent: 0, check: 0 });
                    mapper.hear(["c", "a", "b"][node], Heard::Reply(Echo { from: [198, 18, block, host].into(), received: Some(received), mark })).unwrap();
                }
                mapper.finish()
            };
            let (forward, backward) = (run(&mut replies.iter()), run(&mut replies.iter().rev()));
            prop_assert_eq!(forward.map.blocks.len() + forward.dropped.total(), replies.len());
            prop_assert_eq!((forward.map.blocks, forward.several), (backward.map.blocks, backward.several));
        }
    }
}
