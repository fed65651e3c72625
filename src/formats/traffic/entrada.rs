//! The tables of ENTRADA 1 and 2, in Parquet or exported as CSV. A row is a query with its reply.

use std::path::Path;

use tracing::warn;

use crate::io::source::Source;
use crate::io::table::{Layout, Row};
use crate::io::{InputError, Skipped, cells, parquet};
use crate::model::{Rtt, StoredQuery};

const EXPECTED: &str =
    "a table of ENTRADA, with time, ip_src, ip_dst and tcp_rtt, or time, src, dst and tcp_hs_rtt";

/// What each version calls the columns.
#[derive(Clone, Copy)]
struct Names {
    client: &'static str,
    service: &'static str,
    rtt: &'static str,
    rcode: &'static str,
    truncated: &'static str,
    /// The client's port and the query's id.
    details: [&'static str; 2],
}

const VERSIONS: [Names; 2] = [
    Names {
        client: "src",
        service: "dst",
        rtt: "tcp_hs_rtt",
        rcode: "rcode",
        truncated: "tc",
        details: ["srcp", "id"],
    },
    Names {
        client: "ip_src",
        service: "ip_dst",
        rtt: "tcp_rtt",
        rcode: "dns_rcode",
        truncated: "dns_tc",
        details: ["ip_src_port", "dns_id"],
    },
];
const COMMON: [&str; 3] = ["time", "prot", "server_location"];

/// No handshake takes longer. DNS Probe writes the same columns with microseconds, and then many do.
const MAX_MS: f64 = 10_000.0;

fn layout(source: &Source) -> Option<(Layout, Names)> {
    VERSIONS.into_iter().find_map(|names| {
        Some((
            Layout::find(source, &["time", names.client, names.service, names.rtt])?,
            names,
        ))
    })
}

pub(crate) fn may_be_one(source: &Source) -> bool {
    parquet::is_one(source) || !source.is_capture() && layout(source).is_some()
}

/// In microseconds. ENTRADA 1 counts milliseconds, and ENTRADA 2 microseconds.
fn time(cell: &str) -> Result<u64, String> {
    let seconds = u64::from(cells::time(cell)?.0);
    let exact = cell.parse().ok().and_then(cells::microseconds);
    Ok(exact.unwrap_or(seconds * 1_000_000))
}

fn query(row: &Row<'_>, names: Names) -> Result<StoredQuery, String> {
    // -1 stands for no handshake and for no reply.
    let number = |column| {
        Ok::<_, String>(
            row.parse(column, cells::number)?
                .filter(|&value| value >= 0.0),
        )
    };
    let is_tcp = row.parse("prot", |cell| match cell.to_ascii_lowercase().as_str() {
        "tcp" | "udp" => Ok(cell.eq_ignore_ascii_case("tcp")),
        _ => cells::number(cell).map(|protocol| protocol == 6.0),
    })?;
    let rtt = match (row.parse_milliseconds(names.rtt, cells::number)?, is_tcp) {
        // Some writers put a zero where there was no handshake.
        (_, Some(false)) | (None, _) => None,
        // A time that was rounded down to zero was under a millisecond.
        (Some(0.0), Some(true)) => Rtt::from_ms(0.5),
        (Some(ms), _) => Rtt::from_ms(ms),
    };
    let is_truncated = row
        .parse(names.truncated, cells::yes_or_no)?
        .unwrap_or(false);
    Ok(StoredQuery {
        time: row.parse_required("time", time)?,
        client: row.parse_required(names.client, cells::address)?,
        service: row.parse_required(names.service, cells::address)?,
        is_tcp: is_tcp.unwrap_or(rtt.is_some()),
        details: names
            .details
            .map(|column| number(column).ok().flatten().map(|value| value as u16)),
        reply_flags: number(names.rcode)?
            .map(|rcode| [u8::from(is_truncated) << 1, rcode.min(15.0) as u8]),
        rtt,
    })
}

/// Calls `each` with every row's `server_location` and query.
pub(crate) fn read(
    path: &Path,
    mut each: impl FnMut(Option<&str>, &StoredQuery),
) -> Result<Skipped, InputError> {
    let own = VERSIONS.iter().flat_map(|names| {
        [
            names.client,
            names.service,
            names.rtt,
            names.rcode,
            names.truncated,
            names.details[0],
            names.details[1],
        ]
    });
    let source = parquet::as_text(Source::open(path)?, &Vec::from_iter(own.chain(COMMON)))?;
    let name = source.name.clone();
    let (layout, names) =
        layout(&source).ok_or_else(|| InputError::new(&name, format!("is not {EXPECTED}")))?;
    if !layout.has(names.rcode) {
        warn!(
            "{name}: has no column {}, so no reply is counted",
            names.rcode
        );
    }
    let mut handshakes = 0;
    let mut too_long = 0;
    let skipped = layout.read_some(source, |row| {
        let mut query = query(row, names)?;
        handshakes += usize::from(query.rtt.is_some());
        too_long += usize::from(query.rtt.take_if(|rtt| rtt.ms() > MAX_MS).is_some());
        let node = row.parse("server_location", |cell| Ok(cell.to_owned()))?;
        each(node.as_deref(), &query);
        Ok(())
    })?;
    if 10 * too_long > handshakes {
        let cause = format!(
            "{too_long} of {handshakes} values of {} are over 10,000; expected milliseconds",
            names.rtt
        );
        return Err(InputError::new(&name, cause));
    }
    Ok(skipped)
}
