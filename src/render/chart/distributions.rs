//! Cumulative distributions side by side, plain or weighted, on a logarithmic axis.

use maud::{Markup, html};

use super::series::Palette;
use super::{Scale, Titles, compact, framed, line};
use crate::render::visible;

/// A curve is drawn through at most this many steps.
const MAX_STEPS: f64 = 200.0;

pub(crate) struct Curve {
    name: String,
    /// Values, each with the share that is at or below it.
    steps: Vec<(f64, f64)>,
}

impl Curve {
    pub(crate) fn plain(name: &str, values: impl IntoIterator<Item = f64>) -> Self {
        Self::weighted(name, values.into_iter().map(|value| (value, 1.0)))
    }

    /// The values are above zero.
    pub(crate) fn weighted(name: &str, values: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let mut values = Vec::from_iter(values.into_iter().filter(|value| value.1 > 0.0));
        values.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let (total, mut sum, mut steps) = (
            values.iter().map(|value| value.1).sum::<f64>(),
            0.0,
            Vec::<(f64, f64)>::new(),
        );
        for (index, &(value, weight)) in values.iter().enumerate() {
            sum += weight;
            // The tail is thin, so a step is also taken where the value has grown by a tenth.
            if index + 1 == values.len()
                || steps.last().is_none_or(|last| {
                    sum / total - last.1 >= 1.0 / MAX_STEPS || value > 1.1 * last.0
                })
            {
                steps.push((value, sum / total));
            }
        }
        Self {
            name: name.to_owned(),
            steps,
        }
    }
}

pub(crate) fn draw(titles: &Titles<'_>, curves: &[Curve]) -> Markup {
    let values = || {
        curves
            .iter()
            .flat_map(|curve| &curve.steps)
            .map(|step| step.0)
    };
    let (least, most) = (
        values().reduce(f64::min).unwrap_or(1.0),
        values().reduce(f64::max).unwrap_or(1.0),
    );
    let digits: &[f64] = if most / least > 2000.0 {
        &[1.0]
    } else {
        &[1.0, 2.0, 5.0]
    };
    let round = Vec::from_iter(
        (-8..=9).flat_map(|power| digits.iter().map(move |digit| digit * 10f64.powi(power))),
    );
    let first = round.iter().rposition(|&tick| tick < least).unwrap_or(0);
    let ticks = &round[first
        ..=round
            .iter()
            .position(|&tick| tick > most)
            .unwrap_or(round.len() - 1)
            .max(first + 1)
            .min(round.len() - 1)];
    let share = |value: f64| (value / ticks[0]).ln() / (ticks[ticks.len() - 1] / ticks[0]).ln();
    let palette = Palette::in_order(curves.iter().map(|curve| curve.name.as_str()), "others");
    let marks = html! { @for curve in curves.iter().rev().filter(|curve| !curve.steps.is_empty()) {
        @let below = [0.0].into_iter().chain(curve.steps.iter().map(|step| step.1));
        @let corners = curve.steps.iter().zip(below).flat_map(|(&(value, reached), below)| [(share(value), below), (share(value), reached)]);
        path class={ "line " (Palette::class(palette.colour(&curve.name))) } d=(line(corners.chain([(1.0, 1.0)]))) { title { (visible(&curve.name)) } }
    } };
    let labels = Vec::from_iter(ticks.iter().map(|&tick| {
        (
            share(tick),
            if tick < 0.01 {
                format!("{tick:.0e}")
            } else {
                compact(tick)
            },
        )
    }));
    framed(
        titles,
        &labels,
        &Scale::up_to(100.0),
        &marks,
        &palette.legend(curves.iter().map(|curve| palette.colour(&curve.name))),
    )
}
