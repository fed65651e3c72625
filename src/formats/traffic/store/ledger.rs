//! What the store remembers of each capture: enough to know its packets again, and to finish its handshakes.

use std::collections::BTreeSet;
use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{DAY, VERSION, node_folder};
use crate::formats::wire::packet::Packet;
use crate::io::state;
use crate::model::{Block, OpenHandshake};

pub(super) const FOLDER: &str = "captures";

/// So many of a capture's first packets are marks, so that even a short one is known in a longer.
const FIRST_PACKETS: u64 = 256;

/// Two days' worth.
const MAX_MARKS: usize = 2 * DAY as usize;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Ledger {
    pub(crate) id: String,
    pub(crate) port: u16,
    /// The least and the greatest time of its packets, in microseconds since 1970.
    pub(crate) first_us: u64,
    pub(crate) last_us: u64,
    pub(crate) packets: u64,
    /// The days that it has files for, counted from 1970.
    pub(super) days: BTreeSet<u32>,
    /// Digests of the first packet of each second, and of the first and last packets.
    marks: BTreeSet<u64>,
    pub(crate) open_handshakes: Vec<OpenHandshake>,
    #[serde(skip)]
    latest: Option<Print>,
}

/// What a packet is known by. It survives compression, conversion and a shorter snap length, and holds no address.
type Print = (u64, Block, Block, usize);

fn digest((time, from, to, length): Print, port: u16) -> u64 {
    let digest = ring::digest::digest(
        &ring::digest::SHA256,
        format!("{time} {from} {to} {length} {port}").as_bytes(),
    );
    // 53 bits, which every reader of JSON keeps exactly.
    u64::from_be_bytes(
        *digest
            .as_ref()
            .first_chunk()
            .expect("SHA-256 gives 32 bytes"),
    ) >> 11
}

impl Ledger {
    pub(crate) fn new(port: u16) -> Self {
        Self {
            port,
            first_us: u64::MAX,
            ..Self::default()
        }
    }

    pub(crate) fn note(&mut self, packet: &Packet<'_>, time_ns: u64) {
        let time = time_ns / 1000;
        let print = (
            time,
            Block::of(packet.from),
            Block::of(packet.to),
            packet.length,
        );
        if (self.packets < FIRST_PACKETS || time / 1_000_000 > self.last_us / 1_000_000)
            && self.marks.len() < MAX_MARKS
        {
            self.marks.insert(digest(print, self.port));
        }
        if self.packets == 0 {
            self.id = format!("{time}-{:014x}", digest(print, self.port));
        }
        (self.first_us, self.last_us, self.latest) =
            (self.first_us.min(time), self.last_us.max(time), Some(print));
        self.packets += 1;
    }

    /// Must be called after the last packet.
    pub(crate) fn close(&mut self) {
        self.marks
            .extend(self.latest.map(|print| digest(print, self.port)));
    }

    pub(crate) fn shares_packets_with(&self, other: &Self) -> bool {
        !self.marks.is_disjoint(&other.marks)
    }

    /// Whether it can have all the packets of these. A filtered capture spans the time, but has too few.
    pub(crate) fn holds(&self, others: &[Self]) -> bool {
        let spans = |other: &Self| self.first_us <= other.first_us && other.last_us <= self.last_us;
        others.iter().all(spans)
            && others.iter().map(|other| other.packets).sum::<u64>() <= self.packets
    }

    /// The times of a ledger's first and last packet, which its name gives.
    pub(super) fn times_of(path: &Path) -> Option<(u64, u64)> {
        let mut numbers = path
            .file_name()?
            .to_str()?
            .split('-')
            .map(str::parse::<u64>);
        let last = numbers.next()?.ok()?;
        Some((numbers.next()?.ok()?, last))
    }

    pub(super) fn read(path: &Path) -> anyhow::Result<Option<Self>> {
        state::read(path, VERSION)
    }

    pub(super) fn path(&self, store: &Path, node: &str) -> PathBuf {
        node_folder(store, FOLDER, node).join(format!("{}-{}.json", self.last_us, self.id))
    }

    pub(super) fn save(&self, store: &Path, node: &str) -> anyhow::Result<()> {
        fs::create_dir_all(node_folder(store, FOLDER, node))?;
        state::write(&self.path(store, node), VERSION, self)
    }

    /// A node's captures on a port that have packets within these microseconds, in the order that they end.
    pub(crate) fn during(
        store: &Path,
        node: &str,
        port: u16,
        times: &RangeInclusive<u64>,
    ) -> anyhow::Result<Vec<Self>> {
        let (folder, mut found) = (node_folder(store, FOLDER, node), Vec::new());
        for entry in folder
            .is_dir()
            .then(|| fs::read_dir(&folder))
            .transpose()?
            .into_iter()
            .flatten()
        {
            let path = entry?.path();
            if Self::times_of(&path)
                .is_some_and(|(first, last)| first <= *times.end() && last >= *times.start())
            {
                found.extend(Self::read(&path)?);
            }
        }
        // An id becomes a path, and the folder may have come from another machine.
        found.retain(|ledger| {
            ledger.port == port
                && ledger
                    .id
                    .bytes()
                    .all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
        });
        found.sort_by(|a, b| (a.last_us, &a.id).cmp(&(b.last_us, &b.id)));
        Ok(found)
    }
}
