//! The three methods of the ACE paper (sections 2.2 to 2.4), exactly.
//!
//! They read no names and set nothing aside, so that they stay a true baseline.

use std::collections::{BTreeMap, BTreeSet};

use petgraph::graph::{NodeIndex, UnGraph};
use rustc_hash::FxHashMap;

use super::{Basis, Method, Node, Service, Sighting};
use crate::model::{Block, Identifier};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Vertex<'a> {
    Identifier(&'a Identifier),
    Routers(Block),
}

fn vertices<'a>(sighting: &Sighting<'a>, method: Method) -> Vec<Vertex<'a>> {
    let identifiers = sighting
        .identifiers
        .iter()
        .filter(|_| method != Method::Traceroute);
    // The router of a flow whose identifier changed belongs to either server, so it adds no node.
    let use_router = method == Method::Traceroute || (method == Method::Ace && !sighting.unsteady);
    let router = sighting
        .trace
        .and_then(|trace| trace.router())
        .filter(|_| use_router);
    (identifiers.map(Vertex::Identifier))
        .chain(router.map(|router| Vertex::Routers(Block::of(router))))
        .collect()
}

/// A node is a connected component of the graph in which each sighting links all that it saw.
pub(super) fn nodes(service: &Service<'_>, method: Method) -> Vec<Node> {
    let mut graph = UnGraph::<(), ()>::default();
    let mut known: FxHashMap<Vertex<'_>, NodeIndex> = FxHashMap::default();
    let mut entries = Vec::new();
    for (index, sighting) in service.sightings.iter().enumerate() {
        let seen: Vec<NodeIndex> = (vertices(sighting, method).into_iter())
            .map(|vertex| *known.entry(vertex).or_insert_with(|| graph.add_node(())))
            .collect();
        graph.extend_with_edges(seen.windows(2).map(|pair| (pair[0], pair[1])));
        entries.extend(seen.first().map(|&vertex| (index, vertex)));
    }
    let mut component_of = vec![0; graph.node_count()];
    for (number, component) in petgraph::algo::kosaraju_scc(&graph).into_iter().enumerate() {
        for vertex in component {
            component_of[vertex.index()] = number;
        }
    }
    let mut members: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
    for (sighting, vertex) in entries {
        members
            .entry(component_of[vertex.index()])
            .or_default()
            .push(sighting);
    }
    let nodes = members.into_values().map(|members| {
        let mut node = Node::gather(service, members, Basis::Identifier);
        // A node lists only the evidence that the method used.
        let routers = node
            .members
            .iter()
            .filter_map(|&member| service.sightings[member].trace?.router());
        let routers: BTreeSet<_> = routers.filter(|_| method != Method::Chaos).collect();
        node.routers = routers.into_iter().collect();
        if method == Method::Traceroute {
            node.identifiers.clear();
        }
        node.links.retain(|link| {
            method == Method::Ace && node.routers.binary_search(&link.router).is_ok()
        });
        if node.identifiers.is_empty() {
            node.basis = Basis::Router;
        }
        node
    });
    nodes.collect()
}
