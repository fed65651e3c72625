//! RSSAC002's traffic-volume files, of every version.

use std::path::PathBuf;

use serde_json::Value;

use crate::io::source::{Source, files_of};
use crate::io::{InputError, Skipped, cells, yaml};
use crate::model::{DailyVolume, FAMILIES};

const EXPECTED: &str = "an RSSAC002 traffic-volume file";

/// Also returns the damaged files. Those of other metrics are passed over, and only counted.
pub(crate) fn read(paths: &[PathBuf]) -> Result<(Vec<DailyVolume>, usize, Skipped), InputError> {
    let (mut volumes, mut others, mut skipped) = (Vec::new(), 0, Skipped::default());
    for path in paths {
        for file in files_of(path)? {
            let source = Source::open(&file)?;
            let (name, unexpected) = (source.name.clone(), source.unexpected(EXPECTED));
            let text = source.into_text()?;
            // Most files of an archive are of other metrics, and some of those are large.
            if text.contains("start-period") && !text.contains("queries-received") {
                others += 1;
                continue;
            }
            let parsed = if text.contains("start-period") {
                yaml::parse(&name, &text)
            } else {
                Err(unexpected)
            };
            match parsed.and_then(|document| {
                volume(&document).map_err(|cause| InputError::new(&name, cause))
            }) {
                Ok(volume) => volumes.push(volume),
                Err(error) => skipped.add(error),
            }
        }
    }
    let name = paths
        .first()
        .map_or(String::new(), |path| path.display().to_string());
    let skipped = skipped.unless_all(!volumes.is_empty(), || {
        InputError::new(
            &name,
            format!("holds only other metrics; expected {EXPECTED}"),
        )
    })?;
    Ok((volumes, others, skipped))
}

fn volume(document: &Value) -> Result<DailyVolume, String> {
    let text = |key: &str| {
        document[key]
            .as_str()
            .ok_or_else(|| format!("has no {key}"))
    };
    let count = |transport: &str, family: usize| {
        let key = format!("dns-{transport}-queries-received-{}", FAMILIES[family]);
        match &document[&key] {
            // A service without IPv6 leaves its counters out.
            Value::Null
                if family == 1
                    && ["udp", "tcp"].iter().all(|kind| {
                        document[format!("dns-{kind}-queries-received-ipv6")].is_null()
                    }) =>
            {
                Ok(0.0)
            }
            value => (value
                .as_f64()
                .or_else(|| cells::number(value.as_str()?).ok())
                .filter(|count| *count >= 0.0))
            .ok_or_else(|| format!("{key} is not a count")),
        }
    };
    Ok(DailyVolume {
        service: text("service")?.trim().trim_end_matches('.').to_lowercase(),
        day: cells::time(text("start-period")?)
            .map_err(|cause| format!("start-period {cause}"))?
            .floor(86_400),
        udp: [count("udp", 0)?, count("udp", 1)?],
        tcp: [count("tcp", 0)?, count("tcp", 1)?],
    })
}
