//! Asks a resolver, or any one server, a question.
//!
//! hickory's resolver cannot set the CD bit, without which a bogus zone's servers could not be found.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use hickory_proto::op::Query;
use hickory_proto::rr::RecordType;
use hickory_resolver::Hosts;
use hickory_resolver::system_conf::read_system_conf;
use tokio::net::UdpSocket;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::tcp::Connection;
use crate::formats::wire::dns::{Question, Reply, canonical_name};
use crate::model::{Rcode, is_within, parse_name};

/// Names looked up at once: quick for a list, and no burden to a resolver.
pub(crate) const LOOKUPS_AT_ONCE: usize = 16;

/// A resolver may have to ask several servers before it can answer.
const TIMEOUT: Duration = Duration::from_secs(5);
const ATTEMPTS: usize = 2;

pub(super) const ADDRESS_TYPES: [RecordType; 2] = [RecordType::A, RecordType::AAAA];

/// A reply that deals with its question, if only to deny the name.
pub(super) struct Answered {
    pub(super) server: IpAddr,
    pub(super) message: Vec<u8>,
    pub(super) reply: Reply,
}

/// One server, and how to ask it.
#[derive(Clone, Copy)]
pub(super) struct Server {
    pub(super) address: SocketAddr,
    pub(super) source: Option<IpAddr>,
    pub(super) is_resolver: bool,
    pub(super) timeout: Duration,
}

impl Server {
    pub(super) async fn ask(self, question: &Question) -> Result<Answered, String> {
        let mut result = self.exchange(question, true).await;
        if result.as_ref().is_ok_and(|one| one.reply.may_refuse_edns()) {
            result = self.exchange(question, false).await;
        }
        let answered = result.map_err(|error| error.to_string())?;
        match answered.reply.header().rcode {
            rcode if rcode.is_answer() => Ok(answered),
            rcode => Err(rcode.to_string()),
        }
    }

    async fn exchange(self, question: &Question, edns: bool) -> io::Result<Answered> {
        let mut query = question
            .message(rand::random(), edns, self.is_resolver)
            .map_err(io::Error::other)?;
        query.metadata.checking_disabled = self.is_resolver;
        let query = query.to_vec().map_err(io::Error::other)?;
        let no_reply = |_| io::Error::new(ErrorKind::TimedOut, "no reply");
        let answered = timeout(self.timeout, self.over_udp(question, &query))
            .await
            .map_err(no_reply)??;
        if !answered.reply.is_truncated() {
            return Ok(answered);
        }
        timeout(self.timeout, self.over_tcp(question, &query))
            .await
            .map_err(no_reply)?
    }

    async fn over_udp(self, question: &Question, query: &[u8]) -> io::Result<Answered> {
        let any = match self.address {
            SocketAddr::V4(_) => IpAddr::from(Ipv4Addr::UNSPECIFIED),
            SocketAddr::V6(_) => IpAddr::from(Ipv6Addr::UNSPECIFIED),
        };
        let socket = UdpSocket::bind((self.source.unwrap_or(any), 0)).await?;
        socket.connect(self.address).await?;
        socket.send(query).await?;
        let mut buffer = vec![0; u16::MAX.into()];
        loop {
            let length = socket.recv(&mut buffer).await?;
            let answered = self.read(buffer[..length].to_vec());
            let fits =
                |one: &Answered| one.message[..2] == query[..2] && one.reply.answers(question);
            if let Some(answered) = answered.filter(fits) {
                return Ok(answered);
            }
        }
    }

    async fn over_tcp(self, question: &Question, query: &[u8]) -> io::Result<Answered> {
        let slots = Semaphore::new(1);
        let slot = slots.acquire().await.map_err(io::Error::other)?;
        let mut connection = Connection::open(self.source, self.address, slot).await?;
        let (message, _) = connection.exchange(question, query).await?;
        self.read(message)
            .ok_or_else(|| ErrorKind::InvalidData.into())
    }

    fn read(self, message: Vec<u8>) -> Option<Answered> {
        Some(Answered {
            server: self.address.ip(),
            reply: Reply::parse(&message)?,
            message,
        })
    }
}

pub(crate) struct Resolver {
    servers: Vec<SocketAddr>,
    hosts: Hosts,
}

impl Resolver {
    /// Uses `server` alone, or without one the system's configuration and hosts file.
    pub(crate) fn new(server: Option<SocketAddr>) -> anyhow::Result<Self> {
        if let Some(server) = server {
            return Ok(Self {
                servers: vec![server],
                hosts: Hosts::default(),
            });
        }
        let (config, _) =
            read_system_conf().context("no resolver is configured; name one with --resolver")?;
        Ok(Self {
            servers: config
                .name_servers
                .iter()
                .map(|one| SocketAddr::new(one.ip, 53))
                .collect(),
            hosts: Hosts::from_system().unwrap_or_default(),
        })
    }

    pub(super) async fn ask(&self, question: &Question) -> Result<Answered, String> {
        let mut cause = String::new();
        for &address in self
            .servers
            .iter()
            .cycle()
            .take(ATTEMPTS * self.servers.len())
        {
            let server = Server {
                address,
                source: None,
                is_resolver: true,
                timeout: TIMEOUT,
            };
            match server.ask(question).await {
                Ok(answered) => return Ok(answered),
                Err(error) => cause = error,
            }
        }
        Err(format!("the resolver gave no answer: {cause}"))
    }

    /// All of a name's addresses, sorted. No search list applies.
    pub(crate) async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>, String> {
        let name = canonical_name(name)?;
        let mut addresses = self.local_addresses(&name);
        if addresses.is_empty() {
            let [v4, v6] = ADDRESS_TYPES.map(|kind| Question::internet(&name, kind));
            let (v4, v6) = tokio::join!(self.ask(&v4), self.ask(&v6));
            addresses.extend(v4.iter().chain(&v6).flat_map(|one| one.reply.addresses()));
            if addresses.is_empty() {
                return Err(why_empty(&v4?.reply, "the name has no address"));
            }
        }
        addresses.sort_unstable();
        Ok(addresses)
    }

    fn local_addresses(&self, name: &str) -> Vec<IpAddr> {
        // RFC 6761, section 6.3.
        if is_within(name, "localhost.") {
            return vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        }
        let listed = |kind| {
            self.hosts
                .lookup_static_host(&Query::query(parse_name(name).ok()?, kind))
        };
        let found = ADDRESS_TYPES.into_iter().filter_map(listed);
        let records = found.flat_map(|lookup| lookup.answers().to_vec());
        records.filter_map(|record| record.data.ip_addr()).collect()
    }
}

pub(super) fn why_empty(reply: &Reply, otherwise: &str) -> String {
    let is_denied = reply.header().rcode == Rcode::NXDOMAIN;
    if is_denied { "no such name" } else { otherwise }.to_owned()
}
