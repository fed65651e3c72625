//! The links and forms that lead from one view to another. They work without a script.

use std::collections::BTreeSet;

use maud::{Markup, html};

use super::groups;
use crate::model::{DAY, HOUR, Standard, Time};
use crate::render::{Part, visible};
use crate::report::monitor::Status;
use crate::report::monitor::place::{Place, node_label};
use crate::report::monitor::view::{PeriodChoice, Subject, View};

const PERIODS: [(u32, &str); 4] = [
    (6 * HOUR, "6 hours"),
    (DAY, "a day"),
    (7 * DAY, "a week"),
    (30 * DAY, "30 days"),
];

pub(super) fn label(subject: &Subject) -> String {
    match subject {
        Subject::Overview => "monitor".to_owned(),
        Subject::Zone(name) | Subject::Provider { name, .. } => groups::label(name).to_owned(),
        Subject::Address(address) => address.to_string(),
        Subject::Node(_, name) => node_label(name).to_owned(),
        Subject::Finding(id) => format!("finding {id}"),
        Subject::Search(_) => "search".to_owned(),
        Subject::ServiceLevels(_) => "service levels".to_owned(),
    }
}

fn link(words: &str, url: &str, is_current: bool) -> Markup {
    html! { a href=(url) aria-current=[is_current.then_some("page")] { (visible(words)) } }
}

fn hidden_fields(pairs: &[(&str, String)]) -> Markup {
    html! { @for (key, value) in pairs { input type="hidden" name=(key) value=(value); } }
}

/// The views between the overview and this one.
fn steps_above(subject: &Subject, places: &[Place<'_>]) -> Vec<Subject> {
    let roles = BTreeSet::from_iter(places.iter().map(|place| (place.zone(), place.provider())));
    let above_address = roles.last().into_iter().flat_map(|&(zone, name)| {
        let provider = Subject::Provider {
            name: name.to_owned(),
            zone: Some(zone.to_owned()),
        };
        [Subject::Zone(zone.to_owned())]
            .into_iter()
            .chain((!name.is_empty()).then_some(provider))
    });
    match subject {
        Subject::Provider { zone, .. } => zone.iter().cloned().map(Subject::Zone).collect(),
        Subject::Address(_) => above_address.collect(),
        Subject::Node(address, _) => above_address.chain([Subject::Address(*address)]).collect(),
        _ => Vec::new(),
    }
}

/// The way down to this view, and the search.
pub(super) fn path(view: &View, places: &[Place<'_>]) -> Part {
    let mut steps = steps_above(&view.subject, places);
    steps.extend((view.subject != Subject::Overview).then(|| view.subject.clone()));
    let wanted = match &view.subject {
        Subject::Search(wanted) => Some(wanted),
        _ => None,
    };
    let levels = Subject::ServiceLevels(Standard::default());
    Part::Lead(html! {
        nav aria-label="Site" {
            span {
                (link("Overview", &view.link_to(Subject::Overview), steps.is_empty()))
                @for step in &steps { " › " (link(&label(step), &view.link_to(step.clone()), *step == view.subject)) }
            }
            @if !matches!(view.subject, Subject::ServiceLevels(_)) { (link("Service levels", &view.link_to(levels), false)) }
            (link("JSON", &View { is_json: true, ..view.clone() }.link(), false))
            form.find role="search" {
                (hidden_fields(&view.period.pairs()))
                input type="search" name="search" value=[wanted] placeholder="Zone, node or finding" aria-label="Zone, node or finding";
                button { "Find" }
            }
        }
    })
}

pub(super) fn period_links(view: &View, status: &Status) -> Part {
    let field = |name: &str, time: Time| {
        html! { input type="datetime-local" name=(name) value=(time.format("%Y-%m-%dT%H:%M")) aria-label={ (name) ", in UTC" }; }
    };
    Part::Drawing(html! {
        nav aria-label="Period" {
            @for (seconds, words) in PERIODS {
                @let period = PeriodChoice { seconds: Some(seconds), ..PeriodChoice::default() };
                (link(words, &View { period, ..view.clone() }.link(), period == view.period))
            }
            form {
                (hidden_fields(&view.subject.pairs()))
                (field("start", status.period.start)) "to" (field("stop", status.period.end)) "UTC"
                button { "Show" }
            }
        }
    })
}

/// What follows it on a page is of the period, and what stands above it is of now.
pub(super) fn period_chooser(view: &View, status: &Status) -> [Part; 2] {
    let [start, stop] = [status.period.start, status.period.end].map(Time::to_the_minute);
    [
        Part::Chapter(format!("From {start} to {stop} UTC")),
        period_links(view, status),
    ]
}

pub(super) fn standard_chooser(view: &View, current: Standard) -> Part {
    let standards = [
        (Standard::Icann, "ICANN's Specification 10"),
        (Standard::Rssac047, "RSSAC047"),
    ];
    Part::Drawing(html! {
        nav.standards aria-label="Standard" {
            @for (standard, words) in standards {
                (link(words, &view.link_to(Subject::ServiceLevels(standard)), standard == current))
            }
        }
    })
}
