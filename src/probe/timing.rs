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
use crate::model::{Destination, Position};

/// The time between two tries at one address, as in the paper. It also keeps below BIND's limit on CHAOS queries.
pub(crate) const TRY_EVERY: Duration = Duration::from_secs(1);

/// More clients than this are never pinged at once.
const MAX_AT_ONCE: usize = 20_000;

/// Its time and its identifier. A route that is missing is a result, and only a fault of this host an error.
#[cfg(target_os = "linux")]
async fn ask(
    settings: &Settings,
    to: SocketAddr,
    pacer: &Pacer,
) -> anyhow::Result<Option<(f64, Option<String>)>> {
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
    let (question, id) = (Question::chaos(HOSTNAME_BIND), rand::random());
    let query = question
        .encode(id, true, false)
        .map_err(anyhow::Error::msg)?;
    let exchange = async {
        let (sent, mut buffer) = (socket.send(to, None, &query).await.ok()?, [0; 1500]);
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
                return Some((
                    sent.rtt_until(&arrival).ms(),
                    reply.identifiers(None).first().map(ToString::to_string),
                ));
            }
        }
    };
    Ok(timeout(settings.timeout, exchange).await.ok().flatten())
}

#[cfg(not(target_os = "linux"))]
async fn ask(
    _: &Settings,
    _: SocketAddr,
    _: &Pacer,
) -> anyhow::Result<Option<(f64, Option<String>)>> {
    anyhow::bail!("probing needs Linux")
}

/// Asks all destinations in turn, and then again, so that a passing delay hits them alike.
pub(crate) async fn ask_all(
    settings: &Settings,
    destinations: &[Destination],
) -> anyhow::Result<Vec<Record>> {
    let (pacer, start, time) = (&Pacer::new(settings.rate), Instant::now(), now());
    let series = |Destination {
                      node,
                      address,
                      scope,
                  }| async move {
        let tries = (0..settings.attempts).map(|attempt| async move {
            sleep_until(start + TRY_EVERY * attempt.into()).await;
            ask(settings, address, pacer).await
        });
        let (rtts_ms, answered_by) = try_join_all(tries)
            .await?
            .into_iter()
            .map(|reply| {
                (
                    reply.as_ref().map(|reply| reply.0),
                    reply.and_then(|reply| reply.1),
                )
            })
            .unzip();
        let mut record = Record::new(&settings.vantage_point, time);
        (record.client, record.node, record.address, record.scope) = (
            settings.vantage_point.clone(),
            node,
            Some(address.ip()),
            scope,
        );
        (record.latitude, record.longitude) = (
            settings.position.map(Position::latitude),
            settings.position.map(Position::longitude),
        );
        (record.rtts_ms, record.answered_by) = (rtts_ms, answered_by);
        Ok(record)
    };
    try_join_all(destinations.iter().cloned().map(series)).await
}

/// Pings from a node, which the settings name.
pub(crate) struct ClientPinger {
    settings: Settings,
    pinger: Pinger,
    pacer: Pacer,
}

impl ClientPinger {
    /// Must be called within a tokio runtime.
    pub(crate) fn open(
        settings: Settings,
        clients: &[(IpAddr, Option<f64>)],
    ) -> anyhow::Result<Self> {
        let pinger = Pinger::default();
        for ipv4 in [true, false] {
            if let Some(client) = clients.iter().find(|client| client.0.is_ipv4() == ipv4) {
                pinger.client(client.0, &settings).map_err(|cause| {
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

    /// Each client comes with its queries. The records come as they are done.
    pub(crate) fn run<'a>(
        &'a self,
        clients: &'a [(IpAddr, Option<f64>)],
    ) -> impl Stream<Item = Record> + 'a {
        let settings = &self.settings;
        let series = move |&(client, queries): &(IpAddr, Option<f64>)| async move {
            let mut record = Record::new(&settings.vantage_point, now());
            (record.client, record.node, record.queries) =
                (client.to_string(), settings.vantage_point.clone(), queries);
            let mut next = Instant::now();
            for attempt in 0..settings.attempts {
                sleep_until(next).await;
                self.pacer.wait().await;
                next = Instant::now() + TRY_EVERY;
                record.rtts_ms.push(
                    self.pinger
                        .once(SocketAddr::new(client, 0), attempt, settings)
                        .await
                        .ok()
                        .flatten()
                        .map(|rtt| rtt.ms()),
                );
            }
            record
        };
        let at_once =
            (settings.rate * settings.timeout.max(TRY_EVERY).as_secs_f64()).ceil() as usize;
        stream::iter(clients)
            .map(series)
            .buffer_unordered(at_once.clamp(1, MAX_AT_ONCE))
    }
}
