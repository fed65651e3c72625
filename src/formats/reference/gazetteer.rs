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

/// Rows of code, town, country, latitude and longitude. A city has no code.
pub(crate) static GAZETTEER: LazyLock<Gazetteer> = LazyLock::new(|| {
    let mut gazetteer = Gazetteer::default();
    for line in unpack(include_bytes!("../../../targets/places/gazetteer.tsv.gz")).lines() {
        let (code, landmark) = read_row(line).expect("the built-in gazetteer is well formed");
        match code {
            "" => gazetteer.cities.push(landmark),
            _ => drop(gazetteer.codes.insert(code.to_owned(), landmark)),
        }
    }
    gazetteer
});

fn read_row(line: &str) -> Option<(&str, Landmark)> {
    let mut cells = line.split('\t');
    let code = cells.next()?;
    let landmark = Landmark {
        town: cells.next()?.to_owned(),
        country: cells.next()?.to_owned(),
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
        assert_eq!(
            GAZETTEER.city_near(amsterdam, 30.0).unwrap().town,
            "Amsterdam"
        );
    }
}
