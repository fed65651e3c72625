//! The report of `catchment compare`.

use std::cmp::Reverse;

use serde_json::{Value, json};

use super::coverage::BesideAtlas;
use super::split;
use crate::catchment::compare::{
    ByAs, Comparison, FlippingAs, MissingCollector, RoundSizes, Step, Transition,
};
use crate::model::{NodeIndex, grouped, plural};
use crate::render::chart::Titles;
use crate::render::chart::series::{self, Palette, Series};
use crate::render::page::{fine_percent, part_of};
use crate::render::{Cell, Medium, Page, Part, Report, Table};

const CHANGES: [&str; 3] = ["flipped", "appeared", "vanished"];

const FLIPS_CAVEAT: &str = "A block that flips to another node may reflect a routing change that \
    you made, or unstable routing. To measure stability, compare rounds with the same routing.";

/// Up to this many rounds stand side by side in a table's columns.
const ROUNDS_AS_COLUMNS: usize = 8;

pub(crate) struct CompareReport {
    pub(crate) comparison: Comparison,
    pub(crate) by_as: Option<ByAs>,
    /// Empty, or one for each map.
    pub(crate) beside_atlas: Vec<BesideAtlas>,
}

/// The blocks that went from one node to another in one step.
struct Flip<'a> {
    from: &'a str,
    to: &'a str,
    blocks: usize,
}

/// The counts that [`CHANGES`] names.
fn changes(step: &Step) -> [usize; 3] {
    [step.flipped, step.appeared, step.vanished]
}

fn share(round: &RoundSizes, node: NodeIndex) -> Option<f64> {
    part_of(round.blocks_of(node), round.total())
}

impl CompareReport {
    fn names(&self) -> &[String] {
        self.comparison.nodes.all()
    }

    fn nodes(&self) -> impl Iterator<Item = (NodeIndex, &String)> {
        NodeIndex::enumerate(self.names())
    }

    /// A node's share of the blocks in each round.
    fn shares(&self, node: NodeIndex) -> impl DoubleEndedIterator<Item = Option<f64>> {
        self.comparison
            .rounds
            .iter()
            .map(move |round| share(round, node))
    }

    /// The largest comes first.
    fn flips(&self, step: &Step) -> Vec<Flip<'_>> {
        let named = step.moves.iter().filter_map(|(one, &blocks)| {
            Some(Flip {
                from: &self.names()[one.from?],
                to: &self.names()[one.to?],
                blocks,
            })
        });
        let mut flips: Vec<_> = named.collect();
        flips.sort_by_key(|flip| (Reverse(flip.blocks), flip.from, flip.to));
        flips
    }

    fn headline(&self) -> String {
        let rounds = self.comparison.rounds.len();
        let largest = self
            .comparison
            .transitions()
            .max_by_key(|one| one.step.flipped);
        let Some(Transition {
            before,
            after,
            step,
        }) = largest.filter(|one| one.step.flipped > 0)
        else {
            return format!(
                "No block changed its node from one round to the next, over {}.",
                plural(rounds, "round")
            );
        };
        let from = &before.label;
        let to = &after.label;
        let most = format!(
            "{} of the {} that answered both times ({})",
            grouped(step.flipped),
            plural(step.flipped + step.stable, "block"),
            fine_percent(part_of(step.flipped, step.flipped + step.stable))
        );
        if rounds == 2 {
            return format!("From {from} to {to}, {most} changed their node.");
        }
        let unstable = plural(self.comparison.unstable_blocks(), "block");
        format!(
            "Over {rounds} rounds, {unstable} changed their node. The largest step is from {from} to {to}: {most}."
        )
    }

    /// A column for each round, or a summary where there are too many rounds for that.
    fn shares_table(&self) -> Vec<Part> {
        let rounds = &self.comparison.rounds;
        let row = |name: &String, shares: Vec<Option<f64>>| {
            let mut cells = vec![Cell::text(name)];
            cells.extend(shares.into_iter().map(Cell::fine_share));
            cells
        };
        if rounds.len() <= ROUNDS_AS_COLUMNS {
            let mut columns = vec!["node"];
            columns.extend(rounds.iter().map(|round| round.label.as_str()));
            let rows = self
                .nodes()
                .map(|(node, name)| row(name, self.shares(node).collect()));
            return Part::section("Shares of blocks", &columns, rows);
        }
        let rows = self.nodes().map(|(node, name)| {
            let first = self.shares(node).next().flatten();
            let least = self.shares(node).flatten().reduce(f64::min);
            let most = self.shares(node).flatten().reduce(f64::max);
            let last = self.shares(node).next_back().flatten();
            row(name, vec![first, least, most, last])
        });
        let columns = ["node", "first round", "least", "most", "last round"];
        Part::section("Shares of blocks", &columns, rows)
    }

    fn shares_chart(&self) -> Part {
        let labels = Vec::from_iter(
            self.comparison
                .rounds
                .iter()
                .map(|round| round.label.clone()),
        );
        let layer = |(node, name): (NodeIndex, &String)| {
            let percentages = self.shares(node).map(|share| 100.0 * share.unwrap_or(0.0));
            (name.clone(), percentages.collect())
        };
        let layers: Vec<Series> = self.nodes().map(layer).collect();
        let sizes = layers
            .iter()
            .map(|(name, shares)| (name.as_str(), shares.iter().sum()));
        let palette = Palette::new(sizes, "other nodes");
        let titles = Titles {
            caption: "How the blocks divide between the nodes in each round.",
            x: "round",
            y: "blocks (%)",
        };
        Part::Drawing(series::stacked(&titles, &labels, &layers, &palette))
    }

    fn changes_chart(&self) -> Part {
        let labels = Vec::from_iter(
            self.comparison
                .transitions()
                .map(|one| one.after.label.clone()),
        );
        let line = |(kind, name): (usize, &str)| {
            let steps = self.comparison.steps.iter();
            (
                name.to_owned(),
                steps.map(|step| changes(step)[kind] as f64).collect(),
            )
        };
        let lines: Vec<Series> = CHANGES.into_iter().enumerate().map(line).collect();
        let titles = Titles {
            caption: "Blocks that changed since the round before.",
            x: "round",
            y: "blocks",
        };
        let palette = Palette::in_order(CHANGES, "");
        Part::Drawing(series::lines(&titles, &labels, &lines, &palette))
    }

    fn moves_table(&self) -> Vec<Part> {
        let mut flips = Vec::new();
        for Transition { after, step, .. } in self.comparison.transitions() {
            flips.extend(
                self.flips(step)
                    .into_iter()
                    .map(|flip| (&after.label, flip)),
            );
        }
        flips.sort_by_key(|(_, flip)| Reverse(flip.blocks));
        let rows = flips.into_iter().map(|(round, flip)| {
            vec![
                Cell::text(flip.from),
                Cell::text(flip.to),
                Cell::count(flip.blocks),
                Cell::text(round),
            ]
        });
        Part::section("Moves", &["from", "to", "blocks", "in round"], rows)
    }

    fn as_sections(&self, by_as: &ByAs) -> Vec<Part> {
        let all_flips = by_as.flipping.iter().map(|one| one.flips).sum();
        let row = |one: &FlippingAs| {
            vec![
                Cell::text(one.asn.map_or("unknown".to_owned(), |asn| asn.to_string())),
                Cell::count(one.blocks),
                Cell::count(one.flips),
                Cell::fine_share(part_of(one.flips, all_flips)),
                Cell::maybe(one.name.as_ref()),
            ]
        };
        let mut parts = Part::section(
            "ASes that flip most",
            &["AS", "blocks", "flips", "share", "name"],
            by_as.flipping.iter().map(row),
        );
        let unstable = plural(self.comparison.unstable_blocks(), "block");
        let remark = format!("Blocks that were ever seen at two nodes are left out ({unstable}).");
        parts.extend(split::parts(&by_as.splits, self.names(), &remark));
        parts
    }

    fn caveats(&self) -> Vec<String> {
        let mut caveats = Vec::new();
        for MissingCollector { round, node } in self.comparison.likely_missing_collectors() {
            caveats.push(format!(
                "In {round}, the blocks of {node} did not reply, and did not move to another \
                 node. Its collector was probably missing, so that round's shares are wrong."
            ));
        }
        caveats.push(FLIPS_CAVEAT.to_owned());
        caveats
    }

    fn round_json(&self, round: &RoundSizes) -> Value {
        let nodes = self.nodes().map(|(node, name)| {
            json!({"name": name, "blocks": round.blocks_of(node), "share": share(round, node)})
        });
        json!({"name": round.label, "blocks": round.total(), "nodes": Value::from_iter(nodes)})
    }

    fn step_json(
        &self,
        Transition {
            before,
            after,
            step,
        }: Transition<'_>,
    ) -> Value {
        let moves = self
            .flips(step)
            .into_iter()
            .map(|flip| json!({"from": flip.from, "to": flip.to, "blocks": flip.blocks}));
        json!({
            "from": before.label,
            "to": after.label,
            "stable": step.stable,
            "flipped": step.flipped,
            "appeared": step.appeared,
            "vanished": step.vanished,
            "moves": Value::from_iter(moves),
        })
    }
}

fn flipping_json(by_as: &ByAs) -> Value {
    let one_as = |one: &FlippingAs| {
        json!({
            "asn": one.asn,
            "name": one.name,
            "blocks": one.blocks,
            "flips": one.flips,
        })
    };
    by_as.flipping.iter().map(one_as).collect()
}

impl Report for CompareReport {
    fn json(&self) -> Value {
        let comparison = &self.comparison;
        let maps = comparison.rounds.iter().map(|round| self.round_json(round));
        let steps = comparison.transitions().map(|one| self.step_json(one));
        let missing = comparison
            .likely_missing_collectors()
            .into_iter()
            .map(|one| json!({"map": one.round, "node": one.node}));
        let by_as = self.by_as.as_ref();
        json!({
            "maps": Value::from_iter(maps),
            "steps": Value::from_iter(steps),
            "blocks": comparison.blocks_seen(),
            "unstable_blocks": comparison.unstable_blocks(),
            "likely_missing_collectors": Value::from_iter(missing),
            "atlas": self.beside_atlas,
            "flipping_ases": by_as.map(flipping_json),
            "divided": by_as.map(|by_as| split::json(&by_as.splits, self.names())),
        })
    }

    fn rows(&self) -> Table {
        let rows = self.comparison.transitions().map(|one| {
            let mut cells = vec![
                Cell::text(&one.before.label),
                Cell::text(&one.after.label),
                Cell::count(one.step.stable),
            ];
            cells.extend(changes(one.step).map(Cell::count));
            cells
        });
        Table::new(
            &["from", "to", "stable", "flipped", "appeared", "vanished"],
            rows,
        )
    }

    fn page(&self, _: Medium) -> Page {
        let mut parts = self.shares_table();
        parts.push(self.shares_chart());
        parts.extend(BesideAtlas::parts(&self.beside_atlas));
        parts.extend([Part::heading("Steps"), Part::Table(self.rows())]);
        if self.comparison.steps.len() > 1 {
            parts.push(self.changes_chart());
        }
        parts.extend(self.moves_table());
        if let Some(by_as) = &self.by_as {
            parts.extend(self.as_sections(by_as));
        }
        parts.extend(Part::caveats(self.caveats()));
        Page {
            title: "catchments compared".to_owned(),
            headline: self.headline(),
            parts,
        }
    }
}
