//! Questions and records as the tools print them, with or without their TTL and class.

use hickory_proto::op::Query;
use hickory_proto::rr::rdata::{NULL, TXT};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};

use crate::formats::wire::dns::{HOSTNAME_BIND, ID_SERVER};

/// Types that no analysis compares, such as signatures, are left out.
const READ_TYPES: [RecordType; 10] = {
    use RecordType::{A, AAAA, CNAME, DS, MX, NS, PTR, SOA, SRV, TXT};
    [A, AAAA, CNAME, DS, MX, NS, PTR, SOA, SRV, TXT]
};

const SOA_FIELDS: usize = 7;

/// A line taken apart.
pub(super) struct Fields<'t> {
    name: Name,
    pub(super) ttl: Option<u32>,
    class: Option<DNSClass>,
    kind: RecordType,
    data: &'t str,
}

fn class(word: &str) -> Option<DNSClass> {
    match word {
        "IN" | "CLASS1" => Some(DNSClass::IN),
        "CH" | "CLASS3" => Some(DNSClass::CH),
        "HS" | "CLASS4" => Some(DNSClass::HS),
        _ => None,
    }
}

/// A mnemonic that hickory does not know stands for a type that is left out.
fn kind(word: &str) -> Option<RecordType> {
    let is_mnemonic = word.starts_with(|c: char| c.is_ascii_uppercase())
        && word
            .bytes()
            .all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit());
    let numbered = word
        .strip_prefix("TYPE")
        .and_then(|number| number.parse::<u16>().ok());
    let named = || is_mnemonic.then(|| word.parse().unwrap_or(RecordType::Unknown(0)));
    numbered.map(RecordType::from).or_else(named)
}

impl<'t> Fields<'t> {
    /// `None` if the line is neither a question nor a record.
    pub(super) fn of(line: &'t str) -> Option<Self> {
        let next = |text: &'t str| {
            let text = text.trim_start();
            text.split_once(char::is_whitespace).unwrap_or((text, ""))
        };
        let (name, mut rest) = next(line);
        let name = Name::from_ascii(name).ok().filter(Name::is_fqdn)?;
        let (mut ttl, mut own_class) = (None, None);
        for _ in 0..3 {
            let word;
            (word, rest) = next(rest);
            if word.starts_with(|c: char| c.is_ascii_digit()) {
                // `+ttlunits` writes `1h`.
                ttl = Some(crate::io::setting::parse_duration(word).ok()?.as_secs() as u32);
            } else if let found @ Some(_) = class(word) {
                own_class = found;
            } else {
                return Some(Self {
                    name,
                    ttl,
                    class: own_class,
                    kind: kind(word)?,
                    data: rest.trim(),
                });
            }
        }
        None
    }

    pub(super) fn is_question(&self) -> bool {
        self.data.is_empty() && self.ttl.is_none()
    }

    pub(super) fn question(&self) -> Query {
        let asks_identity =
            [HOSTNAME_BIND, ID_SERVER].contains(&&*self.name.to_lowercase().to_ascii());
        let mut query = Query::query(self.name.clone(), self.kind);
        query.query_class = self.class.unwrap_or(if asks_identity {
            DNSClass::CH
        } else {
            DNSClass::IN
        });
        query
    }

    pub(super) fn record(&self) -> Result<Option<Record>, String> {
        let read = || match self.data.strip_prefix("\\# ") {
            // The form of RFC 3597: a length, and then hex.
            Some(generic) => {
                let hex: String = generic.split_whitespace().skip(1).collect();
                let bytes = data_encoding::HEXLOWER_PERMISSIVE
                    .decode(hex.as_bytes())
                    .ok()?;
                Some(RData::Unknown {
                    code: self.kind,
                    rdata: NULL::with(bytes),
                })
            }
            None if self.kind == RecordType::TXT => Some(RData::TXT(
                TXT::try_new(strings(self.data).into_iter()).ok()?,
            )),
            // The parser would pass over further fields.
            None if self.kind == RecordType::SOA
                && self.data.split_whitespace().count() != SOA_FIELDS =>
            {
                None
            }
            None => RData::try_from_str(self.kind, self.data).ok(),
        };
        if !READ_TYPES.contains(&self.kind) {
            return Ok(None);
        }
        let data = read().ok_or_else(|| format!("a {} record is damaged", self.kind))?;
        Ok(Some(Record::from_rdata(
            self.name.clone(),
            self.ttl.unwrap_or(0),
            data,
        )))
    }
}

/// With `+multiline` a record goes on to its closing parenthesis, and has comments. `None` if that never comes.
pub(super) fn join_lines<'t>(first: &str, rest: impl Iterator<Item = &'t str>) -> Option<String> {
    let Some(start) = first.strip_suffix('(') else {
        return Some(first.to_owned());
    };
    let mut whole = start.to_owned();
    for line in rest {
        let part = line.split(';').next().unwrap_or_default().trim();
        whole.extend([" ", part.trim_end_matches(')')]);
        if part.ends_with(')') {
            return Some(whole);
        }
    }
    None
}

/// The quoted strings of a TXT record. A backslash comes before a quote, or before a byte in decimal.
fn strings(text: &str) -> Vec<Vec<u8>> {
    let mut strings = Vec::new();
    let mut open: Option<Vec<u8>> = None;
    let mut rest = text.as_bytes();
    while let [first, after @ ..] = rest {
        rest = after;
        let decimal = || {
            std::str::from_utf8(after.get(..3)?)
                .ok()?
                .parse::<u8>()
                .ok()
        };
        match (first, &mut open) {
            (b'"', None) => open = Some(Vec::new()),
            (b'"', Some(_)) => strings.extend(open.take()),
            (b'\\', Some(string)) => {
                string.extend(decimal().or(after.first().copied()));
                rest = after
                    .get(if decimal().is_some() { 3 } else { 1 }..)
                    .unwrap_or_default();
            }
            (&byte, Some(string)) => string.push(byte),
            (_, None) => {}
        }
    }
    strings
}
