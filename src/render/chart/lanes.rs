//! A timeline with a lane for each thing. A lane's colour is a state, and its height an amount.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::Range;

use maud::{Markup, html};

use super::period::ticks;
use crate::render::visible;

/// The time is cut into this many columns. A week has half as many hours.
const COLUMNS: usize = 336;

/// Heights are rounded to this many steps, so that the chance of single runs does not show.
const STEPS: f64 = 6.0;

pub(crate) struct State {
    /// A colour of the style sheet.
    pub(crate) class: &'static str,
    pub(crate) meaning: &'static str,
}

pub(crate) struct Span {
    pub(crate) seconds: Range<u32>,
    /// An index into the states. Where spans share a column, the highest shows.
    pub(crate) state: usize,
    pub(crate) amount: f64,
}

pub(crate) struct Lane {
    pub(crate) label: String,
    pub(crate) link: Option<String>,
    /// It stands at the lane's right end.
    pub(crate) value: String,
    pub(crate) spans: Vec<Span>,
}

/// For each state, the outline of the lane's columns that have it.
fn outlines(lane: &Lane, period: &Range<u32>) -> BTreeMap<usize, String> {
    let most = lane
        .spans
        .iter()
        .map(|span| span.amount)
        .fold(1.0, f64::max);
    let column =
        |time: u32| time.saturating_sub(period.start) as usize * COLUMNS / period.len().max(1);
    let mut columns = [None; COLUMNS];
    for span in &lane.spans {
        let first = column(span.seconds.start).min(COLUMNS - 1);
        let end = column(span.seconds.end).clamp(first + 1, COLUMNS);
        let height = (STEPS * span.amount / most).round().max(1.0) as u8;
        for cell in &mut columns[first..end] {
            *cell = Some((span.state, height)).max(*cell);
        }
    }
    let mut paths: BTreeMap<usize, String> = BTreeMap::new();
    let mut left = 0;
    for same in columns.chunk_by(|a, b| a == b) {
        if let Some((state, height)) = same[0] {
            let width = same.len();
            write!(
                paths.entry(state).or_default(),
                "M{left} {STEPS}v-{height}h{width}v{height}z"
            )
            .ok();
        }
        left += same.len();
    }
    paths
}

/// Each group of lanes has a heading.
pub(crate) fn draw(
    caption: &str,
    period: &Range<u32>,
    states: &[State],
    groups: &[(String, Vec<Lane>)],
) -> Markup {
    let axis = html! {
        div.axis aria-hidden="true" {
            @for tick in ticks(period) { span style=(format!("left:{:.1}%", 100.0 * tick.share)) { (tick.label) } }
        }
    };
    html! {
        figure.lanes {
            div.legend { @for state in states { span { i class={ "swatch " (state.class) } {} (state.meaning) } } }
            @for (heading, lanes) in groups {
                h3 { (visible(heading)) }
                div.group {
                    (axis)
                    @for lane in lanes {
                        @let paths = outlines(lane, period);
                        @let meanings = Vec::from_iter(paths.keys().map(|&state| states[state].meaning));
                        span.label {
                            @if let Some(link) = &lane.link { a href=(link) { (visible(&lane.label)) } } @else { (visible(&lane.label)) }
                        }
                        svg viewBox=(format!("0 0 {COLUMNS} {STEPS}")) preserveAspectRatio="none" role="img" aria-label=(meanings.join("; ")) {
                            @for (state, path) in &paths {
                                path class={ "bar " (states[*state].class) } d=(path) { title { (states[*state].meaning) } }
                            }
                        }
                        span.n { (lane.value) }
                    }
                }
            }
            figcaption { (caption) }
        }
    }
}
