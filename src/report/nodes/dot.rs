//! The evidence graph in Graphviz's language: a cluster for each node.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Write};

use crate::discovery::Discovery;
use crate::render::visible;

/// Quotes a label. In one, Graphviz reads backslashes as commands and `&` as the start of an
/// entity.
fn quoted(text: impl ToString) -> String {
    let text = visible(&text.to_string())
        .replace('\\', r"\\")
        .replace('"', "\\\"")
        .replace('&', "&amp;");
    format!("\"{text}\"")
}

pub(super) fn render<'a>(
    discoveries: impl Iterator<Item = &'a Discovery>,
) -> Result<String, fmt::Error> {
    let mut out = String::from(
        "graph evidence {\n  rankdir=LR;\n  node [fontname=\"sans-serif\", fontsize=10];\n",
    );
    for (service, discovery) in discoveries.enumerate() {
        // Vertices are numbered, so that identifiers appear only inside quoted labels.
        let routers: BTreeSet<_> = (discovery.nodes.iter())
            .flat_map(|node| {
                node.routers
                    .iter()
                    .copied()
                    .chain(node.links.iter().map(|link| link.router))
            })
            .collect();
        let routers: BTreeMap<_, _> = routers.into_iter().zip(0..).collect();
        let mut placed = BTreeSet::new();
        for (number, node) in discovery.nodes.iter().enumerate() {
            writeln!(out, "  subgraph cluster_{service}_{number} {{")?;
            writeln!(
                out,
                "    label={};",
                quoted(format!("{}: {}", discovery.address, node.name))
            )?;
            for (index, identifier) in node.identifiers.iter().enumerate() {
                writeln!(
                    out,
                    "    i{service}_{number}_{index} [shape=box, label={}];",
                    quoted(identifier)
                )?;
            }
            for router in node.routers.iter().filter(|&router| placed.insert(*router)) {
                writeln!(
                    out,
                    "    r{service}_{} [label={}];",
                    routers[router],
                    quoted(router)
                )?;
            }
            if node.identifiers.is_empty() && node.routers.is_empty() {
                writeln!(
                    out,
                    "    t{service}_{number} [shape=plain, label=\"found by RTTs alone\"];"
                )?;
            }
            writeln!(out, "  }}")?;
        }
        for (router, number) in routers
            .iter()
            .filter(|(router, _)| !placed.contains(*router))
        {
            writeln!(out, "  r{service}_{number} [label={}];", quoted(router))?;
        }
        for (number, node) in discovery.nodes.iter().enumerate() {
            for link in &node.links {
                let Ok(index) = node.identifiers.binary_search(&link.identifier) else {
                    continue;
                };
                let style = if node.routers.contains(&link.router) {
                    ""
                } else {
                    ", style=dashed"
                };
                let router = routers[&link.router];
                let count = link.vantage_point_count;
                writeln!(
                    out,
                    "  r{service}_{router} -- i{service}_{number}_{index} [label={count}{style}];"
                )?;
            }
        }
    }
    Ok(out + "}\n")
}
