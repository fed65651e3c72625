//! An agent's part in a catchment round: pinging, and collecting the replies.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::time::{Instant, sleep};

use super::{ActiveRun, Agent, PART_AGE, PART_BYTES, POLL};
use crate::fleet::message::Outcome;
use crate::fleet::task::{CatchmentCollect, CatchmentPing, Refusal};
use crate::formats::catchment::collector_file::{reply_line, state_line};
use crate::formats::wire::echo::{MAX_URL_BYTES, RoundKey};
use crate::model::some_of;
use crate::probe::{Listener, Pings, RATES, Sweeper};

/// The most replies in a part. A reply's line has up to 140 bytes, so a full part stays well under
/// the broker's megabyte.
const PART_REPLIES: usize = PART_BYTES / 64;

impl Agent {
    pub(super) async fn ping_blocks(&self, run: &ActiveRun<'_>, task: CatchmentPing) -> Outcome {
        if let Err(reason) = self.policy.check_sources(&task.sources) {
            return Outcome::refused(reason);
        }
        if !RATES.contains(&task.rate) || task.url.len() > MAX_URL_BYTES {
            return Outcome::refused(Refusal::PingOutOfRange);
        }
        let sweeper = match Sweeper::open(&task.sources) {
            Ok(sweeper) => sweeper,
            Err(error) => return Outcome::failed(format!("{error:#}")),
        };
        let (targets, forbidden): (Vec<_>, Vec<_>) = task
            .targets
            .into_iter()
            .partition(|&target| self.policy.allows_ping(target));
        let pings = Pings {
            round: task.round,
            rate: task.rate.min(self.own.rate),
            key: task.key.as_deref().map(RoundKey::new),
            url: task.url,
        };
        let wanted = Arc::new(AtomicBool::new(true));
        let wanted_by_sweep = Arc::clone(&wanted);
        let mut sweep = tokio::task::spawn_blocking(move || {
            sweeper.run(&targets, &pings, |_| {
                wanted_by_sweep.load(Ordering::Relaxed)
            })
        });
        let sent = loop {
            tokio::select! {
                sent = &mut sweep => break sent,
                () = sleep(POLL / 4) => wanted.store(run.is_wanted(), Ordering::Relaxed),
            }
        };
        match sent {
            Err(error) => Outcome::failed(error),
            Ok(_) if !wanted.load(Ordering::Relaxed) => {
                Outcome::failed("the job was cancelled, or expired before it was done")
            }
            Ok(sent) if sent.failed.is_empty() => Outcome::done_without(&forbidden),
            Ok(sent) if sent.count == 0 => Outcome::failed(some_of(sent.failures(), 2)),
            Ok(sent) => Outcome::refused(some_of(sent.failures(), 2)),
        }
    }

    /// Spools the replies that arrive, about once a second. The first part goes out at once, even
    /// with no reply in it, to tell the coordinator that this node is listening.
    pub(super) async fn collect_replies(
        &self,
        run: &mut ActiveRun<'_>,
        task: &CatchmentCollect,
    ) -> anyhow::Result<Outcome> {
        if let Err(reason) = self.policy.check_sources(&task.sources) {
            return Ok(Outcome::refused(reason));
        }
        let mut listener = match Listener::start(&task.sources) {
            Ok(listener) => listener,
            Err(error) => return Ok(Outcome::failed(format!("{error:#}"))),
        };
        loop {
            let shift = listener.shift();
            let replies = listener.take();
            for part in 0..replies.len().div_ceil(PART_REPLIES).max(1) {
                let lines = replies
                    .iter()
                    .skip(part * PART_REPLIES)
                    .take(PART_REPLIES)
                    .map(reply_line);
                let state = state_line(&self.own.vantage_point, &task.sources, shift);
                self.spool_lines(run, [state].into_iter().chain(lines).collect())
                    .await?;
            }
            if shift.ended {
                return Ok(Outcome::DONE);
            }
            let opened = Instant::now();
            while opened.elapsed() < PART_AGE / 2 && run.is_wanted() {
                sleep(POLL / 10).await;
            }
            if !run.is_wanted() {
                listener.stop();
            }
        }
    }
}
