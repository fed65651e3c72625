//! A world map with a pie in each bin: its area is the weight, and its slices are the nodes.

use std::collections::BTreeMap;
use std::f64::consts::TAU;

use maud::{Markup, html};

use super::{Point, WORLD, WORLD_WIDTH, marker, point_of};
use crate::model::Bins;
use crate::render::chart::compact;
use crate::render::chart::series::Palette;
use crate::render::visible;

/// The heaviest bin's radius, where there are many bins and where there are few. A bin is 5.6 wide.
const RADIUS: [f64; 2] = [11.0, 18.0];
const FEW_BINS: usize = 100;

/// Below this, a pie would not show at all.
const MIN_RADIUS: f64 = 1.0;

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
    let mut pies: Vec<(Point, f64, BTreeMap<usize, f64>)> = Vec::new();
    for (&centre, slices) in &bins.bins {
        let mut colours = BTreeMap::new();
        for (node, weight) in slices.iter().filter(|slice| *slice.1 > 0.0) {
            *colours
                .entry(palette.colour(node.map_or("", |node| &nodes[node])))
                .or_default() += weight;
        }
        pies.push((point_of(centre), slices.values().sum(), colours));
    }
    pies.sort_by(|a, b| b.1.total_cmp(&a.1));
    let (heaviest, largest) = (
        pies.first().map_or(0.0, |pie| pie.1),
        RADIUS[usize::from(pies.len() <= FEW_BINS)],
    );
    let height = WORLD.corners().1.1;
    let mut paths = Vec::new();
    for (point, weight, colours) in &pies {
        let (radius, mut turn) = ((largest * (weight / heaviest).sqrt()).max(MIN_RADIUS), 0.0);
        for (&colour, part) in colours {
            paths.push((colour, slice(*point, radius, turn, turn + part / weight)));
            turn += part / weight;
        }
    }
    html! { figure.map {
        svg.panel.pies viewBox=(format!("0 0 {WORLD_WIDTH} {height:.0}")) role="img" aria-label=(visible(caption)) {
            use href="#land" {}
            @for (colour, path) in &paths { path class=(Palette::class(*colour)) d=(path) {} }
            circle.size cx="30" cy=(format!("{:.0}", height - 30.0)) r=(largest) {}
            text x=(36.0 + largest) y=(format!("{:.0}", height - 26.0)) { (compact(heaviest)) " " (unit) }
        }
        (palette.legend(paths.iter().map(|path| path.0)))
        figcaption { (visible(caption)) }
        p.credit { "Outlines: Natural Earth." }
    } }
}
