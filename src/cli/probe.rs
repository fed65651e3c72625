//! `anyscope probe`.

mod recorder;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::ensure;
use tokio::sync::mpsc;

use self::recorder::Recorder;
use super::measure::{HereFlags, MethodFlags, TargetFlags};
use super::{EXIT_INTERRUPTED, interrupted, runtime, tell};
use crate::formats::observations::record::Record;
use crate::io::sink::{Sink, write_whole};
use crate::model::{grouped, plural};
use crate::probe::{self, Cost, Plan, Settings, Unresolved};

/// Targets whose records may wait for a slow reader before probing pauses.
const RECORD_QUEUE: usize = 1024;

/// Query each target for its server identifier and trace the path to it. It writes one line of JSON
/// per flow.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope probe 192.0.2.53 --zone example --vp office -o office.jsonl"
)]
pub(super) struct Arguments {
    #[command(flatten)]
    targets: TargetFlags,

    /// Also ask each zone's parent for its name servers, glue and keys, and probe the servers that
    /// either side lists. With --zone, no target is needed.
    #[arg(long)]
    delegation: bool,

    #[command(flatten)]
    here: HereFlags,

    /// Write the records to this file, compressed if its name ends in .gz or .zst.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Show how many packets the run would send, and send none.
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    method: MethodFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let place = arguments.here.settings()?;
    let settings = arguments.method.apply(place);
    let mut plan = if arguments.delegation {
        arguments.targets.plan_with_parents()?
    } else {
        arguments.targets.plan()?
    };
    if arguments.dry_run {
        write_whole(None, describe(&plan, &settings).as_bytes())?;
        return Ok(ExitCode::SUCCESS);
    }
    let sink = Sink::open_for_records(arguments.output.as_deref())?;
    let runtime = runtime()?;
    let (records, queue) = mpsc::channel(RECORD_QUEUE);
    let recorder = Recorder::start(sink, queue);
    let finished = runtime.block_on(async {
        let work = async {
            for Unresolved { name, port, cause } in arguments.targets.resolve(&mut plan).await? {
                let failure = Record {
                    port,
                    name: Some(name),
                    error: Some(cause),
                    ..settings.new_record()
                };
                drop(records.send(vec![failure]).await);
            }
            let parents = arguments
                .targets
                .ask_parents(&mut plan, &settings, arguments.delegation)
                .await?;
            ensure!(
                !plan.jobs.is_empty() || !arguments.targets.is_empty(),
                "the zone has no name server that may be probed"
            );
            drop(records.send(parents).await);
            recorder.expect(plan.jobs.len() * usize::from(settings.flows));
            probe::run(settings.clone(), plan.jobs.clone(), records.clone()).await
        };
        tokio::select! {
            biased;
            result = interrupted() => result.map(|()| false),
            () = records.closed() => Ok(false),
            result = work => result.map(|()| true),
        }
    });
    drop((runtime, records));
    let (sink, summary) = recorder.finish()?;
    if summary.pipe_closed {
        return Ok(ExitCode::SUCCESS);
    }
    if !finished? {
        let kept = sink
            .finish_early()?
            .map(|path| format!(" in {}", path.display()));
        tell(&format!(
            "stopped early; kept {}{}",
            plural(summary.records, "whole record"),
            kept.unwrap_or_default()
        ));
        return Ok(ExitCode::from(EXIT_INTERRUPTED));
    }
    sink.finish()?;
    summary.tell(plan.excluded);
    Ok(ExitCode::SUCCESS)
}

fn describe(plan: &Plan, settings: &Settings) -> String {
    let cost = Cost::of(&plan.jobs, &plan.names, settings);
    let mut text = format!(
        "Would send about {} to {} on {} each, in about {} s.\nWith every retry and fallback, at most {}.\n",
        plural(cost.packets as usize, "packet"),
        plural(plan.jobs.len() + plan.names.len(), "target"),
        plural(settings.flows.into(), "flow"),
        grouped(cost.seconds.ceil() as usize),
        grouped(cost.most_packets as usize),
    );
    if !plan.names.is_empty() {
        text += &format!(
            "Names are not resolved in a dry run; each of the {} counts as two addresses.\n",
            plan.names.len()
        );
    }
    if !plan.delegated.is_empty() {
        text += &format!(
            "No parent is asked in a dry run. That takes about 15 queries for each of {}, and may add targets.\n",
            plural(plan.delegated.len(), "zone")
        );
    }
    if plan.excluded > 0 {
        text += &format!("Excluded: {}.\n", plural(plan.excluded, "target"));
    }
    text
}
