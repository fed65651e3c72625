//! Positions on the globe, and how far light gets in a round trip.

use rustc_hash::FxHashMap;

use super::Rtt;

const EARTH_RADIUS_KM: f64 = 6371.0;

/// Light covers 200 km of fibre in a millisecond, and a round trip goes there and back.
const KM_PER_MS: f64 = 100.0;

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
        self.centre.km_to(position) <= self.radius_km() + slack_km
    }
}

/// An airport, or a city.
#[derive(Clone, Debug)]
pub(crate) struct Landmark {
    pub(crate) town: String,
    pub(crate) country: String,
    pub(crate) position: Position,
}

/// Turns the codes in identifiers into places, and positions into town names.
#[derive(Debug, Default)]
pub(crate) struct Gazetteer {
    /// By lower-case IATA code (`ams`) or UN/LOCODE (`nlams`).
    pub(crate) codes: FxHashMap<String, Landmark>,
    /// Large cities, the most populous first.
    pub(crate) cities: Vec<Landmark>,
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

    /// Nearly half of all three-letter words are some airport, but few of those serve a large city.
    pub(crate) fn serves_a_city(&self, airport: &Landmark) -> bool {
        self.city_near(airport.position, METRO_KM).is_some()
    }

    /// The city that a position belongs to, among those within a distance: its pull is its size over
    /// the square of its distance, and by Zipf's law its size follows from its rank.
    pub(crate) fn city_near(&self, position: Position, km: f64) -> Option<&Landmark> {
        const CITY_RADIUS_KM: f64 = 15.0;
        // A degree of latitude is 111 km everywhere, which rules out most cities cheaply.
        let near = (self.cities.iter().zip(1u32..))
            .filter(|(city, _)| {
                (city.position.latitude() - position.latitude()).abs() * 111.0 <= km
            })
            .map(|(city, rank)| (city, rank, city.position.km_to(position)))
            .filter(|&(_, _, distance)| distance <= km);
        let inverse_pull = |&(_, rank, distance): &(_, u32, f64)| {
            f64::from(rank) * (distance + CITY_RADIUS_KM).powi(2)
        };
        Some(
            near.min_by(|a, b| inverse_pull(a).total_cmp(&inverse_pull(b)))?
                .0,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
