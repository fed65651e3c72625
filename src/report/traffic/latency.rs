//! The report of `traffic latency`.

mod coverage;
mod data;
mod sections;

use std::collections::BTreeMap;

use serde_json::Value;

use super::transport;
use crate::model::{Asn, Block, Family, Quantiles, Time};
use crate::render::{Cell, Medium, Page, Part, Report, Table};
use crate::traffic::clients::LocatedTraffic;
use crate::traffic::coverage::CoverageBreakdown;
use crate::traffic::findings::{Finding, MIN_SAMPLES};
use crate::traffic::latency::{Group, Latency, Summary};
use crate::traffic::transport::TransportComparison;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Rank {
    Queries,
    Median,
    /// The interquartile range.
    Iqr,
}

impl Rank {
    /// A greater key ranks higher. A time from too few samples ranks below all others.
    fn key(self, summary: &Summary) -> f64 {
        let of_times = |value: fn(Quantiles) -> f64| {
            summary
                .times
                .filter(|_| summary.samples >= MIN_SAMPLES)
                .map_or(-1.0, value)
        };
        match self {
            Self::Queries => summary.queries as f64,
            Self::Median => of_times(|times| times.median),
            Self::Iqr => of_times(Quantiles::iqr),
        }
    }
}

pub(crate) struct LatencyReport<'a> {
    pub(crate) located: &'a LocatedTraffic<'a>,
    pub(crate) coverage: CoverageBreakdown,
    pub(crate) latency: Latency,
    pub(crate) findings: Vec<Finding>,
    pub(crate) transports: Vec<TransportComparison>,
    pub(crate) split: Option<Time>,
    pub(crate) rank: Rank,
}

/// What a ranking lists.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Subject {
    Nodes,
    Ases,
    Blocks,
}

/// A node, an AS or a block in a ranking.
struct Entry<'a> {
    /// The node's name, or the AS's number as in `AS64496`.
    label: String,
    as_name: Option<String>,
    group: &'a Group,
}

fn time_cells(summary: &Summary) -> [Cell; 4] {
    let parts: [fn(Quantiles) -> f64; 4] = [
        |times| times.median,
        |times| times.p25,
        |times| times.p75,
        Quantiles::iqr,
    ];
    parts.map(|part| Cell::number(summary.times.map(part), 1))
}

impl LatencyReport<'_> {
    fn ranked<'g, K>(
        &self,
        groups: &'g BTreeMap<K, Group>,
        summary: impl Fn(&Group) -> &Summary,
    ) -> Vec<(&'g K, &'g Group)> {
        let mut ranked = Vec::from_iter(
            groups
                .iter()
                .filter(|(_, group)| summary(group).samples > 0 || summary(group).queries > 0),
        );
        let key = |group| (self.rank.key(summary(group)), summary(group).samples);
        ranked.sort_by(|a, b| {
            key(b.1)
                .partial_cmp(&key(a.1))
                .unwrap_or(std::cmp::Ordering::Equal)
        });
        ranked
    }

    fn nodes(&self, family: Family) -> Vec<Entry<'_>> {
        let ranked = self.ranked(&self.latency.nodes, |group| &group.families[family]);
        ranked
            .into_iter()
            .map(|(&node, group)| Entry {
                label: self.located.node(node).to_owned(),
                as_name: None,
                group,
            })
            .collect()
    }

    fn blocks(&self, family: Family) -> Vec<Entry<'_>> {
        let entry = |(block, group): (&Block, _)| Entry {
            label: block.to_string(),
            as_name: self.asn_of(*block).map(|asn| asn.to_string()),
            group,
        };
        self.ranked(&self.latency.blocks, |group| &group.families[family])
            .into_iter()
            .map(entry)
            .collect()
    }

    fn asn_of(&self, block: Block) -> Option<Asn> {
        self.located.origins?.asn_of(block.prefix())
    }

    fn ases(&self, family: Family) -> Vec<Entry<'_>> {
        let ranked = self.ranked(&self.latency.ases, |group| &group.families[family]);
        ranked
            .into_iter()
            .map(|(&asn, group)| Entry {
                label: asn.to_string(),
                as_name: self.located.as_name(asn),
                group,
            })
            .collect()
    }
}

impl Report for LatencyReport<'_> {
    fn json(&self) -> Value {
        data::json(self)
    }

    fn long_list(&self) -> Option<(&'static str, Box<dyn Iterator<Item = Value> + '_>)> {
        Some(("blocks", Box::new(data::blocks(self))))
    }

    fn rows(&self) -> Table {
        let mut rows = Vec::new();
        for family in Family::ALL {
            let mut add_row = |node: Cell, asn: Cell, group: &Group| {
                let summary = &group.families[family];
                let mut row = vec![
                    node,
                    asn,
                    Cell::text(family.key()),
                    Cell::count(summary.samples),
                ];
                row.extend(time_cells(summary));
                row.push(Cell::count(summary.queries as usize));
                rows.push(row);
            };
            for entry in self.nodes(family) {
                add_row(Cell::text(&entry.label), Cell::Empty, entry.group);
            }
            for entry in self.ases(family) {
                let number = entry.label.trim_start_matches("AS");
                add_row(Cell::Empty, Cell::text(number), entry.group);
            }
        }
        Table::new(
            &[
                "node",
                "asn",
                "family",
                "samples",
                "median_ms",
                "p25_ms",
                "p75_ms",
                "iqr_ms",
                "queries",
            ],
            rows,
        )
    }

    fn page(&self, medium: Medium) -> Page {
        let mut parts = coverage::parts(&self.coverage, self.located.origins.is_some(), medium);
        parts.extend(self.findings());
        if let Some(chart) = self.over_time().filter(|_| medium.is_browser()) {
            parts.extend([Part::heading("Over time"), chart]);
            parts.extend(self.nodes_over_time());
        }
        parts.extend(
            self.split
                .into_iter()
                .flat_map(|split| self.before_and_after(split)),
        );
        for subject in [Subject::Nodes, Subject::Ases, Subject::Blocks] {
            for family in Family::ALL {
                parts.extend(self.ranking(subject, family));
            }
        }
        parts.extend(
            self.curve_of_ases()
                .into_iter()
                .filter(|_| medium.is_browser()),
        );
        parts.extend(transport::parts(&self.transports));
        parts.extend(Part::caveats(self.caveats()));
        Page {
            title: "latency".to_owned(),
            headline: self.headline(),
            parts,
        }
    }
}
