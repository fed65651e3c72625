//! The report of `audit`.

use serde_json::{Value, json};

use crate::audit::{Audit, Finding};
use crate::model::{grouped, plural, some_of};
use crate::render::{Cell, Medium, Page, Part, Report, Table};

/// A terminal spells out this many findings, the gravest first, and this many items of each list.
const FINDINGS_IN_TERMINAL: usize = 12;
const ITEMS_IN_TERMINAL: usize = 6;

/// A finding's heading and points.
pub(super) fn finding_parts(finding: &Finding, most: usize) -> [Part; 2] {
    let heading = format!(
        "{} at {}",
        finding.kind.name(),
        some_of(&finding.addresses, most)
    );
    let lists = [
        ("seen from", some_of(&finding.vantage_points, most)),
        ("identifiers", some_of(&finding.identifiers, most)),
        ("routers", some_of(&finding.routers, most)),
    ];
    let lists = lists
        .into_iter()
        .filter(|(_, list)| !list.is_empty())
        .map(|(label, list)| format!("{label}: {list}"));
    [
        Part::Heading(heading),
        Part::Points(finding.evidence.iter().cloned().chain(lists).collect()),
    ]
}

impl Audit {
    fn counts(&self) -> Vec<(String, String)> {
        let kinds = self.findings.chunk_by(|a, b| a.kind == b.kind);
        kinds
            .map(|same| (same[0].kind.name().to_owned(), grouped(same.len())))
            .collect()
    }

    fn headline(&self) -> String {
        let scope = format!(
            "{} of {}",
            plural(self.nodes, "node"),
            plural(self.services, "service")
        );
        let kinds: Vec<_> = self
            .counts()
            .into_iter()
            .map(|(kind, count)| format!("{count} {kind}"))
            .collect();
        match self.findings.len() {
            0 => format!("No finding among {scope}, in what could be checked."),
            count => format!(
                "{} among {scope}: {}.",
                plural(count, "finding"),
                kinds.join(", ")
            ),
        }
    }

    fn browser_table(&self) -> Table {
        let row = |finding: &Finding| {
            vec![
                Cell::text(finding.kind.name()),
                Cell::list(&finding.addresses),
                Cell::count(finding.vantage_points.len()),
                Cell::list(&finding.identifiers),
                Cell::maybe(finding.evidence.first()),
            ]
        };
        let mut table = Table::new(
            &[
                "kind",
                "services",
                "vantage points",
                "identifiers",
                "evidence",
            ],
            self.findings.iter().map(row),
        );
        for (row, finding) in table.rows.iter_mut().zip(&self.findings) {
            row.detail = finding_parts(finding, usize::MAX).into();
        }
        table
    }
}

impl Report for Audit {
    fn json(&self) -> Value {
        let finding = |finding: &Finding| {
            json!({
                "kind": finding.kind.name(),
                "addresses": finding.addresses,
                "vantage_points": finding.vantage_points,
                "identifiers": finding.identifiers,
                "routers": finding.routers,
                "evidence": finding.evidence,
            })
        };
        let unchecked = self
            .unchecked
            .iter()
            .map(|(what, addresses)| json!({"what": what, "addresses": addresses}));
        json!({
            "findings": self.findings.iter().map(finding).collect::<Vec<_>>(),
            "unchecked": unchecked.collect::<Vec<_>>(),
            "service_count": self.services,
            "node_count": self.nodes,
        })
    }

    fn rows(&self) -> Table {
        let row = |finding: &Finding| {
            vec![
                Cell::text(finding.kind.name()),
                Cell::list(&finding.addresses),
                Cell::list(&finding.vantage_points),
                Cell::list(&finding.identifiers),
                Cell::list(&finding.routers),
                Cell::list(&finding.evidence),
            ]
        };
        Table::new(
            &[
                "kind",
                "addresses",
                "vantage_points",
                "identifiers",
                "routers",
                "evidence",
            ],
            self.findings.iter().map(row),
        )
    }

    fn page(&self, medium: Medium) -> Page {
        let mut parts = Vec::new();
        match medium {
            Medium::Browser if self.findings.is_empty() => {}
            Medium::Browser => parts.extend([
                Part::Figures(self.counts()),
                Part::heading("Findings"),
                Part::Table(self.browser_table()),
            ]),
            Medium::TerminalInFull => parts.extend(
                self.findings
                    .iter()
                    .flat_map(|finding| finding_parts(finding, usize::MAX)),
            ),
            Medium::Terminal => {
                let first = self.findings.iter().take(FINDINGS_IN_TERMINAL);
                parts.extend(first.flat_map(|finding| finding_parts(finding, ITEMS_IN_TERMINAL)));
                let more = self.findings.len().saturating_sub(FINDINGS_IN_TERMINAL);
                parts.extend((more > 0).then(|| {
                    Part::Text(format!(
                        "... and {} more; --all shows everything",
                        grouped(more)
                    ))
                }));
            }
        }
        let gaps =
            self.unchecked
                .iter()
                .map(|(what, addresses)| match addresses.len() == self.services {
                    true => (*what).to_owned(),
                    false => format!("{what}; at {}", some_of(addresses, 3)),
                });
        if !self.unchecked.is_empty() {
            parts.extend([
                Part::heading("What could not be checked"),
                Part::Points(gaps.collect()),
            ]);
        }
        Page {
            title: "audit".to_owned(),
            headline: self.headline(),
            parts,
        }
    }
}
