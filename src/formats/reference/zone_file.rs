//! Zone files (RFC 1035, section 5), as far as delegations and trust anchors need.
//!
//! hickory's parser refuses RRSIG, NSEC and DNSKEY records, which every published root zone has.

use std::path::Path;

use hickory_proto::dnssec::rdata::{DNSKEY, DNSSECRData};
use hickory_proto::dnssec::{Algorithm, PublicKey, PublicKeyBuf};
use hickory_proto::rr::{RData, RecordType};
use tracing::{debug, warn};

use crate::formats::wire::dns::canonical_name;
use crate::io::source::{self, Source};
use crate::io::{InputError, Skipped, cells};
use crate::model::{Anchor, Delegations};

/// A record, with its data still in words.
struct Entry<'a> {
    owner: &'a str,
    origin: &'a str,
    /// Its owner is the zone's apex, and nothing has named that.
    needs_origin: bool,
    /// In upper case.
    kind: String,
    data: &'a [&'a str],
}

fn absolute(name: &str, origin: &str) -> Result<String, String> {
    match name {
        "@" => Ok(origin.to_owned()),
        _ if name.ends_with('.') || origin == "." => canonical_name(name),
        _ => canonical_name(&format!("{name}.{origin}")),
    }
}

/// Adds a line's words, without its comment. Returns the change in the depth of parentheses.
fn split_words<'a>(line: &'a str, words: &mut Vec<&'a str>) -> i32 {
    let mut depth = 0;
    let mut start = None;
    let mut quoted = false;
    let mut escaped = false;
    for (at, c) in line.char_indices().chain([(line.len(), '\n')]) {
        let is_literal =
            c != '\n' && (std::mem::take(&mut escaped) || (quoted && c != '"' && c != '\\'));
        if is_literal || !(c.is_whitespace() || matches!(c, ';' | '(' | ')')) {
            start.get_or_insert(at);
            escaped = !is_literal && c == '\\';
            quoted ^= !is_literal && c == '"';
            continue;
        }
        words.extend(start.take().map(|start| &line[start..at]));
        match c {
            ';' => break,
            '(' => depth += 1,
            ')' => depth -= 1,
            _ => {}
        }
    }
    depth
}

/// The state that one record leaves for the next.
struct Context {
    /// `None` until the file or the user has given one. Names are then taken to be below the root.
    origin: Option<String>,
    owner: Option<String>,
}

impl Context {
    fn origin(&self) -> &str {
        self.origin.as_deref().unwrap_or(".")
    }

    fn read(
        &mut self,
        words: &[&str],
        indented: bool,
        each: &mut dyn FnMut(Entry<'_>) -> Result<(), String>,
    ) -> Result<(), String> {
        let is_ttl_or_class = |word: &&&str| {
            word.starts_with(|c: char| c.is_ascii_digit())
                || ["IN", "CH", "HS"]
                    .iter()
                    .any(|class| word.eq_ignore_ascii_case(class))
        };
        // A pasted record is often indented as a whole, and then its owner ends in a dot.
        let has_owner = !indented || words[0].ends_with('.');
        match (words[0].to_ascii_uppercase().as_str(), words.get(1)) {
            ("$ORIGIN", Some(name)) => {
                return absolute(name, self.origin()).map(|origin| self.origin = Some(origin));
            }
            ("$TTL" | "$DATE", _) => return Ok(()),
            (directive, _) if directive.starts_with('$') => {
                return Err(format!(
                    "{directive} is not supported; give a zone file in which it has been expanded"
                ));
            }
            _ if has_owner => {
                // If this name is damaged, the records below must not go to the owner above.
                self.owner = None;
                self.owner = Some(absolute(words[0], self.origin())?);
            }
            _ => {}
        }
        let rest = &words[usize::from(has_owner)..];
        let (kind, data) = rest[rest.iter().take(2).take_while(is_ttl_or_class).count()..]
            .split_first()
            .ok_or("not a record")?;
        if data.is_empty() || !kind.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return Err("not a record".to_owned());
        }
        let is_soa = kind.eq_ignore_ascii_case("SOA");
        if self.origin.is_none() && is_soa && words[0].ends_with('.') {
            self.origin.clone_from(&self.owner);
        }
        let needs_origin = self.origin.is_none() && (is_soa || words[0] == "@");
        each(Entry {
            owner: self.owner.as_deref().ok_or("a record without an owner")?,
            origin: self.origin(),
            needs_origin,
            kind: kind.to_ascii_uppercase(),
            data,
        })
    }
}

fn read(
    name: &str,
    text: &str,
    origin: Option<&str>,
    each: &mut dyn FnMut(Entry<'_>) -> Result<(), String>,
) -> Result<Skipped, InputError> {
    let mut context = Context {
        origin: origin.map(str::to_owned),
        owner: None,
    };
    let mut skipped = Skipped::default();
    // A record goes on over several lines while a parenthesis is open.
    let mut words = Vec::new();
    let mut depth = 0;
    let mut first_line = 0;
    let mut indented = false;
    for (number, line) in (1..).zip(text.lines()) {
        if depth == 0 {
            first_line = number;
            indented = line.starts_with(char::is_whitespace);
        }
        depth = (depth + split_words(line, &mut words)).max(0);
        if depth == 0 && !words.is_empty() {
            if let Err(cause) = context.read(&words, indented, each) {
                skipped.add(InputError::at(name, first_line, cause));
            }
            words.clear();
        }
    }
    match depth {
        0 => Ok(skipped),
        _ => Err(InputError::at(
            name,
            first_line,
            "a parenthesis opens here and never closes",
        )),
    }
}

/// Like [`read_delegations`], for a file or a folder. Damaged records are logged as warnings.
pub(crate) fn read_all_delegations(
    path: &Path,
    origin: Option<&str>,
    delegations: &mut Delegations,
) -> Result<(), InputError> {
    for file in source::files_of(path)? {
        for warning in read_delegations(&file, origin, delegations)?.warnings() {
            warn!("{warning}");
        }
    }
    Ok(())
}

/// Adds a zone file's NS records, including those at its apex, and its A and AAAA records.
pub(crate) fn read_delegations(
    path: &Path,
    origin: Option<&str>,
    delegations: &mut Delegations,
) -> Result<Skipped, InputError> {
    let source = Source::open(path)?;
    let name = source.name.clone();
    let unexpected = source.unexpected("a zone file with NS records");
    let mut ns_records = 0;
    let mut needs_origin = false;
    let skipped = read(&name, &source.into_text()?, origin, &mut |entry| {
        needs_origin |= entry.needs_origin;
        match entry.kind.as_str() {
            "NS" => {
                delegations.add_server(entry.owner, absolute(entry.data[0], entry.origin)?);
                ns_records += 1;
            }
            "A" | "AAAA" => {
                let address = cells::address(entry.data[0])
                    .map_err(|cause| format!("{:?} {cause}", entry.data[0]))?;
                delegations.add_address(entry.owner, address);
            }
            _ => {}
        }
        Ok(())
    })?;
    if needs_origin {
        return Err(InputError::new(
            &name,
            "has no $ORIGIN, so its zone is unknown; give it with --origin",
        ));
    }
    if ns_records == 0 {
        return Err(unexpected);
    }
    debug!("{name}: a zone file with {ns_records} NS records");
    Ok(skipped)
}

pub(crate) fn read_all_anchors(
    paths: &[std::path::PathBuf],
) -> Result<Vec<(String, Anchor)>, InputError> {
    let each: Result<Vec<_>, _> = paths.iter().map(|path| read_anchors(path)).collect();
    Ok(each?.concat())
}

/// Reads DS and DNSKEY records, each with its owner. A damaged one is an error, since an audit
/// without it could call good keys forged.
pub(crate) fn read_anchors(path: &Path) -> Result<Vec<(String, Anchor)>, InputError> {
    let source = Source::open(path)?;
    let name = source.name.clone();
    let unexpected = source.unexpected("DS or DNSKEY records, as in a zone file");
    let mut anchors = Vec::new();
    let mut attempted = false;
    let skipped = read(&name, &source.into_text()?, None, &mut |entry| {
        let parse = match entry.kind.as_str() {
            "DS" => parse_ds,
            "DNSKEY" => parse_dnskey,
            _ => return Ok(()),
        };
        attempted = true;
        let anchor = parse(entry.data).ok_or(format!("a damaged {} record", entry.kind))?;
        if matches!(&anchor, Anchor::Key(key) if !has_usual_length(key.public_key())) {
            let owner = entry.owner;
            warn!(
                "{name}: a DNSKEY of {owner} has an unusual length; check that it was copied whole"
            );
        }
        anchors.push((entry.owner.to_owned(), anchor));
        Ok(())
    })?;
    match skipped.examples.into_iter().next() {
        _ if !attempted => Err(unexpected),
        Some(first) => Err(first),
        None => Ok(anchors),
    }
}

fn parse_ds(data: &[&str]) -> Option<Anchor> {
    let Ok(RData::DNSSEC(DNSSECRData::DS(digest))) =
        RData::try_from_str(RecordType::DS, &data.join(" "))
    else {
        return None;
    };
    // The lengths of SHA-1, SHA-256 and SHA-384.
    let length = match u8::from(digest.digest_type()) {
        1 => 20,
        2 => 32,
        4 => 48,
        _ => digest.digest().len(),
    };
    // hickory drops a last, odd digit in silence.
    let digits: usize = data.iter().skip(3).map(|word| word.len()).sum();
    (digits == 2 * length).then_some(Anchor::Digest(digest))
}

/// Whether a key has a length that is usual for its algorithm. Others may be real, so they are only warned of.
fn has_usual_length(key: &PublicKeyBuf) -> bool {
    let (algorithm, key) = (u8::from(key.algorithm()), key.public_bytes());
    match (algorithm, key) {
        // RSA: the exponent's length, the exponent, and a modulus of whole 64-bit words (RFC 3110).
        (5 | 7 | 8 | 10, [length, rest @ ..]) => {
            let modulus = rest.len().saturating_sub(usize::from(*length));
            (64..=512).contains(&modulus) && modulus % 8 == 0
        }
        // ECDSA (RFC 6605) and EdDSA (RFC 8080).
        (13, _) => key.len() == 64,
        (14, _) => key.len() == 96,
        (15, _) => key.len() == 32,
        (16, _) => key.len() == 57,
        _ => true,
    }
}

fn parse_dnskey(data: &[&str]) -> Option<Anchor> {
    let [flags, "3", algorithm, key @ ..] = data else {
        return None;
    };
    let algorithm = algorithm.parse().ok()?;
    let bytes = data_encoding::BASE64.decode(key.concat().as_bytes()).ok();
    let bytes = bytes.filter(|bytes| !bytes.is_empty())?;
    let key = PublicKeyBuf::new(bytes, Algorithm::from_u8(algorithm));
    Some(Anchor::Key(DNSKEY::with_flags(flags.parse().ok()?, key)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn records(text: &str) -> Result<(Vec<String>, usize), InputError> {
        let mut records = Vec::new();
        let skipped = read("z", text, None, &mut |entry| {
            records.push(format!(
                "{} {} {}",
                entry.owner,
                entry.kind,
                entry.data.join(" ")
            ));
            Ok(())
        })?;
        Ok((records, skipped.count))
    }

    #[test]
    fn origins_blank_owners_quotes_and_parentheses_are_followed() {
        let text = "$ORIGIN Example.\n$TTL 1h\n@ IN 60 soa a b ( 1 ; one\n 2 )\n\tNS ns1 ; first\nns1 1d txt \"a;(\\\"\" b\nns NS\n";
        let expected = [
            "example. SOA a b 1 2",
            "example. NS ns1",
            r#"ns1.example. TXT "a;(\"" b"#,
        ];
        assert_eq!(
            records(text).unwrap(),
            (expected.map(String::from).to_vec(), 1)
        );
        assert_eq!(
            records("a. NS b.\nc. SOA ( x\nd. NS e.").unwrap_err().line,
            Some(2)
        );
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn a_damaged_line_costs_no_other(damage in r#"[a-zé@.$;"\\ \t0-9)]{0,24}"#) {
            let (read, _) = records(&format!("a. NS x.\n{damage}\nb. NS y.")).unwrap();
            prop_assert_eq!(&read[0], "a. NS x.");
            prop_assert_eq!(&read[read.len() - 1], "b. NS y.");
        }
    }
}
