//! The report of `monitor`: what is wrong now, what has changed, and how the services have fared.

mod addresses;
mod banner;
mod drawings;
mod findings;
mod metrics;
mod place;
mod service_levels;
mod site;
mod status;
mod view;

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use serde_json::{Value, json};

use self::banner::{Banner, is_blindness};
pub(crate) use self::findings::MAX_ENDED_FINDINGS;
use self::findings::NAMES_IN_A_FINDING;
use self::place::{Condition, places};
pub(crate) use self::site::{FindingHistory, KeptRun, Site};
pub(crate) use self::status::{
    Accepted, NodeHistory, NodeRun, RunSummary, Sample, ServiceHistory, ServiceRun, Silence, Spell,
    StoredFinding, WatchStatus,
};
pub(crate) use self::view::{PeriodChoice, Subject, View};
use super::audit::{finding_parts, finding_rows, findings_section};
use crate::audit::tracking::Ending;
use crate::audit::{Finding, Severity, is_data_id};
use crate::model::{Time, grouped, plural, some_of};
use crate::render::{Cell, Medium, Page, Part, Report, Table, Tone};
use crate::sla::ServiceLevels;

pub(crate) struct Status {
    pub(crate) now: Time,
    /// It is empty while only the last runs have been read.
    pub(crate) period: Range<Time>,
    undelivered: usize,
    pub(crate) watches: Vec<WatchStatus>,
    /// The open findings that belong to no watch.
    pub(crate) own_findings: Vec<StoredFinding>,
    /// Those of the period, the newest first.
    pub(crate) ended: Vec<StoredFinding>,
    /// Those of the period if they were asked for, or why they could not be worked out.
    pub(crate) levels: Option<Result<Arc<ServiceLevels>, String>>,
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
    pub(crate) fn new(now: Time, undelivered: usize) -> Self {
        Self {
            now,
            period: now..now,
            ended: Vec::new(),
            levels: None,
            undelivered,
            watches: Vec::new(),
            own_findings: Vec::new(),
            changes: None,
        }
    }

    /// The gravest first.
    pub(crate) fn open(&self) -> Vec<&StoredFinding> {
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

    /// That of the whole monitor.
    fn condition(&self) -> Condition {
        let of_watches = self.watches.iter().map(Condition::of_watch);
        let all = Condition::of_findings(self.open())
            .into_iter()
            .chain(of_watches);
        Condition::worst(all).unwrap_or(Condition::new(Tone::Unknown, "no run yet", None))
    }

    fn banner(&self, condition: Condition) -> Banner {
        let open = self.open();
        let silenced = open
            .iter()
            .filter_map(|one| Some((one.silence.as_ref()?.until, one)));
        let first_to_end = silenced.clone().min_by_key(|(until, _)| *until);
        let last_runs = self
            .watches
            .iter()
            .filter_map(|watch| watch.last_run.as_ref());
        Banner {
            condition,
            now: self.now,
            last_run: last_runs.map(|run| run.time).min(),
            is_overdue: self.watches.iter().any(|watch| watch.is_overdue),
            silenced_findings: silenced.count(),
            silenced_until: first_to_end.map(|(until, _)| until),
            first_silenced: first_to_end
                .map(|(_, one)| format!("{} at {}", one.finding().kind.name(), one.place())),
            blind_findings: open.iter().filter(|one| is_blindness(one)).count(),
            undelivered_alerts: self.undelivered,
        }
    }

    /// A period that ends with the last run is drawn for as long as that run holds. Where runs are due,
    /// the time since the last shows as a gap, of at most the period's own length.
    fn drawn_period(&self) -> Range<Time> {
        let Range { start, end } = self.period;
        let until = |watch: &WatchStatus| {
            let last = watch
                .last_run
                .as_ref()
                .filter(|run| run.time.floor(60).plus(60) == end)?;
            let length = watch
                .every
                .map_or(watch.interval(), |_| end.seconds_from(start));
            Some(last.time.plus(length).min(self.now))
        };
        start..self.watches.iter().filter_map(until).fold(end, Time::max)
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
            .filter(|watch| watch.last_run.is_none())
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
        let last_run = |watch: &WatchStatus| {
            Some(format!(
                "{} at {} UTC",
                watch.name,
                watch.last_run.as_ref()?.time.to_the_minute()
            ))
        };
        let last_runs = match some_of(self.watches.iter().filter_map(last_run), 3) {
            runs if runs.is_empty() => runs,
            runs => format!(" Last measured: {runs}."),
        };
        let [now, start, stop] =
            [self.now, self.period.start, self.period.end].map(Time::to_the_minute);
        let covered = if self.period.is_empty() {
            String::new()
        } else {
            format!(", and covers the time from {start} to {stop}")
        };
        Part::Text(format!(
            "This report was made at {now} UTC{covered}.{last_runs}"
        ))
    }

    fn watches_section(&self) -> Vec<Part> {
        let row = |watch: &WatchStatus| {
            let last = watch.last_run.as_ref();
            let nodes = watch.services.values().map(ServiceHistory::node_count);
            let asked = watch
                .services
                .values()
                .filter_map(|service| service.latest.as_ref())
                .map(|run| run.asked as usize);
            vec![
                Cell::text(&watch.name),
                Cell::text(last.map_or("none yet".to_owned(), |run| run.time.to_the_minute())),
                Cell::count(watch.services.len()),
                Cell::count(nodes.sum()),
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
                        Cell::text(accepted.time.to_the_minute()),
                        Cell::maybe(accepted.acceptance.until.map(Time::to_the_minute)),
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
}

impl Report for Status {
    fn json(&self) -> Value {
        let list = |findings: Vec<&StoredFinding>| {
            Vec::from_iter(findings.into_iter().map(StoredFinding::json))
        };
        let (new, continuing) = self.new_and_continuing();
        let watch = |watch: &WatchStatus| {
            let last = watch.last_run.as_ref();
            json!({"name": watch.name, "last_run": last.map(|run| run.number), "time": last.map(|run| run.time)})
        };
        let levels = self.levels.iter().flatten().next();
        json!({
            "new": list(new),
            "continuing": list(continuing),
            "resolved": list(self.resolved()),
            "watches": Vec::from_iter(self.watches.iter().map(watch)),
            "services": addresses::data(&self.watches),
            "service_levels": levels.map_or(Vec::new(), |levels| service_levels::data(levels, &places(&self.watches))),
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
        let (mut parts, places, banner) = (
            Vec::new(),
            places(&self.watches),
            self.banner(self.condition()),
        );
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
            parts.push(banner.draw());
            parts.extend(findings::table("Open findings", &grave, None));
            parts.extend(drawings::timeline(
                &places,
                |_| true,
                (self.drawn_period(), self.now),
                None,
            ));
            parts.extend(drawings::map(&places, None));
            parts.extend(findings::ended_table(&self.ended, None));
            parts.extend(findings::table("Open notices", &notices, None));
        } else {
            parts.extend(
                findings_section("New", &plain(&new), medium)
                    .into_iter()
                    .map(|part| match part {
                        Part::Heading(heading) => Part::Heading(format!("New, {heading}")),
                        other => other,
                    }),
            );
            // A finding that is not confirmed yet is among these, even in its first run.
            let heading = if new.is_empty() { "Open" } else { "Also open" };
            parts.extend(findings::table(heading, &continuing, None));
            parts.extend(findings::table("Ended", &self.resolved(), None));
        }
        parts.extend(
            self.levels
                .iter()
                .flat_map(|levels| service_levels::section(levels, &places, None)),
        );
        parts.extend(addresses::section(
            &self.watches,
            medium,
            !self.period.is_empty(),
        ));
        parts.extend(self.accepted_section());
        parts.extend(self.watches_section());
        if self.undelivered > 0 {
            parts.push(Part::Text(format!(
                "{} could not be delivered yet, and will be sent again.",
                plural(self.undelivered, "alert")
            )));
        }
        Page {
            title: format!("{}: monitor", banner.state()),
            headline: self.headline(),
            parts,
        }
    }
}
