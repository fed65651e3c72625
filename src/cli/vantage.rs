//! `anyscope vantage recall` and `anyscope vantage choose`.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, bail};

use super::input::InputFlags;
use super::output::OutputFlags;
use crate::discovery::score::score;
use crate::discovery::vantage::Sights;
use crate::discovery::{Analysis, Method};
use crate::io::sink::write_whole;
use crate::model::{Truth, VantagePoint};
use crate::report::vantage::{ChoiceReport, Curve, RecallReport, Spread, Trial};

/// Study how many vantage points it takes, and choose them.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope vantage choose results/ --budget 50")]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show recall against the number of vantage points, over random subsets.
    #[command(
        after_help = "Example:\n  anyscope vantage recall results/ --truth sites.yml -o recall.html"
    )]
    Recall {
        /// Measure recall against the operator's list, not the nodes that all vantage points see.
        #[arg(long, value_name = "FILE")]
        truth: Vec<PathBuf>,

        /// The sizes of the subsets [default: 1, 2, 5, 10, 20 and so on, and all].
        #[arg(long, value_name = "N,N", value_delimiter = ',')]
        sizes: Vec<NonZeroUsize>,

        #[command(flatten)]
        common: Common,
    },

    /// Choose the fewest vantage points that see every known node, or the best for a budget.
    #[command(
        after_help = "Example:\n  anyscope vantage choose results/ --witnesses 2 --selection probes.json"
    )]
    Choose {
        #[command(flatten)]
        wishes: Wishes,

        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
struct Wishes {
    /// Choose this many vantage points.
    #[arg(long, value_name = "N")]
    budget: Option<NonZeroUsize>,

    /// Give each node this many witnesses, where it has them.
    #[arg(long, value_name = "N", default_value = "1")]
    witnesses: NonZeroUsize,

    /// Choose without this service, and show how the choice does on it.
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    hold_out: Vec<IpAddr>,

    /// Also write the choice to this file, as a RIPE Atlas probe selection.
    #[arg(long, value_name = "FILE")]
    selection: Option<PathBuf>,
}

#[derive(clap::Args)]
struct Common {
    /// Observations, as for `nodes`.
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    /// How observations are grouped into nodes.
    #[arg(long, value_enum, default_value = "auto")]
    method: Method,

    /// The number of random subsets.
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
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
    match &arguments.command {
        Command::Recall { truth, sizes, .. } => {
            let truth = input.truth(truth, &loaded.observations)?;
            common
                .output
                .write(&recall(&analysis, &truth, sizes, common))?;
        }
        Command::Choose { wishes, .. } => {
            let report = choose(&analysis, wishes, common)?;
            if let Some(path) = &wishes.selection {
                let selection = report.selection().context(
                    "no chosen vantage point is an Atlas probe, so there is no selection to write",
                )?;
                write_whole(Some(path), format!("{selection}\n").as_bytes())?;
            }
            common.output.write(&report)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn recall(
    analysis: &Analysis<'_>,
    truth: &Truth,
    asked: &[NonZeroUsize],
    common: &Common,
) -> RecallReport {
    let curves = analysis.services().map(|service| {
        let discovery = analysis.discover(&service, common.method);
        let entries = truth.of(service.address);
        let score = (!entries.is_empty())
            .then(|| score(&discovery.nodes, &entries, analysis.knowledge.rules));
        let mut sights = Sights::default();
        sights.add(&service, &discovery, score.as_ref());
        let all = service.vantage_points.len();
        let usual = (0..7).flat_map(|power| [1, 2, 5].map(|digit| digit * 10usize.pow(power)));
        let mut sizes: Vec<usize> = match asked {
            [] => usual.chain([all]).collect(),
            _ => asked.iter().map(|size| size.get()).collect(),
        };
        sizes.iter_mut().for_each(|size| *size = all.min(*size));
        sizes.sort_unstable();
        sizes.dedup();
        let recalls = sights.random_recall(&sizes, common.trials as usize, common.seed);
        Curve {
            address: service.address,
            node_count: sights.node_count,
            against_list: score.is_some(),
            sizes: sizes
                .into_iter()
                .zip(recalls)
                .filter_map(|(size, recalls)| Some((size, Spread::of(recalls)?)))
                .collect(),
        }
    });
    RecallReport {
        curves: curves.collect(),
        trials: common.trials as usize,
        seed: common.seed,
    }
}

fn choose(
    analysis: &Analysis<'_>,
    wishes: &Wishes,
    common: &Common,
) -> anyhow::Result<ChoiceReport> {
    if let Some(missing) = wishes
        .hold_out
        .iter()
        .find(|service| !analysis.observations.services.contains_key(service))
    {
        bail!("the input has no observation of {missing}");
    }
    let (mut own, mut held_out) = (Sights::default(), Sights::default());
    for service in analysis.services() {
        let sights = if wishes.hold_out.contains(&service.address) {
            &mut held_out
        } else {
            &mut own
        };
        sights.add(&service, &analysis.discover(&service, common.method), None);
    }
    if own.node_count == 0 {
        bail!("there is no node to choose vantage points for");
    }
    let witnesses = wishes.witnesses.get();
    let chosen: Vec<&VantagePoint> = own.choose(witnesses, wishes.budget.map(NonZeroUsize::get));
    let trial = |sights: &Sights| Trial {
        node_count: sights.node_count,
        seen: sights
            .witnesses(chosen.iter().copied())
            .iter()
            .filter(|&&count| count > 0)
            .count(),
        random: sights
            .random_recall(&[chosen.len()], common.trials as usize, common.seed)
            .pop()
            .and_then(Spread::of),
    };
    let mut seen = vec![false; own.node_count];
    let with_new_nodes = |&point: &&VantagePoint| {
        let nodes = own.by_vantage_point[point].iter();
        (
            point.clone(),
            nodes
                .filter(|&&node| !std::mem::replace(&mut seen[node], true))
                .count(),
        )
    };
    Ok(ChoiceReport {
        chosen: chosen.iter().map(with_new_nodes).collect(),
        available: own.by_vantage_point.len(),
        lower_bound: wishes.budget.is_none().then_some(own.lower_bound),
        witnesses,
        short_of_witnesses: own
            .witnesses(chosen.iter().copied())
            .iter()
            .filter(|&&count| count < witnesses)
            .count(),
        own: trial(&own),
        held_out: (!wishes.hold_out.is_empty()).then(|| trial(&held_out)),
    })
}
