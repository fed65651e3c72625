//! Positions on the globe, and how far light gets in a round trip.

use super::Rtt;

const EARTH_RADIUS_KM: f64 = 6371.0;

/// Light covers 200 km of fibre in a millisecond, and a round trip goes there and back.
const KM_PER_MS: f64 = 100.0;

/// A degree of latitude is a little longer than this everywhere.
pub(super) const KM_PER_DEGREE: f64 = 111.0;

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
