//! Any report as JSON.

use std::cell::RefCell;

use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::Value;

use super::Report;

/// The `version` at the top of every report.
const VERSION: u32 = 1;

/// A list that is made while it is written.
struct Lazy<I>(RefCell<I>);

impl<I: Iterator<Item = Value>> Serialize for Lazy<I> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(&mut *self.0.borrow_mut())
    }
}

pub(crate) fn render(report: &dyn Report) -> anyhow::Result<String> {
    let mut serializer = serde_json::Serializer::pretty(Vec::new());
    let mut object = serializer.serialize_map(None)?;
    object.serialize_entry("version", &VERSION)?;
    for (key, value) in report.json().as_object().into_iter().flatten() {
        object.serialize_entry(key, value)?;
    }
    if let Some((key, items)) = report.long_list() {
        object.serialize_entry(key, &Lazy(RefCell::new(items)))?;
    }
    object.end()?;
    Ok(String::from_utf8(serializer.into_inner())? + "\n")
}
