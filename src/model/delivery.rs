//! How well queries were answered: how many attempts got a reply, and how soon.

use std::iter::Sum;
use std::ops::Add;

use serde::{Deserialize, Serialize};

use super::Rtt;
use super::statistics::ratio;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Transport {
    #[default]
    Udp,
    Tcp,
}

/// What became of the queries of one flow or one result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Delivery {
    pub(crate) udp: Attempts,
    pub(crate) tcp: Attempts,
    /// An answer never came with EDNS, although smaller ones did. Those attempts are not in `udp`.
    pub(crate) lost_large_answer: bool,
    /// A reply was truncated although it would have fitted, as a rate limiter does it.
    pub(crate) is_rate_limited: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Attempts {
    pub(crate) sent: u8,
    pub(crate) answered: u8,
    /// The queries that these were attempts at, and those whose first was answered.
    pub(crate) queries: u8,
    pub(crate) answered_at_once: u8,
    /// The median. Over TCP it is without the handshake.
    pub(crate) rtt: Option<Rtt>,
}

impl Attempts {
    /// Loss comes in bursts, so a query's retries are no trials of their own.
    pub(crate) fn first_attempts(self) -> Tally {
        Tally::new(
            self.queries.saturating_sub(self.answered_at_once).into(),
            self.queries.into(),
        )
    }

    pub(crate) fn tally(self) -> Tally {
        Tally::new(
            self.sent.saturating_sub(self.answered).into(),
            self.sent.into(),
        )
    }
}

/// How many of some trials failed. It is stored as `[failed, all]`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "(u32, u32)", into = "(u32, u32)")]
pub(crate) struct Tally {
    pub(crate) failed: u32,
    pub(crate) all: u32,
}

impl Tally {
    pub(crate) fn new(failed: u32, all: u32) -> Self {
        Self {
            failed: failed.min(all),
            all,
        }
    }

    pub(crate) fn one(has_failed: bool) -> Self {
        Self::new(has_failed.into(), 1)
    }

    pub(crate) fn passed(self) -> u32 {
        self.all - self.failed
    }

    pub(crate) fn failed_share(self) -> Option<f64> {
        ratio(self.failed.into(), self.all.into())
    }
}

impl Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self::new(
            self.failed.saturating_add(other.failed),
            self.all.saturating_add(other.all),
        )
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        tallies.fold(Self::default(), Add::add)
    }
}

impl From<(u32, u32)> for Tally {
    fn from((failed, all): (u32, u32)) -> Self {
        Self::new(failed, all)
    }
}

impl From<Tally> for (u32, u32) {
    fn from(tally: Tally) -> Self {
        (tally.failed, tally.all)
    }
}
