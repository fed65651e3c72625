//! `anyscope survey`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::input::{InputFlags, read_addresses};
use super::output::OutputFlags;
use super::{progress_bar, warn};
use crate::discovery::survey::survey;
use crate::formats::observations::REPEATS;
use crate::report::provenance::Provenance;
use crate::report::survey::SurveyReport;

/// Decide which addresses are anycast, and group them by provider and zone.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope survey results/ --targets tlds.csv -o survey.html")]
pub(super) struct Arguments {
    /// Files or folders of observations, in any format that `nodes` reads.
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    /// The target list, which gives all the zones that each address serves.
    #[arg(long, value_name = "FILE")]
    targets: Vec<PathBuf>,

    /// Give CSV a row for each zone, in place of each address.
    #[arg(long)]
    per_zone: bool,

    #[command(flatten)]
    input: InputFlags,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let input = arguments.input.open()?;
    let listed = read_addresses(&arguments.targets)?;
    let (loaded, packed) = input.read_packed(&arguments.files)?;
    let knowledge = input.knowledge();
    let is_chosen = |service: &_| knowledge.includes(service);
    let bar = progress_bar(
        "services",
        packed
            .services
            .iter()
            .filter(|service| is_chosen(service))
            .count(),
    );
    let names = &loaded.observations.names;
    let judgements = survey(&packed, names, &knowledge, &listed, &|| bar.inc(1));
    bar.finish_and_clear();
    if packed.repeats() > 0 {
        warn(format!("{REPEATS}: {}", packed.repeats()));
    }
    let report = SurveyReport {
        judgements,
        zone_rows: arguments.per_zone,
    };
    arguments.output.write_from(
        &report,
        &Provenance::of_observations(&arguments.files, &packed.extent(is_chosen)).snapshot_if(true),
    )?;
    Ok(ExitCode::SUCCESS)
}
