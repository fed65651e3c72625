//! Load by node, block and hour, and where each node's clients are (RIPE-393, section 6).

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::clients::LocatedTraffic;
use crate::model::{Asn, Block, Counts, NodeIndex, Time};

#[derive(Clone, Copy, Default)]
pub(crate) struct Amounts {
    pub(crate) queries: u64,
    pub(crate) replies: u64,
    pub(crate) good_replies: u64,
}

impl Amounts {
    fn add(&mut self, counts: &Counts) {
        self.queries += u64::from(counts.queries);
        self.replies += u64::from(counts.replies);
        self.good_replies += u64::from(counts.good_replies);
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

/// Returns one entry for each of the traffic's nodes, in their order.
pub(crate) fn by_node(located: &LocatedTraffic<'_>) -> Vec<NodeLoad> {
    let traffic = &located.traffic;
    let mut nodes = Vec::from_iter(traffic.nodes.iter().map(|_| NodeLoad::default()));
    let mut clients = FxHashSet::default();
    let mut blocks = FxHashSet::default();
    for row in &traffic.counts {
        let node = &mut nodes[row.path.node.0];
        let queries = u64::from(row.counts.queries);
        node.amounts.add(&row.counts);
        if queries > 0 {
            node.tcp_queries += u64::from(row.counts.tcp_queries);
            node.clients += usize::from(clients.insert((row.path.node, row.path.client)));
            node.blocks += usize::from(
                blocks.insert((row.path.node, Block::of(traffic.client(row.path).addr()))),
            );
            *node.hours.entry(row.hour).or_default() += queries;
            *node
                .countries
                .entry(located.location(row.path).country)
                .or_default() += queries;
            *node.ases.entry(located.asn(row.path)).or_default() += queries;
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
pub(crate) fn by_client(located: &LocatedTraffic<'_>) -> Vec<u64> {
    let mut queries = vec![0; located.traffic.clients.len()];
    located
        .traffic
        .counts
        .iter()
        .for_each(|row| queries[row.path.client.0 as usize] += u64::from(row.counts.queries));
    queries
}

pub(crate) struct BlockLoad {
    pub(crate) queries: u64,
    pub(crate) busiest_client: IpNet,
    busiest_client_queries: u64,
}

pub(crate) fn by_block(located: &LocatedTraffic<'_>) -> FxHashMap<Block, BlockLoad> {
    let mut blocks = FxHashMap::default();
    for (&client, queries) in located.traffic.clients.iter().zip(by_client(located)) {
        let load = blocks.entry(Block::of(client.addr())).or_insert(BlockLoad {
            queries: 0,
            busiest_client: client,
            busiest_client_queries: 0,
        });
        load.queries += queries;
        if queries > load.busiest_client_queries {
            load.busiest_client = client;
            load.busiest_client_queries = queries;
        }
    }
    blocks
}

/// What one block exchanged with one node in one hour.
pub(crate) struct LoadRow {
    pub(crate) hour: Time,
    pub(crate) block: Block,
    pub(crate) node: NodeIndex,
    pub(crate) amounts: Amounts,
}

/// Returns the rows by hour, block and node. Only one hour's rows are in memory at a time.
pub(crate) fn rows<'a>(located: &'a LocatedTraffic<'_>) -> impl Iterator<Item = LoadRow> + 'a {
    let hours = located.traffic.counts.chunk_by(|a, b| a.hour == b.hour);
    hours.flat_map(|counts| {
        let hour = counts[0].hour;
        let mut cells: BTreeMap<(Block, NodeIndex), Amounts> = BTreeMap::new();
        for row in counts {
            let block = Block::of(located.traffic.client(row.path).addr());
            cells
                .entry((block, row.path.node))
                .or_default()
                .add(&row.counts);
        }
        cells
            .into_iter()
            .map(move |((block, node), amounts)| LoadRow {
                hour,
                block,
                node,
                amounts,
            })
    })
}
