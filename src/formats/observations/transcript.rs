//! A file of what dig and traceroute printed at one vantage point, in any order. The file's name names it.

use std::net::IpAddr;
use std::path::Path;

use super::pool::Pool;
use super::{dig, path_tools};
use crate::io::source::Source;
use crate::model::Observation;

/// These words at the end of a file's name say what it holds, and not where it was made.
const ENDINGS: [&str; 14] = [
    "gz",
    "zst",
    "xz",
    "bz2",
    "txt",
    "log",
    "out",
    "json",
    "dig",
    "dns",
    "trace",
    "traceroute",
    "traceroute6",
    "mtr",
];

/// `oslo.txt`, `oslo-dig.txt` and `oslo/traceroute.txt` all give `oslo`.
pub(super) fn vantage_point_of(file: &str) -> String {
    let path = std::path::absolute(file).unwrap_or_else(|_| Path::new(file).to_owned());
    let name_of = |path: &Path| {
        path.file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    };
    let is_ending = |word: &str| {
        ENDINGS
            .iter()
            .any(|ending| word.eq_ignore_ascii_case(ending))
    };
    let whole = name_of(&path);
    let mut name = whole.as_str();
    while let Some((start, _)) = name
        .rsplit_once(['.', '-', '_'])
        .filter(|(start, end)| is_ending(end) && !start.is_empty())
    {
        name = start;
    }
    match name.split_once(['-', '_']) {
        Some((tool, rest)) if ["dig", "traceroute", "mtr"].contains(&tool) && !rest.is_empty() => {
            rest.to_owned()
        }
        _ if is_ending(name) => path
            .parent()
            .map(name_of)
            .filter(|folder| !folder.is_empty())
            .unwrap_or_else(|| name.to_owned()),
        _ => name.to_owned(),
    }
}

pub(super) fn is_one(source: &Source) -> bool {
    let head = String::from_utf8_lossy(source.head());
    head.lines()
        .any(|line| dig::starts_result(line) || path_tools::starts_traceroute(line))
}

/// Each result with the line that it starts at.
pub(super) fn split(text: &str) -> Vec<(u64, String)> {
    let mut results: Vec<(u64, String)> = Vec::new();
    let mut is_in_dig = false;
    let mut has_banner = false;
    for (line, number) in text.lines().zip(1..) {
        let is_banner = line.starts_with("; <<>> DiG");
        if path_tools::starts_traceroute(line)
            || dig::starts_result(line) && (!is_in_dig || is_banner && has_banner)
        {
            results.push((number, String::new()));
            is_in_dig = dig::starts_result(line);
            has_banner = false;
        }
        if let Some((_, result)) = results.last_mut() {
            result.extend([line, "\n"]);
        }
        has_banner |= is_banner;
        is_in_dig &= !dig::ends_result(line);
    }
    results
}

/// `None` stands for a query whose server has no address.
pub(super) fn read(
    result: &str,
    line: u64,
    vantage_point: &str,
    pool: &mut Pool,
) -> Result<Option<(IpAddr, Observation)>, String> {
    let mut observation = Observation::new(pool.vantage_point(vantage_point), dig::time(result));
    observation.origin = line as u32;
    if path_tools::starts_traceroute(result) {
        let (service, trace) = path_tools::read_traceroute(result)?;
        observation.trace = Some(pool.trace(trace));
        return Ok(Some((service, observation)));
    }
    observation.dns = Some(dig::read(result, pool)?);
    Ok(dig::server(result).map(|service| (service, observation)))
}

#[cfg(test)]
mod tests {
    #[test]
    fn one_vantage_points_files_give_one_name() {
        for file in [
            "oslo.txt",
            "a/oslo-dig.txt.gz",
            "oslo/traceroute.txt",
            "mtr-oslo.json",
            "oslo",
        ] {
            assert_eq!(super::vantage_point_of(file), "oslo", "{file}");
        }
        assert_eq!(super::vantage_point_of("192.0.2.7.txt"), "192.0.2.7");
    }
}
