//! For each block, the addresses that are likely to answer a ping.

use std::cell::OnceCell;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::Block;

/// The families are kept apart, since an IPv4 list has millions of addresses.
#[derive(Debug, Default)]
pub(crate) struct Hitlist {
    v4: Vec<Ipv4Addr>,
    v6: Vec<Ipv6Addr>,
    /// For every IPv4 block, the last octet of its best address, or zero. Most replies come from
    /// that address, so [`Self::contains`] seldom has to search.
    best_octets: OnceCell<Vec<u8>>,
}

fn block(address: impl Into<IpAddr>) -> Block {
    Block::of(address.into())
}

/// The `rank`th distinct address of each block that has so many.
fn ranked<A: Copy + PartialEq + Into<IpAddr>>(
    all: &[A],
    rank: usize,
) -> impl Iterator<Item = IpAddr> {
    all.chunk_by(|&a, &b| block(a) == block(b))
        .filter_map(move |run| {
            let distinct = (0..run.len()).filter(|&at| !run[..at].contains(&run[at]));
            distinct.map(|at| run[at].into()).nth(rank)
        })
}

fn holds<A: Copy + PartialEq + Into<IpAddr>>(all: &[A], address: A) -> bool {
    let first = all.partition_point(|&other| block(other) < block(address));
    all[first..]
        .iter()
        .take_while(|&&other| block(other) == block(address))
        .any(|&other| other == address)
}

impl Hitlist {
    /// Within a block, the address that is added first is the best.
    pub(crate) fn add(&mut self, address: IpAddr) {
        match address {
            IpAddr::V4(v4) => self.v4.push(v4),
            IpAddr::V6(v6) => self.v6.push(v6),
        }
    }

    /// Sorts the list by block. It must be called after the last [`Self::add`].
    pub(crate) fn settle(&mut self) {
        self.v4.sort_by_key(|&address| block(address));
        self.v6.sort_by_key(|&address| block(address));
    }

    /// Returns how many addresses were removed.
    pub(crate) fn remove(&mut self, unwanted: impl Fn(IpAddr) -> bool) -> usize {
        let before = self.addresses();
        self.best_octets.take();
        self.v4.retain(|&address| !unwanted(address.into()));
        self.v6.retain(|&address| !unwanted(address.into()));
        before - self.addresses()
    }

    pub(crate) fn addresses(&self) -> usize {
        self.v4.len() + self.v6.len()
    }

    /// One address for each block, in order: the best for rank 0, the next for rank 1.
    pub(crate) fn targets(&self, rank: usize) -> impl Iterator<Item = IpAddr> {
        ranked(&self.v4, rank).chain(ranked(&self.v6, rank))
    }

    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        match address {
            IpAddr::V4(v4) => {
                let best = self.best_octets()[block_number(v4)];
                (best != 0 && best == v4.octets()[3]) || holds(&self.v4, v4)
            }
            IpAddr::V6(v6) => holds(&self.v6, v6),
        }
    }

    fn best_octets(&self) -> &[u8] {
        self.best_octets.get_or_init(|| {
            let mut octets = vec![0; 1 << 24];
            // Going backwards lets each block's best address overwrite its others.
            for &address in self.v4.iter().rev() {
                octets[block_number(address)] = address.octets()[3];
            }
            octets
        })
    }
}

fn block_number(address: Ipv4Addr) -> usize {
    address.to_bits() as usize >> 8
}
