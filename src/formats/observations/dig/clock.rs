//! The tools print the local time, with no more of its zone than an abbreviation.

use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::model::Time;

/// The abbreviations of the time zone database that have one meaning, by their minutes east of UTC.
/// Its other zones are written as numbers, such as `+08`.
const ZONES: [(i32, &[&str]); 25] = [
    (-660, &["SST"]),
    (-600, &["HST"]),
    (-540, &["AKST", "HDT"]),
    (-480, &["AKDT"]),
    (-420, &["MST", "PDT"]),
    (-360, &["MDT"]),
    (-300, &["EST"]),
    (-240, &["AST", "EDT"]),
    (-210, &["NST"]),
    (-180, &["ADT"]),
    (-150, &["NDT"]),
    (0, &["UTC", "GMT", "WET"]),
    (60, &["BST", "CET", "MET", "WAT", "WEST"]),
    (120, &["CAT", "CEST", "EET", "MEST", "SAST"]),
    (180, &["EAT", "EEST", "IDT", "MSK"]),
    (300, &["PKT"]),
    (420, &["WIB"]),
    (480, &["AWST", "HKT", "WITA"]),
    (540, &["JST", "KST", "WIT"]),
    (570, &["ACST"]),
    (600, &["AEST", "ChST"]),
    (630, &["ACDT"]),
    (660, &["AEDT"]),
    (720, &["NZST"]),
    (780, &["NZDT"]),
];

/// These also stand for the Philippines and for Cuba. `CST` and `IST` have no usual meaning.
const USUAL_ZONES: [(i32, &str); 2] = [(-480, "PST"), (-300, "CDT")];

fn minutes_east(zone: &str) -> Option<i32> {
    let (sign, digits) = zone.split_at_checked(1)?;
    let numeric = match (sign, digits.len(), digits.parse::<i32>()) {
        ("+" | "-", 2, Ok(hours)) => Some(60 * hours),
        ("+" | "-", 4, Ok(number)) => Some(number / 100 * 60 + number % 100),
        _ => None,
    };
    let named = || Some(ZONES.iter().find(|(_, names)| names.contains(&zone))?.0);
    numeric
        .map(|minutes| if sign == "-" { -minutes } else { minutes })
        .or_else(named)
}

/// Reads `Fri Dec 25 05:00:00 CET 2026` or `2026-12-25 05:00:00 CET`. What is not sure goes to `doubts`.
pub(super) fn read(text: &str, doubts: &mut Vec<String>) -> Option<Time> {
    let (local, zone) = match Vec::from_iter(text.split_whitespace())[..] {
        [date, clock, zone] => (format!("{date} {clock}").parse().ok(), zone),
        [_, month, day, clock, zone, year] => (
            DateTime::strptime("%Y %b %d %T", format!("{year} {month} {day} {clock}")).ok(),
            zone,
        ),
        _ => (None, ""),
    };
    let usual = USUAL_ZONES.iter().find(|(_, name)| *name == zone);
    doubts.extend(usual.map(|_| format!("the time zone {zone} is taken for North America's")));
    let utc = || {
        let minutes = minutes_east(zone).or(usual.map(|(minutes, _)| *minutes))?;
        let stamp = Offset::from_seconds(60 * minutes)
            .ok()?
            .to_timestamp(local?)
            .ok()?;
        Time::from_seconds(stamp.as_second() as f64)
    };
    let time = utc();
    if time.is_none() {
        doubts.push("its time is left out, since its zone is missing or ambiguous; dig and kdig give a clear one with TZ=UTC".to_owned());
    }
    time
}
