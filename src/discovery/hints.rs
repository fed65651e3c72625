//! Notices input that was plainly left unused, since a count without it can be far too low.

use std::collections::{BTreeMap, BTreeSet};

use super::sighting::count_vantage_points;
use super::{Discovery, Service};
use crate::model::TruthEntry;

pub(crate) enum Hint {
    /// Most vantage points asked for this name and not for an identifier, and its answers differ.
    OtherQuestion { name: String, vantage_points: usize },
    /// The list has only positions to match by, and the nodes have no places.
    ListNeedsPositions,
    /// There are RTTs, but neither identifiers nor positions.
    RttsNeedPositions,
}

pub(super) fn hints(
    service: &Service<'_>,
    discovery: &Discovery,
    entries: &[&TruthEntry],
) -> Vec<Hint> {
    let sightings = || service.sightings.iter();
    let named = sightings().filter(|sighting| !sighting.identifiers.is_empty());
    let named = count_vantage_points(named.map(|sighting| sighting.point));
    let mut hints = Vec::from_iter(other_question(service, named));
    if sightings().any(|sighting| sighting.position.is_some()) {
        return hints;
    }
    let by_place_only =
        |entry: &&TruthEntry| entry.identifiers.is_empty() && entry.routers.is_empty();
    let placed = discovery
        .nodes
        .iter()
        .filter(|node| node.place.is_some())
        .count();
    let timed = sightings().filter(|sighting| sighting.rtt.is_some());
    let timed = count_vantage_points(timed.map(|sighting| sighting.point));
    if !entries.is_empty()
        && entries.iter().all(by_place_only)
        && 2 * placed <= discovery.nodes.len()
    {
        hints.push(Hint::ListNeedsPositions);
    } else if hints.is_empty() && timed > 1 && 2 * named < timed {
        hints.push(Hint::RttsNeedPositions);
    }
    hints
}

fn other_question(service: &Service<'_>, named: usize) -> Option<Hint> {
    #[derive(Default)]
    struct Asked<'a> {
        points: BTreeSet<u32>,
        answers: BTreeSet<&'a [String]>,
    }
    let mut questions = BTreeMap::<&str, Asked<'_>>::new();
    for sighting in &service.sightings {
        let answers = sighting.dns.and_then(|dns| dns.answers.as_deref());
        for answer in answers.iter().flat_map(|answers| &answers.checks) {
            if let Some((name, "TXT" | "A" | "AAAA")) = answer.question.split_once(' ') {
                let asked = questions.entry(name).or_default();
                asked.points.insert(sighting.point);
                asked.answers.insert(&answer.records);
            }
        }
    }
    questions.retain(|name, asked| {
        !name.starts_with('*') && asked.answers.len() > 1 && asked.points.len() > 2 * named
    });
    let (name, asked) = questions
        .into_iter()
        .max_by_key(|(_, asked)| asked.answers.len())?;
    Some(Hint::OtherQuestion {
        name: name.to_owned(),
        vantage_points: asked.points.len(),
    })
}
