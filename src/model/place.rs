//! Positions on the globe, and how far light gets in a round trip.

use std::net::IpAddr;
use std::sync::OnceLock;

use ipnet::IpNet;
use rustc_hash::FxHashMap;

use super::Rtt;

const EARTH_RADIUS_KM: f64 = 6371.0;

/// Light covers 200 km of fibre in a millisecond, and a round trip goes there and back.
const KM_PER_MS: f64 = 100.0;

/// A degree of latitude is a little longer than this everywhere.
const KM_PER_DEGREE: f64 = 111.0;

/// The distance within which a position or an airport is in a city itself.
const CITY_RADIUS_KM: f64 = 25.0;

/// An airport lies up to this far from the data centres that are named after it.
pub(crate) const METRO_KM: f64 = 60.0;

/// Latitude and longitude, kept in millionths of a degree so that positions can be sorted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Position(i32, i32);

impl Position {
    pub(crate) fn new(latitude: f64, longitude: f64) -> Result<Self, String> {
        if !(-90.0..=90.0).contains(&latitude) {
            return Err(format!("latitude \"{latitude}\" is outside -90..90"));
        }
        if !(-180.0..=180.0).contains(&longitude) {
            return Err(format!("longitude \"{longitude}\" is outside -180..180"));
        }
        let millionths = |degrees: f64| (degrees * 1e6).round() as i32;
        Ok(Self(millionths(latitude), millionths(longitude)))
    }

    pub(crate) fn latitude(self) -> f64 {
        f64::from(self.0) / 1e6
    }

    pub(crate) fn longitude(self) -> f64 {
        f64::from(self.1) / 1e6
    }

    /// Databases write 0, 0 for "unknown", and nobody measures from that spot in the Atlantic.
    pub(crate) fn unless_placeholder(self) -> Option<Self> {
        (self != Self(0, 0)).then_some(self)
    }

    /// The same as comparing [`Self::km_to`], but quick for most positions that are too far.
    pub(crate) fn is_within(self, km: f64, other: Self) -> bool {
        if (self.latitude() - other.latitude()).abs() * KM_PER_DEGREE > km {
            return false;
        }
        // The chord along the parallel nearer to a pole is no longer than the distance. The first
        // terms of the series for the cosine and the sine make it shorter still.
        let north = self
            .latitude()
            .abs()
            .max(other.latitude().abs())
            .to_radians();
        let degrees = (self.longitude() - other.longitude()).abs();
        let across = degrees.min(360.0 - degrees).to_radians();
        let chord = (1.0 - north * north / 2.0) * across * (1.0 - across * across / 24.0);
        EARTH_RADIUS_KM * chord <= km && self.km_to(other) <= km
    }

    /// The great-circle distance, by the haversine formula.
    pub(crate) fn km_to(self, other: Self) -> f64 {
        let (a, b) = (self.latitude().to_radians(), other.latitude().to_radians());
        let across = (self.longitude() - other.longitude()).to_radians();
        let h = ((a - b) / 2.0).sin().powi(2) + a.cos() * b.cos() * (across / 2.0).sin().powi(2);
        2.0 * EARTH_RADIUS_KM * h.sqrt().min(1.0).asin()
    }
}

/// Where a node must be, given one vantage point's position and round-trip time.
///
/// Discs sort from small to large.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Disc {
    pub(crate) rtt: Rtt,
    pub(crate) centre: Position,
}

impl Disc {
    pub(crate) fn radius_km(self) -> f64 {
        self.rtt.ms() * KM_PER_MS
    }

    pub(crate) fn meets(self, other: Self) -> bool {
        self.reaches(other.centre, other.radius_km())
    }

    pub(crate) fn reaches(self, position: Position, slack_km: f64) -> bool {
        self.centre.is_within(self.radius_km() + slack_km, position)
    }
}

/// An airport, or a city.
#[derive(Clone, Debug)]
pub(crate) struct Landmark {
    pub(crate) town: String,
    pub(crate) country: String,
    pub(crate) position: Position,
    /// See [`Gazetteer::serves_a_city`].
    pub(crate) serves_a_city: OnceLock<bool>,
}

/// Turns the codes in identifiers into places, and positions into town names.
#[derive(Debug, Default)]
pub(crate) struct Gazetteer {
    /// By lower-case IATA code (`ams`) or UN/LOCODE (`nlams`).
    pub(crate) codes: FxHashMap<String, Landmark>,
    /// Large cities, the most populous first.
    pub(crate) cities: Vec<Landmark>,
    /// Where databases put an address of which they know only the country. Sorted.
    pub(crate) country_centres: Vec<Position>,
}

impl Gazetteer {
    /// Looks up `ams`, `nlams` or `nl-ams`, in any letter case.
    pub(crate) fn find(&self, code: &str) -> Option<&Landmark> {
        let code = code.to_ascii_lowercase().replace('-', "");
        self.codes.get(&code).or_else(|| {
            // Operators also put a country before an airport code that is no UN/LOCODE.
            let (country, airport) = code.split_at_checked(2).filter(|_| code.len() == 5)?;
            let landmark = self.codes.get(airport)?;
            landmark
                .country
                .eq_ignore_ascii_case(country)
                .then_some(landmark)
        })
    }

    /// Looks up a town by its name, as people write it: `Sao Paulo/SP`, `Frankfurt`, `Zurich`.
    pub(crate) fn find_town(&self, text: &str, country: &str) -> Vec<&Landmark> {
        let all = self.cities.iter().chain(self.codes.values());
        let in_country = all.filter(|town| town.country.eq_ignore_ascii_case(country));
        let towns = Vec::from_iter(in_country.map(|town| (plain_letters(&town.town), town)));
        let matches = |wanted: String| {
            let longer = format!("{wanted} ");
            let named = |exactly: bool| {
                let fits = |name: &str| name == wanted || !exactly && name.starts_with(&longer);
                Vec::from_iter(
                    towns
                        .iter()
                        .filter(|(name, _)| fits(name))
                        .map(|town| town.1),
                )
            };
            [true, false]
                .map(named)
                .into_iter()
                .find(|found| !found.is_empty())
        };
        let mut found = text
            .split(['/', ',', '('])
            .map(plain_letters)
            .find_map(matches)
            .unwrap_or_default();
        // The largest city of that name comes first.
        let rank = |town: &Landmark| self.cities.iter().position(|city| std::ptr::eq(city, town));
        found.sort_by_key(|town| (rank(town).unwrap_or(usize::MAX), town.position));
        found
    }

    /// Nearly half of all three-letter words are some airport, but few of those serve a large city.
    pub(crate) fn serves_a_city(&self, airport: &Landmark) -> bool {
        let is_served = |city: &Landmark| {
            let is_its_own =
                || airport.town.starts_with(&city.town) || city.town.starts_with(&airport.town);
            city.position.is_within(METRO_KM, airport.position)
                && (city.position.is_within(CITY_RADIUS_KM, airport.position) || is_its_own())
        };
        *airport
            .serves_a_city
            .get_or_init(|| self.cities.iter().any(is_served))
    }

    /// Whether a position only stands for a country. Atlas blurs positions by a kilometre or so.
    pub(crate) fn is_country_centre(&self, position: Position) -> bool {
        const BLUR_KM: f64 = 2.0;
        let degrees_north = |centre: &Position| centre.latitude() - position.latitude();
        let first = self
            .country_centres
            .partition_point(|centre| degrees_north(centre) < -BLUR_KM / KM_PER_DEGREE);
        let mut centres = self.country_centres[first..]
            .iter()
            .take_while(|centre| degrees_north(centre) <= BLUR_KM / KM_PER_DEGREE);
        centres.any(|centre| centre.is_within(BLUR_KM, position))
    }

    /// The city that some positions belong to, among those near the first. A city's pull grows with its
    /// size, which follows from its rank, and falls steeply with its distance.
    pub(crate) fn city_near(&self, positions: &[Position], km: f64) -> Option<&Landmark> {
        let first = *positions.first()?;
        let ranked = self.cities.iter().zip(1u32..);
        let mut near =
            Vec::from_iter(ranked.filter(|(city, _)| city.position.is_within(km, first)));
        // A city does not reach across a border, and the nearest landmark tells which side this is.
        if near
            .iter()
            .any(|(city, _)| city.country != near[0].0.country)
        {
            let landmarks = self.codes.values().chain(&self.cities);
            let close =
                landmarks.filter(|landmark| landmark.position.is_within(CITY_RADIUS_KM, first));
            let nearest = close
                .min_by_key(|landmark| (landmark.position.km_to(first) as u32, &landmark.country));
            let is_same_side =
                |(city, _): &(&Landmark, u32)| nearest.is_some_and(|it| it.country == city.country);
            if near.iter().any(is_same_side) {
                near.retain(is_same_side);
            }
        }
        let pull = |&(city, rank): &(&Landmark, u32)| {
            let distances = positions
                .iter()
                .map(|&at| city.position.km_to(at) + CITY_RADIUS_KM / 2.0);
            let distance = distances.map(f64::ln).sum::<f64>() / positions.len() as f64;
            -f64::from(rank).ln() - 4.0 * distance
        };
        Some(
            near.into_iter()
                .max_by(|a, b| pull(a).total_cmp(&pull(b)))?
                .0,
        )
    }
}

/// In lower case, without the accents of Latin letters, and with single spaces between words.
fn plain_letters(text: &str) -> String {
    const ACCENTED: &str = "àáâãäåāăąçćčèéêëēėęěìíîïīıłñńňòóôõöøōőřśşšșţțùúûüūůűýźżž";
    const PLAIN: &str = "aaaaaaaaaccceeeeeeeeiiiiiilnnnoooooooorssssttuuuuuuuyzzz";
    let plain = |letter: char| {
        let mut pairs = ACCENTED.chars().zip(PLAIN.chars());
        pairs
            .find(|pair| pair.0 == letter)
            .map_or(letter, |pair| pair.1)
    };
    let letters = String::from_iter(text.to_lowercase().chars().map(plain));
    let words = letters.split(|letter: char| !letter.is_alphanumeric());
    Vec::from_iter(words.filter(|word| !word.is_empty())).join(" ")
}

/// An Internet exchange. Unrelated networks have their routers on its LAN.
#[derive(Clone, Debug)]
pub(crate) struct Exchange {
    pub(crate) name: String,
    pub(crate) prefixes: Vec<IpNet>,
    /// `None` if its town is not in the gazetteer.
    pub(crate) town: Option<Landmark>,
}

/// The exchanges, by the addresses on their LANs.
#[derive(Debug, Default)]
pub(crate) struct Exchanges {
    all: Vec<Exchange>,
    /// Sorted prefixes, each with the index of its exchange.
    lans: Vec<(IpNet, usize)>,
}

impl Exchanges {
    pub(crate) const NONE: &Self = &Self {
        all: Vec::new(),
        lans: Vec::new(),
    };

    pub(crate) fn new(all: Vec<Exchange>) -> Self {
        let mut lans = Vec::new();
        for (index, exchange) in all.iter().enumerate() {
            lans.extend(
                exchange
                    .prefixes
                    .iter()
                    .map(|prefix| (prefix.trunc(), index)),
            );
        }
        lans.sort_unstable();
        // Of a prefix within another, only the wider one stays.
        lans.dedup_by(|later, earlier| earlier.0.contains(&later.0));
        Self { all, lans }
    }

    pub(crate) fn of(&self, router: IpAddr) -> Option<&Exchange> {
        let after = self
            .lans
            .partition_point(|(lan, _)| lan.network() <= router);
        let (lan, index) = self.lans[..after].last()?;
        lan.contains(&router).then(|| &self.all[*index])
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(2048))]

        #[test]
        fn the_quick_test_of_a_distance_agrees_with_the_distance(
            north in [-90.0..90.0, -90.0..90.0],
            east in [-180.0..180.0, -180.0..180.0],
            nearness in prop::sample::select(vec![1.0, 0.1, 0.001]),
        ) {
            let near = |[first, second]: [f64; 2]| first + nearness * (second - first);
            let a = Position::new(north[0], east[0]).unwrap();
            let b = Position::new(near(north), near(east)).unwrap();
            prop_assert!(a.is_within(a.km_to(b) + 0.001, b));
            prop_assert!(!a.is_within(a.km_to(b) - 0.001, b));
        }
    }

    #[test]
    fn discs_meet_across_the_date_line() {
        let disc = |longitude, ms| Disc {
            rtt: Rtt::from_ms(ms).unwrap(),
            centre: Position::new(0.0, longitude).unwrap(),
        };
        // Two degrees of the equator are 222 km.
        assert!(disc(179.0, 1.2).meets(disc(-179.0, 1.1)));
        assert!(!disc(179.0, 1.1).meets(disc(-179.0, 1.1)));
    }
}
