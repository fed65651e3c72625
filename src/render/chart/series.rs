//! Charts of several named series: stacked columns and lines, with a legend.

use maud::{Markup, html};

use super::{PLOT, Scale, Titles, column, compact, framed, line, x_at, y_at};
use crate::render::visible;

/// The colours `.c0` to `.c9` of the style sheet.
const COLOURS: usize = 10;

/// The width of the plot in letters of a tick's label.
const LETTERS: usize = 70;

/// With more points than this, a line needs no dots.
const MAX_DOTS: usize = 50;

/// A name for each colour. What has none is grey.
pub(crate) struct Palette {
    names: Vec<String>,
    /// The words for grey.
    rest: &'static str,
}

impl Palette {
    /// The heaviest names get the colours, so that a node has one colour throughout a page.
    pub(crate) fn new<'a>(
        weights: impl IntoIterator<Item = (&'a str, f64)>,
        rest: &'static str,
    ) -> Self {
        let mut totals = std::collections::BTreeMap::<&str, f64>::new();
        weights
            .into_iter()
            .for_each(|(name, weight)| *totals.entry(name).or_default() += weight);
        let mut totals = Vec::from_iter(totals);
        totals.sort_by(|a, b| b.1.total_cmp(&a.1));
        Self::in_order(totals.into_iter().map(|total| total.0), rest)
    }

    pub(crate) fn in_order<'a>(
        names: impl IntoIterator<Item = &'a str>,
        rest: &'static str,
    ) -> Self {
        Self {
            names: names.into_iter().take(COLOURS).map(str::to_owned).collect(),
            rest,
        }
    }

    /// Grey comes last.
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
        let used: std::collections::BTreeSet<usize> = used.into_iter().collect();
        html! { div.legend { @for colour in used {
            span { i class={ "swatch " (Self::class(colour)) } {} (visible(self.names.get(colour).map_or(self.rest, String::as_str))) }
        } } }
    }
}

/// A name, and a value for each column. A gap is NaN.
pub(crate) type Series = (String, Vec<f64>);

/// As many labels as have room.
fn ticks(labels: &[String]) -> Vec<(f64, String)> {
    let longest = labels
        .iter()
        .map(|label| label.chars().count().min(16))
        .max()
        .unwrap_or(0);
    let stride = (labels.len() * (longest + 1)).div_ceil(LETTERS).max(1);
    let chosen = labels.iter().enumerate().step_by(stride);
    chosen
        .map(|(index, label)| (column(index, labels.len()), label.clone()))
        .collect()
}

pub(crate) fn stacked(
    titles: &Titles<'_>,
    labels: &[String],
    series: &[Series],
    palette: &Palette,
) -> Markup {
    let mut layers = std::collections::BTreeMap::<usize, Vec<f64>>::new();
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
    // Shares add up to a hair more than 100.
    let scale = Scale::up_to(
        (0..labels.len())
            .map(|index| height(index, usize::MAX))
            .fold(0.0, f64::max)
            * (1.0 - 1e-9),
    );
    let half = ((PLOT[1] - PLOT[0]) * 0.42 / labels.len() as f64).min(36.0);
    let marks = html! { @for (&colour, layer) in &layers { g class=(Palette::class(colour)) {
        @for (index, value) in layer.iter().enumerate().filter(|(_, value)| **value > 0.0) {
            @let (x, floor) = (x_at(column(index, labels.len())) - half, height(index, colour));
            path.bar d=(format!("M{x:.1} {}h{:.2}V{}H{x:.1}Z", y_at(scale.share(floor + value)), 2.0 * half, y_at(scale.share(floor)))) {
                @if labels.len() <= MAX_DOTS { title { (visible(&labels[index])) ": " (compact(*value)) } }
            }
        }
    } } };
    framed(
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
    let marks = html! { @for (name, values) in series.iter().rev() { g class=(Palette::class(palette.colour(name))) {
        title { (visible(name)) }
        @let points: Vec<(f64, f64)> = values.iter().enumerate().map(|(index, &value)| (column(index, labels.len()), scale.share(value))).collect();
        @for run in points.split(|point| point.1.is_nan()).filter(|run| !run.is_empty()) {
            path.line d=(line(run.iter().copied())) {}
            @for point in run.iter().filter(|_| run.len() == 1 || labels.len() <= MAX_DOTS) { circle.bar cx=(x_at(point.0)) cy=(y_at(point.1)) r="2.5" {} }
        }
    } } };
    framed(
        titles,
        &ticks(labels),
        &scale,
        &marks,
        &palette.legend(series.iter().map(|(name, _)| palette.colour(name))),
    )
}
