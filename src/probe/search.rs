//! Chooses the hop limits of a trace. It knows nothing of sockets.
//!
//! Where the distance is guessed right, three packets do: two to the router, one to the service.

use std::net::IpAddr;

use crate::model::{Hop, HopKind};

/// Longer than any Internet path that works.
pub(super) const MAX_TTL: u8 = 40;

/// Routers limit the rate of ICMP errors, so silence once is not silence.
pub(super) const ATTEMPTS_AT_ROUTER: u8 = 4;

/// Further tries at a silent router, each at the pace of the rate-limited router that it may be.
pub(super) const PACED_ATTEMPTS: u8 = 4;

/// One reply cannot show that several routers share the last hop.
const REPLIES_FROM_ROUTER: usize = 2;

/// Tries at a silent hop that is not the router.
const ATTEMPTS_ELSEWHERE: u8 = 2;

/// After this many silent hops in a row, a target that never answered is given up.
const SILENT_HOPS: u8 = 5;

/// A hop further than this from the service says little about the node.
const MAX_GAP: u8 = 2;

/// The distance that a reply's own TTL suggests. The return path may be longer or shorter.
pub(super) fn guess_distance(reply_ttl: u8) -> u8 {
    let initial = [64, 128].into_iter().find(|&initial| reply_ttl <= initial);
    (initial.unwrap_or(u8::MAX) - reply_ttl)
        .saturating_add(1)
        .min(MAX_TTL)
}

pub(super) struct Search {
    service: IpAddr,
    guess: Option<u8>,
    whole_path: bool,
    replies_wanted: usize,
    pub(super) hops: Vec<Hop>,
}

impl Search {
    pub(super) fn new(service: IpAddr, guess: Option<u8>, whole_path: bool) -> Self {
        Self {
            service,
            guess,
            whole_path,
            replies_wanted: REPLIES_FROM_ROUTER,
            hops: Vec::new(),
        }
    }

    /// The hop limit of the next packet, or `None` when the trace is done.
    pub(super) fn next_ttl(&self) -> Option<u8> {
        match self.end() {
            None => self.outward(),
            Some(end) => self.inward(end).or_else(|| self.fill_path(end)),
        }
    }

    /// Spares a rate-limited router its second packet.
    pub(super) fn settle_for_one_reply(&mut self) {
        self.replies_wanted = 1;
    }

    /// The hop limit that reaches the router, if the service has answered and the router has not.
    pub(super) fn silent_router(&self) -> Option<u8> {
        let arrivals = self
            .hops
            .iter()
            .filter(|hop| hop.from == Some(self.service));
        let router = arrivals.map(|hop| hop.ttl).min()? - 1;
        (router > 0 && self.replies(router) == 0).then_some(router)
    }

    /// The least hop limit at which the path is known to end.
    fn end(&self) -> Option<u8> {
        let ends = |hop: &&Hop| hop.from == Some(self.service) || hop.kind == HopKind::Unreachable;
        self.hops.iter().filter(ends).map(|hop| hop.ttl).min()
    }

    fn sent(&self, ttl: u8) -> u8 {
        self.hops.iter().filter(|hop| hop.ttl == ttl).count() as u8
    }

    fn replies(&self, ttl: u8) -> usize {
        let answered = |hop: &&Hop| hop.ttl == ttl && hop.from.is_some();
        self.hops.iter().filter(answered).count()
    }

    /// The end of the path is not yet known.
    fn outward(&self) -> Option<u8> {
        let first = self.guess.map_or(1, |guess| guess.saturating_sub(1).max(1));
        let Some(furthest) = self.hops.iter().map(|hop| hop.ttl).max() else {
            return Some(first);
        };
        // Finishing with the likely router first lets the packet that arrives be the last.
        if self.guess.is_some()
            && self.replies_wanted > 1
            && furthest == first
            && (self.sent(first), self.replies(first)) == (1, 1)
        {
            return Some(first);
        }
        let answered = self.hops.iter().filter(|hop| hop.from.is_some());
        let silent = furthest - answered.map(|hop| hop.ttl).max().unwrap_or(first - 1);
        // A target that has answered is known to lie behind the silence.
        let patience = if self.guess.is_some() {
            2 * SILENT_HOPS
        } else {
            SILENT_HOPS
        };
        if silent >= patience || furthest >= MAX_TTL {
            return self.fill_path(furthest - silent);
        }
        Some(furthest + 1)
    }

    /// The path ends at `end` or sooner; find the hop before it.
    fn inward(&self, end: u8) -> Option<u8> {
        let router = Some(end - 1).filter(|&ttl| ttl > 0)?;
        if self.sent(router) == 0 {
            let below = self
                .hops
                .iter()
                .map(|hop| hop.ttl)
                .filter(|&ttl| ttl < end)
                .max();
            // Steps double on the way down and then halve, so a wild guess costs few packets.
            let step = 1u8 << self.hops.len().saturating_sub(1).min(4);
            return Some(
                below.map_or(end.saturating_sub(step).max(1), |below| below.midpoint(end)),
            );
        }
        if self.replies(router) < self.replies_wanted && self.sent(router) < ATTEMPTS_AT_ROUTER {
            return Some(router);
        }
        (router.saturating_sub(MAX_GAP).max(1)..=router)
            .rev()
            .take_while(|&ttl| self.replies(ttl) == 0)
            .find(|&ttl| self.sent(ttl) < ATTEMPTS_ELSEWHERE)
    }

    fn fill_path(&self, end: u8) -> Option<u8> {
        (1..end).find(|&ttl| {
            self.whole_path && self.replies(ttl) == 0 && self.sent(ttl) < ATTEMPTS_ELSEWHERE
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::{Pairing, Trace, TraceOutcome};

    const SERVICE: [u8; 4] = [192, 0, 2, 53];

    /// Hop `n` is 198.18.0.`n`. `lost` gets the hop and the packet's number.
    fn drive(
        distance: u8,
        guess: Option<u8>,
        whole: bool,
        lost: impl Fn(u8, usize) -> bool,
    ) -> Vec<Hop> {
        let mut search = Search::new(SERVICE.into(), guess, whole);
        while let Some(ttl) = search.next_ttl() {
            assert!(search.hops.len() < usize::from(MAX_TTL * ATTEMPTS_AT_ROUTER));
            let (kind, from) = match ttl.min(distance) {
                hop if lost(hop, search.hops.len()) => (HopKind::Silence, None),
                hop if hop == distance => (HopKind::Reply, Some(SERVICE.into())),
                hop => (HopKind::TimeExceeded, Some([198, 18, 0, hop].into())),
            };
            search.hops.push(Hop {
                ttl,
                kind,
                from,
                rtt: None,
            });
        }
        search.hops
    }

    fn trace(hops: &[Hop]) -> Trace {
        Trace::from_hops(SERVICE.into(), hops, Pairing::Strong)
    }

    #[test]
    fn a_right_guess_costs_three_packets_and_ends_at_the_service() {
        let hops = drive(15, Some(guess_distance(50)), false, |_, _| false);
        assert_eq!(
            hops.iter().map(|hop| hop.ttl).collect::<Vec<_>>(),
            [14, 14, 15]
        );
    }

    #[test]
    fn behind_a_silent_router_the_hop_before_it_is_found() {
        let trace = trace(&drive(15, Some(15), false, |hop, _| hop == 14));
        assert_eq!((trace.outcome, trace.gap), (TraceOutcome::SilentRouter, 1));
    }

    #[test]
    fn a_rate_limited_router_gets_one_packet() {
        let mut search = Search::new(SERVICE.into(), Some(3), false);
        search.settle_for_one_reply();
        for (ttl, from) in [(2, [198, 18, 0, 2]), (3, SERVICE)] {
            assert_eq!(search.next_ttl(), Some(ttl));
            search.hops.push(Hop {
                ttl,
                kind: HopKind::TimeExceeded,
                from: Some(from.into()),
                rtt: None,
            });
        }
        assert_eq!((search.next_ttl(), search.silent_router()), (None, None));
    }

    #[test]
    fn a_dead_target_is_given_up() {
        let hops = drive(9, None, false, |hop, _| hop > 3);
        assert_eq!(
            (hops.len(), trace(&hops).outcome),
            (8, TraceOutcome::NoReply)
        );
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn any_guess_and_any_two_losses_find_the_router(
            distance in 2u8..30,
            guess in prop::option::of(1u8..=MAX_TTL),
            losses in [0usize..12, 0usize..12],
            whole: bool,
        ) {
            let hops = drive(distance, guess, whole, |_, packet| losses.contains(&packet));
            prop_assert_eq!(trace(&hops).router(), Some([198, 18, 0, distance - 1].into()));
            prop_assert!(!whole || (1..distance).all(|ttl| hops.iter().any(|hop| hop.ttl == ttl)));
        }
    }
}
