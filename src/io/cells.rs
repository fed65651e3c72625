//! The values in table cells, as people and spreadsheets spell them.
//!
//! An error is the end of a sentence, such as `is not a number`. The caller puts the column's name
//! and the cell before it.

use std::net::IpAddr;

use ipnet::IpNet;
use jiff::Timestamp;
use jiff::fmt::strtime;
use jiff::tz::Offset;

use crate::model::{Asn, Block, Endpoint, Rtt, Time};

/// As seconds this is the year 5138, so a larger number must be in milliseconds or less.
const MAX_EPOCH_SECONDS: f64 = 1e11;

/// The years 1982 to 2091, as spreadsheets count days.
const SPREADSHEET_DAYS: std::ops::Range<f64> = 30_000.0..70_000.0;

/// Whether a cell holds a word that programs and people write in place of a missing value.
pub(crate) fn means_no_value(cell: &str) -> bool {
    const WORDS: [&str; 9] = [
        "na", "n/a", "#n/a", "nan", "null", "none", "nil", "-", "\\N",
    ];
    !cell.starts_with(|c: char| c.is_ascii_digit())
        && WORDS.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// A vantage point's name. A probe id that a spreadsheet turned into `1002.0` is read as `1002`.
pub(crate) fn vantage_point(cell: &str) -> &str {
    let whole = [".0", ",0", ".00", ",00"]
        .iter()
        .find_map(|zero| cell.strip_suffix(zero));
    whole
        .filter(|id| !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_digit()))
        .unwrap_or(cell)
}

/// A name, without the apostrophe that anyscope's CSV puts before what looks like a formula.
pub(crate) fn name(cell: &str) -> &str {
    cell.strip_prefix('\'')
        .filter(|rest| rest.starts_with(['=', '+', '-', '@']))
        .unwrap_or(cell)
}

/// A number with a decimal point or comma. If it has both, the last one is the decimal sign.
pub(crate) fn number(cell: &str) -> Result<f64, String> {
    let parsed = cell.parse().ok().or_else(|| {
        let plain = cell
            .replace([' ', '\u{a0}', '\u{202f}', '\''], "")
            .replace('\u{2212}', "-");
        let plain = match (plain.rfind('.'), plain.rfind(',')) {
            (Some(point), Some(comma)) if comma < point => plain.replace(',', ""),
            (Some(_), Some(_)) => plain.replace('.', "").replace(',', "."),
            _ if plain.matches(',').count() > 1 => plain.replace(',', ""),
            _ => plain.replace(',', "."),
        };
        plain.parse().ok()
    });
    (parsed.filter(|value: &f64| value.is_finite())).ok_or_else(|| "is not a number".to_owned())
}

/// A round-trip time. Zero or less, and the words that tools print for it, mean "no reply".
pub(crate) fn milliseconds(cell: &str) -> Result<Option<Rtt>, String> {
    const NO_REPLY: [&str; 3] = ["*", "timeout", "inf"];
    match number(cell.trim_end_matches("ms").trim_end()) {
        Err(_) if NO_REPLY.iter().any(|word| cell.eq_ignore_ascii_case(word)) => Ok(None),
        number => number.map(Rtt::from_ms),
    }
}

pub(crate) fn yes_or_no(cell: &str) -> Result<bool, String> {
    match cell.to_lowercase().as_str() {
        "yes" | "y" | "true" | "1" => Ok(true),
        "no" | "n" | "false" | "0" => Ok(false),
        _ => Err("is neither yes nor no".to_owned()),
    }
}

/// An address, perhaps with a port, which is dropped.
pub(crate) fn address(cell: &str) -> Result<IpAddr, String> {
    (cell.parse().ok())
        .or_else(|| cell.parse::<Endpoint>().ok()?.address())
        .map(|address| address.to_canonical())
        .ok_or_else(|| "is not an IP address".to_owned())
}

/// A prefix, or an address that stands for itself.
pub(crate) fn prefix(cell: &str) -> Result<IpNet, String> {
    (cell.parse().ok())
        .or_else(|| address(cell).ok().map(IpNet::from))
        .map(|prefix| prefix.trunc())
        .ok_or_else(|| "is not an address or a prefix".to_owned())
}

/// `64500` or `AS64500`.
pub(crate) fn asn(cell: &str) -> Result<Asn, String> {
    let digits = cell.trim().trim_start_matches(['A', 'S', 'a', 's']);
    let number = digits
        .parse()
        .map_err(|_| "is not an AS number".to_owned())?;
    Ok(Asn(number))
}

/// Several AS numbers. `64,500` may be two, or one that a spreadsheet has grouped.
pub(crate) fn asns(cell: &str) -> Result<Vec<Asn>, String> {
    let is_grouped = |item: &str| {
        let (first, rest) = item.split_once(',').unwrap_or_default();
        let digits = first.trim_start_matches(['A', 'S', 'a', 's']);
        let is_group =
            |group: &str| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit());
        (1..=3).contains(&digits.len()) && rest.split(',').all(is_group)
    };
    if cell
        .split(['|', ' ', ';'])
        .any(|item| is_grouped(item.trim_end_matches(',')))
    {
        return Err(
            "may be one AS number or several; leave out the comma, or put | in its place"
                .to_owned(),
        );
    }
    words(cell).map(asn).collect()
}

/// A block, or a longer prefix or an address within it.
pub(crate) fn block(cell: &str) -> Result<Block, String> {
    let (network, length) = cell.split_once('/').unwrap_or((cell, "128"));
    let block =
        Block::of(address(network.trim_end()).map_err(|_| "is not a block such as 192.0.2.0/24")?);
    match length.trim_start().parse::<u8>() {
        Ok(length) if length >= block.prefix().prefix_len() => Ok(block),
        Ok(_) => Err("is wider than a block, which is a /24 or a /48".to_owned()),
        Err(_) => Err("has no number after the slash".to_owned()),
    }
}

/// The items of a cell that holds several, separated by `|`.
pub(crate) fn items(cell: &str) -> impl Iterator<Item = &str> {
    cell.split('|')
        .map(str::trim)
        .filter(|item| !item.is_empty())
}

/// Like [`items`], for values that cannot hold a space, comma or semicolon themselves.
pub(crate) fn words(cell: &str) -> impl Iterator<Item = &str> {
    cell.split(['|', ' ', ',', ';'])
        .filter(|word| !word.is_empty())
}

/// Unix time, or a date with an optional time of day. Without a zone it is UTC.
pub(crate) fn time(cell: &str) -> Result<Time, String> {
    let dotted_date = cell.matches('.').count() > 1;
    let seconds = match number(cell) {
        Ok(_) if cell.contains(['E', 'e']) && cell.len() < 15 => {
            return Err("was rounded by a spreadsheet; format the column as a whole number".into());
        }
        Ok(value) if SPREADSHEET_DAYS.contains(&value) && value.fract() != 0.0 => {
            return Err(
                "looks like a spreadsheet's day number; format the column as a date".into(),
            );
        }
        Ok(mut value) if !dotted_date => {
            while value > MAX_EPOCH_SECONDS {
                value /= 1000.0;
            }
            value
        }
        _ => date(cell)?.as_second() as f64,
    };
    Time::from_seconds(seconds).ok_or_else(|| "is outside the years 1970 to 2105".to_owned())
}

/// Unix time as a whole number in whatever unit, which its size tells.
pub(crate) fn microseconds(ticks: u64) -> Option<u64> {
    let units = [1, 1_000, 1_000_000, 1_000_000_000];
    let per_second = units
        .into_iter()
        .find(|unit| ((ticks / unit) as f64) <= MAX_EPOCH_SECONDS)?;
    (ticks > 0)
        .then(|| ticks / per_second * 1_000_000 + ticks % per_second * 1_000_000 / per_second)
}

fn date(cell: &str) -> Result<Timestamp, String> {
    if let Ok(timestamp) = cell.parse() {
        return Ok(timestamp);
    }
    if let Ok(zoned) = jiff::fmt::rfc2822::parse(cell) {
        return Ok(zoned.timestamp());
    }
    let text = ["UTC", "GMT", "Z"]
        .iter()
        .fold(cell, |text, zone| text.trim_end_matches(zone).trim_end());
    let read = |day: &str| {
        let clocks = [
            "",
            "T%H:%M:%S%.f",
            "T%H:%M",
            " %H:%M:%S%.f",
            " %H:%M",
            " %I:%M:%S %p",
            " %I:%M %p",
        ];
        clocks.iter().find_map(|clock| {
            let parts = strtime::parse(format!("{day}{clock}"), text).ok()?;
            let civil = parts
                .to_datetime()
                .ok()
                .filter(|civil| civil.year() >= 1970)?;
            Offset::UTC.to_timestamp(civil).ok()
        })
    };
    let plain = [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%d.%m.%Y",
        "%d %b %Y",
        "%d %B %Y",
        "%d-%b-%Y",
        "%b %d, %Y",
        "%B %d, %Y",
    ];
    if let Some(timestamp) = plain.into_iter().find_map(read) {
        return Ok(timestamp);
    }
    let day_first = read("%d/%m/%Y").or_else(|| read("%d-%m-%Y"));
    let month_first = read("%m/%d/%Y").or_else(|| read("%m-%d-%Y"));
    match (day_first, month_first) {
        (Some(one), Some(other)) if one != other => {
            Err("may have the day or the month first; write it as 2026-12-31".to_owned())
        }
        (Some(timestamp), _) | (_, Some(timestamp)) => Ok(timestamp),
        _ => Err("is not a time; write Unix seconds or 2026-12-31T23:59:00Z".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_spellings_of_a_time_agree() {
        for cell in [
            "1779560760",
            "1779560760000",
            "1779560760,25",
            "2026-05-23T18:26:00Z",
            "2026-05-23 20:26:00+02:00",
            "2026-05-23 18:26",
            "2026/05/23 18:26:00 UTC",
            "23.05.2026 18:26",
            "23/05/2026 18:26:00",
            "5/23/2026 6:26 PM",
            "23 May 2026 18:26",
            "Sat, 23 May 2026 18:26:00 +0000",
        ] {
            assert_eq!(time(cell), Ok(Time(1_779_560_760)), "{cell}");
        }
    }

    #[test]
    fn an_ambiguous_or_rounded_time_names_the_cause() {
        assert!(time("01/02/2026").unwrap_err().contains("month first"));
        assert!(time("46165.42").unwrap_err().contains("day number"));
        assert!(time("1.78E+09").unwrap_err().contains("rounded"));
    }

    #[test]
    fn decimal_commas_and_grouped_digits_are_read() {
        for cell in ["1234.5", "1234,5", "1,234.5", "1.234,5", "1 234,5"] {
            assert_eq!(number(cell), Ok(1234.5), "{cell}");
        }
        assert!(number("inf").is_err());
    }
}
