//! What the store remembers of each capture.
//!
//! A ledger has enough to recognise the same packets in another file, and to let the next capture
//! finish the handshakes that this one left open.
//!
//! A capture is known by digests of some of its packets, and not by its file's name or bytes.

use std::collections::BTreeSet;
use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{DAY, VERSION, node_folder};
use crate::formats::wire::packet::Packet;
use crate::io::state;
use crate::model::{Block, OpenHandshake, StoredQuery};

pub(super) const FOLDER: &str = "captures";

/// This many of a capture's first packets are marked, so that even a short capture is recognised
/// inside a longer one.
const FIRST_PACKETS: u64 = 256;

/// One mark a second reaches this limit after two days.
const MAX_MARKS: usize = 2 * DAY as usize;

/// The times of a capture's first and last packet, in microseconds since 1970.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Span {
    pub(super) first_us: u64,
    pub(super) last_us: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Ledger {
    /// The time of its first packet, and a digest. Its files are named after it.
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
    /// For a table, digests of the same rows with their details. Two servers of one site get queries from
    /// the same block in the same millisecond, so a table's marks alone are no proof.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    fine_marks: BTreeSet<u64>,
    /// Which of the client's port and the query's id the table has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    details: Option<[bool; 2]>,
    pub(crate) open_handshakes: Vec<OpenHandshake>,
    #[serde(skip)]
    latest: Option<Fingerprint>,
}

/// What identifies a packet.
///
/// It survives compression, conversion and a shorter snap length, and holds no full address.
#[derive(Clone, Copy)]
struct Fingerprint {
    time_us: u64,
    from: Block,
    to: Block,
    length: usize,
}

fn digest(packet: Fingerprint, port: u16) -> u64 {
    let Fingerprint {
        time_us,
        from,
        to,
        length,
    } = packet;
    digest_of(&format!("{time_us} {from} {to} {length} {port}"))
}

fn digest_of(text: &str) -> u64 {
    let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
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
        self.add(Fingerprint {
            time_us: time_ns / 1000,
            from: Block::of(packet.from),
            to: Block::of(packet.to),
            length: packet.length,
        });
    }

    pub(crate) fn note_query(&mut self, query: &StoredQuery) {
        let fingerprint = Fingerprint {
            time_us: query.time,
            from: Block::of(query.client),
            to: Block::of(query.service),
            length: 0,
        };
        if self.is_marked(query.time) {
            // Two bits of the client's address leave it one of 64 in its block.
            let host = digest_of(&query.client.to_string()) % 4;
            let mark = digest(fingerprint, self.port);
            self.fine_marks
                .insert(digest_of(&format!("{mark} {host} {:?}", query.details)));
            self.details
                .get_or_insert(query.details.map(|detail| detail.is_some()));
        }
        self.add(fingerprint);
    }

    /// Whether the next packet gets a mark.
    fn is_marked(&self, time_us: u64) -> bool {
        let is_in_new_second = time_us / 1_000_000 > self.last_us / 1_000_000;
        (self.packets < FIRST_PACKETS || is_in_new_second) && self.marks.len() < MAX_MARKS
    }

    fn add(&mut self, fingerprint: Fingerprint) {
        let time = fingerprint.time_us;
        if self.is_marked(time) {
            self.marks.insert(digest(fingerprint, self.port));
        }
        if self.packets == 0 {
            self.id = format!("{time}-{:014x}", digest(fingerprint, self.port));
        }
        self.first_us = self.first_us.min(time);
        self.last_us = self.last_us.max(time);
        self.latest = Some(fingerprint);
        self.packets += 1;
    }

    /// Must be called after the last packet.
    pub(crate) fn close(&mut self) {
        self.marks.extend(
            self.latest
                .map(|fingerprint| digest(fingerprint, self.port)),
        );
        if !self.fine_marks.is_empty() {
            // Two tables may start with the same mark, and must not share their files.
            let all = self.fine_marks.iter().fold(0, |all, mark| all ^ mark);
            self.id = format!("{}-{all:014x}", self.first_us);
        }
    }

    pub(crate) fn shares_packets_with(&self, other: &Self) -> bool {
        let alike = self.marks.intersection(&other.marks).count();
        if self.details.is_none() || self.details != other.details {
            return alike > 0;
        }
        // The last row has no fine mark. Rows that are alike by chance mostly differ in their details.
        let same = self.fine_marks.intersection(&other.fine_marks).count();
        same > 0 && 4 * (same + 1) > 3 * alike
    }

    /// Whether this capture can contain all the packets of the others.
    ///
    /// The times alone do not tell, since a filtered copy spans the same time with fewer packets.
    pub(crate) fn holds(&self, others: &[Self]) -> bool {
        let spans = |other: &Self| self.first_us <= other.first_us && other.last_us <= self.last_us;
        others.iter().all(spans)
            && others.iter().map(|other| other.packets).sum::<u64>() <= self.packets
    }

    /// Reads the span from a ledger's file name, without opening the file.
    pub(super) fn times_of(path: &Path) -> Option<Span> {
        let mut numbers = path
            .file_name()?
            .to_str()?
            .split('-')
            .map(str::parse::<u64>);
        let last_us = numbers.next()?.ok()?;
        let first_us = numbers.next()?.ok()?;
        Some(Span { first_us, last_us })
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

    /// A node's captures on a port that overlap these microseconds, in the order in which they end.
    pub(crate) fn during(
        store: &Path,
        node: &str,
        port: u16,
        times: &RangeInclusive<u64>,
    ) -> anyhow::Result<Vec<Self>> {
        let folder = node_folder(store, FOLDER, node);
        let mut found = Vec::new();
        if !folder.is_dir() {
            return Ok(found);
        }
        for entry in fs::read_dir(&folder)? {
            let path = entry?.path();
            if Self::times_of(&path)
                .is_some_and(|span| span.first_us <= *times.end() && span.last_us >= *times.start())
            {
                found.extend(Self::read(&path)?);
            }
        }
        // An id becomes part of a path, so one from a copied folder must not hold slashes.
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
