//! What a server calls itself (RFC 4892, RFC 5001).

use std::cmp::Ordering;
use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use foldhash::fast::FixedState;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smallvec::SmallVec;

/// The bytes of hostname.bind, id.server or NSID. Never empty.
///
/// An analysis looks the same few identifiers up millions of times. So the hash is worked out once, and
/// copies of one identifier are found equal without reading their bytes.
#[derive(Clone)]
pub(crate) struct Identifier(Arc<Hashed>);

struct Hashed {
    hash: u64,
    bytes: SmallVec<[u8; 40]>,
}

impl PartialEq for Identifier {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
            || self.0.hash == other.0.hash && self.bytes() == other.bytes()
    }
}

impl Eq for Identifier {}

impl Hash for Identifier {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.hash);
    }
}

impl Ord for Identifier {
    fn cmp(&self, other: &Self) -> Ordering {
        match Arc::ptr_eq(&self.0, &other.0) {
            true => Ordering::Equal,
            false => self.bytes().cmp(other.bytes()),
        }
    }
}

impl PartialOrd for Identifier {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Debug for Identifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identifier({:?})", self.to_string())
    }
}

impl Identifier {
    /// Returns `None` for an answer that is empty or all spaces, since it identifies nothing.
    pub(crate) fn new(bytes: &[u8]) -> Option<Self> {
        let blank = bytes.iter().all(|&byte| byte == b' ');
        (!blank).then(|| {
            Self(Arc::new(Hashed {
                hash: FixedState::default().hash_one(bytes),
                bytes: bytes.into(),
            }))
        })
    }

    /// Reads an identifier as reports show it: text, or `0x` and hex.
    pub(crate) fn parse(shown: &str) -> Option<Self> {
        match shown.strip_prefix("0x").and_then(from_hex) {
            Some(bytes) => Self::new(&bytes),
            None => Self::new(shown.as_bytes()),
        }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    /// The identifier as text, if all of it is printable.
    pub(crate) fn text(&self) -> Option<&str> {
        let text = std::str::from_utf8(self.bytes()).ok()?;
        if self.bytes().iter().all(|byte| matches!(byte, b' '..=b'~')) {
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
            None => write!(f, "0x{}", data_encoding::HEXLOWER.encode(self.bytes())),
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
