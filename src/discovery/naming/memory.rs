//! Remembers the work on names. In a survey, hundreds of services have the same servers.

use std::cell::RefCell;
use std::sync::{Arc, PoisonError, RwLock};

use foldhash::HashMap;
use regex::Regex;

use super::Label;
use crate::model::{Identifier, Memo, Reading, Rule};

/// These bound the memory where every name or pattern is different.
pub(super) const MAX_NAMES: usize = 20_000;
const MAX_PATTERNS: usize = 200;

/// The index of the first rule that reads an identifier, and what it reads.
type Match = Option<(usize, Arc<Reading>)>;

#[derive(Default)]
pub(crate) struct KnownLabels(RwLock<HashMap<Identifier, Match>>);

impl KnownLabels {
    /// The rules must be the same in every call.
    pub(crate) fn find<'a>(&self, rules: &'a [Rule], identifier: &Identifier) -> Option<Label<'a>> {
        let known = self
            .0
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .get(identifier)
            .cloned();
        let (index, reading) = known.unwrap_or_else(|| {
            let shown = identifier.to_string();
            let read = |(index, rule): (usize, &Rule)| Some((index, Arc::new(rule.read(&shown)?)));
            let found = rules.iter().enumerate().find_map(read);
            let mut all = self.0.write().unwrap_or_else(PoisonError::into_inner);
            if all.len() == MAX_NAMES {
                all.clear();
            }
            all.insert(identifier.clone(), found.clone());
            found
        })?;
        Some(Label {
            rule: &rules[index],
            reading,
        })
    }
}

thread_local! {
    /// A pattern is quickest on the thread that first used it, so each thread has its own.
    static PATTERNS: RefCell<Memo<Arc<Regex>>> = RefCell::new(Memo::new(MAX_PATTERNS));
}

pub(super) fn compile(pattern: &str) -> Option<Arc<Regex>> {
    PATTERNS.with_borrow_mut(|patterns| patterns.try_read(pattern, Rule::compile).ok())
}
