//! Validated ROA payloads, as rpki-client, Routinator and others export them in JSON or CSV.

use std::net::IpAddr;
use std::path::PathBuf;

use ipnet::IpNet;
use serde::Deserialize;
use tracing::warn;

use crate::io::source::Source;
use crate::io::table::{Layout, Row};
use crate::io::{InputError, cells};
use crate::model::{Asn, Time, Vrp, Vrps, covers_any};

const EXPECTED: &str = "an RPKI export: JSON with roas, or CSV with ASN, IP Prefix and Max Length";

/// What validators and looking glasses call the columns.
const ALIASES: [(&str, &str); 12] = [
    ("as", "asn"),
    ("origin", "asn"),
    ("origin_as", "asn"),
    ("prefix", "ip_prefix"),
    ("ipprefix", "ip_prefix"),
    ("maxlength", "max_length"),
    ("maxlen", "max_length"),
    ("max_len", "max_length"),
    ("maximum_length", "max_length"),
    ("max_prefix_length", "max_length"),
    ("maxprefixlength", "max_length"),
    ("maximum_prefix_length", "max_length"),
];

#[derive(Default, Deserialize)]
struct Export {
    #[serde(default)]
    metadata: Metadata,
    roas: Vec<Roa>,
}

/// rpki-client has the first name, Routinator and others the second.
#[derive(Default, Deserialize)]
struct Metadata {
    buildtime: Option<String>,
    generated: Option<f64>,
}

#[derive(Deserialize)]
struct Roa {
    #[serde(deserialize_with = "number_or_text")]
    asn: Asn,
    prefix: IpNet,
    #[serde(
        rename = "maxLength",
        alias = "max_length",
        alias = "maxlength",
        alias = "maxlen",
        alias = "maxPrefixLength"
    )]
    max_length: Option<u8>,
    expires: Option<u32>,
}

impl Roa {
    fn vrp(&self) -> Result<Vrp, String> {
        let Self {
            asn,
            prefix,
            max_length,
            expires,
        } = *self;
        let max_length = max_length.unwrap_or(prefix.prefix_len());
        if !(prefix.prefix_len()..=prefix.max_prefix_len()).contains(&max_length) {
            return Err(format!(
                "{prefix} cannot have the maximum length {max_length}; the file may be cut off"
            ));
        }
        Ok(Vrp {
            prefix,
            max_length,
            asn,
            expires: expires.map(Time),
        })
    }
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
pub(crate) fn read(paths: &[PathBuf], services: &[IpAddr]) -> Result<Vrps, InputError> {
    let mut vrps = Vrps::default();
    for path in paths {
        let source = Source::open(path)?;
        let name = source.name.clone();
        let Export { metadata, roas } = if source.is_json() {
            read_json(source)?
        } else {
            read_table(source)?
        };
        if roas.is_empty() {
            return Err(InputError::new(
                &name,
                "holds no ROA; the validator may not have finished",
            ));
        }
        if roas.iter().all(|roa| roa.max_length.is_none()) {
            warn!(
                "{name}: gives no maximum length, so each ROA is taken to allow only its own prefix"
            );
        }
        for roa in roas {
            let vrp = roa.vrp().map_err(|cause| InputError::new(&name, cause))?;
            vrps.all
                .extend(covers_any(vrp.prefix, services).then_some(vrp));
        }
        let built = metadata.buildtime.and_then(|time| cells::time(&time).ok());
        vrps.made
            .extend(built.or(metadata.generated.and_then(Time::from_seconds)));
    }
    Ok(vrps)
}

fn read_json(source: Source) -> Result<Export, InputError> {
    let name = source.name.clone();
    let export = if source.head().trim_ascii_start().starts_with(b"[") {
        serde_json::from_reader(source.into_reader()).map(|roas| Export {
            roas,
            ..Export::default()
        })
    } else {
        serde_json::from_reader(source.into_reader())
    };
    export.map_err(|error| {
        InputError::at(
            &name,
            error.line() as u64,
            format!("{error}; expected {EXPECTED}"),
        )
    })
}

fn read_table(source: Source) -> Result<Export, InputError> {
    let names_of = |column: &'static str| {
        let aliases = ALIASES.iter().filter(move |(_, name)| *name == column);
        [column].into_iter().chain(aliases.map(|(alias, _)| *alias))
    };
    let mut pairs =
        names_of("asn").flat_map(|asn| names_of("ip_prefix").map(move |prefix| [asn, prefix]));
    let layout = pairs.find_map(|required| Layout::find(&source, &required));
    let layout = layout
        .ok_or_else(|| source.unexpected(EXPECTED))?
        .with_aliases(&ALIASES);
    let known = [
        "asn",
        "ip_prefix",
        "trust_anchor",
        "ta",
        "expires",
        "uri",
        "not_before",
        "not_after",
    ];
    if let Some(cause) = layout.unread_columns("the table", &known, &["max_length"]) {
        return Err(InputError::new(&source.name, cause));
    }
    let read_row = |row: &Row<'_>| -> Result<Roa, String> {
        if row.is_short() {
            return Err(
                "the row has fewer cells than the header; the file may be cut off".to_owned(),
            );
        }
        let length = |cell: &str| {
            cell.parse()
                .map_err(|_| "is not a prefix length".to_owned())
        };
        let roa = Roa {
            asn: row.parse_required("asn", cells::asn)?,
            prefix: row.parse_required("ip_prefix", cells::prefix)?,
            max_length: row.parse("max_length", length)?,
            expires: row
                .parse("expires", cells::time)?
                .or(row.parse("not_after", cells::time)?)
                .map(|time| time.0),
        };
        roa.vrp().map(|_| roa)
    };
    let mut export = Export::default();
    let skipped = layout.read(source, |row| read_row(row).map(|roa| export.roas.push(roa)))?;
    skipped.examples.into_iter().next().map_or(Ok(export), Err)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn max_length(text: &str) -> Result<u8, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        let vrps = read(&[file.path().to_owned()], &[[192, 0, 2, 53].into()]);
        vrps.map(|vrps| vrps.all[0].max_length)
            .map_err(|error| error.cause)
    }

    #[test]
    fn the_maximum_length_is_found_under_its_names_or_the_table_is_refused() {
        let with = |header: &str| max_length(&format!("{header}\nAS64500,192.0.2.0/23,24\n"));
        for header in [
            "ASN,IP Prefix,maxLength",
            "ASN,Prefix,Max prefix length",
            "Origin,Prefix,Maximum Length",
        ] {
            assert_eq!(with(header), Ok(24), "{header}");
        }
        assert!(
            with("ASN,IP Prefix,Longest")
                .unwrap_err()
                .contains("If one of them is max_length")
        );
    }

    #[test]
    fn a_row_that_is_cut_anywhere_before_its_last_cell_is_refused() {
        let row = "AS64500,192.0.2.0/23,24,ripe";
        for end in 1..=row.len() - ",ripe".len() {
            let read = max_length(&format!(
                "ASN,IP Prefix,Max Length,Trust Anchor\n{row}\n{}",
                &row[..end]
            ));
            assert!(read.unwrap_err().contains("cut off"), "{end}");
        }
        assert!(max_length("ASN,Prefix,Max prefix length\nAS64500,192.0.2.0/23,2").is_err());
    }
}
