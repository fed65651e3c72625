//! The monitor's findings as a table.

use super::status::StoredFinding;
use super::view::{Subject, View};
use crate::render::{Cell, Part};
use crate::report::audit::{finding_parts, severity_and_kind};

pub(super) const NAMES_IN_A_FINDING: usize = 20;

/// A page shows this many of the findings that have ended.
pub(crate) const MAX_ENDED_FINDINGS: usize = 200;

/// What the monitor adds to a finding's evidence.
pub(super) fn remarks(stored: &StoredFinding) -> Vec<Part> {
    let run = stored.first_run.map_or(String::new(), |run| {
        format!(
            " It began in run {run}, at {} UTC.",
            stored.tracked.since.to_the_minute()
        )
    });
    let seen = format!(
        "Last seen at {} UTC.{run}",
        stored.tracked.last_seen.to_the_minute()
    );
    let note = stored.silence.as_ref().and_then(|one| one.note.as_ref());
    let note = note.map(|note| Part::Text(format!("Silenced for this reason: {note}")));
    [Part::Text(seen)].into_iter().chain(note).collect()
}

fn detail(stored: &StoredFinding) -> Vec<Part> {
    let [_, points] = finding_parts(stored.finding(), NAMES_IN_A_FINDING);
    [points].into_iter().chain(remarks(stored)).collect()
}

/// On the site, a row leads to its finding's page. Elsewhere it opens to its evidence.
pub(super) fn table(heading: &str, findings: &[&StoredFinding], site: Option<&View>) -> Vec<Part> {
    let row = |stored: &&StoredFinding| {
        let (tracked, finding) = (&stored.tracked, stored.finding());
        let end = tracked
            .end
            .map(|(time, ending)| format!("{}, {}", time.to_the_minute(), ending.name()));
        vec![
            severity_and_kind(
                finding,
                site.map(|view| view.link_to(Subject::Finding(finding.id.clone()))),
            ),
            Cell::text(stored.place()),
            Cell::text(tracked.since.to_the_minute()),
            Cell::maybe(end.or(stored.quiet_reason())),
            Cell::text(&stored.watch),
            Cell::text(&finding.id),
        ]
    };
    let columns = ["finding", "at", "since", "until", "watch", "id"];
    let mut parts = Part::section(heading, &columns, findings.iter().map(row));
    if let [_, Part::Table(table)] = &mut parts[..] {
        for (row, stored) in table.rows.iter_mut().zip(findings) {
            row.detail = if site.is_some() {
                Vec::new()
            } else {
                detail(stored)
            };
            row.anchor = Some(stored.anchor());
        }
    }
    parts
}

/// `ended` has one more than is shown if the history has further ones.
pub(super) fn ended_table(ended: &[StoredFinding], site: Option<&View>) -> Vec<Part> {
    let shown = Vec::from_iter(ended.iter().take(MAX_ENDED_FINDINGS));
    let mut parts = table("Findings that have ended", &shown, site);
    if ended.len() > shown.len() {
        parts.push(Part::Text(format!(
            "These are the last {MAX_ENDED_FINDINGS}. An earlier period has the others."
        )));
    }
    parts
}
