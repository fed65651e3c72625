//! Writes records as they come, on a thread of its own so that a slow disk cannot delay a reply.

use std::collections::BTreeMap;
use std::thread::{self, JoinHandle};

use indicatif::{ProgressBar, ProgressStyle};
use tokio::sync::mpsc;

use crate::cli::{tell, warn};
use crate::formats::observations::record::Record;
use crate::formats::observations::record::turns::Change;
use crate::io::sink::Sink;
use crate::model::{grouped, plural, some_of};

/// Targets that a warning names, before "and 12 more".
const NAMED_TARGETS: usize = 5;

/// Causes that get a warning each. The records hold them all.
const NAMED_CAUSES: usize = 10;

#[derive(Default)]
pub(super) struct Summary {
    pub(super) records: usize,
    pub(super) pipe_closed: bool,
    /// For each target, why it failed; or `None` if any of its flows got an answer.
    failures: BTreeMap<String, Option<String>>,
    changed: Vec<String>,
    ping_error: Option<String>,
}

pub(super) struct Recorder {
    progress: ProgressBar,
    thread: JoinHandle<anyhow::Result<(Sink, Summary)>>,
}

impl Recorder {
    /// The bar shows only on a terminal. The thread ends when the queue's senders are gone.
    pub(super) fn start(mut sink: Sink, mut queue: mpsc::Receiver<Vec<Record>>) -> Self {
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} flows, {eta} left");
        let progress = ProgressBar::no_length()
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        let bar = progress.clone();
        let thread = thread::spawn(move || {
            let mut summary = Summary::default();
            let mut batch = Vec::new();
            while !summary.pipe_closed && queue.blocking_recv_many(&mut batch, usize::MAX) > 0 {
                let mut lines = Vec::new();
                for record in batch.drain(..).flatten() {
                    serde_json::to_writer(&mut lines, &record)?;
                    lines.push(b'\n');
                    bar.inc(u64::from(record.target.is_some()));
                    summary.add(record);
                }
                let is_open = match sink.is_file() {
                    true => sink.write(&lines)?,
                    false => bar.suspend(|| sink.write(&lines))?,
                };
                summary.pipe_closed = !is_open;
            }
            Ok((sink, summary))
        });
        Self { progress, thread }
    }

    pub(super) fn expect(&self, flows: usize) {
        self.progress.set_length(flows as u64);
    }

    pub(super) fn finish(self) -> anyhow::Result<(Sink, Summary)> {
        let result = self.thread.join();
        self.progress.finish_and_clear();
        result.map_err(|_| anyhow::anyhow!("the thread that writes records failed"))?
    }
}

impl Summary {
    fn add(&mut self, record: Record) {
        self.records += 1;
        if record.delegation.is_some() {
            return;
        }
        let target = match (record.target, record.port) {
            (None, _) => record.name.unwrap_or_default(),
            (Some(address), 53) => address.to_string(),
            (Some(address), port) => std::net::SocketAddr::new(address, port).to_string(),
        };
        let route_changed = record.identifier_change == Some(Change::Route);
        if route_changed && self.changed.last() != Some(&target) {
            self.changed.push(target.clone());
        }
        let failure = self
            .failures
            .entry(target)
            .or_insert_with(|| record.error.clone());
        *failure = failure.take().and(record.error);
        let ping_error = record
            .ping
            .and_then(|ping| ping.error)
            .filter(|error| error != "no reply");
        self.ping_error = self.ping_error.take().or(ping_error);
    }

    pub(super) fn tell(&self, excluded: usize) {
        let mut by_cause: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
        for (target, cause) in &self.failures {
            if let Some(cause) = cause {
                by_cause
                    .entry(cause.split(", says").next().unwrap_or(cause))
                    .or_default()
                    .push(target);
            }
        }
        for (cause, targets) in by_cause.iter().take(NAMED_CAUSES) {
            warn(format!("{}: {cause}", some_of(targets, NAMED_TARGETS)));
        }
        if !self.changed.is_empty() {
            let targets = some_of(&self.changed, NAMED_TARGETS);
            warn(format!(
                "{targets}: the identifier changed within a flow and did not come back, so the route may have \
                 changed; only a server that answered on both sides of the trace is paired with its router"
            ));
        }
        self.ping_error.iter().for_each(warn);
        let answered = self
            .failures
            .values()
            .filter(|failure| failure.is_none())
            .count();
        let excluded = if excluded > 0 {
            format!("; {} excluded", grouped(excluded))
        } else {
            String::new()
        };
        let (targets, records) = (
            plural(self.failures.len(), "target"),
            plural(self.records, "record"),
        );
        tell(&format!(
            "{} of {targets} answered; wrote {records}{excluded}",
            grouped(answered)
        ));
    }
}
