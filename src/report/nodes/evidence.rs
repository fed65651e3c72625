//! A small drawing of one node's identifiers and routers.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use maud::{Markup, html};

use crate::discovery::Node;
use crate::render::page::clipped;

/// More rows than this make a tangle, and the lists below the drawing hold them all.
const MAX_ROWS: usize = 6;

const ROW_HEIGHT: usize = 17;

// The x of the ends of the lines: links go from identifiers to routers, and refused links from
// routers to other nodes.
const LINK_START: usize = 190;
const LINK_END: usize = 290;
const REFUSED_START: usize = 410;
const REFUSED_END: usize = 450;

/// The keys with the highest total weight, as many as the drawing has rows.
fn most_seen<K: Ord + Copy>(weights: impl Iterator<Item = (K, usize)>) -> Vec<K> {
    let mut totals = BTreeMap::new();
    for (key, weight) in weights {
        *totals.entry(key).or_insert(0) += weight;
    }
    let mut keys: Vec<_> = totals.into_iter().collect();
    keys.sort_by_key(|&(_, total)| Reverse(total));
    keys.into_iter()
        .take(MAX_ROWS)
        .map(|(key, _)| key)
        .collect()
}

/// Returns `None` for a node that has no identifier and no router.
pub(super) fn draw(node: &Node, all: &[Node]) -> Option<Markup> {
    let links = || node.links.iter();
    let identifiers = most_seen(
        links()
            .map(|link| (&link.identifier, link.vantage_point_count))
            .chain(node.identifiers.iter().map(|name| (name, 0))),
    );
    let routers = most_seen(
        links()
            .map(|link| (link.router, link.vantage_point_count))
            .chain(node.routers.iter().map(|&router| (router, 0))),
    );
    let rows = Some(identifiers.len().max(routers.len())).filter(|&rows| rows > 0)?;
    let y = |row: usize| 30 + ROW_HEIGHT * row;
    let router_row = |router| routers.iter().position(|&shown| shown == router);
    let drawn = links().filter_map(|link| {
        let from = identifiers
            .iter()
            .position(|&shown| *shown == link.identifier)?;
        Some((from, router_row(link.router)?, link.vantage_point_count))
    });
    let refused = node
        .refused
        .iter()
        .filter_map(|refusal| Some((router_row(refusal.router)?, &all[refusal.other].name)));
    let refused: Vec<_> = refused.take(MAX_ROWS).collect();
    let most = links()
        .map(|link| link.vantage_point_count)
        .max()
        .unwrap_or(1) as f64;
    let title = |what: &str, shown: usize, all: usize| match shown < all {
        true => format!("{what} ({shown} of {all})"),
        false => what.to_owned(),
    };
    let view_box = format!("0 0 560 {}", y(rows.max(refused.len())) - 8);
    let stroke_width = |count: usize| format!("{:.1}", 0.5 + 3.0 * count as f64 / most);
    let router_chars = if refused.is_empty() { 39 } else { 18 };
    Some(html! {
        svg.graph viewBox=(view_box) role="img"
            aria-label="Identifiers and the routers before them" {
            g font-weight="600" {
                text x=(LINK_START - 5) y="12" text-anchor="end" {
                    (title("identifiers", identifiers.len(), node.identifiers.len()))
                }
                text x=(LINK_END + 5) y="12" {
                    (title("routers", routers.len(), node.routers.len()))
                    @if routers.is_empty() { ": none known" }
                }
                @if !refused.is_empty() { text x=(REFUSED_END + 5) y="12" { "refused links" } }
            }
            @for (from, to, count) in drawn {
                line x1=(LINK_START) y1=(y(from) - 4) x2=(LINK_END) y2=(y(to) - 4)
                    stroke-width=(stroke_width(count)) {}
            }
            g text-anchor="end" {
                @for (row, name) in identifiers.iter().enumerate() {
                    text x=(LINK_START - 5) y=(y(row)) { (clipped(&name.to_string(), 28)) }
                }
            }
            @for (row, router) in routers.iter().enumerate() {
                text x=(LINK_END + 5) y=(y(row)) { (clipped(&router.to_string(), router_chars)) }
            }
            @for (row, (from, other)) in refused.iter().enumerate() {
                line.refused x1=(REFUSED_START) y1=(y(*from) - 4)
                    x2=(REFUSED_END) y2=(y(row) - 4) {}
                text x=(REFUSED_END + 5) y=(y(row)) { (clipped(other, 16)) }
            }
        }
    })
}
