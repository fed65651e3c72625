//! What a check returns: a mark for each sighting, and the faults that it found.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use super::check::Mark;
use super::dnssec::Rejection;
use super::evidence::{Disagreement, Evidence};
use super::facts::Facts;
use super::facts::validation::Ds;
use super::health::Symptom;
use super::kind::{Blame, Kind};
use crate::discovery::vetting::{Group, Seen};
use crate::model::{Asn, group_by, some_of};

pub(super) struct Outcome<'a> {
    /// One for each sighting. It stands unless a fault remains for that sighting.
    pub(super) marks: Vec<Mark>,
    pub(super) faults: Vec<Fault<'a>>,
}

impl<'a> Outcome<'a> {
    pub(super) fn marking(facts: &Facts<'a>, mark: impl FnMut(&'a Seen<'a>) -> Mark) -> Self {
        Self {
            marks: facts.seen.iter().map(mark).collect(),
            faults: Vec::new(),
        }
    }

    /// A sighting that has a weightier mark keeps it.
    pub(super) fn mark(&mut self, group: &[&Seen<'_>], mark: Mark) {
        for seen in group {
            let own = &mut self.marks[seen.index];
            if mark.weight() >= own.weight() {
                *own = mark;
            }
        }
    }

    /// A wrong DS record fails two checks, and is one fault.
    pub(super) fn fail_for_ds(&mut self, facts: &Facts<'a>, seen: &'a Seen<'a>) {
        let validated = facts.validated(seen);
        if let (Some(zone), Ds::Unmatched(tags)) = (validated.zone, &validated.ds) {
            let tags = tags.clone();
            let fault =
                self.fail_for_parent(zone, "keys", &[seen], Disagreement::NoKeyForDs { tags });
            fault.question = Some(format!("{zone} DNSKEY"));
        }
    }

    pub(super) fn fail_for_parent(
        &mut self,
        zone: &str,
        about: &str,
        members: &[&'a Seen<'a>],
        disagreement: Disagreement,
    ) -> &mut Fault<'a> {
        let evidence = Evidence::Parent {
            zone: zone.to_owned(),
            disagreement,
        };
        let fault = self.fail(
            Kind::Delegation,
            &format!("{zone} {about}"),
            members,
            vec![evidence],
        );
        fault.blame = Some(Blame::Parent);
        fault.origin = Some(Origin::Zone(zone.to_owned(), about.to_owned()));
        fault
    }

    /// Returns the new fault, so that the check can say more of it.
    pub(super) fn fail(
        &mut self,
        kind: Kind,
        subject: &str,
        members: &[&'a Seen<'a>],
        evidence: Vec<Evidence>,
    ) -> &mut Fault<'a> {
        self.faults.push_mut(Fault {
            kind,
            subject: subject.to_owned(),
            members: members.to_vec(),
            evidence,
            blame: None,
            dead_node: None,
            about: None,
            question: None,
            data: None,
            origin: None,
            rests_on: Vec::new(),
            formerly: Vec::new(),
            is_harmless: false,
            succeeds: None,
        })
    }
}

pub(super) struct Fault<'a> {
    pub(super) kind: Kind,
    /// It tells the fault from others of its kind. Ids are made from it, so its words must never change.
    pub(super) subject: String,
    pub(super) members: Group<'a>,
    pub(super) evidence: Vec<Evidence>,
    /// Without it, the blame follows from who else is served.
    pub(super) blame: Option<Blame>,
    /// The node that gave no answer, and so could not name itself.
    pub(super) dead_node: Option<String>,
    /// The node that it accuses, whichever nodes its sightings reach.
    pub(super) about: Option<String>,
    /// The question that shows it, such as `www.example. A`, if that is not the check's usual one.
    pub(super) question: Option<String>,
    /// The false data. An acceptance holds only for the data that the finding had.
    pub(super) data: Option<String>,
    /// What it would share with the same fault at any other node or address.
    pub(super) origin: Option<Origin>,
    /// The sightings that it was judged against. It falls if other faults explain them all.
    pub(super) rests_on: Group<'a>,
    /// The kinds and subjects under which users may have accepted it.
    pub(super) formerly: Vec<(Kind, String)>,
    /// The subject of the warning that it makes obsolete. To accept that warning is not to accept it.
    pub(super) succeeds: Option<String>,
    /// No resolver is known to suffer from it, so it is a notice, and explains nothing.
    pub(super) is_harmless: bool,
}

/// A cause that lies outside any one node.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    /// The same false answer to one question.
    Forgery {
        question: String,
        data: String,
    },
    /// Whatever signs this zone.
    Signer(String),
    /// The same flaw in the signatures of the same records.
    Rejection(Rejection),
    /// The signers of this zone do not publish each other's keys.
    KeySets(String),
    /// Something that a zone's publisher or its parent has wrong: the zone, and the fault's subject.
    Zone(String, String),
    Route(IpNet, Option<Asn>),
    /// An AS that is new beside an origin.
    Neighbour(Asn),
    Withdrawal(IpNet),
    /// Most nodes of an address have this symptom.
    Symptom(IpAddr, Symptom),
}

/// As a subject: the names of the sightings' nodes, or failing those of their vantage points.
pub(super) fn nodes_or_points(group: &[&Seen<'_>]) -> String {
    let mut names: BTreeSet<_> = group.iter().filter_map(|seen| seen.node_name()).collect();
    if names.is_empty() {
        names.extend(group.iter().map(|seen| &*seen.vantage_point.0));
    }
    some_of(names, usize::MAX)
}

/// By subject: each node's name, or an empty one for all if `everyone` has no sound node. The cause is then
/// the address's source and not each node.
pub(super) fn by_node_unless_all<'a>(
    faulty: impl Iterator<Item = &'a Seen<'a>>,
    everyone: &BTreeSet<Option<&'a str>>,
) -> BTreeMap<&'a str, Group<'a>> {
    let by_node = group_by(faulty.map(|seen| (seen.node_name(), seen)));
    if everyone.len() > 1 && everyone.iter().all(|node| by_node.contains_key(node)) {
        return [("", by_node.into_values().flatten().collect())].into();
    }
    by_node
        .into_iter()
        .map(|(node, members)| (node.unwrap_or_default(), members))
        .collect()
}
