//! `hijack`: content that is not the operator's, whatever identifier comes with it.

use std::collections::{BTreeMap, BTreeSet};

use super::signatures::Signed;
use super::stale::{DAY, made_by};
use super::{Case, Kind};
use crate::discovery::Sighting;
use crate::discovery::content::Part;
use crate::model::{Block, Pairing, RecordSet, Serial, Time, plural};

/// Evidence quotes this much of a record set.
const QUOTED_CHARS: usize = 200;

/// Even a busy zone's nodes are not this many updates apart.
const MAX_SERIAL_STEP: u32 = 100;

/// Servers that share a name may take an update this many seconds apart.
const SHARED_NAME_LAG: u32 = 600;

/// The sightings of each version of one record set.
type Versions<'a> = BTreeMap<&'a str, Vec<usize>>;

/// The sightings at fault, each with its evidence.
type Faults = BTreeMap<usize, Vec<String>>;

/// How much speaks for a version. The fields are compared in order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Standing {
    validly_signed: bool,
    behind_known_router: bool,
    in_baseline: bool,
    operators_nodes: usize,
    seen_from: usize,
}

/// `strangers` tells for each node whether its name, or the lack of one, is not the operator's.
pub(super) fn check(case: &mut Case<'_>, strangers: &[bool]) {
    let mut faults = Faults::new();
    by_signatures(case, strangers, &mut faults);
    let mut same_serial: BTreeMap<_, Versions<'_>> = BTreeMap::new();
    let mut any_serial: BTreeMap<_, Versions<'_>> = BTreeMap::new();
    for (index, sighting) in case.open() {
        let Some(zone) = sighting.zone() else {
            continue;
        };
        for &(edition, content) in &case.parts[index] {
            same_serial
                .entry(edition)
                .or_default()
                .entry(content)
                .or_default()
                .push(index);
        }
        for (part, set) in [(Part::Soa, &zone.soa), (Part::Ns, &zone.ns)]
            .into_iter()
            .filter(|_| zone.authoritative)
        {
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
    for (edition @ (_, serial, part), versions) in same_serial
        .iter()
        .filter(|(_, versions)| versions.len() == 1)
    {
        let Some(earlier) = case.reference.editions.get(edition) else {
            continue;
        };
        for (content, members) in versions.iter().filter(|(content, _)| *content != earlier) {
            if !standing(case, strangers, content, members).validly_signed {
                let line = format!(
                    "under serial {}, the {} data is {}, where the earlier run saw {}",
                    serial.0,
                    name(*part),
                    quoted(content),
                    quoted(earlier)
                );
                blame(&mut faults, members, &line);
            }
        }
    }
    let mut undecided = BTreeSet::new();
    for ((_, serial, part), versions) in same_serial
        .iter()
        .filter(|(_, versions)| versions.len() > 1)
    {
        let (honest, best) = most_credible(case, strangers, versions);
        for (content, members) in versions.iter().filter(|(content, _)| **content != honest) {
            let own = standing(case, strangers, content, members);
            let lead = format!(
                "under serial {}, the {} data is {}",
                serial.0,
                name(*part),
                quoted(content)
            );
            if own == best {
                let line = format!(
                    "{lead} at some nodes and {} at others, and nothing tells which is honest",
                    quoted(honest)
                );
                undecided.insert((line, [&members[..], &versions[honest]].concat()));
            } else if !own.validly_signed {
                blame(
                    &mut faults,
                    members,
                    &format!(
                        "{lead}, where {} saw {}",
                        plural(best.seen_from, "vantage point"),
                        quoted(honest)
                    ),
                );
            }
        }
    }
    for (line, members) in undecided {
        case.report(Kind::Hijack, &members, vec![line]);
    }
    for ((_, part), versions) in &any_serial {
        by_other_data(case, strangers, *part, versions, &mut faults);
    }
    report(case, faults);
}

fn name(part: Part) -> &'static str {
    ["SOA", "NS"][part as usize]
}

fn quoted(content: &str) -> String {
    let start: String = content.chars().take(QUOTED_CHARS).collect();
    format!(
        "\"{start}{}\"",
        if start.len() < content.len() {
            "..."
        } else {
            ""
        }
    )
}

fn blame(faults: &mut Faults, members: &[usize], line: &str) {
    for &member in members {
        faults.entry(member).or_default().push(line.to_owned());
    }
}

fn is_operators(case: &Case<'_>, strangers: &[bool], member: usize) -> bool {
    case.node_of[member].is_some_and(|node| !strangers[node])
}

fn standing(case: &Case<'_>, strangers: &[bool], content: &str, members: &[usize]) -> Standing {
    let sightings = || {
        members
            .iter()
            .map(|&member| &case.service.sightings[member])
    };
    let own = members
        .iter()
        .filter(|&&member| is_operators(case, strangers, member));
    Standing {
        validly_signed: members
            .iter()
            .any(|&member| matches!(case.signed[member], Signed::Valid | Signed::Expired(_))),
        behind_known_router: sightings().any(|sighting| {
            case.reference.knows_router(sighting) == Some(true) && is_direct(sighting)
        }),
        in_baseline: case.reference.contents.contains(content),
        operators_nodes: own
            .map(|&member| case.node_of[member])
            .collect::<BTreeSet<_>>()
            .len(),
        seen_from: sightings()
            .map(|sighting| sighting.point)
            .collect::<BTreeSet<_>>()
            .len(),
    }
}

/// A separate trace passes an interceptor and ends at the real node, so it vouches for no content.
fn is_direct(sighting: &Sighting<'_>) -> bool {
    sighting.pairing == Pairing::Strong
}

fn most_credible<'a>(
    case: &Case<'_>,
    strangers: &[bool],
    versions: &Versions<'a>,
) -> (&'a str, Standing) {
    let ranked = versions
        .iter()
        .map(|(content, members)| (*content, standing(case, strangers, content, members)));
    ranked
        .max_by_key(|&(content, standing)| (content != RecordSet::DENIAL, standing))
        .expect("every set has a version")
}

fn by_signatures(case: &Case<'_>, strangers: &[bool], faults: &mut Faults) {
    let any_valid = case.signed.contains(&Signed::Valid);
    for (index, signed) in case.signed.iter().enumerate() {
        let line = match signed {
            Signed::Forged => {
                "a signature names a trusted key, but that key did not sign these records"
            }
            Signed::ForeignKeys if any_valid => {
                "its keys do not lead to the trust anchor, while those of other nodes do"
            }
            Signed::ForeignKeys => {
                "no node's keys lead to the trust anchor; either all are false, or the anchor is out of date"
            }
            // A stranger with an unsigned copy of the right content is a masquerade.
            Signed::Missing if !any_valid || is_operators(case, strangers, index) => {
                "it sends no signatures, although the zone has a trust anchor"
            }
            _ => continue,
        };
        blame(faults, &[index], line);
    }
}

/// Content under a serial of its own may be a zone update. It is a hijack only if more speaks against it.
fn by_other_data(
    case: &Case<'_>,
    strangers: &[bool],
    part: Part,
    versions: &Versions<'_>,
    faults: &mut Faults,
) {
    let (usual, best) = most_credible(case, strangers, versions);
    let source = |member: usize| {
        let sighting = &case.service.sightings[member];
        (
            sighting.identifiers,
            sighting.routers().first().map(|&router| Block::of(router)),
        )
    };
    let honest_sources: BTreeSet<_> = versions[usual]
        .iter()
        .map(|&member| source(member))
        .collect();
    for (content, members) in versions.iter().filter(|(content, _)| **content != usual) {
        let own = standing(case, strangers, content, members);
        let sightings = || {
            members
                .iter()
                .map(|&member| &case.service.sightings[member])
        };
        // A server that gave both versions, behind one router, has been updated.
        let updated = members
            .iter()
            .map(|&member| source(member))
            .any(|source| source.1.is_some() && honest_sources.contains(&source));
        let routers_known = sightings()
            .filter_map(|sighting| case.reference.knows_router(sighting))
            .max();
        let widespread = own.operators_nodes > 1 && routers_known != Some(false);
        let denied = *content == RecordSet::DENIAL;
        if !denied
            && (own.validly_signed
                || own.behind_known_router
                || own.in_baseline
                || widespread
                || updated)
        {
            continue;
        }
        let nothing_in_common = part == Part::Ns
            && !content
                .split(' ')
                .any(|server| usual.split(' ').any(|other| other == server));
        let namesakes = namesakes(case, members, &versions[usual]);
        let why = if denied {
            "it claims authority for that"
        } else if best.validly_signed {
            "only theirs is validly signed"
        } else if own.operators_nodes == 0
            && members.iter().any(|&member| case.node_of[member].is_some())
        {
            "the server is not the operator's"
        } else if routers_known == Some(false) {
            "it lies behind a router that is not known to be the operator's"
        } else if leaps(case, members[0], versions[usual][0]) {
            "its serial leaps further ahead than an update would"
        } else if nothing_in_common && !namesakes.is_empty() && routers_known.is_none() {
            "it has no name server in common with another server of its name"
        } else if outlasted(case, members[0], &namesakes) {
            "another server of its name went on serving the usual data"
        } else {
            continue;
        };
        let line = format!(
            "its {} data is {}, which no honest node serves (they serve {}), and {why}",
            name(part),
            quoted(content),
            quoted(usual)
        );
        let fresh: Vec<usize> = members
            .iter()
            .copied()
            .filter(|member| !faults.contains_key(member))
            .collect();
        blame(faults, &fresh, &line);
    }
}

/// The sightings of the usual data that came with the name of the odd data.
fn namesakes(case: &Case<'_>, odd: &[usize], usual: &[usize]) -> Vec<usize> {
    let names = |member: usize| case.service.sightings[member].identifiers;
    let odd_names: BTreeSet<_> = odd.iter().flat_map(|&member| names(member)).collect();
    usual
        .iter()
        .copied()
        .filter(|&member| names(member).iter().any(|name| odd_names.contains(name)))
        .collect()
}

fn serial_and_time(case: &Case<'_>, member: usize) -> Option<(Serial, Time)> {
    let sighting = &case.service.sightings[member];
    sighting.zone()?.serial.zip(sighting.time)
}

/// A serial that spells the present may jump by any amount; a counter does not.
fn leaps(case: &Case<'_>, odd: usize, usual: usize) -> bool {
    let pair = serial_and_time(case, odd).zip(serial_and_time(case, usual));
    pair.is_some_and(|((serial, time), (usual, _))| {
        let spells_the_present =
            made_by(serial, time).is_some_and(|made| made.0 <= time.0.saturating_add(2 * DAY));
        usual.precedes(serial)
            && serial.0.wrapping_sub(usual.0) > MAX_SERIAL_STEP
            && !spells_the_present
    })
}

/// An update goes one way, so one server cannot serve the older version well after the newer.
fn outlasted(case: &Case<'_>, odd: usize, namesakes: &[usize]) -> bool {
    serial_and_time(case, odd).is_some_and(|(serial, time)| {
        let mut usual = namesakes
            .iter()
            .filter_map(|&member| serial_and_time(case, member));
        usual.any(|(other, later)| {
            other.precedes(serial) && later.0 > time.0.saturating_add(SHARED_NAME_LAG)
        })
    })
}

/// One finding for each node; sightings in no node go together where their evidence is the same.
fn report(case: &mut Case<'_>, faults: Faults) {
    let mut groups: BTreeMap<_, (Vec<usize>, BTreeSet<String>)> = BTreeMap::new();
    for (member, lines) in faults {
        let group = groups
            .entry(case.node_of[member].ok_or_else(|| lines.clone()))
            .or_default();
        group.0.push(member);
        group.1.extend(lines);
    }
    for (mut members, lines) in groups.into_values() {
        // The same server's other answers, in which a packet was lost, have the same cause.
        let source = |sighting: &Sighting<'_>| (sighting.point, sighting.identifiers.to_vec());
        let sources: BTreeSet<_> = members
            .iter()
            .map(|&member| source(&case.service.sightings[member]))
            .collect();
        let complete =
            |sighting: &Sighting<'_>| sighting.zone().is_some_and(|zone| zone.serial_held);
        let others = case
            .open()
            .filter(|(_, sighting)| !complete(sighting) && sources.contains(&source(sighting)));
        members.extend(others.map(|(index, _)| index));
        case.report(Kind::Hijack, &members, lines.into_iter().collect());
    }
}
