//! The report of `traffic switches`.

use std::cmp::Reverse;
use std::net::IpAddr;

use serde_json::{Value, json};

use super::{along, labels, steps};
use crate::model::{HOUR, grouped, plural, ratio};
use crate::render::chart::Titles;
use crate::render::chart::series::{self, Palette};
use crate::render::page::part_of;
use crate::render::{Cell, Medium, Page, Part, Report, Table};
use crate::traffic::switches::{Client, Switches};

pub(crate) struct SwitchReport {
    pub(crate) switches: Switches,
    pub(crate) nodes: Vec<String>,
}

/// Switches are rare, so their share needs two significant digits.
fn small_percent(share: Option<f64>) -> String {
    share.map_or("n/a".to_owned(), |share| {
        let decimals = if share > 0.0 {
            (-share.log10().floor() - 1.0).max(0.0)
        } else {
            0.0
        };
        format!("{:.*}%", decimals as usize, 100.0 * share)
    })
}

fn client_row(((client, service), one): ((IpAddr, IpAddr), Client)) -> Vec<Cell> {
    vec![
        Cell::text(client),
        Cell::text(service),
        Cell::count(one.switches as usize),
        Cell::count(one.queries as usize),
    ]
}

impl SwitchReport {
    /// The node that was left, the node that was reached and the count, the most frequent first.
    fn moves(&self) -> Vec<(&String, &String, u64)> {
        let mut moves = Vec::from_iter(
            self.switches
                .moves
                .iter()
                .map(|(&(from, to), &count)| (&self.nodes[from.0], &self.nodes[to.0], count)),
        );
        moves.sort_by_key(|&(_, _, count)| Reverse(count));
        moves
    }

    fn share(&self) -> Option<f64> {
        ratio(self.switches.count() as f64, self.switches.queries() as f64)
    }
}

impl Report for SwitchReport {
    fn json(&self) -> Value {
        let all = &self.switches;
        let switching = self.switches.switching();
        let nodes = all.nodes.iter().map(|(node, totals)| {
            json!({
                "name": self.nodes[node.0],
                "queries": totals.queries,
                "start": totals.first,
                "end": totals.last,
            })
        });
        let moves = self.moves().into_iter().map(|(from, to, count)| {
            json!({
                "from": from,
                "to": to,
                "switches": count,
            })
        });
        let hours = all.hours.iter().map(|(hour, totals)| {
            json!({"hour": hour, "queries": totals.queries, "switches": totals.switches})
});
        json!({
            "queries": all.queries(),
            "switches": all.count(),
            "switch_share": self.share(),
            "clients": all.clients.len(),
            "switching_clients": switching.len(),
            "switching_share": part_of(switching.len(), all.clients.len()),
            "untracked_queries": all.untracked,
            "nodes": Value::from_iter(nodes),
            "moves": Value::from_iter(moves),
            "hours": Value::from_iter(hours),
        })
    }

    fn rows(&self) -> Table {
        Table::new(
            &["client", "service", "switches", "queries"],
            self.switches.switching().into_iter().map(client_row),
        )
    }

    fn page(&self, _: Medium) -> Page {
        let all = &self.switches;
        let switching = self.switches.switching();
        let headline = format!(
            "{} of {} ({}) went to a different node from the client's previous query. {} of {} \
             ({}) switched.",
            grouped(all.count() as usize),
            plural(all.queries() as usize, "query"),
            small_percent(self.share()),
            grouped(switching.len()),
            plural(all.clients.len(), "client"),
            small_percent(part_of(switching.len(), all.clients.len())),
        );
        let rows = all.nodes.iter().map(|(node, totals)| {
            vec![
                Cell::text(&self.nodes[node.0]),
                Cell::count(totals.queries as usize),
                Cell::text(totals.first),
                Cell::text(totals.last),
            ]
        });
        let mut parts = Part::section("Nodes", &["node", "queries", "first", "last"], rows);
        parts.extend(Part::section(
            "Switches",
            &["from", "to", "switches"],
            self.moves().into_iter().map(|(from, to, count)| {
                vec![
                    Cell::text(from),
                    Cell::text(to),
                    Cell::count(count as usize),
                ]
            }),
        ));
        let steps = steps(all.hours.keys().copied(), HOUR);
        let layers = [(
            "switches".to_owned(),
            along(&steps, &all.hours, |hour| Some(hour.switches as f64)),
        )];
        parts.push(Part::Drawing(series::stacked(
            &Titles {
                caption: "Switches in each hour.",
                x: "hour (UTC)",
                y: "switches",
            },
            &labels(&steps),
            &layers,
            &Palette::in_order(["switches"], ""),
        )));
        parts.extend(Part::section(
            "Clients that switch",
            &["client", "service", "switches", "queries"],
            switching.into_iter().map(client_row),
        ));
        let mut caveats = vec![
            "Only queries over UDP count, and their source can be forged. \
             Clocks that differ between nodes can make one switch look like several."
                .to_owned(),
        ];
        caveats.extend((!all.overlaps()).then(|| {
            "There is no moment at which all nodes have queries, so switches may be missed."
                .to_owned()
        }));
        caveats.extend((all.untracked > 0).then(|| {
            format!(
                "Left out, since there were too many clients: {}.",
                plural(all.untracked as usize, "query")
            )
        }));
        parts.extend(Part::caveats(caveats));
        Page {
            title: "node switches".to_owned(),
            headline,
            parts,
        }
    }
}
