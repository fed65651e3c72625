//! The records of `efficiency probe` and `efficiency ping`, round-trip tables, and client lists.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tracing::{debug, warn};

use crate::formats::catchment::{hitlist, manycastr};
use crate::io::json_stream::{self, Item, JsonStream};
use crate::io::source::{Source, Unread, files_of};
use crate::io::table::Layout;
use crate::io::{InputError, Skipped, cells};
use crate::model::{Position, RoundTrips, Rtt, SERVICE, Scope, Time};

const KIND: &str = "efficiency";
const VERSION: u32 = 1;

/// No reply takes longer, and one such RTT would swamp every mean.
const MAX_MS: f64 = 60_000.0;

const EXPECTED: &str =
    "records of `efficiency`, a table with the columns client, node and rtt_ms, or Atlas results";

const COLUMNS: [&str; 3] = ["client", "node", "rtt_ms"];

/// The tries between one client and one address.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Record {
    anyscope: String,
    version: u32,
    /// Who measured: the client, or the node.
    vantage_point: String,
    pub(crate) client: String,
    pub(crate) node: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) address: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) scope: Option<Scope>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) queries: Option<f64>,
    /// The client's position.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) latitude: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) longitude: Option<f64>,
    time: u32,
    /// The RTT of each try, or null where no reply came.
    pub(crate) rtts_ms: Vec<Option<f64>>,
    /// The identifier in each reply.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) answered_by: Vec<Option<String>>,
}

impl Record {
    pub(crate) fn new(vantage_point: &str, time: u32) -> Self {
        Self {
            anyscope: KIND.to_owned(),
            version: VERSION,
            vantage_point: vantage_point.to_owned(),
            time,
            ..Self::default()
        }
    }

    pub(crate) fn line(&self) -> String {
        serde_json::to_string(self).expect("plain fields always serialise")
    }

    pub(crate) fn has_reply(&self) -> bool {
        self.rtts_ms.iter().any(Option::is_some)
    }

    /// Only the quickest try is kept, since no report uses the others.
    fn add_to(&self, round_trips: &mut RoundTrips) -> Result<(), String> {
        if (self.anyscope.as_str(), self.version) != (KIND, VERSION) {
            return Err(format!(
                "is a record of the kind {:?}, version {}; expected {KIND:?}, version {VERSION}",
                self.anyscope, self.version
            ));
        }
        let address = self.address.or_else(|| self.client.parse().ok());
        let is_service = self.address.is_some() && self.node == SERVICE;
        if address.is_some_and(|address| !round_trips.admits(address, is_service)) {
            return Ok(());
        }
        let position = self
            .latitude
            .zip(self.longitude)
            .map(|(north, east)| Position::new(north, east))
            .transpose()?;
        let client = round_trips.client(
            &self.client,
            self.queries.filter(|queries| *queries >= 0.0),
            position,
        );
        round_trips.set_scope(&self.node, self.scope.unwrap_or_default());
        let tries = self.rtts_ms.iter().enumerate().filter_map(|(index, ms)| {
            Some((
                Rtt::from_ms((*ms)?)?,
                self.answered_by.get(index).and_then(Option::as_deref),
            ))
        });
        let (rtt, answered_by) = tries.min().unzip();
        round_trips.add(
            client,
            &self.node,
            rtt,
            answered_by.flatten(),
            Some(Time(self.time)),
        )
    }
}

/// Whether it holds records or a round-trip table, and not observations.
pub(crate) fn is_one(source: &Source) -> bool {
    match source.is_json() {
        true => memchr::memmem::find(source.head(), b"\"rtts_ms\"").is_some(),
        false => Layout::find(source, &COLUMNS).is_some(),
    }
}

/// Reads the records and round-trip tables among the files and folders.
///
/// Files that may hold observations are returned unread, since those must be read together.
pub(crate) fn read_files(
    paths: &[PathBuf],
    round_trips: &mut RoundTrips,
) -> Result<Vec<Unread>, InputError> {
    let mut observations = Vec::new();
    for path in paths {
        for file in files_of(path)? {
            let source = manycastr::open(&file)?;
            if let Some(layout) = manycastr::layout(&source) {
                for warning in manycastr::read_rtts(&layout, source, round_trips)?.warnings() {
                    warn!("{warning}");
                }
            } else if is_one(&source) {
                debug!("reading the RTTs in {}", source.name);
                for warning in read(source, round_trips)?.warnings() {
                    warn!("{warning}");
                }
            } else if super::may_be_one(&source) {
                observations.push(Unread::new(file, source));
            } else {
                return Err(source.unexpected(EXPECTED));
            }
        }
    }
    Ok(observations)
}

pub(crate) fn read(source: Source, round_trips: &mut RoundTrips) -> Result<Skipped, InputError> {
    if let Some(layout) = Layout::find(&source, &COLUMNS).filter(|_| !source.is_json()) {
        return read_table(&layout, source, round_trips);
    }
    let name = source.name.clone();
    let unexpected = source.unexpected("records of `efficiency`");
    let before = round_trips.tries.len() + round_trips.left_out;
    let mut stream = JsonStream::new(source.into_reader());
    let mut skipped = Skipped::default();
    while let Some((line, item)) = stream
        .next()
        .map_err(|refusal| InputError::at(&name, refusal.line, refusal.cause))?
    {
        let added = match item {
            Item::Object(object) => {
                json_stream::parse::<Record>(object).and_then(|record| record.add_to(round_trips))
            }
            Item::Damaged(cause) => Err(cause),
        };
        added.unwrap_or_else(|cause| skipped.add(InputError::at(&name, line, cause)));
    }
    skipped.unless_all(
        round_trips.tries.len() + round_trips.left_out > before,
        || unexpected,
    )
}

fn milliseconds(cell: &str) -> Result<Option<Rtt>, String> {
    match cells::milliseconds(cell)? {
        Some(rtt) if rtt.ms() > MAX_MS => Err("is over a minute; expected milliseconds".to_owned()),
        rtt => Ok(rtt),
    }
}

fn read_table(
    layout: &Layout,
    source: Source,
    round_trips: &mut RoundTrips,
) -> Result<Skipped, InputError> {
    // A table may have tens of millions of rows, so what it lacks is not looked for in each.
    let [has_queries, has_time, has_scope, has_server, has_position] =
        ["queries", "time", "scope", "answered_by", "latitude"].map(|column| layout.has(column));
    layout.read_some(source, |row| {
        let client = row.require("client")?;
        let node = row.require("node")?;
        let rtt = row.parse_milliseconds("rtt_ms", milliseconds)?.flatten();
        let queries = if has_queries {
            row.count("queries")?
        } else {
            None
        };
        let time = if has_time {
            row.parse("time", cells::time)?
        } else {
            None
        };
        let position = if has_position { row.position()? } else { None };
        let server = has_server.then(|| row.get("answered_by")).flatten();
        if has_scope && let Some(scope) = row.parse("scope", Scope::parse)? {
            // On the service's row, the scope is that of the node that answered.
            let whose = if node.eq_ignore_ascii_case(SERVICE) {
                server.as_deref()
            } else {
                Some(&*node)
            };
            if let Some(name) = whose {
                round_trips.set_scope(name, scope);
            }
        }
        let client = round_trips.client(cells::vantage_point(&client), queries, position);
        round_trips.add(client, &node, rtt, server.as_deref(), time)
    })
}

/// Reads a list of clients, each with its queries summed over its rows.
///
/// The clients are in the first of `columns` that the table has. A file with none of them is read
/// as a hitlist, which gives no queries.
pub(crate) fn read_clients(
    path: &Path,
    columns: &[&str],
) -> Result<(BTreeMap<IpNet, Option<f64>>, Skipped), InputError> {
    let mut clients = BTreeMap::<IpNet, Option<f64>>::new();
    let mut skipped = Skipped::default();
    for file in files_of(path)? {
        let source = Source::open(&file)?;
        if let Some((column, layout)) = columns
            .iter()
            .find_map(|column| Some((column, Layout::find(&source, &[column])?)))
        {
            skipped.append(layout.read_some(source, |row| {
                let client = row.parse_required(column, cells::prefix)?;
                let queries = row.count("queries")?;
                let sum = clients.entry(client).or_default();
                *sum = sum.iter().copied().chain(queries).reduce(|a, b| a + b);
                Ok(())
            })?);
        } else {
            skipped.append(hitlist::read_source(source, &mut |address| {
                clients.entry(address.into()).or_default();
            })?);
        }
    }
    Ok((clients, skipped))
}
