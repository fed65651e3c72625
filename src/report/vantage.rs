//! The reports of `vantage recall` and `vantage choose`.

use serde_json::{Value, json};

use crate::discovery::score::ratio;
use crate::discovery::vantage::choice::{Choice, Evaluation};
use crate::discovery::vantage::recall::{Curve, CurvePoint, Recall};
use crate::model::{Spread, grouped, plural};
use crate::render::chart::{self, Titles};
use crate::render::page::percent;
use crate::render::{Cell, Medium, Page, Part, Report, Table};

/// RIPE Atlas allows this many probes in one measurement.
const ATLAS_MAX_PROBES: usize = 1000;

const SPREAD_COLUMNS: [&str; 6] = ["min", "p25", "median", "p75", "max", "mean"];

/// The size of the subsets, and then a cell for each of [`SPREAD_COLUMNS`].
fn point_cells(point: &CurvePoint) -> Vec<Cell> {
    let spread = point.recall;
    let values = [
        spread.min,
        spread.p25,
        spread.median,
        spread.p75,
        spread.max,
        spread.mean,
    ];
    let shares = values.map(|value| Cell::share(Some(value)));
    [Cell::count(point.size)]
        .into_iter()
        .chain(shares)
        .collect()
}

/// Names the smallest subset that reaches half the recall of the largest.
fn curve_headline(curve: &Curve) -> String {
    let best = curve.points.last().map_or(0.0, |point| point.recall.median);
    let Some(point) = curve
        .points
        .iter()
        .find(|point| point.recall.median >= 0.5 * best)
    else {
        return format!(
            "{} has no known node, so there is no recall.",
            curve.address
        );
    };
    let noun = if curve.against_list {
        "listed node"
    } else {
        "known node"
    };
    format!(
        "In the median, {} of the {} of {} are seen from {}.",
        percent(Some(point.recall.median)),
        plural(curve.node_count, noun),
        curve.address,
        plural(point.size, "random vantage point"),
    )
}

fn curve_parts(curve: &Curve) -> Vec<Part> {
    if curve.points.is_empty() {
        return Vec::new();
    }
    let in_percent = |spread: Spread| Spread {
        min: 100.0 * spread.min,
        p25: 100.0 * spread.p25,
        median: 100.0 * spread.median,
        p75: 100.0 * spread.p75,
        max: 100.0 * spread.max,
        mean: 100.0 * spread.mean,
    };
    let boxes: Vec<_> = curve
        .points
        .iter()
        .map(|point| (point.size.to_string(), in_percent(point.recall)))
        .collect();
    let titles = Titles {
        caption: "Boxes show the median and quartiles, whiskers the extremes, \
                  and squares the mean.",
        x: "vantage points",
        y: "recall (%)",
    };
    let columns = [&["vantage points"][..], &SPREAD_COLUMNS].concat();
    let table = Table {
        is_short: true,
        ..Table::new(&columns, curve.points.iter().map(point_cells))
    };
    vec![
        Part::Drawing(chart::box_plot(&titles, &boxes, 100.0)),
        Part::Table(table),
    ]
}

fn curve_json(curve: &Curve) -> Value {
    let sizes = curve
        .points
        .iter()
        .map(|point| json!({"vantage_point_count": point.size, "recall": point.recall}));
    json!({
        "address": curve.address,
        "node_count": curve.node_count,
        "against_list": curve.against_list,
        "sizes": Value::from_iter(sizes),
    })
}

impl Report for Recall {
    fn json(&self) -> Value {
        json!({
            "trials": self.sampling.trials,
            "seed": self.sampling.seed,
            "services": Value::from_iter(self.curves.iter().map(curve_json)),
        })
    }

    fn rows(&self) -> Table {
        let rows = self.curves.iter().flat_map(|curve| {
            let row = |point| [vec![Cell::text(curve.address)], point_cells(point)].concat();
            curve.points.iter().map(row)
        });
        let columns = [&["address", "vantage_point_count"][..], &SPREAD_COLUMNS].concat();
        Table::new(&columns, rows)
    }

    fn page(&self, _: Medium) -> Page {
        let mut parts = Vec::new();
        let headline = if let [curve] = &self.curves[..] {
            parts.extend(curve_parts(curve));
            curve_headline(curve)
        } else {
            for curve in &self.curves {
                parts.push(Part::Chapter(curve_headline(curve)));
                parts.extend(curve_parts(curve));
            }
            let services = plural(self.curves.len(), "service");
            format!("Recall against the number of vantage points, for {services}.")
        };
        parts.push(Part::Text(format!(
            "Each size has {} (seed {}). Large subsets overlap, so their spread is narrower \
             than that of fresh vantage points would be.",
            plural(self.sampling.trials, "random subset"),
            self.sampling.seed
        )));
        Page {
            title: "recall by vantage points".to_owned(),
            headline,
            parts,
        }
    }
}

fn evaluation_json(evaluation: &Evaluation) -> Value {
    json!({
        "node_count": evaluation.node_count,
        "nodes_seen": evaluation.nodes_seen,
        "recall": ratio(evaluation.nodes_seen, evaluation.node_count),
        "random_recall": evaluation.random_recall,
    })
}

fn evaluation_sentence(evaluation: &Evaluation, services: &str) -> String {
    format!(
        "On {services} they see {} of {} ({}). The same number of random vantage points see {} on \
         average, and {} at best.",
        grouped(evaluation.nodes_seen),
        plural(evaluation.node_count, "node"),
        percent(ratio(evaluation.nodes_seen, evaluation.node_count)),
        percent(evaluation.random_recall.map(|spread| spread.mean)),
        percent(evaluation.random_recall.map(|spread| spread.max)),
    )
}

/// The chosen vantage points whose names are numbers, as those of Atlas probes are.
fn probe_ids(choice: &Choice) -> Vec<&str> {
    choice
        .picks
        .iter()
        .map(|pick| &*pick.vantage_point.0)
        .filter(|name| name.bytes().all(|byte| byte.is_ascii_digit()))
        .collect()
}

/// The `probes` array of an Atlas measurement request, unless no Atlas probe was chosen.
pub(crate) fn atlas_selection(choice: &Choice) -> Option<Value> {
    let ids = Some(probe_ids(choice)).filter(|ids| !ids.is_empty())?;
    Some(json!([{"type": "probes", "value": ids.join(","), "requested": ids.len()}]))
}

fn picks_table(choice: &Choice, columns: &[&str]) -> Table {
    let mut seen = 0;
    let rows = choice.picks.iter().map(|pick| {
        seen += pick.new_nodes;
        vec![
            Cell::text(&pick.vantage_point),
            Cell::count(pick.new_nodes),
            Cell::share(ratio(seen, choice.chosen_on.node_count)),
        ]
    });
    Table::new(columns, rows)
}

impl Report for Choice {
    fn json(&self) -> Value {
        json!({
            "vantage_points": Vec::from_iter(self.picks.iter().map(|pick| &pick.vantage_point)),
            "probes": atlas_selection(self),
            "witnesses": self.witnesses,
            "nodes_short_of_witnesses": self.short_of_witnesses,
            "lower_bound": self.lower_bound,
            "chosen_on": evaluation_json(&self.chosen_on),
            "held_out": self.held_out.as_ref().map(evaluation_json),
        })
    }

    fn rows(&self) -> Table {
        picks_table(self, &["vantage_point", "new_nodes", "recall"])
    }

    fn page(&self, _: Medium) -> Page {
        let headline = format!(
            "{} of {} see {} of the {}.",
            grouped(self.picks.len()),
            plural(self.available, "vantage point"),
            grouped(self.chosen_on.nodes_seen),
            plural(self.chosen_on.node_count, "known node")
        );
        let mut points = vec![evaluation_sentence(
            &self.chosen_on,
            "the services that they were chosen on",
        )];
        points.extend(
            self.held_out
                .as_ref()
                .map(|held_out| evaluation_sentence(held_out, "the services that were held out")),
        );
        points.extend(self.lower_bound.map(|bound| {
            format!(
                "The lower bound on the number of vantage points that see every node at least once is {}.",
                grouped(bound)
            )
        }));
        if self.witnesses > 1 && self.short_of_witnesses > 0 {
            points.push(format!(
                "{} cannot be seen from {} vantage points with this choice.",
                plural(self.short_of_witnesses, "node"),
                self.witnesses
            ));
        }
        let probes = probe_ids(self).len();
        if probes > 0 && probes < self.picks.len() {
            points.push(format!(
                "The Atlas selection leaves out the {} whose names are not Atlas probe ids.",
                grouped(self.picks.len() - probes)
            ));
        }
        if probes > ATLAS_MAX_PROBES {
            points.push(format!(
                "Atlas takes at most {ATLAS_MAX_PROBES} probes in one measurement; see --budget."
            ));
        }
        let mut parts = vec![
            Part::Points(points),
            Part::Table(picks_table(
                self,
                &["vantage point", "new nodes", "recall so far"],
            )),
        ];
        if let Some(selection) = atlas_selection(self) {
            parts.extend([
                Part::heading("RIPE Atlas probe selection"),
                Part::Code(selection.to_string()),
            ]);
        }
        Page {
            title: "choice of vantage points".to_owned(),
            headline,
            parts,
        }
    }
}
