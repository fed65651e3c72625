//! What a server calls itself (RFC 4892, RFC 5001).

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// The bytes of hostname.bind, id.server or NSID. Never empty.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Identifier(Arc<[u8]>);

impl Identifier {
    /// Returns `None` for an answer that is empty or all spaces, since it identifies nothing.
    pub(crate) fn new(bytes: &[u8]) -> Option<Self> {
        let blank = bytes.iter().all(|&byte| byte == b' ');
        (!blank).then(|| Self(bytes.into()))
    }

    /// Reads an identifier as reports show it: text, or `0x` and hex.
    pub(crate) fn parse(shown: &str) -> Option<Self> {
        match shown.strip_prefix("0x").and_then(from_hex) {
            Some(bytes) => Self::new(&bytes),
            None => Self::new(shown.as_bytes()),
        }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// The identifier as text, if all of it is printable.
    pub(crate) fn text(&self) -> Option<&str> {
        let text = std::str::from_utf8(&self.0).ok()?;
        if self.0.iter().all(|byte| matches!(byte, b' '..=b'~')) {
            return Some(text);
        }
        // Two or three random bytes are often valid UTF-8: 0xdead is a Thaana vowel.
        let is_chance = !text.is_ascii() && text.len() <= 4;
        (text.chars().all(is_printable) && !is_chance).then_some(text)
    }
}

/// Whether a character shows as itself: no control code, and nothing that hides or reorders text.
pub(crate) fn is_printable(c: char) -> bool {
    let invisible = matches!(c,
        '\u{ad}' | '\u{61c}' | '\u{180e}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}'
        | '\u{2060}'..='\u{206f}' | '\u{feff}' | '\u{fff9}'..='\u{ffff}'
        | '\u{e0000}'..='\u{e007f}');
    !(c.is_control() || invisible)
}

fn from_hex(hex: &str) -> Option<Vec<u8>> {
    if hex.is_empty() {
        return None;
    }
    data_encoding::HEXLOWER_PERMISSIVE
        .decode(hex.as_bytes())
        .ok()
}

impl fmt::Display for Identifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.text() {
            Some(text) => f.write_str(text),
            None => write!(f, "0x{}", data_encoding::HEXLOWER.encode(&self.0)),
        }
    }
}

impl<'de> Deserialize<'de> for Identifier {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?)
            .ok_or_else(|| serde::de::Error::custom("an empty identifier"))
    }
}

impl Serialize for Identifier {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unprintable_bytes_show_as_hex_and_read_back() {
        for bytes in [&b"M\rORY-2"[..], b"\xde\xad", "a\u{202e}b".as_bytes()] {
            let identifier = Identifier::new(bytes).unwrap();
            let shown = identifier.to_string();
            assert!(shown.starts_with("0x"), "{shown}");
            assert_eq!(Identifier::parse(&shown), Some(identifier));
        }
    }

    #[test]
    fn text_that_only_starts_like_hex_stays_text() {
        assert_eq!(Identifier::parse("0xford").unwrap().bytes(), b"0xford");
        assert_eq!(Identifier::parse(""), None);
    }
}
