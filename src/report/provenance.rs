//! What a report was made from, so that its page can be handed on.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::model::{Extent, HOUR, Time, Traffic, plural, some_of};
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

    pub(crate) fn of_observations(files: &[impl AsRef<Path>], extent: &Extent) -> Self {
        let kinds = ["DNS queries", "traceroutes", "pings"]
            .into_iter()
            .zip(extent.kinds);
        let kinds = Vec::from_iter(kinds.filter(|kind| kind.1).map(|kind| kind.0));
        let kinds = if kinds.is_empty() {
            String::new()
        } else {
            format!(" ({})", kinds.join(", "))
        };
        Self {
            content: Some(format!(
                "{}{kinds} from {}",
                plural(extent.observations, "observation"),
                plural(extent.vantage_points.len(), "vantage point")
            )),
            span: extent.span,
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
        let content = format!(
            "The traffic to {} at {}{}",
            some_of(&traffic.services, 3),
            plural(traffic.nodes.len(), "node"),
            if traffic.samples.is_empty() {
                " (counted by the hour, so the start is rounded down)"
            } else {
                ""
            }
        );
        let sampled = traffic.samples.iter().map(|sample| sample.time);
        Self::of_files(folders).holding(content, sampled.chain(counted).chain(hours))
    }

    /// `content` is the start of a sentence, such as `Replies to pings`.
    pub(crate) fn holding(self, content: String, times: impl IntoIterator<Item = Time>) -> Self {
        Self {
            content: Some(content),
            span: times.into_iter().fold(None, Time::widen),
            ..self
        }
    }

    /// Adds words after the content, such as the service that it is about.
    pub(crate) fn qualified(self, words: &str) -> Self {
        Self {
            content: self.content.map(|content| content + words),
            ..self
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
                "the data spans {}, so it may mix nodes that never existed at the same time; `nodes --by day` shows each day",
                if seconds < 2 * ONE_STATE { plural((seconds / HOUR) as usize, "hour") } else { plural((seconds / ONE_STATE) as usize, "day") }
            )
        })
    }

    fn sentence(&self, files_of_flags: &[(String, PathBuf)], medium: Medium) -> String {
        let when = match self
            .span
            .map(|(first, last)| (first.to_the_minute(), last.to_the_minute()))
        {
            None => ", with no timestamps".to_owned(),
            Some((first, last)) if first == last => format!(", measured at {first} UTC"),
            Some((first, last)) => format!(", measured from {first} to {last} UTC"),
        };
        let what = self
            .content
            .as_ref()
            .map_or(String::new(), |content| format!("{content}{when}. "));
        let warning = self
            .warning()
            .map_or(String::new(), |warning| format!(" Note that {warning}."));
        let is_other = |(_, path): &&(String, PathBuf)| {
            !self
                .files
                .iter()
                .any(|file| Path::new(file).starts_with(path))
        };
        let others = files_of_flags.iter().filter(is_other);
        let others = some_of(
            others.map(|(flag, path)| match flag.as_str() {
                // The user may have typed either name of this flag.
                "truth" => format!("the sites in {}", path.display()),
                flag => format!("--{flag} {}", path.display()),
            }),
            usize::MAX,
        );
        let others = if others.is_empty() {
            others
        } else {
            format!(", with {others}")
        };
        format!(
            "{what}Read from {}{others}.{warning}",
            some_of(&self.files, medium.most(FILES_NAMED))
        )
    }
}

/// A report whose page opens with its provenance. Its JSON and CSV are unchanged, and so do not depend on
/// how the files are named.
pub(crate) struct Sourced<'a> {
    pub(crate) report: &'a dyn Report,
    pub(crate) provenance: &'a Provenance,
    /// All files that the command line names, each with its flag.
    pub(crate) files_of_flags: &'a [(String, PathBuf)],
}

impl Report for Sourced<'_> {
    fn json(&self) -> Value {
        self.report.json()
    }

    fn long_list(&self) -> Option<(&'static str, Box<dyn Iterator<Item = Value> + '_>)> {
        self.report.long_list()
    }

    fn rows(&self) -> Table {
        self.report.rows()
    }

    fn more_rows(&self) -> Box<dyn Iterator<Item = Vec<Cell>> + '_> {
        self.report.more_rows()
    }

    fn page(&self, medium: Medium) -> Page {
        let mut page = self.report.page(medium);
        page.parts.insert(
            0,
            Part::Text(self.provenance.sentence(self.files_of_flags, medium)),
        );
        page
    }

    fn graph(&self) -> Option<String> {
        self.report.graph()
    }
}
