//! The report of `nodes`.

mod charts;
mod data;
mod detail;
mod dot;
mod doubts;
mod evidence;
mod places;
mod sections;

use std::collections::BTreeSet;

use serde_json::{Value, json};

use self::detail::Depth;
use super::audit::finding_parts;
use crate::audit::Finding;
use crate::discovery::inventory::{Inventory, NodeRef};
use crate::discovery::score::Score;
use crate::discovery::{Bounds, Discovery, Method};
use crate::model::{grouped, plural, some_of};
use crate::render::{Cell, Medium, Page, Part, Report, Table};

/// With more services than this, a terminal shows only the overview.
const SERVICES_IN_TERMINAL: usize = 2;

/// Each service's maps and evidence take tens of kilobytes.
const SERVICES_IN_BROWSER: usize = 30;

pub(crate) struct NodesReport<'a> {
    pub(crate) services: Vec<Inventory<'a>>,
    pub(crate) damaged_records: usize,
    /// The nodes to explain, in place of the usual page.
    pub(crate) explain: Vec<NodeRef>,
    /// Paragraphs that follow the headline.
    pub(crate) preface: Vec<String>,
    /// What an audit of the same observations found, to end the page with.
    pub(crate) findings: Vec<Finding>,
}

fn service_headline(service: &Inventory<'_>) -> String {
    let address = &service.title;
    let Discovery {
        nodes,
        tally,
        method,
        ..
    } = &service.discovery;
    let points = plural(tally.vantage_points, "vantage point");
    let by = if *method == Method::Auto {
        String::new()
    } else {
        format!(" by the {} method", method.name())
    };
    if nodes.is_empty() {
        let answered = tally.dns.identifier + tally.dns.no_identifier + tally.dns.other_query > 0;
        return match answered || !service.discovery.undecided.is_empty() {
            true => {
                format!("{address} answers, but the results from {points} identify no node{by}.")
            }
            false => format!("{address} gave no answer to {points}."),
        };
    }
    let range = match service.discovery.bounds() {
        Bounds {
            at_least, at_most, ..
        } if at_least == at_most => String::new(),
        Bounds {
            at_least, at_most, ..
        } => {
            format!(" (between {} and {})", grouped(at_least), grouped(at_most))
        }
    };
    let found = format!(
        "{address} shows {}{range}{by} to {points}",
        plural(nodes.len(), "node")
    );
    let answer = match &service.score {
        Some(Score { figures, .. }) => {
            let seen = figures.listed - figures.false_negatives;
            format!(
                "{found}, and {} of the {} listed were seen.",
                grouped(seen),
                grouped(figures.listed)
            )
        }
        None => found + ".",
    };
    answer + &doubts::what_would_settle(&service.discovery).unwrap_or_default()
}

/// `number` tells this service's map from the others on the page.
fn service_parts(service: &Inventory<'_>, number: usize, medium: Medium) -> Vec<Part> {
    let map = places::map(service, number);
    let mut parts = Vec::from_iter(
        service
            .score
            .as_ref()
            .map(|score| sections::against_the_list(&score.figures)),
    );
    if medium.is_browser() {
        if service.score.is_none() {
            parts.push(sections::counts(&service.discovery));
        }
        parts.extend(places::map_parts(service, &map));
    }
    parts.extend(sections::nodes(service, &map, medium));
    parts.extend(
        service
            .history
            .iter()
            .flat_map(|history| charts::history(history, &service.discovery, medium)),
    );
    parts.extend(sections::missed(service, medium));
    if medium.is_in_full() || service.discovery.method != Method::Auto {
        let score = service.score.iter();
        parts.extend(score.flat_map(|score| sections::score(&score.figures)));
        parts.extend(sections::methods(service));
    }
    parts.extend(doubts::set_aside(&service.discovery, medium));
    if medium.is_browser() {
        parts.extend(charts::times(&service.discovery));
    }
    parts.extend(doubts::observations(&service.discovery.tally));
    parts.extend(sections::inferred_rules(&service.discovery));
    parts.extend(doubts::limits(service));
    parts
}

impl<'a> NodesReport<'a> {
    pub(crate) fn new(services: Vec<Inventory<'a>>) -> Self {
        Self {
            services,
            damaged_records: 0,
            explain: Vec::new(),
            preface: Vec::new(),
            findings: Vec::new(),
        }
    }

    /// Which flag would make use of input that was left unused.
    pub(crate) fn hints(&self) -> BTreeSet<String> {
        self.services
            .iter()
            .flat_map(|service| &service.hints)
            .map(doubts::hint)
            .collect()
    }

    fn overview(&self) -> Table {
        let row = |service: &Inventory<'_>| {
            let Discovery {
                nodes,
                tally,
                provider,
                ..
            } = &service.discovery;
            let figures = service.score.as_ref().map(|score| &score.figures);
            vec![
                Cell::text(&service.title),
                Cell::count(nodes.len()),
                Cell::count(service.discovery.bounds().at_least),
                Cell::count(service.discovery.bounds().at_most),
                Cell::count(tally.vantage_points),
                Cell::count(service.discovery.distinct_set_aside().len()),
                figures.map_or(Cell::Empty, |figures| Cell::count(figures.false_negatives)),
                figures.map_or(Cell::Empty, |figures| Cell::count(figures.unlisted())),
                Cell::maybe(provider.as_ref()),
                Cell::text(some_of(nodes.iter().map(|node| &node.name), 6)),
            ]
        };
        let columns = [
            "service",
            "nodes",
            "at least",
            "at most",
            "vantage points",
            "set aside",
            "not seen",
            "not listed",
            "provider",
            "most seen",
        ];
        Table::new(&columns, self.services.iter().map(row))
    }

    fn explanation(&self, medium: Medium) -> Page {
        let mut headlines = Vec::new();
        let mut parts = Vec::new();
        for &NodeRef { service, node } in &self.explain {
            let service = &self.services[service];
            let headline = detail::headline(service, node);
            parts.extend((self.explain.len() > 1).then(|| Part::Chapter(headline.clone())));
            parts.extend(detail::parts(service, node, medium, Depth::Explanation));
            headlines.push(headline);
        }
        Page {
            title: "why these servers are one node".to_owned(),
            headline: if headlines.len() == 1 {
                headlines.remove(0)
            } else {
                format!("{} have that name.", plural(headlines.len(), "node"))
            },
            parts,
        }
    }
}

impl Report for NodesReport<'_> {
    fn json(&self) -> Value {
        json!({
            "services": self.services.iter().map(data::service).collect::<Vec<_>>(),
            "damaged_records": self.damaged_records,
        })
    }

    fn rows(&self) -> Table {
        data::rows(&self.services)
    }

    fn page(&self, medium: Medium) -> Page {
        if !self.explain.is_empty() {
            return self.explanation(medium);
        }
        let mut parts: Vec<Part> = self.preface.iter().cloned().map(Part::Text).collect();
        if medium.is_browser() {
            parts.extend(self.hints().into_iter().map(Part::Text));
        }
        let title;
        let headline;
        if let [service] = &self.services[..] {
            parts.extend(service_parts(service, 0, medium));
            title = format!("nodes of {}", service.title);
            headline = service_headline(service);
        } else {
            parts.push(Part::Table(self.overview()));
            let shown = match medium {
                Medium::Terminal if self.services.len() > SERVICES_IN_TERMINAL => 0,
                Medium::Browser => SERVICES_IN_BROWSER,
                _ => usize::MAX,
            };
            for (number, service) in self.services.iter().enumerate().take(shown) {
                parts.push(Part::Chapter(service_headline(service)));
                parts.extend(service_parts(service, number, medium));
            }
            if shown < self.services.len() {
                parts.push(Part::Text(
                    "--service ADDR shows any one service in full.".to_owned(),
                ));
            }
            let nodes: usize = self
                .services
                .iter()
                .map(|service| service.discovery.nodes.len())
                .sum();
            let services = plural(self.services.len(), "service");
            title = format!("nodes of {services}");
            headline = format!("{services} show {} in all.", plural(nodes, "node"));
        }
        for finding in &self.findings {
            let [Part::Heading(heading), points] = finding_parts(finding, usize::MAX) else {
                continue;
            };
            parts.extend([
                Part::Heading(format!("An audit adds this {heading}")),
                points,
            ]);
        }
        if self.damaged_records > 0 {
            parts.push(Part::Text(format!(
                "{} in the input had to be skipped.",
                plural(self.damaged_records, "damaged record")
            )));
        }
        Page {
            title,
            headline,
            parts,
        }
    }

    fn graph(&self) -> Option<String> {
        dot::render(self.services.iter().map(|service| &service.discovery)).ok()
    }
}
