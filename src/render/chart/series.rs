//! Charts of several named series: stacked columns and lines, with a legend.

use std::collections::{BTreeMap, BTreeSet};

use maud::{Markup, html};

use super::{
    LEFT, MAX_TICK_CHARS, RIGHT, Scale, Tick, Titles, column, compact, frame_with_legend, line,
    x_at, y_at,
};
use crate::render::visible;

/// The colours `.c0` to `.c9` of the style sheet.
const COLOURS: usize = 10;

/// The width of the plot in letters of a tick's label.
const LETTERS: usize = 70;

/// With more points than this, a line needs no dots.
const MAX_DOTS: usize = 50;

/// Gives each of the first few names a colour. All other names are grey.
pub(crate) struct Palette {
    names: Vec<String>,
    /// What the legend calls the names that are grey.
    grey_label: &'static str,
}

impl Palette {
    /// The heaviest names get the colours, so that a node has one colour throughout a page.
    pub(crate) fn new<'a>(
        weights: impl IntoIterator<Item = (&'a str, f64)>,
        grey_label: &'static str,
    ) -> Self {
        let mut totals = BTreeMap::<&str, f64>::new();
        weights
            .into_iter()
            .for_each(|(name, weight)| *totals.entry(name).or_default() += weight);
        let mut totals = Vec::from_iter(totals);
        totals.sort_by(|a, b| b.1.total_cmp(&a.1));
        Self::in_order(totals.into_iter().map(|total| total.0), grey_label)
    }

    pub(crate) fn in_order<'a>(
        names: impl IntoIterator<Item = &'a str>,
        grey_label: &'static str,
    ) -> Self {
        Self {
            names: names.into_iter().take(COLOURS).map(str::to_owned).collect(),
            grey_label,
        }
    }

    /// The number of a name's colour. Grey has the highest number, so it sorts last.
    pub(crate) fn colour(&self, name: &str) -> usize {
        self.names
            .iter()
            .position(|known| known == name)
            .unwrap_or(COLOURS)
    }

    pub(crate) fn class(colour: usize) -> String {
        if colour < COLOURS {
            format!("c{colour}")
        } else {
            "grey".to_owned()
        }
    }

    pub(crate) fn legend(&self, used: impl IntoIterator<Item = usize>) -> Markup {
        let used: BTreeSet<usize> = used.into_iter().collect();
        let name = |colour: usize| {
            self.names
                .get(colour)
                .map_or(self.grey_label, String::as_str)
        };
        html! {
            div.legend {
                @for colour in used {
                    span { i class={ "swatch " (Self::class(colour)) } {} (visible(name(colour))) }
                }
            }
        }
    }
}

/// A name, and a value for each column. A gap is NaN.
pub(crate) type Series = (String, Vec<f64>);

/// Ticks for evenly spaced labels, as many as fit on the axis.
fn ticks(labels: &[String]) -> Vec<Tick> {
    let longest = labels
        .iter()
        .map(|label| label.chars().count().min(MAX_TICK_CHARS))
        .max()
        .unwrap_or(0);
    let stride = (labels.len() * (longest + 1)).div_ceil(LETTERS).max(1);
    let chosen = labels.iter().enumerate().step_by(stride);
    chosen
        .map(|(index, label)| Tick {
            share: column(index, labels.len()),
            label: label.clone(),
        })
        .collect()
}

pub(crate) fn stacked(
    titles: &Titles<'_>,
    labels: &[String],
    series: &[Series],
    palette: &Palette,
) -> Markup {
    let mut layers = BTreeMap::<usize, Vec<f64>>::new();
    for (name, values) in series
        .iter()
        .filter(|(_, values)| values.iter().any(|&value| value > 0.0))
    {
        let layer = layers
            .entry(palette.colour(name))
            .or_insert_with(|| vec![0.0; labels.len()]);
        layer
            .iter_mut()
            .zip(values)
            .for_each(|(sum, value)| *sum += value.max(0.0));
    }
    let height = |index: usize, below: usize| {
        layers
            .range(..below)
            .map(|(_, layer)| layer[index])
            .sum::<f64>()
    };
    // Rounding can make percentages add up to slightly more than 100.
    // That must not extend the axis.
    let scale = Scale::up_to(
        (0..labels.len())
            .map(|index| height(index, usize::MAX))
            .fold(0.0, f64::max)
            * (1.0 - 1e-9),
    );
    let half = ((RIGHT - LEFT) * 0.42 / labels.len() as f64).min(36.0);
    let outline = |index: usize, floor: f64, value: f64| {
        let x = x_at(column(index, labels.len())) - half;
        let top = y_at(scale.share(floor + value));
        let bottom = y_at(scale.share(floor));
        format!("M{x:.1} {top}h{:.2}V{bottom}H{x:.1}Z", 2.0 * half)
    };
    let marks = html! {
        @for (&colour, layer) in &layers {
            g class=(Palette::class(colour)) {
                @for (index, &value) in layer.iter().enumerate() {
                    @if value > 0.0 {
                        path.bar d=(outline(index, height(index, colour), value)) {
                            @if labels.len() <= MAX_DOTS {
                                title { (visible(&labels[index])) ": " (compact(value)) }
                            }
                        }
                    }
                }
            }
        }
    };
    frame_with_legend(
        titles,
        &ticks(labels),
        &scale,
        &marks,
        &palette.legend(layers.keys().copied()),
    )
}

pub(crate) fn lines(
    titles: &Titles<'_>,
    labels: &[String],
    series: &[Series],
    palette: &Palette,
) -> Markup {
    let scale = Scale::up_to(
        series
            .iter()
            .flat_map(|(_, values)| values)
            .copied()
            .fold(0.0, f64::max),
    );
    let point = |(index, &value): (usize, &f64)| (column(index, labels.len()), scale.share(value));
    let marks = html! {
        @for (name, values) in series.iter().rev() {
            g class=(Palette::class(palette.colour(name))) {
                title { (visible(name)) }
                @let points = Vec::from_iter(values.iter().enumerate().map(point));
                @for run in points.split(|(_, y)| y.is_nan()).filter(|run| !run.is_empty()) {
                    path.line d=(line(run.iter().copied())) {}
                    @if run.len() == 1 || labels.len() <= MAX_DOTS {
                        @for &(x, y) in run { circle.bar cx=(x_at(x)) cy=(y_at(y)) r="2.5" {} }
                    }
                }
            }
        }
    };
    frame_with_legend(
        titles,
        &ticks(labels),
        &scale,
        &marks,
        &palette.legend(series.iter().map(|(name, _)| palette.colour(name))),
    )
}
