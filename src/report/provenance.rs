//! What a report was made from, so that its page can be handed on.

use std::path::Path;

use foldhash::HashSet;
use serde_json::Value;

use crate::model::{HOUR, Observation, Time, Traffic, plural, some_of};
use crate::render::{Cell, Medium, Page, Part, Report, Table};

/// Routes and nodes change within a longer time, so its observations are no longer of one state.
const ONE_STATE: u32 = 24 * HOUR;

const FILES_NAMED: usize = 5;

pub(crate) struct Provenance {
    /// What the files hold, as the start of a sentence.
    content: Option<String>,
    span: Option<(Time, Time)>,
    files: Vec<String>,
    /// The report takes its input for a single moment.
    is_snapshot: bool,
}

fn span_of(times: impl Iterator<Item = Time>) -> Option<(Time, Time)> {
    times
        .map(|time| (time, time))
        .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

impl Provenance {
    pub(crate) fn of_files(files: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        let name = |path: &Path| match path.to_str() {
            Some("-") => "standard input".to_owned(),
            _ => path.display().to_string(),
        };
        let mut files = Vec::from_iter(files.into_iter().map(|path| name(path.as_ref())));
        files.sort();
        Self {
            content: None,
            span: None,
            files,
            is_snapshot: false,
        }
    }

    /// Takes each service's observations.
    pub(crate) fn of_observations<'a>(
        files: &[impl AsRef<Path>],
        services: impl Iterator<Item = &'a [Observation]> + Clone,
    ) -> Self {
        let all = || services.clone().flatten();
        let points = HashSet::from_iter(all().map(|one| &one.vantage_point));
        let kinds = [
            ("DNS queries", all().any(|one| one.dns.is_some())),
            ("traceroutes", all().any(|one| one.trace.is_some())),
            ("pings", all().any(|one| one.ping.is_some())),
        ];
        let kinds = Vec::from_iter(kinds.into_iter().filter(|kind| kind.1).map(|kind| kind.0));
        let kinds = if kinds.is_empty() {
            String::new()
        } else {
            format!(" ({})", kinds.join(", "))
        };
        let count = services.clone().map(<[_]>::len).sum();
        Self {
            content: Some(format!(
                "{}{kinds} from {}",
                plural(count, "observation"),
                plural(points.len(), "vantage point")
            )),
            span: span_of(all().filter_map(|one| one.time)),
            ..Self::of_files(files)
        }
    }

    pub(crate) fn of_traffic(folders: &[impl AsRef<Path>], traffic: &Traffic) -> Self {
        let counted = traffic.counts.iter().map(|row| Time(row.counts.last_seen));
        let hours = traffic
            .counts
            .iter()
            .map(|row| row.hour)
            .filter(|_| traffic.samples.is_empty());
        Self {
            content: Some(format!(
                "The traffic to {} at {}",
                some_of(&traffic.services, 3),
                plural(traffic.nodes.len(), "node")
            )),
            span: span_of(
                traffic
                    .samples
                    .iter()
                    .map(|sample| sample.time)
                    .chain(counted)
                    .chain(hours),
            ),
            ..Self::of_files(folders)
        }
    }

    pub(crate) fn snapshot_if(self, is_snapshot: bool) -> Self {
        Self {
            is_snapshot,
            ..self
        }
    }

    /// Says so if a snapshot spans too long. It starts in lower case.
    pub(crate) fn warning(&self) -> Option<String> {
        let seconds = self.span.map(|(first, last)| last.seconds_from(first))?;
        (self.is_snapshot && seconds > ONE_STATE).then(|| {
            format!(
                "the data spans {}, so it may mix states that never held together; `nodes --by day` shows each day",
                if seconds < 2 * ONE_STATE { plural((seconds / HOUR) as usize, "hour") } else { plural((seconds / ONE_STATE) as usize, "day") }
            )
        })
    }

    fn sentence(&self, medium: Medium) -> String {
        let minute = |time: Time| time.to_string()[..16].replace('T', " ");
        let when = match self.span.map(|(first, last)| (minute(first), minute(last))) {
            None => ", with no times".to_owned(),
            Some((first, last)) if first == last => format!(", measured at {first} UTC"),
            Some((first, last)) => format!(", measured from {first} to {last} UTC"),
        };
        let what = self
            .content
            .as_ref()
            .map_or(String::new(), |content| format!("{content}{when}. "));
        let most = if medium == Medium::TerminalInFull {
            usize::MAX
        } else {
            FILES_NAMED
        };
        let warning = self
            .warning()
            .map_or(String::new(), |warning| format!(" Note that {warning}."));
        format!("{what}Read from {}.{warning}", some_of(&self.files, most))
    }
}

/// A report whose page opens with its provenance. Its JSON and CSV are unchanged, and so do not depend on
/// how the files are named.
pub(crate) struct Sourced<'a>(pub(crate) &'a dyn Report, pub(crate) &'a Provenance);

impl Report for Sourced<'_> {
    fn json(&self) -> Value {
        self.0.json()
    }

    fn long_list(&self) -> Option<(&'static str, Box<dyn Iterator<Item = Value> + '_>)> {
        self.0.long_list()
    }

    fn rows(&self) -> Table {
        self.0.rows()
    }

    fn more_rows(&self) -> Box<dyn Iterator<Item = Vec<Cell>> + '_> {
        self.0.more_rows()
    }

    fn page(&self, medium: Medium) -> Page {
        let mut page = self.0.page(medium);
        page.parts.insert(0, Part::Text(self.1.sentence(medium)));
        page
    }

    fn graph(&self) -> Option<String> {
        self.0.graph()
    }
}
