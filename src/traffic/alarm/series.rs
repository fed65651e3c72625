//! The alerts of one node, service or AS over one address family.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::AlarmLimits;
use super::pool::{Pool, Reading, Vote, weighted_quantile};
use super::signs::{Evidence, Sign};
use crate::model::{HOUR, NodeIndex, Quantiles, Time};

const DAY: u32 = 24 * HOUR;

/// The baseline is the median of this many healthy windows: a day's, at five minutes each.
const BASELINE_WINDOWS: usize = 288;

/// A threshold alert ends only below this share of its limit, so that a median at the limit does not flap.
const RECOVERY: f64 = 0.9;

/// A jump goes on while a sign has this strength.
const LINGERING: f64 = 0.5;

/// A jump in this share of the clients cannot be missed by a window.
const PLAIN_SHARE: f64 = 0.5;

/// A fainter one ends only after this many calm windows. A rise that takes longer than this many is a ramp.
const FEW_WINDOWS: u32 = 3;

/// With fewer hosts in a pool, an address is not judged by itself.
const MIN_HOSTS_OF_AN_ADDRESS: usize = 10;

/// Some blocks use two nodes in turn. It takes this many judgements to learn which.
const WARM_UP: u32 = 6;

/// A jump is expected if one began within this many seconds of the same time of day, in the last eight days.
const SAME_TIME_OF_DAY: u32 = 45 * 60;
const REMEMBERED: u32 = 8 * DAY;

/// A longer jump is no nightly job.
const LONGEST_JOB: u32 = 6 * HOUR;

/// An expected jump is news after all if it is this many times as long or as slow as before.
const WORSE: f64 = 1.5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AlertKind {
    /// The clients' median is above a fixed limit.
    Threshold,
    /// Clients are much slower than usual.
    Jump,
}

impl AlertKind {
    pub(crate) const ALL: [Self; 2] = [Self::Threshold, Self::Jump];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Threshold => "threshold",
            Self::Jump => "jump",
        }
    }
}

/// How a jump began.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Onset {
    Step,
    Ramp,
}

/// A time in which clients are slower than usual. Times are seconds since 1970.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Jump {
    start: u32,
    last_seen: u32,
    pub(crate) onset: Onset,
    /// When the clients were last as quick as usual.
    pub(crate) rising_since: u32,
    /// The greatest share of the clients that were slow.
    pub(crate) share: f64,
    /// The median RTT of the slow clients, and what they usually have.
    pub(crate) slow_ms: f64,
    pub(crate) usual_ms: Option<f64>,
    /// The node that has most of them, and the one that most of them came from if that is another.
    pub(crate) node: usize,
    pub(crate) from: Option<usize>,
    /// The address whose clients were judged, if it was only one.
    pub(crate) service: Option<IpAddr>,
}

/// The start or the end of an alert.
pub(crate) struct AlertChange {
    pub(crate) kind: AlertKind,
    pub(crate) is_firing: bool,
    pub(crate) time: Time,
    pub(crate) median_ms: f64,
    pub(crate) limit_ms: Option<f64>,
    pub(crate) baseline_ms: Option<f64>,
    pub(crate) samples: usize,
    /// The node that it is most about.
    pub(crate) node: NodeIndex,
    pub(crate) jump: Option<Jump>,
}

/// What a series needs to know of the others.
pub(super) struct Surroundings {
    pub(super) now: Time,
    pub(super) latest_by_node: Vec<u32>,
    pub(super) weight_by_node: Vec<f64>,
    /// For each [`AlertKind`], whether it may not start, since another series has told it.
    pub(super) is_muted: [bool; 2],
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Series {
    pool: Pool,
    /// The clients that have lately come from other nodes, and are slower here.
    movers: Pool,
    /// The pool's weight and median at the last judgement.
    weight: f64,
    pub(crate) median_ms: Option<f64>,
    /// The time and the median of earlier windows without a jump.
    healthy_medians: VecDeque<(u32, f64)>,
    /// What healthy windows have shown of each [`Sign`], and their upper quartile.
    backgrounds: [f64; 3],
    far_ms: Option<f64>,
    judgements: u32,
    judged_at: u32,
    calm_at: u32,
    jump: Option<Jump>,
    past_jumps: Vec<Jump>,
    /// Whether each [`AlertKind`] has been announced, and has not ended.
    firing: [bool; 2],
}

fn heaviest<'a>(
    votes: impl IntoIterator<Item = &'a Vote>,
    node: impl Fn(&Reading) -> Option<usize>,
) -> Option<usize> {
    let mut weights = BTreeMap::<Option<usize>, f64>::new();
    for vote in votes {
        *weights.entry(node(&vote.reading)).or_default() += vote.weight;
    }
    weights.into_iter().max_by(|a, b| a.1.total_cmp(&b.1))?.0
}

impl Series {
    /// Goes on from version 1 of the state, which knew only medians.
    pub(crate) fn resume(
        &mut self,
        healthy_medians: VecDeque<(u32, f64)>,
        firing: [bool; 2],
        node: NodeIndex,
    ) {
        self.healthy_medians = healthy_medians;
        self.firing = firing;
        if let Some(baseline) = self
            .baseline_ms()
            .filter(|_| firing[AlertKind::Jump as usize])
        {
            self.far_ms = Some(baseline);
            self.jump = Some(Jump {
                start: 0,
                last_seen: 0,
                onset: Onset::Step,
                rising_since: 0,
                share: 1.0,
                slow_ms: baseline,
                usual_ms: None,
                node: node.0,
                from: None,
                service: None,
            });
        }
    }

    pub(super) fn forget(&mut self) {
        *self = Self {
            firing: self.firing,
            ..Self::default()
        };
    }

    pub(crate) fn is_firing(&self, kind: AlertKind) -> bool {
        self.firing[kind as usize]
    }

    /// A jump that was expected is raised, but not announced.
    pub(super) fn is_raised(&self, kind: AlertKind) -> bool {
        self.is_firing(kind) || kind == AlertKind::Jump && self.jump.is_some()
    }

    pub(super) fn weight(&self) -> f64 {
        self.weight
    }

    pub(crate) fn baseline_ms(&self) -> Option<f64> {
        Some(Quantiles::of(self.healthy_medians.iter().map(|&(_, ms)| ms).collect())?.median)
    }

    /// Whether a reading is part of the present jump.
    pub(super) fn suspects(&self, reading: &Reading, limits: &AlarmLimits) -> bool {
        let far_ms = self.far_ms.unwrap_or(f64::INFINITY);
        self.jump.is_some()
            && Sign::ALL
                .iter()
                .any(|sign| sign.shows_in(reading, far_ms, limits))
    }

    pub(super) fn take(
        &mut self,
        readings: Vec<Reading>,
        around: &Surroundings,
        limits: &AlarmLimits,
    ) -> Vec<AlertChange> {
        self.movers.add_movers(&readings, around.now.0, limits);
        self.pool.add(
            readings,
            &around.latest_by_node,
            self.jump.is_some(),
            limits,
        );
        let votes = self.pool.votes();
        let quantile = |share| weighted_quantile(&votes, share, |reading| Some(reading.ms));
        self.weight = votes.iter().map(|vote| vote.weight).sum();
        self.median_ms = quantile(0.5).filter(|_| self.pool.samples() >= limits.min_samples);
        let (Some(median_ms), Some(upper_quartile)) = (self.median_ms, quantile(0.75)) else {
            return Vec::new();
        };
        let far_ms = self.far_ms.unwrap_or(upper_quartile);
        let evidence = Sign::ALL.map(|sign| Evidence::new(sign, &votes, far_ms, limits));
        let earlier_jump = self.jump;
        self.follow_jump(&votes, &evidence, around, limits);

        let mut changes = Vec::new();
        for kind in AlertKind::ALL {
            let was_firing = self.is_firing(kind);
            let holds = match kind {
                AlertKind::Threshold => {
                    let factor = if was_firing { RECOVERY } else { 1.0 };
                    limits
                        .threshold_ms
                        .is_some_and(|limit| median_ms > limit * factor)
                }
                AlertKind::Jump => self
                    .jump
                    .is_some_and(|jump| was_firing || !self.is_expected(&jump, limits)),
            };
            if holds == was_firing || holds && around.is_muted[kind as usize] {
                continue;
            }
            self.firing[kind as usize] = holds;
            let jump = self
                .jump
                .or(earlier_jump)
                .filter(|_| kind == AlertKind::Jump);
            let baseline_ms = self.baseline_ms();
            let node = jump
                .map(|jump| jump.node)
                .or_else(|| heaviest(&votes, |reading| Some(reading.node)));
            changes.push(AlertChange {
                kind,
                is_firing: holds,
                time: around.now,
                median_ms,
                limit_ms: match kind {
                    AlertKind::Threshold => limits.threshold_ms,
                    AlertKind::Jump => baseline_ms.map(|baseline| limits.slow_from(baseline)),
                },
                baseline_ms,
                samples: self.pool.samples(),
                node: NodeIndex(node.unwrap_or_default()),
                jump,
            });
        }
        if self.jump.is_none() {
            self.learn(
                &votes,
                &evidence,
                [median_ms, upper_quartile],
                around.now.0,
                limits,
            );
        }
        self.judged_at = around.now.0;
        changes
    }

    fn follow_jump(
        &mut self,
        all: &[Vote],
        evidence: &[Evidence<'_>; 3],
        around: &Surroundings,
        limits: &AlarmLimits,
    ) {
        let now = around.now.0;
        let few_windows = limits.window.saturating_mul(FEW_WINDOWS);
        let is_enough = |evidence: &&Evidence<'_>| {
            let background = self.backgrounds[evidence.sign as usize];
            let strength = evidence.strength(background);
            match self.jump {
                Some(_) => strength >= LINGERING,
                None if evidence.sign == Sign::Moved && self.judgements < WARM_UP => false,
                None => strength >= 1.0 && evidence.is_beyond_doubt(background),
            }
        };
        // A plain jump ends with its first calm window, although the movers are remembered for longer.
        let is_faint =
            self.judgements >= WARM_UP && self.jump.is_none_or(|jump| jump.share < PLAIN_SHARE);
        let movers = self.movers.votes();
        let drained =
            Evidence::of_drained_node(&movers, all, &around.weight_by_node).filter(|_| is_faint);
        // A route leaks for one prefix, which may be that of only one of a zone's addresses.
        let mut by_service = BTreeMap::<IpAddr, Vec<Vote>>::new();
        for vote in all {
            by_service
                .entry(vote.reading.service)
                .or_default()
                .push(*vote);
        }
        let parts = by_service
            .values()
            .filter(|own| (MIN_HOSTS_OF_AN_ADDRESS..all.len()).contains(&own.len()));
        let parts = Vec::from_iter(
            parts.map(|own| Evidence::new(Sign::Slower, own, f64::INFINITY, limits)),
        );
        let Some(evidence) = evidence
            .iter()
            .chain(&parts)
            .find(is_enough)
            .or(drained.as_ref())
        else {
            let has_ended = |jump: &mut Jump| {
                jump.share >= PLAIN_SHARE || now.abs_diff(jump.last_seen) >= few_windows
            };
            if let Some(ended) = self.jump.take_if(has_ended) {
                self.past_jumps.push(ended);
                self.movers = Pool::default();
            }
            return self
                .past_jumps
                .retain(|jump| now.abs_diff(jump.start) < REMEMBERED);
        };
        let votes = || evidence.votes.iter().copied();
        let is_ramp = evidence.sign == Sign::Slower
            && self.calm_at > 0
            && self.judged_at.saturating_sub(self.calm_at) >= few_windows.max(self.pool.span());
        let jump = self.jump.get_or_insert(Jump {
            start: now,
            last_seen: now,
            onset: if is_ramp { Onset::Ramp } else { Onset::Step },
            rising_since: if is_ramp { self.calm_at } else { now },
            share: 0.0,
            service: evidence.service(),
            slow_ms: 0.0,
            usual_ms: weighted_quantile(votes(), 0.5, |reading| Some(reading.usual?.ms)),
            node: heaviest(votes(), |reading| Some(reading.node)).unwrap_or_default(),
            from: heaviest(votes(), |reading| {
                Some(reading.usual?.node).filter(|&node| node != reading.node)
            }),
        });
        jump.last_seen = now;
        jump.share = jump.share.max(evidence.share);
        jump.slow_ms = weighted_quantile(votes(), 0.5, |reading| Some(reading.ms))
            .unwrap_or_default()
            .max(jump.slow_ms);
    }

    /// Whether it is what happened at this time on an earlier day, and so far no worse.
    fn is_expected(&self, jump: &Jump, limits: &AlarmLimits) -> bool {
        let length = |jump: &Jump| jump.last_seen.saturating_sub(jump.start);
        self.past_jumps.iter().any(|past| {
            let apart = jump
                .start
                .saturating_sub(past.start)
                .saturating_add(SAME_TIME_OF_DAY);
            let allowed =
                WORSE * f64::from(length(past)) + f64::from(FEW_WINDOWS) * f64::from(limits.window);
            apart >= DAY
                && apart % DAY <= 2 * SAME_TIME_OF_DAY
                && length(past) <= LONGEST_JOB
                && past.from == jump.from
                && f64::from(length(jump)) <= allowed
                && jump.slow_ms <= WORSE * past.slow_ms
        })
    }

    fn learn(
        &mut self,
        votes: &[Vote],
        evidence: &[Evidence<'_>; 3],
        [median_ms, upper_quartile]: [f64; 2],
        now: u32,
        limits: &AlarmLimits,
    ) {
        self.judgements = self.judgements.saturating_add(1);
        let elapsed = f64::from(now.abs_diff(self.judged_at));
        let least = 1.0 / f64::from(self.judgements);
        let blend = |old: f64, new: f64, sign: Sign| {
            old + (new - old) * (elapsed / f64::from(sign.memory())).min(0.2).max(least)
        };
        for (background, evidence) in self.backgrounds.iter_mut().zip(evidence) {
            *background = blend(*background, evidence.share, evidence.sign);
        }
        self.far_ms = Some(blend(
            self.far_ms.unwrap_or(upper_quartile),
            upper_quartile,
            Sign::FarNewcomer,
        ));
        // Clients are calm while they have come less than a quarter of the way to being slow.
        let progress = |reading: &Reading| {
            let usual = reading.usual?.ms;
            Some((reading.ms - usual) / (limits.slow_from(usual) - usual))
        };
        if weighted_quantile(votes, 0.5, progress).is_none_or(|progress| progress < 0.25) {
            self.calm_at = now;
        }
        if self
            .healthy_medians
            .back()
            .is_none_or(|&(last, _)| now.abs_diff(last) >= limits.window / 2)
        {
            self.healthy_medians.push_back((now, median_ms));
            self.healthy_medians
                .drain(..self.healthy_medians.len().saturating_sub(BASELINE_WINDOWS));
        }
    }
}
