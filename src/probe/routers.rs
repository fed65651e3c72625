//! Tells a router that limits its ICMP errors from one that is silent, and slows down for it alone.
//!
//! A Linux router answers a burst of six packets and then one a second, and hundreds of addresses
//! may lie behind it. One trace cannot tell that from a router that never answers, but the run as a
//! whole can: where a hop has answered one trace, silence there in a like trace means a limit. Traces
//! are alike if their targets share a block or give the same identifier.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::lock;
use crate::model::{Block, Identifier};

/// A router's rate is estimated from its replies within this time.
const WINDOW: Duration = Duration::from_secs(4);

/// Linux's one error a second is the strictest limit in common use.
const SLOWEST: Duration = Duration::from_millis(1100);

/// Each reply shortens the interval, so that a packet lost by chance does not slow a router for good.
const SPEED_UP: f64 = 0.95;

/// What a trace has in common with others that probably pass the same routers.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Clue {
    Block(Block),
    /// With whether the target is IPv6, since a router limits each family by itself.
    Identifier(Identifier, bool),
}

/// The routers that have answered in this run.
#[derive(Default)]
pub(super) struct Routers(Mutex<Known>);

#[derive(Default)]
struct Known {
    by_address: HashMap<IpAddr, Arc<Router>>,
    /// The router that last answered at a hop limit, for the traces with a clue.
    by_clue: HashMap<(Clue, u8), Arc<Router>>,
    /// The router that was last found limiting at a hop limit, for IPv4 (`false`) or IPv6.
    limiting: HashMap<(bool, u8), Arc<Router>>,
}

impl Routers {
    /// The router that a packet with this hop limit will probably end at.
    pub(super) fn expected(&self, clues: &[Clue], ttl: u8) -> Option<Arc<Router>> {
        let known = lock(&self.0);
        let find = |clue: &Clue| known.by_clue.get(&(clue.clone(), ttl));
        clues.iter().find_map(find).cloned()
    }

    /// A limiting router at the same distance. It is the last guess for a hop that no like trace has heard.
    pub(super) fn limiting_at(&self, ipv6: bool, ttl: u8) -> Option<Arc<Router>> {
        lock(&self.0).limiting.get(&(ipv6, ttl)).cloned()
    }

    pub(super) fn note_reply(&self, clues: &[Clue], ttl: u8, address: IpAddr) {
        let mut known = lock(&self.0);
        let router = known.by_address.entry(address);
        let router = Arc::clone(router.or_insert_with(|| Arc::new(Router::new(address))));
        router.note_reply();
        for clue in clues {
            known
                .by_clue
                .insert((clue.clone(), ttl), Arc::clone(&router));
        }
    }

    pub(super) fn note_silence(&self, clues: &[Clue], ttl: u8) {
        if let Some(router) = self.expected(clues, ttl) {
            router.slow_down();
            let distance = (router.address.is_ipv6(), ttl);
            lock(&self.0).limiting.insert(distance, router);
        }
    }
}

pub(super) struct Router {
    address: IpAddr,
    pace: Mutex<Pace>,
    /// When it was last sent a paced packet. Waiting traces queue for this lock in order.
    last_sent: tokio::sync::Mutex<Instant>,
}

#[derive(Default)]
struct Pace {
    recent_replies: VecDeque<Instant>,
    /// `None` until it has left a packet unanswered.
    interval: Option<Duration>,
}

impl Pace {
    fn forget_old_replies(&mut self) {
        while self
            .recent_replies
            .front()
            .is_some_and(|reply| reply.elapsed() > WINDOW)
        {
            self.recent_replies.pop_front();
        }
    }
}

impl Router {
    fn new(address: IpAddr) -> Self {
        Self {
            address,
            pace: Mutex::default(),
            last_sent: tokio::sync::Mutex::new(Instant::now()),
        }
    }

    pub(super) fn is_limiting(&self) -> bool {
        lock(&self.pace).interval.is_some()
    }

    /// Returns when the router can be expected to answer one more packet.
    pub(super) async fn wait_for_turn(&self) {
        let mut last_sent = self.last_sent.lock().await;
        let interval = lock(&self.pace).interval.unwrap_or_default();
        if interval > last_sent.elapsed() {
            sleep_until(*last_sent + interval).await;
        }
        *last_sent = Instant::now();
    }

    fn note_reply(&self) {
        let mut pace = lock(&self.pace);
        pace.forget_old_replies();
        pace.recent_replies.push_back(Instant::now());
        pace.interval = pace.interval.map(|interval| interval.mul_f64(SPEED_UP));
    }

    /// Goes to the rate at which it has lately answered. Many losses at once so count as one.
    fn slow_down(&self) {
        let mut pace = lock(&self.pace);
        pace.forget_old_replies();
        let interval = SLOWEST.min(WINDOW / pace.recent_replies.len().max(1) as u32);
        if pace.interval.replace(interval).is_none() {
            tracing::debug!(
                "{} may limit its ICMP errors; slowing down for it",
                self.address
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUTER: [u8; 4] = [198, 18, 0, 1];

    fn clues(block: u8) -> [Clue; 1] {
        [Clue::Block(Block::of([198, 19, block, 1].into()))]
    }

    /// The seconds that ten packets take, after so many replies and one silence.
    async fn seconds_after(replies: usize) -> f64 {
        let routers = Routers::default();
        (0..replies).for_each(|_| routers.note_reply(&clues(0), 9, ROUTER.into()));
        routers.note_silence(&clues(0), 9);
        let router = routers.expected(&clues(0), 9).unwrap();
        let start = Instant::now();
        for _ in 0..10 {
            router.wait_for_turn().await;
        }
        start.elapsed().as_secs_f64()
    }

    #[tokio::test(start_paused = true)]
    async fn the_pace_follows_the_rate_at_which_a_router_answered() {
        assert!((10.0..11.5).contains(&seconds_after(1).await));
        assert!(seconds_after(1000).await < 0.1);
    }

    #[tokio::test(start_paused = true)]
    async fn silence_elsewhere_slows_no_router() {
        let routers = Routers::default();
        routers.note_reply(&clues(0), 9, ROUTER.into());
        routers.note_silence(&clues(1), 9);
        routers.note_silence(&clues(0), 10);
        assert!(!routers.expected(&clues(0), 9).unwrap().is_limiting());
        assert!(routers.limiting_at(false, 9).is_none());
    }
}
