//! Validated ROA payloads, as rpki-client, Routinator and others export them in JSON or CSV.

use std::net::IpAddr;
use std::path::PathBuf;

use ipnet::IpNet;
use serde::Deserialize;

use crate::io::source::Source;
use crate::io::table::{Layout, Row};
use crate::io::{InputError, cells};
use crate::model::{Asn, Time, Vrp, covers_any};

const EXPECTED: &str = "an RPKI export: JSON with roas, or CSV with ASN, IP Prefix and Max Length";

#[derive(Deserialize)]
struct Export {
    roas: Vec<Roa>,
}

#[derive(Deserialize)]
struct Roa {
    #[serde(deserialize_with = "number_or_text")]
    asn: Asn,
    prefix: IpNet,
    #[serde(rename = "maxLength", alias = "max_length")]
    max_length: Option<u8>,
    expires: Option<u32>,
}

fn number_or_text<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Asn, D::Error> {
    let value = serde_json::Value::deserialize(deserializer)?;
    let text = value
        .as_str()
        .map_or_else(|| value.to_string(), str::to_owned);
    cells::asn(&text).map_err(|cause| serde::de::Error::custom(format!("asn {text:?} {cause}")))
}

/// Keeps the payloads that cover any of the sorted `services`.
///
/// A bad entry is an error, since a missing payload can turn a valid route into an invalid one.
pub(crate) fn read(paths: &[PathBuf], services: &[IpAddr]) -> Result<Vec<Vrp>, InputError> {
    let mut vrps = Vec::new();
    for path in paths {
        let source = Source::open(path)?;
        let name = source.name.clone();
        let all = if source.is_json() {
            read_json(source)?
        } else {
            read_table(source)?
        };
        if all.is_empty() {
            return Err(InputError::new(&name, "holds no ROA"));
        }
        let relevant = all
            .into_iter()
            .filter(|roa| covers_any(roa.prefix, services));
        vrps.extend(relevant.map(|roa| Vrp {
            prefix: roa.prefix,
            max_length: roa.max_length.unwrap_or(roa.prefix.prefix_len()),
            asn: roa.asn,
            expires: roa.expires.map(Time),
        }));
    }
    Ok(vrps)
}

fn read_json(source: Source) -> Result<Vec<Roa>, InputError> {
    let name = source.name.clone();
    let roas = if source.head().trim_ascii_start().starts_with(b"[") {
        serde_json::from_reader(source.into_reader())
    } else {
        serde_json::from_reader(source.into_reader()).map(|export: Export| export.roas)
    };
    roas.map_err(|error| {
        InputError::at(
            &name,
            error.line() as u64,
            format!("{error}; expected {EXPECTED}"),
        )
    })
}

fn read_table(source: Source) -> Result<Vec<Roa>, InputError> {
    let layout =
        Layout::find(&source, &["asn", "ip_prefix"]).ok_or_else(|| source.unexpected(EXPECTED))?;
    let read_row = |row: &Row<'_>| -> Result<Roa, String> {
        let length = |cell: &str| {
            cell.parse()
                .map_err(|_| "is not a prefix length".to_owned())
        };
        Ok(Roa {
            asn: row.parse_required("asn", cells::asn)?,
            prefix: row.parse_required("ip_prefix", cells::prefix)?,
            max_length: row.parse("max_length", length)?,
            expires: row.parse("expires", cells::time)?.map(|time| time.0),
        })
    };
    let mut roas = Vec::new();
    let skipped = layout.read(source, |row| read_row(row).map(|roa| roas.push(roa)))?;
    skipped.examples.into_iter().next().map_or(Ok(roas), Err)
}
