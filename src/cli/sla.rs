//! `anyscope sla`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};

use super::input::{InputFlags, read_addresses};
use super::output::OutputFlags;
use crate::formats::reference::limits;
use crate::io::cells;
use crate::model::{ServiceLimits, Standard, Time};
use crate::report::provenance::Provenance;
use crate::sla::{Period, Scope, Summary, Validation};

/// Each vantage point has a result for each minute, so the work grows with the period.
const MAX_DAYS: usize = 400;

/// Report whether zones, providers and addresses met their service levels.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope sla results/ --month 2026-11 --targets servers.csv -o november.html\n\nExits with 1 if a limit was missed."
)]
pub(super) struct Arguments {
    /// Files or folders of observations, in any format that `nodes` reads.
    #[arg(required = true, value_name = "PATH")]
    files: Vec<PathBuf>,

    /// The rules and limits to go by.
    #[arg(long, value_enum, default_value_t)]
    standard: Standard,

    /// A calendar month in UTC [default: from the first test to the last].
    #[arg(long, value_name = "YYYY-MM", value_parser = parse_month, conflicts_with_all = ["start", "stop"])]
    month: Option<(Time, Time)>,

    /// The first minute of the period.
    #[arg(long, value_name = "TIME", value_parser = cells::time)]
    start: Option<Time>,

    /// The minute after the period.
    #[arg(long, value_name = "TIME", value_parser = cells::time)]
    stop: Option<Time>,

    /// The target list, which gives each address its name, zones and provider.
    #[arg(long, value_name = "FILE")]
    targets: Vec<PathBuf>,

    /// Your own limits in TOML, in place of the standard's.
    #[arg(long, value_name = "FILE")]
    limits: Option<PathBuf>,

    #[command(flatten)]
    input: InputFlags,

    #[command(flatten)]
    output: OutputFlags,
}

/// Its first moment, and that of the next month.
fn parse_month(text: &str) -> Result<(Time, Time), String> {
    let midnight = |date: jiff::civil::Date| cells::time(&format!("{date} 00:00")).ok();
    let ends = |first: jiff::civil::Date| {
        midnight(first).zip(midnight(first.last_of_month().tomorrow().ok()?))
    };
    let first = format!("{text}-01").parse().ok();
    first
        .and_then(ends)
        .ok_or_else(|| "expected a month such as 2026-11".to_owned())
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let input = arguments.input.open()?;
    let limits = match &arguments.limits {
        Some(path) => limits::read(path, arguments.standard)?,
        None => ServiceLimits::of(arguments.standard),
    };
    let listed = read_addresses(&arguments.targets)?;
    let (loaded, log) = input.read_tests(&arguments.files, &[])?;
    let (first, last) = log
        .span()
        .context("the input has no DNS query with a time, so it holds no test")?;
    let (start, stop) = arguments.month.unwrap_or((
        arguments.start.unwrap_or(first),
        arguments.stop.unwrap_or(last.plus(1)),
    ));
    let tested = format!(
        "the tests are from {} to {}",
        first.to_the_minute(),
        last.to_the_minute()
    );
    let period = Period::new(start, stop)
        .with_context(|| format!("the period stops before it starts; {tested}"))?;
    ensure!(
        period.minutes() <= MAX_DAYS * 24 * 60,
        "the period is longer than {MAX_DAYS} days, so give --month, or --start and --stop; {tested}"
    );
    let knowledge = input.knowledge();
    let scope = Scope {
        described: &loaded.observations,
        targets: &listed,
        includes: &|address| knowledge.includes(address),
        knowledge: Some(&knowledge),
    };
    let mut levels =
        Summary::of(&log, &scope, limits, period).conclude(limits, period, Validation::OwnKeys);
    levels.no_tests = log.no_tests;
    ensure!(
        levels.unmeasured_minutes < period.minutes(),
        "nothing was measured in the period; {tested}"
    );
    arguments
        .output
        .write_from(&levels, &Provenance::of_files(&arguments.files))?;
    Ok(ExitCode::from(u8::from(levels.met == Some(false))))
}
