//! Charts in SVG: box plots, distributions, time series and bars, on shared axes.

pub(crate) mod distributions;
pub(crate) mod lanes;
pub(crate) mod period;
pub(crate) mod ranges;
pub(crate) mod series;

use maud::{Markup, html};

use super::page::clipped;
use super::visible;
use crate::model::{Spread, Time, quantile};

const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 300.0;

// The edges of the plot. The rest of the chart is for labels.
const LEFT: f64 = 62.0;
const RIGHT: f64 = 540.0;
const TOP: f64 = 14.0;
const BOTTOM: f64 = 252.0;

/// More labels than this would run into each other.
const MAX_LABELS: usize = 12;

const MAX_TICK_CHARS: usize = 22;

/// A distribution is drawn through at most this many of its values.
const MAX_STEPS: usize = 100;

/// The words around a chart. Axis titles carry their units.
pub(crate) struct Titles<'a> {
    pub(crate) caption: &'a str,
    pub(crate) x: &'a str,
    pub(crate) y: &'a str,
}

/// A label on an axis.
struct Tick {
    /// How far along the axis it stands, from 0 to 1.
    share: f64,
    label: String,
}

/// An axis from zero to a round number.
struct Scale {
    step: f64,
    steps: u32,
}

impl Scale {
    fn up_to(most: f64) -> Self {
        let rough = (most / 5.0).max(1.0);
        let power = 10f64.powf(rough.log10().floor());
        let step = [1.0, 2.0, 5.0]
            .into_iter()
            .map(|digit| digit * power)
            .find(|&step| step >= rough)
            .unwrap_or(10.0 * power);
        Self {
            step,
            steps: (most / step).ceil().max(1.0) as u32,
        }
    }

    /// How far along the axis a value stands, from 0 to 1.
    fn share(&self, value: f64) -> f64 {
        value / (self.step * f64::from(self.steps))
    }

    fn ticks(&self) -> Vec<Tick> {
        let values = (0..=self.steps).map(|step| self.step * f64::from(step));
        values
            .map(|value| Tick {
                share: self.share(value),
                label: compact(value),
            })
            .collect()
    }
}

/// `25k` and `1.5M`, where the digits would not fit beside an axis.
pub(crate) fn compact(value: f64) -> String {
    let (size, unit) = match value {
        1e12.. => (1e12, "T"),
        1e9.. => (1e9, "G"),
        1e6.. => (1e6, "M"),
        1e4.. => (1e3, "k"),
        _ => (1.0, ""),
    };
    format!("{}{unit}", (100.0 * value / size).round() / 100.0)
}

fn x_at(share: f64) -> f64 {
    (10.0 * (LEFT + share * (RIGHT - LEFT))).round() / 10.0
}

fn y_at(share: f64) -> f64 {
    (10.0 * (BOTTOM - share * (BOTTOM - TOP))).round() / 10.0
}

/// Draws the axes, the grid and the titles around `marks`.
fn frame(titles: &Titles<'_>, x_ticks: &[Tick], y_scale: &Scale, marks: &Markup) -> Markup {
    frame_with_legend(titles, x_ticks, y_scale, marks, &html! {})
}

fn frame_with_legend(
    titles: &Titles<'_>,
    x_ticks: &[Tick],
    y_scale: &Scale,
    marks: &Markup,
    legend: &Markup,
) -> Markup {
    // A long label at the right edge would run out of the chart if it were centred.
    let anchor = |tick: &Tick| match tick.share > 0.99 && tick.label.len() > 5 {
        true => "end",
        false => "middle",
    };
    let view_box = format!("0 0 {WIDTH} {HEIGHT}");
    let upright = format!("translate(14 {}) rotate(-90)", y_at(0.5));
    html! {
        figure.chart {
            svg viewBox=(view_box) role="img" aria-label=(visible(titles.caption)) {
                @for Tick { share, label } in y_scale.ticks() {
                    line.grid x1=(LEFT) x2=(RIGHT) y1=(y_at(share)) y2=(y_at(share)) {}
                    text.tick x=(LEFT - 6.0) y=(y_at(share) + 4.0) text-anchor="end" { (label) }
                }
                @for tick in x_ticks {
                    text.tick x=(x_at(tick.share)) y=(BOTTOM + 17.0) text-anchor=(anchor(tick)) {
                        (clipped(&tick.label, MAX_TICK_CHARS))
                    }
                }
                text x=(x_at(0.5)) y=(HEIGHT - 8.0) text-anchor="middle" { (titles.x) }
                text transform=(upright) text-anchor="middle" { (titles.y) }
                (marks)
            }
            (legend)
            figcaption { (visible(titles.caption)) }
        }
    }
}

/// The middle of each of `count` equal columns.
fn column(index: usize, count: usize) -> f64 {
    (index as f64 + 0.5) / count as f64
}

fn column_ticks(labels: Vec<String>) -> Vec<Tick> {
    let count = labels.len();
    let chosen = labels
        .into_iter()
        .enumerate()
        .step_by(count.div_ceil(MAX_LABELS).max(1));
    chosen
        .map(|(index, label)| Tick {
            share: column(index, count),
            label,
        })
        .collect()
}

fn half_column(count: usize) -> f64 {
    ((RIGHT - LEFT) * 0.35 / count as f64).min(16.0)
}

/// Boxes from quartile to quartile, whiskers to the extremes, and a square at the mean.
pub(crate) fn box_plot(titles: &Titles<'_>, boxes: &[(String, Spread)], most: f64) -> Markup {
    let scale = Scale::up_to(most);
    let half = half_column(boxes.len());
    let width = 2.0 * half;
    let y = |value: f64| y_at(scale.share(value));
    let draw_box = |x: f64, label: &str, spread: &Spread| {
        let Spread {
            min, median, max, ..
        } = *spread;
        let left = x - half;
        let top = y(spread.p75);
        let bottom = y(spread.p25);
        html! {
            g.c0 {
                title {
                    (visible(label)) (format!(": median {median:.1}, from {min:.1} to {max:.1}"))
                }
                path.box d=(format!("M{x} {}V{top}M{x} {bottom}V{}", y(max), y(min))) {}
                path.box d=(format!("M{left:.1} {top}h{width:.1}V{bottom}h-{width:.1}Z")) {}
                path.line d=(format!("M{left:.1} {}h{width:.1}", y(median))) {}
                rect.mean x=(x - 2.5) y=(y(spread.mean) - 2.5) width="5" height="5" {}
            }
        }
    };
    let marks = html! {
        @for (index, (label, spread)) in boxes.iter().enumerate() {
            (draw_box(x_at(column(index, boxes.len())), label, spread))
        }
    };
    frame(
        titles,
        &column_ticks(boxes.iter().map(|(label, _)| label.clone()).collect()),
        &scale,
        &marks,
    )
}

/// The SVG path through points that are given as shares of the two axes.
fn line(points: impl Iterator<Item = (f64, f64)>) -> String {
    let points: Vec<String> = points
        .map(|(x, y)| format!("{} {}", x_at(x), y_at(y)))
        .collect();
    format!("M{}", points.join(" "))
}

/// The cumulative distribution, in percent, of sorted values.
///
/// The highest 1% runs off the right edge.
pub(crate) fn distribution(titles: &Titles<'_>, sorted: &[f64]) -> Markup {
    let scale = Scale::up_to(quantile(sorted, 0.99).unwrap_or(1.0));
    let steps = sorted.len().min(MAX_STEPS);
    let corners = (0..steps).flat_map(|step| {
        let x = scale.share(sorted[((step + 1) * sorted.len()).div_ceil(steps) - 1]);
        [step, step + 1].map(|reached| (x, reached as f64 / steps as f64))
    });
    let path = line(
        [(0.0, 0.0)]
            .into_iter()
            .chain(corners.filter(|&(x, _)| x <= 1.0)),
    );
    frame(
        titles,
        &scale.ticks(),
        &Scale::up_to(100.0),
        &html! { path.line.c0 d=(path) {} },
    )
}

/// Values over time, sorted by time.
///
/// The line breaks where more than `period` seconds have no value.
pub(crate) fn time_series(titles: &Titles<'_>, points: &[(Time, f64)], period: u32) -> Markup {
    let scale = Scale::up_to(points.iter().map(|&(_, value)| value).fold(0.0, f64::max));
    let start = points.first().map_or(0, |(time, _)| time.0);
    let end = points.last().map_or(0, |(time, _)| time.0);
    let share = |time: u32| {
        if start == end {
            0.5
        } else {
            f64::from(time - start) / f64::from(end - start)
        }
    };
    let at = |&(time, value): &(Time, f64)| (share(time.0), scale.share(value));
    let label = |time: u32| {
        if period < 86_400 {
            Time(time).label()
        } else {
            Time(time).date()
        }
    };
    let stride = period as usize * ((end - start) / period).div_ceil(3).max(1) as usize;
    let ticks: Vec<_> = (start..=end)
        .step_by(stride)
        .map(|time| Tick {
            share: share(time),
            label: label(time),
        })
        .collect();
    let marks = html! {
        @for run in points.chunk_by(|a, b| b.0.seconds_from(a.0) <= period) {
            path.line.c0 d=(line(run.iter().map(at))) {}
            @if run.len() == 1 || points.len() <= MAX_STEPS {
                @for point in run {
                    @let (time, value) = point;
                    @let (x, y) = at(point);
                    circle.bar.c0 cx=(x_at(x)) cy=(y_at(y)) r="2.8" {
                        title { (label(time.0)) ": " (value) }
                    }
                }
            }
        }
    };
    frame(titles, &ticks, &scale, &marks)
}
