//! A box with whiskers on each row, so that names have room.

use maud::{Markup, html};

use super::{Scale, Titles, WIDTH};
use crate::model::Quantiles;
use crate::render::map::clipped;
use crate::render::page::percent;
use crate::render::visible;

/// The plot's left and right edges, and a row's height.
const LEFT: f64 = 118.0;
const RIGHT: f64 = 505.0;
const ROW: f64 = 22.0;

/// Each row has a label, its quantiles, and a share to print beside it.
pub(crate) fn draw(titles: &Titles<'_>, rows: &[(String, Quantiles, Option<f64>)]) -> Markup {
    let scale = Scale::up_to(rows.iter().map(|row| row.1.p90).fold(0.0, f64::max));
    let at = |share: f64| (10.0 * (LEFT + share * (RIGHT - LEFT))).round() / 10.0;
    let (x, bottom) = (
        |value: f64| at(scale.share(value)),
        ROW * rows.len() as f64 + 6.0,
    );
    html! { figure.chart {
        svg viewBox=(format!("0 0 {WIDTH} {}", bottom + 42.0)) role="img" aria-label=(visible(titles.caption)) {
            @for (share, label) in scale.ticks() {
                line.grid x1=(at(share)) x2=(at(share)) y1="0" y2=(bottom) {}
                text.tick x=(at(share)) y=(bottom + 15.0) text-anchor="middle" { (label) }
            }
            text x=(at(0.5)) y=(bottom + 35.0) text-anchor="middle" { (titles.x) }
            @for (index, (label, times, share)) in rows.iter().enumerate() {
                @let y = ROW * (index as f64 + 0.5) + 3.0;
                g.c0 {
                    title { (visible(label)) (format!(": median {:.1}, quartiles {:.1} and {:.1}", times.median, times.p25, times.p75)) }
                    text x=(LEFT - 8.0) y=(y + 4.0) text-anchor="end" { (clipped(label, 14)) }
                    path.box d=(format!("M{} {y}H{}M{} {y}H{}M{1} {}H{2}v12H{1}Z", x(times.p10), x(times.p25), x(times.p75), x(times.p90), y - 6.0)) {}
                    path.line d=(format!("M{} {}v16", x(times.median), y - 8.0)) {}
                    text.tick x=(WIDTH - 4.0) y=(y + 4.0) text-anchor="end" { (percent(*share)) }
                }
            }
        }
        figcaption { (visible(titles.caption)) }
    } }
}
