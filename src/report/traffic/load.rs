//! The report of `traffic load`.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{along, labels, steps};
use crate::model::{Bins, Block, HOUR, client_name, plural, ratio, some_of};
use crate::render::chart::Titles;
use crate::render::chart::series::{self, Palette, Series};
use crate::render::map::pies;
use crate::render::page::{fine_percent, percent};
use crate::render::{Cell, Medium, Page, Part, Report, Table};
use crate::traffic::clients::LocatedTraffic;
use crate::traffic::load::{self, Amounts, BlockLoad, LoadRow, NodeLoad};

const SCOPES: [&str; 2] = ["global", "local"];

/// The report names this many of the busiest blocks, countries and ASes.
const TOP: usize = 20;

pub(crate) struct LoadReport<'a> {
    pub(crate) located: &'a LocatedTraffic<'a>,
    pub(crate) nodes: Vec<NodeLoad>,
    /// Whether each node is a local one.
    pub(crate) is_local: Vec<bool>,
    /// CSV has a row for each client, and not for each block and hour.
    pub(crate) lists_clients: bool,
    /// The page has every block, country and AS, and not only the busiest.
    pub(crate) shows_all: bool,
}

#[derive(Clone, Copy)]
struct RankedNode<'a> {
    name: &'a str,
    scope: &'static str,
    load: &'a NodeLoad,
}

/// The known keys with the most queries, the busiest first.
fn top<K: Copy>(queries: &BTreeMap<Option<K>, u64>, most: usize) -> Vec<(K, u64)> {
    let mut known = Vec::from_iter(
        queries
            .iter()
            .filter_map(|(key, &queries)| Some(((*key)?, queries))),
    );
    known.sort_by_key(|&(_, queries)| Reverse(queries));
    known.truncate(most);
    known
}

fn country(code: [u8; 2]) -> String {
    String::from_utf8_lossy(&code).into_owned()
}

impl LoadReport<'_> {
    fn total(&self, amount: fn(&Amounts) -> u64) -> u64 {
        self.nodes.iter().map(|node| amount(&node.amounts)).sum()
    }

    fn unless_all(&self, most: usize) -> usize {
        if self.shows_all { usize::MAX } else { most }
    }

    fn queries(&self) -> u64 {
        self.total(|amounts| amounts.queries)
    }

    fn share(&self, queries: u64) -> Option<f64> {
        ratio(queries as f64, self.queries() as f64)
    }

    fn local_share(&self) -> Option<f64> {
        let nodes = self.nodes.iter().zip(&self.is_local);
        let local = nodes.filter(|(_, is_local)| **is_local);
        self.share(local.map(|(node, _)| node.amounts.queries).sum())
    }

    /// The nodes, the busiest first.
    fn ranked(&self) -> Vec<RankedNode<'_>> {
        let mut ranked =
            Vec::from_iter(
                self.nodes
                    .iter()
                    .enumerate()
                    .map(|(index, load)| RankedNode {
                        name: &self.located.traffic.nodes[index],
                        scope: SCOPES[usize::from(self.is_local[index])],
                        load,
                    }),
            );
        ranked.sort_by_key(|node| Reverse(node.load.amounts.queries));
        ranked
    }

    fn busiest_blocks(&self, most: usize) -> Vec<(Block, BlockLoad)> {
        let mut blocks = Vec::from_iter(load::by_block(self.located));
        blocks.sort_unstable_by_key(|(block, load)| (Reverse(load.queries), *block));
        blocks.truncate(most);
        blocks
    }

    fn charts(&self, palette: &Palette) -> Vec<Part> {
        let steps = steps(load::hours(&self.nodes), HOUR);
        let ranked = self.ranked();
        let mut parts = Vec::new();
        for by_scope in [false, true]
            .into_iter()
            .take(1 + usize::from(self.is_local.contains(&true)))
        {
            let layer = |&RankedNode { name, scope, load }: &RankedNode<'_>| {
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
                    "Queries at each node. An hour that was only partly captured, such as the first, has fewer."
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
        for row in &self.located.traffic.counts {
            bins.add(
                self.located.location(row.path).position,
                Some(row.path.node.0),
                row.counts.queries.into(),
            );
        }
        if bins.placed > 0 {
            parts.push(Part::Drawing(pies::draw(
                &bins,
                &self.located.traffic.nodes,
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
        let node = |RankedNode { name, scope, load }: RankedNode<'_>| {
            let hours = load
                .hours
                .iter()
                .map(|(hour, queries)| json!({"hour": hour, "queries": queries}));
            let countries = top(&load.countries, TOP)
                .into_iter()
                .map(|(code, queries)| {
                    json!({
                        "country": country(code),
                        "queries": queries,
                    })
                });
            let ases = top(&load.ases, TOP).into_iter().map(|(asn, queries)| {
                json!({
                    "asn": asn,
                    "queries": queries,
                })
            });
            json!({
                "name": name,
                "scope": scope,
                "queries": load.amounts.queries,
                "share": self.share(load.amounts.queries),
                "tcp_queries": load.tcp_queries,
                "replies": load.amounts.replies,
                "good_replies": load.amounts.good_replies,
                "clients": load.clients,
                "blocks": load.blocks,
                "hours": Value::from_iter(hours),
                "countries": Value::from_iter(countries),
                "ases": Value::from_iter(ases),
            })
        };
        let block = |(block, load): (Block, BlockLoad)| {
            json!({
                "block": block.to_string(),
                "queries": load.queries,
                "client": client_name(load.busiest_client),
            })
        };
        json!({
            "queries": self.queries(),
            "replies": self.total(|amounts| amounts.replies),
            "good_replies": self.total(|amounts| amounts.good_replies),
            "local_share": self.local_share(),
            "nodes": Value::from_iter(self.ranked().into_iter().map(node)),
            "busiest_blocks": Value::from_iter(self.busiest_blocks(TOP).into_iter().map(block)),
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
                .located
                .traffic
                .clients
                .iter()
                .zip(load::by_client(self.located))
                .filter(|&(_, queries)| queries > 0);
            return Box::new(clients.map(|(&client, queries)| {
                vec![
                    Cell::Text(client_name(client)),
                    Cell::count(queries as usize),
                ]
            }));
        }
        let blocks = load::by_block(self.located);
        let cells = move |row: LoadRow| {
            let seconds = self.located.traffic.captured_seconds.get(&row.hour);
            vec![
                Cell::text(row.block),
                Cell::text(row.hour),
                Cell::text(self.located.node(row.node)),
                Cell::count(row.amounts.queries as usize),
                Cell::count(row.amounts.replies as usize),
                Cell::count(row.amounts.good_replies as usize),
                Cell::Text(client_name(blocks[&row.block].busiest_client)),
                Cell::number(seconds.map(|&seconds| seconds.into()), 0),
            ]
        };
        Box::new(load::rows(self.located).map(cells))
    }

    fn page(&self, medium: Medium) -> Page {
        let ranked = self.ranked();
        let has_local = self.is_local.contains(&true);
        let shares = ranked.iter().map(|node| {
            let share = self.share(node.load.amounts.queries);
            format!("{} {}", node.name, fine_percent(share))
        });
        let mut headline = format!(
            "{} came to {}: {}.",
            plural(self.queries() as usize, "query"),
            plural(ranked.len(), "node"),
            some_of(shares, 4)
        );
        if has_local {
            headline += &format!(" Local nodes took {}.", percent(self.local_share()));
        }
        let row = |&RankedNode { name, scope, load }: &RankedNode<'_>| {
            let queries = load.amounts.queries as usize;
            let replies = load.amounts.replies as usize;
            let good = load.amounts.good_replies as usize;
            let counts =
                [replies, good, load.clients, load.blocks, load.hours.len()].map(Cell::count);
            [
                Cell::text(name),
                Cell::maybe(has_local.then_some(scope)),
                Cell::count(queries),
                Cell::fine_share(self.share(load.amounts.queries)),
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
        if medium.is_browser() {
            parts.extend(self.charts(&Palette::in_order(
                ranked.iter().map(|node| node.name),
                "other nodes",
            )));
        }
        if self.located.has_places || self.located.origins.is_some() {
            let row = |&RankedNode { name, load, .. }: &RankedNode<'_>| {
                let show = |label: String, queries: u64| {
                    format!(
                        "{label} {}",
                        percent(ratio(queries as f64, load.amounts.queries as f64))
                    )
                };
                let countries = top(&load.countries, self.unless_all(5))
                    .into_iter()
                    .map(|(code, queries)| show(country(code), queries));
                vec![
                    Cell::text(name),
                    Cell::list(countries),
                    Cell::list(
                        top(&load.ases, self.unless_all(3))
                            .into_iter()
                            .map(|(asn, queries)| show(asn.to_string(), queries)),
                    ),
                ]
            };
            parts.extend(Part::section(
                "Where most of each node's queries come from",
                &["node", "countries", "ASes"],
                ranked.iter().map(row),
            ));
        }
        let rows = self
            .busiest_blocks(self.unless_all(TOP))
            .into_iter()
            .map(|(block, load)| {
                vec![
                    Cell::Text(block.to_string()),
                    Cell::count(load.queries as usize),
                    Cell::fine_share(self.share(load.queries)),
                    Cell::Text(client_name(load.busiest_client)),
                ]
            });
        parts.extend(Part::section(
            "The busiest blocks",
            &["block", "queries", "share", "busiest client"],
            rows,
        ));
        let mut caveats = vec![
            "Only captured queries are counted. The nodes' shares are comparable only if all \
             nodes were captured for the same period."
                .to_owned(),
        ];
        caveats.extend((!has_local).then(|| {
            "Every node is treated as global. Name the local ones with --local or --truth."
                .to_owned()
        }));
        parts.extend(Part::caveats(caveats));
        Page {
            title: "load".to_owned(),
            headline,
            parts,
        }
    }
}
