//! Spaces packets evenly, in all and for each target.

use std::io;
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

/// Timers fire up to a millisecond or two late. Without this much credit, high rates fall short.
const CATCH_UP: Duration = Duration::from_millis(2);

/// The total rate. Senders are served in the order that they ask.
pub(super) struct Pacer {
    interval: Duration,
    next: Mutex<Instant>,
}

impl Pacer {
    pub(super) fn new(packets_per_second: f64) -> Self {
        Self {
            interval: Duration::from_secs_f64(1.0 / packets_per_second),
            next: Mutex::new(Instant::now()),
        }
    }

    /// When the queue of waiting senders will be empty.
    pub(super) fn idle_at(&self) -> Instant {
        *super::lock(&self.next)
    }

    pub(super) async fn wait(&self) {
        let slot = {
            let mut next = super::lock(&self.next);
            let slot = (*next).max(Instant::now() - CATCH_UP);
            *next = slot + self.interval;
            slot
        };
        if slot > Instant::now() {
            sleep_until(slot).await;
        }
    }
}

/// BIND answers each CHAOS question three times a second and drops the rest, by a limit that is
/// built in. It counts by whole seconds, so after a drop the rest of one must pass.
const CHAOS_INTERVAL: Duration = Duration::from_millis(400);
const CHAOS_RECOVERY: Duration = Duration::from_millis(1100);

/// Lets the flows ask one CHAOS question in turn, and slowly once an answer has been lost.
///
/// Dropped queries count against BIND's limit too, so a burst would silence it for many seconds.
#[derive(Default)]
pub(super) struct ChaosGate {
    /// When the next query may go, once the gate is slow.
    next: tokio::sync::Mutex<Option<Instant>>,
}

impl ChaosGate {
    /// `exchange` sends the query, and gives `None` if nothing came back.
    pub(super) async fn pass<T>(
        &self,
        exchange: impl Future<Output = io::Result<Option<T>>>,
    ) -> io::Result<Option<T>> {
        let mut next = self.next.lock().await;
        if let Some(slot) = *next {
            sleep_until(slot).await;
            *next = Some(Instant::now() + CHAOS_INTERVAL);
            drop(next);
            return exchange.await;
        }
        let start = Instant::now();
        let result = exchange.await;
        if matches!(result, Ok(None)) {
            *next = Some(start + CHAOS_RECOVERY);
        }
        result
    }
}

/// One target's rate, shared by its flows.
pub(super) struct TargetPacer<'a> {
    total: &'a Pacer,
    interval: Duration,
    next: tokio::sync::Mutex<Instant>,
    /// For hostname.bind and for id.server.
    pub(super) chaos: [ChaosGate; 2],
}

impl<'a> TargetPacer<'a> {
    pub(super) fn new(total: &'a Pacer, packets_per_second: f64) -> Self {
        Self {
            total,
            interval: Duration::from_secs_f64(1.0 / packets_per_second),
            next: tokio::sync::Mutex::new(Instant::now()),
            chaos: Default::default(),
        }
    }

    pub(super) async fn wait_for(&self, packets: u64) {
        for _ in 0..packets {
            self.wait().await;
        }
    }

    /// Returns when both limits allow one more packet.
    pub(super) async fn wait(&self) {
        // The lock is held through both waits, or a delay in the second would bunch packets up.
        let mut next = self.next.lock().await;
        if *next > Instant::now() {
            sleep_until(*next).await;
        }
        self.total.wait().await;
        *next = Instant::now() + self.interval;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    /// The time to send ten packets to each target, on a simulated clock.
    async fn seconds(targets: usize, total: f64, each: f64) -> f64 {
        let (start, pacer) = (Instant::now(), Pacer::new(total));
        let pacers: Vec<_> = (0..targets)
            .map(|_| TargetPacer::new(&pacer, each))
            .collect();
        join_all(
            pacers
                .iter()
                .flat_map(|target| (0..10).map(|_| target.wait())),
        )
        .await;
        start.elapsed().as_secs_f64()
    }

    #[tokio::test(start_paused = true)]
    async fn the_stricter_limit_sets_the_pace() {
        assert!((0.45..0.5).contains(&seconds(2, 1000.0, 20.0).await));
        assert!((9.9..10.1).contains(&seconds(100, 100.0, 20.0).await));
    }
}
