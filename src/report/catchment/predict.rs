//! The report of `catchment predict`.

use serde_json::{Value, json};

use crate::catchment::predict::{NodeLoad, Prediction};
use crate::model::{Hour, Weight, grouped, plural, ratio, some_of};
use crate::render::chart::Titles;
use crate::render::chart::series::{self, Palette, Series};
use crate::render::map::pies;
use crate::render::page::{fine_percent, part_of, percent};
use crate::render::{Cell, Medium, Page, Part, Report, Table};

/// In the paper, 18% of the load was unmapped and did no harm. Above this share, the headline says
/// so.
const MUCH_UNMAPPED: f64 = 0.25;

const DRIFT_CAVEAT: &str = "Routing and load change over time. In the Verfploeter paper, a map of \
    the same day predicted the shares to within 0.2 percentage points, and a month-old map was off \
    by 5.";

pub(crate) struct PredictReport {
    pub(crate) maps: Vec<Prediction>,
    pub(crate) hours: Vec<Hour>,
    /// How many seconds each of the hours covers.
    pub(crate) seconds: Vec<f64>,
    pub(crate) weight: Weight,
    pub(crate) has_capacities: bool,
    /// The load that each node really had, in any unit. It may be empty.
    pub(crate) measured: Vec<(String, f64)>,
}

fn ranked(map: &Prediction) -> Vec<&NodeLoad> {
    let mut nodes = Vec::from_iter(&map.nodes);
    nodes.sort_by(|a, b| b.load().total_cmp(&a.load()));
    nodes
}

fn verdict(fits: Option<bool>) -> Cell {
    Cell::maybe(fits.map(|fits| if fits { "yes" } else { "no" }))
}

fn fullest_node(map: &Prediction) -> Option<String> {
    let (node, used) = map.fullest()?;
    // A node just above its capacity must not be rounded down to 100%.
    let used = if used > 1.0 { used.max(1.01) } else { used };
    Some(format!("{} at {}", node.name, percent(Some(used))))
}

fn capacity_chart(map: &Prediction, unit: &str) -> Option<Part> {
    let nodes = Vec::from_iter(
        ranked(map)
            .into_iter()
            .filter_map(|node| Some((node, node.capacity?))),
    );
    let layer = |name: &str, value: fn(f64, f64) -> f64| {
        (
            name.to_owned(),
            nodes
                .iter()
                .map(|(node, capacity)| value(node.peak_rate, *capacity))
                .collect(),
        )
    };
    let layers = [
        layer("load", f64::min),
        layer("above capacity", |load, capacity| load - capacity),
        layer("spare capacity", |load, capacity| capacity - load),
    ];
    let titles = Titles {
        caption: &format!(
            "Each node's peak load and its capacity under {}.",
            map.label
        ),
        x: "node",
        y: &format!("{unit} a second"),
    };
    // The first and the fifth colour are blue and red.
    let palette = Palette::in_order(["load", "", "", "", "above capacity"], "spare capacity");
    let labels = Vec::from_iter(nodes.iter().map(|(node, _)| node.name.clone()));
    (!nodes.is_empty()).then(|| Part::Drawing(series::stacked(&titles, &labels, &layers, &palette)))
}

impl PredictReport {
    fn unit(&self) -> String {
        self.weight.column().replace('_', " ")
    }

    fn is_hourly(&self) -> bool {
        self.hours != [Hour::All]
    }

    fn fits(&self, map: &Prediction) -> Option<bool> {
        map.fits().filter(|_| self.has_capacities)
    }

    fn measured_share(&self, node: &str) -> Option<f64> {
        let sum = |is_wanted: &dyn Fn(&str) -> bool| -> f64 {
            self.measured
                .iter()
                .filter(|(name, _)| is_wanted(name))
                .map(|(_, load)| load)
                .sum()
        };
        let is_node = |name: &str| name.eq_ignore_ascii_case(node);
        ratio(sum(&is_node), sum(&|_| true))
            .filter(|_| self.measured.iter().any(|(name, _)| is_node(name)))
    }

    fn headline(&self) -> String {
        let first = &self.maps[0];
        let labels_with = |verdict| {
            Vec::from_iter(
                self.maps
                    .iter()
                    .filter(|map| self.fits(map) == verdict)
                    .map(|map| &map.label),
            )
        };
        let fitting = labels_with(Some(true));
        let unknown = labels_with(None);
        let mut headline = if self.maps.iter().all(|map| map.mapped_load() == 0.0) {
            return "None of the load comes from a mapped block, so nothing can be predicted."
                .to_owned();
        } else if !self.has_capacities {
            let shares = ranked(first)
                .into_iter()
                .map(|node| format!("{} {}", node.name, fine_percent(first.share(node))));
            format!(
                "Under {}, the {} would divide as {}.",
                first.label,
                self.unit(),
                some_of(shares, 4)
            )
        } else if !fitting.is_empty() {
            format!(
                "Every node stays within its capacity under {}.",
                some_of(fitting, 6)
            )
        } else if unknown.is_empty() {
            "No map keeps every node within its capacity.".to_owned()
        } else {
            format!(
                "No map is known to keep every node within its capacity: a capacity or mapped \
                 load is missing for {}.",
                some_of(unknown, 4)
            )
        };
        let overloaded = self.maps.iter().filter(|map| self.fits(map) == Some(false));
        let overloads = Vec::from_iter(
            overloaded
                .filter_map(|map| Some(format!("{} under {}", fullest_node(map)?, map.label))),
        );
        if !overloads.is_empty() {
            headline += &format!(" Overloaded: {}.", some_of(overloads, 3));
        }
        if let Some(share) = self
            .maps
            .iter()
            .filter_map(Prediction::unmapped_share)
            .reduce(f64::max)
            .filter(|&share| share > MUCH_UNMAPPED)
        {
            headline += &format!(
                " Up to {} of the load is unmapped, and may go elsewhere.",
                percent(Some(share))
            );
        }
        headline
    }

    fn overview(&self, palette: &Palette) -> Vec<Part> {
        let row = |map: &Prediction| {
            vec![
                Cell::text(&map.label),
                verdict(self.fits(map)),
                verdict(map.fits_at_worst().filter(|_| self.has_capacities)),
                Cell::maybe(fullest_node(map)),
                Cell::fine_share(map.unmapped_share()),
                Cell::fine_share(part_of(map.unmapped_blocks, map.blocks)),
            ]
        };
        let mut parts = Part::section(
            "Maps",
            &[
                "map",
                "fits",
                "fits at worst",
                "fullest node",
                "unmapped load",
                "unmapped blocks",
            ],
            self.maps.iter().map(row),
        );
        let labels: Vec<_> = self.maps.iter().map(|map| map.label.clone()).collect();
        // The unmapped load is the layer without a name.
        let mut layers: Vec<Series> = vec![(
            String::new(),
            self.maps.iter().map(Prediction::unmapped_load).collect(),
        )];
        for (index, map) in self.maps.iter().enumerate() {
            layers.extend(map.nodes.iter().map(|node| {
                (
                    node.name.clone(),
                    [vec![0.0; index], vec![node.load()]].concat(),
                )
            }));
        }
        parts.push(Part::Drawing(series::stacked(
            &Titles {
                caption: "The load of each node under each map.",
                x: "map",
                y: &self.unit(),
            },
            &labels,
            &layers,
            palette,
        )));
        parts
    }

    fn detail(&self, map: &Prediction, palette: &Palette, medium: Medium) -> Vec<Part> {
        let unit = self.unit();
        let blocks = map.nodes.iter().map(|node| node.blocks).sum();
        let row = |node: &NodeLoad| {
            vec![
                Cell::text(&node.name),
                Cell::fine_share(map.share(node)),
                Cell::fine_share(self.measured_share(&node.name)),
                Cell::number(
                    map.share(node)
                        .zip(self.measured_share(&node.name))
                        .map(|(predicted, measured)| 100.0 * (predicted - measured)),
                    1,
                ),
                Cell::fine_share(part_of(node.blocks, blocks)),
                Cell::amount(node.load()),
                Cell::amount(node.peak_rate),
                node.capacity.map_or(Cell::Empty, Cell::amount),
                Cell::fine_share(node.utilisation()),
                Cell::maybe(node.peak_hour),
            ]
        };
        let rate = if self.is_hourly() {
            "peak a second"
        } else {
            "mean a second"
        };
        let columns = [
            "node",
            "share of load",
            "measured",
            "points off",
            "share of blocks",
            &unit,
            rate,
            "capacity",
            "used",
            "peak hour",
        ];
        let mut parts = Part::section(
            &format!("Under {}", map.label),
            &columns,
            ranked(map).into_iter().map(row),
        );
        parts.extend(capacity_chart(map, &unit));
        if self.is_hourly() {
            let rates = |hours: &[f64]| {
                hours
                    .iter()
                    .zip(&self.seconds)
                    .map(|(count, seconds)| count / seconds)
                    .collect()
            };
            let layers: Vec<Series> = map
                .nodes
                .iter()
                .map(|node| (node.name.clone(), rates(&node.hours)))
                .chain([(String::new(), rates(&map.unmapped))])
                .collect();
            let labels: Vec<_> = self.hours.iter().map(Hour::label).collect();
            let titles = Titles {
                caption: &format!("The load hour by hour under {}.", map.label),
                x: "hour",
                y: &format!("{unit} a second"),
            };
            parts.push(Part::Drawing(series::stacked(
                &titles, &labels, &layers, palette,
            )));
        }
        if let Some(bins) = map
            .load_by_place
            .as_ref()
            .filter(|bins| bins.placed > 0 && medium.is_browser())
        {
            let names: Vec<_> = map.nodes.iter().map(|node| node.name.clone()).collect();
            let caption = format!(
                "The load by location under {}. The location is unknown for {}.",
                map.label,
                plural(bins.unplaced, "block")
            );
            parts.push(Part::Drawing(pies::draw(
                bins, &names, palette, &unit, &caption,
            )));
        }
        parts
    }

    fn caveats(&self) -> Vec<String> {
        let first = &self.maps[0];
        let unmapped = format!(
            "Shares are of the load from mapped blocks. Under {}, {} of the {} with load are in \
             no catchment. The rates assume that their load divides like the rest; \"at worst\" \
             assumes that it all goes to one node.",
            first.label,
            grouped(first.unmapped_blocks),
            plural(first.blocks, "block")
        );
        let longest = self.seconds.iter().copied().fold(0.0, f64::max);
        let peaks = format!(
            "Each rate is a mean over up to {} seconds. Shorter peaks, or peaks outside the \
             period of the load table, may be higher.",
            grouped(longest as usize)
        );
        vec![unmapped, DRIFT_CAVEAT.to_owned(), peaks]
    }

    fn map_json(&self, map: &Prediction) -> Value {
        let node = |node: &NodeLoad| {
            json!({
                "name": node.name,
                "share": map.share(node),
                "measured_share": self.measured_share(&node.name),
            "load": node.load(),
                "blocks": node.blocks,
                "peak_rate": node.peak_rate,
                "peak_hour": node.peak_hour.map(|hour| hour.to_string()),
                "capacity": node.capacity,
                "fits": node.fits().filter(|_| self.has_capacities),
            })
        };
        let hour = |(index, hour): (usize, &Hour)| {
            let nodes = map
                .nodes
                .iter()
                .map(|node| json!({"name": node.name, "load": node.hours[index]}));
            json!({
                "hour": hour.to_string(),
                "nodes": Value::from_iter(nodes),
                "unmapped_load": map.unmapped[index],
            })
        };
        let hours = self.hours.iter().enumerate().filter(|_| self.is_hourly());
        json!({
            "name": map.label,
            "nodes": Value::from_iter(ranked(map).into_iter().map(node)),
            "unmapped_share": map.unmapped_share(),
            "unmapped_load": map.unmapped_load(),
            "loaded_blocks": map.blocks,
            "unmapped_blocks": map.unmapped_blocks,
            "fits": self.fits(map),
            "fits_at_worst": map.fits_at_worst().filter(|_| self.has_capacities),
            "hours": Value::from_iter(hours.map(hour)),
        })
    }
}

impl Report for PredictReport {
    fn json(&self) -> Value {
        let maps = self.maps.iter().map(|map| self.map_json(map));
        json!({"weight": self.weight.column(), "maps": Value::from_iter(maps)})
    }

    fn rows(&self) -> Table {
        let rows = self.maps.iter().flat_map(|map| {
            ranked(map).into_iter().map(move |node| {
                let numbers = [
                    map.share(node),
                    Some(node.load()),
                    Some(node.peak_rate),
                    node.capacity,
                    map.unmapped_share(),
                ]
                .map(|value| Cell::number(value, 0));
                [Cell::text(&map.label), Cell::text(&node.name)]
                    .into_iter()
                    .chain(numbers)
                    .collect()
            })
        });
        Table::new(
            &[
                "map",
                "node",
                "share",
                "load",
                "peak_rate",
                "capacity",
                "unmapped_share",
            ],
            rows,
        )
    }

    fn page(&self, medium: Medium) -> Page {
        let palette = Palette::new(
            self.maps
                .iter()
                .flat_map(|map| &map.nodes)
                .map(|node| (node.name.as_str(), node.load())),
            "unmapped, and any other nodes",
        );
        let mut parts = self.overview(&palette);
        parts.extend(
            self.maps
                .iter()
                .flat_map(|map| self.detail(map, &palette, medium)),
        );
        parts.extend(Part::caveats(self.caveats()));
        Page {
            title: "predicted load".to_owned(),
            headline: self.headline(),
            parts,
        }
    }
}
