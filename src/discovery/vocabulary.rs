//! What some words in identifiers usually mean. `targets/words.toml` describes each list.

use std::sync::LazyLock;

use rustc_hash::FxHashSet;
use serde::Deserialize;

/// Shorter runs of hex digits turn up in ordinary names.
const MIN_HASH_LENGTH: usize = 8;

type Words = FxHashSet<String>;

/// All words are in lower case.
#[derive(Deserialize)]
pub(super) struct Vocabulary {
    pub(super) constants: Vec<String>,
    pub(super) generic: Words,
    technical: Words,
    pub(super) resolver: Words,
    pub(super) site: Words,
    pub(super) software: Words,
    pub(super) countries: Words,
}

pub(super) static VOCABULARY: LazyLock<Vocabulary> = LazyLock::new(|| {
    toml::from_str(include_str!("../../targets/words.toml"))
        .expect("the built-in vocabulary is well formed")
});

impl Vocabulary {
    /// Whether the word has a usual meaning, which is not a place.
    pub(super) fn knows(&self, word: &str) -> bool {
        let lists = [
            &self.generic,
            &self.technical,
            &self.resolver,
            &self.site,
            &self.software,
        ];
        lists.iter().any(|list| list.contains(word))
    }
}

/// Whether a field of a name is a hash, whose letters spell no word.
pub(super) fn is_hash(field: &str) -> bool {
    let digits = field.strip_prefix("0x").unwrap_or(field);
    digits.len() >= MIN_HASH_LENGTH && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
}
