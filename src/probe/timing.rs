//! The measurements of `efficiency`: identity queries from a client, and pings from a node.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{Stream, StreamExt, stream};
use tokio::time::{Instant, sleep_until};

use super::pacer::Pacer;
use super::ping::Pinger;
use super::plan::Settings;
use crate::formats::observations::round_trips::Record;
use crate::io::clock::now;
use crate::io::sink::Sink;
use crate::model::{Destination, Position};

/// The pause between two tries at one address, as in RIPE-393. It also keeps below BIND's limit on
/// CHAOS queries.
pub(crate) const TRY_EVERY: Duration = Duration::from_secs(1);

/// More clients than this are never pinged at once.
const MAX_AT_ONCE: usize = 20_000;

/// A client's address, and its queries if they are known. A fleet's task carries it as this pair.
pub(crate) type ClientWithQueries = (IpAddr, Option<f64>);

/// The reply to one identity query.
struct Answer {
    rtt_ms: f64,
    identifier: Option<String>,
}

/// Sends one identity query. A missing route counts as no answer, and only a fault of this host is
/// an error.
#[cfg(target_os = "linux")]
async fn ask(settings: &Settings, to: SocketAddr, pacer: &Pacer) -> anyhow::Result<Option<Answer>> {
    use anyhow::Context;
    use socket2::{Protocol, Type};
    use tokio::time::timeout;

    use super::socket::{ProbeSocket, any_address};
    use crate::formats::wire::dns::{HOSTNAME_BIND, Question, Reply};
    use crate::model::HopKind;

    pacer.wait().await;
    let source = settings.source_for(to.ip()).unwrap_or(any_address(to.ip()));
    let socket = ProbeSocket::open(source, Type::DGRAM, Protocol::UDP)
        .with_context(|| format!("cannot send from {source}"))?;
    let question = Question::chaos(HOSTNAME_BIND);
    let id = rand::random();
    let query = question
        .encode(id, true, false)
        .map_err(anyhow::Error::msg)?;
    let exchange = async {
        let sent = socket.send(to, None, &query).await.ok()?;
        let mut buffer = [0; 1500];
        loop {
            let arrival = socket
                .receive(&mut buffer)
                .await
                .ok()
                .filter(|arrival| arrival.kind == HopKind::Reply)?;
            let is_ours = arrival.peer == to && arrival.bytes.starts_with(&id.to_be_bytes());
            if let Some(reply) =
                Reply::parse(&arrival.bytes).filter(|reply| is_ours && reply.answers(&question))
            {
                return Some(Answer {
                    rtt_ms: sent.rtt_until(&arrival).ms(),
                    identifier: reply.identifiers(None).first().map(ToString::to_string),
                });
            }
        }
    };
    Ok(timeout(settings.timeout, exchange).await.ok().flatten())
}

#[cfg(not(target_os = "linux"))]
async fn ask(_: &Settings, _: SocketAddr, _: &Pacer) -> anyhow::Result<Option<Answer>> {
    anyhow::bail!("probing needs Linux")
}

/// Asks all destinations in turn, and then again, so that a passing delay hits them alike.
pub(crate) async fn ask_all(
    settings: &Settings,
    destinations: &[Destination],
) -> anyhow::Result<Vec<Record>> {
    let pacer = &Pacer::new(settings.rate);
    let start = Instant::now();
    let time = now();
    let measure = |destination: Destination| async move {
        let address = destination.address;
        let tries = (0..settings.attempts).map(|attempt| async move {
            sleep_until(start + TRY_EVERY * attempt.into()).await;
            ask(settings, address, pacer).await
        });
        let answers = try_join_all(tries).await?;
        let mut record = Record::new(&settings.vantage_point, time);
        record.client = settings.vantage_point.clone();
        record.node = destination.node;
        record.address = Some(address.ip());
        record.scope = destination.scope;
        record.latitude = settings.position.map(Position::latitude);
        record.longitude = settings.position.map(Position::longitude);
        for answer in answers {
            record
                .rtts_ms
                .push(answer.as_ref().map(|answer| answer.rtt_ms));
            record
                .answered_by
                .push(answer.and_then(|answer| answer.identifier));
        }
        Ok(record)
    };
    try_join_all(destinations.iter().cloned().map(measure)).await
}

/// How far [`ClientPinger::write_records`] got.
#[derive(Default)]
pub(crate) struct Pinged {
    pub(crate) clients: usize,
    /// How many of those clients replied at least once.
    pub(crate) answered: usize,
}

/// Pings clients from a node. The settings' vantage point is that node's name.
pub(crate) struct ClientPinger {
    settings: Settings,
    pinger: Pinger,
    pacer: Pacer,
}

impl ClientPinger {
    /// Must be called within a tokio runtime.
    pub(crate) fn open(settings: Settings, clients: &[ClientWithQueries]) -> anyhow::Result<Self> {
        let pinger = Pinger::default();
        for ipv4 in [true, false] {
            let mut addresses = clients.iter().map(|&(address, _)| address);
            if let Some(address) = addresses.find(|address| address.is_ipv4() == ipv4) {
                pinger.client(address, &settings).map_err(|cause| {
                    anyhow::anyhow!("cannot ping over IPv{}: {cause}", if ipv4 { 4 } else { 6 })
                })?;
            }
        }
        Ok(Self {
            pacer: Pacer::new(settings.rate),
            settings,
            pinger,
        })
    }

    /// Gives a record for each client, in the order in which they are done.
    pub(crate) fn run<'a>(
        &'a self,
        clients: &'a [ClientWithQueries],
    ) -> impl Stream<Item = Record> + 'a {
        let settings = &self.settings;
        let measure = move |&(client, queries): &ClientWithQueries| async move {
            let mut record = Record::new(&settings.vantage_point, now());
            record.client = client.to_string();
            record.node = settings.vantage_point.clone();
            record.queries = queries;
            let mut next = Instant::now();
            for attempt in 0..settings.attempts {
                sleep_until(next).await;
                self.pacer.wait().await;
                next = Instant::now() + TRY_EVERY;
                let reply = self
                    .pinger
                    .once(SocketAddr::new(client, 0), attempt, settings)
                    .await;
                record
                    .rtts_ms
                    .push(reply.ok().flatten().map(|rtt| rtt.ms()));
            }
            record
        };
        let at_once =
            (settings.rate * settings.timeout.max(TRY_EVERY).as_secs_f64()).ceil() as usize;
        stream::iter(clients)
            .map(measure)
            .buffer_unordered(at_once.clamp(1, MAX_AT_ONCE))
    }

    /// Writes each client's record to the sink, until all are done, `stop` completes, or the sink
    /// is closed. `on_record` is called after each.
    pub(crate) async fn write_records(
        &self,
        clients: &[ClientWithQueries],
        sink: &mut Sink,
        stop: impl Future,
        mut on_record: impl FnMut(),
    ) -> anyhow::Result<Pinged> {
        let mut pinged = Pinged::default();
        let mut records = std::pin::pin!(self.run(clients).take_until(stop));
        while let Some(record) = records.next().await
            && sink.write((record.line() + "\n").as_bytes())?
        {
            pinged.clients += 1;
            pinged.answered += usize::from(record.has_reply());
            on_record();
        }
        Ok(pinged)
    }
}
