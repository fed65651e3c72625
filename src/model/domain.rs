//! Domain names and record types, as text.

use std::str::FromStr;

use hickory_proto::rr::{Name, RecordType};

use super::ABSENT_LABEL_PREFIX;

pub(crate) fn parse_name(text: &str) -> Result<Name, String> {
    // The zones of RFC 2317 have a slash in a label, which no host name may.
    let classless = || {
        let plain = text.replace("\\/", "/");
        Name::from_ascii(plain.replace('/', "x"))
            .ok()
            .filter(|_| !plain.contains('\\'))?;
        Name::from_labels(plain.trim_end_matches('.').split('.').map(str::as_bytes)).ok()
    };
    let parsed = Name::from_ascii(text)
        .or_else(|_| Name::from_str(text))
        .ok()
        .or_else(classless);
    parsed
        .filter(|_| !text.is_empty())
        .ok_or_else(|| format!("{text:?} is not a domain name"))
}

/// A type's mnemonic, or its number as RFC 3597 writes it.
pub(crate) fn type_name(kind: RecordType) -> String {
    match kind {
        RecordType::Unknown(number) => format!("TYPE{number}"),
        known => known.to_string(),
    }
}

/// Each run makes up another name that cannot exist, and all of them are the same question.
pub(crate) fn general_name(name: &str) -> String {
    match name.split_once('.') {
        Some((label, zone)) if label.starts_with(ABSENT_LABEL_PREFIX) => format!("*.{zone}"),
        _ => name.to_owned(),
    }
}

/// A name and a type as reports write them, such as `www.example. A`.
pub(crate) fn question_text(name: &Name, kind: RecordType) -> String {
    format!(
        "{} {}",
        general_name(&name.to_lowercase().to_ascii()),
        type_name(kind)
    )
}

/// Whether a name is the zone's apex or lies below it. Both are in lower case, with the final dot.
pub(crate) fn is_within(name: &str, zone: &str) -> bool {
    let rest = name.strip_suffix(zone);
    rest.is_some_and(|rest| rest.is_empty() || rest.ends_with('.') || zone == ".")
}
