//! The JSON Lines that `catchment collect` writes: an object for the collector's state, and an
//! array for each reply.
//!
//! A reply belongs to the node of the last object above it, so files can be joined with `cat`.
//!
//! An object has `"anyscope": "catchment"`, `version` (1), `node`, `started_us`, `until_us`, `ended`,
//! `kernel_dropped`, and optionally `sources`, the addresses that the collector listens on. An array is
//! `[from, received_us, round, target, sent_us, check]`, with `check` in hex digits. A reply without
//! anyscope's payload has only the first two items.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::io::source::Source;
use crate::io::{InputError, Skipped};
use crate::model::{Echo, Mark, NodeEvent, Shift, Stamp};

pub(crate) const KIND: &str = "catchment";
const VERSION: u32 = 1;
const STATE_START: &[u8] = br#"{"anyscope":"catchment""#;

#[derive(Serialize, Deserialize)]
struct State {
    anyscope: String,
    version: u32,
    node: String,
    started_us: u64,
    until_us: u64,
    ended: bool,
    kernel_dropped: Option<u64>,
    #[serde(default)]
    sources: Vec<IpAddr>,
}

/// The array of a reply: the address that it came from and the time at which it arrived, and then
/// the stamp's round, target, time of sending and check. A stray packet has only the first two.
#[derive(Deserialize)]
struct ReplyLine<'a>(
    IpAddr,
    u64,
    #[serde(default)] Option<u32>,
    #[serde(default)] Option<IpAddr>,
    #[serde(default)] u64,
    #[serde(default)] &'a str,
);

pub(crate) fn state_line(node: &str, sources: &[IpAddr], shift: Shift) -> String {
    let state = State {
        anyscope: KIND.to_owned(),
        version: VERSION,
        node: node.to_owned(),
        started_us: shift.started,
        until_us: shift.until,
        ended: shift.ended,
        kernel_dropped: shift.dropped,
        sources: sources.to_vec(),
    };
    serde_json::to_string(&state).expect("plain fields always serialise")
}

pub(crate) fn reply_line(echo: &Echo) -> String {
    let from = echo.from;
    let received = echo.received.unwrap_or(0);
    match echo.mark {
        Mark::Stamped(Stamp {
            round,
            target,
            sent,
            check,
        }) => format!(r#"["{from}",{received},{round},"{target}",{sent},"{check:x}"]"#),
        _ => format!(r#"["{from}",{received}]"#),
    }
}

pub(crate) fn read_reply(line: &[u8]) -> Result<Echo, String> {
    let ReplyLine(from, received, round, target, sent, check) =
        serde_json::from_slice(line).map_err(|_| "is not a whole reply".to_owned())?;
    let stamp = round.zip(target).zip(u64::from_str_radix(check, 16).ok());
    Ok(Echo {
        from,
        received: Some(received),
        mark: stamp.map_or(Mark::Stray, |((round, target), check)| {
            Mark::Stamped(Stamp {
                round,
                target,
                sent,
                check,
            })
        }),
    })
}

pub(super) fn is_one(source: &Source) -> bool {
    let first = source
        .head()
        .split(|byte| b"\n\r".contains(byte))
        .find(|line| !line.trim_ascii().is_empty());
    first
        .and_then(|line| serde_json::from_slice::<serde_json::Value>(line).ok())
        .is_some_and(|state| state["anyscope"] == KIND)
}

pub(super) fn read(
    source: Source,
    on_event: &mut dyn FnMut(&str, NodeEvent) -> Result<(), String>,
) -> Result<Skipped, InputError> {
    let name = source.name.clone();
    let mut node = None;
    let mut unknown_version = None;
    let skipped = source.read_lines(|line| {
        if line.is_empty() {
            return Ok(());
        }
        let mut damage = Ok(());
        let mut line = line;
        if line.starts_with(b"[") {
            match read_reply(line) {
                Ok(echo) => {
                    return on_event(
                        node.as_deref().ok_or("follows a line that names no node")?,
                        NodeEvent::Reply(echo),
                    );
                }
                Err(cause) => damage = Err(cause),
            }
        }
        // Where a cut file was joined with another, the next node's first line starts in mid-line.
        match memchr::memmem::rfind(line, STATE_START) {
            Some(start) => line = &line[start..],
            None => damage.clone()?,
        }
        node = None;
        let state: State = serde_json::from_slice(line)
            .map_err(|_| "is neither a reply nor a collector's state")?;
        if state.version != VERSION {
            unknown_version = Some(state.version);
            return Ok(());
        }
        let shift = Shift {
            started: state.started_us,
            until: state.until_us,
            ended: state.ended,
            dropped: state.kernel_dropped,
        };
        let node = node.insert(state.node);
        for source in state.sources {
            on_event(node, NodeEvent::Source(source))?;
        }
        on_event(node, NodeEvent::Shift(shift)).and(damage)
    })?;
    match unknown_version {
        Some(version) => Err(InputError::new(
            &name,
            format!("has version {version}, and this anyscope knows {VERSION}"),
        )),
        None => Ok(skipped),
    }
}
