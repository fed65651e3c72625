//! ASes and prefixes whose blocks reach several nodes (Verfploeter, section 6.2).

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::model::{Asn, Indexed, Origins, Route, quantile};

pub(crate) struct Divided<T> {
    pub(crate) owner: T,
    /// Each node with its blocks, the largest first.
    pub(crate) nodes: Vec<(usize, usize)>,
}

impl<T> Divided<T> {
    pub(crate) fn blocks(&self) -> usize {
        self.nodes.iter().map(|node| node.1).sum()
    }
}

/// The ASes that reach so many nodes (Figure 7).
pub(crate) struct Reach {
    pub(crate) nodes: usize,
    pub(crate) ases: usize,
    pub(crate) median_prefixes: f64,
}

#[derive(Default)]
pub(crate) struct Splits {
    pub(crate) ases_seen: usize,
    pub(crate) prefixes_seen: usize,
    pub(crate) unrouted_blocks: usize,
    /// The largest first, each with its name.
    pub(crate) ases: Vec<Divided<(Asn, Option<String>)>>,
    pub(crate) prefixes: Vec<Divided<Route>>,
    pub(crate) reach: Vec<Reach>,
    /// By whether it is IPv6 and by length: the prefixes that reach one node, two, and more (Figure 8).
    pub(crate) lengths: BTreeMap<(bool, u8), [usize; 3]>,
}

/// Groups sorted counts of blocks by their owner.
fn by_owner<T: Copy + PartialEq>(
    counts: &[((T, usize), usize)],
) -> impl Iterator<Item = Divided<T>> {
    counts.chunk_by(|a, b| a.0.0 == b.0.0).map(|run| {
        let mut nodes: Vec<_> = run
            .iter()
            .map(|&((_, node), blocks)| (node, blocks))
            .collect();
        nodes.sort_by_key(|node| Reverse(node.1));
        Divided {
            owner: run[0].0.0,
            nodes,
        }
    })
}

fn sorted<K: Ord>(counts: FxHashMap<K, usize>) -> Vec<(K, usize)> {
    let mut counts = Vec::from_iter(counts);
    counts.sort_unstable();
    counts
}

pub(crate) fn find(blocks: impl Iterator<Item = Indexed>, origins: &Origins) -> Splits {
    let (mut splits, mut by_route, mut by_as) = (
        Splits::default(),
        FxHashMap::default(),
        FxHashMap::default(),
    );
    for entry in blocks {
        let Some(route) = origins.route_of(entry.block().prefix()) else {
            splits.unrouted_blocks += 1;
            continue;
        };
        *by_route.entry((route, entry.index())).or_default() += 1;
        *by_as
            .entry((origins.routes[route].asn, entry.index()))
            .or_default() += 1;
    }
    for Divided { owner, nodes } in by_owner(&sorted(by_route)) {
        let owner = origins.routes[owner];
        splits.prefixes_seen += 1;
        if let Some(prefix) = owner.prefix() {
            splits
                .lengths
                .entry((prefix.addr().is_ipv6(), prefix.prefix_len()))
                .or_default()[nodes.len().min(3) - 1] += 1;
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
    let mut by_reach: BTreeMap<usize, Vec<f64>> = BTreeMap::new();
    for Divided { owner, nodes } in by_owner(&sorted(by_as)) {
        splits.ases_seen += 1;
        by_reach
            .entry(nodes.len())
            .or_default()
            .push(announced[&owner]);
        if nodes.len() > 1 {
            splits.ases.push(Divided {
                owner: (owner, origins.name(owner).map(str::to_owned)),
                nodes,
            });
        }
    }
    for (nodes, mut prefixes) in by_reach {
        prefixes.sort_by(f64::total_cmp);
        splits.reach.push(Reach {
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
