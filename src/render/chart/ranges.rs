//! A box with whiskers on each row, so that names have room.

use maud::{Markup, html};

use super::{Scale, Tick, Titles, WIDTH};
use crate::model::Quantiles;
use crate::render::page::{clipped, percent};
use crate::render::visible;

/// The plot's left and right edges, and a row's height.
const LEFT: f64 = 118.0;
const RIGHT: f64 = 505.0;
const ROW: f64 = 22.0;

/// Each row has a label, its quantiles, and a share to print beside it.
pub(crate) fn draw(titles: &Titles<'_>, rows: &[(String, Quantiles, Option<f64>)]) -> Markup {
    let scale = Scale::up_to(
        rows.iter()
            .map(|(_, times, _)| times.p90)
            .fold(0.0, f64::max),
    );
    let at = |share: f64| (10.0 * (LEFT + share * (RIGHT - LEFT))).round() / 10.0;
    let x = |value: f64| at(scale.share(value));
    let bottom = ROW * rows.len() as f64 + 6.0;
    let draw_row = |y: f64, label: &str, times: &Quantiles, share: Option<f64>| {
        let Quantiles {
            p25, median, p75, ..
        } = *times;
        let summary = format!(": median {median:.1}, quartiles {p25:.1} and {p75:.1}");
        let left = x(p25);
        let right = x(p75);
        let whiskers = format!("M{} {y}H{left}M{right} {y}H{}", x(times.p10), x(times.p90));
        let outline = format!("M{left} {}H{right}v12H{left}Z", y - 6.0);
        html! {
            g.c0 {
                title { (visible(label)) (summary) }
                text x=(LEFT - 8.0) y=(y + 4.0) text-anchor="end" { (clipped(label, 14)) }
                path.box d={ (whiskers) (outline) } {}
                path.line d=(format!("M{} {}v16", x(median), y - 8.0)) {}
                text.tick x=(WIDTH - 4.0) y=(y + 4.0) text-anchor="end" { (percent(share)) }
            }
        }
    };
    let view_box = format!("0 0 {WIDTH} {}", bottom + 42.0);
    html! {
        figure.chart {
            svg viewBox=(view_box) role="img" aria-label=(visible(titles.caption)) {
                @for Tick { share, label } in scale.ticks() {
                    line.grid x1=(at(share)) x2=(at(share)) y1="0" y2=(bottom) {}
                    text.tick x=(at(share)) y=(bottom + 15.0) text-anchor="middle" { (label) }
                }
                text x=(at(0.5)) y=(bottom + 35.0) text-anchor="middle" { (titles.x) }
                @for (index, (label, times, share)) in rows.iter().enumerate() {
                    (draw_row(ROW * (index as f64 + 0.5) + 3.0, label, times, *share))
                }
            }
            figcaption { (visible(titles.caption)) }
        }
    }
}

/// A bar for each value, with its label above it.
pub(crate) fn bars(titles: &Titles<'_>, bars: &[(String, f64)]) -> Markup {
    const HEIGHT: f64 = 30.0;
    let most = bars.iter().map(|&(_, value)| value).fold(1.0, f64::max);
    html! {
        figure.chart {
            svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT * bars.len() as f64 + 4.0) } role="img" aria-label=(visible(titles.caption)) {
                @for (index, (label, value)) in bars.iter().enumerate() {
                    @let top = HEIGHT * index as f64;
                    text x="0" y=(top + 14.0) { (clipped(label, 60)) ": " (value) }
                    path.bar.c0 d=(format!("M0 {}h{:.1}v10H0Z", top + 18.0, WIDTH * value / most)) {}
                }
            }
            figcaption { (visible(titles.caption)) }
        }
    }
}
