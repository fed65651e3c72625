//! One flow's socket, shared by all targets: hands each arrival to the probe that it answers.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Mutex;
use std::time::Duration;

use socket2::{Protocol, Type};
use tokio::sync::oneshot;

use super::socket::{Arrival, ProbeSocket, Sent};
use super::{lock, packets};
use crate::formats::observations::record::TraceMethod;
use crate::formats::wire::dns::{Question, Reply};
use crate::model::HopKind;

/// A packet to send, and what its answer must match.
pub(super) struct Probe<'a> {
    pub(super) to: SocketAddr,
    pub(super) ttl: Option<u8>,
    pub(super) id: u16,
    pub(super) packet: Vec<u8>,
    pub(super) question: Option<&'a Question>,
}

struct Waiter {
    id: u16,
    question: Option<Question>,
    wake: oneshot::Sender<Arrival>,
}

/// A flood of replies cannot fill the memory. An injector sends a few for each query.
const MAX_LATE_REPLIES: usize = 128;

/// The queries to one target that have had their reply, and any further replies to them.
#[derive(Default)]
struct Answered {
    ids: Vec<u16>,
    late: Vec<Arrival>,
}

/// A flow has one packet in flight to a target, so the target alone finds the waiting probe. That
/// matters where a router quotes too little of the packet to show its id.
pub(super) struct Channel {
    socket: ProbeSocket,
    method: TraceMethod,
    /// The source port, or the identifier of echo requests.
    pub(super) port: u16,
    waiting: Mutex<HashMap<(IpAddr, u16), Waiter>>,
    answered: Mutex<HashMap<(IpAddr, u16), Answered>>,
}

impl Channel {
    pub(super) fn dns(source: IpAddr) -> io::Result<Self> {
        let socket = ProbeSocket::open(source, Type::DGRAM, Protocol::UDP)?;
        let port = socket.port()?;
        Ok(Self::new(socket, TraceMethod::Dns, port))
    }

    /// `port` should be that of the flow's DNS socket, which keeps other programs from using it.
    pub(super) fn raw(source: IpAddr, method: TraceMethod, port: u16) -> io::Result<Self> {
        let protocol = match (method, source) {
            (TraceMethod::Icmp, IpAddr::V4(_)) => Protocol::ICMPV4,
            (TraceMethod::Icmp, IpAddr::V6(_)) => Protocol::ICMPV6,
            _ => Protocol::UDP,
        };
        Ok(Self::new(
            ProbeSocket::open(source, Type::RAW, protocol)?,
            method,
            port,
        ))
    }

    fn new(socket: ProbeSocket, method: TraceMethod, port: u16) -> Self {
        Self {
            socket,
            method,
            port,
            waiting: Mutex::default(),
            answered: Mutex::default(),
        }
    }

    /// Sends a probe and waits for its reply or its ICMP error.
    pub(super) async fn exchange(
        &self,
        probe: Probe<'_>,
        timeout: Duration,
    ) -> io::Result<Option<(Arrival, Sent)>> {
        let key = (probe.to.ip(), probe.to.port());
        let (wake, woken) = oneshot::channel();
        let waiter = Waiter {
            id: probe.id,
            question: probe.question.cloned(),
            wake,
        };
        lock(&self.waiting).insert(key, waiter);
        let result = async {
            let sent = self.socket.send(probe.to, probe.ttl, &probe.packet).await?;
            let arrival = tokio::time::timeout(timeout, woken)
                .await
                .ok()
                .and_then(Result::ok);
            Ok(arrival.map(|arrival| (arrival, sent)))
        };
        let result = result.await;
        lock(&self.waiting).remove(&key);
        result
    }

    /// Runs until it is dropped, or the socket fails.
    pub(super) async fn listen(&self) -> io::Error {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        loop {
            let arrival = match self.socket.receive(&mut buffer).await {
                Ok(arrival) => arrival,
                Err(error) => return error,
            };
            self.deliver(arrival);
            tokio::task::consume_budget().await;
        }
    }

    /// Stops listening for second replies from a target, and returns those that came.
    pub(super) fn take_late_replies(&self, target: SocketAddr) -> Vec<Arrival> {
        let answered = lock(&self.answered).remove(&(target.ip(), target.port()));
        answered.unwrap_or_default().late
    }

    fn deliver(&self, arrival: Arrival) {
        let is_dns = self.method == TraceMethod::Dns;
        let is_dns_reply = is_dns && arrival.kind == HopKind::Reply;
        let key = (
            arrival.peer.ip(),
            if is_dns { arrival.peer.port() } else { 0 },
        );
        let mut waiting = lock(&self.waiting);
        let mut answered = lock(&self.answered);
        if waiting
            .get(&key)
            .is_some_and(|waiter| self.answers(waiter, &arrival))
            && let Some(waiter) = waiting.remove(&key)
        {
            if is_dns_reply {
                answered.entry(key).or_default().ids.push(waiter.id);
            }
            // The probe may have timed out just now.
            drop(waiter.wake.send(arrival));
        } else if let Some(answered) = answered.get_mut(&key)
            && is_dns_reply
            && answered.late.len() < MAX_LATE_REPLIES
            && answered
                .ids
                .iter()
                .any(|id| arrival.bytes.starts_with(&id.to_be_bytes()))
        {
            answered.late.push(arrival);
        }
    }

    fn answers(&self, waiter: &Waiter, arrival: &Arrival) -> bool {
        let bytes = &arrival.bytes;
        let dns_id = bytes.first_chunk().copied().map(u16::from_be_bytes);
        let fits = |quoted: Option<u16>| quoted.is_none_or(|id| id == waiter.id);
        match (self.method, arrival.kind == HopKind::Reply) {
            (TraceMethod::Dns, true) => {
                let reply = Reply::parse(bytes).filter(|_| dns_id == Some(waiter.id));
                (reply.zip(waiter.question.as_ref()))
                    .is_some_and(|(reply, asked)| reply.answers(asked))
            }
            (TraceMethod::Dns, false) => fits(dns_id),
            (TraceMethod::Udp, true) => false,
            (TraceMethod::Udp, false) => packets::quoted_udp_id(bytes, self.port).is_some_and(fits),
            (TraceMethod::Icmp, true) => {
                packets::echo_reply_id(bytes, arrival.from, self.port) == Some(waiter.id)
            }
            (TraceMethod::Icmp, false) => {
                packets::quoted_echo_id(bytes, self.port) == Some(waiter.id)
            }
        }
    }
}
