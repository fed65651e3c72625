//! Charts in SVG: box plots, distributions, time series and bars, on shared axes.

pub(crate) mod distributions;
pub(crate) mod ranges;
pub(crate) mod series;

use maud::{Markup, html};

use super::map::clipped;
use super::visible;
use crate::model::{Spread, Time, quantile};

const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 300.0;

/// The plot's left, right, top and bottom edges. The rest is for labels.
const PLOT: [f64; 4] = [62.0, 540.0, 14.0, 252.0];

/// More labels than this would run into each other.
const MAX_LABELS: usize = 12;

/// A distribution is drawn through at most this many of its values.
const MAX_STEPS: usize = 100;

/// The words around a chart. Axis titles carry their units.
pub(crate) struct Titles<'a> {
    pub(crate) caption: &'a str,
    pub(crate) x: &'a str,
    pub(crate) y: &'a str,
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

    fn share(&self, value: f64) -> f64 {
        value / (self.step * f64::from(self.steps))
    }

    fn ticks(&self) -> Vec<(f64, String)> {
        let values = (0..=self.steps).map(|step| self.step * f64::from(step));
        values
            .map(|value| (self.share(value), compact(value)))
            .collect()
    }
}

/// `25k` and `1.5M`, where the digits would not fit beside an axis.
pub(crate) fn compact(value: f64) -> String {
    let units = [
        (1e12, 1e12, "T"),
        (1e9, 1e9, "G"),
        (1e6, 1e6, "M"),
        (1e4, 1e3, "k"),
    ];
    let (_, size, unit) = units
        .into_iter()
        .find(|unit| value >= unit.0)
        .unwrap_or((0.0, 1.0, ""));
    format!("{}{unit}", (100.0 * value / size).round() / 100.0)
}

fn x_at(share: f64) -> f64 {
    (10.0 * (PLOT[0] + share * (PLOT[1] - PLOT[0]))).round() / 10.0
}

fn y_at(share: f64) -> f64 {
    (10.0 * (PLOT[3] - share * (PLOT[3] - PLOT[2]))).round() / 10.0
}

fn frame(
    titles: &Titles<'_>,
    x_ticks: &[(f64, String)],
    y_scale: &Scale,
    marks: &Markup,
) -> Markup {
    framed(titles, x_ticks, y_scale, marks, &html! {})
}

fn framed(
    titles: &Titles<'_>,
    x_ticks: &[(f64, String)],
    y_scale: &Scale,
    marks: &Markup,
    legend: &Markup,
) -> Markup {
    html! {
        figure.chart {
            svg viewBox=(format!("0 0 {WIDTH} {HEIGHT}")) role="img" aria-label=(visible(titles.caption)) {
                @for (share, label) in y_scale.ticks() {
                    line.grid x1=(PLOT[0]) x2=(PLOT[1]) y1=(y_at(share)) y2=(y_at(share)) {}
                    text.tick x=(PLOT[0] - 6.0) y=(y_at(share) + 4.0) text-anchor="end" { (label) }
                }
                @for (share, label) in x_ticks {
                    text.tick x=(x_at(*share)) y=(PLOT[3] + 17.0) text-anchor=(if *share > 0.99 && label.len() > 5 { "end" } else { "middle" }) { (clipped(label, 16)) }
                }
                text x=(x_at(0.5)) y=(HEIGHT - 8.0) text-anchor="middle" { (titles.x) }
                text transform=(format!("translate(14 {}) rotate(-90)", y_at(0.5))) text-anchor="middle" { (titles.y) }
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

fn column_ticks(labels: Vec<String>) -> Vec<(f64, String)> {
    let count = labels.len();
    let chosen = labels
        .into_iter()
        .enumerate()
        .step_by(count.div_ceil(MAX_LABELS).max(1));
    chosen
        .map(|(index, label)| (column(index, count), label))
        .collect()
}

fn half_column(count: usize) -> f64 {
    ((PLOT[1] - PLOT[0]) * 0.35 / count as f64).min(16.0)
}

/// Boxes from quartile to quartile, whiskers to the extremes, and a square at the mean.
pub(crate) fn box_plot(titles: &Titles<'_>, boxes: &[(String, Spread)], most: f64) -> Markup {
    let scale = Scale::up_to(most);
    let (half, y) = (half_column(boxes.len()), |value: f64| {
        y_at(scale.share(value))
    });
    let marks = html! {
        @for (index, (label, spread)) in boxes.iter().enumerate() {
            @let x = x_at(column(index, boxes.len()));
            g.c0 {
                title { (visible(label)) (format!(": median {:.1}, from {:.1} to {:.1}", spread.median, spread.min, spread.max)) }
                path.box d=(format!("M{x} {}V{}M{x} {}V{}", y(spread.max), y(spread.p75), y(spread.p25), y(spread.min))) {}
                path.box d=(format!("M{:.1} {}h{:.1}V{}h-{2:.1}Z", x - half, y(spread.p75), 2.0 * half, y(spread.p25))) {}
                path.line d=(format!("M{:.1} {}h{:.1}", x - half, y(spread.median), 2.0 * half)) {}
                rect.mean x=(x - 2.5) y=(y(spread.mean) - 2.5) width="5" height="5" {}
            }
        }
    };
    frame(
        titles,
        &column_ticks(boxes.iter().map(|(label, _)| label.clone()).collect()),
        &scale,
        &marks,
    )
}

pub(crate) fn bars(titles: &Titles<'_>, bars: &[(String, f64)]) -> Markup {
    let scale = Scale::up_to(bars.iter().map(|bar| bar.1).fold(0.0, f64::max));
    let half = half_column(bars.len());
    let marks = html! {
        @for (index, (label, value)) in bars.iter().enumerate() {
            @let (x, y) = (x_at(column(index, bars.len())) - half, y_at(scale.share(*value)));
            path.bar.c0 d=(format!("M{x:.1} {y}h{:.1}V{}H{x:.1}Z", 2.0 * half, PLOT[3])) { title { (visible(label)) ": " (value) } }
        }
    };
    frame(
        titles,
        &column_ticks((1..=bars.len()).map(|rank| rank.to_string()).collect()),
        &scale,
        &marks,
    )
}

fn line(points: impl Iterator<Item = (f64, f64)>) -> String {
    let points: Vec<String> = points
        .map(|(x, y)| format!("{} {}", x_at(x), y_at(y)))
        .collect();
    format!("M{}", points.join(" "))
}

/// The cumulative distribution, in percent, of sorted values. The slowest 1% runs off the right edge.
pub(crate) fn distribution(titles: &Titles<'_>, sorted: &[f64]) -> Markup {
    let scale = Scale::up_to(crate::model::quantile(sorted, 0.99).unwrap_or(1.0));
    let steps = sorted.len().min(MAX_STEPS);
    let corners = (0..steps).flat_map(|step| {
        let x = scale.share(sorted[((step + 1) * sorted.len()).div_ceil(steps) - 1]);
        [step, step + 1].map(|reached| (x, reached as f64 / steps as f64))
    });
    let path = line(
        [(0.0, 0.0)]
            .into_iter()
            .chain(corners.filter(|corner| corner.0 <= 1.0)),
    );
    frame(
        titles,
        &scale.ticks(),
        &Scale::up_to(100.0),
        &html! { path.line.c0 d=(path) {} },
    )
}

/// Values over time, sorted by time. The line breaks where more than `period` seconds have no value.
pub(crate) fn time_series(titles: &Titles<'_>, points: &[(Time, f64)], period: u32) -> Markup {
    let scale = Scale::up_to(points.iter().map(|point| point.1).fold(0.0, f64::max));
    let (start, end) = (
        points.first().map_or(0, |point| point.0.0),
        points.last().map_or(0, |point| point.0.0),
    );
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
        .map(|time| (share(time), label(time)))
        .collect();
    let marks = html! {
        @for run in points.chunk_by(|a, b| b.0.seconds_from(a.0) <= period) {
            path.line.c0 d=(line(run.iter().map(at))) {}
            @for point in run.iter().filter(|_| run.len() == 1 || points.len() <= MAX_STEPS) {
                circle.bar.c0 cx=(x_at(at(point).0)) cy=(y_at(at(point).1)) r="2.8" { title { (label(point.0.0)) ": " (point.1) } }
            }
        }
    };
    frame(titles, &ticks, &scale, &marks)
}
