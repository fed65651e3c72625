//! Places a node: by the code in its name, by the exchange that its router is on, or by RTTs.
//!
//! Names and exchanges are claims, and RTTs can overrule them.

use serde::Serialize;

use super::latency::{is_in_town, jury};
use super::thresholds::{CORROBORATED, JURY, REGION_KM};
use super::{Basis, Knowledge, Node};
use crate::model::{Disc, Landmark, METRO_KM, Position, TruthEntry};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum PlaceSource {
    Name,
    NameAndTimes,
    Times,
    Exchange,
    List,
}

#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub(crate) position: Position,
    /// The node is within this distance of the position.
    pub(crate) uncertainty_km: f64,
    pub(crate) source: PlaceSource,
    /// With its country.
    pub(crate) town: Option<String>,
}

impl Place {
    /// The town, or where there is none the coordinates.
    pub(crate) fn label(&self) -> String {
        let (north, east) = (self.position.latitude(), self.position.longitude());
        let degrees = |value: f64, sides: [char; 2]| {
            format!("{:.0}°{}", value.abs(), sides[usize::from(value < 0.0)])
        };
        let coordinates = || {
            format!(
                "{} {}",
                degrees(north, ['N', 'S']),
                degrees(east, ['E', 'W'])
            )
        };
        self.town.clone().unwrap_or_else(coordinates)
    }

    /// Whether it is known to within a region, and so worth a marker on a map.
    pub(crate) fn is_sharp(&self) -> bool {
        self.uncertainty_km <= REGION_KM.get()
    }

    pub(crate) fn is_reached_by(&self, disc: Disc) -> bool {
        disc.reaches(self.position, self.uncertainty_km)
    }

    fn at(landmark: &Landmark, source: PlaceSource) -> Self {
        Self {
            position: landmark.position,
            uncertainty_km: METRO_KM,
            source,
            town: Some(label(landmark)),
        }
    }
}

/// What a node's smallest discs say of a place that is claimed for it.
#[derive(PartialEq, Eq)]
enum Verdict {
    Confirmed,
    Possible,
    /// As many or more vantage points rule it out as could confirm it.
    RuledOut,
}

fn judge(position: Position, discs: &[Disc]) -> Verdict {
    let smallest = discs.iter().take(JURY.count());
    let (agreeing, objecting): (Vec<&Disc>, Vec<&Disc>) =
        smallest.partition(|disc| disc.reaches(position, METRO_KM));
    let confirming = agreeing
        .iter()
        .filter(|disc| disc.radius_km() <= REGION_KM.get())
        .count();
    // A vague disc agrees with anything, so it outweighs only a single objection.
    let weight = match objecting.len() {
        ..CORROBORATED => agreeing.len(),
        count if 4 * count < agreeing.len() => count,
        _ => confirming,
    };
    match confirming {
        _ if objecting.len() > weight => Verdict::RuledOut,
        0 => Verdict::Possible,
        _ => Verdict::Confirmed,
    }
}

/// Every method places its nodes the same way, so that their scores can be compared.
pub(super) fn place(node: &mut Node, knowledge: &Knowledge<'_>) {
    let discs = node.discs();
    node.place = by_name(node, &discs, knowledge)
        .or_else(|| by_exchange(node, &discs, knowledge))
        .or_else(|| by_rtts(node, &discs, knowledge));
}

fn by_name(node: &mut Node, discs: &[Disc], knowledge: &Knowledge<'_>) -> Option<Place> {
    let by_rule = node.identifiers.iter().find_map(|identifier| {
        let label = knowledge.label(identifier)?;
        Some((
            label.reading.place.clone()?,
            label.rule.distinctive || node.basis == Basis::Rule,
        ))
    });
    let (code, is_sure) = by_rule.or_else(|| Some((node.inferred_code.clone()?, false)))?;
    let landmark = knowledge.gazetteer.find(&code)?;
    match judge(landmark.position, discs) {
        Verdict::Confirmed => Some(Place::at(landmark, PlaceSource::NameAndTimes)),
        // An operator's own code may well be the code of some small airport.
        Verdict::Possible => {
            let place = Place::at(landmark, PlaceSource::Name);
            if is_sure || code.len() > 3 || knowledge.gazetteer.serves_a_city(landmark) {
                return Some(place);
            }
            node.possible_place = Some(place);
            None
        }
        Verdict::RuledOut => {
            node.reasons.push(format!(
                "its name says {}, but its RTTs rule that place out",
                label(landmark)
            ));
            None
        }
    }
}

/// A router on an exchange's LAN may be a remote peer, so the RTTs must not object.
fn by_exchange(node: &mut Node, discs: &[Disc], knowledge: &Knowledge<'_>) -> Option<Place> {
    let routers = node.main_routers().into_iter();
    let mut exchanges = routers.filter_map(|router| knowledge.exchanges.of(router));
    let (name, town) = exchanges.find_map(|exchange| {
        let town = exchange.town.as_ref()?;
        (judge(town.position, discs) != Verdict::RuledOut).then_some((&exchange.name, town))
    })?;
    node.reasons
        .push(format!("one of its routers is on the LAN of {name}"));
    Some(Place::at(town, PlaceSource::Exchange))
}

fn by_rtts(node: &mut Node, discs: &[Disc], knowledge: &Knowledge<'_>) -> Option<Place> {
    let jury = jury(discs.iter().copied());
    let Some(&anchor) = jury.first() else {
        let reason = "the positions and RTTs of its vantage points contradict each other";
        node.reasons
            .extend((!discs.is_empty()).then(|| reason.to_owned()));
        return None;
    };
    let in_town = |disc: &&Disc| {
        **disc == anchor || is_in_town(**disc) && disc.centre.is_within(METRO_KM, anchor.centre)
    };
    let positions = Vec::from_iter(jury.iter().filter(in_town).map(|disc| disc.centre));
    let town = knowledge.gazetteer.city_near(&positions, METRO_KM);
    let nearest = || {
        knowledge
            .gazetteer
            .city_near(&positions, anchor.radius_km().min(REGION_KM.get()))
    };
    Some(Place {
        position: anchor.centre,
        uncertainty_km: anchor.radius_km(),
        source: PlaceSource::Times,
        town: town.or_else(nearest).map(label),
    })
}

/// Some operators' codes are their own, and only their list tells where a node is.
pub(super) fn place_by_list(node: &mut Node, entry: &TruthEntry) {
    let is_known = |place: &Place| place.uncertainty_km <= METRO_KM;
    let Some(position) = entry
        .position
        .filter(|_| !node.place.as_ref().is_some_and(is_known))
    else {
        return;
    };
    if judge(position, &node.discs()) != Verdict::RuledOut {
        // The number in a name such as `Oslo, NO (2)` only tells entries apart.
        let town = entry.name.split(" (").next().map(str::to_owned);
        node.place = Some(Place {
            position,
            uncertainty_km: METRO_KM,
            source: PlaceSource::List,
            town,
        });
    }
}

fn label(landmark: &Landmark) -> String {
    format!("{}, {}", landmark.town, landmark.country)
}
