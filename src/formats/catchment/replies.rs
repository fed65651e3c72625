//! The replies of a catchment round, from collectors' files, captures, Verfploeter or MAnycastR.
//!
//! Pings from another tool do not carry anyscope's round number and timestamp. For a capture of
//! those, `--round` is compared with the ICMP identifier, and a reply can be found to be late only
//! if the capture also holds its ping.

use super::{collector_file, manycastr};
use crate::formats::wire::capture::Capture;
use crate::formats::wire::echo::Message;
use crate::formats::wire::packet::{ICMP, ICMPV6};
use crate::io::source::Source;
use crate::io::table::{Layout, Row};
use crate::io::{InputError, Skipped, cells};
use crate::model::{BarePing, Echo, Mark, NodeEvent};

const EXPECTED: &str = "a collector's file, a packet capture, or CSV from Verfploeter or MAnycastR";

const VERFPLOETER: [&str; 2] = ["client_id", "source_address"];

/// Takes the name of a node, and what the input says about it.
pub(crate) type OnEvent<'a> = &'a mut dyn FnMut(&str, NodeEvent) -> Result<(), String>;

/// Whether a file holds only one node's part of a round.
pub(crate) fn is_part_of_a_round(source: &Source) -> bool {
    collector_file::is_one(source) || source.is_capture()
}

pub(crate) fn holds_replies(source: &Source) -> bool {
    is_part_of_a_round(source)
        || Layout::find(source, &VERFPLOETER).is_some()
        || manycastr::layout(source).is_some()
}

/// `node` names where a capture was taken, and renames the node of any other file that has only
/// one. `origin` chooses among MAnycastR's.
pub(crate) fn read(
    source: Source,
    node: Option<&str>,
    origin: Option<u32>,
    on_event: OnEvent<'_>,
) -> Result<Skipped, InputError> {
    let name = source.name.clone();
    // The first two nodes that the file itself names.
    let mut own_names = Vec::<String>::new();
    let skipped = read_named(source, node, origin, &mut |own, event| {
        if node.is_some() && own_names.len() < 2 && own_names.iter().all(|known| known != own) {
            own_names.push(own.to_owned());
        }
        on_event(node.unwrap_or(own), event)
    })?;
    match &own_names[..] {
        [first, second] => Err(InputError::new(
            &name,
            format!("has replies of both {first} and {second}, so NODE= cannot rename it"),
        )),
        _ => Ok(skipped),
    }
}

fn read_named(
    source: Source,
    node: Option<&str>,
    origin: Option<u32>,
    on_event: OnEvent<'_>,
) -> Result<Skipped, InputError> {
    if source.is_capture() {
        let unnamed = || {
            InputError::new(
                &source.name,
                format!(
                    "a capture does not name its node; give it as NODE={}",
                    source.name
                ),
            )
        };
        let node = node.ok_or_else(unnamed)?;
        read_capture(source, node, on_event)
    } else if collector_file::is_one(&source) {
        collector_file::read(source, on_event)
    } else if let Some(layout) = Layout::find(&source, &VERFPLOETER) {
        layout.read_some(source, |row| {
            let node = row.require("client_id")?;
            on_event(&node, NodeEvent::Reply(verfploeter(row)?))?;
            // The address only names the service in the report, so a reply counts without it.
            match row.parse("meta_source_address", cells::address) {
                Ok(Some(source)) => on_event(&node, NodeEvent::Source(source)),
                _ => Ok(()),
            }
        })
    } else if let Some(layout) = manycastr::layout(&source) {
        manycastr::read_replies(&layout, source, origin, |node, row| {
            on_event(node, NodeEvent::Reply(manycastr(row)?))
        })
    } else {
        Err(source.unexpected(EXPECTED))
    }
}

/// A time in nanoseconds since 1970, as microseconds. A spreadsheet rewrites such a number as
/// `1.49E+18`, which is too coarse to use, so anything but a whole number counts as unknown.
fn micros(row: &Row<'_>, column: &str) -> Option<u64> {
    Some(row.get(column)?.parse::<u64>().ok()? / 1000).filter(|&time| time > 0)
}

/// A delay in milliseconds, as microseconds.
fn delay(row: &Row<'_>, column: &str) -> Result<Option<u64>, String> {
    Ok(row
        .parse_milliseconds(column, cells::number)?
        .map(|ms| (ms * 1000.0) as u64))
}

fn verfploeter(row: &Row<'_>) -> Result<Echo, String> {
    let sent = micros(row, "transmit_time");
    let received = micros(row, "receive_time");
    let delay = match sent.zip(received) {
        Some((sent, received)) => Some(received.saturating_sub(sent)),
        None => delay(row, "send_receive_time_diff")?,
    };
    Ok(Echo {
        from: row.parse_required("source_address", cells::address)?,
        received,
        mark: Mark::Matched {
            round: row
                .parse("task_id", cells::number)?
                .map(|round| round as u32),
            target: row.parse("meta_destination_address", cells::address)?,
            delay,
        },
    })
}

fn manycastr(row: &Row<'_>) -> Result<Echo, String> {
    Ok(Echo {
        from: row.parse_required("addr", cells::address)?,
        received: row
            .get("rx_time")
            .and_then(|cell| cells::microseconds(cell.parse().ok()?)),
        mark: Mark::Matched {
            round: None,
            target: None,
            delay: delay(row, "rtt")?,
        },
    })
}

fn read_capture(source: Source, node: &str, on_event: OnEvent<'_>) -> Result<Skipped, InputError> {
    let name = source.name.clone();
    let mut on_event = |event| on_event(node, event).map_err(|cause| InputError::new(&name, cause));
    on_event(NodeEvent::Captured)?;
    let mut capture = Capture::new(source)?;
    while let Some(frame) = capture.next()? {
        let Some(packet) = frame
            .packet()
            .filter(|packet| matches!(packet.protocol, ICMP | ICMPV6))
        else {
            continue;
        };
        let Some(message) = Message::parse(packet.payload, packet.protocol == ICMP) else {
            continue;
        };
        let time = frame.time / 1000;
        let mark = match (message.stamp(), message.round()) {
            (Some(stamp), _) => Mark::Stamped(stamp),
            (None, Some(round)) if packet.payload.len() < packet.length => Mark::Cut { round },
            _ => Mark::Bare {
                to: packet.to,
                id: message.id(),
            },
        };
        if message.is_reply && !matches!(mark, Mark::Bare { .. }) {
            on_event(NodeEvent::Source(packet.to))?;
        }
        match mark {
            _ if message.is_reply => on_event(NodeEvent::Reply(Echo {
                from: packet.from,
                received: Some(time),
                mark,
            }))?,
            Mark::Bare { .. } => on_event(NodeEvent::BarePing(BarePing {
                target: packet.to,
                sent: time,
            }))?,
            _ => {}
        }
    }
    Ok(capture.damage)
}
