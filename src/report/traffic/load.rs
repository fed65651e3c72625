//! The report of `traffic load`.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{along, labels, steps};
use crate::model::Bins;
use crate::model::{HOUR, client_name, plural, ratio, some_of};
use crate::render::chart::Titles;
use crate::render::chart::series::{self, Palette, Series};
use crate::render::map::pies;
use crate::render::page::{fine_percent, percent};
use crate::render::{Cell, Medium, Page, Part, Report, Table};
use crate::traffic::clients::Placed;
use crate::traffic::load::{self, NodeLoad};

const SCOPES: [&str; 2] = ["global", "local"];

/// The report names this many of the busiest blocks, countries and ASes.
const TOP: usize = 20;

pub(crate) struct LoadReport<'a> {
    pub(crate) placed: &'a Placed<'a>,
    pub(crate) nodes: Vec<NodeLoad>,
    /// For each node.
    pub(crate) is_local: Vec<bool>,
    /// CSV has a row for each client, and not for each block and hour.
    pub(crate) lists_clients: bool,
}

fn top<K: Copy>(queries: &BTreeMap<Option<K>, u64>) -> Vec<(K, u64)> {
    let mut known = Vec::from_iter(
        queries
            .iter()
            .filter_map(|(key, &queries)| Some(((*key)?, queries))),
    );
    known.sort_by_key(|entry| Reverse(entry.1));
    known.truncate(TOP);
    known
}

fn country(code: [u8; 2]) -> String {
    String::from_utf8_lossy(&code).into_owned()
}

impl LoadReport<'_> {
    fn queries(&self, is_wanted: impl Fn(usize) -> bool) -> u64 {
        self.nodes
            .iter()
            .enumerate()
            .filter(|node| is_wanted(node.0))
            .map(|node| node.1.amounts[0])
            .sum()
    }

    fn share(&self, queries: u64) -> Option<f64> {
        ratio(queries as f64, self.queries(|_| true) as f64)
    }

    /// Name, scope and load; the busiest first.
    fn ranked(&self) -> Vec<(&str, &str, &NodeLoad)> {
        let nodes = self
            .placed
            .traffic
            .nodes
            .iter()
            .zip(&self.is_local)
            .zip(&self.nodes);
        let mut ranked =
            Vec::from_iter(nodes.map(|((name, &is_local), load)| {
                (name.as_str(), SCOPES[usize::from(is_local)], load)
            }));
        ranked.sort_by_key(|node| Reverse(node.2.amounts[0]));
        ranked
    }

    fn busiest_blocks(&self) -> Vec<(String, u64, String)> {
        let mut blocks = Vec::from_iter(load::by_block(self.placed));
        blocks.sort_unstable_by_key(|&(block, (queries, _))| (Reverse(queries), block));
        blocks
            .into_iter()
            .take(TOP)
            .map(|(block, (queries, client))| (block.to_string(), queries, client_name(client)))
            .collect()
    }

    fn charts(&self, palette: &Palette) -> Vec<Part> {
        let (steps, ranked) = (steps(load::hours(&self.nodes), HOUR), self.ranked());
        let mut parts = Vec::new();
        for by_scope in [false, true]
            .into_iter()
            .take(1 + usize::from(self.is_local.contains(&true)))
        {
            let layer = |&(name, scope, load): &(&str, &str, &NodeLoad)| {
                (
                    (if by_scope { scope } else { name }).to_owned(),
                    along(&steps, &load.hours, |&queries| Some(queries as f64)),
                )
            };
            let layers: Vec<Series> = ranked.iter().map(layer).collect();
            let titles = Titles {
                caption: if by_scope {
                    "Queries at global and at local nodes."
                } else {
                    "Queries at each node."
                },
                x: "hour (UTC)",
                y: "queries in the hour",
            };
            let scopes = Palette::in_order(SCOPES, "");
            parts.push(Part::Drawing(series::stacked(
                &titles,
                &labels(&steps),
                &layers,
                if by_scope { &scopes } else { palette },
            )));
        }
        let mut bins = Bins::default();
        for row in &self.placed.traffic.counts {
            bins.add(
                self.placed.location(row.path).position,
                Some(row.path.node as usize),
                row.counts.queries.into(),
            );
        }
        if bins.placed > 0 {
            parts.push(Part::Drawing(pies::draw(
                &bins,
                &self.placed.traffic.nodes,
                palette,
                "queries",
                "Queries by the client's place and the node, in bins of two degrees.",
            )));
        }
        parts
    }
}

impl Report for LoadReport<'_> {
    fn json(&self) -> Value {
        let node = |(name, scope, load): (&str, &str, &NodeLoad)| {
            json!({
                "name": name, "scope": scope, "queries": load.amounts[0], "share": self.share(load.amounts[0]), "tcp_queries": load.tcp_queries,
                "replies": load.amounts[1], "good_replies": load.amounts[2], "clients": load.clients, "blocks": load.blocks,
                "hours": Value::from_iter(load.hours.iter().map(|(hour, queries)| json!({"hour": hour, "queries": queries}))),
                "countries": Value::from_iter(top(&load.countries).into_iter().map(|(code, queries)| json!({"country": country(code), "queries": queries}))),
                "ases": Value::from_iter(top(&load.ases).into_iter().map(|(asn, queries)| json!({"asn": asn, "queries": queries}))),
            })
        };
        let sum = |amount: usize| {
            self.nodes
                .iter()
                .map(|node| node.amounts[amount])
                .sum::<u64>()
        };
        json!({
            "queries": sum(0), "replies": sum(1), "good_replies": sum(2),
            "local_share": self.share(self.queries(|node| self.is_local[node])),
            "nodes": Value::from_iter(self.ranked().into_iter().map(node)),
            "busiest_blocks": Value::from_iter(self.busiest_blocks().into_iter().map(|(block, queries, client)| json!({"block": block, "queries": queries, "client": client}))),
        })
    }

    fn rows(&self) -> Table {
        Table::new(
            if self.lists_clients {
                &["client", "queries"]
            } else {
                &[
                    "block",
                    "hour",
                    "node",
                    "queries",
                    "replies",
                    "good_replies",
                    "client",
                    "seconds",
                ]
            },
            [],
        )
    }

    fn more_rows(&self) -> Box<dyn Iterator<Item = Vec<Cell>> + '_> {
        if self.lists_clients {
            let clients = self
                .placed
                .traffic
                .clients
                .iter()
                .zip(load::by_client(self.placed))
                .filter(|client| client.1 > 0);
            return Box::new(clients.map(|(&client, queries)| {
                vec![
                    Cell::Text(client_name(client)),
                    Cell::count(queries as usize),
                ]
            }));
        }
        let blocks = load::by_block(self.placed);
        Box::new(
            load::rows(self.placed).map(move |(hour, block, node, amounts)| {
                let counts = amounts.map(|count| Cell::count(count as usize));
                [
                    Cell::text(block),
                    Cell::text(hour),
                    Cell::text(self.placed.node(node)),
                ]
                .into_iter()
                .chain(counts)
                .chain([
                    Cell::Text(client_name(blocks[&block].1)),
                    Cell::number(
                        self.placed
                            .traffic
                            .captured_seconds
                            .get(&hour)
                            .map(|&seconds| seconds.into()),
                        0,
                    ),
                ])
                .collect()
            }),
        )
    }

    fn page(&self, medium: Medium) -> Page {
        let (ranked, has_local) = (self.ranked(), self.is_local.contains(&true));
        let shares = ranked
            .iter()
            .map(|(name, _, load)| format!("{name} {}", fine_percent(self.share(load.amounts[0]))));
        let mut headline = format!(
            "{} came to {}: {}.",
            plural(self.queries(|_| true) as usize, "query"),
            plural(ranked.len(), "node"),
            some_of(shares, 4)
        );
        if has_local {
            headline += &format!(
                " Local nodes took {}.",
                percent(self.share(self.queries(|node| self.is_local[node])))
            );
        }
        let row = |&(name, scope, load): &(&str, &str, &NodeLoad)| {
            let [queries, replies, good] = load.amounts.map(|count| count as usize);
            let counts =
                [replies, good, load.clients, load.blocks, load.hours.len()].map(Cell::count);
            [
                Cell::text(name),
                Cell::maybe(has_local.then_some(scope)),
                Cell::count(queries),
                Cell::fine_share(self.share(load.amounts[0])),
            ]
            .into_iter()
            .chain(counts)
            .collect()
        };
        let mut parts = Part::section(
            "Nodes",
            &[
                "node",
                "scope",
                "queries",
                "share",
                "replies",
                "good replies",
                "clients",
                "blocks",
                "hours",
            ],
            ranked.iter().map(row),
        );
        if medium == Medium::Browser {
            parts.extend(self.charts(&Palette::in_order(
                ranked.iter().map(|node| node.0),
                "other nodes",
            )));
        }
        if self.placed.has_places || self.placed.origins.is_some() {
            let row = |&(name, _, load): &(&str, &str, &NodeLoad)| {
                let show = |label: String, queries: u64| {
                    format!(
                        "{label} {}",
                        percent(ratio(queries as f64, load.amounts[0] as f64))
                    )
                };
                let countries = top(&load.countries)
                    .into_iter()
                    .take(5)
                    .map(|(code, queries)| show(country(code), queries));
                vec![
                    Cell::text(name),
                    Cell::list(countries),
                    Cell::list(
                        top(&load.ases)
                            .into_iter()
                            .take(3)
                            .map(|(asn, queries)| show(asn.to_string(), queries)),
                    ),
                ]
            };
            parts.extend(Part::section(
                "Where each node's queries come from",
                &["node", "countries", "ASes"],
                ranked.iter().map(row),
            ));
        }
        let rows = self
            .busiest_blocks()
            .into_iter()
            .map(|(block, queries, client)| {
                vec![
                    Cell::Text(block),
                    Cell::count(queries as usize),
                    Cell::fine_share(self.share(queries)),
                    Cell::Text(client),
                ]
            });
        parts.extend(Part::section(
            "The busiest blocks",
            &["block", "queries", "share", "busiest client"],
            rows,
        ));
        let mut caveats = vec!["Only what was captured counts. Shares compare nodes only if all were captured for the same time.".to_owned()];
        caveats.extend((!has_local).then(|| {
            "Every node is taken for global. --local or --truth names the local ones.".to_owned()
        }));
        parts.extend(Part::caveats(caveats));
        Page {
            title: "load".to_owned(),
            headline,
            parts,
        }
    }
}
