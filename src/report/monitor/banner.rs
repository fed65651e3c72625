//! The top of a page: the state, how long it has lasted, and whether the monitor itself can be trusted.

use maud::html;
use serde::Serialize;

use super::place::Condition;
use super::status::StoredFinding;
use crate::audit::Kind;
use crate::model::{DAY, HOUR, Time, plural};
use crate::render::{Part, visible};

/// Data of more seconds than this cannot be taken for the present.
const OLD: u32 = 2 * DAY;

#[derive(Serialize)]
pub(super) struct Banner {
    #[serde(flatten)]
    pub(super) condition: Condition,
    pub(super) now: Time,
    /// Of the watch that ran longest ago.
    pub(super) last_run: Option<Time>,
    #[serde(skip)]
    pub(super) is_overdue: bool,
    pub(super) silenced_findings: usize,
    /// The first that ends.
    pub(super) silenced_until: Option<Time>,
    /// The open findings that say that the monitor cannot see.
    pub(super) blind_findings: usize,
    pub(super) undelivered_alerts: usize,
    #[serde(skip)]
    pub(super) first_silenced: Option<String>,
}

/// In its largest unit that gives two or more.
fn in_words(seconds: u32) -> String {
    let units = [(DAY, "day"), (HOUR, "hour"), (60, "minute")];
    let mut fitting = units.into_iter().filter(|(size, _)| seconds >= 2 * size);
    let words = |(size, unit)| plural((seconds / size) as usize, unit);
    fitting.next().map_or("under 2 minutes".to_owned(), words)
}

pub(super) fn is_blindness(finding: &StoredFinding) -> bool {
    finding.finding().kind == Kind::Blind
}

impl Banner {
    /// With a capital letter.
    pub(super) fn state(&self) -> String {
        let (first, rest) = self.condition.state.split_at(1);
        first.to_uppercase() + rest
    }

    /// The time of the last run, if that is long ago. A watch without `every` is never overdue.
    fn old_data(&self) -> Option<Time> {
        self.last_run.filter(|time| self.now > time.plus(OLD))
    }

    /// Each has its label, its text, and whether it is bad news.
    fn facts(&self) -> [(&'static str, String, bool); 4] {
        let age = self.last_run.map_or("none yet".to_owned(), |time| {
            format!("{} old", in_words(self.now.0.saturating_sub(time.0)))
        });
        let silenced = match (&self.first_silenced, self.silenced_until) {
            (Some(first), Some(until)) => {
                let others = self.silenced_findings - 1;
                let others = if others > 0 {
                    format!(", and {others} more")
                } else {
                    String::new()
                };
                format!("{first}, until {} UTC{others}", until.to_the_minute())
            }
            _ => "nothing".to_owned(),
        };
        let sight = match self.blind_findings {
            0 if self.is_overdue => "a run is overdue".to_owned(),
            0 => "working".to_owned(),
            count => format!("{} of its own", plural(count, "fault")),
        };
        let alerts = match self.undelivered_alerts {
            0 => "none undelivered".to_owned(),
            count => format!("{count} undelivered"),
        };
        [
            ("Data", age, self.is_overdue || self.old_data().is_some()),
            ("Monitor", sight, self.blind_findings > 0 || self.is_overdue),
            ("Alerts", alerts, self.undelivered_alerts > 0),
            ("Silenced", silenced, self.silenced_findings > 0),
        ]
    }

    fn duration(&self) -> String {
        let at = |time: Time| format!("{}\u{a0}UTC", time.to_the_minute());
        match (
            self.condition.since,
            self.old_data().filter(|_| !self.is_overdue),
        ) {
            (Some(since), Some(last)) if since < last => {
                format!(
                    "for {}, as of {}",
                    in_words(last.seconds_from(since)),
                    at(last)
                )
            }
            (None, Some(last)) => format!("as of {}", at(last)),
            (Some(since), _) => format!(
                "for {}, since {}",
                in_words(self.now.0.saturating_sub(since.0)),
                at(since)
            ),
            (None, None) => String::new(),
        }
    }

    pub(super) fn draw(&self) -> Part {
        Part::Lead(html! {
            section.banner.(self.condition.tone.class()) aria-label="State" {
                p {
                    strong { (self.state()) } " "
                    (self.duration())
                }
                dl {
                    @for (label, text, is_alarming) in self.facts() {
                        div { dt { (label) ":" } " " dd.alarming[is_alarming] { (visible(&text)) } }
                    }
                }
            }
        })
    }
}
