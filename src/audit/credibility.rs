//! Where sightings disagree on some data: which version to believe, and whether the others are suspect.

use std::collections::{BTreeMap, BTreeSet};

use super::context::ServiceAudit;
use super::validator::Signed;
use crate::discovery::Sighting;
use crate::model::{Block, Pairing, is_public};

/// Evidence quotes this much of some data.
const QUOTED_CHARS: usize = 200;

/// How much speaks for a version. The fields are compared in order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Standing {
    pub(super) validly_signed: bool,
    pub(super) behind_known_router: bool,
    pub(super) in_baseline: bool,
    pub(super) operators_nodes: usize,
    pub(super) seen_from: usize,
}

impl Standing {
    pub(super) fn of(audit: &ServiceAudit<'_>, members: &[usize], in_baseline: bool) -> Self {
        let own = members.iter().filter(|&&member| audit.is_operators(member));
        // A separate trace passes an interceptor and ends at the real node, so it vouches for no data.
        let vouches = |sighting: &Sighting<'_>| {
            sighting.pairing == Pairing::Strong && audit.knows_router(sighting) == Some(true)
        };
        Self {
            validly_signed: members
                .iter()
                .any(|&member| matches!(audit.signed[member], Signed::Valid | Signed::Expired(_))),
            behind_known_router: audit.sightings(members).any(vouches),
            in_baseline,
            operators_nodes: BTreeSet::from_iter(own.map(|&member| audit.node_of[member])).len(),
            seen_from: audit.count_points(members),
        }
    }

    /// What to add to the evidence against another version. A forger may well draw more vantage points
    /// than an honest node, so their number alone settles nothing.
    pub(super) fn doubt_beside(self, other: Self) -> &'static str {
        let without_count = |standing| Self {
            seen_from: 0,
            ..standing
        };
        match without_count(self) == without_count(other) {
            true => {
                "; only the number of vantage points favours that version, so either may be the \
                 false one, and a baseline with the right data would tell"
            }
            false => "",
        }
    }
}

pub(super) fn block_of(sighting: &Sighting<'_>) -> Option<Block> {
    sighting
        .routers()
        .iter()
        .copied()
        .find(|&router| is_public(router))
        .map(Block::of)
}

/// The sightings of the usual data that came with a name of the odd data.
pub(super) fn namesakes(audit: &ServiceAudit<'_>, odd: &[usize], usual: &[usize]) -> Vec<usize> {
    let odd_names = BTreeSet::from_iter(
        audit
            .sightings(odd)
            .flat_map(|sighting| sighting.identifiers),
    );
    let shares_a_name = |&member: &usize| {
        audit
            .sighting(member)
            .identifiers
            .iter()
            .any(|name| odd_names.contains(name))
    };
    usual.iter().copied().filter(shares_a_name).collect()
}

/// Whether the odd data's name is that of one server, which gives the usual data behind another router.
pub(super) fn has_copied_name(audit: &ServiceAudit<'_>, odd: &[usize], usual: &[usize]) -> bool {
    let namesakes = namesakes(audit, odd, usual);
    let blocks_by_name = |members: &[usize]| {
        let mut blocks: BTreeMap<_, BTreeSet<Block>> = BTreeMap::new();
        for sighting in audit.sightings(members) {
            for (name, block) in sighting
                .identifiers
                .iter()
                .filter_map(|name| Some((name, block_of(sighting)?)))
            {
                blocks.entry(name).or_default().insert(block);
            }
        }
        blocks
    };
    let (own, theirs) = (blocks_by_name(odd), blocks_by_name(&namesakes));
    let is_elsewhere = own
        .iter()
        .filter_map(|(name, blocks)| Some(theirs.get(name)?.is_disjoint(blocks)));
    // Where all servers have one name, it tells none from another.
    let names_differ = audit
        .sightings(usual)
        .filter(|sighting| !sighting.identifiers.is_empty())
        .count()
        > namesakes.len();
    names_differ && is_elsewhere.min() == Some(true)
}

/// Why the source of some odd data may not be the operator's, apart from that data.
pub(super) fn suspicion(
    audit: &ServiceAudit<'_>,
    odd: &[usize],
    usual: &[usize],
) -> Option<&'static str> {
    let is_placed = odd.iter().any(|&member| audit.node_of[member].is_some());
    let router_is_known = audit
        .sightings(odd)
        .filter_map(|sighting| audit.knows_router(sighting))
        .max();
    if is_placed && !odd.iter().any(|&member| audit.is_operators(member)) {
        Some("the server is not the operator's")
    } else if router_is_known == Some(false) {
        Some("it lies behind a router that is not known to be the operator's")
    } else if router_is_known.is_none() && has_copied_name(audit, odd, usual) {
        Some("the server with that identifier gives the usual data behind another router")
    } else {
        None
    }
}

pub(super) fn quoted(content: &str) -> String {
    let start: String = content.chars().take(QUOTED_CHARS).collect();
    let more = if start.len() < content.len() {
        "..."
    } else {
        ""
    };
    format!("\"{start}{more}\"")
}
