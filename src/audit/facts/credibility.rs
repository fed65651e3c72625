//! Where sightings disagree on some data: which version to believe, and whether the others are suspect.

use std::collections::BTreeSet;

use super::Facts;
use crate::audit::evidence::{Rival, Suspicion};
use crate::discovery::vetting::{Group, Seen, count_points};
use crate::model::{Block, Pairing, group_by, is_public};

/// How much speaks for a version. The fields are compared in order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::audit) struct Credibility {
    pub(in crate::audit) validly_signed: bool,
    /// The primary has it under the same serial.
    pub(in crate::audit) at_primary: bool,
    pub(in crate::audit) behind_known_router: bool,
    pub(in crate::audit) in_baseline: bool,
    pub(in crate::audit) operators_nodes: usize,
    pub(in crate::audit) seen_from: usize,
}

impl Credibility {
    pub(in crate::audit) fn of(facts: &Facts<'_>, group: &[&Seen<'_>], in_baseline: bool) -> Self {
        let own = group.iter().filter(|seen| seen.is_at_operators_node());
        let nodes: BTreeSet<_> = own.map(|seen| seen.node_name()).collect();
        let is_signed = |seen: &&Seen<'_>| facts.validated(seen).is_authentic;
        // A separate trace passes an interceptor and ends at the real node, so it vouches for no data.
        let vouches =
            |seen: &&Seen<'_>| seen.pairing == Pairing::Strong && seen.knows_router == Some(true);
        Self {
            validly_signed: group.iter().any(is_signed),
            at_primary: false,
            behind_known_router: group.iter().any(vouches),
            in_baseline,
            operators_nodes: nodes.len(),
            seen_from: count_points(group),
        }
    }

    /// Whether something beyond one node speaks for it.
    pub(in crate::audit) fn is_confirmed(self) -> bool {
        self.validly_signed || self.at_primary || self.in_baseline || self.operators_nodes > 1
    }

    /// A forger may well draw more vantage points than an honest node, so their number settles nothing.
    pub(in crate::audit) fn rival_to(self, odd: Self) -> Rival {
        let seen_from = self.seen_from;
        if self == (Self { seen_from, ..odd }) {
            Rival::MoreVantagePoints(seen_from)
        } else {
            Rival::VantagePoints(seen_from)
        }
    }
}

pub(in crate::audit) fn block_of(seen: &Seen<'_>) -> Option<Block> {
    let mut routers = seen.routers().iter().copied();
    routers.find(|&router| is_public(router)).map(Block::of)
}

/// Whether any of them is behind a router of the operator's, if that can be told for any.
pub(in crate::audit) fn knows_router(group: &[&Seen<'_>]) -> Option<bool> {
    group.iter().filter_map(|seen| seen.knows_router).max()
}

/// The sightings of the usual data that came with a name of the odd data.
pub(in crate::audit) fn namesakes<'a>(odd: &[&Seen<'_>], usual: &[&'a Seen<'a>]) -> Group<'a> {
    let names: BTreeSet<_> = odd.iter().flat_map(|seen| seen.identifiers).collect();
    let shares_one = |seen: &&Seen<'_>| seen.identifiers.iter().any(|name| names.contains(name));
    usual.iter().copied().filter(shares_one).collect()
}

/// Whether the odd data's name is that of one server, which gives the usual data behind another router.
pub(in crate::audit) fn has_copied_name<'a>(odd: &[&'a Seen<'a>], usual: &[&'a Seen<'a>]) -> bool {
    let namesakes = namesakes(odd, usual);
    let [own, theirs] = [odd, &namesakes].map(|group| {
        let routed = group.iter().filter_map(|one| Some((one, block_of(one)?)));
        let pairs = routed.flat_map(|(one, at)| one.identifiers.iter().map(move |name| (name, at)));
        group_by(pairs.collect::<BTreeSet<_>>())
    });
    let is_elsewhere = own
        .iter()
        .filter_map(|(name, blocks)| Some(theirs.get(name)?.iter().all(|at| !blocks.contains(at))));
    // Where all servers have one name, it tells none from another.
    let named = usual.iter().filter(|seen| !seen.identifiers.is_empty());
    named.count() > namesakes.len() && is_elsewhere.min() == Some(true)
}

/// Why the source of some odd data may not be the operator's, apart from that data.
pub(in crate::audit) fn suspicion<'a>(
    odd: &[&'a Seen<'a>],
    usual: &[&'a Seen<'a>],
) -> Option<Suspicion> {
    let is_operators = odd.iter().filter_map(|seen| Some(seen.node?.is_operators));
    match knows_router(odd) {
        _ if is_operators.max() == Some(false) => Some(Suspicion::ForeignServer),
        Some(false) => Some(Suspicion::UnknownRouter),
        None if has_copied_name(odd, usual) => Some(Suspicion::CopiedName),
        _ => None,
    }
}
