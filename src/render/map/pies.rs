//! A world map with a pie in each bin: its area is the weight, and its slices are the nodes.

use std::collections::BTreeMap;
use std::f64::consts::TAU;

use maud::{Markup, html};

use super::projection::{Point, WORLD, WORLD_WIDTH, point_of};
use super::shapes::marker;
use crate::model::Bins;
use crate::render::chart::compact;
use crate::render::chart::series::Palette;
use crate::render::visible;

/// The heaviest bin's radius. For comparison, a bin is 5.6 wide.
const MAX_RADIUS: f64 = 11.0;

/// The same on a map with at most [`FEW_BINS`], which has room for larger pies.
const MAX_RADIUS_OF_FEW: f64 = 18.0;
const FEW_BINS: usize = 100;

/// Below this, a pie would not show at all.
const MIN_RADIUS: f64 = 1.0;

struct Pie {
    centre: Point,
    weight: f64,
    weight_by_colour: BTreeMap<usize, f64>,
}

/// The path of a slice. `from` and `to` are shares of a full turn, clockwise from the top.
fn slice((x, y): Point, radius: f64, from: f64, to: f64) -> String {
    if to - from > 0.995 {
        return marker((x, y), (10.0 * radius).round() / 10.0, false);
    }
    let edge = |turn: f64| {
        format!(
            "{:.1} {:.1}",
            x + radius * (TAU * turn).sin(),
            y - radius * (TAU * turn).cos()
        )
    };
    format!(
        "M{x:.1} {y:.1} {}A{radius:.1} {radius:.1} 0 {} 1 {}z",
        edge(from),
        u8::from(to - from > 0.5),
        edge(to)
    )
}

/// `unit` is what the weights count.
pub(crate) fn draw(
    bins: &Bins,
    nodes: &[String],
    palette: &Palette,
    unit: &str,
    caption: &str,
) -> Markup {
    let mut pies: Vec<Pie> = Vec::new();
    for (&centre, slices) in &bins.bins {
        let mut colours = BTreeMap::new();
        for (node, weight) in slices.iter().filter(|&(_, &weight)| weight > 0.0) {
            *colours
                .entry(palette.colour(node.map_or("", |node| &nodes[node])))
                .or_default() += weight;
        }
        pies.push(Pie {
            centre: point_of(centre),
            weight: slices.values().sum(),
            weight_by_colour: colours,
        });
    }
    pies.sort_by(|a, b| b.weight.total_cmp(&a.weight));
    let heaviest = pies.first().map_or(0.0, |pie| pie.weight);
    let largest = if pies.len() <= FEW_BINS {
        MAX_RADIUS_OF_FEW
    } else {
        MAX_RADIUS
    };
    let (_, (_, height)) = WORLD.corners();
    let mut paths = Vec::new();
    for pie in &pies {
        let radius = (largest * (pie.weight / heaviest).sqrt()).max(MIN_RADIUS);
        let mut turn = 0.0;
        for (&colour, part) in &pie.weight_by_colour {
            let end = turn + part / pie.weight;
            paths.push((colour, slice(pie.centre, radius, turn, end)));
            turn = end;
        }
    }
    let view_box = format!("0 0 {WORLD_WIDTH} {height:.0}");
    html! {
        figure.map {
            svg.panel.pies viewBox=(view_box) role="img" aria-label=(visible(caption)) {
                use href="#land" {}
                @for (colour, path) in &paths { path class=(Palette::class(*colour)) d=(path) {} }
                circle.size cx="30" cy=(format!("{:.0}", height - 30.0)) r=(largest) {}
                text x=(36.0 + largest) y=(format!("{:.0}", height - 26.0)) {
                    (compact(heaviest)) " " (unit)
                }
            }
            (palette.legend(paths.iter().map(|&(colour, _)| colour)))
            figcaption { (visible(caption)) }
            p.credit { "Outlines: Natural Earth." }
        }
    }
}
