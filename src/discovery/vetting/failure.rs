//! Decides whether a failure to answer for the zone is a node's, an interceptor's, or only loss.
//!
//! A firewall near one vantage point can send the same errors as a lame node. So the node is blamed only
//! where it fails for most of its vantage points, or where the failing server gave its name and never
//! served.

use std::collections::BTreeSet;

use super::{Context, Seen, Sign, count_points, points_of};
use crate::model::{Rcode, ZoneFailure, group_by};

/// However small the set of vantage points, errors at so many different nodes may be interceptors'.
const SCATTERED_INTERCEPTORS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Failure {
    /// What came in place of the SOA.
    Soa(ZoneFailure),
    NoAuthority,
    /// SERVFAIL, where a node gave its identifier before.
    NoIdentifier,
}

pub(crate) struct LameNode<'a> {
    /// It is `None` if the failures are too many for interceptors, but no node can be named.
    pub(crate) name: Option<&'a str>,
    /// Indices into the service's sightings.
    pub(crate) failed: Vec<usize>,
    /// How many vantage points asked it for the zone.
    pub(crate) asked_by: usize,
}

/// The sightings of one node that were asked for the zone.
#[derive(Default)]
struct Asked<'s, 'a> {
    failed: Vec<&'s Seen<'a>>,
    served: Vec<&'s Seen<'a>>,
}

/// Notes each failure, gives those of interceptors a sign, and returns those of nodes.
pub(super) fn judge<'a>(context: &Context<'_>, all: &mut [Seen<'a>]) -> Vec<LameNode<'a>> {
    let serials = &context.operator.known.serials;
    let mut served = all.iter().filter_map(|seen| seen.served_zone());
    let root_is_served =
        served.any(|zone| &*zone.name == ".") || serials.iter().any(|known| known.zone == ".");
    for seen in all.iter_mut() {
        // Any server may be asked for the root's SOA just to get its NSID.
        if root_is_served || seen.zone_name() != Some(".") {
            seen.failure = failure_of(seen, context.is_resolver);
        }
    }
    if all.iter().all(|seen| seen.failure.is_none()) {
        return Vec::new();
    }
    let (lame, on_path) = sort_by_blame(context, all);
    for index in on_path {
        let seen = &mut all[index];
        let zone = seen.zone_name().unwrap_or_default().to_owned();
        let sign = seen.failure.map(|failure| Sign::Error(failure, zone));
        seen.signs.extend(sign);
    }
    lame
}

fn failure_of(seen: &Seen<'_>, is_resolver: bool) -> Option<Failure> {
    if let Some(&(_, failure)) = seen.answers().and_then(|answers| answers.failure.as_ref()) {
        // A resolver has no authority, and may refuse a query that asks for no recursion.
        let is_broken =
            [ZoneFailure::NoReply, ZoneFailure::Error(Rcode::SERVFAIL)].contains(&failure);
        let is_excused = is_resolver && seen.recursion_available() == Some(true) && !is_broken;
        return (!is_excused).then_some(Failure::Soa(failure));
    } else if let Some(zone) = seen.zone() {
        let lacks_authority = zone.soa.is_some() && !zone.authoritative;
        return (lacks_authority && !is_resolver).then_some(Failure::NoAuthority);
    }
    let fails = seen.dns?.header?.rcode == Rcode::SERVFAIL && seen.is_anonymous();
    (fails && seen.earlier_node().is_some()).then_some(Failure::NoIdentifier)
}

/// The lame nodes, and the indices of the failures that come from the path.
fn sort_by_blame<'a>(context: &Context<'_>, all: &[Seen<'a>]) -> (Vec<LameNode<'a>>, Vec<usize>) {
    let any_zone_is_served = all.iter().any(|seen| seen.served_zone().is_some());
    let has_served = |seen: &&Seen<'_>| {
        let gave_its_name = !seen.identifiers.is_empty() && seen.failure.is_none();
        seen.served_zone().is_some() || gave_its_name && !any_zone_is_served
    };
    // A server with a foreign name is no lame node of the operator's.
    let by_node = all.iter().filter_map(|seen| match seen.identifiers {
        _ if seen.is_replaced() => None,
        _ if seen.is_at_operators_node() => Some((seen.node_name(), seen)),
        [] => Some((seen.earlier_node().or(seen.node_name()), seen)),
        _ => None,
    });
    let mut lame = Vec::new();
    let mut scattered = Asked::default();
    for (name, own) in group_by(by_node) {
        let asked = Asked {
            failed: own
                .iter()
                .copied()
                .filter(|seen| seen.failure.is_some())
                .collect(),
            served: own.into_iter().filter(has_served).collect(),
        };
        if asked.is_one_slip() {
            continue;
        } else if asked.is_lame(context, name.is_some()) {
            lame.push(asked.blame(name));
        } else if asked.has_error() {
            scattered.failed.extend(asked.failed);
            scattered.served.extend(asked.served);
        }
    }
    // A new node that fails draws a few vantage points from each of the others.
    let failing = count_points(&scattered.failed);
    if failing > SCATTERED_INTERCEPTORS && !context.are_few(failing) {
        lame.push(scattered.blame(None));
        return (lame, Vec::new());
    }
    (lame, scattered.blame(None).failed)
}

impl Asked<'_, '_> {
    /// Whether some failure was a reply, which loss cannot explain.
    fn has_error(&self) -> bool {
        let silence = Some(Failure::Soa(ZoneFailure::NoReply));
        self.failed.iter().any(|seen| seen.failure != silence)
    }

    /// A server that fails once, and serves the same vantage point otherwise, shows nothing.
    fn is_one_slip(&self) -> bool {
        let is_served = |failed: &Seen<'_>| {
            let is_same_server = |one: &Seen<'_>| {
                failed.identifiers.is_empty() || one.identifiers == failed.identifiers
            };
            self.served
                .iter()
                .any(|one| one.point == failed.point && is_same_server(one))
        };
        matches!(self.failed[..], [only] if is_served(only))
    }

    fn vantage_points(&self) -> usize {
        count_points(&[&self.failed[..], &self.served].concat())
    }

    fn is_lame(&self, context: &Context<'_>, is_one_node: bool) -> bool {
        let failing = points_of(&self.failed);
        let never_served = failing.difference(&points_of(&self.served)).count();
        let serving: BTreeSet<_> = self.served.iter().flat_map(|one| one.identifiers).collect();
        let mut names = self.failed.iter().filter_map(|one| one.identifiers.first());
        let is_one_server = names.any(|name| !serving.contains(name));
        let is_corroborated = failing.len() > 1 || !context.has_many_points();
        match (is_one_node, self.has_error()) {
            (true, true) => {
                is_corroborated && (is_one_server || 2 * failing.len() >= self.vantage_points())
            }
            (true, false) => is_corroborated && 2 * never_served > self.vantage_points(),
            (false, true) => !context.are_few(failing.len()),
            (false, false) => !context.are_few(never_served),
        }
    }

    fn blame<'a>(&self, name: Option<&'a str>) -> LameNode<'a> {
        LameNode {
            name,
            failed: self.failed.iter().map(|seen| seen.index).collect(),
            asked_by: self.vantage_points(),
        }
    }
}
