//! `anyscope sla`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};

use super::input::{InputFlags, read_addresses};
use super::output::OutputFlags;
use crate::formats::reference::{limits, zone_file};
use crate::io::cells;
use crate::io::source::Source;
use crate::model::{ServiceLimits, Standard, Time};
use crate::monitor::audit::{Config, Request, StoredTests};
use crate::report::provenance::Provenance;
use crate::sla::{MAX_DAYS, Period, Scope, Summary, Validation};

/// Report whether zones, providers and addresses met their service levels.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  anyscope sla monitor.toml --month 2026-11\n  anyscope sla results/ --month 2026-11 --targets servers.csv -o november.html\n\nExits with 1 if a limit was missed."
)]
pub(super) struct Arguments {
    /// Files or folders of observations, in any format that `nodes` reads, or a monitor's
    /// configuration file for its history.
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

    /// DS or DNSKEY records that a zone's keys must match. A monitor has its own.
    #[arg(long, value_name = "FILE")]
    trust_anchor: Vec<PathBuf>,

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

impl Arguments {
    /// The one that was asked for, and a clause that says when the tests were made.
    fn period(&self, span: Option<(Time, Time)>) -> anyhow::Result<(Period, String)> {
        let (first, last) =
            span.context("the input has no DNS query with a time, so it holds no test")?;
        let (start, stop) = self.month.unwrap_or((
            self.start.unwrap_or(first),
            self.stop.unwrap_or(last.plus(1)),
        ));
        let tested = format!(
            "the tests are from {} to {}",
            first.to_the_minute(),
            last.to_the_minute()
        );
        let period = Period::new(start, stop)
            .with_context(|| format!("the period stops before it starts; {tested}"))?;
        ensure!(
            !period.is_too_long(),
            "the period is longer than {MAX_DAYS} days, so give --month, or --start and --stop; {tested}"
        );
        Ok((period, tested))
    }
}

/// A pipe is never one, since it could not be read again.
fn is_configuration(path: &Path) -> bool {
    let has_watch = |source: Source| {
        !source.is_json() && memchr::memmem::find(source.head(), b"[[watch]]").is_some()
    };
    let is_toml = path.extension().is_some_and(|ending| ending == "toml");
    path.is_file() && (is_toml || Source::open(path).is_ok_and(has_watch))
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let input = arguments.input.open()?;
    let limits = match &arguments.limits {
        Some(path) => limits::read(path, arguments.standard)?,
        None => ServiceLimits::of(arguments.standard),
    };
    let (targets, knowledge) = (&read_addresses(&arguments.targets)?, input.knowledge());
    let (levels, tested) =
        if let Some(path) = arguments.files.iter().find(|path| is_configuration(path)) {
            ensure!(
                arguments.files.len() == 1 && arguments.trust_anchor.is_empty(),
                "{} is a monitor's configuration, which takes no other input and no --trust-anchor",
                path.display()
            );
            let config = Config::read(path)?;
            let tests = StoredTests::open(&config)?;
            let (period, tested) = arguments.period(tests.span()?)?;
            (
                tests.assess(
                    &Request {
                        limits,
                        targets,
                        only: knowledge.only,
                    },
                    period,
                )?,
                tested,
            )
        } else {
            let anchors = zone_file::read_all_anchors(&arguments.trust_anchor)?;
            let (loaded, log) = input.read_tests(&arguments.files, &anchors)?;
            let (period, tested) = arguments.period(log.span())?;
            let scope = Scope {
                shared_serials: &Default::default(),
                described: &loaded.observations,
                targets,
                includes: &|address| knowledge.includes(address),
                knowledge: Some(&knowledge),
            };
            let validation = if anchors.is_empty() {
                Validation::OwnKeys
            } else {
                Validation::TrustAnchors
            };
            let mut levels =
                Summary::of(&log, &scope, limits, period).conclude(limits, period, validation);
            levels.no_tests = log.no_tests;
            (levels, tested)
        };
    ensure!(
        !levels.is_unmeasured(),
        "nothing was measured in the period; {tested}"
    );
    arguments
        .output
        .write_from(&levels, &Provenance::of_files(&arguments.files))?;
    Ok(ExitCode::from(u8::from(levels.met == Some(false))))
}
