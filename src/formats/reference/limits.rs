//! A contract's own limits, in TOML. Those that it leaves out are the standard's.

use std::collections::BTreeMap;
use std::path::Path;

use toml::{Spanned, Value};

use crate::io::InputError;
use crate::io::source::Source;
use crate::model::{ServiceLimits, Standard};

const VERSION: i64 = 1;

pub(crate) fn read(path: &Path, standard: Standard) -> Result<ServiceLimits, InputError> {
    let source = Source::open(path)?;
    let name = source.name.clone();
    parse(&name, &source.into_short_text()?, standard)
}

fn parse(name: &str, text: &str, standard: Standard) -> Result<ServiceLimits, InputError> {
    let fail = |offset, cause: &str| InputError::at_offset(name, text, offset, cause.trim_end());
    let entries: BTreeMap<String, Spanned<Value>> = toml::from_str(text)
        .map_err(|error| InputError::in_toml(name, text, &error).expecting("limits in TOML"))?;
    let mut table = toml::Table::new();
    let mut limits = None;
    for (key, value) in entries {
        let fail = |cause: &str| fail(value.span().start, cause);
        let number = value
            .get_ref()
            .as_float()
            .or(value.get_ref().as_integer().map(|whole| whole as f64));
        let is_percent = key.ends_with("_percent");
        let is_valid =
            |number: &f64| (0.0..=if is_percent { 100.0 } else { f64::MAX }).contains(number);
        let range = if is_percent {
            "from 0 to 100"
        } else {
            "that is not negative"
        };
        let number = number
            .filter(is_valid)
            .ok_or_else(|| fail(&format!("{key} must be a number {range}, without quotes")))?;
        if key == "version" {
            if number != VERSION as f64 {
                return Err(fail(&format!(
                    "limits of version {number} need a newer anyscope; this one reads {VERSION}"
                )));
            }
            continue;
        }
        // Reading the keys so far, one at a time, finds the line of one that the standard lacks.
        table.insert(key, number.into());
        let read = match standard {
            Standard::Icann => table.clone().try_into().map(ServiceLimits::Icann),
            Standard::Rssac047 => table.clone().try_into().map(ServiceLimits::Rssac047),
        };
        limits = Some(read.map_err(|error| fail(error.message()))?);
    }
    limits.ok_or_else(|| InputError::new(name, "sets no limit"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limits_that_a_file_leaves_out_are_the_standards() {
        let limits = parse("l.toml", "version = 1\nudp_ms = 100", Standard::Icann);
        let Ok(ServiceLimits::Icann(limits)) = limits else {
            panic!("{limits:?}")
        };
        assert_eq!((limits.udp_ms, limits.tcp_ms), (100.0, 1500.0));
    }

    #[test]
    fn a_wrong_limit_is_refused_with_its_line() {
        for (line, cause) in [
            ("system_udp_ms = 1", "unknown field"),
            ("within_limit_percent = 950", "from 0 to 100"),
            ("udp_ms = '1s'", "must be a number"),
            ("udp_ms = nan", "must be a number"),
            ("version = 2", "newer anyscope"),
        ] {
            let error =
                parse("l.toml", &format!("tcp_ms = 1\n{line}"), Standard::Icann).unwrap_err();
            assert!(
                error.cause.contains(cause) && error.line == Some(2),
                "{error}"
            );
        }
    }
}
