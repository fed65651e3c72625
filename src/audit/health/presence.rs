//! Follows the nodes that leave. Each run is one trial, which fails if the node has left or come back.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::suspicion::{
    Limits, Odds, likeliest_size, odds_of_more_failures, of_any_size, recovers,
};
use crate::model::{DAY, Tally, Time, VantagePoint};

/// Maintenance may make a node leave or return once a day. As a share of the runs, that is kept within these.
const USUAL_CHANGES: (f64, f64) = (0.01, 0.05);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(in crate::audit) struct Presence {
    pub(in crate::audit) is_gone: bool,
    /// When it last left or came back.
    pub(in crate::audit) changed: Option<Time>,
    /// The vantage points that went elsewhere when it last left.
    pub(in crate::audit) points: BTreeSet<VantagePoint>,
    /// How often it has left, and since when.
    pub(in crate::audit) departures: usize,
    pub(in crate::audit) since: Option<Time>,
    pub(in crate::audit) is_flapping: bool,
    odds: Odds,
    /// The pace that fitted best at its last change.
    size: usize,
    recovery: f64,
}

impl Presence {
    /// Adds a run, whose `time` follows that of the run `before`. `movers` are the node's vantage points that other nodes answer, if it has gone for most of
    /// them. The result is `None` for a node that is there and steady.
    pub(super) fn follow(
        earlier: Option<&Self>,
        is_reached: bool,
        movers: BTreeSet<VantagePoint>,
        (before, time): (Option<Time>, Option<Time>),
        limits: &Limits,
    ) -> Option<Self> {
        let mut own = earlier.cloned().unwrap_or_default();
        let has_left = !own.is_gone && !is_reached && !movers.is_empty();
        let has_changed = has_left || own.is_gone && is_reached;
        if has_left {
            own.since = own.since.filter(|_| own.departures > 0).or(time);
            (own.points, own.departures) = (movers, own.departures + 1);
        }
        if has_changed {
            (own.is_gone, own.changed) = (has_left, time);
        }
        let days = before
            .zip(time)
            .map_or(0.0, |(a, b)| f64::from(a.seconds_from(b)) / f64::from(DAY));
        let run = odds_of_more_failures(
            Tally::one(has_changed),
            days.clamp(USUAL_CHANGES.0, USUAL_CHANGES.1),
        );
        let is_steady =
            own.is_flapping && recovers(&mut own.recovery, run[own.size.min(run.len() - 1)]);
        own.odds = std::array::from_fn(|size| (own.odds[size] + run[size]).max(0.0));
        if has_changed {
            own.size = likeliest_size(own.odds);
        }
        own.is_flapping |= of_any_size(own.odds) >= limits.against_chance;
        if is_steady || own.odds == Odds::default() {
            own = Self {
                is_gone: own.is_gone,
                changed: own.changed,
                points: own.points,
                ..Self::default()
            };
        }
        (own.is_gone || own.odds != Odds::default()).then_some(own)
    }
}
