//! What became of some queries, summed over their flows.
//!
//! These are not counted:
//!
//! - CHAOS queries, unless nothing else was asked, since servers limit them and firewalls drop
//!   them;
//! - queries with EDNS on a path that answers only those without;
//! - attempts at a large answer that never came, which are a symptom of their own;
//! - the packets of a traceroute, and those of a vantage point that is blind.

use crate::model::{Dns, Rtt, Tally, median};

/// A flow is dead if it has lost this many queries, and got no answer.
const LOST_BY_A_DEAD_FLOW: u8 = 3;

/// Where a greater share of the attempts is lost, chance kills whole flows and queries too.
const LITTLE_LOSS: f64 = 0.2;

#[derive(Default)]
pub(in crate::audit) struct Reading {
    /// These two count attempts.
    pub(in crate::audit) udp: Tally,
    pub(in crate::audit) tcp: Tally,
    /// One for each flow that was answered.
    pub(in crate::audit) udp_rtts: Vec<Rtt>,
    pub(in crate::audit) tcp_rtts: Vec<Rtt>,
    /// The first attempts of the queries.
    udp_queries: Tally,
    tcp_queries: Tally,
    /// The flows over UDP, and those that are dead.
    flows: Tally,
    /// The first attempts on the others.
    on_live_flows: Tally,
    /// The flows that were answered over UDP, and those that lost a large answer.
    large_answers: Tally,
    is_rate_limited: bool,
}

impl Reading {
    pub(in crate::audit) fn of<'d>(results: impl IntoIterator<Item = &'d Dns>) -> Self {
        let mut sum = Self::default();
        for dns in results {
            let flow = dns.delivery();
            sum.udp = sum.udp + flow.udp.tally();
            sum.tcp = sum.tcp + flow.tcp.tally();
            sum.udp_queries = sum.udp_queries + flow.udp.first_attempts();
            sum.tcp_queries = sum.tcp_queries + flow.tcp.first_attempts();
            sum.udp_rtts.extend(flow.udp.rtt);
            sum.tcp_rtts.extend(flow.tcp.rtt);
            sum.is_rate_limited |= flow.is_rate_limited;
            if flow.udp.sent == 0 {
                continue;
            }
            let is_dead = !dns.answered_over_udp()
                && dns.tries.max(dns.lost_before_tcp) >= LOST_BY_A_DEAD_FLOW;
            sum.flows = sum.flows + Tally::one(is_dead);
            if !is_dead {
                sum.on_live_flows = sum.on_live_flows + flow.udp.first_attempts();
                sum.large_answers = sum.large_answers + Tally::one(flow.lost_large_answer);
            }
        }
        sum
    }

    pub(in crate::audit) fn is_answered(&self) -> bool {
        self.udp.passed() + self.tcp.passed() > 0
    }

    /// Those over UDP, unless only TCP was used.
    pub(super) fn rtts(&self) -> &[Rtt] {
        if self.udp.all == 0 {
            &self.tcp_rtts
        } else {
            &self.udp_rtts
        }
    }

    pub(in crate::audit) fn rtt(&self) -> Option<Rtt> {
        median(self.rtts().iter().copied())
    }

    /// The share of the attempts that is lost on flows that work.
    pub(super) fn background_loss(&self) -> f64 {
        self.on_live_flows.failed_share().unwrap_or(0.0)
    }

    /// Whether the losses may be the work of a rate limit, which the prober has then provoked.
    pub(in crate::audit) fn may_be_limited(&self) -> bool {
        self.is_rate_limited && self.udp.failed > 0
    }

    fn has_sound_flows(&self) -> bool {
        self.on_live_flows.passed() > 0
            && self.background_loss() <= LITTLE_LOSS
            && !self.may_be_limited()
    }

    /// The first attempts, without those that a dead server accounts for.
    pub(super) fn loss(&self) -> Option<Tally> {
        let attempts = match self.udp.all {
            0 => self.tcp_queries,
            _ if self.has_sound_flows() => self.on_live_flows,
            _ => self.udp_queries,
        };
        (attempts.all > 0 && !self.may_be_limited()).then_some(attempts)
    }

    pub(super) fn dead_flows(&self) -> Option<Tally> {
        (self.flows.all > 1 && self.has_sound_flows()).then_some(self.flows)
    }

    pub(super) fn large_answers(&self) -> Option<Tally> {
        self.has_sound_flows().then_some(self.large_answers)
    }

    /// It is one trial, which fails if nothing came over TCP while UDP worked.
    pub(super) fn tcp_trial(&self) -> Option<Tally> {
        let can_tell = self.tcp.passed() > 0 || self.tcp.all > 0 && self.udp.passed() > 0;
        can_tell.then(|| Tally::one(self.tcp.passed() == 0))
    }
}
