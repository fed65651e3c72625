//! The report of `catchment map`.

use std::cmp::Reverse;

use serde_json::{Value, json};

use super::{coverage, split};
use crate::catchment::collectors::Watch;
use crate::catchment::coverage::Coverage;
use crate::catchment::map::Round;
use crate::catchment::split::Splits;
use crate::formats::catchment::catchment_map::COLUMNS;
use crate::model::Bins;
use crate::model::{grouped, plural, some_of};
use crate::render::chart::Titles;
use crate::render::chart::series::{self, Palette};
use crate::render::map::pies;
use crate::render::page::{fine_percent, part_of};
use crate::render::{Cell, Medium, Page, Part, Report, Table};

/// JSON names this many of the blocks that were seen at several nodes.
const MAX_SEVERAL: usize = 100_000;

pub(crate) struct MapReport {
    pub(crate) round: Round,
    pub(crate) splits: Option<Splits>,
    pub(crate) bins: Option<Bins>,
    pub(crate) coverage: Option<Coverage>,
}

/// What makes a map wrong, and not just incomplete. These are warnings too, since CSV has no room for them.
pub(crate) fn faults(round: &Round) -> Vec<String> {
    let mut faults = Vec::new();
    for (name, collector) in round.map.nodes.iter().zip(&round.collectors) {
        faults.extend(match collector.watch {
            Watch::Missing => Some(format!("the collector of {name} is missing, so its blocks look silent and the other nodes' shares are too high")),
            Watch::Partial => Some(format!("the collector of {name} missed a part of the round, or its clock is off; its share is too low if it did")),
            Watch::Unfinished => Some(format!("the collector of {name} was killed or is still running, and may have missed the last replies")),
            Watch::Empty => Some(format!("the capture of {name} has no reply of this round; unless no block reaches that node, the other nodes' shares are too high")),
            Watch::Complete | Watch::Unknown => None,
        });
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
    /// Each node's index and blocks, the largest first.
    fn ranked(&self) -> Vec<(usize, usize)> {
        let mut nodes = Vec::from_iter(self.round.map.sizes().into_iter().enumerate());
        nodes.sort_by_key(|node| Reverse(node.1));
        nodes
    }

    fn response_rate(&self) -> Option<f64> {
        part_of(self.round.map.blocks.len(), self.round.pinged?)
    }

    fn with_watch(&self, watches: &[Watch]) -> Vec<&String> {
        let nodes = self.round.map.nodes.iter().zip(&self.round.collectors);
        nodes
            .filter(|(_, collector)| watches.contains(&collector.watch))
            .map(|(name, _)| name)
            .collect()
    }

    fn headline(&self, ranked: &[(usize, usize)]) -> String {
        let map = &self.round.map;
        let reached: Vec<_> = ranked
            .iter()
            .filter(|node| node.1 > 0)
            .map(|&(node, blocks)| {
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
        let absent = self.with_watch(&[Watch::Missing, Watch::Partial]);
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
        if self.with_watch(&[Watch::Missing]).is_empty() {
            points.push("Blocks that reach a node without a collector look silent. --nodes names the nodes to expect.".to_owned());
        }
        if round.pinged.is_none() {
            points.push("The response rate needs --hitlist.".to_owned());
        }
        if round.untimed > 0 {
            points.push(format!(
                "Whether a reply was late is unknown for {}: the input lacks the time of the ping.",
                plural(round.untimed, "reply")
            ));
        }
        points.push(
            "A share of blocks is not a share of load. `catchment predict` gives that.".to_owned(),
        );
        points
    }
}

impl Report for MapReport {
    fn json(&self) -> Value {
        let (round, names) = (&self.round, &self.round.map.nodes);
        let nodes = self.ranked().into_iter().map(|(node, blocks)| {
            let collector = &round.collectors[node];
            json!({"name": names[node], "blocks": blocks, "share": part_of(blocks, round.map.blocks.len()), "collector": collector.watch, "kernel_dropped": collector.kernel_dropped})
        });
        let several = round.several.iter().take(MAX_SEVERAL).map(|(block, nodes)| json!({"block": block, "nodes": Value::from_iter(nodes.iter().map(|&node| names[node].clone()))}));
        let bins = |bins: &Bins| {
            let all = bins.bins.iter().map(|(centre, slices)| {
                let nodes = slices.iter().filter_map(|(node, &blocks)| Some(json!({"name": names[(*node)?], "blocks": blocks as u64})));
                json!({"latitude": centre.latitude(), "longitude": centre.longitude(), "nodes": Value::from_iter(nodes)})
            });
            json!({"placed_blocks": bins.placed, "unplaced_blocks": bins.unplaced, "bins": Value::from_iter(all)})
        };
        json!({
            "round": round.number,
            "blocks": round.map.blocks.len(),
            "pinged_blocks": round.pinged,
            "response_rate": self.response_rate(),
            "nodes": Value::from_iter(nodes),
            "missing_collectors": self.with_watch(&[Watch::Missing]),
            "dropped": round.dropped,
            "failed_check": round.failed_check,
            "other_rounds": round.other_rounds,
            "blocks_at_several_nodes": round.several.len(),
            "at_several_nodes": Value::from_iter(several),
            "divided": self.splits.as_ref().map(|splits| split::json(splits, names)),
            "places": self.bins.as_ref().map(bins),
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
        let (round, names, ranked) = (&self.round, &self.round.map.nodes, self.ranked());
        let mut figures = vec![("blocks", grouped(round.map.blocks.len()))];
        figures.extend(
            self.response_rate()
                .map(|rate| ("response rate", fine_percent(Some(rate)))),
        );
        figures.extend([
            ("at several nodes", grouped(round.several.len())),
            ("replies dropped", grouped(round.dropped.total())),
        ]);
        let mut parts = vec![Part::figures(figures)];
        let palette = Palette::new(
            ranked
                .iter()
                .map(|&(node, blocks)| (names[node].as_str(), blocks as f64)),
            "other nodes",
        );
        if let Some(bins) = &self.bins {
            let caption = format!(
                "Blocks by place and node, in bins of two degrees. Without a place: {}.",
                plural(bins.unplaced, "block")
            );
            parts.push(match medium {
                Medium::Browser if bins.placed > 0 => {
                    Part::Drawing(pies::draw(bins, names, &palette, "blocks", &caption))
                }
                _ => Part::Text(format!(
                    "{} of {} have a place. The map of them is in the HTML report.",
                    grouped(bins.placed),
                    plural(round.map.blocks.len(), "block")
                )),
            });
        }
        let rows = ranked.iter().map(|&(node, blocks)| {
            let collector = &round.collectors[node];
            vec![
                Cell::text(&names[node]),
                Cell::count(blocks),
                Cell::fine_share(part_of(blocks, round.map.blocks.len())),
                self.coverage.as_ref().map_or(Cell::Empty, |found| {
                    Cell::fine_share(part_of(found.nodes[node], found.nodes.iter().sum()))
                }),
                Cell::maybe((collector.watch != Watch::Unknown).then(|| collector.watch.name())),
                collector
                    .kernel_dropped
                    .map_or(Cell::Empty, |packets| Cell::count(packets as usize)),
            ]
        });
        parts.extend(Part::section(
            "Nodes",
            &[
                "node",
                "blocks",
                "share",
                "Atlas share",
                "collector",
                "kernel drops",
            ],
            rows,
        ));
        let labels: Vec<_> = ranked.iter().map(|node| names[node.0].clone()).collect();
        let column = |(at, &(node, blocks)): (usize, &(usize, usize))| {
            (
                names[node].clone(),
                (0..=at)
                    .map(|index| if index == at { blocks as f64 } else { 0.0 })
                    .collect(),
            )
        };
        let columns: Vec<_> = ranked.iter().enumerate().map(column).collect();
        parts.push(Part::Drawing(series::stacked(
            &Titles {
                caption: "The blocks that reach each node.",
                x: "node",
                y: "blocks",
            },
            &labels,
            &columns,
            &palette,
        )));
        let dropped = round.dropped;
        let causes = [
            (
                "duplicate",
                dropped.duplicate,
                "the block had replied already".to_owned(),
            ),
            (
                "unsolicited",
                dropped.unsolicited - round.failed_check,
                "no ping went to the address that replied".to_owned(),
            ),
            (
                "unsolicited",
                round.failed_check,
                "the keyed check failed".to_owned(),
            ),
            (
                "late",
                dropped.late,
                "it came later than --late allows".to_owned(),
            ),
            (
                "other round",
                dropped.other_round,
                format!("this is round {}", round.number.unwrap_or(0)),
            ),
        ];
        let rows = causes
            .into_iter()
            .filter(|cause| cause.1 > 0)
            .map(|(kind, count, why)| vec![Cell::text(kind), Cell::count(count), Cell::Text(why)]);
        parts.extend(Part::section(
            "Dropped replies",
            &["kind", "replies", "why"],
            rows,
        ));
        let rows = round.several.iter().map(|(block, nodes)| {
            vec![
                Cell::text(block),
                Cell::text(&names[nodes[0]]),
                Cell::list(nodes[1..].iter().map(|&node| &names[node])),
            ]
        });
        parts.extend(Part::section(
            "Blocks seen at several nodes",
            &["block", "first, and counted, at", "also at"],
            rows,
        ));
        parts.extend(self.splits.iter().flat_map(|splits| {
            split::parts(
                splits,
                names,
                "One round cannot tell a division from unstable routing; `catchment compare` can.",
            )
        }));
        parts.extend(
            self.coverage
                .iter()
                .flat_map(|found| coverage::parts(found, round)),
        );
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
