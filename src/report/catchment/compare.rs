//! The report of `catchment compare`.

use std::cmp::Reverse;

use serde_json::{Value, json};

use super::split;
use crate::catchment::compare::{Comparison, Flipper, Step};
use crate::catchment::split::Splits;
use crate::model::{grouped, plural};
use crate::render::chart::Titles;
use crate::render::chart::series::{self, Palette};
use crate::render::page::{fine_percent, part_of};
use crate::render::{Cell, Medium, Page, Part, Report, Table};

const CHANGES: [&str; 3] = ["flipped", "appeared", "vanished"];

/// Up to this many rounds stand side by side in a table's columns.
const ROUNDS_AS_COLUMNS: usize = 8;

pub(crate) struct CompareReport {
    pub(crate) comparison: Comparison,
    pub(crate) by_as: Option<(Vec<Flipper>, Splits)>,
}

fn changes(step: &Step) -> [usize; 3] {
    [step.flipped, step.appeared, step.vanished]
}

impl CompareReport {
    fn names(&self) -> &[String] {
        self.comparison.nodes.all()
    }

    /// Each step with the labels of its two rounds.
    fn steps(&self) -> impl Iterator<Item = (&String, &String, &Step)> {
        self.comparison
            .rounds
            .windows(2)
            .zip(&self.comparison.steps)
            .map(|(pair, step)| (&pair[0].0, &pair[1].0, step))
    }

    /// From, to and blocks; the largest first.
    fn moves(&self, step: &Step) -> Vec<(&String, &String, usize)> {
        let named = step.moves.iter().filter_map(|(&(from, to), &blocks)| {
            Some((&self.names()[from?], &self.names()[to?], blocks))
        });
        let mut moves: Vec<_> = named.collect();
        moves.sort_by_key(|&(from, to, blocks)| (Reverse(blocks), from, to));
        moves
    }

    /// Each round that seems to lack a node's collector, with that node.
    fn suspects(&self) -> Vec<(&String, &String)> {
        let steps = self
            .comparison
            .rounds
            .windows(2)
            .zip(&self.comparison.steps);
        let found = steps.flat_map(|(pair, step)| {
            step.suspects(&pair[0].1, &pair[1].1)
                .into_iter()
                .map(|(node, in_later)| (&pair[usize::from(in_later)].0, &self.names()[node]))
        });
        let mut found: Vec<_> = found.collect();
        found.dedup();
        found
    }

    fn blocks(sizes: &[usize], node: usize) -> usize {
        sizes.get(node).copied().unwrap_or(0)
    }

    fn share(sizes: &[usize], node: usize) -> Option<f64> {
        part_of(Self::blocks(sizes, node), sizes.iter().sum())
    }

    fn headline(&self, unstable: usize) -> String {
        let rounds = &self.comparison.rounds;
        let Some((from, to, step)) = self
            .steps()
            .max_by_key(|step| step.2.flipped)
            .filter(|step| step.2.flipped > 0)
        else {
            return format!(
                "No block changed its node from one round to the next, over {}.",
                plural(rounds.len(), "round")
            );
        };
        let most = format!(
            "{} of the {} that answered both times ({})",
            grouped(step.flipped),
            plural(step.flipped + step.stable, "block"),
            fine_percent(part_of(step.flipped, step.flipped + step.stable))
        );
        match rounds.len() {
            2 => format!("From {from} to {to}, {most} changed their node."),
            count => format!(
                "Over {count} rounds, {} changed their node. The largest step is from {from} to {to}: {most}.",
                plural(unstable, "block")
            ),
        }
    }

    fn side_by_side(&self) -> Vec<Part> {
        let (rounds, names) = (&self.comparison.rounds, self.names());
        let labels: Vec<String> = rounds.iter().map(|round| round.0.clone()).collect();
        let shares = |node| rounds.iter().map(move |round| Self::share(&round.1, node));
        let layers: Vec<_> = names
            .iter()
            .enumerate()
            .map(|(node, name)| {
                (
                    name.clone(),
                    shares(node)
                        .map(|share| 100.0 * share.unwrap_or(0.0))
                        .collect::<Vec<_>>(),
                )
            })
            .collect();
        let palette = Palette::new(
            layers
                .iter()
                .map(|(name, shares)| (name.as_str(), shares.iter().sum())),
            "other nodes",
        );
        let mut parts = if rounds.len() <= ROUNDS_AS_COLUMNS {
            let columns: Vec<_> = ["node"]
                .into_iter()
                .chain(labels.iter().map(String::as_str))
                .collect();
            Part::section(
                "Shares of blocks",
                &columns,
                names.iter().enumerate().map(|(node, name)| {
                    [Cell::text(name)]
                        .into_iter()
                        .chain(shares(node).map(Cell::fine_share))
                        .collect()
                }),
            )
        } else {
            let row = |(node, name)| {
                let (least, most) = (
                    shares(node).flatten().reduce(f64::min),
                    shares(node).flatten().reduce(f64::max),
                );
                [Cell::text(name)]
                    .into_iter()
                    .chain(
                        [
                            shares(node).next().flatten(),
                            least,
                            most,
                            shares(node).next_back().flatten(),
                        ]
                        .map(Cell::fine_share),
                    )
                    .collect()
            };
            Part::section(
                "Shares of blocks",
                &["node", "first round", "least", "most", "last round"],
                names.iter().enumerate().map(row),
            )
        };
        parts.push(Part::Drawing(series::stacked(
            &Titles {
                caption: "How the blocks divide between the nodes in each round.",
                x: "round",
                y: "blocks (%)",
            },
            &labels,
            &layers,
            &palette,
        )));
        parts
    }
}

impl Report for CompareReport {
    fn json(&self) -> Value {
        let round = |(label, sizes): &(String, Vec<usize>)| {
            let nodes = self.names().iter().enumerate().map(|(node, name)| json!({"name": name, "blocks": Self::blocks(sizes, node), "share": Self::share(sizes, node)}));
            json!({"name": label, "blocks": sizes.iter().sum::<usize>(), "nodes": Value::from_iter(nodes)})
        };
        let step = |(from, to, step): (&String, &String, &Step)| {
            let moves = self
                .moves(step)
                .into_iter()
                .map(|(from, to, blocks)| json!({"from": from, "to": to, "blocks": blocks}));
            json!({"from": from, "to": to, "stable": step.stable, "flipped": step.flipped, "appeared": step.appeared, "vanished": step.vanished, "moves": Value::from_iter(moves)})
        };
        let flipper = |one: &Flipper| json!({"asn": one.asn, "name": one.name, "blocks": one.blocks, "flips": one.flips});
        json!({
            "maps": Value::from_iter(self.comparison.rounds.iter().map(round)),
            "steps": Value::from_iter(self.steps().map(step)),
            "blocks": self.comparison.blocks_seen(),
            "unstable_blocks": self.comparison.blocks_seen() - self.comparison.steady_blocks().count(),
            "likely_missing_collectors": Value::from_iter(self.suspects().into_iter().map(|(map, node)| json!({"map": map, "node": node}))),
            "flipping_ases": self.by_as.as_ref().map(|by_as| Value::from_iter(by_as.0.iter().map(flipper))),
            "divided": self.by_as.as_ref().map(|by_as| split::json(&by_as.1, self.names())),
        })
    }

    fn rows(&self) -> Table {
        let row = |(from, to, step): (&String, &String, &Step)| {
            [Cell::text(from), Cell::text(to), Cell::count(step.stable)]
                .into_iter()
                .chain(changes(step).map(Cell::count))
                .collect()
        };
        Table::new(
            &["from", "to", "stable", "flipped", "appeared", "vanished"],
            self.steps().map(row),
        )
    }

    fn page(&self, _: Medium) -> Page {
        let unstable = self.comparison.blocks_seen() - self.comparison.steady_blocks().count();
        let mut parts = self.side_by_side();
        parts.extend([Part::heading("Steps"), Part::Table(self.rows())]);
        if self.comparison.steps.len() > 1 {
            let labels: Vec<_> = self.steps().map(|step| step.1.clone()).collect();
            let line = |(kind, name): (usize, &str)| {
                (
                    name.to_owned(),
                    self.comparison
                        .steps
                        .iter()
                        .map(|step| changes(step)[kind] as f64)
                        .collect(),
                )
            };
            let lines: Vec<_> = CHANGES.into_iter().enumerate().map(line).collect();
            parts.push(Part::Drawing(series::lines(
                &Titles {
                    caption: "Blocks that changed since the round before.",
                    x: "round",
                    y: "blocks",
                },
                &labels,
                &lines,
                &Palette::in_order(CHANGES, ""),
            )));
        }
        let mut moves: Vec<_> = self
            .steps()
            .flat_map(|(_, round, step)| self.moves(step).into_iter().map(move |way| (round, way)))
            .collect();
        moves.sort_by_key(|(_, way)| Reverse(way.2));
        let rows = moves.into_iter().map(|(round, (from, to, blocks))| {
            vec![
                Cell::text(from),
                Cell::text(to),
                Cell::count(blocks),
                Cell::text(round),
            ]
        });
        parts.extend(Part::section(
            "Moves",
            &["from", "to", "blocks", "in round"],
            rows,
        ));
        if let Some((flippers, splits)) = &self.by_as {
            let all = flippers.iter().map(|one| one.flips).sum();
            let row = |one: &Flipper| {
                vec![
                    Cell::text(one.asn.map_or("unknown".to_owned(), |asn| asn.to_string())),
                    Cell::count(one.blocks),
                    Cell::count(one.flips),
                    Cell::fine_share(part_of(one.flips, all)),
                    Cell::maybe(one.name.as_ref()),
                ]
            };
            parts.extend(Part::section(
                "ASes that flip most",
                &["AS", "blocks", "flips", "share", "name"],
                flippers.iter().map(row),
            ));
            parts.extend(split::parts(
                splits,
                self.names(),
                &format!(
                    "Left out, having been at two nodes: {}.",
                    plural(unstable, "block")
                ),
            ));
        }
        let suspect = |(round, node)| {
            format!(
                "In {round}, the blocks of {node} are silent and have not moved. Its collector was probably missing, and that round's shares are off."
            )
        };
        let mut caveats: Vec<String> = self.suspects().into_iter().map(suspect).collect();
        caveats.push("A flip may be a change that you made, or unstable routing. Only rounds under the same routing measure stability.".to_owned());
        parts.extend(Part::caveats(caveats));
        Page {
            title: "catchments compared".to_owned(),
            headline: self.headline(unstable),
            parts,
        }
    }
}
