//! An agent's part in a catchment round: pinging, and collecting the replies.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::time::{Instant, sleep};

use super::{Agent, PART_AGE, PART_BYTES, POLL, Run};
use crate::fleet::message::Outcome;
use crate::fleet::task::{CatchmentCollect, CatchmentPing};
use crate::formats::catchment::collector_file::{reply_line, state_line};
use crate::formats::wire::echo::{MAX_URL_BYTES, RoundKey};
use crate::model::some_of;
use crate::probe::{Listener, Pings, RATES, Sweeper};

/// A reply's line has up to 140 bytes.
const PART_REPLIES: usize = PART_BYTES / 64;

impl Agent {
    pub(super) async fn ping_blocks(&self, run: &Run<'_>, task: CatchmentPing) -> Outcome {
        if let Err(reason) = self.policy.check_sources(&task.sources) {
            return Outcome::refused(reason);
        }
        if !RATES.contains(&task.rate) || task.url.len() > MAX_URL_BYTES {
            return Outcome::refused("the task's rate or URL is out of range");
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
        let go_on = Arc::clone(&wanted);
        let mut sweep = tokio::task::spawn_blocking(move || {
            sweeper.run(&targets, &pings, |_| go_on.load(Ordering::Relaxed))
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

    /// The first part tells the coordinator that this node is listening.
    pub(super) async fn collect_replies(
        &self,
        run: &mut Run<'_>,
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
            let (shift, replies) = (listener.shift(), listener.take());
            for part in 0..replies.len().div_ceil(PART_REPLIES).max(1) {
                let lines = replies
                    .iter()
                    .skip(part * PART_REPLIES)
                    .take(PART_REPLIES)
                    .map(reply_line);
                self.hand_in(
                    run,
                    [state_line(&self.own.vantage_point, shift)]
                        .into_iter()
                        .chain(lines)
                        .collect(),
                )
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
