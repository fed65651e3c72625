//! Streams the frames of a pcap or pcapng file, or of several that were joined with `cat`.
//!
//! pcap-parser parses the blocks. Its reader is not used, since that cannot read joined files.

use std::io::{self, Read};
use std::ops::Range;

use pcap_parser::{Block, Linktype, parse_block_be, parse_block_le, parse_pcap_header};
use tracing::debug;

use super::packet::{Link, Packet};
use crate::io::source::Source;
use crate::io::{InputError, Skipped};

/// The limit for one packet or block. tcpdump's longest snap length is a quarter of this.
const MAX_RECORD_BYTES: usize = 1 << 20;

const PCAP_HEADER_BYTES: usize = 24;
const SECTION_MARK: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

// The types of pcapng blocks.
const INTERFACE_DESCRIPTION: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;

const NANOS: u64 = 1_000_000_000;

pub(crate) struct Frame<'a> {
    /// Nanoseconds since 1970.
    pub(crate) time: u64,
    pub(super) link: Link,
    bytes: &'a [u8],
}

impl<'a> Frame<'a> {
    pub(crate) fn packet(&self) -> Option<Packet<'a>> {
        Packet::parse(self.link, self.bytes)
    }
}

/// A frame whose bytes are still in [`Capture::buffer`].
struct BufferedFrame {
    time: u64,
    link: Link,
    bytes: Range<usize>,
}

/// What is known of the next frame.
enum Lookahead {
    NotRead,
    Frame(BufferedFrame),
    End,
}

struct Interface {
    link_type: u32,
    ticks_per_second: u64,
    offset_seconds: i64,
}

pub(crate) struct Capture {
    name: String,
    reader: Box<dyn Read + Send>,
    buffer: Vec<u8>,
    unread: Range<usize>,
    is_pcapng: bool,
    is_big_endian: bool,
    /// The interfaces of the current pcapng section. A pcap file has exactly one.
    interfaces: Vec<Interface>,
    ahead: Lookahead,
    pub(crate) frames: u64,
    /// Where the file is cut or broken. What came before counts.
    pub(crate) damage: Skipped,
}

/// Why no more can be read.
enum Stop {
    End,
    Damage(String),
    UnknownLink(u32),
}

fn damage<T>(cause: &str) -> Result<T, Stop> {
    Err(Stop::Damage(cause.to_owned()))
}

impl Capture {
    pub(crate) fn new(source: Source) -> Result<Self, InputError> {
        if !source.is_capture() {
            return Err(source.unexpected("a packet capture (pcap or pcapng)"));
        }
        Ok(Self {
            name: source.name.clone(),
            reader: Box::new(source.into_reader()),
            buffer: vec![0; 1 << 17],
            unread: 0..0,
            is_pcapng: false,
            is_big_endian: false,
            interfaces: Vec::new(),
            ahead: Lookahead::NotRead,
            frames: 0,
            damage: Skipped::default(),
        })
    }

    /// The time of the next frame.
    pub(crate) fn peek(&mut self) -> Result<Option<u64>, InputError> {
        if let Lookahead::NotRead = self.ahead {
            self.ahead = self.advance()?.map_or(Lookahead::End, Lookahead::Frame);
        }
        Ok(match &self.ahead {
            Lookahead::Frame(frame) => Some(frame.time),
            _ => None,
        })
    }

    pub(crate) fn next(&mut self) -> Result<Option<Frame<'_>>, InputError> {
        self.peek()?;
        let Lookahead::Frame(next) = &self.ahead else {
            return Ok(None);
        };
        let frame = Frame {
            time: next.time,
            link: next.link,
            bytes: &self.buffer[next.bytes.clone()],
        };
        self.ahead = Lookahead::NotRead;
        Ok(Some(frame))
    }

    fn advance(&mut self) -> Result<Option<BufferedFrame>, InputError> {
        loop {
            match self.next_record() {
                Ok(Some(frame)) => {
                    self.frames += 1;
                    return Ok(Some(frame));
                }
                Ok(None) => {}
                Err(Stop::End) => {
                    debug!("{}: a capture of {} frames", self.name, self.frames);
                    return Ok(None);
                }
                Err(Stop::Damage(cause)) => {
                    let cause =
                        format!("{cause} after packet {}, and the rest is lost", self.frames);
                    self.damage.add(InputError::new(&self.name, cause));
                    return Ok(None);
                }
                Err(Stop::UnknownLink(number)) => {
                    let name = Linktype(number as i32).to_string();
                    let name = if name.starts_with("Linktype") {
                        "unnamed"
                    } else {
                        &name
                    };
                    let cause = format!(
                        "has link type {number} ({name}); expected Ethernet, Linux cooked, raw IP or BSD loopback"
                    );
                    return Err(InputError::new(&self.name, cause));
                }
            }
        }
    }

    /// Reads until the buffer holds at least `wanted` unread bytes.
    fn fill(&mut self, wanted: usize) -> Result<(), Stop> {
        if self.unread.len() >= wanted {
            return Ok(());
        }
        if wanted > MAX_RECORD_BYTES {
            return damage("a record is longer than the limit of 1 MiB");
        }
        self.buffer.copy_within(self.unread.clone(), 0);
        self.buffer.resize(self.buffer.len().max(wanted), 0);
        self.unread = 0..self.unread.len();
        while self.unread.end < wanted {
            match self.reader.read(&mut self.buffer[self.unread.end..]) {
                Ok(0) if self.unread.is_empty() => return Err(Stop::End),
                Ok(0) => return damage("the capture ends in mid-packet"),
                Ok(length) => self.unread.end += length,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return damage(&format!("the file is cut off or damaged ({error})")),
            }
        }
        Ok(())
    }

    fn take(&mut self, length: usize) -> Result<Range<usize>, Stop> {
        self.fill(length)?;
        self.unread.start += length;
        Ok(self.unread.start - length..self.unread.start)
    }

    fn bytes_at(&self, offset: usize) -> [u8; 4] {
        let start = self.unread.start + offset;
        [0, 1, 2, 3].map(|index| self.buffer[start + index])
    }

    fn word_at(&self, offset: usize) -> u32 {
        match self.is_big_endian {
            true => u32::from_be_bytes(self.bytes_at(offset)),
            false => u32::from_le_bytes(self.bytes_at(offset)),
        }
    }

    /// Reads one record or block. Those that hold no packet give `None`.
    fn next_record(&mut self) -> Result<Option<BufferedFrame>, Stop> {
        self.fill(12)?;
        // Where files were joined, a new file header can stand before any record.
        match (self.bytes_at(0), self.bytes_at(4), self.bytes_at(8)) {
            ([0xd4 | 0x4d, 0xc3 | 0x3c, 0xb2, 0xa1], [2, 0, _, 0], _)
            | ([0xa1, 0xb2, 0xc3 | 0x3c, 0xd4 | 0x4d], [0, 2, 0, _], _) => {
                return self.read_pcap_header().map(|()| None);
            }
            (SECTION_MARK, _, order @ ([0x1a, 0x2b, 0x3c, 0x4d] | [0x4d, 0x3c, 0x2b, 0x1a])) => {
                self.is_pcapng = true;
                self.is_big_endian = order[0] == 0x1a;
                self.interfaces.clear();
            }
            _ => {}
        }
        let (interface, ticks, bytes) = if self.is_pcapng {
            let kind = self.word_at(0);
            let length = self.word_at(4) as usize;
            if kind != ENHANCED_PACKET {
                return self.read_other_block(length).map(|()| None);
            }
            self.fill(length.max(32))?;
            let interface = self.word_at(8) as usize;
            let captured = self.word_at(20) as usize;
            let ticks = u64::from(self.word_at(12)) << 32 | u64::from(self.word_at(16));
            if length < captured + 32 {
                return damage("a packet is longer than its block");
            }
            let start = self.take(length)?.start + 28;
            (interface, ticks, start..start + captured)
        } else {
            let ticks_per_second = self
                .interfaces
                .first()
                .map_or(1, |only| only.ticks_per_second);
            let ticks = u64::from(self.word_at(0)) * ticks_per_second + u64::from(self.word_at(4));
            let record = self.take(16 + self.word_at(8) as usize)?;
            (0, ticks, record.start + 16..record.end)
        };
        let Some(interface) = self.interfaces.get(interface) else {
            return damage("a packet comes from an interface that the file does not describe");
        };
        let link = Link::of(interface.link_type).ok_or(Stop::UnknownLink(interface.link_type))?;
        let nanos = match interface.ticks_per_second {
            1_000_000 => ticks.saturating_mul(1000),
            rate => (u128::from(ticks) * u128::from(NANOS) / u128::from(rate)) as u64,
        };
        match nanos.saturating_add_signed(interface.offset_seconds.saturating_mul(NANOS as i64)) {
            time if time / NANOS <= u32::MAX.into() => {
                Ok(Some(BufferedFrame { time, link, bytes }))
            }
            _ => damage("a time lies beyond the year 2105"),
        }
    }

    fn read_pcap_header(&mut self) -> Result<(), Stop> {
        let bytes = self.take(PCAP_HEADER_BYTES)?;
        let Ok((_, header)) = parse_pcap_header(&self.buffer[bytes]) else {
            return damage("a file header is broken");
        };
        // The upper half may describe a frame check sequence.
        let link_type = header.network.0 as u32 & 0xffff;
        Link::of(link_type).ok_or(Stop::UnknownLink(link_type))?;
        self.is_pcapng = false;
        self.is_big_endian = header.is_bigendian();
        let ticks_per_second = if header.is_nanosecond_precision() {
            NANOS
        } else {
            1_000_000
        };
        self.interfaces = vec![Interface {
            link_type,
            ticks_per_second,
            offset_seconds: 0,
        }];
        Ok(())
    }

    fn read_other_block(&mut self, length: usize) -> Result<(), Stop> {
        if length < 12 {
            return damage("a block is too short");
        }
        let kind = self.word_at(0);
        let bytes = self.take(length)?;
        match kind {
            INTERFACE_DESCRIPTION => {}
            OBSOLETE_PACKET | SIMPLE_PACKET => {
                return damage(
                    "packets come in an obsolete or timeless kind of block (rewrite the file with editcap)",
                );
            }
            _ => return Ok(()),
        }
        let parse = if self.is_big_endian {
            parse_block_be
        } else {
            parse_block_le
        };
        let Ok((_, Block::InterfaceDescription(block))) = parse(&self.buffer[bytes]) else {
            return damage("an interface's description is broken");
        };
        // The top bit chooses between powers of two and of ten.
        let base: u64 = if block.if_tsresol < 0x80 { 10 } else { 2 };
        let Some(ticks_per_second) = base
            .checked_pow((block.if_tsresol & 0x7f).into())
            .filter(|_| self.interfaces.len() < 1 << 16)
        else {
            return damage("an interface's description is out of range");
        };
        // The parser takes this option for little-endian in every file.
        let offset_seconds = if self.is_big_endian {
            block.if_tsoffset.swap_bytes()
        } else {
            block.if_tsoffset
        };
        self.interfaces.push(Interface {
            link_type: block.linktype.0 as u32,
            ticks_per_second,
            offset_seconds,
        });
        Ok(())
    }
}
