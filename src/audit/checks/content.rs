//! `hijack` by the zone's apex: SOA or NS data that is not the operator's, whatever name comes with it.
//!
//! One serial has one content, so a difference under it is false, unless a cache explains it. Other data
//! under another serial may be an update on its way, and is false only if more speaks against it.
//!
//! The genuine version is the validly signed one. Failing that, it is the one that the primary has,
//! or that is behind a known router, in the baseline, at more of the operator's nodes, or seen from
//! more vantage points. If none of these decides, the finding names both.
//!
//! What speaks against data under another serial: only the other nodes' data is validly signed, the
//! server or its router is not the operator's, its serial jumps by more than 100, or the server
//! with that identifier gives this serial to no other vantage point. A node without an identifier
//! whose NS records overlap the others' is excused if it is slightly behind, or slightly ahead
//! while an update is seen to reach the others.

mod update;

use std::collections::{BTreeMap, BTreeSet};

use super::NO_ZONE;
use crate::audit::check::Mark;
use crate::audit::evidence::{Evidence, Rival};
use crate::audit::facts::Facts;
use crate::audit::facts::credibility::{Credibility, suspicion};
use crate::audit::facts::zones::{Served, lineage_of};
use crate::audit::fault::{Origin, Outcome};
use crate::audit::kind::Kind;
use crate::discovery::content::{Edition, Part};
use crate::discovery::vetting::{Group, Seen};
use crate::model::{RecordSet, group_by};

/// One content of a record set, and the sightings that have it.
#[derive(Clone)]
struct Version<'a> {
    content: &'a str,
    members: Group<'a>,
    credibility: Credibility,
}

struct ContentCheck<'f, 'a> {
    facts: &'f Facts<'a>,
    outcome: Outcome<'a>,
    /// The sightings that are already known to have false data.
    blamed: BTreeSet<usize>,
}

pub(super) fn check<'a>(facts: &Facts<'a>) -> Outcome<'a> {
    let falsely_signed = facts.seen.iter().filter(|s| facts.has_false_signatures(s));
    let mut check = ContentCheck {
        facts,
        outcome: Outcome::marking(facts, |_| NO_ZONE),
        blamed: falsely_signed.map(|seen| seen.index).collect(),
    };
    let (mut dated, mut served) = (Vec::new(), Vec::new());
    for seen in facts.seen {
        dated.extend(facts.parts(seen).iter().map(|&part| (part, seen)));
        if let Some(zone) = seen.served_zone() {
            for (part, set) in [(Part::Soa, &zone.soa), (Part::Ns, &zone.ns)] {
                let key = (&*zone.name, part);
                served.extend(set.as_ref().map(|set| ((key, &*set.content), seen)));
            }
        }
    }
    let editions = versions(facts, dated);
    let serials = group_by(editions.iter().flat_map(|(&(zone, serial, _), versions)| {
        versions
            .iter()
            .map(move |one| ((zone, one.content), serial))
    }));
    for (&edition, versions) in &editions {
        let is_of_other_serial = |content| serials[&(edition.0, content)].len() > 1;
        check.compare_under_serial(edition, versions, is_of_other_serial);
        match (&versions[..], edition.2) {
            _ if check.compare_with_primary(edition, versions) => {}
            ([only], Part::Ns) => check.compare_with_other_addresses(edition, only),
            _ => {}
        }
    }
    for ((zone, part), versions) in versions(facts, served) {
        check.compare_across_serials(zone, part, &versions);
    }
    check.outcome
}

/// The versions of each record set. The items are a set, its content, and who saw that.
fn versions<'a, Set: Ord>(
    facts: &Facts<'a>,
    items: Vec<((Set, &'a str), &'a Seen<'a>)>,
) -> BTreeMap<Set, Vec<Version<'a>>> {
    group_by(
        group_by(items)
            .into_iter()
            .map(|((set, content), members)| {
                let mut at_primary = members.iter().filter_map(|seen| facts.at_primary(seen));
                let credibility = Credibility {
                    at_primary: at_primary.any(|served| {
                        [Some(served.soa), served.name_servers].contains(&Some(content))
                    }),
                    ..Credibility::of(facts, &members, facts.known.has_content(content))
                };
                (
                    set,
                    Version {
                        content,
                        members,
                        credibility,
                    },
                )
            }),
    )
}

fn most_credible<'v, 'a>(versions: &[&'v Version<'a>]) -> Option<&'v Version<'a>> {
    let rank = |one: &&Version<'_>| (one.content != RecordSet::DENIAL, one.credibility);
    versions.iter().copied().max_by_key(rank)
}

fn highest_ttl(group: &[&Seen<'_>]) -> Option<u32> {
    group.iter().filter_map(|seen| seen.zone()?.ns_ttl).max()
}

/// Whether two sets of NS records have a name server in common.
fn overlap(a: &str, b: &str) -> bool {
    a.split(' ')
        .any(|server| b.split(' ').any(|other| other == server))
}

impl<'a> ContentCheck<'_, 'a> {
    fn blame(&mut self, members: &[&'a Seen<'a>], set: (&str, Part), content: &str, why: Evidence) {
        let question = format!("{} {}", set.0, set.1.name());
        self.blamed.extend(members.iter().map(|seen| seen.index));
        let fault = self.outcome.fail(Kind::Hijack, content, members, vec![why]);
        fault.data = Some(String::new());
        fault.question = Some(question.clone());
        let data = content.to_owned();
        fault.origin = Some(Origin::Forgery { question, data });
    }

    fn blame_edition(
        &mut self,
        members: &[&'a Seen<'a>],
        (zone, serial, part): Edition<'_>,
        [content, usual]: [&str; 2],
        rival: Rival,
    ) {
        let evidence = Evidence::OtherRecords {
            serial,
            part,
            content: content.to_owned(),
            usual: usual.to_owned(),
            rival,
        };
        self.blame(members, (zone, part), content, evidence);
    }

    /// What the zone's other addresses serve, in the lineage of this version.
    fn elsewhere(&self, version: &Version<'a>) -> impl Iterator<Item = &'a Served<'a>> + use<'a> {
        let lineage = (version.members.iter()).find_map(|seen| lineage_of(seen.zone()?));
        let (zones, address) = (&self.facts.run.zones, self.facts.service.address);
        lineage
            .into_iter()
            .flat_map(move |own| zones.elsewhere(own, address))
    }

    fn compare_under_serial(
        &mut self,
        edition: Edition<'_>,
        versions: &[Version<'a>],
        is_of_other_serial: impl Fn(&'a str) -> bool,
    ) {
        let earlier = self.facts.known.edition(edition);
        let is_ns = edition.2 == Part::Ns;
        // A cache keeps the SOA and the NS records for different times, so it can pair them wrongly.
        let is_cached = |own: &&Version<'a>| {
            let rivals = || versions.iter().filter(|other| other.content != own.content);
            let others: Group<'_> = rivals().flat_map(|one| &one.members).copied().collect();
            let full_ttl = highest_ttl(&others).max(earlier.and_then(|earlier| earlier.ns_ttl));
            let counts_down = highest_ttl(&own.members).is_some_and(|ttl| Some(ttl) < full_ttl)
                && rivals().any(|other| overlap(own.content, other.content));
            let was_served = own.credibility.in_baseline
                && earlier.is_none_or(|earlier| earlier.content != own.content);
            let is_served_too = is_of_other_serial(own.content) && !others.is_empty();
            is_ns
                && (counts_down || was_served || is_served_too)
                && suspicion(&own.members, &others).is_none()
        };
        let (cached, rest): (Vec<_>, Vec<_>) = versions.iter().partition(is_cached);
        for version in cached.iter().filter(|_| versions.len() > 1) {
            let doubt = "its NS records belong to a different serial, as if they came from a cache";
            self.outcome.mark(&version.members, Mark::Doubt(doubt));
        }
        let Some(usual) = most_credible(&rest) else {
            return;
        };
        let best = usual.credibility;
        if let Some(earlier) = earlier.filter(|earlier| earlier.content != usual.content) {
            let was_cached = is_ns
                && earlier.ns_ttl < highest_ttl(&usual.members)
                && overlap(usual.content, &earlier.content);
            if rest.len() == 1 && !best.validly_signed && !was_cached {
                let contents = [usual.content, &earlier.content];
                self.blame_edition(&usual.members, edition, contents, Rival::Baseline);
            }
        }
        for odd in rest.iter().filter(|odd| odd.content != usual.content) {
            let contents = [odd.content, usual.content];
            if odd.credibility.validly_signed {
                let doubt = "nodes serve different data under one serial, all validly signed";
                self.outcome.mark(&odd.members, Mark::Doubt(doubt));
            } else if odd.credibility == best {
                let both = [&odd.members[..], &usual.members].concat();
                self.blame_edition(&both, edition, contents, Rival::Equal(best.seen_from));
            } else {
                let rival = best.rival_to(odd.credibility);
                self.blame_edition(&odd.members, edition, contents, rival);
            }
        }
    }

    /// Returns whether the primary settles the matter, so that the other addresses have no vote.
    fn compare_with_primary(&mut self, edition: Edition<'_>, versions: &[Version<'a>]) -> bool {
        let mut members = versions.iter().flat_map(|version| &version.members);
        let primary = members.find_map(|seen| self.facts.at_primary(seen));
        let content = |served: &Served<'a>| match edition.2 {
            Part::Soa => Some(served.soa),
            Part::Ns => served.name_servers,
        };
        let Some((primary, right)) = primary.zip(primary.and_then(content)) else {
            return self.facts.standards.primary == Some(self.facts.service.address);
        };
        if !versions.iter().any(|version| version.content == right) {
            for odd in versions
                .iter()
                .filter(|odd| !odd.credibility.validly_signed)
            {
                self.blame_edition(
                    &odd.members,
                    edition,
                    [odd.content, right],
                    Rival::Primary(primary.address),
                );
            }
        }
        true
    }

    /// Finds an address at which every node has other name servers than most of the zone's addresses.
    fn compare_with_other_addresses(&mut self, edition: Edition<'_>, own: &Version<'a>) {
        let same_serial = self
            .elsewhere(own)
            .filter(|other| other.serial == edition.1);
        let (same, other): (Vec<&str>, Vec<&str>) = same_serial
            .filter_map(|served| served.name_servers)
            .partition(|&set| set == own.content);
        if own.credibility.validly_signed || same.len() >= other.len() {
            return;
        }
        let agreeing = other.iter().filter(|&&set| set == other[0]).count();
        let (is_outvoted, is_new) = (agreeing > same.len() + 1, !own.credibility.in_baseline);
        // A set that overlaps the usual one, and that this address served before, may come from a cache.
        if is_outvoted && is_new || (is_outvoted || is_new) && !overlap(own.content, other[0]) {
            let rival = Rival::OtherAddresses(agreeing);
            self.blame_edition(&own.members, edition, [own.content, other[0]], rival);
        } else {
            let doubt = "another address serves different NS records under the same serial";
            self.outcome.mark(&own.members, Mark::Doubt(doubt));
        }
    }

    fn compare_across_serials(&mut self, zone: &str, part: Part, versions: &[Version<'a>]) {
        let Some(usual) = most_credible(&versions.iter().collect::<Vec<_>>()) else {
            return;
        };
        let mark = if usual.credibility.is_confirmed() || self.elsewhere(usual).next().is_some() {
            Mark::Pass(
                "its data agrees with other nodes, other addresses, the earlier run or its \
                 signatures",
            )
        } else if self.facts.known.editions.is_empty() {
            Mark::Unchecked(
                "only one node served the zone, and there is no earlier run (--baseline)",
            )
        } else {
            Mark::Unchecked(
                "its data has changed since the earlier run, and no other node confirms that",
            )
        };
        self.outcome.mark(&usual.members, mark);
        for odd in versions {
            let mut unblamed = odd.members.clone();
            unblamed.retain(|seen| !self.blamed.contains(&seen.index));
            if odd.content == RecordSet::DENIAL {
                self.blame(&unblamed, (zone, part), odd.content, Evidence::ZoneDenied);
            } else if odd.content == usual.content || unblamed.is_empty() {
                continue;
            } else if let Some(why) = update::case_against(self.facts, part, odd, usual) {
                let evidence = Evidence::UnknownRecords {
                    part,
                    content: odd.content.to_owned(),
                    usual: usual.content.to_owned(),
                    why,
                };
                self.blame(&unblamed, (zone, part), odd.content, evidence);
            } else if odd.credibility.is_confirmed() {
                let reason = "its data differs only because of a zone update";
                self.outcome.mark(&odd.members, Mark::Pass(reason));
            } else {
                let doubt =
                    "no other node has this data or this serial, so it may be a zone update";
                self.outcome.mark(&odd.members, Mark::Doubt(doubt));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::audit::tests::*;

    #[test]
    fn other_name_servers_are_false_under_the_same_serial_and_in_doubt_under_the_next() {
        let mut world = World::new();
        world.change("syd", |one| zone(one).ns = records("ns.elsewhere."));
        assert_eq!(world.findings(), ["critical hijack: syd-0 syd-1 syd-2"]);
        world.change("syd", |one| zone(one).serial = Some(Serial(8)));
        assert_eq!(world.kinds(), []);
        assert_eq!(world.verdicts(Check::Content), "pass pass unchecked");
    }

    #[test]
    fn name_servers_are_judged_where_a_balancer_gave_the_soa_to_another_server() {
        let mut world = World::new();
        world.change("syd", |one| {
            let (mut soa, mut ns) = (one.clone(), one.clone());
            zone(&mut soa).ns = None;
            name(&mut ns, "ns2.syd.example.net");
            (zone(&mut ns).soa, zone(&mut ns).serial) = (None, None);
            zone(&mut ns).ns = records("ns.elsewhere.");
            let replies = |server: Observation| ServerReplies {
                dns: server.dns.unwrap(),
                on_route: true,
            };
            dns(one).by_server = [soa, ns].map(replies).into();
            dns(one).zone = None;
        });
        assert_eq!(world.findings(), ["critical hijack: syd-0 syd-1 syd-2"]);
    }

    #[test]
    fn one_node_alone_passes_nothing() {
        assert_eq!(World::of(&["ams"], 3).verdicts(Check::Content), "unchecked");
    }
}
