//! BGP routes: MRT tables and update files (RFC 6396), and saved replies of RIPEstat's looking glass.
//!
//! Only the routes that cover a service are kept, so memory grows only with their updates.

mod log;

use std::collections::BTreeSet;
use std::io::{BufRead, Read};
use std::net::IpAddr;
use std::path::PathBuf;

use bgpkit_parser::models::{AsPathSegment, ElemType, MrtMessage, TableDumpV2Message};
use bgpkit_parser::{BgpElem, Elementor, parse_mrt_record};
use ipnet::IpNet;
use serde::Deserialize;
use tracing::{debug, warn};

use self::log::Event;
use crate::io::source::{self, Source};
use crate::io::{InputError, Skipped, cells, cut_off};
use crate::model::{Asn, Peer, RouteTable, Routing, Time, Update, covers_any};

const EXPECTED: &str = "an MRT table or update file, or a reply of RIPEstat's looking-glass";

const HEADER_BYTES: usize = 12;

/// A prefix with a thousand peers takes under 100 kB.
const MAX_RECORD_BYTES: usize = 16 << 20;

/// A peer may be named in a table while its session is down. So the first records, and one in so many of
/// the others, are parsed to learn which peers have routes.
const FIRST_RECORDS: u64 = 64;
const SAMPLE_EVERY: u64 = 1024;

const TABLE_DUMP: u16 = 12;
const TABLE_DUMP_V2: u16 = 13;
const BGP4MP: u16 = 16;
const BGP4MP_ET: u16 = 17;
const PEER_INDEX_TABLE: u16 = 1;

/// Reads all that is known of the sorted `services`' routes. Without `routes` there is nothing to judge.
pub(crate) fn read_routing(
    routes: &[PathBuf],
    baseline: &[PathBuf],
    vrps: &[PathBuf],
    services: &[IpAddr],
) -> Result<Option<Routing>, InputError> {
    if routes.is_empty() {
        return Ok(None);
    }
    let read = |paths, earlier: &RouteTable| {
        let (table, skipped) = read(paths, services, earlier)?;
        skipped.warnings().iter().for_each(|line| warn!("{line}"));
        Ok(table)
    };
    let baseline = read(baseline, &RouteTable::default())?;
    let routes = read(routes, &baseline)?;
    let vrps = (!vrps.is_empty())
        .then(|| super::vrps::read(vrps, services))
        .transpose()?;
    let judged = vrps.as_ref().zip(routes.last_seen());
    if let Some(outdated) = judged.and_then(|(vrps, time)| vrps.outdated(None, time)) {
        warn!("{outdated}; give an export of the routes' own time");
    }
    Ok(Some(Routing {
        routes,
        baseline,
        vrps,
    }))
}

/// Reads the routes that cover any of the sorted `services`. `earlier` has those of the time before the files.
pub(crate) fn read(
    paths: &[PathBuf],
    services: &[IpAddr],
    earlier: &RouteTable,
) -> Result<(RouteTable, Skipped), InputError> {
    let mut reader = Reader {
        services,
        table: RouteTable::default(),
        events: Vec::new(),
        open_table: None,
        skipped: Skipped::default(),
    };
    for path in paths {
        for file in source::files_of(path)? {
            reader.read(Source::open_binary(&file)?)?;
        }
    }
    log::replay(reader.events, &mut reader.table, earlier);
    Ok((reader.table, reader.skipped))
}

struct Reader<'a> {
    services: &'a [IpAddr],
    table: RouteTable,
    events: Vec<Event>,
    /// The peers that have routes in the table that is being read, and when it starts.
    open_table: Option<(BTreeSet<(Peer, bool)>, Time)>,
    skipped: Skipped,
}

/// Whatever else a file holds is passed over as it is read, so a large one of another kind costs no memory.
#[derive(Deserialize)]
struct LookingGlassReply {
    data: LookingGlassData,
}

#[derive(Deserialize)]
struct LookingGlassData {
    rrcs: Vec<Collector>,
}

#[derive(Deserialize)]
struct Collector {
    #[serde(default)]
    peers: Vec<LookingGlassRoute>,
}

#[derive(Deserialize)]
struct LookingGlassRoute {
    prefix: Option<String>,
    peer: Option<String>,
    as_path: Option<String>,
    latest_time: Option<String>,
}

struct Header {
    time: Time,
    kind: u16,
    subtype: u16,
    length: usize,
}

impl Header {
    /// `None` unless this looks like the start of a record of a type that RFC 6396 defines.
    fn parse(bytes: &[u8]) -> Option<Self> {
        let header = Self {
            time: Time(u32::from_be_bytes(*bytes.first_chunk()?)),
            kind: u16::from_be_bytes(*bytes.get(4..)?.first_chunk()?),
            subtype: u16::from_be_bytes(*bytes.get(6..)?.first_chunk()?),
            length: u32::from_be_bytes(*bytes.get(8..)?.first_chunk()?) as usize,
        };
        let is_defined = matches!(header.kind, 11..=13 | 16 | 17 | 32 | 33 | 48 | 49);
        (is_defined && header.length <= MAX_RECORD_BYTES).then_some(header)
    }
}

impl Reader<'_> {
    fn read(&mut self, source: Source) -> Result<(), InputError> {
        let name = source.name.clone();
        if Header::parse(source.head()).is_some() {
            debug!("{name}: MRT");
            return self.read_mrt(&name, source.into_reader());
        }
        let source = source.decoded()?;
        if !source.is_json() {
            return Err(source.unexpected(EXPECTED));
        }
        if memchr::memmem::find(source.head(), b"\"roas\"").is_some() {
            return Err(InputError::new(
                &name,
                "is an export of VRPs; give it to --vrps",
            ));
        }
        // One reply is about one address, so people join several with `cat`.
        let replies = serde_json::Deserializer::from_reader(source.into_reader());
        for reply in replies.into_iter::<LookingGlassReply>() {
            let reply = reply.map_err(|error| {
                InputError::at(
                    &name,
                    error.line() as u64,
                    format!("{error}; expected {EXPECTED}"),
                )
            })?;
            self.table.has_tables = true;
            for route in reply
                .data
                .rrcs
                .iter()
                .flat_map(|collector| &collector.peers)
            {
                if self.add_looking_glass_route(route).is_none() {
                    self.skipped.add(InputError::new(
                        &name,
                        "a route lacks its prefix, peer or AS path",
                    ));
                }
            }
        }
        Ok(())
    }

    fn add_looking_glass_route(&mut self, route: &LookingGlassRoute) -> Option<()> {
        let numbers = |text: &str| {
            cells::words(text.trim_end_matches('}'))
                .map(|word| cells::asn(word).ok())
                .collect::<Option<Vec<_>>>()
        };
        let path = route.as_path.as_deref()?.trim();
        // An AS set is written in braces.
        let (sequence, set) = path.split_once('{').unwrap_or((path, ""));
        let (sequence, set) = (numbers(sequence)?, numbers(set)?);
        let update = Update {
            prefix: cells::prefix(route.prefix.as_deref()?).ok()?,
            peer: (
                cells::address(route.peer.as_deref()?).ok()?,
                *sequence.first()?,
            ),
            path_id: None,
            time: route
                .latest_time
                .as_deref()
                .and_then(|time| cells::time(time).ok()),
        };
        if covers_any(update.prefix, self.services) {
            self.events.push(Event::Announcement(
                update,
                sequence,
                set.into_iter().collect(),
            ));
        }
        Some(())
    }

    fn read_mrt(&mut self, name: &str, mut input: impl BufRead) -> Result<(), InputError> {
        let mut elementor = Elementor::new();
        let mut record = Vec::new();
        for number in 1u64.. {
            let at = |cause: &dyn std::fmt::Display| {
                InputError::new(name, format!("record {number}: {cause}"))
            };
            let header = match read_record(&mut input, &mut record) {
                Ok(Some(header)) => header,
                Ok(None) => break,
                Err(cause) if number == 1 => return Err(at(&cause)),
                Err(cause) => {
                    self.skipped
                        .add(at(&format!("{cause} (the routes before it are used)")));
                    // What a table lacks may be in the lost part.
                    self.open_table = None;
                    break;
                }
            };
            let is_of_table = matches!(header.kind, TABLE_DUMP | TABLE_DUMP_V2);
            self.table.has_tables |= is_of_table;
            if (header.kind, header.subtype) == (TABLE_DUMP_V2, PEER_INDEX_TABLE) {
                self.close_table();
            }
            if is_of_table {
                self.open_table
                    .get_or_insert((BTreeSet::new(), header.time));
            }
            let is_sample = number <= FIRST_RECORDS || number % SAMPLE_EVERY == 0;
            if !self.is_wanted(&header, &record[HEADER_BYTES..], is_sample) {
                continue;
            }
            let is_table_entry = header.kind == TABLE_DUMP_V2 && header.subtype != PEER_INDEX_TABLE;
            match parse_mrt_record(&mut &record[..]) {
                Ok(parsed) => {
                    // The library leaves the path ids of a table's entries out of its elements.
                    let path_ids = match &parsed.message {
                        MrtMessage::TableDumpV2Message(TableDumpV2Message::RibAfi(table)) => table
                            .rib_entries
                            .iter()
                            .map(|entry| entry.path_id)
                            .collect(),
                        _ => Vec::new(),
                    };
                    let elements = elementor.record_to_elems(parsed);
                    if elements.is_empty() && is_table_entry {
                        self.skipped
                            .add(at(&"its routes name no peer of the peer table"));
                    }
                    for (index, element) in elements.iter().enumerate() {
                        let path_id = path_ids
                            .get(index)
                            .copied()
                            .unwrap_or(element.prefix.path_id);
                        self.add(element, path_id, &header);
                    }
                }
                Err(error) => self.skipped.add(at(&error.error)),
            }
        }
        self.close_table();
        Ok(())
    }

    fn close_table(&mut self) {
        let table = self.open_table.take();
        self.events
            .extend(table.map(|(peers, time)| Event::Table(peers, time)));
    }

    /// A table's record starts with its prefix, so nearly all of a table can be passed over unparsed.
    fn is_wanted(&self, header: &Header, body: &[u8], is_sample: bool) -> bool {
        let prefix = |is_ipv6: bool, length: Option<&u8>, bytes: Option<&[u8]>| {
            let mut address = [0; 16];
            let used = usize::from(*length?).div_ceil(8);
            address
                .get_mut(..used)?
                .copy_from_slice(bytes?.get(..used)?);
            let address = if is_ipv6 {
                IpAddr::from(address)
            } else {
                IpAddr::from(*address.first_chunk::<4>()?)
            };
            IpNet::new(address, *length?).ok()
        };
        let prefix = match (header.kind, header.subtype) {
            (BGP4MP | BGP4MP_ET, _) | (TABLE_DUMP_V2, PEER_INDEX_TABLE) => return true,
            // Unicast routes, without and with a path id (RFC 8050).
            (TABLE_DUMP_V2, 2 | 8) => prefix(false, body.get(4), body.get(5..)),
            (TABLE_DUMP_V2, 4 | 10) => prefix(true, body.get(4), body.get(5..)),
            (TABLE_DUMP, 1) => prefix(false, body.get(8), body.get(4..)),
            (TABLE_DUMP, 2) => prefix(true, body.get(20), body.get(4..)),
            _ => return false,
        };
        is_sample || prefix.is_none_or(|prefix| covers_any(prefix, self.services))
    }

    fn add(&mut self, element: &BgpElem, path_id: Option<u32>, header: &Header) {
        let update = Update {
            prefix: element.prefix.prefix,
            peer: (element.peer_ip, Asn(element.peer_asn.into())),
            path_id,
            time: Some(header.time),
        };
        let feed = (update.peer, update.prefix.addr().is_ipv4());
        if matches!(header.kind, BGP4MP | BGP4MP_ET) {
            self.table.updating_peers.insert(feed);
        } else if let Some((peers, _)) = &mut self.open_table {
            peers.insert(feed);
        }
        if !covers_any(update.prefix, self.services) {
            return;
        }
        if element.elem_type == ElemType::WITHDRAW {
            return self.events.push(Event::Withdrawal(update));
        }
        let (mut sequence, mut set) = (Vec::new(), BTreeSet::new());
        for segment in element.as_path.iter().flat_map(|path| path.iter_segments()) {
            let numbers = segment.iter().map(|&asn| Asn(asn.into()));
            match segment {
                AsPathSegment::AsSequence(_) => {
                    sequence.extend(numbers);
                    set.clear();
                }
                AsPathSegment::AsSet(_) => set = numbers.collect(),
                // A confederation's parts are within the peer's own network.
                _ => {}
            }
        }
        self.events.push(Event::Announcement(update, sequence, set));
    }
}

/// Puts the next record, with its header, into `record`. Returns `None` at the end of the file.
fn read_record(input: &mut impl BufRead, record: &mut Vec<u8>) -> Result<Option<Header>, String> {
    let fail = |error| cut_off(&error);
    if input.fill_buf().map_err(fail)?.is_empty() {
        return Ok(None);
    }
    record.resize(HEADER_BYTES, 0);
    Read::read_exact(input, record).map_err(fail)?;
    let header = Header::parse(record).ok_or("this is not an MRT record")?;
    record.resize(HEADER_BYTES + header.length, 0);
    Read::read_exact(input, &mut record[HEADER_BYTES..]).map_err(fail)?;
    Ok(Some(header))
}
