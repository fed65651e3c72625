//! Cumulative distributions side by side, plain or weighted, on a logarithmic axis.

use maud::{Markup, html};

use super::series::Palette;
use super::{Scale, Tick, Titles, compact, frame_with_legend, line};
use crate::render::visible;

/// A curve is drawn through at most this many steps.
const MAX_STEPS: f64 = 200.0;

pub(crate) struct Curve {
    name: String,
    steps: Vec<Step>,
}

struct Step {
    value: f64,
    /// The share of the weight that is at or below the value.
    reached: f64,
}

impl Curve {
    pub(crate) fn plain(name: &str, values: impl IntoIterator<Item = f64>) -> Self {
        Self::weighted(name, values.into_iter().map(|value| (value, 1.0)))
    }

    /// Takes values with their weights. The values must be above zero for the logarithmic axis.
    pub(crate) fn weighted(name: &str, values: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let mut values = Vec::from_iter(values.into_iter().filter(|&(_, weight)| weight > 0.0));
        values.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let total: f64 = values.iter().map(|&(_, weight)| weight).sum();
        let mut sum = 0.0;
        let mut steps: Vec<Step> = Vec::new();
        for (index, &(value, weight)) in values.iter().enumerate() {
            sum += weight;
            let reached = sum / total;
            // The tail is thin, so a step is also taken where the value has grown by a tenth.
            let is_far_from =
                |last: &Step| reached - last.reached >= 1.0 / MAX_STEPS || value > 1.1 * last.value;
            if index + 1 == values.len() || steps.last().is_none_or(is_far_from) {
                steps.push(Step { value, reached });
            }
        }
        Self {
            name: name.to_owned(),
            steps,
        }
    }
}

/// Round numbers that reach from below `least` to above `most`.
fn tick_values(least: f64, most: f64) -> Vec<f64> {
    let digits: &[f64] = if most / least > 2000.0 {
        &[1.0]
    } else {
        &[1.0, 2.0, 5.0]
    };
    let round = Vec::from_iter(
        (-8..=9).flat_map(|power| digits.iter().map(move |digit| digit * 10f64.powi(power))),
    );
    let highest = round.len() - 1;
    let first = round.iter().rposition(|&tick| tick < least).unwrap_or(0);
    let last = round
        .iter()
        .position(|&tick| tick > most)
        .unwrap_or(highest);
    round[first..=last.max(first + 1).min(highest)].to_vec()
}

pub(crate) fn draw(titles: &Titles<'_>, curves: &[Curve]) -> Markup {
    let values = || {
        curves
            .iter()
            .flat_map(|curve| &curve.steps)
            .map(|step| step.value)
    };
    let least = values().reduce(f64::min).unwrap_or(1.0);
    let most = values().reduce(f64::max).unwrap_or(1.0);
    let ticks = tick_values(least, most);
    let share = |value: f64| (value / ticks[0]).ln() / (ticks[ticks.len() - 1] / ticks[0]).ln();
    let staircase = |steps: &[Step]| {
        let below = [0.0]
            .into_iter()
            .chain(steps.iter().map(|step| step.reached));
        let corners = steps.iter().zip(below).flat_map(|(step, below)| {
            let x = share(step.value);
            [(x, below), (x, step.reached)]
        });
        line(corners.chain([(1.0, 1.0)]))
    };
    let palette = Palette::in_order(curves.iter().map(|curve| curve.name.as_str()), "others");
    let marks = html! {
        @for curve in curves.iter().rev().filter(|curve| !curve.steps.is_empty()) {
            @let class = Palette::class(palette.colour(&curve.name));
            path class={ "line " (class) } d=(staircase(&curve.steps)) {
                title { (visible(&curve.name)) }
            }
        }
    };
    let labels = Vec::from_iter(ticks.iter().map(|&tick| Tick {
        share: share(tick),
        label: if tick < 0.01 {
            format!("{tick:.0e}")
        } else {
            compact(tick)
        },
    }));
    let legend = palette.legend(curves.iter().map(|curve| palette.colour(&curve.name)));
    frame_with_legend(titles, &labels, &Scale::up_to(100.0), &marks, &legend)
}
