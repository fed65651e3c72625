//! What is usual for one vantage point at one service.

use serde::{Deserialize, Serialize};

use super::symptom::{Past, Symptom, slow_from};
use crate::model::{Rtt, Tally, Time, UsualRtt};

/// Beyond this many trials, the older ones count half.
const MOST_TRIALS: u32 = 256;

/// A bad past is over once it would give so many passes in a row with less than this chance.
const CHANCE_OF_A_STREAK: f64 = 0.001;

/// A reference has one for each vantage point and service, so it is stored as a tuple.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub(in crate::audit) struct Usual {
    /// Where it has its RTT.
    pub(super) node: String,
    pub(super) time: Option<Time>,
    rtt: Option<UsualRtt>,
    /// In the order of [`Symptom::ALL`].
    trials: [Record; Symptom::ALL.len()],
}

/// Some trials, and how many have passed since the last run with a failure.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Record(Tally, u32);

type Stored = (
    String,
    Option<u32>,
    Option<UsualRtt>,
    [Record; Symptom::ALL.len()],
);

impl From<Stored> for Usual {
    fn from((node, time, rtt, trials): Stored) -> Self {
        Self {
            node,
            time: time.map(Time),
            rtt,
            trials,
        }
    }
}

impl From<Usual> for Stored {
    fn from(usual: Usual) -> Self {
        (
            usual.node,
            usual.time.map(|time| time.0),
            usual.rtt,
            usual.trials,
        )
    }
}

impl Usual {
    pub(super) fn at(node: &str, time: Option<Time>) -> Self {
        Self {
            node: node.to_owned(),
            time,
            rtt: None,
            trials: Default::default(),
        }
    }

    pub(super) fn ms(&self) -> Option<f64> {
        self.rtt.map(|rtt| rtt.ms.into())
    }

    pub(super) fn past(&self, symptom: Symptom) -> Past {
        Past {
            trials: self.trials[symptom as usize].0,
            ms: self.ms(),
            has_moved: false,
        }
    }

    /// Trials that are `accepted` replace the past.
    pub(super) fn learn(&mut self, symptom: Symptom, trials: Tally, is_accepted: bool) {
        let Record(own, streak) = &mut self.trials[symptom as usize];
        *streak = if trials.failed == 0 && own.failed > 0 {
            streak.saturating_add(trials.all)
        } else {
            0
        };
        *own = match symptom {
            _ if !is_accepted => *own + trials,
            // These were slow against an RTT that is replaced too.
            Symptom::Slow => Tally::default(),
            _ => Tally::new(trials.failed * MOST_TRIALS / trials.all, MOST_TRIALS),
        };
        let passing_share = 1.0 - own.failed_share().unwrap_or(0.0);
        if passing_share.powf((*streak).into()) < CHANCE_OF_A_STREAK {
            *own = Tally::new(0, *streak);
        }
        while own.all > MOST_TRIALS {
            *own = Tally::new(own.failed / 2, own.all / 2);
        }
    }

    pub(super) fn learn_path(
        &mut self,
        node: &str,
        rtt: Option<Rtt>,
        time: Option<Time>,
        is_accepted: bool,
    ) {
        if is_accepted || self.node != node {
            (self.node, self.rtt) = (node.to_owned(), None);
        }
        self.time = time;
        let seconds = time.map_or(0, |time| time.0);
        match (&mut self.rtt, rtt.map(Rtt::ms)) {
            (Some(usual), Some(ms)) => usual.learn(ms, seconds, ms >= slow_from(usual.ms.into())),
            (None, Some(ms)) => self.rtt = Some(UsualRtt::new(ms, seconds)),
            (_, None) => {}
        }
    }
}
