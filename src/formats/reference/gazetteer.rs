//! The built-in gazetteer and outlines. `targets/places/README.md` gives their sources.

use std::io::Read;
use std::sync::LazyLock;

use crate::model::{Gazetteer, Landmark, Position};

fn unpack(packed: &[u8]) -> String {
    let mut text = String::new();
    let read = flate2::read::GzDecoder::new(packed).read_to_string(&mut text);
    read.expect("the built-in data is gzipped UTF-8");
    text
}

/// A file that is unpacked once, and that landmarks borrow their texts from.
fn rows(packed: &[u8]) -> impl Iterator<Item = (&'static str, Landmark)> + use<> {
    let text: &'static str = unpack(packed).leak();
    text.lines()
        .map(|line| read_row(line).expect("the built-in gazetteer is well formed"))
}

pub(crate) static GAZETTEER: LazyLock<Gazetteer> = LazyLock::new(|| {
    let mut gazetteer = Gazetteer::default();
    for (code, landmark) in rows(include_bytes!("../../../targets/places/gazetteer.tsv.gz")) {
        if code.len() == "ams".len() {
            *gazetteer
                .country_shares
                .entry(landmark.country)
                .or_default() += landmark.share;
        }
        match code {
            "" if is_district(&landmark) => {}
            "" => gazetteer.cities.push(landmark),
            _ => drop(gazetteer.codes.insert(code, landmark)),
        }
    }
    gazetteer.set_town_names(
        rows(include_bytes!("../../../targets/places/town-names.tsv.gz")).collect(),
    );
    for line in include_str!("../../../targets/places/exchanges.tsv").lines() {
        let mut words = line.split_whitespace();
        let town = &gazetteer.codes[words.next().unwrap_or_default()];
        gazetteer
            .exchange_towns
            .extend(words.map(|name| (name.replace('-', ""), town.clone())));
    }
    let mut provider = "";
    for line in include_str!("../../../targets/places/site-codes.tsv").lines() {
        if let Some(heading) = line.strip_prefix('[') {
            provider = heading.trim_end_matches(']');
        } else {
            let (code, site) = read_site(line).expect("the built-in site codes are well formed");
            gazetteer
                .site_codes
                .entry(provider)
                .or_default()
                .insert(code, site);
        }
    }
    let centres = include_str!("../../../targets/places/country-centres.tsv").lines();
    let centres =
        centres.map(|line| read_centre(line).expect("the built-in centres are well formed"));
    gazetteer.country_centres = centres.collect();
    gazetteer.country_centres.sort_unstable();
    gazetteer
});

/// GeoNames lists the districts of a city state as cities beside it.
fn is_district(city: &Landmark) -> bool {
    let city_states = [("HK", "Hong Kong"), ("MO", "Macau"), ("SG", "Singapore")];
    city_states
        .iter()
        .any(|&(country, name)| city.country == country && city.town != name)
}

fn read_centre(line: &str) -> Option<Position> {
    let mut degrees = line.split('\t').skip(1).map(str::parse);
    Position::new(degrees.next()?.ok()?, degrees.next()?.ok()?).ok()
}

fn read_row(line: &'static str) -> Option<(&'static str, Landmark)> {
    let mut cells = line.split('\t');
    let code = cells.next()?;
    let landmark = Landmark {
        town: cells.next()?,
        country: cells.next()?,
        state: cells.next()?,
        // The shares are rounded to millionths, and no town has none.
        share: cells.next()?.parse::<f64>().ok()?.max(1.0) / 1e6,
        position: Position::new(cells.next()?.parse().ok()?, cells.next()?.parse().ok()?).ok()?,
    };
    Some((code, landmark))
}

fn read_site(line: &'static str) -> Option<(&'static str, Landmark)> {
    let mut cells = line.split('\t');
    let code = cells.next()?;
    let landmark = Landmark {
        town: cells.next()?,
        country: cells.next()?,
        state: "",
        share: 0.0,
        position: Position::new(cells.next()?.parse().ok()?, cells.next()?.parse().ok()?).ok()?,
    };
    Some((code, landmark))
}

/// The rings of the world's countries, as longitude and latitude in degrees.
pub(crate) static OUTLINES: LazyLock<Vec<Vec<(f64, f64)>>> = LazyLock::new(|| {
    let ring = |line: &str| {
        let tenths: Vec<f64> = line
            .split(' ')
            .filter_map(|word| word.parse().ok())
            .collect();
        tenths
            .chunks_exact(2)
            .map(|pair| (pair[0] / 10.0, pair[1] / 10.0))
            .collect()
    };
    unpack(include_bytes!("../../../targets/places/outlines.txt.gz"))
        .lines()
        .map(ring)
        .collect()
});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn airports_metropolitan_codes_and_locodes_are_found() {
        let amsterdam = Position::new(52.37, 4.9).unwrap();
        for code in ["AMS", "nl-ams", "nlams"] {
            assert!(
                GAZETTEER.find(code).unwrap().position.km_to(amsterdam) < 20.0,
                "{code}"
            );
        }
        assert_eq!(GAZETTEER.find("lon").unwrap().town, "London");
        assert_eq!(GAZETTEER.find("id-bka").unwrap().town, "Bekasi");
        assert!(
            GAZETTEER
                .find("jp-ams")
                .is_none_or(|landmark| landmark.country == "JP")
        );
    }

    #[test]
    fn a_position_belongs_to_the_city_that_it_is_in_and_not_to_a_larger_neighbour() {
        for (latitude, longitude, town) in [(22.37, 114.12, "Hong Kong"), (52.3, 4.94, "Amsterdam")]
        {
            let position = Position::new(latitude, longitude).unwrap();
            assert_eq!(GAZETTEER.city_near(&[position], 60.0).unwrap().town, town);
        }
    }

    #[test]
    fn towns_are_found_as_people_write_them() {
        for (text, country, town) in [
            ("Sao Paulo/SP", "BR", "São Paulo"),
            ("frankfurt", "DE", "Frankfurt am Main"),
            ("Zurich", "CH", "Zürich"),
        ] {
            let found = GAZETTEER.find_town(text, country);
            let known = GAZETTEER.find_town(town, country);
            assert!(
                found[0].position.is_within(30.0, known[0].position),
                "{text}"
            );
        }
        assert!(GAZETTEER.find_town("Indonesia", "ID").is_empty());
    }
}
