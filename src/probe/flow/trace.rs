//! Finds a flow's router: by a trace of its own, or from another address in the same block.

use std::io;
use std::net::IpAddr;

use super::Flow;
use super::ask::new_query;
use crate::formats::observations::record::turns::Change;
use crate::formats::observations::record::{Phase, TraceMethod, TraceRecord, Transport};
use crate::formats::wire::dns::Question;
use crate::model::{Block, Hop, HopKind, Identifier};
use crate::probe::channel::{Channel, Probe};
use crate::probe::packets;
use crate::probe::paths::PathKey;
use crate::probe::routers::Clue;
use crate::probe::search::{PACED_ATTEMPTS, Search};
use crate::probe::socket::{Arrival, Sent, any_address};

/// Tries at the pace of a router that has nothing in common with the silent one but its distance.
const ATTEMPTS_ON_A_GUESS: u8 = 2;

/// A trace while it runs.
struct Tracing {
    method: TraceMethod,
    question: Question,
    clues: Vec<Clue>,
    search: Search,
    rate_limited: bool,
}

impl Flow<'_> {
    pub(super) async fn find_router(&mut self) {
        // A DNS trace is made of UDP queries, so it cannot follow a flow over TCP.
        let over_udp = self.manner.transport == Transport::Udp;
        let method = self
            .settings()
            .trace
            .filter(|&method| over_udp || method != TraceMethod::Dns);
        let Some(method) = method else {
            return self.follow_up_on_change().await;
        };
        let address = self.target.address.ip();
        let key = PathKey {
            block: Block::of(address),
            flow: self.record.flow,
            identifier: self.identifier().cloned(),
            reply_ttl: self.reply_ttl(),
        };
        // Where an address does not answer, the trace shows where its own path ends.
        let mut path = match self.exchanges.is_empty() {
            true => None,
            false => self.shared.paths.claim(key).await,
        };
        self.record.trace = path.as_ref().and_then(|path| path.learned());
        if self.record.trace.is_some() {
            drop(path);
            return self.follow_up_on_change().await;
        }
        self.trace(method).await;
        self.follow_up_on_change().await;
        if let (Some(path), Some(trace)) = (&mut path, &self.record.trace) {
            path.offer(address, trace, self.turns().change() != Some(Change::Route));
        }
    }

    fn identifier(&self) -> Option<&Identifier> {
        let exchange = self.telling_exchange()?;
        let is_own = self.settings().identity.as_ref() == Some(&exchange.question);
        let name = exchange.reply.value.as_ref();
        let name = name.filter(|_| is_own || exchange.question.asks_identity(None));
        name.or(exchange
            .reply
            .nsid
            .as_ref()
            .filter(|_| !self.turns().nsid_is_nonce))
    }

    /// Traces, and then asks for the identifier once more to see whether the route held.
    async fn trace(&mut self, method: TraceMethod) {
        let service = self.target.address.ip();
        let by_identifier = |name: &Identifier| Clue::Identifier(name.clone(), service.is_ipv6());
        let mut trace = Tracing {
            method,
            question: self.telling_question(),
            clues: vec![Clue::Block(Block::of(service))],
            search: Search::new(service, self.guessed_distance(), self.settings().whole_path),
            rate_limited: false,
        };
        trace.clues.extend(self.identifier().map(by_identifier));
        self.search(&mut trace).await;
        self.come_back_to_silent_router(&mut trace).await;
        self.record.trace = Some(TraceRecord {
            rate_limited: trace.rate_limited,
            ..TraceRecord::new(method, service, &trace.search.hops)
        });
        let ended_at_server = trace
            .search
            .hops
            .last()
            .is_some_and(|hop| hop.kind == HopKind::Reply);
        match self.record.queries.last_mut() {
            Some(last) if ended_at_server && last.phase == Phase::During => {
                last.phase = Phase::After
            }
            _ if self.exchanges.is_empty() => {}
            _ => drop(self.ask_once_more(&trace.question).await),
        }
    }

    async fn search(&mut self, trace: &mut Tracing) {
        while let Some(ttl) = trace.search.next_ttl() {
            let expected = self.shared.routers.expected(&trace.clues, ttl);
            if let Some(router) = expected.filter(|router| router.is_limiting()) {
                trace.rate_limited = true;
                trace.search.settle_for_one_reply();
                if trace.search.next_ttl() != Some(ttl) {
                    continue;
                }
                router.wait_for_turn().await;
            }
            self.send_hop(trace, ttl).await;
        }
    }

    /// By now other traces may have heard from the router, which shows that it only limits its replies.
    async fn come_back_to_silent_router(&mut self, trace: &mut Tracing) {
        let routers = &self.shared.routers;
        for attempt in 0..PACED_ATTEMPTS {
            let Some(ttl) = trace.search.silent_router() else {
                return;
            };
            let expected = routers.expected(&trace.clues, ttl);
            trace.rate_limited |= expected.is_some();
            let guess = || routers.limiting_at(self.target.address.is_ipv6(), ttl);
            let Some(router) =
                expected.or_else(|| guess().filter(|_| attempt < ATTEMPTS_ON_A_GUESS))
            else {
                return;
            };
            router.wait_for_turn().await;
            self.send_hop(trace, ttl).await;
        }
    }

    async fn send_hop(&mut self, trace: &mut Tracing, ttl: u8) {
        let result = match &self.sockets.raw {
            Some(channel) => self.send_raw(channel, trace.method, ttl).await,
            None => {
                self.send_datagram(&trace.question, self.manner.edns, Some(ttl))
                    .await
            }
        };
        let Ok(Some((arrival, sent))) = result else {
            self.shared.routers.note_silence(&trace.clues, ttl);
            return trace.search.hops.push(Hop {
                ttl,
                kind: HopKind::Silence,
                from: None,
                rtt: None,
            });
        };
        let rtt = sent.rtt_until(&arrival);
        trace.search.hops.push(Hop {
            ttl,
            kind: arrival.kind,
            from: Some(arrival.from),
            rtt: Some(rtt),
        });
        match (arrival.kind, trace.method) {
            (HopKind::TimeExceeded, _) => {
                self.shared
                    .routers
                    .note_reply(&trace.clues, ttl, arrival.from)
            }
            (HopKind::Reply, TraceMethod::Dns) => {
                let mut query = new_query(&trace.question, Phase::During, self.manner);
                query.attempts = 1;
                query.reply_ttl = arrival.ttl;
                self.keep_reply(query, &trace.question, arrival.bytes, rtt, Some(sent));
            }
            _ => {}
        }
    }

    async fn send_raw(
        &self,
        channel: &Channel,
        method: TraceMethod,
        ttl: u8,
    ) -> io::Result<Option<(Arrival, Sent)>> {
        let id = rand::random();
        let mut to = self.target.address;
        to.set_port(0);
        let packet = match method {
            TraceMethod::Icmp => packets::echo_probe(to.ip(), channel.port, id),
            _ => packets::udp_probe(self.source_address()?, to.ip(), channel.port, id),
        };
        let probe = Probe {
            to,
            ttl: Some(ttl),
            id,
            packet: packet.ok_or(io::ErrorKind::InvalidInput)?,
            question: None,
        };
        self.target.pacer.wait().await;
        channel.exchange(probe, self.settings().timeout).await
    }

    /// The address that the kernel will send from. Connecting a UDP socket sends nothing.
    fn source_address(&self) -> io::Result<IpAddr> {
        let target = self.target.address;
        if let Some(source) = self.settings().source_for(target.ip()) {
            return Ok(source);
        }
        let socket = std::net::UdpSocket::bind((any_address(target.ip()), 0))?;
        socket.connect(target)?;
        Ok(socket.local_addr()?.ip())
    }
}
