//! A sighting and a node, each with the verdicts on it.

use std::collections::BTreeSet;
use std::ops::Deref;

use super::known::Visit;
use super::{Failure, Sign};
use crate::discovery::score::{How, Match, Outcome};
use crate::discovery::sighting::count_vantage_points;
use crate::discovery::{Basis, Node, Reason, Sighting};
use crate::model::{Identifier, TruthEntry, VantagePoint};

pub(crate) struct VettedNode<'a> {
    pub(crate) found: &'a Node,
    /// The name that it had in earlier runs. It is unique within the service.
    pub(crate) name: String,
    /// It is `None` without an operator's list.
    pub(crate) matched: Option<Match<'a>>,
    /// Its identifier, or the lack of one, fits the operator.
    pub(crate) is_operators: bool,
}

impl<'a> VettedNode<'a> {
    pub(crate) fn is_named(&self) -> bool {
        !matches!(self.found.basis, Basis::Router | Basis::Times)
    }

    pub(crate) fn entry(&self) -> Option<&'a TruthEntry> {
        Some(self.matched?.entry?.0)
    }

    /// A place alone vouches only for the one node that it was matched to.
    pub(super) fn is_listed(&self) -> bool {
        match self.matched.map(|found| (found.outcome, found.entry)) {
            Some((Outcome::Overcount, Some((_, How::Place)))) | Some((_, None)) | None => false,
            Some((_, Some((entry, How::Place)))) => entry.identifiers.is_empty() || self.is_named(),
            Some(_) => true,
        }
    }
}

/// Whose an answer is, by its identifier and its way in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    /// Its identifier is the operator's.
    Operator,
    /// It lacks the operator's identifier, and came by a way that no answer with one came by.
    Masquerader,
    /// Its identifier is foreign, and no trace shows a node for it.
    Interceptor,
    /// It has no identifier where others have, but this speaks against a masquerade.
    Nameless(Excuse),
    /// The service's identifiers tell nothing, or none was asked for.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Excuse {
    OperatorsRouter,
    NoTrace,
    TraceOnOtherFlow,
    HiddenBefore,
    LikeOtherNodes,
}

pub(crate) struct Seen<'a> {
    pub(super) sighting: &'a Sighting<'a>,
    /// Its place among the service's sightings.
    pub(crate) index: usize,
    pub(crate) vantage_point: &'a VantagePoint,
    pub(crate) node: Option<&'a VettedNode<'a>>,
    /// Where its vantage point's queries went in earlier runs.
    pub(crate) earlier: Option<&'a Visit>,
    /// Whether its router is the operator's, if there is a router and anything to go by.
    pub(crate) knows_router: Option<bool>,
    /// Why the merger set it aside, if it did.
    pub(crate) set_aside: Option<Reason>,
    pub(crate) owner: Owner,
    /// How it failed to answer for the zone, if it did.
    pub(crate) failure: Option<Failure>,
    /// What shows that it is intercepted.
    pub(crate) signs: Vec<Sign>,
}

/// Some sightings of one service.
pub(crate) type Group<'a> = Vec<&'a Seen<'a>>;

impl<'a> Deref for Seen<'a> {
    type Target = Sighting<'a>;

    fn deref(&self) -> &Sighting<'a> {
        self.sighting
    }
}

impl<'a> Seen<'a> {
    pub(crate) fn node_name(&self) -> Option<&'a str> {
        Some(&self.node?.name)
    }

    pub(crate) fn earlier_node(&self) -> Option<&'a str> {
        self.earlier?.node.as_deref()
    }

    pub(crate) fn entry(&self) -> Option<&'a TruthEntry> {
        self.node?.entry()
    }

    pub(crate) fn is_at_operators_node(&self) -> bool {
        self.node.is_some_and(|node| node.is_operators)
    }

    pub(crate) fn is_at_foreign_node(&self) -> bool {
        self.node.is_some_and(|node| !node.is_operators)
    }

    /// One server, as one vantage point sees it.
    pub(crate) fn source(&self) -> (u32, &'a [Identifier]) {
        (self.point, self.identifiers)
    }

    /// Whether an interceptor made the answer. One that only relays a real node's does not count.
    pub(crate) fn is_replaced(&self) -> bool {
        let is_foreign = matches!(self.owner, Owner::Masquerader | Owner::Interceptor);
        match self.signs[..] {
            [] => false,
            [Sign::SlowFirstHop { .. }] => is_foreign || self.set_aside.is_some(),
            _ => true,
        }
    }
}

pub(crate) fn count_points(group: &[&Seen<'_>]) -> usize {
    count_vantage_points(group.iter().map(|seen| seen.point))
}

pub(crate) fn points_of(group: &[&Seen<'_>]) -> BTreeSet<u32> {
    group.iter().map(|seen| seen.point).collect()
}
