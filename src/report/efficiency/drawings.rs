//! The maps and plots of `efficiency report` (RIPE-393, Figures 3, 5 and 9).

use std::collections::BTreeSet;

use super::EfficiencyReport;
use crate::efficiency::alpha::{Alpha, BAD};
use crate::efficiency::benefit;
use crate::efficiency::periods::Period;
use crate::formats::reference::gazetteer::GAZETTEER;
use crate::model::Bins;
use crate::model::{Position, grouped};
use crate::render::chart::distributions::{self, Curve};
use crate::render::chart::series::Palette;
use crate::render::chart::{self, Titles};
use crate::render::map::{Map, Site, pies};
use crate::render::{Cell, Part};

const GRADES: [&str; 3] = ["well served", "in between", "badly served"];

/// More dots than this for one node make the page heavy, and show no more.
const MAX_DOTS: usize = 1500;

/// The loss factors of so many nodes share a plot.
const MAX_CURVES: usize = 6;

/// Losses below this many milliseconds stand at the left edge, since the axis is logarithmic.
const LEAST_LOSS_MS: f64 = 1.0;

pub(super) fn anchor(node: usize) -> String {
    format!("node-{node}")
}

/// An airport code, or a large city.
fn place_of(name: &str) -> Option<Position> {
    let city = || {
        GAZETTEER
            .cities
            .iter()
            .find(|city| city.town.eq_ignore_ascii_case(name))
    };
    GAZETTEER
        .find(name)
        .or_else(city)
        .map(|landmark| landmark.position)
}

pub(super) fn maps(report: &EfficiencyReport) -> Vec<Part> {
    let (mut dots, mut bins) = (
        vec![BTreeSet::new(); report.times.nodes.len()],
        Bins::default(),
    );
    for (client, alpha) in report
        .clients()
        .filter(|(client, _)| client.about.position.is_some())
    {
        client
            .answered_by
            .into_iter()
            .for_each(|node| dots[node].extend(client.about.position));
        let grade = |alpha: Alpha| {
            if alpha.is_good() {
                0
            } else {
                1 + usize::from(alpha.is_bad())
            }
        };
        alpha
            .into_iter()
            .for_each(|alpha| bins.add(client.about.position, Some(grade(alpha)), client.weight));
    }
    let site = |one: &benefit::Benefit| {
        let (node, dots) = (&report.times.nodes[one.nodes[0]], &dots[one.nodes[0]]);
        Site {
            label: node.name.clone(),
            description: format!(
                "{}: benefit {}",
                node.name,
                one.value
                    .map_or("unknown".to_owned(), |value| format!("{value:.2}"))
            ),
            anchor: anchor(one.nodes[0]),
            position: node.position.or_else(|| place_of(&node.name)),
            is_vague: node.position.is_none(),
            dots: dots
                .iter()
                .copied()
                .step_by(dots.len().div_ceil(MAX_DOTS).max(1))
                .collect(),
        }
    };
    let legend = [
        "node",
        "node, placed by its name",
        "client, in the colour of the node that it reaches",
        "",
        "",
    ];
    let map = Map {
        id: "clients".to_owned(),
        sites: report.benefits.iter().map(site).collect(),
        legend,
        ..Map::default()
    };
    let mut parts = vec![if map.is_empty() {
        Part::Text(
            "A map needs positions: --truth for the nodes, and --geo or --vantage for the clients."
                .to_owned(),
        )
    } else {
        Part::Drawing(map.draw())
    }];
    if bins.placed > 0 {
        let unit = if report.times.is_weighted {
            "queries"
        } else {
            "clients"
        };
        let caption = format!(
            "How routing serves each place. Badly means an α from {} on, and {} ms lost.",
            BAD.0, BAD.1
        );
        // The first, second and fifth colour are blue, orange and red.
        let palette = Palette::in_order([GRADES[0], GRADES[1], "", "", GRADES[2]], "");
        parts.push(Part::Drawing(pies::draw(
            &bins,
            &GRADES.map(String::from),
            &palette,
            unit,
            &caption,
        )));
    }
    parts
}

pub(super) fn alphas(report: &EfficiencyReport) -> Vec<Part> {
    let plot = |caption, x, value: fn(Alpha) -> f64| {
        let values = report
            .clients()
            .filter_map(|(client, alpha)| Some((value(alpha?), client.weight)));
        let mut curves = vec![Curve::plain("clients", values.clone().map(|one| one.0))];
        curves.extend(
            report
                .times
                .is_weighted
                .then(|| Curve::weighted("their queries", values)),
        );
        Part::Drawing(distributions::draw(
            &Titles {
                caption,
                x,
                y: "at or below (%)",
            },
            &curves,
        ))
    };
    match report.summaries[0] {
        None => Vec::new(),
        Some(_) => vec![
            plot(
                "The efficiency factor. Below 1, a local node beats every global one.",
                "α",
                Alpha::value,
            ),
            plot(
                "The time lost against the best global node. Less than 1 ms is drawn as 1.",
                "milliseconds lost",
                |alpha| alpha.lost_ms().max(LEAST_LOSS_MS),
            ),
        ],
    }
}

pub(super) fn over_time(report: &EfficiencyReport) -> Vec<Part> {
    let periods = &report.times.periods;
    let Some((least, most)) = periods
        .iter()
        .filter_map(|period| period.mean.zip(period.mean))
        .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
        .filter(|_| periods.len() > 1)
    else {
        return Vec::new();
    };
    let points = Vec::from_iter(
        periods
            .iter()
            .filter_map(|period| Some((period.start, (100.0 * period.mean?).round() / 100.0))),
    );
    let row = |period: &Period| {
        vec![
            Cell::text(period.start),
            Cell::count(period.clients + period.unreachable),
            Cell::count(period.badly_served),
            Cell::count(period.unreachable),
            Cell::number(period.mean, 2),
        ]
    };
    let columns = [
        "from",
        "clients",
        "badly served",
        "service unreachable",
        "mean alpha",
    ];
    let worse = Part::section(
        "Periods that were much worse",
        &columns,
        report.bad_periods().into_iter().map(row),
    );
    let course = [
        Part::heading("Over time"),
        Part::Text(format!(
            "In {} periods from {}, the mean α ranges from {least:.2} to {most:.2}. Elsewhere each time is the least of all periods.",
            grouped(periods.len()),
            periods[0].start
        )),
        Part::Drawing(chart::time_series(
            &Titles {
                caption: "The mean α of the clients in each period.",
                x: "start of the period (UTC)",
                y: "α",
            },
            &points,
            report.period,
        )),
    ];
    course.into_iter().chain(worse).collect()
}

pub(super) fn losses(report: &EfficiencyReport) -> Vec<Part> {
    let sets = report
        .without
        .iter()
        .chain(report.groups.first())
        .chain(report.benefits.iter().take(MAX_CURVES))
        .filter(|one| one.value.is_some());
    let curve = |one: &benefit::Benefit| {
        Curve::plain(
            &report.names(&one.nodes).join(" + "),
            benefit::losses(&report.times, &one.nodes)
                .filter_map(|(best, without, _)| Some(without? / best)),
        )
    };
    let mut drawn = BTreeSet::new();
    let curves = Vec::from_iter(sets.filter(|one| drawn.insert(&one.nodes)).map(curve));
    let titles = Titles {
        caption: "The loss factor of the most valuable nodes: how many times as long a client would wait without them.",
        x: "β",
        y: "clients at or below (%)",
    };
    Vec::from_iter(
        (!curves.is_empty()).then(|| Part::Drawing(distributions::draw(&titles, &curves))),
    )
}
