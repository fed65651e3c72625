//! `anyscope vantage recall` and `anyscope vantage choose`.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;

use super::input::InputFlags;
use super::output::OutputFlags;
use crate::discovery::vantage::{Sampling, choice, recall};
use crate::discovery::{Analysis, Method};
use crate::io::sink::write_whole;
use crate::report::vantage::atlas_selection;

/// Estimate how many vantage points are needed to see every node, and choose them.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope vantage choose results/ --budget 50")]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the share of nodes (recall) that random subsets of the vantage points see, by subset
    /// size.
    #[command(
        after_help = "Example:\n  anyscope vantage recall results/ --truth sites.yml -o recall.html"
    )]
    Recall {
        /// Measure recall against the operator's list of nodes, instead of the nodes that all
        /// vantage points see together.
        #[arg(long, visible_alias = "sites", value_name = "FILE")]
        truth: Vec<PathBuf>,

        /// The sizes of the subsets [default: 1, 2, 5, 10, 20 and so on, and all].
        #[arg(long, value_name = "N,N", value_delimiter = ',')]
        sizes: Vec<NonZeroUsize>,

        #[command(flatten)]
        common: CommonFlags,
    },

    /// Choose the fewest vantage points that see every known node, or the best set of a given size.
    #[command(
        after_help = "Example:\n  anyscope vantage choose results/ --witnesses 2 --selection probes.json"
    )]
    Choose {
        #[command(flatten)]
        flags: ChoiceFlags,

        #[command(flatten)]
        common: CommonFlags,
    },
}

#[derive(clap::Args)]
struct ChoiceFlags {
    /// Choose this many vantage points.
    #[arg(long, value_name = "N")]
    budget: Option<NonZeroUsize>,

    /// Choose this many vantage points for each node, if that many reach it.
    #[arg(long, value_name = "N", default_value = "1")]
    witnesses: NonZeroUsize,

    /// Leave this service out when choosing, and then show how well the chosen vantage points cover
    /// it.
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    hold_out: Vec<IpAddr>,

    /// Also write the choice to this file, as a RIPE Atlas probe selection.
    #[arg(long, value_name = "FILE")]
    selection: Option<PathBuf>,
}

#[derive(clap::Args)]
struct CommonFlags {
    /// Files or folders of observations, in any format that `nodes` reads.
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    /// How observations are grouped into nodes.
    #[arg(long, value_enum, default_value = "auto")]
    method: Method,

    /// The number of random subsets.
    #[arg(long, value_name = "N", default_value_t = 1000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    trials: u32,

    /// The seed of the random subsets.
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,

    #[command(flatten)]
    input: InputFlags,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let (Command::Recall { common, .. } | Command::Choose { common, .. }) = &arguments.command;
    let input = common.input.open()?;
    let loaded = input.read(&common.files)?;
    let knowledge = input.knowledge();
    let analysis = Analysis::new(&loaded.observations, &knowledge);
    let sampling = Sampling {
        trials: common.trials as usize,
        seed: common.seed,
    };
    let provenance = input.provenance_with_services(&common.files, &[&loaded]);
    match &arguments.command {
        Command::Recall { truth, sizes, .. } => {
            let truth = input.truth(truth, &loaded.observations)?;
            let options = recall::Options {
                method: common.method,
                sizes: sizes.iter().map(|size| size.get()).collect(),
                sampling,
            };
            common
                .output
                .write_from(&recall::measure(&analysis, &truth, &options), &provenance)?;
        }
        Command::Choose { flags, .. } => {
            let options = choice::Options {
                method: common.method,
                budget: flags.budget.map(NonZeroUsize::get),
                witnesses: flags.witnesses.get(),
                hold_out: flags.hold_out.clone(),
                sampling,
            };
            let choice = choice::choose(&analysis, &options)?;
            if let Some(path) = &flags.selection {
                let selection = atlas_selection(&choice).context(
                    "no chosen vantage point is an Atlas probe, so there is no selection to write",
                )?;
                write_whole(Some(path), format!("{selection}\n").as_bytes())?;
            }
            common.output.write_from(&choice, &provenance)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
