//! The parts of Atlas's replies that the client reads.
//!
//! Atlas has changed the types of some keys over the years, so one of another type counts as missing.

use serde::Deserialize;

use crate::io::cells;
use crate::io::http::lenient;
use crate::model::Time;

#[derive(Deserialize)]
pub(super) struct Page<T> {
    pub(super) results: Vec<T>,
    pub(super) next: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Created {
    #[serde(deserialize_with = "lenient")]
    pub(super) measurements: Vec<u64>,
}

#[derive(Deserialize)]
#[serde(untagged)]
pub(super) enum Moment {
    Seconds(f64),
    Text(String),
}

impl Moment {
    pub(super) fn time(&self) -> Option<Time> {
        match self {
            Self::Seconds(seconds) => Time::from_seconds(*seconds),
            Self::Text(text) => cells::time(text).ok(),
        }
    }
}

#[derive(Deserialize)]
#[serde(untagged)]
pub(super) enum Status {
    Id(u64),
    Whole {
        id: u64,
        name: Option<String>,
        when: Option<Moment>,
    },
}

/// What Atlas says of a measurement.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Details {
    pub(super) id: Option<u64>,
    pub(super) description: Option<String>,
    #[serde(rename = "type", deserialize_with = "lenient")]
    pub(super) kind: Option<String>,
    pub(super) query_argument: Option<String>,
    pub(super) query_type: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub(super) status: Option<Status>,
    pub(super) start_time: Option<Moment>,
    pub(super) stop_time: Option<Moment>,
    #[serde(deserialize_with = "lenient")]
    pub(super) interval: Option<u32>,
    pub(super) is_oneoff: Option<bool>,
    pub(super) probes_scheduled: Option<u64>,
    pub(super) is_all_scheduled: Option<bool>,
}

/// Its keys stand either under `error` or at the top.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct ErrorReply {
    error: Option<InnerError>,
    #[serde(deserialize_with = "lenient")]
    detail: Option<String>,
    title: Option<String>,
    #[serde(deserialize_with = "lenient")]
    errors: Vec<FieldError>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum InnerError {
    Text(String),
    Whole(Box<ErrorReply>),
}

#[derive(Deserialize)]
struct FieldError {
    source: Option<ErrorSource>,
    detail: Option<String>,
}

#[derive(Deserialize)]
struct ErrorSource {
    #[serde(alias = "parameter")]
    pointer: Option<String>,
}

impl ErrorReply {
    pub(super) fn reasons(self) -> String {
        let outer = match self.error {
            Some(InnerError::Whole(inner)) => return inner.reasons(),
            Some(InnerError::Text(text)) => Some(text),
            None => self.detail.or(self.title),
        };
        let of_field =
            |FieldError { source, detail }| match source.and_then(|source| source.pointer) {
                Some(pointer) => Some(format!("{pointer}: {}", detail?)),
                None => detail,
            };
        let inner = self.errors.into_iter().filter_map(of_field).take(5);
        let outer = outer.unwrap_or("no reason given".to_owned());
        Vec::from_iter([outer].into_iter().chain(inner)).join("; ")
    }
}
