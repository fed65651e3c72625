//! Places a node: by the code in its name, checked against the times, or else by the times.

use serde::Serialize;

use super::latency::anchor;
use super::naming::Label;
use super::{Basis, Knowledge, Node};
use crate::model::{Disc, Landmark, METRO_KM, Position};

/// A disc this small puts a node in one region, and so can confirm a name.
pub(crate) const REGION_KM: f64 = 1000.0;

/// The smallest discs decide whether a name is believed.
const JURY: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum PlaceSource {
    Name,
    NameAndTimes,
    Times,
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
        self.town
            .clone()
            .unwrap_or_else(|| format!("{north:.1}, {east:.1}"))
    }
}

/// Every method places its nodes the same way, so that their scores can be compared.
pub(super) fn place(node: &mut Node, knowledge: &Knowledge<'_>) {
    let discs = node.discs();
    let jury = &discs[..discs.len().min(JURY)];
    let by_rule = node.identifiers.iter().find_map(|identifier| {
        let shown = identifier.to_string();
        let label = Label::find(knowledge.rules, &shown)?;
        Some((
            label.reading.place?,
            label.rule.distinctive || node.basis == Basis::Rule,
        ))
    });
    let inferred = by_rule.as_ref().is_none_or(|(_, is_sure)| !is_sure);
    let code = by_rule.map(|(code, _)| code).or(node.inferred_code.clone());
    if let Some(landmark) = code
        .as_ref()
        .and_then(|code| knowledge.gazetteer.find(code))
    {
        let (agree, object): (Vec<Disc>, Vec<Disc>) = jury
            .iter()
            .partition(|disc| disc.reaches(landmark.position, METRO_KM));
        let confirmed = agree.iter().any(|disc| disc.radius_km() <= REGION_KM);
        // One witness may have a wrong position, but a guess at a code needs no more to fall.
        let overruled = object.len() > agree.len() && (object.len() > 1 || inferred || node.twin);
        if overruled {
            node.reasons.push(format!(
                "its name says {}, which the times rule out",
                label(landmark)
            ));
        } else if confirmed || !inferred || knowledge.gazetteer.serves_a_city(landmark) {
            node.place = Some(Place {
                position: landmark.position,
                uncertainty_km: METRO_KM,
                source: if confirmed {
                    PlaceSource::NameAndTimes
                } else {
                    PlaceSource::Name
                },
                town: Some(label(landmark)),
            });
            return;
        }
    }
    let anchor = anchor(&discs);
    let objections = |disc: Disc| jury.iter().filter(|other| !other.meets(disc)).count();
    let support = |disc: Disc| {
        jury.iter()
            .filter(|other| other.meets(disc) && other.radius_km() <= REGION_KM)
            .count()
    };
    if anchor.is_some_and(|disc| objections(disc) >= support(disc).max(1)) {
        node.reasons.push(
            "its witnesses' positions and times contradict each other, so its place is in doubt"
                .to_owned(),
        );
    }
    node.place = anchor.map(|disc| Place {
        position: disc.centre,
        uncertainty_km: disc.radius_km(),
        source: PlaceSource::Times,
        town: knowledge
            .gazetteer
            .city_near(disc.centre, METRO_KM)
            .map(label),
    });
}

fn label(landmark: &Landmark) -> String {
    format!("{}, {}", landmark.town, landmark.country)
}
