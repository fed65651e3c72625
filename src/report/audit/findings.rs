//! Findings, as `audit` and `monitor` show them.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::audit::{Evidence, Finding, Severity};
use crate::model::{plural, some_of};
use crate::render::{Cell, Medium, Part, Table, Tone};

/// More findings than this of one kind and severity are shown as one.
const LIKE_FINDINGS: usize = 3;

/// A terminal shows this many items of each list.
const ITEMS_IN_TERMINAL: usize = 6;

pub(crate) fn finding_json(finding: &Finding) -> Value {
    json!({
        "id": finding.id,
        "kind": finding.kind,
        "severity": finding.severity,
        "addresses": finding.addresses,
        "nodes": finding.nodes,
        "vantage_points": finding.vantage_points,
        "identifiers": finding.identifiers,
        "routers": finding.routers,
        "checks": finding.checks,
        "evidence": finding.evidence,
        "further_evidence": finding.further_evidence,
        "advice": finding.advice(),
        "blame": finding.blame,
        "command": finding.command(),
        "parts": &finding.parts | &finding.former_ids,
    })
}

/// The table for CSV.
pub(crate) fn finding_rows(findings: &[Finding]) -> Table {
    let row = |finding: &Finding| {
        vec![
            Cell::text(finding.kind.name()),
            Cell::list(&finding.addresses),
            Cell::list(&finding.vantage_points),
            Cell::list(&finding.identifiers),
            Cell::list(&finding.routers),
            Cell::list(finding.evidence.iter().chain(&finding.further_evidence)),
            Cell::text(&finding.id),
            Cell::text(finding.severity.name()),
            Cell::text(finding.advice()),
        ]
    };
    let columns = [
        "kind",
        "addresses",
        "vantage_points",
        "identifiers",
        "routers",
        "evidence",
        "id",
        "severity",
        "advice",
    ];
    Table::new(&columns, findings.iter().map(row))
}

impl Severity {
    pub(crate) fn tone(self) -> Tone {
        match self {
            Self::Notice => Tone::Notice,
            Self::Warning => Tone::Warning,
            Self::Critical => Tone::Critical,
        }
    }
}

pub(crate) fn severity_and_kind(finding: &Finding, link: Option<String>) -> Cell {
    let text = format!("{}: {}", finding.severity.name(), finding.kind.name());
    Cell::marked(text, Some(finding.severity.tone()), link)
}

/// A finding's heading and points. Each list shows at most `most` items.
pub(crate) fn finding_parts(finding: &Finding, most: usize) -> [Part; 2] {
    let mut heading = format!("{}: {}", finding.severity.name(), finding.kind.name());
    if !finding.addresses.is_empty() {
        heading += &format!(" at {}", some_of(&finding.addresses, most));
    }
    let lists = [
        ("nodes", some_of(&finding.nodes, most)),
        ("seen from", some_of(&finding.vantage_points, most)),
        ("identifiers", some_of(&finding.identifiers, most)),
        ("routers", some_of(&finding.routers, most)),
        ("id", finding.id.clone()),
        ("repeat", finding.command().unwrap_or_default()),
        ("next", finding.advice().to_owned()),
    ];
    let lists = lists
        .into_iter()
        .filter(|(_, list)| !list.is_empty())
        .map(|(label, list)| format!("{label}: {list}"));
    let further = match finding.further_evidence.len() {
        count if count > most => vec![format!(
            "and {} of evidence; --all shows them",
            plural(count, "more line")
        )],
        _ => (finding.further_evidence.iter().map(Evidence::to_string)).collect(),
    };
    let evidence = finding
        .evidence
        .iter()
        .map(Evidence::to_string)
        .chain(further);
    [
        Part::Heading(heading),
        Part::Points(evidence.chain(lists).collect()),
    ]
}

/// Several like findings as one, for people to read.
fn summary(like: &[Finding]) -> Finding {
    let mut whole = like[0].clone();
    if like.len() == 1 {
        return whole;
    }
    for finding in like {
        whole.addresses.extend(&finding.addresses);
        whole.nodes.extend(finding.nodes.iter().cloned());
        whole
            .vantage_points
            .extend(finding.vantage_points.iter().cloned());
        whole
            .identifiers
            .extend(finding.identifiers.iter().cloned());
        whole.routers.extend(&finding.routers);
    }
    let ids = BTreeSet::from_iter(like.iter().map(|finding| &finding.id));
    whole.id = some_of(ids, LIKE_FINDINGS);
    whole.further_evidence.clear();
    whole.evidence = vec![Evidence::Text(format!(
        "{}, such as: {}",
        plural(like.len(), "similar finding"),
        like[0].sentences().join("; ")
    ))];
    whole
}

/// The findings must be sorted, the gravest first.
pub(crate) fn findings_section(heading: &str, findings: &[Finding], medium: Medium) -> Vec<Part> {
    let like = findings.chunk_by(|a, b| (a.kind, a.severity) == (b.kind, b.severity));
    let rows = like.flat_map(|like| {
        like.chunks(if like.len() > LIKE_FINDINGS {
            like.len()
        } else {
            1
        })
    });
    match medium {
        _ if findings.is_empty() => Vec::new(),
        Medium::TerminalInFull => findings
            .iter()
            .flat_map(|finding| finding_parts(finding, usize::MAX))
            .collect(),
        Medium::Terminal => rows
            .flat_map(|like| finding_parts(&summary(like), ITEMS_IN_TERMINAL))
            .collect(),
        Medium::Browser | Medium::BrowserInFull => {
            let rows = Vec::from_iter(rows);
            let cells = |like: &&[Finding]| {
                let whole = summary(like);
                let place = if whole.nodes.is_empty() {
                    Cell::list(&whole.addresses)
                } else {
                    Cell::list(&whole.nodes)
                };
                vec![
                    severity_and_kind(&whole, None),
                    place,
                    Cell::count(whole.vantage_points.len()),
                    Cell::maybe(whole.evidence.first()),
                ]
            };
            let mut table = Table::new(
                &["finding", "at", "vantage points", "evidence"],
                rows.iter().map(cells),
            );
            for (row, like) in table.rows.iter_mut().zip(rows) {
                row.detail = like
                    .iter()
                    .flat_map(|finding| finding_parts(finding, usize::MAX))
                    .collect();
            }
            vec![Part::heading(heading), Part::Table(table)]
        }
    }
}
