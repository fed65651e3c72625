//! The section on what the samples stand for.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::model::{Family, HOUR, grouped};
use crate::render::chart::Titles;
use crate::render::chart::series::{self, Palette};
use crate::render::page::{part_of, percent};
use crate::render::{Cell, Medium, Part};
use crate::report::traffic::{along, labels, steps};
use crate::traffic::coverage::{Coverage, CoverageBreakdown, SampledCount};

const KINDS: [&str; 3] = ["clients", "blocks", "ases"];
const NAMES: [&str; 3] = ["clients", "blocks", "ASes"];

fn sampled_counts(coverage: &Coverage, has_ases: bool) -> [Option<SampledCount>; 3] {
    [
        Some(coverage.clients),
        Some(coverage.blocks),
        has_ases.then_some(coverage.ases),
    ]
}

pub(super) fn json(all: &CoverageBreakdown, has_ases: bool) -> Value {
    let one = |mut object: Value, coverage: &Coverage| {
        object["samples"] = json!(coverage.samples);
        object["queries"] = json!(coverage.queries);
        object["tcp_share"] = json!(coverage.of_queries(coverage.tcp_queries));
        for (kind, sampled_count) in KINDS.into_iter().zip(sampled_counts(coverage, has_ases)) {
            object[kind] = sampled_count.map_or(Value::Null, |sampled_count| {
                json!({
                    "seen": sampled_count.seen,
                    "sampled": sampled_count.sampled,
                    "share": part_of(sampled_count.sampled, sampled_count.seen),
                    "share_of_queries": coverage.of_queries(sampled_count.queries),
                })
            });
        }
        object
    };
    let mut object = one(json!({}), &all.overall);
    for family in Family::ALL {
        object[family.key()] = one(json!({}), &all.families[family]);
    }
    object["hours"] = all
        .hours
        .iter()
        .map(|(hour, coverage)| one(json!({"hour": hour}), coverage))
        .collect();
    object
}

pub(super) fn parts(all: &CoverageBreakdown, has_ases: bool, medium: Medium) -> Vec<Part> {
    let row = |label: String, coverage: &Coverage| {
        let cells = sampled_counts(coverage, has_ases)
            .into_iter()
            .flat_map(|sampled_count| match sampled_count {
                Some(sampled_count) => [
                    Cell::Text(format!(
                        "{} of {} ({})",
                        grouped(sampled_count.sampled),
                        grouped(sampled_count.seen),
                        percent(part_of(sampled_count.sampled, sampled_count.seen))
                    )),
                    Cell::share(coverage.of_queries(sampled_count.queries)),
                ],
                None => [Cell::Empty, Cell::Empty],
            });
        [
            Cell::Text(label),
            Cell::count(coverage.samples),
            Cell::fine_share(coverage.of_queries(coverage.tcp_queries)),
        ]
        .into_iter()
        .chain(cells)
        .collect()
    };
    let columns = |first| {
        [
            first,
            "samples",
            "TCP share",
            "clients with a sample",
            "their queries",
            "blocks with a sample",
            "their queries",
            "ASes with a sample",
            "their queries",
        ]
    };
    let families = Family::ALL
        .map(Family::name)
        .into_iter()
        .zip(&all.families)
        .filter(|(_, coverage)| coverage.clients.seen > 0);
    let mut parts = Part::section(
        "Coverage",
        &columns("over"),
        families.map(|(name, coverage)| row(name.to_owned(), coverage)),
    );
    if all.hours.len() < 2 {
        return parts;
    }
    let of_blocks = || {
        all.hours
            .iter()
            .filter_map(|(_, hour)| hour.of_queries(hour.blocks.queries))
    };
    parts.push(Part::Text(format!(
        "The blocks with a sample sent {} of the queries in the worst hour, and {} in the best.",
        percent(of_blocks().reduce(f64::min)),
        percent(of_blocks().reduce(f64::max))
    )));
    let hours: BTreeMap<_, _> = all.hours.iter().copied().collect();
    let steps = steps(hours.keys().copied(), HOUR);
    let line = |(kind, name): (usize, &str)| {
        (
            name.to_owned(),
            along(&steps, &hours, |hour| {
                Some(100.0 * hour.of_queries(sampled_counts(hour, has_ases)[kind]?.queries)?)
            }),
        )
    };
    let lines = Vec::from_iter(
        NAMES
            .into_iter()
            .enumerate()
            .take(if has_ases { 3 } else { 2 })
            .map(line),
    );
    let titles = Titles {
        caption: "The queries of the clients, blocks and ASes that have a sample in the same hour.",
        x: "hour (UTC)",
        y: "queries (%)",
    };
    parts.push(Part::Drawing(series::lines(
        &titles,
        &labels(&steps),
        &lines,
        &Palette::in_order(NAMES, ""),
    )));
    if medium == Medium::TerminalInFull {
        parts.extend(Part::section(
            "Coverage by hour",
            &columns("hour"),
            all.hours
                .iter()
                .map(|(hour, coverage)| row(hour.to_string(), coverage)),
        ));
    }
    parts
}
