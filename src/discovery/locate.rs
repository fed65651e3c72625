//! Places nodes.
//!
//! Names and exchanges are [claims], each with its chance. RTTs raise or lower that chance, and place
//! the nodes that no claim places.
//!
//! A word that stands in most nodes' names places one only if a short RTT confirms it.

mod claims;

use serde::Serialize;

use self::claims::Claim;
use super::latency::{is_in_town, jury};
use super::place_names::{Mention, Spelling};
use super::thresholds::{
    CORROBORATED, JURY, MAX_ODDS_OF_RTTS, ODDS_OF_FEW_OBJECTIONS, REGION_KM, SURE_ODDS,
};
use super::{Knowledge, Node, Service};
use crate::model::{Disc, Landmark, METRO_KM, Position, TruthEntry, plural};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum PlaceSource {
    Name,
    NameAndTimes,
    Times,
    Exchange,
    RouterName,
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
    /// How it is known, in words that go on from "by".
    pub(crate) evidence: String,
    /// What says that the node is elsewhere, as a sentence.
    pub(crate) conflict: Option<String>,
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

    /// Whether a name, an exchange or a list gives its town, so that it rests on no one's position.
    pub(crate) fn is_claimed(&self) -> bool {
        self.source != PlaceSource::Times
    }
}

/// What a node's smallest discs say of a place that is claimed for it.
#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    /// With the radius of the smallest disc that holds it.
    Confirmed(f64),
    Possible,
    /// So many vantage points object that could all be misplaced, and too few confirm it.
    Doubted(usize),
    /// More than that object.
    RuledOut(usize),
}

impl Verdict {
    /// The discs must be sorted.
    fn on(position: Position, discs: &[Disc]) -> Self {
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
        match objecting.len() {
            count if count <= weight && confirming > 0 => Self::Confirmed(agreeing[0].radius_km()),
            count if count <= weight => Self::Possible,
            count if count <= CORROBORATED => Self::Doubted(count),
            count => Self::RuledOut(count),
        }
    }

    /// The factor for the odds of the place. A smaller disc is less likely to hold it by chance.
    fn odds(self) -> f64 {
        match self {
            Self::Confirmed(km) => MAX_ODDS_OF_RTTS.get() * (2.0 * METRO_KM / km).min(1.0),
            Self::Possible => 1.0,
            Self::Doubted(_) => 1.0 / ODDS_OF_FEW_OBJECTIONS.get(),
            Self::RuledOut(_) => 0.0,
        }
    }

    fn objections(self) -> Option<String> {
        match self {
            Self::Doubted(count) | Self::RuledOut(count) => Some(plural(count, "vantage point")),
            _ => None,
        }
    }
}

/// The likeliest place of one claim.
struct Candidate<'a> {
    claim: &'a Claim<'a>,
    mention: Mention<'a>,
    verdict: Verdict,
    /// That the node is in this town or a neighbouring one.
    chance: f64,
}

impl<'a> Candidate<'a> {
    fn of(claim: &'a Claim<'a>, discs: &[Disc]) -> Option<Self> {
        let judge =
            |mention: &'a Mention<'a>| (mention, Verdict::on(mention.landmark.position, discs));
        let judged: Vec<_> = claim.mentions.iter().map(judge).collect();
        let weight = |(mention, verdict): &(&Mention<'_>, Verdict)| mention.chance * verdict.odds();
        let &(&mention, verdict) = judged
            .iter()
            .rev()
            .max_by(|a, b| weight(a).total_cmp(&weight(b)))?;
        let of_no_place = 1.0
            - claim
                .mentions
                .iter()
                .map(|mention| mention.chance)
                .sum::<f64>();
        let total = judged.iter().map(weight).sum::<f64>() + of_no_place.max(f64::EPSILON);
        let here = judged
            .iter()
            .filter(|(other, _)| are_one_town(other.landmark.position, mention.landmark.position));
        let is_the_nodes = !claim.needs_rtts || matches!(verdict, Verdict::Confirmed(_));
        is_the_nodes.then(|| Self {
            claim,
            mention,
            verdict,
            chance: here.map(weight).sum::<f64>() / total,
        })
    }

    fn is_sure(&self) -> bool {
        self.chance >= SURE_ODDS.get() * (1.0 - self.chance)
    }

    fn says(&self) -> String {
        format!(
            "{} says {}",
            self.claim.evidence,
            self.mention.landmark.label()
        )
    }

    fn place(&self) -> Place {
        let is_confirmed = matches!(self.verdict, Verdict::Confirmed(_));
        let reading = match self.mention.spelling {
            Spelling::Code | Spelling::Name => "",
            Spelling::Exchange => ", which is an exchange there",
            Spelling::FirstLetters | Spelling::Consonants => ", read as short for the town",
        };
        let by_rtts = if is_confirmed {
            "confirmed by the RTTs"
        } else {
            "and no RTT confirms it"
        };
        Place {
            position: self.mention.landmark.position,
            uncertainty_km: METRO_KM,
            source: match self.claim.source {
                PlaceSource::Name if is_confirmed => PlaceSource::NameAndTimes,
                source => source,
            },
            town: Some(self.mention.landmark.label()),
            evidence: format!("{}{reading}, {by_rtts}", self.claim.evidence),
            conflict: self.verdict.objections().map(|objecting| {
                format!("the RTTs of {objecting} are too short for this place; the positions may be wrong")
            }),
        }
    }
}

/// Two airports of one city may lie on its opposite sides.
pub(crate) fn are_one_town(a: Position, b: Position) -> bool {
    a.is_within(2.0 * METRO_KM, b)
}

/// Places the nodes of one service. Every method does so in this way, so that their scores can be compared.
pub(super) fn place<'n>(
    nodes: impl Iterator<Item = &'n mut Node>,
    service: &Service<'_>,
    knowledge: &Knowledge<'_>,
) {
    let nodes: Vec<&mut Node> = nodes.collect();
    let claims = claims::of(&nodes, service, knowledge);
    for (node, claims) in nodes.into_iter().zip(&claims) {
        place_one(node, claims, knowledge);
    }
}

fn place_one(node: &mut Node, claims: &[Claim<'_>], knowledge: &Knowledge<'_>) {
    let discs = node.discs();
    let mut candidates: Vec<_> = claims
        .iter()
        .filter_map(|claim| Candidate::of(claim, &discs))
        .collect();
    // A router on an exchange's LAN may be a remote peer, so any objection counts against the claim of a router.
    candidates
        .retain(|one| one.claim.source == PlaceSource::Name || one.verdict.objections().is_none());
    // What would be sure without any RTT.
    let stated: Vec<_> = claims
        .iter()
        .filter_map(|claim| Candidate::of(claim, &[]))
        .filter(Candidate::is_sure)
        .collect();
    // Names that give several towns are pet names, or name the ends of a link.
    let has_several_towns = |source: PlaceSource| {
        let mut positions = stated
            .iter()
            .filter(|one| one.claim.source == source)
            .map(|one| one.mention.landmark.position);
        positions
            .next()
            .is_some_and(|first| positions.any(|other| !are_one_town(first, other)))
    };
    candidates.retain(|one| {
        one.claim.source == PlaceSource::Exchange || !has_several_towns(one.claim.source)
    });
    let rank = |one: &Candidate<'_>| (!one.is_sure(), one.claim.source != PlaceSource::Name);
    candidates.sort_by(|a, b| rank(a).cmp(&rank(b)).then(b.chance.total_cmp(&a.chance)));
    let best = candidates.first();
    node.possible_place = best
        .filter(|best| !best.is_sure() && best.chance > 1.0 / SURE_ODDS.get())
        .map(Candidate::place);
    node.place = match best.filter(|best| best.is_sure()) {
        Some(best) => Some(best.place()),
        None => by_rtts(node, &discs, knowledge),
    };
    let Some(place) = &mut node.place else {
        let says: Vec<String> = stated.iter().map(Candidate::says).collect();
        node.reasons.extend((!says.is_empty()).then(|| {
            format!(
                "{}, but its RTTs or its other names disagree",
                says.join(", and ")
            )
        }));
        return;
    };
    let is_elsewhere = |one: &&Candidate<'_>| {
        !place.position.is_within(
            place.uncertainty_km + METRO_KM,
            one.mention.landmark.position,
        )
    };
    if let Some(other) = stated
        .iter()
        .find(is_elsewhere)
        .filter(|_| place.conflict.is_none())
    {
        let objections = Verdict::on(other.mention.landmark.position, &discs).objections();
        let by_rtts = objections
            .map(|objecting| format!(", but the RTTs of {objecting} rule that place out"));
        place.conflict = Some(other.says() + &by_rtts.unwrap_or_default());
    }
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
        town: town.or_else(nearest).map(Landmark::label),
        evidence: "the RTT of its nearest vantage point".to_owned(),
        conflict: None,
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
    if Verdict::on(position, &node.discs()).objections().is_none() {
        // The number in a name such as `Oslo, NO (2)` only tells entries apart.
        let town = entry.name.split(" (").next().map(str::to_owned);
        node.place = Some(Place {
            position,
            uncertainty_km: METRO_KM,
            source: PlaceSource::List,
            town,
            evidence: "the operator's list".to_owned(),
            conflict: None,
        });
    }
}
