//! The report of `traffic latency`.

mod coverage;
mod data;
mod sections;

use std::collections::BTreeMap;

use serde_json::Value;

use super::transport;
use crate::model::{FAMILIES, Quantiles, Time};
use crate::render::{Cell, Medium, Page, Part, Report, Table};
use crate::traffic::clients::Placed;
use crate::traffic::coverage::Coverages;
use crate::traffic::findings::{Finding, MIN_SAMPLES};
use crate::traffic::latency::{Group, Latency, Summary};
use crate::traffic::transport::Transports;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Rank {
    Queries,
    Median,
    /// The interquartile range.
    Iqr,
}

impl Rank {
    /// Greater is first. A time from few samples comes after all others.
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
    pub(crate) placed: &'a Placed<'a>,
    pub(crate) coverage: Coverages,
    pub(crate) latency: Latency,
    pub(crate) findings: Vec<Finding>,
    pub(crate) transports: Vec<Transports>,
    pub(crate) split: Option<Time>,
    pub(crate) rank: Rank,
}

/// A node or an AS: its label, any longer name, and its figures.
type Entry<'a> = (String, Option<String>, &'a Group);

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

    fn nodes(&self, family: usize) -> Vec<Entry<'_>> {
        let ranked = self.ranked(&self.latency.nodes, |group| &group.families[family]);
        ranked
            .into_iter()
            .map(|(&node, group)| (self.placed.node(node).to_owned(), None, group))
            .collect()
    }

    fn ases(&self, family: usize) -> Vec<Entry<'_>> {
        let ranked = self.ranked(&self.latency.ases, |group| &group.families[family]);
        ranked
            .into_iter()
            .map(|(&asn, group)| (asn.to_string(), self.placed.as_name(asn), group))
            .collect()
    }
}

impl Report for LatencyReport<'_> {
    fn json(&self) -> Value {
        data::json(self)
    }

    fn rows(&self) -> Table {
        let mut rows = Vec::new();
        for (family, name) in FAMILIES.iter().enumerate() {
            for (is_as, (label, _, group)) in self
                .nodes(family)
                .into_iter()
                .map(|entry| (false, entry))
                .chain(self.ases(family).into_iter().map(|entry| (true, entry)))
            {
                let (summary, mut whose) =
                    (&group.families[family], [Cell::text(&label), Cell::Empty]);
                if is_as {
                    whose = [Cell::Empty, Cell::text(label.trim_start_matches("AS"))];
                }
                rows.push(
                    whose
                        .into_iter()
                        .chain([Cell::text(name), Cell::count(summary.samples)])
                        .chain(time_cells(summary))
                        .chain([Cell::count(summary.queries as usize)])
                        .collect(),
                );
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
        let mut parts = coverage::parts(&self.coverage, self.placed.origins.is_some(), medium);
        parts.extend(self.findings());
        if let Some(chart) = self.over_time().filter(|_| medium == Medium::Browser) {
            parts.extend([Part::heading("Over time"), chart]);
        }
        parts.extend(
            self.split
                .into_iter()
                .flat_map(|split| self.before_and_after(split)),
        );
        parts.extend((0..2).flat_map(|family| self.ranking("node", &self.nodes(family), family)));
        parts.extend((0..2).flat_map(|family| self.ranking("AS", &self.ases(family), family)));
        parts.extend(transport::parts(&self.transports));
        parts.extend(Part::caveats(self.caveats()));
        Page {
            title: "latency".to_owned(),
            headline: self.headline(),
            parts,
        }
    }
}
