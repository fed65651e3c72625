//! An agent's `probe` task.

use std::net::SocketAddr;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};
use tracing::debug;

use super::{ActiveRun, Agent, PART_AGE, PART_BYTES, POLL};
use crate::fleet::message::{Outcome, Part};
use crate::fleet::task::{ProbeTarget, ProbeTask};
use crate::formats::observations::record::Record;
use crate::formats::wire::dns::canonical_name;
use crate::io::clock::now;
use crate::probe;

/// The most bytes of one target's records. Without a limit, a target that sends long answers could
/// make a part too large for the broker.
const MAX_TARGET_BYTES: usize = 700 << 10;

impl Agent {
    pub(super) async fn probe(
        &self,
        run: &mut ActiveRun<'_>,
        task: ProbeTask,
    ) -> anyhow::Result<Outcome> {
        let settings = match task.settings(&self.own) {
            Ok(settings) => settings,
            Err(reason) => return Ok(Outcome::refused(reason)),
        };
        let checks = match task.checks() {
            Ok(checks) => checks,
            Err(reason) => return Ok(Outcome::refused(reason)),
        };
        let mut jobs = Vec::new();
        let mut refused = Vec::new();
        for (target, checks) in task.targets.into_iter().zip(checks) {
            let ProbeTarget {
                address,
                zone,
                name,
            } = target;
            let target = SocketAddr::new(address.ip().to_canonical(), address.port());
            match zone.as_deref().map(canonical_name).transpose() {
                // The target is listed twice, or was probed before a restart.
                Ok(_) if run.spooled.targets.contains(&target) => {}
                Ok(zone) if self.policy.allows(target) => {
                    run.spooled.targets.insert(target);
                    jobs.push(probe::Job {
                        address: target.ip(),
                        interface: None,
                        port: target.port(),
                        name,
                        zone,
                        provider: task.providers.get(&target.ip()).cloned(),
                        checks,
                    });
                }
                _ => refused.push(target),
            }
        }
        let (sender, mut receiver) = mpsc::channel(16);
        let mut part = Part::default();
        let unwanted = run.until_unwanted();
        let probing = probe::run(settings, jobs, sender);
        let storing = self.spool_records(run, &mut receiver, &mut part);
        let result = tokio::select! {
            result = async { tokio::try_join!(probing, storing) } => Some(result),
            () = unwanted => None,
        };
        if !part.targets.is_empty() {
            self.spool.add(&run.name, &mut run.spooled, part)?;
        }
        Ok(match result {
            None if now() < run.expires => Outcome::failed("the job was cancelled"),
            None if self.spool.is_full()? => {
                Outcome::failed("its spool was full until the job expired")
            }
            None => Outcome::expired(),
            Some(Err(error)) => Outcome::failed(format!("{error:#}")),
            Some(Ok(_)) => Outcome::done_without(&refused),
        })
    }

    /// Gathers records into parts and spools them. While the spool is full it takes nothing from
    /// the queue, which pauses the probing.
    async fn spool_records(
        &self,
        run: &mut ActiveRun<'_>,
        queue: &mut mpsc::Receiver<Vec<Record>>,
        part: &mut Part,
    ) -> anyhow::Result<()> {
        let mut bytes = 0;
        let mut opened = Instant::now();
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
                self.spool
                    .add(&run.name, &mut run.spooled, std::mem::take(part))?;
                while self.spool.is_full()? {
                    debug!("{}: paused, because the spool is full", run.name);
                    sleep(POLL).await;
                }
                bytes = 0;
                opened = Instant::now();
            }
        }
    }
}

/// Encodes one target's records. A record that no longer fits is replaced by one that reports this
/// as its error.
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
