//! One vantage point at one node, and what it sees of other services.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use foldhash::HashMap;

use super::memory::Memory;
use super::reading::Reading;
use super::suspicion::{Odds, sum};
use super::symptom::{Past, Symptom};
use super::usual::Usual;
use crate::discovery::vetting::{Context, Group, Seen};
use crate::model::{Dns, Observation, Observations, Tally, VantagePoint, group_by};

/// So many other services tell well enough whether a vantage point has a bad day.
const MOST_OTHER_SERVICES: usize = 12;

/// No one other service gives greater odds, since it may have a fault of its own.
const ODDS_OF_A_SERVICE: f64 = 6.0;

/// Another service's usual failures may account for a reading that is up to three times as bad.
const SHARE_THAT_EXPLAINS: f64 = 1.0 / 3.0;

pub(in crate::audit) struct Witness<'a> {
    pub(in crate::audit) point: &'a VantagePoint,
    /// Where its queries go, or for lack of an answer used to. It is empty if the service has no nodes.
    pub(in crate::audit) node: &'a str,
    /// Its sightings at that node, and those that name none.
    pub(in crate::audit) members: Group<'a>,
    pub(in crate::audit) reading: Reading,
    observations: &'a [Observation],
    usual: Option<&'a Usual>,
    /// The node that it has lost, if it has now left the one that took it in.
    lost_node: Option<&'a str>,
}

fn by_point(observations: &[Observation]) -> impl Iterator<Item = &[Observation]> {
    observations.chunk_by(|a, b| a.vantage_point == b.vantage_point)
}

/// A result that several traces were paired with is in several sightings, and counts once.
pub(in crate::audit) fn results_of<'a>(members: &[&Seen<'a>]) -> Vec<&'a Dns> {
    let mut results: Vec<&Dns> = members.iter().filter_map(|seen| seen.dns).collect();
    results.sort_unstable_by_key(|&dns| std::ptr::from_ref(dns));
    results.dedup_by(|a, b| std::ptr::eq(*a, *b));
    results
}

impl<'a> Witness<'a> {
    pub(super) fn all(
        context: &'a Context<'a>,
        seen: &'a [Seen<'a>],
        memory: &'a Memory,
    ) -> Vec<Self> {
        let observations = context.service.observations;
        // A lost result does not say what was asked, but the others of its measurement do.
        let is_about_zone = |one: &&Observation| {
            one.dns
                .as_ref()
                .is_some_and(|dns| dns.zone.is_some() || dns.answers.is_some())
        };
        let single = observations
            .iter()
            .filter(|one| one.dns.as_ref().is_some_and(|dns| dns.counted.is_none()));
        let about_zone: BTreeSet<_> = single.filter(is_about_zone).map(|one| one.origin).collect();
        let all = seen
            .chunk_by(|a, b| a.point == b.point)
            .zip(by_point(observations));
        all.filter_map(|(own, observations)| {
            let point = own[0].vantage_point;
            let usual = memory.usual.get(point);
            let is_genuine = |seen: &&Seen<'_>| seen.signs.is_empty() && !seen.is_at_foreign_node();
            let mut members: Group<'a> = own.iter().filter(is_genuine).collect();
            let node = node_of(&members, usual, context.nodes.is_empty())?;
            members.retain(|seen| seen.node_name().is_none_or(|name| name == node));
            let mut results = results_of(&members);
            if observations
                .iter()
                .any(|one| about_zone.contains(&one.origin))
            {
                let others = observations
                    .iter()
                    .filter(|one| !about_zone.contains(&one.origin));
                for chaos in
                    others.filter_map(|one| one.dns.as_ref().filter(|dns| dns.counted.is_none()))
                {
                    results.retain(|dns| !std::ptr::eq(*dns, chaos));
                }
            }
            let reading = Reading::of(results);
            let has_moved = usual.is_some_and(|usual| usual.node != node);
            let mut gone = memory
                .presence
                .iter()
                .filter(|(_, presence)| has_moved && presence.is_gone);
            let lost_node = gone
                .find(|(_, presence)| presence.points.contains(point))
                .map(|(node, _)| node.as_str());
            (members.len() == own.len() || reading.is_answered()).then_some(Self {
                point,
                node,
                members,
                reading,
                observations,
                usual,
                lost_node,
            })
        })
        .collect()
    }

    pub(in crate::audit) fn usual_ms(&self) -> Option<f64> {
        self.usual?.ms()
    }

    pub(in crate::audit) fn usual_trials(&self, symptom: Symptom) -> Tally {
        self.usual
            .map(|usual| usual.past(symptom).trials)
            .unwrap_or_default()
    }

    /// The node that it usually reaches.
    pub(super) fn home(&self) -> Option<&'a str> {
        Some(&self.usual?.node)
    }

    /// A vantage point that is slow at another node has lost its own.
    pub(in crate::audit) fn accused_of(&self, symptom: Symptom) -> &'a str {
        self.lost_node
            .or(self.home())
            .filter(|_| symptom == Symptom::Slow)
            .unwrap_or(self.node)
    }

    /// Without a past, its loss is compared with that at the other nodes, which would have the same rate limit.
    pub(super) fn odds(&self, symptom: Symptom, at_other_nodes: Tally) -> Option<Odds> {
        let mut past = self
            .usual
            .map(|usual| usual.past(symptom))
            .unwrap_or_default();
        past.has_moved = self.home() != Some(self.node);
        if symptom == Symptom::Loss && past.trials.all == 0 {
            past.trials = Some(at_other_nodes).filter(|trials| trials.all > 0)?;
        }
        symptom.odds(&self.reading, past)
    }
}

/// The usual node if it still answers, or else the one that answered most.
fn node_of<'a>(
    members: &[&Seen<'a>],
    usual: Option<&'a Usual>,
    has_no_nodes: bool,
) -> Option<&'a str> {
    let home = usual.map(|usual| usual.node.as_str());
    let named = group_by(
        members
            .iter()
            .filter_map(|seen| Some((seen.node_name()?, ()))),
    );
    let likeliest = named
        .into_iter()
        .max_by_key(|(name, all)| (Some(*name) == home, all.len()));
    let earlier = members.first()?.earlier_node();
    likeliest
        .map(|(name, _)| name)
        .or(earlier)
        .or(home)
        .or(has_no_nodes.then_some(""))
}

/// What each vantage point has measured, by address family.
#[derive(Default)]
pub(in crate::audit) struct OtherServices<'a>(HashMap<(&'a VantagePoint, bool), Vec<Measured<'a>>>);

type Measured<'a> = (IpAddr, &'a [Observation]);

impl<'a> OtherServices<'a> {
    pub(in crate::audit) fn of(observations: &'a Observations) -> Self {
        let mut all = Self::default();
        for (&address, observations) in &observations.services {
            for own in by_point(observations) {
                all.0
                    .entry((&own[0].vantage_point, address.is_ipv4()))
                    .or_default()
                    .push((address, own));
            }
        }
        all
    }

    /// The odds that a witness has the symptom with other services too. Those at the site of its own node would
    /// share that node's fault, and say nothing.
    pub(super) fn of_witness(
        &self,
        witness: &Witness<'_>,
        symptom: Symptom,
        context: &Context<'_>,
        memories: &BTreeMap<IpAddr, Memory>,
    ) -> Odds {
        let own = context.service.address;
        let site = context.registry.site(own, witness.accused_of(symptom));
        let share_here = symptom
            .trials(&witness.reading, witness.usual_ms())
            .and_then(Tally::failed_share);
        let odds_at = |&(address, observations): &Measured<'_>| {
            let usual = memories
                .get(&address)
                .and_then(|memory| memory.usual.get(witness.point));
            let was_same_site = site.is_some()
                && usual.is_some_and(|usual| context.registry.site(address, &usual.node) == site);
            if address == own || was_same_site || share_a_node(observations, witness.observations) {
                return None;
            }
            let reading = Reading::of(observations.iter().filter_map(|one| one.dns.as_ref()));
            // A service that has never answered it may simply be dead.
            let mut past = usual
                .map(|usual| usual.past(symptom))
                .or(reading.is_answered().then(Past::default))?;
            // Trouble that has become usual there is still the vantage point's, unless it is much less than here.
            if past.trials.passed() > 0
                && past.trials.failed_share() >= share_here.map(|share| share * SHARE_THAT_EXPLAINS)
            {
                past.trials = Tally::default();
            }
            Some(
                symptom
                    .odds(&reading, past)?
                    .map(|odds| odds.clamp(-ODDS_OF_A_SERVICE, ODDS_OF_A_SERVICE)),
            )
        };
        let all = self
            .0
            .get(&(witness.point, own.is_ipv4()))
            .map_or(&[][..], Vec::as_slice);
        // Neighbours in the order of addresses often have one provider, so the choice is spread.
        let chosen = all.iter().step_by((all.len() / MOST_OTHER_SERVICES).max(1));
        sum(chosen.filter_map(odds_at))
    }
}

fn share_a_node(some: &[Observation], others: &[Observation]) -> bool {
    let routers = |all: &[Observation]| -> BTreeSet<IpAddr> {
        all.iter()
            .filter_map(|one| one.trace.as_ref()?.router())
            .collect()
    };
    let names: BTreeSet<_> = some.iter().flat_map(Observation::identifiers).collect();
    others
        .iter()
        .flat_map(Observation::identifiers)
        .any(|name| names.contains(name))
        || !routers(some).is_disjoint(&routers(others))
}
