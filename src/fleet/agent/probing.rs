//! An agent's `probe` task.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::{Agent, PART_AGE, PART_BYTES, POLL};
use crate::fleet::message::{Outcome, Part};
use crate::fleet::spool::Progress;
use crate::fleet::task::ProbeTask;
use crate::formats::observations::record::Record;
use crate::formats::wire::dns::canonical_name;
use crate::io::clock::now;
use crate::probe;

/// A target that sends long answers could otherwise make a part that no broker takes.
const MAX_TARGET_BYTES: usize = 700 << 10;

impl Agent {
    pub(super) async fn probe(
        &self,
        run: &str,
        expires: u32,
        task: ProbeTask,
        progress: &mut Progress,
    ) -> anyhow::Result<Outcome> {
        let settings = match task.settings(&self.own) {
            Ok(settings) => settings,
            Err(reason) => return Ok(Outcome::refused(reason)),
        };
        let (mut jobs, mut refused) = (Vec::new(), Vec::new());
        for (target, zone, name) in task.targets {
            let target = SocketAddr::new(target.ip().to_canonical(), target.port());
            match zone.as_deref().map(canonical_name).transpose() {
                Ok(_) if progress.targets.contains(&target) => {}
                Ok(zone) if self.policy.allows(target) => {
                    progress.targets.insert(target);
                    jobs.push(probe::Job {
                        address: target.ip(),
                        interface: None,
                        port: target.port(),
                        name,
                        zone,
                    });
                }
                _ => refused.push(target),
            }
        }
        let (sender, mut receiver) = mpsc::channel(16);
        let mut part = Part::default();
        let (probing, storing) = (
            probe::run(settings, jobs, sender),
            self.store(run, progress, &mut receiver, &mut part),
        );
        let left = Duration::from_secs(expires.saturating_sub(now()).into());
        let result = timeout(left, async { tokio::try_join!(probing, storing) }).await;
        if !part.targets.is_empty() {
            self.spool.add(run, progress, part)?;
        }
        Ok(match result {
            Err(_) if self.spool.is_full()? => {
                Outcome::failed("its spool was full until the job expired")
            }
            Err(_) => Outcome::expired(),
            Ok(Err(error)) => Outcome::failed(format!("{error:#}")),
            Ok(Ok(_)) => Outcome::done_without(&refused),
        })
    }

    /// While the spool is full nothing is taken from the queue, which brings the probing to a halt.
    async fn store(
        &self,
        run: &str,
        progress: &mut Progress,
        queue: &mut mpsc::Receiver<Vec<Record>>,
        part: &mut Part,
    ) -> anyhow::Result<()> {
        let (mut bytes, mut opened) = (0, Instant::now());
        loop {
            match timeout(PART_AGE / 4, queue.recv()).await {
                Ok(None) => return Ok(()),
                Ok(Some(records)) => {
                    let lines = encode(&records)?;
                    bytes += lines.iter().map(|line| line.get().len()).sum::<usize>();
                    part.targets.extend(
                        records
                            .first()
                            .and_then(|record| Some(SocketAddr::new(record.target?, record.port))),
                    );
                    part.records.extend(lines);
                }
                Err(_) => {}
            }
            if bytes >= PART_BYTES || (bytes > 0 && opened.elapsed() >= PART_AGE) {
                self.spool.add(run, progress, std::mem::take(part))?;
                while self.spool.is_full()? {
                    sleep(POLL).await;
                }
                (bytes, opened) = (0, Instant::now());
            }
        }
    }
}

/// One target's records. Those beyond what a message holds become records of that failure.
fn encode(records: &[Record]) -> serde_json::Result<Vec<Box<serde_json::value::RawValue>>> {
    let mut room = MAX_TARGET_BYTES;
    let encode_one = |record: &Record| {
        let line = serde_json::value::to_raw_value(record)?;
        match room.checked_sub(line.get().len()) {
            Some(left) => {
                room = left;
                Ok(line)
            }
            None => {
                let error = Some("the replies are too large to pass through the broker".to_owned());
                serde_json::value::to_raw_value(&Record {
                    queries: Vec::new(),
                    trace: None,
                    error,
                    ..record.clone()
                })
            }
        }
    };
    records.iter().map(encode_one).collect()
}
