//! MAnycastR's results. Its modes write much the same columns, and only some of them give a catchment.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::Path;

use foldhash::HashMap;

use crate::io::source::Source;
use crate::io::table::{Layout, Row};
use crate::io::{InputError, Skipped, cells, parquet};
use crate::model::{RoundTrips, SERVICE, some_of};

const REQUIRED: [&str; 2] = ["rx", "addr"];
const READ: [&str; 6] = ["rx", "addr", "rx_time", "rtt", "origin_id", "trace_dst"];

/// So many addresses show whether every node has pinged each.
const WATCHED_ADDRESSES: usize = 10_000;

const IS_TRACEROUTE: &str =
    "is a traceroute of MAnycastR: its rows are routers, and give neither a catchment nor RTTs";
const IS_UNICAST: &str = "is from MAnycastR's unicast mode, in which every node pings each address. \
                          That is no catchment; give it to `anyscope efficiency report`";

/// Opens any file of a round. Parquet can only be MAnycastR's, and is turned into its CSV.
pub(crate) fn open(path: &Path) -> Result<Source, InputError> {
    parquet::as_text(Source::open(path)?, &READ)
}

pub(crate) fn layout(source: &Source) -> Option<Layout> {
    Layout::find(source, &REQUIRED)
}

/// Whether the comments above the table name a mode with this word.
fn mode_has(source: &Source, word: &str) -> bool {
    let head = String::from_utf8_lossy(source.head()).to_lowercase();
    let mut comments = head.lines().take_while(|line| line.starts_with('#'));
    comments.any(|line| {
        line.trim_start_matches(['#', ' '])
            .starts_with("measurement")
            && line.contains(word)
    })
}

/// Parquet's metadata calls an anycast run with RTTs `latency`.
fn is_anycast(source: &Source) -> bool {
    (mode_has(source, "anycast") || mode_has(source, "latency")) && !mode_has(source, "unicast")
}

/// The values of `origin_id`. Each stands for another source address or port.
pub(super) fn origins(source: Source) -> Result<BTreeSet<u32>, InputError> {
    let mut origins = BTreeSet::new();
    if let Some(layout) = layout(&source).filter(|layout| layout.has("origin_id")) {
        layout.read(source, |row| {
            origin_of(row).map(|origin| origins.extend(origin))
        })?;
    }
    Ok(origins)
}

fn origin_of(row: &Row<'_>) -> Result<Option<u32>, String> {
    Ok(row
        .parse("origin_id", cells::number)?
        .map(|origin| origin as u32))
}

/// Passes on the node and the row of each reply to one origin. Refuses a file that is no catchment.
pub(super) fn read_replies(
    layout: &Layout,
    source: Source,
    origin: Option<u32>,
    mut each: impl FnMut(&str, &Row<'_>) -> Result<(), String>,
) -> Result<Skipped, InputError> {
    let name = source.name.clone();
    let refuse = |cause: &str| Err(InputError::new(&name, cause));
    if layout.has("trace_dst") {
        return refuse(IS_TRACEROUTE);
    }
    if mode_has(&source, "unicast") {
        return refuse(IS_UNICAST);
    }
    let may_be_unicast = layout.has("rtt") && !is_anycast(&source);
    let mut origins = BTreeSet::new();
    // For each address, its first node, or `None` once it has had two.
    let mut nodes = HashMap::<IpAddr, Option<String>>::default();
    let skipped = layout.read_some(source, |row| {
        let own = origin_of(row)?;
        origins.extend(own);
        if origin.is_some() && own != origin {
            return Ok(());
        }
        let node = row.require("rx")?;
        if may_be_unicast {
            let address = row.parse_required("addr", cells::address)?;
            if let Some(first) = nodes.get_mut(&address) {
                first.take_if(|first| *first != node);
            } else if nodes.len() < WATCHED_ADDRESSES {
                nodes.insert(address, Some(node.to_string()));
            }
        }
        each(&node, row)
    })?;
    match origin {
        None if origins.len() > 1 => refuse(&format!(
            "has the origins {}, and each is a map of its own; choose one with `catchment map --origin-id`",
            some_of(&origins, 5)
        )),
        Some(origin) if !origins.contains(&origin) => {
            refuse(&format!("has no row with the origin_id {origin}"))
        }
        _ if 2 * nodes.values().filter(|first| first.is_none()).count() > nodes.len() => {
            refuse(IS_UNICAST)
        }
        _ => Ok(skipped),
    }
}

/// Reads the RTTs to each node's own address, or those to the service if the comments name an anycast mode.
pub(crate) fn read_rtts(
    layout: &Layout,
    source: Source,
    round_trips: &mut RoundTrips,
) -> Result<Skipped, InputError> {
    if layout.has("trace_dst") {
        return Err(InputError::new(&source.name, IS_TRACEROUTE));
    }
    if !layout.has("rtt") {
        return Err(InputError::new(
            &source.name,
            "has no column rtt; if it is a catchment map, give it with --map",
        ));
    }
    let is_to_service = is_anycast(&source);
    layout.read_some(source, |row| {
        let node = row.require("rx")?;
        let address = row.parse_required("addr", cells::address)?;
        let rtt = row
            .parse_milliseconds("rtt", cells::milliseconds)?
            .flatten();
        let client = round_trips.client(&address.to_string(), None, None);
        match is_to_service {
            true => round_trips.add(client, SERVICE, rtt, Some(&node), None),
            false => round_trips.add(client, &node, rtt, None, None),
        }
    })
}
