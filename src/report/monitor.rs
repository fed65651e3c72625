//! The report of `monitor`: what is wrong now, what has changed, and how the services have fared.

mod addresses;
mod drawings;
mod metrics;
mod service_levels;
mod status;

use std::cmp::Reverse;
use std::collections::BTreeSet;

use maud::html;
use serde_json::{Value, json};

pub(crate) use self::status::{
    Accepted, NodeHistory, NodeRun, RunSummary, ServiceHistory, ServiceRun, Silence, StoredFinding,
    WatchStatus,
};
use super::audit::{finding_parts, finding_rows, findings_section, severity_and_kind};
use crate::audit::tracking::Ending;
use crate::audit::{Finding, Severity, is_data_id};
use crate::model::{Time, grouped, plural, some_of};
use crate::render::{Cell, Medium, Page, Part, Report, Table, html};

/// A table of findings has at most this many rows. The gravest come first.
const MAX_FINDINGS: usize = 300;

const NAMES_IN_A_FINDING: usize = 20;

pub(crate) struct Status {
    pub(crate) now: Time,
    /// The seconds before each watch's last run that were read. With 0, there is only that run.
    period: u32,
    undelivered: usize,
    pub(crate) watches: Vec<WatchStatus>,
    /// The open findings that belong to no watch.
    pub(crate) own_findings: Vec<StoredFinding>,
    /// For `--once`, the findings that have just alerted or ended.
    pub(crate) changes: Option<Vec<StoredFinding>>,
}

fn plain(findings: &[&StoredFinding]) -> Vec<Finding> {
    findings
        .iter()
        .map(|stored| stored.tracked.finding.clone())
        .collect()
}

impl Status {
    pub(crate) fn new(now: Time, period: u32, undelivered: usize) -> Self {
        Self {
            now,
            period,
            undelivered,
            watches: Vec::new(),
            own_findings: Vec::new(),
            changes: None,
        }
    }

    /// The gravest first.
    fn open(&self) -> Vec<&StoredFinding> {
        let mut open = self
            .watches
            .iter()
            .flat_map(|watch| &watch.open)
            .chain(&self.own_findings)
            .collect::<Vec<_>>();
        open.sort_by_key(|open| {
            (
                Reverse(open.tracked.finding.severity),
                open.tracked.finding.kind,
                open.tracked.since,
            )
        });
        open
    }

    fn new_and_continuing(&self) -> (Vec<&StoredFinding>, Vec<&StoredFinding>) {
        let changed = BTreeSet::from_iter(self.changes.iter().flatten().map(|change| change.row));
        self.open()
            .into_iter()
            .partition(|open| changed.contains(&open.row))
    }

    fn resolved(&self) -> Vec<&StoredFinding> {
        let changes = self.changes.iter().flatten();
        let mut ended = Vec::from_iter(changes.filter(|change| {
            change
                .tracked
                .end
                .is_some_and(|(_, ending)| ending != Ending::Escalated)
        }));
        ended.sort_by_key(|ended| {
            (
                Reverse(ended.tracked.finding.severity),
                ended.tracked.since,
                &ended.watch,
            )
        });
        ended
    }

    /// It may have ended again.
    pub(crate) fn has_warning_fired(&self) -> bool {
        let mut changes = self.changes.iter().flatten();
        changes.any(|one| one.tracked.end.is_none() && one.finding().severity >= Severity::Warning)
    }

    /// The open findings of `warning` and above, and the notices.
    fn grave_and_notices(&self) -> (Vec<&StoredFinding>, Vec<&StoredFinding>) {
        let is_grave = |open: &&StoredFinding| open.finding().severity > Severity::Notice;
        self.open().into_iter().partition(is_grave)
    }

    pub(crate) fn metrics(&self) -> String {
        metrics::render(
            &self.watches,
            &self.own_findings,
            self.undelivered,
            self.now,
        )
    }

    /// A page that is served has links to other periods.
    pub(crate) fn html(&self, is_served: bool) -> String {
        let mut page = self.page(Medium::Browser);
        if is_served {
            let periods = [
                ("6h", "6 hours"),
                ("1d", "a day"),
                ("7d", "a week"),
                ("30d", "30 days"),
            ];
            let links = html! { nav { "Show" @for (period, words) in periods { a href={ "?period=" (period) } { (words) } " " } } };
            page.parts.insert(1, Part::Drawing(links));
        }
        page.cut_tables(html::MAX_ROWS);
        html::render(&page)
    }

    fn headline(&self) -> String {
        let (grave, notices) = self.grave_and_notices();
        let (silenced, grave): (Vec<_>, Vec<_>) =
            grave.into_iter().partition(|one| one.silence.is_some());
        let (unconfirmed, grave): (Vec<_>, Vec<_>) =
            grave.into_iter().partition(|one| one.is_unconfirmed());
        let quiet = [("silenced", silenced), ("not confirmed yet", unconfirmed)];
        let mut quiet = quiet.iter().filter_map(|(state, all)| match &all[..] {
            [] => None,
            [only] => Some(format!(
                "one finding is open but {}: {}",
                only.quiet_reason()?,
                only.summary()
            )),
            [first, ..] => Some(format!(
                "{} findings are open but {state}, among them {}",
                grouped(all.len()),
                first.summary()
            )),
        });
        let unmeasured = self
            .watches
            .iter()
            .filter(|watch| watch.runs.is_empty())
            .count();
        let services = self.watches.iter().flat_map(|watch| watch.services.keys());
        let services = BTreeSet::from_iter(services).len();
        let mut sentence = match &grave[..] {
            [] if let Some(clause) = quiet.next() => clause[..1].to_uppercase() + &clause[1..],
            [] if services == 0 => {
                return "Nothing is known yet, because no run has been recorded.".to_owned();
            }
            [] => format!(
                "No warning or critical finding is open at {}",
                plural(services, "service")
            ),
            [only] => format!("One finding needs attention: {}", only.summary()),
            [first, ..] => format!(
                "{} findings need attention, and the most severe is this: {}",
                grave.len(),
                first.summary()
            ),
        };
        sentence.extend(quiet.map(|clause| format!("; {clause}")));
        if !notices.is_empty() {
            sentence += &format!(
                "; there {} {}",
                if notices.len() == 1 { "is" } else { "are" },
                plural(notices.len(), "notice")
            );
        }
        if unmeasured > 0 {
            sentence += &format!("; {} had no run yet", plural(unmeasured, "watch"));
        }
        sentence + "."
    }

    fn provenance(&self) -> Part {
        let period = match self.period as usize {
            seconds if seconds.is_multiple_of(86_400) => plural(seconds / 86_400, "day"),
            seconds => plural(seconds.div_ceil(3600), "hour"),
        };
        let last_run = |watch: &WatchStatus| {
            Some(format!(
                "{} at {} UTC",
                watch.name,
                watch.runs.last()?.time.to_the_minute()
            ))
        };
        let last_runs = match some_of(self.watches.iter().filter_map(last_run), 3) {
            runs if runs.is_empty() => runs,
            runs => format!(" Last measured: {runs}."),
        };
        Part::Text(format!(
            "This report was made at {} UTC, and covers up to {period} before each watch's last run.{last_runs}",
            self.now.to_the_minute()
        ))
    }

    fn watches_section(&self) -> Vec<Part> {
        let row = |watch: &WatchStatus| {
            let last = watch.runs.last();
            let nodes = watch.services.values().flat_map(|service| &service.nodes);
            let nodes = nodes.filter(|node| {
                !node.name.is_empty()
                    && watch.latest(node).is_some_and(|run| run.vantage_points > 0)
            });
            let asked = watch
                .services
                .values()
                .filter_map(|service| service.runs.last())
                .map(|run| run.asked as usize);
            vec![
                Cell::text(&watch.name),
                Cell::text(last.map_or("none yet".to_owned(), |run| run.time.to_string())),
                Cell::count(watch.services.len()),
                Cell::count(nodes.count()),
                Cell::count(asked.max().unwrap_or(0)),
                Cell::maybe(last.map(|run| {
                    format!(
                        "{} of {}",
                        grouped(run.checks_made as usize),
                        grouped(run.checks as usize)
                    )
                })),
            ]
        };
        Part::section(
            "Watches",
            &[
                "watch",
                "last run",
                "services",
                "nodes",
                "vantage points",
                "checks made",
            ],
            self.watches.iter().map(row),
        )
    }

    fn accepted_section(&self) -> Vec<Part> {
        let rows = self.watches.iter().flat_map(|watch| {
            watch
                .accepted
                .iter()
                .filter(|accepted| !is_data_id(&accepted.id))
                .map(|accepted| {
                    vec![
                        Cell::text(&accepted.id),
                        Cell::text(accepted.kind.name()),
                        Cell::text(&watch.name),
                        Cell::text(accepted.time),
                        Cell::maybe(accepted.acceptance.until),
                        Cell::maybe(accepted.acceptance.note.as_ref()),
                    ]
                })
        });
        Part::section(
            "Accepted or silenced",
            &["id", "kind", "watch", "since", "until", "note"],
            rows,
        )
    }

    fn service_levels(&self) -> Vec<service_levels::ServiceLevels<'_>> {
        self.watches
            .iter()
            .filter(|_| self.period > 0)
            .flat_map(service_levels::of)
            .collect()
    }
}

/// A row for each finding, which opens to its evidence.
fn findings_table(heading: &str, findings: &[&StoredFinding]) -> Vec<Part> {
    let shown = &findings[..findings.len().min(MAX_FINDINGS)];
    let row = |stored: &&StoredFinding| {
        let tracked = &stored.tracked;
        let end = tracked
            .end
            .map(|(time, ending)| format!("{}, {}", time.label(), ending.name()));
        vec![
            severity_and_kind(&tracked.finding, None),
            Cell::text(stored.place()),
            Cell::text(tracked.since.label()),
            Cell::maybe(end.or(stored.quiet_reason())),
            Cell::text(&stored.watch),
            Cell::text(&tracked.finding.id),
        ]
    };
    let mut parts = Part::section(
        heading,
        &["finding", "at", "since", "until", "watch", "id"],
        shown.iter().map(row),
    );
    if let [_, Part::Table(table)] = &mut parts[..] {
        for (row, stored) in table.rows.iter_mut().zip(shown) {
            let [_, points] = finding_parts(&stored.tracked.finding, NAMES_IN_A_FINDING);
            let run = stored
                .first_run
                .map(|run| {
                    format!(" It began in run {run}, whose records are kept in the state folder.")
                })
                .unwrap_or_default();
            row.detail = vec![
                points,
                Part::Text(format!("Last seen at {}.{run}", stored.tracked.last_seen)),
            ];
            let note = stored
                .silence
                .as_ref()
                .and_then(|silence| silence.note.as_ref());
            row.detail
                .extend(note.map(|note| Part::Text(format!("Silenced for this reason: {note}"))));
            row.anchor = Some(stored.anchor());
        }
    }
    let more = findings.len() - shown.len();
    parts.extend(
        (more > 0).then(|| Part::Text(format!("{} more are in the history.", grouped(more)))),
    );
    parts
}

impl Report for Status {
    fn json(&self) -> Value {
        let list = |findings: Vec<&StoredFinding>| {
            Vec::from_iter(findings.into_iter().map(StoredFinding::json))
        };
        let (new, continuing) = self.new_and_continuing();
        let watch = |watch: &WatchStatus| {
            let last = watch.runs.last();
            json!({"name": watch.name, "last_run": last.map(|run| run.number), "time": last.map(|run| run.time)})
        };
        json!({
            "new": list(new),
            "continuing": list(continuing),
            "resolved": list(self.resolved()),
            "watches": Vec::from_iter(self.watches.iter().map(watch)),
            "services": addresses::data(&self.watches),
            "service_levels": self.service_levels(),
            "undelivered_alerts": self.undelivered,
        })
    }

    fn rows(&self) -> Table {
        let (new, continuing) = self.new_and_continuing();
        let lists = [
            ("new", new),
            ("continuing", continuing),
            ("resolved", self.resolved()),
        ];
        let all = Vec::from_iter(
            lists
                .iter()
                .flat_map(|(state, list)| list.iter().map(move |&finding| (state, finding))),
        );
        let mut table = finding_rows(&plain(&Vec::from_iter(
            all.iter().map(|&(_, finding)| finding),
        )));
        table
            .columns
            .extend(["state", "watch", "since"].map(String::from));
        for (row, (state, finding)) in table.rows.iter_mut().zip(all) {
            row.cells.extend([
                Cell::text(state),
                Cell::text(&finding.watch),
                Cell::text(finding.tracked.since),
            ]);
        }
        table
    }

    fn page(&self, medium: Medium) -> Page {
        let mut parts = Vec::new();
        let (new, continuing) = self.new_and_continuing();
        let (grave, notices) = self.grave_and_notices();
        if medium.is_browser() || self.changes.is_none() {
            parts.push(self.provenance());
            // The gravest finding needs no click.
            let gravest = grave.iter().take(1);
            parts.extend(gravest.flat_map(|first| {
                finding_parts(&first.tracked.finding, medium.most(NAMES_IN_A_FINDING))
            }));
        }
        if medium.is_browser() {
            parts.extend(findings_table("Open findings", &grave));
            parts.extend(drawings::timeline(&self.watches, self.now));
            parts.extend(drawings::map(&self.watches));
            parts.extend(findings_table(
                "Findings that have ended",
                &Vec::from_iter(self.watches.iter().flat_map(|watch| &watch.ended)),
            ));
            parts.extend(findings_table("Open notices", &notices));
        } else {
            parts.extend(
                findings_section("New", &plain(&new), medium)
                    .into_iter()
                    .map(|part| match part {
                        Part::Heading(heading) => Part::Heading(format!("New, {heading}")),
                        other => other,
                    }),
            );
            parts.extend(findings_table("Continuing", &continuing));
            parts.extend(findings_table("Ended", &self.resolved()));
        }
        parts.extend(service_levels::section(&self.service_levels()));
        parts.extend(addresses::section(&self.watches, medium, self.period > 0));
        parts.extend(self.accepted_section());
        parts.extend(self.watches_section());
        if self.undelivered > 0 {
            parts.push(Part::Text(format!(
                "{} could not be delivered yet, and will be sent again.",
                plural(self.undelivered, "alert")
            )));
        }
        Page {
            title: "monitor".to_owned(),
            headline: self.headline(),
            parts,
        }
    }
}
