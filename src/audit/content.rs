//! `hijack` by the zone's apex: SOA or NS data that is not the operator's, whatever name comes with it.
//!
//! One serial has one content, so a difference under it is false, unless a cache explains it. Other data
//! under another serial may be an update on its way, and is false only if more speaks against it.

use std::collections::{BTreeMap, BTreeSet};

use super::check::{Check, Mark};
use super::context::{FalseData, ServiceAudit};
use super::credibility::{Standing, block_of, has_copied_name, namesakes, quoted, suspicion};
use super::freshness::{DAY, MAX_SERIAL_STEP, made_by};
use super::zones::{Zones, lineage_of};
use crate::discovery::Sighting;
use crate::discovery::content::{Edition, Part};
use crate::model::{RecordSet, Serial, Time, plural};

/// Servers that share a name may take an update this many seconds apart.
const SHARED_NAME_LAG: u32 = 600;

const CACHED: Mark =
    Mark::Doubt("its NS records belong to a different serial, as if they came from a cache");

/// The sightings of each version of one record set.
type Versions<'a> = BTreeMap<&'a str, Vec<usize>>;

pub(super) fn check(audit: &mut ServiceAudit<'_>, zones: &Zones<'_>) {
    let mut same_serial: BTreeMap<Edition<'_>, Versions<'_>> = BTreeMap::new();
    let mut any_serial: BTreeMap<_, Versions<'_>> = BTreeMap::new();
    for (index, sighting) in audit.open() {
        audit.mark(
            Check::Content,
            index,
            Mark::Unchecked("no answer about a zone was recorded (probe --zone)"),
        );
        for &(edition, content) in &audit.parts[index] {
            same_serial
                .entry(edition)
                .or_default()
                .entry(content)
                .or_default()
                .push(index);
        }
        let Some(zone) = sighting.zone().filter(|zone| zone.authoritative) else {
            continue;
        };
        for (part, set) in [(Part::Soa, &zone.soa), (Part::Ns, &zone.ns)] {
            if let Some(set) = set {
                any_serial
                    .entry((&zone.name, part))
                    .or_default()
                    .entry(&set.content)
                    .or_default()
                    .push(index);
            }
        }
    }
    for (&edition, versions) in &same_serial {
        let other_serials = same_serial
            .iter()
            .filter(|(other, _)| other.0 == edition.0 && other.1 != edition.1);
        let is_of_other_serial = |content: &str| {
            other_serials
                .clone()
                .any(|(_, versions)| versions.contains_key(content))
        };
        compare_under_serial(audit, edition, versions, &is_of_other_serial);
        compare_with_other_addresses(audit, edition, versions, zones);
    }
    for (&(_, part), versions) in &any_serial {
        compare_across_serials(audit, part, versions, zones);
    }
}

fn standing(audit: &ServiceAudit<'_>, content: &str, members: &[usize]) -> Standing {
    Standing::of(audit, members, audit.known.has_content(content))
}

fn most_credible<'a>(audit: &ServiceAudit<'_>, versions: &Versions<'a>) -> (&'a str, Standing) {
    let ranked = versions
        .iter()
        .map(|(content, members)| (*content, standing(audit, content, members)));
    ranked
        .max_by_key(|&(content, standing)| (content != RecordSet::DENIAL, standing))
        .expect("every set has a version")
}

fn blame(audit: &mut ServiceAudit<'_>, members: &[usize], content: &str, evidence: String) {
    audit.blame(
        members,
        &FalseData {
            check: Check::Content,
            subject: content.to_owned(),
            data: String::new(),
            evidence,
        },
    );
}

fn highest_ttl(audit: &ServiceAudit<'_>, members: &[usize]) -> Option<u32> {
    audit
        .sightings(members)
        .filter_map(|sighting| sighting.zone()?.ns_ttl)
        .max()
}

fn overlap(a: &str, b: &str) -> bool {
    a.split(' ')
        .any(|server| b.split(' ').any(|other| other == server))
}

fn compare_under_serial(
    audit: &mut ServiceAudit<'_>,
    edition: Edition<'_>,
    versions: &Versions<'_>,
    is_of_other_serial: &dyn Fn(&str) -> bool,
) {
    let (_, serial, part) = edition;
    let lead = |content| {
        format!(
            "under serial {}, the {} data is {}",
            serial.0,
            part.name(),
            quoted(content)
        )
    };
    let earlier = audit.known.edition(edition);
    // A cache keeps the SOA and the NS records for different times, so it can pair them wrongly.
    let is_cached = |content: &str, members: &[usize]| {
        let others = Vec::from_iter(
            versions
                .iter()
                .filter(|(other, _)| **other != content)
                .flat_map(|(_, all)| all)
                .copied(),
        );
        let full_ttl = highest_ttl(audit, &others).max(earlier.and_then(|earlier| earlier.ns_ttl));
        let counts_down = highest_ttl(audit, members).is_some_and(|ttl| Some(ttl) < full_ttl)
            && versions
                .keys()
                .any(|other| *other != content && overlap(content, other));
        let was_served = audit.known.has_content(content)
            && earlier.is_none_or(|earlier| earlier.content != content);
        part == Part::Ns
            && (counts_down || was_served || is_of_other_serial(content) && !others.is_empty())
            && suspicion(audit, members, &others).is_none()
    };
    let (cached, mut versions): (Versions<'_>, Versions<'_>) = versions
        .clone()
        .into_iter()
        .partition(|(content, members)| is_cached(content, members));
    for members in cached
        .values()
        .filter(|_| cached.len() + versions.len() > 1)
    {
        audit.mark_all(Check::Content, members, CACHED);
    }
    if versions.is_empty() {
        return;
    }
    let (honest, best) = most_credible(audit, &versions);
    let honest_members = versions.remove(honest).unwrap_or_default();
    if let Some(earlier) = earlier
        .filter(|earlier| versions.is_empty() && earlier.content != honest && !best.validly_signed)
    {
        let was_cached = part == Part::Ns
            && earlier.ns_ttl < highest_ttl(audit, &honest_members)
            && overlap(honest, &earlier.content);
        if !was_cached {
            let line = format!(
                "{}, where the earlier run saw {}",
                lead(honest),
                quoted(&earlier.content)
            );
            blame(audit, &honest_members, honest, line);
        }
    }
    for (content, members) in &versions {
        let own = standing(audit, content, members);
        if own == best {
            let line = format!(
                "{} at some nodes and {} at others, and nothing shows which is genuine",
                lead(content),
                quoted(honest)
            );
            blame(
                audit,
                &[&members[..], &honest_members].concat(),
                content,
                line,
            );
        } else if own.validly_signed {
            audit.mark_all(
                Check::Content,
                members,
                Mark::Doubt("nodes serve different data under one serial, all validly signed"),
            );
        } else {
            let line = format!(
                "{}, where {} saw {}{}",
                lead(content),
                plural(best.seen_from, "vantage point"),
                quoted(honest),
                best.doubt_beside(own)
            );
            blame(audit, members, content, line);
        }
    }
}

/// Finds an address at which every node has other name servers than most of the zone's addresses.
fn compare_with_other_addresses(
    audit: &mut ServiceAudit<'_>,
    edition: Edition<'_>,
    versions: &Versions<'_>,
    zones: &Zones<'_>,
) {
    let (_, serial, part) = edition;
    let Some((&content, members)) = versions
        .first_key_value()
        .filter(|_| part == Part::Ns && versions.len() == 1)
    else {
        return;
    };
    let Some(lineage) = audit
        .sightings(members)
        .find_map(|sighting| lineage_of(sighting.zone()?))
    else {
        return;
    };
    let elsewhere = zones
        .elsewhere(lineage, audit.service.address)
        .filter(|served| served.serial == serial);
    let (same, other): (Vec<&str>, Vec<&str>) = elsewhere
        .filter_map(|served| served.name_servers)
        .partition(|&set| set == content);
    let Some(&usual) = other.first() else { return };
    let own = standing(audit, content, members);
    let agreeing = other.iter().filter(|&&set| set == usual).count();
    if own.validly_signed || same.len() >= other.len() {
        return;
    }
    // A set that overlaps the usual one, and that this address served before, may come from a cache.
    let is_false = if overlap(content, usual) {
        agreeing > same.len() + 1 && !own.in_baseline
    } else {
        agreeing > same.len() + 1 || !own.in_baseline
    };
    if is_false {
        let line = format!(
            "under serial {}, the NS data is {}, where {} of the zone served {}",
            serial.0,
            quoted(content),
            plural(agreeing, "other address"),
            quoted(usual)
        );
        blame(audit, members, content, line);
    } else {
        audit.mark_all(
            Check::Content,
            members,
            Mark::Doubt("another address serves different NS records under the same serial"),
        );
    }
}

fn compare_across_serials(
    audit: &mut ServiceAudit<'_>,
    part: Part,
    versions: &Versions<'_>,
    zones: &Zones<'_>,
) {
    let (usual, best) = most_credible(audit, versions);
    let lineage = audit
        .sightings(&versions[usual])
        .find_map(|sighting| lineage_of(sighting.zone()?));
    let is_elsewhere = lineage.is_some_and(|lineage| {
        zones
            .elsewhere(lineage, audit.service.address)
            .next()
            .is_some()
    });
    let mark = if best.validly_signed
        || best.in_baseline
        || best.operators_nodes > 1
        || is_elsewhere
    {
        Mark::Pass(
            "its data agrees with other nodes, other addresses, the earlier run or its signatures",
        )
    } else if audit.known.editions.is_empty() {
        Mark::Unchecked("only one node served the zone, and there is no earlier run (--baseline)")
    } else {
        Mark::Unchecked(
            "its data has changed since the earlier run, and no other node confirms that",
        )
    };
    audit.mark_all(Check::Content, &versions[usual], mark);
    for (&content, members) in versions {
        let fresh = Vec::from_iter(
            members
                .iter()
                .copied()
                .filter(|&member| !audit.is_blamed(member)),
        );
        let own = standing(audit, content, members);
        if content == RecordSet::DENIAL {
            blame(
                audit,
                &fresh,
                content,
                "it claims authority, and says that the zone does not exist".to_owned(),
            );
        } else if content == usual || fresh.is_empty() {
            continue;
        } else if let Some(why) =
            case_against(audit, part, (content, members), (usual, &versions[usual]))
        {
            let line = format!(
                "its {} data is {}, which no genuine node serves (they serve {}), and {why}",
                part.name(),
                quoted(content),
                quoted(usual)
            );
            blame(audit, &fresh, content, line);
        } else if own.validly_signed || own.in_baseline || own.operators_nodes > 1 {
            audit.mark_all(
                Check::Content,
                members,
                Mark::Pass("its data differs only because of a zone update"),
            );
        } else {
            audit.mark_all(
                Check::Content,
                members,
                Mark::Doubt(
                    "no other node has this data or this serial, so it may be a zone update",
                ),
            );
        }
    }
}

/// What speaks against taking odd data for an update. Each side is a content and its sightings.
fn case_against(
    audit: &ServiceAudit<'_>,
    part: Part,
    odd: (&str, &[usize]),
    usual: (&str, &[usize]),
) -> Option<&'static str> {
    let ((content, members), (usual_content, usual)) = (odd, usual);
    let own = standing(audit, content, members);
    let router_is_known = audit
        .sightings(members)
        .filter_map(|sighting| audit.knows_router(sighting))
        .max();
    if own.validly_signed
        || own.in_baseline
        || own.operators_nodes > 1 && router_is_known != Some(false)
    {
        return None;
    }
    let namesakes = namesakes(audit, members, usual);
    let is_copy = has_copied_name(audit, members, usual) && router_is_known != Some(true);
    if is_withheld_from_others(audit, members, &namesakes, is_copy) {
        return Some("the server with that identifier gives this serial to no other vantage point");
    }
    let source = |member: usize| {
        (
            audit.sighting(member).identifiers,
            block_of(audit.sighting(member)),
        )
    };
    let honest_sources = BTreeSet::from_iter(usual.iter().map(|&member| source(member)));
    // A server that gave both versions, behind one router, has been updated.
    let was_updated = members
        .iter()
        .map(|&member| source(member))
        .any(|source| source.1.is_some() && honest_sources.contains(&source));
    if was_updated || own.behind_known_router {
        return None;
    }
    if standing(audit, usual_content, usual).validly_signed {
        Some("only their data is validly signed")
    } else if part == Part::Ns
        && overlap(content, usual_content)
        && is_nameless_and_in_step(audit, members, usual)
    {
        None
    } else if let Some(why) = suspicion(audit, members, &[]) {
        Some(why)
    } else if leaps(audit, members[0], usual[0]) {
        Some("its serial is further ahead than an update would explain")
    } else if part == Part::Ns
        && !overlap(content, usual_content)
        && !namesakes.is_empty()
        && router_is_known.is_none()
    {
        Some(
            "its NS records have nothing in common with those of another server with the same \
             identifier",
        )
    } else {
        None
    }
}

/// An honest node without an identifier is suspect too, and may be the last to take an update. It may
/// also be the first, if the others were seen to take one while they were asked.
fn is_nameless_and_in_step(audit: &ServiceAudit<'_>, odd: &[usize], usual: &[usize]) -> bool {
    let serial = |member| audit.sighting(member).zone()?.serial;
    let mut zones = audit.sightings(usual).filter_map(Sighting::zone);
    let is_updating = zones.any(|zone| zone.serial_changed);
    let follows = |newer: Serial, older: Serial| newer.0.wrapping_sub(older.0) <= MAX_SERIAL_STEP;
    odd.iter().all(|&member| {
        let is_in_step = serial(member)
            .zip(serial(usual[0]))
            .is_some_and(|(own, theirs)| {
                follows(theirs, own) || is_updating && follows(own, theirs)
            });
        is_in_step && audit.sighting(member).identifiers.is_empty()
    })
}

fn serial_and_time(audit: &ServiceAudit<'_>, member: usize) -> Option<(Serial, Time)> {
    let sighting = audit.sighting(member);
    sighting.zone()?.serial.zip(sighting.time)
}

/// A serial that spells the present may jump by any amount; a counter does not.
fn leaps(audit: &ServiceAudit<'_>, odd: usize, usual: usize) -> bool {
    let pair = serial_and_time(audit, odd).zip(serial_and_time(audit, usual));
    pair.is_some_and(|((serial, time), (usual, _))| {
        let spells_the_present =
            made_by(serial, time).is_some_and(|made| made.0 <= time.0.saturating_add(2 * DAY));
        usual.precedes(serial)
            && serial.0.wrapping_sub(usual.0) > MAX_SERIAL_STEP
            && !spells_the_present
    })
}

/// An update goes one way, so a server that has given the newer serial does not give the older again.
///
/// Servers may share a name, and clocks differ. So within minutes it takes a second router, or several
/// vantage points that got the older serial while those of the odd data never did.
fn is_withheld_from_others(
    audit: &ServiceAudit<'_>,
    odd: &[usize],
    namesakes: &[usize],
    is_copy: bool,
) -> bool {
    let dated = odd
        .iter()
        .filter_map(|&member| serial_and_time(audit, member));
    let Some((serial, seen)) = dated.min_by_key(|&(_, time)| time) else {
        return false;
    };
    let zone = audit.sighting(odd[0]).zone();
    let since = zone
        .and_then(|zone| audit.known.first_seen(&zone.name, serial))
        .map_or(seen, |earlier| earlier.min(seen));
    let went_on_after = |limit: u32| {
        let is_later = |&member: &usize| {
            serial_and_time(audit, member)
                .is_some_and(|(other, time)| other.precedes(serial) && time.0 >= limit)
        };
        audit.count_points(&Vec::from_iter(namesakes.iter().copied().filter(is_later)))
    };
    let odd_points = BTreeSet::from_iter(audit.sightings(odd).map(|sighting| sighting.point));
    let saw_both = audit
        .sightings(namesakes)
        .any(|sighting| odd_points.contains(&sighting.point));
    let needed = if is_copy { 1 } else { 2 };
    // A vantage point that gets both is behind a balancer, one of whose servers lags.
    !saw_both
        && (went_on_after(since.0.saturating_add(SHARED_NAME_LAG)) > 0
            || went_on_after(since.0) >= needed)
}
