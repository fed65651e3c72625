//! The ways in which a node can get worse. Each is a kind of trial that may fail.

use serde::{Deserialize, Serialize};

use super::reading::Reading;
use super::suspicion::{Odds, odds_of, odds_of_more_failures};
use crate::model::{LEAST_RISE_MS, Rtt, Tally};

/// The sizes of a rise of the RTT that are tried.
const RISES_MS: Odds = [LEAST_RISE_MS, 40.0, 80.0, 160.0, 320.0];

/// A rise matters to a vantage point if it is this share of its usual RTT.
const RISE_THAT_MATTERS: f64 = 1.0 / 3.0;

/// A vantage point that has moved to another node is about as well off with a smaller rise.
const LEAST_RISE_OF_A_MOVE_MS: f64 = 40.0;

/// The share of a slow node's answers that show the rise.
const SLOW_SHARE: f64 = 0.9;

/// A short past is drawn towards the usual noise, as if that had been seen in this many trials.
const WEIGHT_OF_NOISE: f64 = 2.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Symptom {
    /// A query's first attempt gets no reply.
    Loss,
    /// A flow gets no reply at all, while others lose little.
    DeadFlows,
    /// A flow gets small answers, and not a large one.
    LargeAnswers,
    /// A vantage point gets answers over UDP, and none over TCP.
    NoTcp,
    /// A flow's RTT is well above the vantage point's usual one.
    Slow,
}

/// What a vantage point's trials are compared with.
#[derive(Clone, Copy, Default)]
pub(super) struct Past {
    pub(super) trials: Tally,
    pub(super) ms: Option<f64>,
    /// It had that RTT at another node.
    pub(super) has_moved: bool,
}

fn matters(rise_ms: f64, usual_ms: f64) -> bool {
    rise_ms >= RISE_THAT_MATTERS * usual_ms
}

/// The least RTT that counts as slow.
pub(super) fn slow_from(usual_ms: f64) -> f64 {
    let least = RISES_MS.into_iter().find(|&rise| matters(rise, usual_ms));
    usual_ms + least.unwrap_or(f64::INFINITY)
}

fn slow_flows(rtts: &[Rtt], from_ms: f64) -> Tally {
    rtts.iter().map(|rtt| Tally::one(rtt.ms() >= from_ms)).sum()
}

impl Symptom {
    pub(in crate::audit) const ALL: [Self; 5] = [
        Self::Loss,
        Self::DeadFlows,
        Self::LargeAnswers,
        Self::NoTcp,
        Self::Slow,
    ];

    /// This share of the trials may fail on a sound path, however clean its past.
    fn noise(self) -> f64 {
        match self {
            Self::Loss => 0.02,
            Self::Slow => 0.03,
            // Each of these takes several lost packets in a row.
            Self::DeadFlows | Self::LargeAnswers | Self::NoTcp => 0.002,
        }
    }

    /// It is `None` where the reading cannot show the symptom.
    pub(super) fn trials(self, reading: &Reading, usual_ms: Option<f64>) -> Option<Tally> {
        match self {
            Self::Loss => reading.loss(),
            Self::DeadFlows => reading.dead_flows(),
            Self::LargeAnswers => reading.large_answers(),
            Self::NoTcp => reading.tcp_trial(),
            Self::Slow => {
                Some(slow_flows(reading.rtts(), slow_from(usual_ms?))).filter(|flows| flows.all > 0)
            }
        }
    }

    /// How much likelier the reading is with the symptom than without.
    pub(super) fn odds(self, reading: &Reading, past: Past) -> Option<Odds> {
        let trials = self.trials(reading, past.ms)?;
        let failed = f64::from(past.trials.failed) + WEIGHT_OF_NOISE * self.noise();
        let normal = self
            .noise()
            .max(failed / (f64::from(past.trials.all) + WEIGHT_OF_NOISE));
        Some(match self {
            Self::Loss => odds_of_more_failures(trials, normal),
            Self::Slow => {
                let usual = past.ms?;
                RISES_MS.map(|rise| {
                    let is_tolerable = past.has_moved && rise < LEAST_RISE_OF_A_MOVE_MS;
                    if is_tolerable || !matters(rise, usual) {
                        return 0.0;
                    }
                    odds_of(
                        slow_flows(reading.rtts(), usual + rise),
                        normal,
                        SLOW_SHARE.max(normal),
                    )
                })
            }
            // A lossy path fails these by chance.
            _ => odds_of_more_failures(trials, normal.max(reading.background_loss())),
        })
    }
}
