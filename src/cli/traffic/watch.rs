//! `anyscope traffic watch`.

mod memory;
mod serve;
mod webhook;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::ensure;
use memory::{Memory, Version};
use webhook::Webhook;

use super::captures::{Found, node_of};
use super::ingest::{IngestFlags, UNNAMED, stop_flag};
use crate::cli::{NamedPath, parse_duration, parse_interval, tell, warn};
use crate::formats::traffic::store;
use crate::io::clock::now_micros;
use crate::io::sink::lock_folder;
use crate::io::source::{Source, files_of};
use crate::report::traffic::metrics;
use crate::traffic::alarm::Limits;

/// Follow folders of rotating captures, serve Prometheus metrics, and alert on latency.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope traffic watch ams=/var/captures -o traffic --threshold 100 --webhook http://127.0.0.1:9000/alerts"
)]
pub(super) struct Arguments {
    /// The folders that captures appear in.
    #[arg(value_name = "[NODE=]DIR", required = true)]
    folders: Vec<NamedPath>,

    /// The folder for the tables, as in `traffic extract`, and for the state to resume from.
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,

    #[command(flatten)]
    ingest: IngestFlags,

    /// Serve /metrics here.
    #[arg(long, value_name = "ADDR:PORT", default_value = "127.0.0.1:9953")]
    listen: SocketAddr,

    /// POST each alert and each recovery here, as JSON.
    #[arg(
        long,
        value_name = "URL",
        env = "ANYSCOPE_WEBHOOK",
        hide_env_values = true
    )]
    webhook: Option<String>,

    /// Alert when a node's median is above this many milliseconds.
    #[arg(long, value_name = "MS", value_parser = |text: &str| above(text.trim_end_matches("ms"), 0.0))]
    threshold: Option<f64>,

    /// Alert when it is this many times its baseline.
    #[arg(long, value_name = "FACTOR", default_value_t = 2.0, value_parser = |text: &str| above(text, 1.2))]
    jump: f64,

    /// The time that a median is taken over.
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = parse_interval)]
    window: u32,

    /// A window with fewer samples changes no alert.
    #[arg(long, value_name = "N", default_value_t = crate::traffic::findings::MIN_SAMPLES)]
    min_samples: usize,

    /// How often to look for captures.
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_duration)]
    every: Duration,

    /// Read a file once it has not changed for this long.
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_duration)]
    settle: Duration,

    /// Stop after this long; 0 reads what is there [default: at Ctrl-C or SIGTERM].
    #[arg(long, value_name = "N", value_parser = parse_duration)]
    seconds: Option<Duration>,
}

fn above(text: &str, least: f64) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|value: &f64| *value > least && value.is_finite())
        .ok_or_else(|| format!("expected a number above {least}"))
}

/// How soon a wait notices Ctrl-C, and the least time between two looks.
const NAP: Duration = Duration::from_millis(50);

/// Each file in the folders, with its node and its version.
fn look(folders: &[NamedPath]) -> BTreeMap<PathBuf, (String, Version)> {
    let files = folders.iter().flat_map(|folder| {
        files_of(&folder.path)
            .unwrap_or_default()
            .into_iter()
            .map(move |file| (folder, file))
    });
    let describe = |(folder, file): (&NamedPath, PathBuf)| {
        let about = file
            .metadata()
            .ok()
            .filter(|about| about.is_file() && about.len() > 0)?;
        let changed = about
            .modified()
            .ok()?
            .duration_since(std::time::UNIX_EPOCH)
            .ok()?
            .as_micros() as u64;
        Some((
            std::path::absolute(&file).ok()?,
            (
                node_of(folder, &file).unwrap_or_else(|| UNNAMED.to_owned()),
                (about.len(), changed),
            ),
        ))
    };
    files.filter_map(describe).collect()
}

struct Watcher<'a> {
    arguments: &'a Arguments,
    limits: Limits,
    memory: Memory,
    metrics: serve::Metrics,
    webhook: Option<Webhook>,
    stop: &'a AtomicBool,
}

impl Watcher<'_> {
    /// Alerts are saved before they are sent, so that a crash cannot lose one.
    fn publish(&mut self) -> anyhow::Result<()> {
        self.memory.save(&self.arguments.output)?;
        let waiting = self.memory.outbox.len();
        match &mut self.webhook {
            Some(webhook) => webhook.deliver(&mut self.memory.outbox),
            None => self.memory.outbox.clear(),
        }
        if self.memory.outbox.len() < waiting {
            self.memory.save(&self.arguments.output)?;
        }
        self.metrics.set(metrics::render(
            &self.memory.nodes,
            &self.limits,
            self.memory.outbox.len(),
        ));
        Ok(())
    }

    fn fail(&mut self, node: &str, path: &Path, version: Version, error: &anyhow::Error) {
        warn(format!("{error:#}"));
        self.memory
            .nodes
            .entry(node.to_owned())
            .or_default()
            .failed_captures += 1;
        self.memory.mark_read(path, version);
    }

    fn read_new_files(&mut self) -> anyhow::Result<()> {
        let (files, mut fresh) = (look(&self.arguments.folders), Vec::new());
        self.memory.forget_all_but(files.keys());
        let has_settled = |version: &Version| {
            self.arguments.seconds == Some(Duration::ZERO)
                || now_micros().abs_diff(version.1) >= self.arguments.settle.as_micros() as u64
        };
        let mut has_changed = !self.memory.outbox.is_empty();
        for (path, (node, version)) in &files {
            if !self.memory.has_read(path, *version) && has_settled(version) {
                match Source::open_binary(path)
                    .and_then(|source| Found::new(node.clone(), path.clone(), source))
                {
                    Ok(found) => fresh.push((found, *version)),
                    Err(error) => self.fail(node, path, *version, &error.into()),
                }
                has_changed = true;
            }
        }
        fresh.sort_by_key(|(found, _)| found.start);
        for (mut found, version) in fresh
            .into_iter()
            .take_while(|_| !self.stop.load(Ordering::Relaxed))
        {
            let mut samples = Vec::new();
            match self.arguments.ingest.ingest(
                &mut found,
                &self.arguments.output,
                self.stop,
                |some| samples.extend_from_slice(some),
            ) {
                Ok((extracted, ledger)) => {
                    self.memory
                        .take(&extracted, &ledger, samples, &self.limits)
                        .iter()
                        .for_each(|text| tell(text));
                    if !self.stop.load(Ordering::Relaxed) {
                        self.memory.mark_read(&found.path, version);
                    }
                }
                // A full disk is no fault of the capture, which must be read again after a restart.
                Err(error) if error.chain().any(|cause| cause.is::<std::io::Error>()) => {
                    return Err(error);
                }
                Err(error) => self.fail(&found.node, &found.path, version, &error),
            }
            self.publish()?;
        }
        if has_changed { self.publish() } else { Ok(()) }
    }
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    for NamedPath { path, .. } in &arguments.folders {
        ensure!(path.is_dir(), "{}: is not a folder", path.display());
        let is_within =
            std::path::absolute(&arguments.output)?.starts_with(std::path::absolute(path)?);
        ensure!(
            !is_within && !store::is_one(path),
            "{}: must hold only captures; choose an -o outside it",
            path.display()
        );
    }
    let webhook = arguments.webhook.as_deref().map(Webhook::new).transpose()?;
    let (_lock, stop, start) = (
        lock_folder(&arguments.output)?,
        stop_flag()?,
        Instant::now(),
    );
    let limits = Limits {
        window: arguments.window,
        min_samples: arguments.min_samples,
        threshold_ms: arguments.threshold,
        jump: arguments.jump,
    };
    let memory = Memory::load(&arguments.output)?;
    let (address, metrics) = serve::start(
        arguments.listen,
        metrics::render(&memory.nodes, &limits, memory.outbox.len()),
    )?;
    tell(&format!("metrics are at http://{address}/metrics"));
    let mut watcher = Watcher {
        arguments,
        limits,
        memory,
        metrics,
        webhook,
        stop: &stop,
    };
    let is_over = || {
        stop.load(Ordering::Relaxed)
            || arguments
                .seconds
                .is_some_and(|limit| start.elapsed() >= limit)
    };
    loop {
        watcher.read_new_files()?;
        let looked = Instant::now();
        while !is_over() && looked.elapsed() < arguments.every.max(NAP) {
            std::thread::sleep(NAP);
        }
        if is_over() {
            return Ok(());
        }
    }
}
