//! The report of `nodes`.

mod charts;
mod data;
mod detail;
mod dot;
mod doubts;
mod evidence;
mod places;
mod sections;

use serde_json::{Value, json};

use super::audit::finding_parts;
use crate::audit::Finding;
use crate::discovery::history::History;
use crate::discovery::score::{Figures, Score};
use crate::discovery::{Discovery, Method};
use crate::model::{Position, grouped, plural, some_of};
use crate::render::page::percent;
use crate::render::{Cell, Medium, Page, Part, Report, Table};

/// With more services than this, a terminal shows only the overview.
const SERVICES_IN_TERMINAL: usize = 2;

/// Each service's maps and evidence take tens of kilobytes.
const SERVICES_IN_BROWSER: usize = 30;

/// What another method found.
pub(crate) struct Comparison {
    pub(crate) method: Method,
    pub(crate) node_count: usize,
    pub(crate) figures: Option<Figures>,
}

pub(crate) struct ServiceReport<'a> {
    pub(crate) discovery: Discovery,
    pub(crate) score: Option<Score<'a>>,
    pub(crate) methods: Vec<Comparison>,
    pub(crate) history: Option<History>,
    /// The positions of the vantage points that are in no node.
    pub(crate) strays: Vec<Position>,
}

pub(crate) struct NodesReport<'a> {
    pub(crate) services: Vec<ServiceReport<'a>>,
    pub(crate) damaged_records: usize,
    /// The services and nodes to explain, in place of the usual page.
    pub(crate) explain: Vec<(usize, usize)>,
    /// Paragraphs that follow the headline.
    pub(crate) preface: Vec<String>,
    /// What an audit of the same observations found, to end the page with.
    pub(crate) findings: Vec<Finding>,
}

impl ServiceReport<'_> {
    fn headline(&self) -> String {
        let Discovery {
            address,
            nodes,
            tally,
            method,
            ..
        } = &self.discovery;
        let witnesses = plural(tally.vantage_points, "vantage point");
        let by = if *method == Method::Auto {
            String::new()
        } else {
            format!(" by the {} method", method.name())
        };
        if nodes.is_empty() {
            let answered =
                tally.dns.identifier + tally.dns.no_identifier + tally.dns.other_query > 0;
            return match answered || !self.discovery.undecided.is_empty() {
                true => format!("{address} answers, but what {witnesses} saw tells no node{by}."),
                false => format!("{address} gave no answer to {witnesses}."),
            };
        }
        let found = format!(
            "{address} shows {}{by} to {witnesses}",
            plural(nodes.len(), "node")
        );
        match &self.score {
            Some(Score { figures, .. }) => {
                let seen = figures.listed - figures.false_negatives;
                format!(
                    "{found}, and {} of the {} listed were seen.",
                    grouped(seen),
                    grouped(figures.listed)
                )
            }
            None => found + ".",
        }
    }

    fn parts(&self, number: usize, medium: Medium) -> Vec<Part> {
        let map = places::map(self, number);
        let mut parts = Vec::from_iter(
            self.score
                .as_ref()
                .map(|score| sections::score(&score.figures)),
        );
        if medium == Medium::Browser {
            if self.score.is_none() {
                parts.push(sections::counts(&self.discovery));
            }
            parts.extend(places::map_parts(self, &map));
        }
        parts.extend(sections::nodes(self, &map, medium));
        parts.extend(
            self.history
                .iter()
                .flat_map(|history| charts::history(history, &self.discovery, medium)),
        );
        parts.extend(sections::methods(self));
        parts.extend(sections::missed(self, medium));
        parts.extend(doubts::set_aside(&self.discovery, medium));
        if medium == Medium::Browser {
            parts.extend(charts::times(&self.discovery));
        }
        parts.extend(doubts::observations(&self.discovery.tally));
        parts.extend(sections::inferred_rules(&self.discovery));
        parts.extend(doubts::limits(self));
        parts
    }
}

impl NodesReport<'_> {
    fn overview(&self) -> Table {
        let row = |service: &ServiceReport<'_>| {
            let Discovery {
                address,
                nodes,
                tally,
                provider,
                ..
            } = &service.discovery;
            let figures = service.score.as_ref().map(|score| &score.figures);
            vec![
                Cell::text(address),
                Cell::count(nodes.len()),
                Cell::count(tally.vantage_points),
                Cell::count(service.discovery.distinct_set_aside().len()),
                Cell::share(figures.and_then(|figures| figures.precision_authority)),
                Cell::share(figures.and_then(|figures| figures.recall)),
                Cell::maybe(provider.as_ref()),
                Cell::text(some_of(nodes.iter().map(|node| &node.name), 6)),
            ]
        };
        let columns = [
            "service",
            "nodes",
            "vantage points",
            "set aside",
            "precision",
            "recall",
            "provider",
            "most seen",
        ];
        Table::new(&columns, self.services.iter().map(row))
    }

    fn explanation(&self, medium: Medium) -> Page {
        let mut headlines = Vec::new();
        let mut parts = Vec::new();
        for &(service, node) in &self.explain {
            let service = &self.services[service];
            let headline = detail::headline(service, node);
            parts.extend((self.explain.len() > 1).then(|| Part::Chapter(headline.clone())));
            parts.extend(detail::parts(service, node, medium, true));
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
        let (title, headline) = if let [service] = &self.services[..] {
            parts.extend(service.parts(0, medium));
            (
                format!("nodes of {}", service.discovery.address),
                service.headline(),
            )
        } else {
            parts.push(Part::Table(self.overview()));
            let shown = match medium {
                Medium::Terminal if self.services.len() > SERVICES_IN_TERMINAL => 0,
                Medium::Browser => SERVICES_IN_BROWSER,
                _ => usize::MAX,
            };
            for (number, service) in self.services.iter().enumerate().take(shown) {
                parts.push(Part::Chapter(service.headline()));
                parts.extend(service.parts(number, medium));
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
            (
                format!("nodes of {services}"),
                format!("{services} show {} in all.", plural(nodes, "node")),
            )
        };
        for finding in &self.findings {
            let [Part::Heading(heading), points] = finding_parts(finding, usize::MAX) else {
                continue;
            };
            parts.extend([Part::Heading(format!("The audit finds: {heading}")), points]);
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

fn share_of(part: usize, whole: usize) -> String {
    percent(crate::discovery::score::ratio(part, whole))
}
