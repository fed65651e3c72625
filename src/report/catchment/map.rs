//! The report of `catchment map`.

use std::cmp::Reverse;

use serde_json::{Value, json};

use super::{coverage, split};
use crate::catchment::collectors::CollectorStatus;
use crate::catchment::coverage::Coverage;
use crate::catchment::map::CollectorSummary;
use crate::catchment::map::Round;
use crate::catchment::split::{NodeBlocks, Splits};
use crate::formats::catchment::catchment_map::COLUMNS;
use crate::model::{Bins, NodeIndex, grouped, plural, some_of};
use crate::render::chart::Titles;
use crate::render::chart::series::{self, Palette, Series};
use crate::render::map::pies;
use crate::render::page::{fine_percent, part_of};
use crate::render::{Cell, Medium, Page, Part, Report, Table};

/// JSON names this many of the blocks that were seen at several nodes.
const MAX_LISTED_BLOCKS: usize = 100_000;

const UNLISTED_NODES_CAVEAT: &str =
    "Blocks that reach a node without a collector look silent. --nodes names the nodes to expect.";

pub(crate) struct MapReport {
    pub(crate) round: Round,
    pub(crate) splits: Option<Splits>,
    pub(crate) bins: Option<Bins>,
    pub(crate) coverage: Option<Coverage>,
}

fn collector_fault(name: &str, collector: &CollectorSummary) -> Option<String> {
    let fault = match collector.status {
        _ if !collector.missed_sources.is_empty() => format!(
            "the collector of {name} did not listen on {}, where other nodes took replies, so its share is too low",
            some_of(&collector.missed_sources, 2)
        ),
        CollectorStatus::Missing => format!(
            "the collector of {name} is missing, so its blocks look silent and the other nodes' shares are too high"
        ),
        CollectorStatus::Partial => format!(
            "the collector of {name} missed a part of the round, so its share is too low, unless \
             its clock is wrong"
        ),
        CollectorStatus::Unfinished => format!(
            "the collector of {name} was killed or is still running, and may have missed the last replies"
        ),
        CollectorStatus::Empty => format!(
            "the capture of {name} has no reply of this round; unless no block reaches that node, the other nodes' shares are too high"
        ),
        CollectorStatus::Complete | CollectorStatus::Unknown => return None,
    };
    Some(fault)
}

/// Describes what makes a map wrong, and not just incomplete. Each text starts with "the".
///
/// The command line prints these as warnings too, since CSV has no room for them.
pub(crate) fn faults(round: &Round) -> Vec<String> {
    let mut faults = Vec::new();
    for (name, collector) in round.map.nodes.iter().zip(&round.collectors) {
        faults.extend(collector_fault(name, collector));
        if let Some(packets) = collector.kernel_dropped.filter(|&packets| packets > 0) {
            faults.push(format!(
                "the kernel at {name} dropped {}; lower the rate, or raise net.core.rmem_max",
                plural(packets as usize, "packet")
            ));
        }
    }
    faults
}

impl MapReport {
    /// The nodes, with the one that has the most blocks first.
    fn ranked(&self) -> Vec<NodeBlocks> {
        let sizes = NodeIndex::enumerate(self.round.map.sizes());
        let mut nodes = Vec::from_iter(sizes.map(|(node, blocks)| NodeBlocks { node, blocks }));
        nodes.sort_by_key(|node| Reverse(node.blocks));
        nodes
    }

    fn response_rate(&self) -> Option<f64> {
        part_of(self.round.map.blocks.len(), self.round.pinged_blocks?)
    }

    fn nodes_with_status(&self, statuses: &[CollectorStatus]) -> Vec<&String> {
        let nodes = self.round.map.nodes.iter().zip(&self.round.collectors);
        nodes
            .filter(|(_, collector)| statuses.contains(&collector.status))
            .map(|(name, _)| name)
            .collect()
    }

    fn headline(&self, ranked: &[NodeBlocks]) -> String {
        let map = &self.round.map;
        let reached: Vec<_> = ranked
            .iter()
            .filter(|node| node.blocks > 0)
            .map(|&NodeBlocks { node, blocks }| {
                format!(
                    "{} {}",
                    map.nodes[node],
                    fine_percent(part_of(blocks, map.blocks.len()))
                )
            })
            .collect();
        let verb = if map.blocks.len() == 1 {
            "reaches"
        } else {
            "reach"
        };
        let mut headline = format!(
            "{} {verb} {}: {}.",
            plural(map.blocks.len(), "block"),
            plural(reached.len(), "node"),
            some_of(reached, 4)
        );
        let absent = self.nodes_with_status(&[CollectorStatus::Missing, CollectorStatus::Partial]);
        if !absent.is_empty() {
            headline += &format!(
                " The shares are off: replies at {} were not all collected.",
                some_of(absent, 4)
            );
        }
        headline
    }

    fn caveats(&self) -> Vec<String> {
        let round = &self.round;
        let mut points: Vec<String> = faults(round)
            .into_iter()
            .map(|fault| format!("T{}.", &fault[1..]))
            .collect();
        if self
            .nodes_with_status(&[CollectorStatus::Missing])
            .is_empty()
        {
            points.push(UNLISTED_NODES_CAVEAT.to_owned());
        }
        if round.pinged_blocks.is_none() {
            points.push("To see the response rate, give --hitlist.".to_owned());
        }
        if round.unknown_delay > 0 {
            points.push(format!(
                "Whether a reply was late is unknown for {}: the input lacks the time of the ping.",
                plural(round.unknown_delay, "reply")
            ));
        }
        points.push(
            "A share of blocks is not a share of load. Use `catchment predict` to estimate the \
             load."
                .to_owned(),
        );
        points
    }

    fn figures(&self) -> Part {
        let round = &self.round;
        let mut figures = vec![("blocks", grouped(round.map.blocks.len()))];
        if let Some(rate) = self.response_rate() {
            figures.push(("response rate", fine_percent(Some(rate))));
        }
        figures.extend([
            ("at several nodes", grouped(round.multi_node_blocks.len())),
            ("replies dropped", grouped(round.dropped.total())),
        ]);
        Part::figures(figures)
    }

    fn places(&self, bins: &Bins, palette: &Palette, medium: Medium) -> Part {
        let map = &self.round.map;
        if medium.is_browser() && bins.placed > 0 {
            let caption = format!(
                "Blocks by location and node, in bins of two degrees. The location is unknown for \
                 {}.",
                plural(bins.unplaced, "block")
            );
            return Part::Drawing(pies::draw(bins, &map.nodes, palette, "blocks", &caption));
        }
        if bins.placed == 0 {
            return Part::Text("The --geo file locates none of the blocks.".to_owned());
        }
        Part::Text(format!(
            "{} of {} have a known location. The HTML report shows them on a map.",
            grouped(bins.placed),
            plural(map.blocks.len(), "block")
        ))
    }

    fn nodes_table(&self, ranked: &[NodeBlocks]) -> Vec<Part> {
        let map = &self.round.map;
        let rows = ranked.iter().map(|&NodeBlocks { node, blocks }| {
            let collector = &self.round.collectors[node];
            let atlas_share = self.coverage.as_ref().map_or(Cell::Empty, |coverage| {
                let points = &coverage.vantage_points_by_node;
                Cell::fine_share(part_of(points[node], points.iter().sum()))
            });
            let is_known = collector.status != CollectorStatus::Unknown;
            vec![
                Cell::text(&map.nodes[node]),
                Cell::count(blocks),
                Cell::fine_share(part_of(blocks, map.blocks.len())),
                atlas_share,
                Cell::maybe(is_known.then(|| collector.status.name())),
                collector
                    .kernel_dropped
                    .map_or(Cell::Empty, |packets| Cell::count(packets as usize)),
            ]
        });
        let columns = [
            "node",
            "blocks",
            "share",
            "Atlas share",
            "collector",
            "kernel drops",
        ];
        Part::section("Nodes", &columns, rows)
    }

    /// A bar for each node. Each is a layer of its own, so that it gets its node's colour.
    fn nodes_chart(&self, ranked: &[NodeBlocks], palette: &Palette) -> Part {
        let names = &self.round.map.nodes;
        let labels: Vec<_> = ranked.iter().map(|one| names[one.node].clone()).collect();
        let layer = |(bar, one): (usize, &NodeBlocks)| {
            let mut heights = vec![0.0; bar];
            heights.push(one.blocks as f64);
            (names[one.node].clone(), heights)
        };
        let layers: Vec<Series> = ranked.iter().enumerate().map(layer).collect();
        let titles = Titles {
            caption: "The blocks that reach each node.",
            x: "node",
            y: "blocks",
        };
        Part::Drawing(series::stacked(&titles, &labels, &layers, palette))
    }

    fn dropped_table(&self) -> Vec<Part> {
        let Round {
            dropped,
            failed_check,
            number,
            ..
        } = self.round;
        let not_pinged = dropped.unsolicited - failed_check;
        let this_round = format!("this is round {}", number.unwrap_or(0));
        let causes = [
            (
                "duplicate",
                dropped.duplicate,
                "the block had replied already",
            ),
            (
                "unsolicited",
                not_pinged,
                "no ping went to the address that replied",
            ),
            ("unsolicited", failed_check, "the keyed check failed"),
            ("late", dropped.late, "it came later than --late allows"),
            ("other round", dropped.other_round, &this_round),
        ];
        let rows = causes
            .into_iter()
            .filter(|&(_, count, _)| count > 0)
            .map(|(kind, count, why)| vec![Cell::text(kind), Cell::count(count), Cell::text(why)]);
        Part::section("Dropped replies", &["kind", "replies", "why"], rows)
    }

    fn multi_node_table(&self) -> Vec<Part> {
        let names = &self.round.map.nodes;
        let rows = self.round.multi_node_blocks.iter().map(|one| {
            vec![
                Cell::text(one.block),
                Cell::text(&names[one.nodes[0]]),
                Cell::list(one.nodes[1..].iter().map(|&node| &names[node])),
            ]
        });
        let columns = ["block", "first, and counted, at", "also at"];
        Part::section("Blocks seen at several nodes", &columns, rows)
    }
}

fn places_json(bins: &Bins, names: &[String]) -> Value {
    let all = bins.bins.iter().map(|(centre, slices)| {
        let nodes = slices.iter().filter_map(|(&node, &blocks)| {
            Some(json!({"name": names[node?], "blocks": blocks as u64}))
        });
        json!({
            "latitude": centre.latitude(),
            "longitude": centre.longitude(),
            "nodes": Value::from_iter(nodes),
        })
    });
    json!({
        "placed_blocks": bins.placed,
        "unplaced_blocks": bins.unplaced,
        "bins": Value::from_iter(all),
    })
}

impl Report for MapReport {
    fn json(&self) -> Value {
        let round = &self.round;
        let names = &round.map.nodes;
        let nodes = self
            .ranked()
            .into_iter()
            .map(|NodeBlocks { node, blocks }| {
                let collector = &round.collectors[node];
                json!({
                    "name": names[node],
                    "blocks": blocks,
                    "share": part_of(blocks, round.map.blocks.len()),
                    "collector": collector.status,
                    "kernel_dropped": collector.kernel_dropped,
                })
            });
        let listed = round.multi_node_blocks.iter().take(MAX_LISTED_BLOCKS);
        let multi_node_blocks = listed.map(|one| {
            let nodes = one.nodes.iter().map(|&node| names[node].clone());
            json!({"block": one.block, "nodes": Value::from_iter(nodes)})
        });
        json!({
            "round": round.number,
            "sources": round.map.sources,
            "blocks": round.map.blocks.len(),
            "pinged_blocks": round.pinged_blocks,
            "response_rate": self.response_rate(),
            "nodes": Value::from_iter(nodes),
            "missing_collectors": self.nodes_with_status(&[CollectorStatus::Missing]),
            "dropped": round.dropped,
            "failed_check": round.failed_check,
            "other_rounds": round.other_rounds,
            "blocks_at_several_nodes": round.multi_node_blocks.len(),
            "at_several_nodes": Value::from_iter(multi_node_blocks),
            "divided": self.splits.as_ref().map(|splits| split::json(splits, names)),
            "places": self.bins.as_ref().map(|bins| places_json(bins, names)),
            "atlas": self.coverage.as_ref().map(|found| coverage::json(found, round)),
        })
    }

    fn rows(&self) -> Table {
        Table::new(&COLUMNS, [])
    }

    fn more_rows(&self) -> Box<dyn Iterator<Item = Vec<Cell>> + '_> {
        let map = &self.round.map;
        Box::new(map.blocks.iter().map(|entry| {
            vec![
                Cell::text(entry.block()),
                Cell::Text(map.nodes[entry.index()].clone()),
            ]
        }))
    }

    fn page(&self, medium: Medium) -> Page {
        let round = &self.round;
        let names = &round.map.nodes;
        let ranked = self.ranked();
        let sizes = ranked
            .iter()
            .map(|one| (names[one.node].as_str(), one.blocks as f64));
        let palette = Palette::new(sizes, "other nodes");
        let mut parts = vec![self.figures()];
        if let Some(bins) = &self.bins {
            parts.push(self.places(bins, &palette, medium));
        }
        parts.extend(self.nodes_table(&ranked));
        parts.push(self.nodes_chart(&ranked, &palette));
        parts.extend(self.dropped_table());
        parts.extend(self.multi_node_table());
        if let Some(splits) = &self.splits {
            let remark = "One round cannot show whether a network is divided or its routing is \
                unstable; use `catchment compare` on several rounds.";
            parts.extend(split::parts(splits, names, remark));
        }
        if let Some(found) = &self.coverage {
            parts.extend(coverage::parts(found, round, medium));
        }
        parts.extend(Part::caveats(self.caveats()));
        Page {
            title: round.number.map_or("catchments".to_owned(), |number| {
                format!("catchments in round {number}")
            }),
            headline: self.headline(&ranked),
            parts,
        }
    }
}
