//! The one statistical test: a sequential test of likelihood ratios, in which no vantage point counts for more
//! than its own troubles allow.
//!
//! A fault may have one of five sizes. For each, a vantage point's trials give the *odds*: the logarithm of how
//! much likelier they are with such a fault than by its own past. Odds add up from the run in which they turn
//! positive, as in Page's CUSUM. Two things must then hold for an alarm:
//!
//! 1. **It is not chance.** A likelihood ratio exceeds `1 / p` by chance with a probability of at most `p`.
//! 2. **It is the node's.** A fault of the node explains the vantage points much better than troubles of their own,
//!    of which each would need one.
//!
//! The trials are queries, flows, or for presence runs. Loss comes in bursts, so a query's retries
//! are no trials of their own. However clean its past, a path may lose 2% of its queries and be
//! slow on 3% of its flows.
//!
//! Much better means 200 times, or 30 times the number of nodes if that is more. A vantage point is
//! taken to have a bad day with a chance of 1%, or as often as the others have one in that run, and
//! its other services then show it too. It has a bad path to one service with a chance of 0.2%. The
//! finding is over when the runs since its last sign are 1,000 times likelier without the fault.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::{Tally, Time, VantagePoint};

/// One value for each size of a fault, the smallest first.
pub(super) type Odds = [f64; 5];

/// The sizes of a fault: the share of the otherwise sound trials that it fails.
const FAILING_SHARES: Odds = [0.1, 0.2, 0.4, 0.7, 0.95];

/// Chance raises an alarm for a service in at most this share of its runs.
const FALSE_ALARMS: f64 = 0.001;

/// The five symptoms, and the coming and going of the node.
const TESTS_OF_A_NODE: f64 = 6.0;

/// The chance that a vantage point has trouble with all services, and with its path to only this one.
const BAD_DAY: f64 = 0.01;
const BAD_PATH: f64 = 0.002;

/// The chance that a node's fault spares one of its vantage points.
const SPARED: f64 = 0.02;

/// A fault of the node must explain the vantage points this many times better than their own troubles do.
const AGREEMENT: f64 = 200.0;

/// In a large service, some node always has vantage points in trouble. So it takes this much for each node.
const AGREEMENT_PER_NODE: f64 = 30.0;

/// A suspicion is over once the runs since its last sign are this many times likelier without the fault.
const RECOVERY: f64 = 1000.0;

/// A vantage point's odds stay within these, so that its distant past cannot outweigh its present.
const ODDS_OF_A_POINT: (f64, f64) = (-6.0, 16.0);

/// Odds above this are a sign, of a vantage point or of a node.
const SIGN: f64 = 1.0;

/// The most that one vantage point says on whether all of them have trouble with other services too.
const VOTE: f64 = 2.0;

/// For this many runs, what is only suspected is kept from becoming usual.
const RUNS_ON_TRIAL: u32 = 6;

pub(super) fn odds_of(trials: Tally, normal: f64, faulty: f64) -> f64 {
    let (normal, faulty) = (normal.min(0.999), faulty.min(0.999));
    f64::from(trials.failed) * (faulty / normal).ln()
        + f64::from(trials.passed()) * ((1.0 - faulty) / (1.0 - normal)).ln()
}

pub(super) fn odds_of_more_failures(trials: Tally, normal: f64) -> Odds {
    FAILING_SHARES.map(|share| odds_of(trials, normal, normal + share * (1.0 - normal)))
}

fn greatest(odds: Odds) -> f64 {
    odds.into_iter().fold(f64::MIN, f64::max)
}

/// The smallest size that fits best.
pub(super) fn likeliest_size(odds: Odds) -> usize {
    odds.iter()
        .position(|&one| one == greatest(odds))
        .unwrap_or(0)
}

/// The odds of a fault whose size is not known.
pub(super) fn of_any_size(odds: Odds) -> f64 {
    let most = greatest(odds);
    most + (odds.iter().map(|one| (one - most).exp()).sum::<f64>() / odds.len() as f64).ln()
}

/// Adds a run's odds to what speaks for a recovery, and returns whether that is now enough.
pub(super) fn recovers(recovery: &mut f64, odds: f64) -> bool {
    *recovery = (*recovery - odds).max(0.0);
    *recovery >= RECOVERY.ln()
}

pub(super) fn sum(all: impl Iterator<Item = Odds>) -> Odds {
    all.fold(Odds::default(), |sum, odds| {
        std::array::from_fn(|size| sum[size] + odds[size])
    })
}

/// The odds that an alarm needs.
pub(in crate::audit) struct Limits {
    pub(super) against_chance: f64,
    agreement: f64,
    /// More runs will come, so an alarm can wait for the next.
    can_wait: bool,
}

impl Limits {
    pub(super) fn of(nodes: usize, can_wait: bool) -> Self {
        let nodes = nodes.max(1) as f64;
        Self {
            against_chance: (nodes * TESTS_OF_A_NODE / FALSE_ALARMS).ln(),
            agreement: AGREEMENT.max(AGREEMENT_PER_NODE * nodes).ln(),
            can_wait,
        }
    }

    /// Whether so many vantage points that see the same do not each have trouble of their own.
    pub(in crate::audit) fn are_enough(&self, vantage_points: usize) -> bool {
        -(BAD_DAY + BAD_PATH).ln() * vantage_points as f64 >= self.agreement
    }
}

/// What one vantage point says.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Testimony {
    here: Odds,
    /// The odds that it has the symptom with its other services too.
    elsewhere: Odds,
    /// The chance of a bad day, in the worst of its runs.
    bad_days: f64,
}

impl Testimony {
    pub(super) fn new(here: Odds, elsewhere: Odds) -> Self {
        Self {
            here,
            elsewhere,
            bad_days: BAD_DAY,
        }
    }

    /// Where many of the vantage points that were `asked` have a bad day, as on one host, one more is no surprise.
    pub(super) fn share_bad_days(run: Vec<&mut Self>, asked: usize) {
        let troubled = run
            .iter()
            .filter(|one| of_any_size(one.elsewhere) > SIGN)
            .count();
        let share = troubled as f64 / (asked + 1) as f64;
        run.into_iter()
            .for_each(|one| one.bad_days = one.bad_days.max(share));
    }

    fn add(&mut self, other: &Self) {
        self.bad_days = self.bad_days.max(other.bad_days);
        let bounded = |odds: f64| odds.clamp(ODDS_OF_A_POINT.0, ODDS_OF_A_POINT.1);
        self.here = sum([self.here, other.here].into_iter()).map(bounded);
        self.elsewhere = sum([self.elsewhere, other.elsewhere].into_iter()).map(bounded);
    }

    /// For a fault of the node, against nothing at all.
    fn against_chance(&self) -> Odds {
        self.here
            .map(|odds| (SPARED + (1.0 - SPARED) * odds.exp()).ln())
    }

    /// For a fault of the node, against a vantage point that may have a bad day or a bad path.
    fn agreement(&self) -> Odds {
        let bad_day = self.bad_days * of_any_size(self.elsewhere).exp();
        let sound_node = (1.0 - self.bad_days) * (1.0 - BAD_PATH)
            + (BAD_PATH + bad_day) * greatest(self.here).exp();
        self.here.map(|odds| {
            let faulty_node = odds.exp() * (1.0 - self.bad_days + bad_day);
            (SPARED + (1.0 - SPARED) * faulty_node / sound_node).ln()
        })
    }
}

/// What a node's runs amount to, for one symptom.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::audit) enum Standing {
    Sound,
    /// There are signs, but too few yet.
    Suspect,
    /// All its vantage points show it, and it is no chance. But they are too few to rule out their own troubles.
    Unconfirmed,
    Faulty,
    /// It was faulty. This run does not show that, but it takes more to be sure.
    Recovering,
}

/// The evidence for one symptom at one node, since it first showed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(in crate::audit) struct Suspicion {
    pub(in crate::audit) since: Option<Time>,
    /// Those of all the node's vantage points.
    pub(in crate::audit) trials: Tally,
    testimonies: BTreeMap<VantagePoint, Testimony>,
    /// The unbounded sum of the odds, which tells the fault's size.
    fit: Odds,
    runs_with_signs: u32,
    /// For how many runs there has been a suspicion without a break, this one or another.
    age: u32,
    /// What the last run alone said.
    latest: f64,
    recovery: f64,
    is_raised: bool,
}

impl Suspicion {
    /// Adds a run. The result is `None` if nothing speaks for a fault any more.
    pub(super) fn follow(
        earlier: Option<&Self>,
        run: &[(&VantagePoint, Testimony)],
        trials: Tally,
        time: Option<Time>,
    ) -> Option<Self> {
        let mut alone = Self {
            since: time,
            ..Self::default()
        };
        alone.add(run, trials, None);
        let mut continued = earlier.cloned();
        if let Some(suspicion) = &mut continued {
            suspicion.add(run, trials, Some(alone.agreement()));
        }
        // Old evidence against a fault must not hide a new one.
        continued.take_if(|one| {
            recovers(&mut one.recovery, one.latest)
                || !one.is_raised && greatest(alone.agreement()) > greatest(one.agreement()) + SIGN
        });
        let stands = |one: &Self| {
            one.is_raised || one.against_chance() > 0.0 && greatest(one.agreement()) > 0.0
        };
        let age = earlier.map_or(0, |one| one.age).saturating_add(1);
        let standing = continued.filter(stands).or(Some(alone).filter(stands));
        standing.map(|one| Self { age, ..one })
    }

    /// `agreement` is that of the run alone, unless this is the first.
    fn add(&mut self, run: &[(&VantagePoint, Testimony)], trials: Tally, agreement: Option<Odds>) {
        for (point, testimony) in run {
            self.testimonies
                .entry((*point).clone())
                .or_default()
                .add(testimony);
        }
        let fit = sum(run
            .iter()
            .map(|(_, testimony)| testimony.here)
            .chain([self.fit]));
        let size = likeliest_size(if self.is_raised { self.fit } else { fit });
        // A small rise means nothing to distant vantage points, and only those may be left.
        let is_judged =
            |&size: &usize| run.iter().any(|(_, testimony)| testimony.here[size] != 0.0);
        let size = (size..fit.len()).find(is_judged).unwrap_or(size);
        self.latest = agreement.unwrap_or_else(|| self.agreement())[size];
        self.runs_with_signs += u32::from(self.latest > 0.0);
        if self.latest > 0.0 || !self.is_raised {
            (self.fit, self.trials) = (fit, self.trials + trials);
        }
    }

    /// Vantage points that share a network have their bad days together, which then is no coincidence.
    fn agreement(&self) -> Odds {
        let votes = self
            .testimonies
            .values()
            .map(|one| of_any_size(one.elsewhere).clamp(-VOTE, VOTE));
        let is_common_trouble = votes.sum::<f64>() > VOTE;
        let most = if is_common_trouble { 0.0 } else { f64::MAX };
        sum(self.testimonies.values().map(Testimony::agreement)).map(|odds| odds.min(most))
    }

    fn against_chance(&self) -> f64 {
        of_any_size(sum(self
            .testimonies
            .values()
            .map(Testimony::against_chance)))
    }

    pub(super) fn is_backed_by(&self, point: &VantagePoint) -> bool {
        self.testimonies
            .get(point)
            .is_some_and(|one| greatest(one.agreement()) > SIGN)
    }

    /// A symptom that `must_last` is no fault in a single run of a monitor.
    pub(super) fn judge(&mut self, limits: &Limits, must_last: bool) -> Standing {
        let backers = self
            .testimonies
            .keys()
            .filter(|point| self.is_backed_by(point))
            .count();
        let (agreement, has_lasted) = (greatest(self.agreement()), self.runs_with_signs > 1);
        let is_early = must_last && limits.can_wait && !has_lasted;
        let is_real =
            self.latest > 0.0 && !is_early && self.against_chance() >= limits.against_chance;
        // A lone vantage point's other services may have been lucky for one run.
        self.is_raised |= is_real && agreement >= limits.agreement && (backers > 1 || has_lasted);
        if self.is_raised {
            return if self.latest > 0.0 && backers > 0 {
                Standing::Faulty
            } else {
                Standing::Recovering
            };
        }
        if is_real && backers == self.testimonies.len() {
            Standing::Unconfirmed
        } else if agreement > SIGN && backers > 0 {
            Standing::Suspect
        } else {
            Standing::Sound
        }
    }

    /// Whether the node's vantage points are to keep their past as it is.
    pub(super) fn stops_learning(&self) -> bool {
        self.is_raised || self.age <= RUNS_ON_TRIAL && greatest(self.agreement()) > SIGN
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// The runs in which an alarm starts at a node whose vantage points lose these shares, and usually 2%.
    fn alarms(losses: &[f64], attempts: u32, runs: usize, seed: u64) -> Vec<usize> {
        let mut random = rand::rngs::StdRng::seed_from_u64(seed);
        let points: Vec<_> = (0..losses.len())
            .map(|n| VantagePoint(n.to_string().into()))
            .collect();
        let (mut suspicion, mut starts) = (None::<Suspicion>, Vec::new());
        for number in 0..runs {
            let testify = |&loss: &f64| {
                let trials = (0..attempts)
                    .map(|_| Tally::one(random.random_bool(loss)))
                    .sum();
                Testimony::new(odds_of_more_failures(trials, 0.02), Odds::default())
            };
            let run: Vec<_> = points.iter().zip(losses.iter().map(testify)).collect();
            suspicion = Suspicion::follow(suspicion.as_ref(), &run, Tally::default(), None);
            if let Some(one) = suspicion.as_mut().filter(|one| !one.is_raised) {
                starts.extend(
                    (one.judge(&Limits::of(1, true), false) == Standing::Faulty).then_some(number),
                );
            }
        }
        starts
    }

    #[test]
    fn chance_raises_no_more_alarms_than_is_stated() {
        let runs = 12_000;
        let allowed = runs as f64 * FALSE_ALARMS / TESTS_OF_A_NODE;
        for attempts in [1, 20] {
            assert!(alarms(&[0.02; 4], attempts, runs, 1).len() as f64 <= allowed);
        }
    }

    #[test]
    fn evidence_that_is_too_thin_for_one_run_adds_up() {
        for seed in 0..20 {
            let first = alarms(&[0.3; 3], 1, 40, seed)[0];
            assert!(first > 0, "seed {seed}");
        }
    }

    #[test]
    fn one_vantage_point_decides_nothing_however_long_it_fails() {
        assert_eq!(alarms(&[0.9], 20, 100, 1), [0; 0]);
        assert_eq!(alarms(&[0.9, 0.0, 0.0], 20, 100, 1), [0; 0]);
        assert_eq!(alarms(&[0.9, 0.5, 0.7], 20, 100, 1), [0]);
    }
}
