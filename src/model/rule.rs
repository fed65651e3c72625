//! Naming rules: which part of an identifier names the node.

use std::sync::Arc;

use regex::{Regex, RegexBuilder};

#[derive(Clone, Debug)]
pub(crate) struct Rule {
    pub(crate) provider: String,
    /// Rules of one scheme share node names, so two different names are two nodes.
    pub(crate) scheme: String,
    /// False for a style so plain that other operators use it too.
    pub(crate) distinctive: bool,
    /// The user's own rules go first, and apply to every service.
    pub(crate) from_user: bool,
    pub(crate) pattern: Arc<Regex>,
    /// The node's name, with `${group}` for the pattern's groups.
    pub(crate) node: String,
    /// An airport code or UN/LOCODE, written like `node`.
    pub(crate) place: Option<String>,
    /// Written like `node`: a wider part of the name that may be the node instead.
    pub(crate) coarser: Option<String>,
    /// Written like `node`: a narrower part of the name that may be the node instead.
    pub(crate) finer: Option<String>,
}

/// What a rule reads in an identifier.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Reading {
    pub(crate) node: String,
    pub(crate) place: Option<String>,
    /// Identifiers that differ here are in different nodes.
    pub(crate) coarsest: String,
    /// Identifiers that agree here are in one node.
    pub(crate) finest: String,
}

impl Rule {
    /// The provider of a rule that was learned from the names themselves.
    pub(crate) const INFERRED: &str = "inferred";

    pub(crate) fn is_inferred(&self) -> bool {
        self.provider == Self::INFERRED && !self.from_user
    }

    /// Compiles a pattern so that it must match a whole identifier, in any letter case.
    pub(crate) fn compile(pattern: &str) -> Result<Arc<Regex>, regex::Error> {
        RegexBuilder::new(&format!("^(?:{pattern})$"))
            .case_insensitive(true)
            .build()
            .map(Arc::new)
    }

    /// The pattern as it was given to [`Self::compile`].
    pub(crate) fn written_pattern(&self) -> &str {
        let anchored = self.pattern.as_str();
        &anchored["^(?:".len()..anchored.len() - ")$".len()]
    }

    pub(crate) fn read(&self, shown: &str) -> Option<Reading> {
        if !self.pattern.is_match(shown) {
            return None;
        }
        let groups = self.pattern.captures(shown)?;
        let expand = |template: &str| {
            let mut text = String::new();
            groups.expand(template, &mut text);
            if text.is_ascii() {
                text.make_ascii_lowercase();
            } else {
                text = text.to_lowercase();
            }
            Some(text).filter(|text| !text.is_empty())
        };
        let node = expand(&self.node)?;
        let or_node = |template: &Option<String>| {
            template
                .as_deref()
                .and_then(expand)
                .unwrap_or_else(|| node.clone())
        };
        Some(Reading {
            coarsest: or_node(&self.coarser),
            finest: or_node(&self.finer),
            node,
            place: self.place.as_deref().and_then(expand),
        })
    }
}
