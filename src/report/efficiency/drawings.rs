//! The maps and plots of `efficiency report` (RIPE-393, Figures 2, 3, 5 and 9).

use std::collections::BTreeSet;

use crate::efficiency::alpha::Alpha;
use crate::efficiency::analysis::Analysis;
use crate::efficiency::benefit::{self, Benefit};
use crate::efficiency::grade::{BAD_MIN_ALPHA, BAD_MIN_LOST_MS};
use crate::efficiency::periods::Period;
use crate::formats::reference::gazetteer::GAZETTEER;
use crate::model::{Bins, NodeIndex, Position, Scope, grouped};
use crate::render::chart::distributions::{self, Curve};
use crate::render::chart::series::Palette;
use crate::render::chart::{self, Titles};
use crate::render::map::{Map, Site, Standing, pies};
use crate::render::{Cell, Part};

/// The label of each grade, in the order of the enum `Grade`.
const GRADES: [&str; 3] = ["well served", "in between", "badly served"];

/// More dots than this for one node make the page heavy, and show no more.
const MAX_DOTS: usize = 1500;

/// The loss factors of so many nodes share a plot.
const MAX_CURVES: usize = 6;

/// Losses below this many milliseconds stand at the left edge, since the axis is logarithmic.
const LEAST_LOSS_MS: f64 = 1.0;

pub(super) fn anchor(node: NodeIndex) -> String {
    format!("node-{}", node.0)
}

/// The position of a node whose name is an airport code or a large city.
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

pub(super) fn maps(analysis: &Analysis) -> Vec<Part> {
    let mut parts = vec![catchment_map(analysis)];
    parts.extend(grade_map(analysis));
    parts
}

/// The nodes, and each client in the colour of the node that it reaches.
fn catchment_map(analysis: &Analysis) -> Part {
    let mut dots = vec![BTreeSet::new(); analysis.table.nodes.len()];
    for client in &analysis.table.clients {
        if let Some(node) = client.answered_by {
            dots[node].extend(client.about.position);
        }
    }
    let site = |benefit: &Benefit| {
        let index = benefit.nodes[0];
        let node = &analysis.table.nodes[index];
        let value = benefit
            .value
            .map_or("unknown".to_owned(), |value| format!("{value:.2}"));
        let step = dots[index].len().div_ceil(MAX_DOTS).max(1);
        Site {
            label: node.name.clone(),
            description: format!("{}: benefit {value}", node.name),
            anchor: anchor(index),
            link: None,
            tone: None,
            position: node.position.or_else(|| place_of(&node.name)),
            is_vague: node.position.is_none(),
            standing: Standing::Plain,
            dots: dots[index].iter().copied().step_by(step).collect(),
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
        sites: analysis.benefits.iter().map(site).collect(),
        legend,
        ..Map::default()
    };
    if map.is_empty() {
        Part::Text(
            "A map needs positions: --truth for the nodes, and --geo or --vantage for the clients."
                .to_owned(),
        )
    } else {
        Part::Drawing(map.draw())
    }
}

/// A pie of the grades at each place, if any client with an α has a position.
fn grade_map(analysis: &Analysis) -> Option<Part> {
    let mut bins = Bins::default();
    for (client, alpha) in analysis.clients() {
        if let Some(alpha) = alpha
            && client.about.position.is_some()
        {
            bins.add(
                client.about.position,
                Some(alpha.grade() as usize),
                client.weight,
            );
        }
    }
    if bins.placed == 0 {
        return None;
    }
    let unit = if analysis.table.is_weighted {
        "queries"
    } else {
        "clients"
    };
    let caption = format!(
        "How well routing serves each location. Badly served means an α of at least \
         {BAD_MIN_ALPHA} and at least {BAD_MIN_LOST_MS} ms lost."
    );
    // The first, second and fifth colour are blue, orange and red.
    let palette = Palette::in_order([GRADES[0], GRADES[1], "", "", GRADES[2]], "");
    let labels = GRADES.map(String::from);
    Some(Part::Drawing(pies::draw(
        &bins, &labels, &palette, unit, &caption,
    )))
}

/// For the nodes with the most clients, the RTTs of those clients to the service.
pub(super) fn rtts_by_node(analysis: &Analysis) -> Vec<Part> {
    let mut rtts = vec![Vec::new(); analysis.table.nodes.len()];
    for client in &analysis.table.clients {
        if let Some((node, rtt)) = client.answered_by.zip(client.service.rtt()) {
            rtts[node].push(rtt.ms());
        }
    }
    let mut nodes = Vec::from_iter(
        analysis
            .table
            .nodes
            .iter()
            .zip(rtts)
            .filter(|(_, own)| !own.is_empty()),
    );
    nodes.sort_by_key(|(_, own)| std::cmp::Reverse(own.len()));
    let curves = nodes
        .into_iter()
        .take(MAX_CURVES)
        .map(|(node, own)| Curve::plain(&node.name, own));
    let curves = Vec::from_iter(curves);
    let titles = Titles {
        caption: "The RTT to the service, for the clients of each of the busiest nodes.",
        x: "RTT (ms)",
        y: "% of the node's clients",
    };
    Vec::from_iter(
        (!curves.is_empty()).then(|| Part::Drawing(distributions::draw(&titles, &curves))),
    )
}

pub(super) fn alphas(analysis: &Analysis) -> Vec<Part> {
    let plot = |caption, x, value: fn(Alpha) -> f64| {
        let values = analysis
            .clients()
            .filter_map(|(client, alpha)| Some((value(alpha?), client.weight)));
        let mut curves = vec![Curve::plain(
            "clients",
            values.clone().map(|(value, _)| value),
        )];
        curves.extend(
            analysis
                .table
                .is_weighted
                .then(|| Curve::weighted("their queries", values)),
        );
        let of_global_nodes = analysis.clients().filter_map(|(client, alpha)| {
            (analysis.table.nodes[client.answered_by?].scope == Scope::Global)
                .then_some(value(alpha?))
        });
        curves.extend(
            analysis
                .over_global_clients
                .is_some()
                .then(|| Curve::plain("clients of global nodes", of_global_nodes)),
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
    match analysis.over_clients {
        None => Vec::new(),
        Some(_) => vec![
            plot(
                "The efficiency factor α. Below 1, a local node is faster than every global one.",
                "α",
                Alpha::value,
            ),
            plot(
                "The extra RTT, compared with the best global node. Less than 1 ms is drawn as 1 \
                 ms.",
                "milliseconds lost",
                |alpha| alpha.lost_ms().max(LEAST_LOSS_MS),
            ),
        ],
    }
}

pub(super) fn over_time(analysis: &Analysis) -> Vec<Part> {
    let periods = &analysis.table.periods;
    let means = || periods.iter().filter_map(|period| period.mean);
    let range = means().reduce(f64::min).zip(means().reduce(f64::max));
    let Some((least, most)) = range.filter(|_| periods.len() > 1) else {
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
        analysis.bad_periods().into_iter().map(row),
    );
    let course = [
        Part::heading("Over time"),
        Part::Text(format!(
            "In {} periods from {}, the mean α ranges from {least:.2} to {most:.2}. The rest of \
             this report uses the lowest RTT over all periods.",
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
            analysis.period_seconds,
        )),
    ];
    course.into_iter().chain(worse).collect()
}

pub(super) fn loss_factors(analysis: &Analysis) -> Vec<Part> {
    let sets = analysis
        .without
        .iter()
        .chain(analysis.groups.first())
        .chain(analysis.benefits.iter().take(MAX_CURVES))
        .filter(|one| one.value.is_some());
    let curve = |one: &Benefit| {
        let factors = benefit::withdrawals(&analysis.table, &one.nodes)
            .filter_map(|client| Some(client.after_ms? / client.before_ms));
        Curve::plain(&analysis.node_names(&one.nodes).join(" + "), factors)
    };
    let mut drawn = BTreeSet::new();
    let curves = Vec::from_iter(sets.filter(|one| drawn.insert(&one.nodes)).map(curve));
    let titles = Titles {
        caption: "The loss factor of the most valuable nodes: the factor by which a client's RTT \
            would rise without each node.",
        x: "β",
        y: "clients at or below (%)",
    };
    Vec::from_iter(
        (!curves.is_empty()).then(|| Part::Drawing(distributions::draw(&titles, &curves))),
    )
}
