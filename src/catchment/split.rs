//! ASes and prefixes whose blocks reach several nodes (Verfploeter, section 6.2).

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::model::{Asn, Indexed, NodeIndex, Origins, Route, quantile};

/// How many blocks reach one node.
#[derive(Clone, Copy)]
pub(crate) struct NodeBlocks {
    pub(crate) node: NodeIndex,
    pub(crate) blocks: usize,
}

/// An AS or a prefix, and how its blocks divide between the nodes.
pub(crate) struct Divided<T> {
    pub(crate) owner: T,
    /// The node with the most blocks comes first.
    pub(crate) nodes: Vec<NodeBlocks>,
}

impl<T> Divided<T> {
    pub(crate) fn blocks(&self) -> usize {
        self.nodes.iter().map(|node| node.blocks).sum()
    }
}

pub(crate) struct NamedAs {
    pub(crate) asn: Asn,
    pub(crate) name: Option<String>,
}

/// The ASes that reach a certain number of nodes (Figure 7).
pub(crate) struct AsesByNodeCount {
    pub(crate) nodes: usize,
    pub(crate) ases: usize,
    /// The median number of prefixes that those ASes announce.
    pub(crate) median_prefixes: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PrefixLength {
    pub(crate) is_ipv6: bool,
    pub(crate) bits: u8,
}

#[derive(Default)]
pub(crate) struct Splits {
    pub(crate) ases_seen: usize,
    pub(crate) prefixes_seen: usize,
    pub(crate) unrouted_blocks: usize,
    /// The ASes and the prefixes that reach several nodes. Those with the most blocks come first.
    pub(crate) ases: Vec<Divided<NamedAs>>,
    pub(crate) prefixes: Vec<Divided<Route>>,
    pub(crate) ases_by_node_count: Vec<AsesByNodeCount>,
    /// How many prefixes of each length reach one node, two nodes, and more (Figure 8).
    pub(crate) lengths: BTreeMap<PrefixLength, [usize; 3]>,
}

/// Groups counts of blocks, which are sorted by owner and node, by their owner.
fn by_owner<T: Copy + PartialEq>(
    counts: &[((T, NodeIndex), usize)],
) -> impl Iterator<Item = Divided<T>> {
    counts
        .chunk_by(|((a, _), _), ((b, _), _)| a == b)
        .map(|run| {
            let ((owner, _), _) = run[0];
            let mut nodes: Vec<_> = run
                .iter()
                .map(|&((_, node), blocks)| NodeBlocks { node, blocks })
                .collect();
            nodes.sort_by_key(|node| Reverse(node.blocks));
            Divided { owner, nodes }
        })
}

fn sorted<K: Ord>(counts: FxHashMap<K, usize>) -> Vec<(K, usize)> {
    let mut counts = Vec::from_iter(counts);
    counts.sort_unstable();
    counts
}

pub(crate) fn find(blocks: impl Iterator<Item = Indexed>, origins: &Origins) -> Splits {
    let mut splits = Splits::default();
    let mut by_route = FxHashMap::default();
    let mut by_as = FxHashMap::default();
    for entry in blocks {
        let Some(route) = origins.route_of(entry.block().prefix()) else {
            splits.unrouted_blocks += 1;
            continue;
        };
        *by_route.entry((route, entry.node())).or_default() += 1;
        *by_as
            .entry((origins.routes[route].asn, entry.node()))
            .or_default() += 1;
    }
    for Divided { owner, nodes } in by_owner(&sorted(by_route)) {
        let owner = origins.routes[owner];
        splits.prefixes_seen += 1;
        if let Some(prefix) = owner.prefix() {
            let length = PrefixLength {
                is_ipv6: prefix.addr().is_ipv6(),
                bits: prefix.prefix_len(),
            };
            splits.lengths.entry(length).or_default()[nodes.len().min(3) - 1] += 1;
        }
        splits
            .prefixes
            .extend((nodes.len() > 1).then_some(Divided { owner, nodes }));
    }
    let mut announced: FxHashMap<Asn, f64> = FxHashMap::default();
    origins
        .routes
        .iter()
        .for_each(|route| *announced.entry(route.asn).or_default() += 1.0);
    let mut announced_by_node_count: BTreeMap<usize, Vec<f64>> = BTreeMap::new();
    for Divided { owner, nodes } in by_owner(&sorted(by_as)) {
        splits.ases_seen += 1;
        announced_by_node_count
            .entry(nodes.len())
            .or_default()
            .push(announced[&owner]);
        if nodes.len() > 1 {
            splits.ases.push(Divided {
                owner: NamedAs {
                    asn: owner,
                    name: origins.name(owner).map(str::to_owned),
                },
                nodes,
            });
        }
    }
    for (nodes, mut prefixes) in announced_by_node_count {
        prefixes.sort_by(f64::total_cmp);
        splits.ases_by_node_count.push(AsesByNodeCount {
            nodes,
            ases: prefixes.len(),
            median_prefixes: quantile(&prefixes, 0.5).unwrap_or(0.0),
        });
    }
    splits.ases.sort_by_key(|divided| Reverse(divided.blocks()));
    splits
        .prefixes
        .sort_by_key(|divided| Reverse(divided.blocks()));
    splits
}
