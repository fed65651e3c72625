//! Makes up records like those of `probe`, for `demo monitor`.
//!
//! The tests and benchmarks include this file too, so it uses nothing else of the crate.

use std::net::IpAddr;

use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use serde_json::{Value, json};

const ZONE: &str = "example.";
const IDENTITY: (&str, RecordType) = ("hostname.bind.", RecordType::TXT);
const SOA: (&str, RecordType) = (ZONE, RecordType::SOA);

/// What a flow asks before its trace.
const QUESTIONS: [(&str, RecordType); 6] = [
    IDENTITY,
    SOA,
    (ZONE, RecordType::NS),
    ("anyscope-nx-0.example.", RecordType::A),
    ("www.example.", RecordType::A),
    SOA,
];

/// The service is this many hops from every vantage point.
const DISTANCE: u8 = 8;

/// A server of the zone `example`.
#[derive(Clone, Debug)]
pub struct Server {
    pub identifier: Option<String>,
    pub serial: u32,
    pub name_server: &'static str,
    /// A cache counts this down.
    pub ns_ttl: u32,
    /// The address of `www.example`.
    pub www: &'static str,
    /// It offers recursion, and has no authority.
    pub is_resolver: bool,
    /// It answers SERVFAIL for the zone.
    pub is_failing: bool,
    pub drops_chaos: bool,
}

impl Server {
    pub fn honest(identifier: &str, serial: u32) -> Self {
        Self {
            identifier: Some(identifier.to_owned()),
            serial,
            name_server: "ns2.example.",
            ns_ttl: 3600,
            www: "198.51.100.10",
            is_resolver: false,
            is_failing: false,
            drops_chaos: false,
        }
    }

    fn reply(&self, (name, kind): (&str, RecordType)) -> Option<Message> {
        let is_chaos = (name, kind) == IDENTITY;
        if is_chaos && self.drops_chaos {
            return None;
        }
        let owner = Name::from_ascii(name).ok()?;
        let mut message = Message::new(0, MessageType::Response, OpCode::Query);
        let mut query = Query::query(owner.clone(), kind);
        if is_chaos {
            query.query_class = DNSClass::CH;
        }
        message.add_query(query);
        message.metadata.authoritative = !self.is_resolver && !self.is_failing;
        message.metadata.recursion_available = self.is_resolver;
        let data = match kind {
            _ if is_chaos => self
                .identifier
                .clone()
                .map(|name| vec![name])
                .ok_or(ResponseCode::Refused),
            _ if self.is_failing => Err(ResponseCode::ServFail),
            RecordType::SOA => Ok(vec![format!(
                "ns1.example. hostmaster.example. {} 1800 900 604800 300",
                self.serial
            )]),
            RecordType::NS => Ok(vec!["ns1.example.".to_owned(), self.name_server.to_owned()]),
            _ if name.starts_with("www") => Ok(vec![self.www.to_owned()]),
            _ => Err(ResponseCode::NXDomain),
        };
        message.metadata.response_code = data.clone().err().unwrap_or(ResponseCode::NoError);
        for text in data.unwrap_or_default() {
            let data = RData::try_from_str(kind, &text).ok()?;
            message.add_answer(Record::from_rdata(owner.clone(), self.ns_ttl, data));
        }
        let mut edns = Edns::new();
        if let Some(identifier) = &self.identifier {
            let nsid = EdnsOption::Unknown(EdnsCode::NSID.into(), identifier.clone().into());
            edns.options_mut().insert(nsid);
        }
        message.set_edns(edns);
        Some(message)
    }
}

/// One flow from a vantage point to a service.
#[derive(Clone)]
pub struct Flow {
    pub vantage_point: String,
    /// Latitude and longitude.
    pub position: Option<(f64, f64)>,
    pub service: IpAddr,
    pub time: u32,
    pub number: u16,
    /// Several take turns, as behind a balancer. With none, nothing answers.
    pub servers: Vec<Server>,
    /// `None` for a silent router.
    pub router: Option<IpAddr>,
    pub rtt_ms: f64,
}

impl Flow {
    /// `is_lost` is asked for each query whether all of its attempts time out.
    pub fn record(&self, mut is_lost: impl FnMut() -> bool) -> Value {
        let before = QUESTIONS.map(|question| ("before", question));
        let after = std::iter::repeat_n(("after", IDENTITY), self.servers.len());
        let mut turns = self.servers.iter().cycle().skip(self.number.into());
        let queries = before.into_iter().chain(after).map(|(phase, question)| {
            let reply = turns.next().and_then(|server| server.reply(question));
            self.query(phase, question, reply.filter(|_| !is_lost()))
        });
        let mut record = json!({
            "anyscope": "observation",
            "version": 1,
            "vantage_point": self.vantage_point,
            "latitude": self.position.map(|position| position.0),
            "longitude": self.position.map(|position| position.1),
            "target": self.service,
            "port": 53,
            "zone": ZONE,
            "flow": self.number,
            "source_port": 40_000 + self.number,
            "time": self.time,
            "queries": Vec::from_iter(queries),
        });
        if !self.servers.is_empty() {
            let router = match self.router {
                Some(router) => {
                    json!({"ttl": DISTANCE - 1, "kind": "time-exceeded", "from": router})
                }
                None => json!({"ttl": DISTANCE - 1, "kind": "silence"}),
            };
            let service = json!({"ttl": DISTANCE, "kind": "reply", "from": self.service, "rtt_ms": self.rtt_ms});
            record["trace"] = json!({"method": "dns", "hops": [router, service]});
        }
        record
    }

    fn query(
        &self,
        phase: &str,
        (name, kind): (&str, RecordType),
        reply: Option<Message>,
    ) -> Value {
        let class = if (name, kind) == IDENTITY { "CH" } else { "IN" };
        let mut query = json!({
            "phase": phase,
            "question": format!("{name} {class} {kind}"),
            "transport": "udp",
            "edns": true,
            "attempts": 1,
        });
        match reply.and_then(|reply| reply.to_vec().ok()) {
            Some(message) => {
                query["rtt_ms"] = self.rtt_ms.into();
                query["message"] = data_encoding::BASE64.encode(&message).into();
            }
            None => {
                query["attempts"] = 3.into();
                query["failure"] = "timeout".into();
            }
        }
        query
    }
}
