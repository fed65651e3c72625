//! The parts of Globalping's replies that the client reads.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::io::http::lenient;

#[derive(Default, Deserialize)]
pub(super) struct ErrorReply {
    pub(super) error: ErrorDetail,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct ErrorDetail {
    #[serde(rename = "type")]
    pub(super) kind: String,
    pub(super) message: Option<String>,
    /// For each field of the request that is wrong, why.
    #[serde(deserialize_with = "lenient")]
    pub(super) params: BTreeMap<String, String>,
}

/// What may still be spent.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Limits {
    rate_limit: RateLimit,
    credits: Option<Allowance>,
}

#[derive(Deserialize)]
struct RateLimit {
    measurements: MeasurementLimits,
}

#[derive(Deserialize)]
struct MeasurementLimits {
    create: Allowance,
}

#[derive(Deserialize)]
struct Allowance {
    remaining: u64,
    /// The seconds until it is renewed.
    reset: Option<u64>,
}

impl Limits {
    pub(super) fn free_tests(&self) -> u64 {
        self.rate_limit.measurements.create.remaining
    }

    pub(super) fn minutes_until_renewal(&self) -> u64 {
        self.rate_limit
            .measurements
            .create
            .reset
            .unwrap_or(3600)
            .div_ceil(60)
    }

    pub(super) fn credits(&self) -> u64 {
        self.credits.as_ref().map_or(0, |credits| credits.remaining)
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Created {
    pub(super) id: String,
    pub(super) probes_count: u64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Measurement {
    status: String,
    #[serde(deserialize_with = "lenient")]
    results: Vec<Test>,
}

#[derive(Deserialize)]
struct Test {
    result: TestResult,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct TestResult {
    status: String,
}

impl Measurement {
    pub(super) fn has_ended(&self) -> bool {
        self.status != "in-progress"
    }

    /// A probe that has changed its address stays offline for ever in a set that is used again.
    pub(super) fn share_offline(&self) -> f64 {
        let offline = self
            .results
            .iter()
            .filter(|one| one.result.status == "offline");
        offline.count() as f64 / self.results.len().max(1) as f64
    }
}
