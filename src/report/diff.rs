//! The report of `diff`.

use serde_json::{Value, json};

use crate::discovery::diff::{Change, Diff, NodeChange, PerRun, ServiceDiff};
use crate::model::{grouped, plural, some_of};
use crate::render::{Cell, Medium, Page, Part, Report, Table};

fn service_json(service: &ServiceDiff) -> Value {
    let nodes = |change: Change| -> Vec<Value> {
        let node = |node: &NodeChange| {
            json!({
                "name": node.name,
                "identifiers": node.identifiers,
                "vantage_points": node.vantage_points,
            })
        };
        service
            .changes
            .iter()
            .filter(|node| node.change == change)
            .map(node)
            .collect()
    };
    let moved = service
        .moves
        .iter()
        .flat_map(|(PerRun { old, new }, points)| {
            points
                .iter()
                .map(move |point| json!({"vantage_point": point, "from": old, "to": new}))
        });
    json!({
        "address": service.address,
        "old_node_count": service.node_counts.old,
        "new_node_count": service.node_counts.new,
        "appeared": nodes(Change::Appeared),
        "vanished": nodes(Change::Vanished),
        "newly_observed": nodes(Change::NewlyObserved),
        "unobserved": nodes(Change::Unobserved),
        "moved": moved.collect::<Vec<_>>(),
        "stayed": service.stayed,
    })
}

fn why(node: &NodeChange) -> String {
    let some = grouped(node.in_both_runs);
    let all = plural(node.vantage_points.len(), "vantage point");
    match node.change {
        Change::Appeared => format!("{some} of {all} did not reach it before"),
        Change::Vanished => format!("{some} of {all} measured again and did not reach it"),
        Change::NewlyObserved if node.in_both_runs > 0 => {
            "only one vantage point changed to it, so it may have existed before".to_owned()
        }
        Change::Unobserved if node.in_both_runs > 0 => {
            "only one vantage point lost it, so it may still exist".to_owned()
        }
        Change::NewlyObserved => {
            "its vantage points are new, so it may have existed before".to_owned()
        }
        Change::Unobserved => {
            "its vantage points are absent or inconclusive, so it may still exist".to_owned()
        }
    }
}

impl Report for Diff {
    fn json(&self) -> Value {
        json!({
            "services": self.services.iter().map(service_json).collect::<Vec<_>>(),
            "only_old": self.only_old,
            "only_new": self.only_new,
        })
    }

    fn rows(&self) -> Table {
        let mut rows = Vec::new();
        for service in &self.services {
            let row = |change: &str, node: Cell, from: Cell, points: Cell| {
                vec![
                    Cell::text(service.address),
                    Cell::text(change),
                    node,
                    from,
                    points,
                ]
            };
            rows.extend(service.changes.iter().map(|node| {
                row(
                    node.change.name(),
                    Cell::text(&node.name),
                    Cell::Empty,
                    Cell::list(&node.vantage_points),
                )
            }));
            rows.extend(service.moves.iter().map(|(PerRun { old, new }, points)| {
                row(
                    "moved",
                    Cell::list(new),
                    Cell::list(old),
                    Cell::list(points),
                )
            }));
        }
        Table::new(
            &["address", "change", "node", "from", "vantage_points"],
            rows,
        )
    }

    fn page(&self, medium: Medium) -> Page {
        let stayed: usize = self.services.iter().map(|service| service.stayed).sum();
        let mut headline = match self.found_something() {
            true => format!(
                "{} appeared, {} vanished, and {} of {} moved.",
                plural(self.count(Change::Appeared), "node"),
                grouped(self.count(Change::Vanished)),
                grouped(self.moved()),
                plural(stayed + self.moved(), "vantage point"),
            ),
            false => format!(
                "No node appeared or vanished, and none of the {} in both runs moved.",
                plural(stayed, "vantage point")
            ),
        };
        let doubtful = self.count(Change::NewlyObserved) + self.count(Change::Unobserved);
        if doubtful > 0 {
            headline += &format!(
                " Only one of the runs shows {}, on too little evidence to call that a change.",
                plural(doubtful, "further node")
            );
        }
        let mut nodes = Vec::new();
        let mut moves = Vec::new();
        for service in &self.services {
            let address = || Cell::maybe((self.services.len() > 1).then_some(service.address));
            nodes.extend(service.changes.iter().map(|node| {
                vec![
                    address(),
                    Cell::text(&node.name),
                    Cell::text(node.change.name()),
                    Cell::text(why(node)),
                ]
            }));
            moves.extend(service.moves.iter().map(|(PerRun { old, new }, points)| {
                (
                    points.len(),
                    vec![
                        address(),
                        Cell::list(old),
                        Cell::list(new),
                        Cell::count(points.len()),
                        Cell::list(points),
                    ],
                )
            }));
        }
        moves.sort_by_key(|(count, _)| std::cmp::Reverse(*count));
        let counts = || self.services.iter().map(|service| &service.node_counts);
        let mut parts = vec![Part::figures([
            (
                "nodes before",
                grouped(counts().map(|count| count.old).sum()),
            ),
            (
                "nodes after",
                grouped(counts().map(|count| count.new).sum()),
            ),
        ])];
        if !nodes.is_empty() {
            parts.extend([
                Part::heading("Nodes"),
                Part::Table(Table::new(&["service", "node", "change", "why"], nodes)),
            ]);
        }
        if !moves.is_empty() {
            let table = Table::new(
                &["service", "from", "to", "count", "vantage points"],
                moves.into_iter().map(|(_, row)| row),
            );
            parts.extend([
                Part::heading("Vantage points that moved"),
                Part::Table(table),
            ]);
        }
        for (run, addresses) in [("old", &self.only_old), ("new", &self.only_new)]
            .into_iter()
            .filter(|(_, addresses)| !addresses.is_empty())
        {
            parts.push(Part::Text(format!(
                "These services are only in the {run} run, and were not compared: {}.",
                some_of(addresses, medium.most(8))
            )));
        }
        Page {
            title: "difference between two runs".to_owned(),
            headline,
            parts,
        }
    }
}
