//! The reports of `vantage recall` and `vantage choose`.

use std::net::IpAddr;

use serde_json::{Value, json};

use crate::discovery::score::ratio;
use crate::model::{VantagePoint, grouped, plural};
pub(crate) use crate::render::chart::Spread;
use crate::render::chart::{self, Titles};
use crate::render::page::percent;
use crate::render::{Cell, Medium, Page, Part, Report, Table};

/// RIPE Atlas allows this many probes in one measurement.
const ATLAS_MAX_PROBES: usize = 1000;

/// One service's recall at each size of subset.
pub(crate) struct Curve {
    pub(crate) address: IpAddr,
    pub(crate) node_count: usize,
    pub(crate) against_list: bool,
    pub(crate) sizes: Vec<(usize, Spread)>,
}

pub(crate) struct RecallReport {
    pub(crate) curves: Vec<Curve>,
    pub(crate) trials: usize,
    pub(crate) seed: u64,
}

const SPREAD_COLUMNS: [&str; 6] = ["min", "p25", "median", "p75", "max", "mean"];

fn spread_cells(spread: &Spread) -> impl Iterator<Item = Cell> {
    let values = [
        spread.min,
        spread.p25,
        spread.median,
        spread.p75,
        spread.max,
        spread.mean,
    ];
    values.into_iter().map(|value| Cell::share(Some(value)))
}

impl Curve {
    fn headline(&self) -> String {
        let nodes = plural(
            self.node_count,
            if self.against_list {
                "listed node"
            } else {
                "known node"
            },
        );
        let best = self.sizes.last().map_or(0.0, |(_, spread)| spread.median);
        match self
            .sizes
            .iter()
            .find(|(_, spread)| spread.median >= 0.5 * best)
        {
            Some((size, spread)) => {
                let (points, share) = (
                    plural(*size, "random vantage point"),
                    percent(Some(spread.median)),
                );
                format!(
                    "In the median, {share} of the {nodes} of {} are seen from {points}.",
                    self.address
                )
            }
            None => format!("{} has no known node, so there is no recall.", self.address),
        }
    }

    fn parts(&self) -> Vec<Part> {
        let in_percent = |s: &Spread| Spread {
            min: 100.0 * s.min,
            p25: 100.0 * s.p25,
            median: 100.0 * s.median,
            p75: 100.0 * s.p75,
            max: 100.0 * s.max,
            mean: 100.0 * s.mean,
        };
        let boxes: Vec<_> = self
            .sizes
            .iter()
            .map(|(size, spread)| (size.to_string(), in_percent(spread)))
            .collect();
        let titles = Titles {
            caption: "Boxes show the median and quartiles, whiskers the extremes, and squares the mean.",
            x: "vantage points",
            y: "recall (%)",
        };
        let rows = self.sizes.iter().map(|(size, spread)| {
            [Cell::count(*size)]
                .into_iter()
                .chain(spread_cells(spread))
                .collect()
        });
        let table = Table {
            is_short: true,
            ..Table::new(&[&["vantage points"][..], &SPREAD_COLUMNS].concat(), rows)
        };
        if boxes.is_empty() {
            Vec::new()
        } else {
            vec![
                Part::Drawing(chart::box_plot(&titles, &boxes, 100.0)),
                Part::Table(table),
            ]
        }
    }
}

impl Report for RecallReport {
    fn json(&self) -> Value {
        let curve = |curve: &Curve| {
            let sizes = curve
                .sizes
                .iter()
                .map(|(size, spread)| json!({"vantage_point_count": size, "recall": spread}));
            json!({"address": curve.address, "node_count": curve.node_count, "against_list": curve.against_list, "sizes": sizes.collect::<Vec<_>>()})
        };
        json!({"trials": self.trials, "seed": self.seed, "services": self.curves.iter().map(curve).collect::<Vec<_>>()})
    }

    fn rows(&self) -> Table {
        let rows = self.curves.iter().flat_map(|curve| {
            curve.sizes.iter().map(|(size, spread)| {
                [Cell::text(curve.address), Cell::count(*size)]
                    .into_iter()
                    .chain(spread_cells(spread))
                    .collect()
            })
        });
        Table::new(
            &[&["address", "vantage_point_count"][..], &SPREAD_COLUMNS].concat(),
            rows,
        )
    }

    fn page(&self, _: Medium) -> Page {
        let (headline, mut parts) = match &self.curves[..] {
            [curve] => (curve.headline(), curve.parts()),
            curves => (
                format!(
                    "Recall against the number of vantage points, for {}.",
                    plural(curves.len(), "service")
                ),
                curves
                    .iter()
                    .flat_map(|curve| {
                        [Part::Chapter(curve.headline())]
                            .into_iter()
                            .chain(curve.parts())
                    })
                    .collect(),
            ),
        };
        parts.push(Part::Text(format!(
            "Each size has {} (seed {}). Large subsets overlap, so their spread is narrower than that of fresh vantage points would be.",
            plural(self.trials, "random subset"),
            self.seed
        )));
        Page {
            title: "recall by vantage points".to_owned(),
            headline,
            parts,
        }
    }
}

/// How a choice does on some services, beside random choices of the same size.
pub(crate) struct Trial {
    pub(crate) node_count: usize,
    pub(crate) seen: usize,
    pub(crate) random: Option<Spread>,
}

impl Trial {
    fn json(&self) -> Value {
        json!({"node_count": self.node_count, "nodes_seen": self.seen, "recall": ratio(self.seen, self.node_count), "random_recall": self.random})
    }

    fn sentence(&self, services: &str) -> String {
        let (recall, random) = (percent(ratio(self.seen, self.node_count)), self.random);
        format!(
            "On {services} they see {} of {} ({recall}). As many random ones see {} on average, and {} at best.",
            grouped(self.seen),
            plural(self.node_count, "node"),
            percent(random.map(|spread| spread.mean)),
            percent(random.map(|spread| spread.max)),
        )
    }
}

pub(crate) struct ChoiceReport {
    /// Each with the nodes that it is the first to see.
    pub(crate) chosen: Vec<(VantagePoint, usize)>,
    pub(crate) available: usize,
    pub(crate) lower_bound: Option<usize>,
    pub(crate) witnesses: usize,
    /// The nodes that have fewer witnesses than asked for.
    pub(crate) short_of_witnesses: usize,
    pub(crate) own: Trial,
    pub(crate) held_out: Option<Trial>,
}

impl ChoiceReport {
    fn probe_ids(&self) -> Vec<&str> {
        self.chosen
            .iter()
            .map(|(point, _)| &*point.0)
            .filter(|name| name.bytes().all(|byte| byte.is_ascii_digit()))
            .collect()
    }

    /// The `probes` array of an Atlas measurement request. Only Atlas probes can be in it.
    pub(crate) fn selection(&self) -> Option<Value> {
        let ids = Some(self.probe_ids()).filter(|ids| !ids.is_empty())?;
        Some(json!([{"type": "probes", "value": ids.join(","), "requested": ids.len()}]))
    }

    fn table(&self, columns: &[&str]) -> Table {
        let rows = self.chosen.iter().scan(0, |seen, (point, new)| {
            *seen += new;
            Some(vec![
                Cell::text(point),
                Cell::count(*new),
                Cell::share(ratio(*seen, self.own.node_count)),
            ])
        });
        Table::new(columns, rows)
    }
}

impl Report for ChoiceReport {
    fn json(&self) -> Value {
        json!({
            "vantage_points": self.chosen.iter().map(|(point, _)| point).collect::<Vec<_>>(),
            "probes": self.selection(),
            "witnesses": self.witnesses,
            "nodes_short_of_witnesses": self.short_of_witnesses,
            "lower_bound": self.lower_bound,
            "chosen_on": self.own.json(),
            "held_out": self.held_out.as_ref().map(Trial::json),
        })
    }

    fn rows(&self) -> Table {
        self.table(&["vantage_point", "new_nodes", "recall"])
    }

    fn page(&self, _: Medium) -> Page {
        let headline = format!(
            "{} of {} see {} of the {}.",
            grouped(self.chosen.len()),
            plural(self.available, "vantage point"),
            grouped(self.own.seen),
            plural(self.own.node_count, "known node")
        );
        let mut points = vec![self.own.sentence("the services that they were chosen on")];
        points.extend(
            self.held_out
                .as_ref()
                .map(|trial| trial.sentence("the services that were held out")),
        );
        points.extend(self.lower_bound.map(|bound| {
            format!(
                "No choice sees every node with fewer than {}.",
                grouped(bound)
            )
        }));
        if self.witnesses > 1 && self.short_of_witnesses > 0 {
            points.push(format!(
                "{} cannot get {} witnesses from this choice.",
                plural(self.short_of_witnesses, "node"),
                self.witnesses
            ));
        }
        let probes = self.probe_ids().len();
        if probes > 0 && probes < self.chosen.len() {
            points.push(format!(
                "The Atlas selection leaves out the {} whose names are no probe ids.",
                grouped(self.chosen.len() - probes)
            ));
        }
        if probes > ATLAS_MAX_PROBES {
            points.push(format!(
                "Atlas takes at most {ATLAS_MAX_PROBES} probes in one measurement; see --budget."
            ));
        }
        let mut parts = vec![
            Part::Points(points),
            Part::Table(self.table(&["vantage point", "new nodes", "recall so far"])),
        ];
        if let Some(selection) = self.selection() {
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
