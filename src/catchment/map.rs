//! From the replies of a round to a map (Verfploeter, section 4, "Data cleaning").
//!
//! If the timestamps do not show which reply came first, a block is assigned to the node that has
//! most of its replies. Ties are spread evenly over the nodes.

mod round;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tracing::debug;

pub(crate) use self::round::{CollectorSummary, Dropped, MultiNodeBlock, Round};
use super::collectors::{Arrival, CollectorLog, CollectorStatus, Span, judge_capture};
use crate::model::{
    BarePing, Block, CatchmentMap, Echo, Hitlist, Indexed, Mark, Names, NodeEvent, NodeIndex,
    SortedNames, Stamp, Time,
};

/// The paper drops replies that come later than this after their ping.
pub(crate) const DEFAULT_MAX_DELAY: Duration = Duration::from_secs(15 * 60);

const CHECK_IS_CUT: &str = "the snap length has cut off the keyed check; capture with -s 128 or more, or map without the key";

/// The conditions that a reply must meet to count.
pub(crate) struct Rules<'a> {
    /// The round to map. Without one, it is the round with the most replies.
    pub(crate) round: Option<u32>,
    /// If there is one, a reply must come from an address in it.
    pub(crate) hitlist: Option<&'a Hitlist>,
    /// How many microseconds after its ping a reply may come.
    pub(crate) max_delay: u64,
    /// The keyed check. If there is one, a reply must have a stamp that passes it.
    pub(crate) is_genuine: Option<&'a dyn Fn(&Stamp) -> bool>,
}

impl Default for Rules<'_> {
    fn default() -> Self {
        Self {
            round: None,
            hitlist: None,
            max_delay: DEFAULT_MAX_DELAY.as_micros() as u64,
            is_genuine: None,
        }
    }
}

/// A reply, with what is known about its ping.
struct Reply {
    node: NodeIndex,
    from: IpAddr,
    received: Option<u64>,
    /// The address that the ping went to.
    target: Option<IpAddr>,
    /// Microseconds from the ping to the reply.
    delay: Option<u64>,
}

/// A reply that met the rules.
#[derive(Clone, Copy)]
struct KeptReply {
    /// The block that replied, with the node that received the reply.
    entry: Indexed,
    /// When it arrived, or [`Arrival::UNKNOWN_TIME`].
    received: u64,
}

/// The replies that carry one round number.
#[derive(Default)]
struct RoundReplies {
    kept: Vec<KeptReply>,
    unsolicited: usize,
    late: usize,
    /// How many of the kept replies have no known delay.
    unknown_delay: usize,
    /// When the first and the last answered ping left.
    pings: Option<Span>,
}

impl RoundReplies {
    fn len(&self) -> usize {
        self.kept.len() + self.unsolicited + self.late
    }

    /// Keeps or counts the reply, and returns whether it was kept.
    fn add(&mut self, rules: &Rules<'_>, reply: &Reply) -> bool {
        let was_pinged = reply.target.is_none_or(|target| target == reply.from)
            && rules
                .hitlist
                .is_none_or(|hitlist| hitlist.contains(reply.from));
        if !was_pinged {
            self.unsolicited += 1;
            return false;
        }
        if reply.delay.is_some_and(|delay| delay > rules.max_delay) {
            self.late += 1;
            return false;
        }
        self.unknown_delay += usize::from(reply.delay.is_none());
        self.kept.push(KeptReply {
            entry: Indexed::new(Block::of(reply.from), reply.node.0),
            received: reply.received.unwrap_or(Arrival::UNKNOWN_TIME),
        });
        true
    }
}

/// A captured reply without a stamp. It can be judged only when all the input has been seen.
struct BareReply {
    from: IpAddr,
    to: IpAddr,
    received: u64,
    icmp_id: u16,
    /// A [`NodeIndex`], in less space.
    node: u16,
}

/// Takes in what the inputs say, in any order, and then makes a [`Round`] of it.
pub(crate) struct Mapper<'a> {
    rules: Rules<'a>,
    nodes: Names,
    /// One for each node.
    collectors: Vec<CollectorLog>,
    /// Keyed by round number. Replies that carry none count for whichever round is mapped.
    rounds: BTreeMap<Option<u32>, RoundReplies>,
    bare_replies: Vec<BareReply>,
    bare_pings: Vec<BarePing>,
    /// Whether any reply had a stamp, which shows that the pings were ours.
    has_stamps: bool,
    strays: usize,
    failed_check: usize,
}

impl<'a> Mapper<'a> {
    pub(crate) fn new(rules: Rules<'a>) -> Self {
        Self {
            rules,
            nodes: Names::default(),
            collectors: Vec::new(),
            rounds: BTreeMap::new(),
            bare_replies: Vec::new(),
            bare_pings: Vec::new(),
            has_stamps: false,
            strays: 0,
            failed_check: 0,
        }
    }

    /// Notes that these nodes should have a collector.
    pub(crate) fn expect_collectors(&mut self, nodes: &[String]) -> Result<(), String> {
        nodes
            .iter()
            .try_for_each(|node| self.add(node, NodeEvent::Expected))
    }

    pub(crate) fn add(&mut self, node: &str, event: NodeEvent) -> Result<(), String> {
        let node = NodeIndex(self.nodes.index(node)?);
        self.collectors
            .resize_with(self.nodes.all().len(), CollectorLog::default);
        self.collectors[node].has_input |= !matches!(event, NodeEvent::Expected);
        match event {
            NodeEvent::Reply(echo) => {
                if matches!(echo.mark, Mark::Cut { .. }) && self.rules.is_genuine.is_some() {
                    return Err(CHECK_IS_CUT.to_owned());
                }
                self.add_echo(node, &echo);
            }
            NodeEvent::BarePing(ping) => self.bare_pings.push(ping),
            NodeEvent::Shift(shift) => self.collectors[node].add_shift(shift),
            NodeEvent::Source(source) => self.collectors[node].add_source(source),
            NodeEvent::Captured => self.collectors[node].is_capture = true,
            NodeEvent::Expected => {}
        }
        Ok(())
    }

    fn passes_check(&self, mark: &Mark) -> bool {
        match (self.rules.is_genuine, mark) {
            (None, _) => true,
            (Some(is_genuine), Mark::Stamped(stamp)) => is_genuine(stamp),
            (Some(_), _) => false,
        }
    }

    fn add_echo(&mut self, node: NodeIndex, echo: &Echo) {
        let received = echo.received.unwrap_or(0);
        let collector = &mut self.collectors[node];
        collector.last_reply = collector.last_reply.max(received);
        if !self.passes_check(&echo.mark) {
            self.failed_check += 1;
            return;
        }
        self.has_stamps |= matches!(echo.mark, Mark::Stamped(_) | Mark::Cut { .. });
        let reply = |target, delay| Reply {
            node,
            from: echo.from,
            received: echo.received,
            target,
            delay,
        };
        match echo.mark {
            Mark::Stamped(stamp) => {
                let delay = received.saturating_sub(stamp.sent);
                let replies = self.rounds.entry(Some(stamp.round)).or_default();
                if replies.add(&self.rules, &reply(Some(stamp.target), Some(delay))) {
                    // A host may garble the time, but no ping leaves after its reply has come.
                    replies.pings = Some(Span::extend(replies.pings, stamp.sent.min(received)));
                }
            }
            Mark::Matched {
                round,
                target,
                delay,
            } => {
                let replies = self.rounds.entry(round).or_default();
                replies.add(&self.rules, &reply(target, delay));
            }
            Mark::Cut { round } => {
                let replies = self.rounds.entry(Some(round)).or_default();
                replies.add(&self.rules, &reply(None, None));
            }
            Mark::Bare { to, id } => self.bare_replies.push(BareReply {
                from: echo.from,
                to,
                received,
                icmp_id: id,
                node: node.0 as u16,
            }),
            Mark::Stray => self.strays += 1,
        }
    }

    /// Judges the replies without a stamp, and returns how many were of another round.
    fn judge_bare_replies(&mut self) -> usize {
        let bare_replies = std::mem::take(&mut self.bare_replies);
        if self.has_stamps {
            self.strays += bare_replies.len();
            return 0;
        }
        let sources = measurement_addresses(&bare_replies);
        self.bare_pings.sort_unstable();
        let replies = self.rounds.entry(None).or_default();
        let mut other_round = 0;
        for bare in bare_replies {
            if !sources.contains(&Some(bare.to)) {
                replies.unsolicited += 1;
            } else if self
                .rules
                .round
                .is_some_and(|round| round as u16 != bare.icmp_id)
            {
                other_round += 1;
            } else {
                self.collectors[NodeIndex(bare.node.into())].add_source(bare.to);
                let reply = Reply {
                    node: NodeIndex(bare.node.into()),
                    from: bare.from,
                    received: Some(bare.received),
                    target: None,
                    delay: delay_since_ping(&bare, &self.bare_pings),
                };
                replies.add(&self.rules, &reply);
            }
        }
        other_round
    }

    pub(crate) fn finish(mut self) -> Round {
        let bare_of_other_round = self.judge_bare_replies();
        let unnumbered = self.rounds.remove(&None).unwrap_or_default();
        let largest = self
            .rounds
            .iter()
            .max_by_key(|(_, replies)| replies.kept.len())
            .and_then(|(&round, _)| round);
        let number = self.rules.round.or(largest);
        let mut replies = self.rounds.remove(&number).unwrap_or_default();
        replies.kept.extend(unnumbered.kept);

        let SortedNames {
            names: nodes,
            new_index,
        } = self.nodes.sorted();
        let (blocks, multi_node_blocks) = first_replies(&mut replies.kept, &new_index);
        let arrivals = replies.kept.iter().map(|reply| reply.received);
        let arrivals = arrivals.filter(|&time| time != Arrival::UNKNOWN_TIME);
        let span = arrivals.clone().min().zip(arrivals.max());
        let span =
            span.map(|(first, last)| [first, last].map(|micros| Time((micros / 1_000_000) as u32)));
        let of_other_rounds: usize = self.rounds.values().map(RoundReplies::len).sum();
        let dropped = Dropped {
            duplicate: replies.kept.len() - blocks.len(),
            unsolicited: replies.unsolicited
                + unnumbered.unsolicited
                + self.strays
                + self.failed_check,
            late: replies.late + unnumbered.late,
            other_round: bare_of_other_round + of_other_rounds,
        };
        debug!("kept a reply from {} blocks; {dropped:?}", blocks.len());
        let sources = self.sources_in_use(&replies);
        let collectors: BTreeMap<_, _> = NodeIndex::enumerate(&self.collectors)
            .map(|(node, log)| {
                (
                    new_index[node],
                    self.judge_collector(node, log, &replies, &sources),
                )
            })
            .collect();
        Round {
            map: CatchmentMap {
                nodes,
                blocks,
                span,
                sources,
            },
            number,
            other_rounds: self.rounds.into_keys().flatten().collect(),
            collectors: collectors.into_values().collect(),
            dropped,
            failed_check: self.failed_check,
            unknown_delay: replies.unknown_delay + unnumbered.unknown_delay,
            multi_node_blocks,
            pinged_blocks: self.rules.hitlist.map(|hitlist| hitlist.targets(0).count()),
        }
    }

    /// The addresses on which some node took replies of the round.
    fn sources_in_use(&self, replies: &RoundReplies) -> BTreeSet<IpAddr> {
        let mut has_family = vec![[false; 2]; self.collectors.len()];
        for reply in &replies.kept {
            has_family[reply.entry.node()][usize::from(reply.entry.block().is_ipv6())] = true;
        }
        let in_use = self
            .collectors
            .iter()
            .zip(has_family)
            .flat_map(|(log, has)| {
                let sources = log.sources.iter().copied();
                sources.filter(move |source| has[usize::from(source.is_ipv6())])
            });
        in_use.collect()
    }

    fn judge_collector(
        &self,
        node: NodeIndex,
        log: &CollectorLog,
        replies: &RoundReplies,
        sources: &BTreeSet<IpAddr>,
    ) -> CollectorSummary {
        let mut status = log.status(replies.pings);
        // Only a collector's own file says where it did not listen.
        let mut missed_sources = Vec::new();
        if status != CollectorStatus::Unknown && !log.sources.is_empty() {
            missed_sources.extend(sources.difference(&log.sources));
        }
        if !missed_sources.is_empty() {
            status = CollectorStatus::Partial;
        }
        if status == CollectorStatus::Unknown && log.is_capture {
            let arrivals = replies.kept.iter().map(|reply| Arrival {
                node: reply.entry.node(),
                time: reply.received,
            });
            status = judge_capture(node, arrivals, self.has_stamps);
        }
        debug!(
            "the collector of {} is {}",
            self.nodes.all()[node],
            status.name()
        );
        CollectorSummary {
            status,
            missed_sources,
            kernel_dropped: log.kernel_dropped(replies.pings),
        }
    }
}

/// Guesses the IPv4 and the IPv6 address that the pings were sent from.
///
/// A capture also holds the node's own replies to other people's pings. The replies of the round
/// all go to one address of each family, so that is the most common one.
fn measurement_addresses(replies: &[BareReply]) -> [Option<IpAddr>; 2] {
    let mut counts: FxHashMap<IpAddr, usize> = FxHashMap::default();
    for reply in replies {
        *counts.entry(reply.to).or_default() += 1;
    }
    [true, false].map(|ipv4| {
        counts
            .iter()
            .filter(|(to, _)| to.is_ipv4() == ipv4)
            .max_by_key(|&(to, count)| (count, to))
            .map(|(&to, _)| to)
    })
}

/// The microseconds since the latest ping to the address that replied. `pings` must be sorted.
fn delay_since_ping(reply: &BareReply, pings: &[BarePing]) -> Option<u64> {
    let latest_possible = BarePing {
        target: reply.from,
        sent: reply.received,
    };
    let before = pings.partition_point(|&ping| ping <= latest_possible);
    let ping = pings[..before]
        .last()
        .filter(|ping| ping.target == reply.from)?;
    Some(reply.received - ping.sent)
}

/// Gives each block to the node that its first reply came to, and lists the blocks whose replies
/// came to several nodes. The results number the nodes by `new_index`.
fn first_replies(
    kept: &mut [KeptReply],
    new_index: &[usize],
) -> (Vec<Indexed>, Vec<MultiNodeBlock>) {
    let node_of = |reply: &KeptReply| NodeIndex(new_index[reply.entry.index()]);
    kept.sort_unstable_by_key(|reply| (reply.entry.block(), reply.received, node_of(reply)));
    let mut blocks = Vec::new();
    let mut multi_node_blocks = Vec::new();
    for replies in kept.chunk_by(|a, b| a.entry.block() == b.entry.block()) {
        let first = &replies[0];
        let block = first.entry.block();
        let entry_of = |reply: &KeptReply| Indexed::new(block, node_of(reply).0);
        if replies.iter().all(|reply| reply.entry == first.entry) {
            blocks.push(entry_of(first));
        } else {
            // Files without times leave open which reply was first.
            let earliest = replies
                .iter()
                .filter(|reply| reply.received == first.received);
            let chosen = Indexed::most_frequent(earliest.map(entry_of).collect());
            blocks.push(chosen);
            let mut nodes = vec![chosen.node()];
            for node in replies.iter().map(node_of) {
                if !nodes.contains(&node) {
                    nodes.push(node);
                }
            }
            multi_node_blocks.push(MultiNodeBlock { block, nodes });
        }
    }
    (blocks, multi_node_blocks)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    prop_compose! {
        /// Only host 0 of each block is pinged, so a reply from host 1 is unsolicited.
        fn any_reply()(
            node in 0..3usize,
            block in 0..6u8,
            host in 0..2u8,
            round in 1..3u32,
            received in 0..30u64,
        ) -> (&'static str, Echo) {
            let target = [198, 18, block, 0].into();
            let mark = Mark::Stamped(Stamp { round, target, sent: 0, check: 0 });
            let from = [198, 18, block, host].into();
            (["c", "a", "b"][node], Echo { from, received: Some(received), mark })
        }
    }

    fn round_of<'a>(replies: impl Iterator<Item = &'a (&'static str, Echo)>) -> Round {
        let mut mapper = Mapper::new(Rules {
            max_delay: 20,
            ..Rules::default()
        });
        for &(node, echo) in replies {
            mapper.add(node, NodeEvent::Reply(echo)).unwrap();
        }
        mapper.finish()
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn every_reply_is_counted_once_in_any_order(
            replies in prop::collection::vec(any_reply(), 1..40),
        ) {
            let forward = round_of(replies.iter());
            let backward = round_of(replies.iter().rev());
            prop_assert_eq!(forward.map.blocks.len() + forward.dropped.total(), replies.len());
            prop_assert_eq!(forward.map.blocks, backward.map.blocks);
            prop_assert_eq!(forward.multi_node_blocks, backward.multi_node_blocks);
        }
    }
}
