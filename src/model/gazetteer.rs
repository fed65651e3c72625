//! Towns, airports and exchanges, by their codes and names.

use std::net::IpAddr;
use std::ops::Range;

use ipnet::IpNet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::place::{KM_PER_DEGREE, METRO_KM, Position};

/// The distance within which a position or an airport is in a city itself.
const CITY_RADIUS_KM: f64 = 25.0;

/// An airport with this share of all nodes serves a city of some hundred thousand people.
const SHARE_OF_A_CITY: f64 = 6e-5;

/// An airport, or a city.
#[derive(Clone, Debug)]
pub(crate) struct Landmark {
    pub(crate) town: &'static str,
    pub(crate) country: &'static str,
    /// Empty outside the US and Canada.
    pub(crate) state: &'static str,
    pub(crate) position: Position,
    /// The share of the world's nodes that is to be expected here, by the size of the town.
    pub(crate) share: f64,
}

impl Landmark {
    /// The town with its country.
    pub(crate) fn label(&self) -> String {
        format!("{}, {}", self.town, self.country)
    }

    /// Takes the code of a country, a state or a province.
    pub(crate) fn is_in(&self, region: &str) -> bool {
        self.country.eq_ignore_ascii_case(official_country(region))
            || self.state.eq_ignore_ascii_case(region)
    }

    /// Nearly half of all three-letter words are some airport, but few of those serve a large city.
    pub(crate) fn serves_a_city(&self) -> bool {
        self.share >= SHARE_OF_A_CITY
    }
}

fn letter_bits(letters: &str) -> u32 {
    letters
        .bytes()
        .fold(0, |bits, letter| bits | 1 << (letter % 32))
}

fn official_country(code: &str) -> &str {
    if code == "uk" { "gb" } else { code }
}

/// Turns the codes in identifiers into places, and positions into town names.
#[derive(Debug, Default)]
pub(crate) struct Gazetteer {
    /// By lower-case IATA code (`ams`) or UN/LOCODE (`nlams`).
    pub(crate) codes: FxHashMap<&'static str, Landmark>,
    /// Towns by their English and local names, in plain lower-case letters. Sorted.
    town_names: Vec<(&'static str, Landmark)>,
    /// For each of those, a bit for each letter that it has.
    town_letters: Vec<u32>,
    /// The towns of well-known exchanges, by names such as `decix`.
    pub(crate) exchange_towns: FxHashMap<String, Landmark>,
    /// The sites that operators have published, by provider and code.
    pub(crate) site_codes: FxHashMap<&'static str, FxHashMap<&'static str, Landmark>>,
    /// The codes of countries, states and provinces, in lower case.
    regions: FxHashSet<String>,
    /// The share of all nodes that is to be expected in each country.
    pub(crate) country_shares: FxHashMap<&'static str, f64>,
    /// Large cities, the most populous first.
    pub(crate) cities: Vec<Landmark>,
    /// Where databases put an address of which they know only the country. Sorted.
    pub(crate) country_centres: Vec<Position>,
}

impl Gazetteer {
    /// Looks up `ams`, `nlams` or `nl-ams`, in any letter case.
    pub(crate) fn find(&self, code: &str) -> Option<&Landmark> {
        let code = code.to_ascii_lowercase().replace('-', "");
        let Some((country, airport)) = code.split_at_checked(2).filter(|_| code.len() == 5) else {
            return self.codes.get(code.as_str());
        };
        // Operators also put a country before an airport code. The same letters may be a small town's UN/LOCODE.
        let airport = self
            .codes
            .get(airport)
            .filter(|airport| airport.is_in(country));
        match (self.codes.get(code.as_str()), airport) {
            (Some(town), Some(airport))
                if airport.share > town.share
                    && !airport.position.is_within(METRO_KM, town.position) =>
            {
                Some(airport)
            }
            (town, airport) => town.or(airport),
        }
    }

    pub(crate) fn is_region(&self, code: &str) -> bool {
        self.regions.contains(official_country(code))
    }

    /// The share of the largest town or exchange whose whole name these letters are, or else zero.
    pub(crate) fn share_of_name(&self, letters: &str) -> f64 {
        let towns = self
            .towns_with_letters(letters, "")
            .take_while(|(name, _)| *name == letters);
        let all = towns
            .map(|(_, town)| town)
            .chain(self.exchange_town(letters));
        all.map(|town| town.share).fold(0.0, f64::max)
    }

    pub(crate) fn exchange_town(&self, letters: &str) -> Option<&Landmark> {
        self.exchange_towns.get(letters)
    }

    /// The names must be sorted.
    pub(crate) fn set_town_names(&mut self, names: Vec<(&'static str, Landmark)>) {
        let regions: FxHashSet<&str> = names
            .iter()
            .flat_map(|(_, town)| [town.country, town.state])
            .collect();
        self.regions = regions
            .into_iter()
            .filter(|region| !region.is_empty())
            .map(str::to_lowercase)
            .collect();
        self.town_letters = names.iter().map(|(name, _)| letter_bits(name)).collect();
        self.town_names = names;
    }

    fn towns_starting_with(&self, start: &str) -> Range<usize> {
        let first = self.town_names.partition_point(|(name, _)| *name < start);
        first..first + self.town_names[first..].partition_point(|(name, _)| name.starts_with(start))
    }

    /// The towns whose names have this start, and all of these letters in any order.
    pub(crate) fn towns_with_letters<'g>(
        &'g self,
        start: &str,
        letters: &str,
    ) -> impl Iterator<Item = &'g (&'static str, Landmark)> + use<'g> {
        let wanted = letter_bits(letters);
        let indices = self
            .towns_starting_with(start)
            .filter(move |&index| self.town_letters[index] & wanted == wanted);
        indices.map(|index| &self.town_names[index])
    }

    /// Looks up a town by its name, as people write it: `Sao Paulo/SP`, `Frankfurt`, `Zurich`.
    pub(crate) fn find_town(&self, text: &str, country: &str) -> Vec<&Landmark> {
        let all = self.cities.iter().chain(self.codes.values());
        let in_country = all.filter(|town| town.country.eq_ignore_ascii_case(country));
        let towns = Vec::from_iter(in_country.map(|town| (plain_letters(town.town), town)));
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
