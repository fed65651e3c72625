//! RSSAC002's traffic-volume files, of every version.

use std::path::PathBuf;

use serde_json::Value;

use crate::io::source::{Source, files_of};
use crate::io::{InputError, Skipped, cells, yaml};
use crate::model::{DailyVolume, Family};

const EXPECTED: &str = "an RSSAC002 traffic-volume file";

pub(crate) struct VolumeFiles {
    pub(crate) volumes: Vec<DailyVolume>,
    /// The number of files that were passed over because they hold other metrics.
    pub(crate) other_metrics: usize,
    /// The damaged files.
    pub(crate) skipped: Skipped,
}

pub(crate) fn read(paths: &[PathBuf]) -> Result<VolumeFiles, InputError> {
    let mut volumes = Vec::new();
    let mut other_metrics = 0;
    let mut skipped = Skipped::default();
    for path in paths {
        for file in files_of(path)? {
            let source = Source::open(&file)?;
            let name = source.name.clone();
            let unexpected = source.unexpected(EXPECTED);
            let text = source.into_short_text()?;
            // Most files of an archive are of other metrics, and some of those are large.
            if text.contains("start-period") && !text.contains("queries-received") {
                other_metrics += 1;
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
    Ok(VolumeFiles {
        volumes,
        other_metrics,
        skipped,
    })
}

fn volume(document: &Value) -> Result<DailyVolume, String> {
    let text = |key: &str| {
        document[key]
            .as_str()
            .ok_or_else(|| format!("has no {key}"))
    };
    // A service without IPv6 leaves both of its IPv6 counters out.
    let lacks_ipv6 = document["dns-udp-queries-received-ipv6"].is_null()
        && document["dns-tcp-queries-received-ipv6"].is_null();
    let count = |transport: &str, family: Family| {
        if family == Family::Ipv6 && lacks_ipv6 {
            return Ok(0.0);
        }
        let key = format!("dns-{transport}-queries-received-{}", family.key());
        let value = &document[&key];
        value
            .as_f64()
            .or_else(|| cells::number(value.as_str()?).ok())
            .filter(|count| *count >= 0.0)
            .ok_or_else(|| format!("{key} is not a count"))
    };
    Ok(DailyVolume {
        service: text("service")?.trim().trim_end_matches('.').to_lowercase(),
        day: cells::time(text("start-period")?)
            .map_err(|cause| format!("start-period {cause}"))?
            .floor(86_400),
        udp: [count("udp", Family::Ipv4)?, count("udp", Family::Ipv6)?],
        tcp: [count("tcp", Family::Ipv4)?, count("tcp", Family::Ipv6)?],
    })
}
