//! What RTTs and positions say: where a node is, and whether some sightings were in several places.
//!
//! An RTT confines the node to a disc around the vantage point, so two discs that cannot meet show two
//! nodes. But about one position in 70 is wrong, and each of those would show a node that is not there.
//! So every conclusion here needs several vantage points, and a fair share of their neighbours.

mod alone;

pub(super) use alone::{nodes, nodes_among};

use super::Service;
use super::thresholds::{
    CORROBORATED, FEW_POSITIONS, JURY, LEAST_DETOUR, LOCAL_DELAY_MS, ODDS_OF_A_LONE_PING,
    POOR_DETOUR, REGION_KM, SAME_TOWN_MS, THIN_FACTOR, USUAL_DETOUR, WRONG_POSITION_SHARE,
};
use crate::model::{Disc, METRO_KM, Position};

/// Each round drops half of the unsupported seeds, so few inputs need more than ten.
const MAX_ROUNDS: usize = 24;

/// A disc, and the sighting that gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Range {
    pub(super) disc: Disc,
    pub(super) sighting: usize,
}

/// The smallest disc of each vantage point, sorted.
pub(super) fn smallest_discs(
    service: &Service<'_>,
    members: impl IntoIterator<Item = usize>,
) -> Vec<Range> {
    let range = |sighting: usize| {
        Some(Range {
            disc: service.sightings[sighting].disc()?,
            sighting,
        })
    };
    let mut ranges = Vec::from_iter(members.into_iter().filter_map(range));
    let point = |range: &Range| service.sightings[range.sighting].point;
    ranges.sort_unstable_by_key(|range| (point(range), *range));
    ranges.dedup_by_key(|range| point(range));
    ranges.sort_unstable();
    ranges
}

/// Of one node's discs, which must be sorted, the smallest ones that do not contradict each other.
///
/// The disc with the most contradictions goes first. Where two only contradict each other, both go.
pub(super) fn jury(discs: impl IntoIterator<Item = Disc>) -> Vec<Disc> {
    let mut jury = Vec::from_iter(discs.into_iter().take(JURY.count()));
    loop {
        let contradictions = |disc: &Disc| jury.iter().filter(|other| !other.meets(*disc)).count();
        let counts = Vec::from_iter(jury.iter().map(contradictions));
        let most = counts.iter().copied().max().unwrap_or(0);
        if most == 0 {
            return jury;
        }
        let mut counts = counts.into_iter();
        jury.retain(|_| counts.next() < Some(most));
    }
}

/// The disc that best places one node. The discs must be sorted.
pub(super) fn anchor(discs: impl IntoIterator<Item = Disc>) -> Option<Disc> {
    jury(discs).first().copied()
}

/// Whether a round trip to a position could usually, and not just in theory, be this short.
pub(super) fn plausibly_at(disc: Disc, position: Position) -> bool {
    disc.centre.km_to(position) * (1.0 + USUAL_DETOUR.get()) <= disc.radius_km()
}

pub(super) fn is_in_town(disc: Disc) -> bool {
    disc.rtt.ms() <= SAME_TOWN_MS.get()
}

/// How straight routes are taken to be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Routes {
    /// Along the great circle. What this separates is proven apart.
    Straight,
    /// As good as real routes get, and a very short RTT stays in town. iGreedy (Cicalese et al., 2015)
    /// shrinks every disc to a town, which counts a node twice when it guesses the wrong one.
    Best,
    /// As poor as real routes often are. What this does not separate is hardly two nodes.
    Poor,
}

impl Routes {
    /// Whether a vantage point may have reached the node that is in the disc `seed`.
    pub(super) fn link(self, disc: Disc, seed: Disc) -> bool {
        let detour = match self {
            Self::Straight => return disc.meets(seed),
            Self::Best => LEAST_DETOUR.get(),
            Self::Poor => POOR_DETOUR.get(),
        };
        let beyond_town = seed.radius_km() * (1.0 - SAME_TOWN_MS.get() / seed.rtt.ms()).max(0.0);
        let reach = (disc.radius_km() + beyond_town) / (1.0 + detour) + METRO_KM / 2.0;
        // No guess about routes may separate discs that are both in one town.
        disc.centre.is_within(reach.max(METRO_KM), seed.centre)
    }
}

/// A place that RTTs show.
pub(super) struct Spot {
    /// The discs that can be at this place and at no other. The smallest, its seed, is first.
    pub(super) ranges: Vec<Range>,
}

impl Spot {
    pub(super) fn seed(&self) -> Disc {
        self.ranges[0].disc
    }

    /// The sightings that surely reached this place, being hardly slower than the seed.
    fn members(&self) -> Vec<usize> {
        let longest = self.seed().rtt.ms() + SAME_TOWN_MS.get();
        let near = self
            .ranges
            .iter()
            .filter(|range| range.disc.rtt.ms() <= longest);
        near.map(|range| range.sighting).collect()
    }

    /// The vantage points with an RTT like the seed's. One with a far longer RTT may have gone elsewhere.
    pub(super) fn supporters(&self) -> impl Iterator<Item = &Range> {
        let longest = 2.0 * self.seed().rtt.ms() + LOCAL_DELAY_MS.get();
        self.ranges
            .iter()
            .take_while(move |range| range.disc.rtt.ms() <= longest)
    }
}

/// Picks the discs that no earlier one explains, smallest first, and gives each the discs that only it explains.
fn spots(ranges: &[Range], routes: Routes, is_banned: impl Fn(&Range) -> bool) -> Vec<Spot> {
    let mut spots: Vec<Spot> = Vec::new();
    for range in ranges.iter().filter(|range| !is_banned(range)) {
        if !spots
            .iter()
            .any(|spot| routes.link(range.disc, spot.seed()))
        {
            spots.push(Spot {
                ranges: vec![*range],
            });
        }
    }
    let seeds = Vec::from_iter(spots.iter().map(Spot::seed));
    for range in ranges {
        let only = only_linked(range.disc, &seeds, routes);
        if let Some(spot) =
            only.filter(|&spot| spots[spot].ranges[0] != *range && !is_banned(range))
        {
            spots[spot].ranges.push(*range);
        }
    }
    spots
}

/// The places that sorted discs show if their routes are poor, and every position is right.
pub(super) fn places_on_poor_routes(ranges: &[Range]) -> usize {
    spots(ranges, Routes::Poor, |_| false).len()
}

/// The most wrong positions that are to be expected among so many.
pub(super) fn misplaced_among(positions: usize) -> f64 {
    2.0 * WRONG_POSITION_SHARE.get() * positions as f64
}

/// Whether wrong positions explain so many objections to a place. Among few positions, each is believed.
pub(super) fn may_be_misplaced(objecting: usize, positions: usize) -> bool {
    objecting as f64 <= misplaced_among(positions) + f64::from(positions > FEW_POSITIONS.count())
}

/// The index of the only seed that a disc may have reached.
pub(super) fn only_linked(disc: Disc, seeds: &[Disc], routes: Routes) -> Option<usize> {
    let mut linked = (0..seeds.len()).filter(|&seed| routes.link(disc, seeds[seed]));
    linked.next().filter(|_| linked.next().is_none())
}

/// Every vantage point of a service that has a disc. They are the neighbours that can contradict a place.
pub(super) struct Neighbours {
    ranges: Vec<Range>,
    /// The same, from south to north.
    by_latitude: Vec<Range>,
    /// For each sighting, whether its RTT is that of a DNS query, which a home router may have answered.
    is_by_dns: Vec<bool>,
}

impl Neighbours {
    pub(super) fn of(service: &Service<'_>) -> Self {
        let ranges = smallest_discs(service, 0..service.sightings.len());
        let mut by_latitude = ranges.clone();
        by_latitude.sort_unstable_by(|a, b| {
            a.disc
                .centre
                .latitude()
                .total_cmp(&b.disc.centre.latitude())
        });
        Self {
            ranges,
            by_latitude,
            is_by_dns: service
                .sightings
                .iter()
                .map(|one| one.dns.is_some_and(|dns| dns.rtt == one.rtt))
                .collect(),
        }
    }

    pub(super) fn are_none(&self) -> bool {
        self.ranges.is_empty()
    }

    /// Whether these vantage points are more than a thin share of those in the town of the first.
    /// In a large set, some town always has a few that are misplaced or intercepted alike.
    pub(super) fn are_common_in_their_town(&self, discs: &[Disc]) -> bool {
        let Some(town) = anchor(discs.iter().copied()) else {
            return false;
        };
        let own = discs
            .iter()
            .filter(|disc| disc.centre.is_within(METRO_KM, town.centre));
        let most = own.count() as f64 * THIN_FACTOR.get();
        self.are_at_most(most, METRO_KM, town.centre)
    }

    pub(super) fn are_few(&self) -> bool {
        self.ranges.len() <= FEW_POSITIONS.count()
    }

    /// The small disc that holds the whole service, if RTTs from several regions all fit it.
    pub(super) fn one_place(&self) -> Option<Disc> {
        let discs = || self.ranges.iter().map(|range| range.disc);
        let place = anchor(discs()).filter(|&disc| disc.rtt.ms() <= LOCAL_DELAY_MS.get())?;
        let (fitting, objecting): (Vec<Disc>, Vec<Disc>) =
            discs().partition(|disc| disc.meets(place));
        let is_far = |disc: &&Disc| !disc.centre.is_within(2.0 * REGION_KM.get(), place.centre);
        (fitting.iter().filter(is_far).count() >= CORROBORATED
            && may_be_misplaced(objecting.len(), self.ranges.len()))
        .then_some(place)
    }

    fn within(&self, km: f64, of: Position) -> impl Iterator<Item = &Range> {
        // A degree of latitude is longer than 110 km everywhere.
        let [south, north] = [-1.0, 1.0].map(|side| {
            let edge = of.latitude() + side * km / 110.0;
            self.by_latitude
                .partition_point(|range| range.disc.centre.latitude() < edge)
        });
        self.by_latitude[south..north]
            .iter()
            .filter(move |range| range.disc.centre.is_within(km, of))
    }

    /// Whether at most so many vantage points are around a place. It counts no further than it must.
    fn are_at_most(&self, most: f64, km: f64, of: Position) -> bool {
        let most = most as usize;
        self.within(km, of).take(most.saturating_add(1)).count() <= most
    }

    /// Whether `supporters` are at least twice the wrong positions that are to be expected around a place,
    /// among this `share` of the vantage points.
    fn outnumber_misplaced(&self, supporters: usize, share: f64, km: f64, of: Position) -> bool {
        let most = supporters as f64 / (2.0 * WRONG_POSITION_SHARE.get() * share);
        self.are_at_most(most, km.max(METRO_KM), of)
    }

    /// Whether, out to some distance, more vantage points support a place than wrong positions explain.
    pub(super) fn confirm(&self, spot: &Spot) -> bool {
        self.confirm_beyond(0.0, spot)
    }

    /// The test for overruling a name or a router. The place may be anywhere in its seed's disc, so the
    /// wrong positions in all of that disc count against it.
    pub(super) fn confirm_throughout(&self, spot: &Spot) -> bool {
        self.confirm_beyond(spot.seed().radius_km(), spot)
    }

    fn confirm_beyond(&self, least_km: f64, spot: &Spot) -> bool {
        let centre = spot.seed().centre;
        let supporters = spot
            .supporters()
            .map(|range| range.disc.centre.km_to(centre));
        let mut distances = Vec::from_iter(supporters);
        distances.sort_by(f64::total_cmp);
        // Doubling the number keeps the work small for a place with thousands of supporters.
        let counts = std::iter::successors(Some(CORROBORATED), |count| Some(count * 2));
        let mut counts = counts
            .take_while(|&count| count < distances.len())
            .chain([distances.len()]);
        counts.any(|count| {
            count >= CORROBORATED && {
                let km = least_km.max(distances[count - 1] + METRO_KM);
                let inside = distances.partition_point(|&distance| distance <= km);
                self.outnumber_misplaced(inside - 1, 1.0, km, centre)
            }
        })
    }

    /// A weaker test: a misplaced vantage point with so short an RTT is not to be expected in its town.
    /// Slow neighbours do not contradict it, since a local node serves few networks. But where no other
    /// is nearly as quick, it takes a ping, and long odds against such a mistake.
    fn tolerate(&self, spot: &Spot) -> bool {
        let seed = spot.ranges[0];
        let km = METRO_KM + seed.disc.radius_km() / 3.0;
        let longest = seed.disc.rtt.ms() + LOCAL_DELAY_MS.get();
        let mut others = self
            .within(km, seed.disc.centre)
            .filter(|range| range.sighting != seed.sighting);
        let as_quick = self
            .ranges
            .partition_point(|range| range.disc.rtt.ms() <= longest);
        let share = as_quick as f64 / self.ranges.len() as f64;
        let most = 1.0 / (ODDS_OF_A_LONE_PING.get() * WRONG_POSITION_SHARE.get() * share);
        let is_enough_alone =
            !self.is_by_dns[seed.sighting] && self.are_at_most(most, km, seed.disc.centre);
        (is_enough_alone || others.any(|range| range.disc.rtt.ms() <= longest))
            && self.outnumber_misplaced(spot.supporters().count(), share, km, seed.disc.centre)
    }
}

/// The places among some discs.
pub(super) struct Spots {
    pub(super) supported: Vec<Spot>,
    /// Further places that too few vantage points show. Each may be a node, or a wrong position.
    pub(super) doubtful: usize,
}

impl Spots {
    /// The number of places, less the doubtful ones that wrong positions among so many explain.
    fn beyond_wrong_positions(&self, positions: usize) -> f64 {
        self.supported.len() as f64 + (self.doubtful as f64 - misplaced_among(positions)).max(0.0)
    }
}

/// Finds the places that pass a test. The ranges must be sorted.
pub(super) fn find_spots(
    ranges: &[Range],
    routes: Routes,
    is_supported: impl Fn(&Spot) -> bool,
) -> Spots {
    let mut banned = rustc_hash::FxHashSet::default();
    let mut found = Vec::new();
    for round in 1..=MAX_ROUNDS {
        found = spots(ranges, routes, |range| banned.contains(&range.sighting));
        let mut weak = Vec::from_iter(
            found
                .iter()
                .filter(|spot| found.len() > 1 && !is_supported(spot)),
        );
        if weak.is_empty() {
            break;
        }
        // A false seed takes supporters from a true one nearby, so the weakest go first.
        weak.sort_by_key(|spot| (spot.ranges.len(), std::cmp::Reverse(spot.seed())));
        let dropped = if round == MAX_ROUNDS {
            weak.len()
        } else {
            weak.len().div_ceil(2)
        };
        banned.extend(weak[..dropped].iter().map(|spot| spot.ranges[0].sighting));
        found.retain(|spot| !banned.contains(&spot.ranges[0].sighting));
    }
    let is_explained = |range: &Range| {
        found
            .iter()
            .any(|spot| routes.link(range.disc, spot.seed()))
    };
    let unexplained = ranges
        .iter()
        .filter(|range| banned.contains(&range.sighting) && !is_explained(range));
    Spots {
        doubtful: spots(&Vec::from_iter(unexplained.copied()), routes, |_| false).len(),
        supported: found,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Rtt;

    fn disc(longitude: f64, ms: f64) -> Disc {
        Disc {
            rtt: Rtt::from_ms(ms).unwrap(),
            centre: Position::new(0.0, longitude).unwrap(),
        }
    }

    #[test]
    fn vague_discs_do_not_outvote_two_sharp_ones() {
        let discs = [
            disc(20.0, 1.0),
            disc(0.0, 2.0),
            disc(0.1, 3.0),
            disc(5.0, 90.0),
            disc(6.0, 90.0),
        ];
        assert_eq!(anchor(discs), Some(discs[1]));
    }

    #[test]
    fn two_discs_that_contradict_each_other_place_nothing() {
        assert_eq!(anchor([disc(20.0, 1.0), disc(0.0, 2.0)]), None);
    }

    #[test]
    fn only_a_short_rtt_shrinks_to_a_town() {
        // A degree is 111 km.
        assert!(!Routes::Best.link(disc(4.0, 4.0), disc(0.0, 3.0)));
        assert!(Routes::Straight.link(disc(4.0, 4.0), disc(0.0, 3.0)));
        assert!(Routes::Best.link(disc(25.0, 25.0), disc(0.0, 20.0)));
    }
}
