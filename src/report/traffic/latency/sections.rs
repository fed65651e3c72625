//! The words, tables and charts of `traffic latency`.

use std::collections::BTreeMap;

use super::{Entry, LatencyReport, Subject, time_cells};
use crate::model::{Family, Quantiles, Time, plural, ratio, some_of};
use crate::render::chart::distributions::{self, Curve};
use crate::render::chart::series::{self, Palette};
use crate::render::chart::{self, Titles};
use crate::render::page::percent;
use crate::render::{Cell, Part};
use crate::report::traffic::{along, labels, steps};
use crate::traffic::findings::MIN_SAMPLES;
use crate::traffic::latency::Summary;

/// A chart shows this many entries from the top of a ranking.
const CHARTED: usize = 12;

impl LatencyReport<'_> {
    pub(super) fn headline(&self) -> String {
        let all = &self.latency.overall.all;
        let coverage = &self.coverage.overall;
        let Some(times) = all.times else {
            return format!(
                "There is no TCP handshake to take an RTT from among {}.",
                plural(all.queries as usize, "query")
            );
        };
        let mut kinds = Vec::from_iter(self.findings.iter().map(|finding| finding.kind.name()));
        kinds.dedup();
        format!(
            "The median RTT is {:.1} ms, based on {} from blocks that send {} of the queries. {}",
            times.median,
            plural(all.samples, "handshake"),
            percent(coverage.of_queries(coverage.blocks.queries)),
            match self.findings.len() {
                0 => "There is no finding.".to_owned(),
                count => format!("{}: {}.", plural(count, "finding"), some_of(kinds, 4)),
            }
        )
    }

    pub(super) fn findings(&self) -> Vec<Part> {
        let mut parts = Vec::new();
        for finding in &self.findings {
            let whose = finding.asn.map_or(String::new(), |asn| format!("{asn} "));
            let family = Family::of(finding.service).name();
            let doubt = if finding.cause_is_sure {
                ""
            } else {
                ", cause unsure"
            };
            let ended = if finding.until.is_some() {
                ", ended"
            } else {
                ""
            };
            parts.push(Part::Heading(format!(
                "{}: {whose}at {}, {family}{ended}{doubt}",
                finding.kind.name(),
                finding.node
            )));
            parts.push(Part::Points(
                finding
                    .evidence
                    .iter()
                    .cloned()
                    .chain([format!("Remedy: {}", finding.remedy)])
                    .collect(),
            ));
        }
        parts
    }

    pub(super) fn ranking(&self, subject: Subject, family: Family) -> Vec<Part> {
        let (title, first_column, entries) = match subject {
            Subject::Nodes => ("Nodes", "node", self.nodes(family)),
            Subject::Ases => ("ASes", "AS", self.ases(family)),
            Subject::Blocks => ("Blocks", "block", self.blocks(family)),
        };
        let total = self.latency.overall.families[family].queries as f64;
        let is_of_clients = subject != Subject::Nodes;
        let row = |Entry {
                       label,
                       as_name,
                       group,
                   }: &Entry<'_>| {
            let summary = &group.families[family];
            let top = group.top_node[family]
                .filter(|_| is_of_clients)
                .map(|(node, queries)| {
                    format!(
                        "{} {}",
                        self.located.node(node),
                        percent(ratio(queries as f64, summary.queries as f64))
                    )
                });
            let ases = if is_of_clients || self.located.origins.is_none() {
                Cell::Empty
            } else {
                Cell::count(group.ases[family])
            };
            let volume = [
                Cell::count(summary.samples),
                Cell::count(summary.queries as usize),
                Cell::fine_share(ratio(summary.queries as f64, total)),
            ];
            [Cell::text(label)]
                .into_iter()
                .chain(time_cells(summary))
                .chain(volume)
                .chain([ases, Cell::maybe(top), Cell::maybe(as_name.as_ref())])
                .collect()
        };
        let columns = [
            first_column,
            "median ms",
            "p25",
            "p75",
            "IQR",
            "samples",
            "queries",
            "share",
            "ASes",
            "top node",
            "name",
        ];
        let heading = format!("{title} over {}", family.name());
        let mut parts = Part::section(&heading, &columns, entries.iter().map(row));
        let range = |Entry { label, group, .. }: &Entry<'_>| {
            Some((
                label.clone(),
                group.families[family].times?,
                ratio(group.families[family].queries as f64, total),
            ))
        };
        let ranges = Vec::from_iter(entries.iter().filter_map(range).take(CHARTED));
        let titles = Titles {
            caption: &format!(
                "{heading}: median, quartiles, and whiskers to the 10th and 90th percentile. \
                 On the right, the share of the queries."
            ),
            x: "RTT (ms)",
            y: "",
        };
        parts.extend(
            (!ranges.is_empty()).then(|| Part::Drawing(chart::ranges::draw(&titles, &ranges))),
        );
        parts
    }

    pub(super) fn before_and_after(&self, split: Time) -> Vec<Part> {
        let mut rows = Vec::new();
        for family in Family::ALL {
            let overall = Entry {
                label: "all".to_owned(),
                as_name: None,
                group: &self.latency.overall,
            };
            let entries = [overall]
                .into_iter()
                .chain(self.nodes(family))
                .chain(self.ases(family).into_iter().take(CHARTED));
            for Entry { label, group, .. } in entries {
                if group.families[family].samples == 0 {
                    continue;
                }
                let sides = &group.sides[family];
                let [before, after] = sides.map(|side| side.times.map(|times| times.median));
                let times = [
                    before,
                    after,
                    after.zip(before).map(|(after, before)| after - before),
                ]
                .into_iter()
                .chain(sides.map(|side| side.times.map(Quantiles::iqr)));
                rows.push(
                    [Cell::Text(label), Cell::text(family.name())]
                        .into_iter()
                        .chain(times.map(|ms| Cell::number(ms, 1)))
                        .chain(sides.map(|side| Cell::count(side.samples)))
                        .collect(),
                );
            }
        }
        let columns = [
            "for",
            "over",
            "median before",
            "median after",
            "change",
            "IQR before",
            "IQR after",
            "samples before",
            "samples after",
        ];
        Part::section(&format!("Before and after {split}"), &columns, rows)
    }

    pub(super) fn over_time(&self) -> Option<Part> {
        let series: BTreeMap<Time, [Summary; 2]> = self.latency.series.iter().copied().collect();
        let steps = steps(series.keys().copied(), self.latency.step);
        let line = |family: Family| {
            (
                family.name().to_owned(),
                along(&steps, &series, |step| Some(step[family].times?.median)),
            )
        };
        let lines = Vec::from_iter(
            Family::ALL
                .into_iter()
                .filter(|family| self.latency.overall.families[*family].samples > 0)
                .map(line),
        );
        let titles = Titles {
            caption: &format!(
                "The median RTT in steps of {}.",
                plural(self.latency.step as usize / 60, "minute")
            ),
            x: "time (UTC)",
            y: "RTT (ms)",
        };
        (series.len() > 2).then(|| {
            Part::Drawing(series::lines(
                &titles,
                &labels(&steps),
                &lines,
                &Palette::in_order(Family::ALL.map(Family::name), ""),
            ))
        })
    }

    pub(super) fn nodes_over_time(&self) -> Option<Part> {
        let steps = steps(
            self.latency.series.iter().map(|&(time, _)| time),
            self.latency.step,
        );
        let by_node = &self.latency.series_by_node;
        let line = |(&node, medians)| {
            (
                self.located.node(node).to_owned(),
                along(&steps, medians, |&ms| Some(ms)),
            )
        };
        let weights = self
            .latency
            .nodes
            .iter()
            .map(|(&node, group)| (self.located.node(node), group.all.samples as f64));
        let titles = Titles {
            caption: "The median RTT at each node.",
            x: "time (UTC)",
            y: "RTT (ms)",
        };
        let lines = Vec::from_iter(by_node.iter().map(line));
        let palette = Palette::new(weights, "other nodes");
        (lines.len() > 1)
            .then(|| Part::Drawing(series::lines(&titles, &labels(&steps), &lines, &palette)))
    }

    pub(super) fn curve_of_ases(&self) -> Vec<Part> {
        let mut ases = Vec::from_iter(self.latency.ases.values().map(|group| group.all));
        ases.sort_by_key(|one| std::cmp::Reverse(one.queries));
        let by_rank = |value: fn(&Summary) -> f64| (1..).map(f64::from).zip(ases.iter().map(value));
        let curves = [
            Curve::weighted("queries", by_rank(|one| one.queries as f64)),
            Curve::weighted("handshakes", by_rank(|one| one.samples as f64)),
        ];
        let titles = Titles {
            caption: "The share of the queries and of the handshakes that the busiest ASes send.",
            x: "ASes, the busiest first",
            y: "cumulative %",
        };
        match ases.len() {
            0 | 1 => Vec::new(),
            _ => vec![
                Part::heading("The busiest ASes"),
                Part::Drawing(distributions::draw(&titles, &curves)),
            ],
        }
    }

    pub(super) fn caveats(&self) -> Vec<String> {
        let services = &self.located.traffic.services;
        let mixes_services = Family::ALL.into_iter().any(|family| {
            let is_of_family = |service: &&_| Family::of(**service) == family;
            services.iter().filter(is_of_family).count() > 1
        });
        let mut caveats = vec![format!(
            "The RTTs are those of the clients that use TCP, and each handshake counts once. A \
             finding needs at least {MIN_SAMPLES} samples."
        )];
        let mut add = |caveat: &str| caveats.push(caveat.to_owned());
        if self.located.origins.is_none() {
            add(
                "Without --asn, clients are not grouped by AS, and `shift` is the only kind \
                 of finding that can be detected.",
            );
        } else if !self.located.has_places {
            add("Without --geo, a nearer node is known only where the same AS reaches it.");
        }
        if mixes_services {
            add("The tables mix several services. --service picks one.");
        }
        caveats
    }
}
