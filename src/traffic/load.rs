//! Load by node, block and hour, and where each node's clients are (RIPE-393, section 6).

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::clients::Placed;
use crate::model::{Asn, Block, Counts, Time};

/// Queries, replies and good replies.
pub(crate) type Amounts = [u64; 3];

fn add(amounts: &mut Amounts, counts: &Counts) {
    for (sum, count) in
        amounts
            .iter_mut()
            .zip([counts.queries, counts.replies, counts.good_replies])
    {
        *sum += u64::from(count);
    }
}

#[derive(Default)]
pub(crate) struct NodeLoad {
    pub(crate) amounts: Amounts,
    pub(crate) tcp_queries: u64,
    pub(crate) clients: usize,
    pub(crate) blocks: usize,
    /// Queries by hour, by country and by AS.
    pub(crate) hours: BTreeMap<Time, u64>,
    pub(crate) countries: BTreeMap<Option<[u8; 2]>, u64>,
    pub(crate) ases: BTreeMap<Option<Asn>, u64>,
}

/// For each node of the traffic.
pub(crate) fn by_node(placed: &Placed<'_>) -> Vec<NodeLoad> {
    let traffic = &placed.traffic;
    let mut nodes = Vec::from_iter(traffic.nodes.iter().map(|_| NodeLoad::default()));
    let (mut clients, mut blocks) = (FxHashSet::default(), FxHashSet::default());
    for row in &traffic.counts {
        let (node, queries) = (
            &mut nodes[row.path.node as usize],
            u64::from(row.counts.queries),
        );
        add(&mut node.amounts, &row.counts);
        if queries > 0 {
            node.tcp_queries += u64::from(row.counts.tcp_queries);
            node.clients += usize::from(clients.insert((row.path.node, row.path.client)));
            node.blocks += usize::from(
                blocks.insert((row.path.node, Block::of(traffic.client(row.path).addr()))),
            );
            *node.hours.entry(row.hour).or_default() += queries;
            *node
                .countries
                .entry(placed.location(row.path).country)
                .or_default() += queries;
            *node.ases.entry(placed.asn(row.path)).or_default() += queries;
        }
    }
    nodes
}

pub(crate) fn hours(nodes: &[NodeLoad]) -> Vec<Time> {
    Vec::from_iter(
        nodes
            .iter()
            .flat_map(|node| node.hours.keys().copied())
            .collect::<BTreeSet<_>>(),
    )
}

/// Each client's queries over the whole time.
pub(crate) fn by_client(placed: &Placed<'_>) -> Vec<u64> {
    let mut queries = vec![0; placed.traffic.clients.len()];
    placed
        .traffic
        .counts
        .iter()
        .for_each(|row| queries[row.path.client as usize] += u64::from(row.counts.queries));
    queries
}

/// Each block's queries, and its busiest client.
pub(crate) fn by_block(placed: &Placed<'_>) -> FxHashMap<Block, (u64, IpNet)> {
    let mut blocks: FxHashMap<Block, (u64, u64, IpNet)> = FxHashMap::default();
    for (&client, queries) in placed.traffic.clients.iter().zip(by_client(placed)) {
        let (sum, most, busiest) = blocks
            .entry(Block::of(client.addr()))
            .or_insert((0, 0, client));
        *sum += queries;
        if queries > *most {
            (*most, *busiest) = (queries, client);
        }
    }
    blocks
        .into_iter()
        .map(|(block, (sum, _, busiest))| (block, (sum, busiest)))
        .collect()
}

/// Hour, block and node with their amounts, in that order. One hour at a time is held.
pub(crate) fn rows<'a>(
    placed: &'a Placed<'_>,
) -> impl Iterator<Item = (Time, Block, u32, Amounts)> + 'a {
    placed
        .traffic
        .counts
        .chunk_by(|a, b| a.hour == b.hour)
        .flat_map(|hour| {
            let mut cells: BTreeMap<(Block, u32), Amounts> = BTreeMap::new();
            for row in hour {
                add(
                    cells
                        .entry((
                            Block::of(placed.traffic.client(row.path).addr()),
                            row.path.node,
                        ))
                        .or_default(),
                    &row.counts,
                );
            }
            cells
                .into_iter()
                .map(|((block, node), amounts)| (hour[0].hour, block, node, amounts))
        })
}
