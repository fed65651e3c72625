//! A value over a period that is given, so that several charts share their axis.

use std::ops::Range;

use maud::{Markup, html};

use super::{Scale, Tick, Titles, frame, line, x_at, y_at};
use crate::model::{DAY, HOUR, Time};

/// At most about this many times stand on the axis.
const TICKS: u32 = 7;

/// Of the values within each such part of the period, only the lowest and the highest are drawn.
const COLUMNS: f64 = 240.0;

fn share(period: &Range<u32>, time: u32) -> f64 {
    f64::from(time.saturating_sub(period.start)) / period.len().max(1) as f64
}

/// Round times within the period. The year is left to the caption.
pub(super) fn ticks(period: &Range<u32>) -> Vec<Tick> {
    let length = period.len() as u32;
    let steps = [
        1,
        10,
        60,
        600,
        HOUR,
        3 * HOUR,
        6 * HOUR,
        DAY,
        2 * DAY,
        7 * DAY,
        30 * DAY,
    ];
    let mut fitting = steps.into_iter().filter(|step| length / step <= TICKS);
    let step = fitting.next().unwrap_or(length / TICKS);
    let tick = |time: u32| {
        let format = match step {
            60.. if step >= DAY || time.is_multiple_of(DAY) => "%m-%d",
            60.. => "%H:%M",
            _ => "%H:%M:%S",
        };
        Tick {
            share: share(period, time),
            label: Time(time).format(format),
        }
    };
    let first = period
        .start
        .checked_next_multiple_of(step)
        .unwrap_or(period.end);
    let times = (first..period.end).step_by(step as usize);
    // The last label would run over the edge.
    times.map(tick).filter(|tick| tick.share < 0.94).collect()
}

/// The values must be sorted by time. The line breaks where they are more than `longest_gap` seconds apart.
pub(crate) fn values(
    titles: &Titles<'_>,
    period: &Range<u32>,
    values: &[(Time, f64)],
    longest_gap: u32,
) -> Markup {
    let scale = Scale::up_to(values.iter().map(|&(_, value)| value).fold(0.0, f64::max));
    let column = |time: Time| (COLUMNS * share(period, time.0)) as u32;
    let extremes = |own: &[(Time, f64)]| {
        let by_value = |a: &&(Time, f64), b: &&(Time, f64)| a.1.total_cmp(&b.1);
        let both = own
            .iter()
            .min_by(by_value)
            .into_iter()
            .chain(own.iter().max_by(by_value));
        let mut both: Vec<(Time, f64)> = both.copied().collect();
        both.sort_by_key(|(time, _)| *time);
        both.dedup();
        both
    };
    let at = |(time, value): (Time, f64)| (share(period, time.0), scale.share(value));
    let marks = html! {
        @for run in values.chunk_by(|a, b| b.0.seconds_from(a.0) <= longest_gap) {
            @if let [only] = run {
                @let (x, y) = at(*only);
                circle.bar cx=(x_at(x)) cy=(y_at(y)) r="2" {}
            } @else {
                @let columns = run.chunk_by(|a, b| column(a.0) == column(b.0));
                path.line d=(line(columns.flat_map(extremes).map(at))) {}
            }
        }
    };
    frame(titles, &ticks(period), &scale, &marks)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_spike_in_a_month_is_drawn_and_a_gap_breaks_the_line() {
        let value = |run: u32| (Time(300 * run), if run == 4001 { 100.0 } else { 1.0 });
        let runs: Vec<_> = (0..5000).chain(6000..8640).map(value).collect();
        let titles = Titles {
            caption: "",
            x: "",
            y: "",
        };
        let svg = values(&titles, &(0..30 * DAY), &runs, 600).0;
        assert_eq!(svg.matches("class=\"line\"").count(), 2);
        assert!(
            svg.contains(&format!("{} {} ", x_at(4001.0 / 8640.0), y_at(1.0)))
                && svg.len() < 10_000
        );
    }
}
