//! What one vantage point's queries and traces show: whether it was answered, and where its path ends.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::audit::check::Mark;
use crate::audit::facts::Facts;
use crate::discovery::sighting::got_no_reply;
use crate::discovery::vetting::known::Visit;
use crate::discovery::vetting::{Group, Seen};
use crate::model::{Block, Depth, Dns, DnsOutcome, TraceOutcome};

/// At one loss in a hundred, this many lost queries in one place are no chance, even among thousands.
pub(super) const LOST_QUERIES_OF_AN_OUTAGE: usize = 4;

/// How a vantage point's own first hops fail.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum FirstHops {
    /// Its traces end at the first hop, and the second was its node's router. Either may have failed.
    DropBeforeNode,
    /// Nothing beyond them answers its traces.
    Drop,
    /// They say that the service is unreachable.
    Reject,
}

/// A vantage point that sent queries.
pub(super) struct Asker<'a> {
    pub(super) members: Group<'a>,
    pub(super) is_silent: bool,
    pub(super) lost_queries: usize,
    /// So many queries were lost that it is no chance.
    pub(super) is_surely_silent: bool,
    /// Whether any other service of the family answered it, if it asked any.
    pub(super) reaches_others: Option<bool>,
    pub(super) earlier: Option<&'a Visit>,
    pub(super) was_silent_before: bool,
    /// The node that its queries go to, by its traces or by earlier runs.
    pub(super) node: Option<String>,
    /// Its traces end at that node's router.
    pub(super) ends_at_node: bool,
    pub(super) first_hops: Option<FirstHops>,
}

impl<'a> Asker<'a> {
    pub(super) fn all(facts: &Facts<'a>) -> Vec<Self> {
        let by_point = facts.by_point();
        let mut askers: Vec<_> = by_point.filter_map(|own| Self::of(facts, own)).collect();
        if askers.iter().any(|asker| asker.is_silent) {
            let ends = facts.seen.iter().flat_map(|seen| seen.last_router());
            let ends: BTreeSet<IpAddr> = ends.copied().collect();
            let named = |router| Some((router, node_behind(facts, router)?));
            let nodes = ends.into_iter().filter_map(named).collect();
            askers
                .iter_mut()
                .for_each(|asker| asker.locate(facts, &nodes));
        }
        askers
    }

    fn of(facts: &Facts<'a>, own: &'a [Seen<'a>]) -> Option<Self> {
        let results = || own.iter().filter_map(|seen| seen.dns);
        let lost_before_tcp: usize = results().map(|dns| usize::from(dns.lost_before_tcp)).sum();
        let lost = results().filter(|dns| dns.outcome == DnsOutcome::NoReply);
        let lost: usize = lost.map(|dns| usize::from(dns.tries.max(1))).sum();
        let is_silent = !results().any(Dns::answered_over_udp);
        let (point, service) = (own[0].vantage_point, &facts.service);
        (!is_silent || lost + lost_before_tcp > 0).then(|| Self {
            members: own.iter().collect(),
            is_silent,
            lost_queries: lost + lost_before_tcp,
            is_surely_silent: got_no_reply(results(), service.vantage_points.len())
                || is_silent && lost_before_tcp >= LOST_QUERIES_OF_AN_OUTAGE,
            reaches_others: facts.run.reach.reaches_others(point, service.address),
            earlier: own[0].earlier,
            was_silent_before: facts.known.silent.contains(point),
            node: None,
            ends_at_node: false,
            first_hops: None,
        })
    }

    pub(super) fn point(&self) -> u32 {
        self.members[0].point
    }

    pub(super) fn earlier_node(&self) -> Option<&'a str> {
        self.members[0].earlier_node()
    }

    pub(super) fn has_own_trouble(&self) -> bool {
        self.first_hops.is_some() || self.has_lost_others()
    }

    pub(super) fn mark(&self) -> Mark {
        match (self.is_silent, self.first_hops) {
            (false, _) => Mark::Pass("it answered"),
            (true, Some(_)) => {
                Mark::Doubt("some vantage points got no answer, because their own first hops fail")
            }
            (true, None) => Mark::Doubt(
                "some vantage points got no answer, which may be packet loss or a fault in their \
                 own networks",
            ),
        }
    }

    /// `nodes` has the node behind each router that leads to one.
    fn locate(&mut self, facts: &Facts<'_>, nodes: &BTreeMap<IpAddr, String>) {
        let ends = || self.members.iter().flat_map(|seen| seen.last_router());
        let earlier = self.earlier_node();
        let known = earlier.and_then(|name| facts.known.nodes.get(name));
        let known = || known.iter().flat_map(|node| node.routers.keys());
        let is_known = |end: &IpAddr| known().any(|router| Block::of(*router) == Block::of(*end));
        let traced = ends().find_map(|router| nodes.get(router).cloned());
        // An earlier name is kept, unless a route has moved to a node that is already dead.
        let has_moved = self.is_silent && known().next().is_some() && !ends().any(is_known);
        let present = self.members.iter().find_map(|seen| seen.node_name());
        let present = present.filter(|_| !self.is_silent);
        self.ends_at_node = traced.is_some() || ends().any(|end| known().any(|at| at == end));
        self.node = match (earlier, traced) {
            (_, Some(traced)) if earlier.is_none() || has_moved => Some(traced),
            _ => earlier.or(present).map(str::to_owned),
        };
        if self.is_silent && !self.ends_at_node {
            self.first_hops = self.how_first_hops_fail(facts);
        }
    }

    /// They fail only if every trace shows it.
    fn how_first_hops_fail(&self, facts: &Facts<'_>) -> Option<FirstHops> {
        let before = self.earlier.and_then(|visit| visit.depth);
        let has_lost_all = facts.run.reach.has_lost_all(self.members[0].vantage_point);
        let traces = self.members.iter().filter_map(|seen| seen.trace);
        let failures = traces.map(|trace| match (trace.outcome, trace.depth, before) {
            (TraceOutcome::AnotherTarget, Depth::FirstHops, _) => Some(FirstHops::Reject),
            _ if trace.outcome != TraceOutcome::NoReply || self.reaches_others == Some(true) => {
                None
            }
            // A firewall that drops ICMP looks the same, and so does a path of silent routers.
            (_, _, Some(Depth::Nowhere | Depth::FirstHops)) | (_, Depth::Nowhere, None) => None,
            (_, Depth::FirstHops, Some(Depth::SecondHop)) if !has_lost_all => {
                Some(FirstHops::DropBeforeNode)
            }
            (_, Depth::Nowhere | Depth::FirstHops, _) => Some(FirstHops::Drop),
            _ => None,
        });
        let failures: Option<Vec<_>> = failures.collect();
        failures?.into_iter().max()
    }

    /// Whether its silence may be its node's fault, if the node's other vantage points share it.
    pub(super) fn may_have_lost_its_node(&self, facts: &Facts<'_>) -> bool {
        match self.first_hops {
            _ if self.ends_at_node => true,
            Some(FirstHops::Drop | FirstHops::Reject) => false,
            _ if !self.has_lost_others() => true,
            _ => {
                self.has_depth(Depth::SecondHop)
                    && facts.registry.has_one_site_for_all(
                        self.members[0].vantage_point,
                        facts.service.address.is_ipv4(),
                    )
            }
        }
    }

    fn has_depth(&self, least: Depth) -> bool {
        let mut traces = self.members.iter().filter_map(|seen| seen.trace);
        traces.any(|trace| trace.depth >= least)
    }

    /// Losing them is no sign of its own trouble if its traces still arrive at this service.
    fn has_lost_others(&self) -> bool {
        let arrives = self.members.iter().any(|seen| !seen.routers().is_empty());
        self.reaches_others == Some(false) && !arrives
    }
}

/// The one node that a router leads to, at this address or failing that at the zone's others.
fn node_behind(facts: &Facts<'_>, router: IpAddr) -> Option<String> {
    match facts.nodes_behind(router)[..] {
        [] => facts
            .run
            .reach
            .name_behind(router, facts.service.address)
            .map(ToString::to_string),
        [only] => Some(only.clone()),
        _ => None,
    }
}
