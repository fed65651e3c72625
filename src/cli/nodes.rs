//! `anyscope nodes`.

use std::collections::HashSet;
use std::panic::resume_unwind;
use std::path::PathBuf;
use std::process::ExitCode;
use std::thread;

use anyhow::bail;

use super::input::InputFlags;
use super::output::OutputFlags;
use crate::discovery::history::history;
use crate::discovery::score::score;
use crate::discovery::{Analysis, Discovery, Method, Service};
use crate::model::{Identifier, Position, Truth, some_of};
use crate::render::Format;
use crate::report::nodes::{Comparison, NodesReport, ServiceReport};

/// The other methods are run only for as many services as a page shows in full.
const SERVICES_COMPARED: usize = 30;

/// Count and place the nodes behind each service.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  anyscope nodes results/ --truth sites.yml -o report.html")]
pub(super) struct Arguments {
    /// Records from `probe`, RIPE Atlas results, scamper JSON or observation tables; a folder; or -.
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    /// Score against the operator's list: a table, or a site list of root-servers.org.
    #[arg(long, value_name = "FILE")]
    truth: Vec<PathBuf>,

    /// How observations are grouped into nodes.
    #[arg(long, value_enum, default_value = "auto")]
    method: Method,

    /// Say why the node with this name, identifier or router is one node.
    #[arg(long, value_name = "NAME")]
    explain: Option<String>,

    /// Add the history of a longer run.
    #[arg(long, value_enum, value_name = "PERIOD")]
    by: Option<Period>,

    #[command(flatten)]
    input: InputFlags,

    #[command(flatten)]
    output: OutputFlags,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Period {
    Hour = 3600,
    Day = 86_400,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let input = arguments.input.open()?;
    let loaded = input.read(&arguments.files)?;
    let truth = input.truth(&arguments.truth, &loaded.observations)?;
    let knowledge = input.knowledge();
    let analysis = Analysis::new(&loaded.observations, &knowledge);
    let for_people = matches!(arguments.output.format(), Format::Table | Format::Html)
        && arguments.explain.is_none();
    let mut report = report(
        &analysis,
        &truth,
        arguments.method,
        for_people,
        arguments.by.map(|period| period as u32),
    );
    report.damaged_records = loaded.skipped.count;
    if let Some(name) = &arguments.explain {
        report.explain = find(&report, name);
        if report.explain.is_empty() {
            bail!("{}", why_not_found(&report, name));
        }
    }
    arguments.output.write(&report)?;
    Ok(ExitCode::SUCCESS)
}

pub(super) fn report<'a>(
    analysis: &Analysis<'_>,
    truth: &'a Truth,
    method: Method,
    compare: bool,
    period: Option<u32>,
) -> NodesReport<'a> {
    let service_report = |(number, service): (usize, Service<'_>)| {
        let entries = truth.of(service.address);
        let score = |found: &Discovery| {
            (!entries.is_empty()).then(|| score(&found.nodes, &entries, analysis.knowledge.rules))
        };
        let comparison = |found: &Discovery| Comparison {
            method: found.method,
            node_count: found.nodes.len(),
            figures: score(found).map(|score| score.figures),
        };
        let is_compared = compare && number < SERVICES_COMPARED;
        let (discovery, mut methods) = thread::scope(|scope| {
            let others = is_compared.then(|| {
                scope.spawn(|| {
                    let others = Method::ALL.into_iter().filter(|&other| other != method);
                    Vec::from_iter(
                        others.map(|other| comparison(&analysis.discover(&service, other))),
                    )
                })
            });
            let discovery = analysis.discover(&service, method);
            (
                discovery,
                others.map_or(Vec::new(), |others| {
                    others.join().unwrap_or_else(|panic| resume_unwind(panic))
                }),
            )
        });
        methods.extend(is_compared.then(|| comparison(&discovery)));
        methods.sort_by_key(|one| Method::ALL.iter().position(|&other| other == one.method));
        ServiceReport {
            score: score(&discovery),
            methods,
            history: period.map(|seconds| history(&service, &discovery, seconds)),
            strays: strays(&service, &discovery),
            discovery,
        }
    };
    NodesReport {
        services: analysis
            .services()
            .enumerate()
            .map(service_report)
            .collect(),
        damaged_records: 0,
        explain: Vec::new(),
        preface: Vec::new(),
        findings: Vec::new(),
    }
}

fn strays(service: &Service<'_>, discovery: &Discovery) -> Vec<Position> {
    let witnesses = discovery.nodes.iter().flat_map(|node| &node.witnesses);
    let mut seen: HashSet<_> = witnesses.map(|witness| &witness.vantage_point).collect();
    let strays = service
        .sightings
        .iter()
        .filter(|sighting| seen.insert(service.vantage_point(sighting)));
    strays.filter_map(|sighting| sighting.position).collect()
}

/// The services and nodes that go by a name.
fn find(report: &NodesReport<'_>, name: &str) -> Vec<(usize, usize)> {
    let is_it = |text: String| text.eq_ignore_ascii_case(name);
    let mut found = Vec::new();
    for (service, ServiceReport { discovery, .. }) in report.services.iter().enumerate() {
        for (index, node) in discovery.nodes.iter().enumerate() {
            let identifiers = node.identifiers.iter().map(ToString::to_string);
            let routers = node.routers.iter().map(ToString::to_string);
            if [node.name.clone()]
                .into_iter()
                .chain(identifiers)
                .chain(routers)
                .any(is_it)
            {
                found.push((service, index));
            }
        }
    }
    found
}

fn why_not_found(report: &NodesReport<'_>, name: &str) -> String {
    let discoveries = || report.services.iter().map(|service| &service.discovery);
    let is_it = |identifier: &Identifier| identifier.to_string().eq_ignore_ascii_case(name);
    match discoveries()
        .flat_map(|found| &found.set_aside)
        .find(|aside| aside.identifier.as_ref().is_some_and(is_it))
    {
        Some(aside) => format!(
            "{name:?} is in no node: it was set aside, because {}",
            aside.reason.describe().1
        ),
        None => {
            let names = some_of(
                discoveries()
                    .flat_map(|found| &found.nodes)
                    .map(|node| &node.name),
                8,
            );
            format!("no node has the name, identifier or router {name:?}; the nodes are: {names}")
        }
    }
}
