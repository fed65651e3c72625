//! DNS messages (RFC 1035): the queries that we send, and what a reply tells us.

mod answer;
mod referral;
mod response;

use std::fmt;
use std::sync::Arc;

use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

pub(crate) use self::answer::absent_name;
use crate::model::{
    Header, Identifier, Rcode, RecordSet, Response, Serial, ZoneView, parse_name, type_name,
};

const HEADER_BYTES: usize = 12;

/// The size that DNS Flag Day 2020 chose to avoid fragments.
const UDP_PAYLOAD: u16 = 1232;

pub(crate) const HOSTNAME_BIND: &str = "hostname.bind.";
pub(crate) const ID_SERVER: &str = "id.server.";

/// A name in the form used throughout: ASCII, lower case, with the final dot.
pub(crate) fn canonical_name(text: &str) -> Result<String, String> {
    let mut name = parse_name(text)?;
    name.set_fqdn(true);
    Ok(name.to_lowercase().to_ascii())
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Question {
    /// In the form of [`canonical_name`].
    pub(crate) name: String,
    pub(crate) kind: RecordType,
    pub(crate) class: DNSClass,
}

impl Question {
    pub(crate) fn chaos(name: &str) -> Self {
        Self {
            class: DNSClass::CH,
            ..Self::internet(name, RecordType::TXT)
        }
    }

    pub(crate) fn internet(name: &str, kind: RecordType) -> Self {
        Self {
            name: name.to_owned(),
            kind,
            class: DNSClass::IN,
        }
    }

    /// Reads `NAME` or `NAME/TYPE`. The type is A unless another is named.
    pub(crate) fn parse_check(text: &str) -> Result<Self, String> {
        // A name may hold a slash itself (RFC 2317), but not in its last label.
        let (name, kind) = text
            .rsplit_once('/')
            .filter(|(_, kind)| !kind.contains('.'))
            .unwrap_or((text, "A"));
        let kind = kind.to_ascii_uppercase();
        let number = kind
            .strip_prefix("TYPE")
            .and_then(|number| number.parse::<u16>().ok());
        let is_mnemonic = kind.bytes().all(|byte| byte.is_ascii_alphanumeric());
        let named = || is_mnemonic.then(|| kind.parse().ok()).flatten();
        let parsed = number.map(RecordType::from).or_else(named);
        let parsed = parsed
            .ok_or_else(|| format!("{kind:?} is not a record type such as A, NS or TYPE65"))?;
        // RFC 6895 keeps these numbers for transfers, ANY and other requests that are no data.
        if matches!(u16::from(parsed), 0 | 41 | 128..=255) {
            return Err(format!(
                "{kind} is not a type of data, so its answers cannot be compared"
            ));
        }
        Ok(Self::internet(&canonical_name(name)?, parsed))
    }

    /// The form that [`Self::parse_check`] reads.
    pub(crate) fn as_check(&self) -> String {
        format!("{}/{}", self.name, type_name(self.kind))
    }

    fn of(query: &Query) -> Self {
        Self {
            name: query.name.to_lowercase().to_ascii(),
            kind: query.query_type,
            class: query.query_class,
        }
    }

    /// Whether the answer to this question is the server's identifier.
    pub(crate) fn asks_identity(&self, identity_name: Option<&str>) -> bool {
        match identity_name {
            Some(name) => {
                self.name == name
                    && matches!(
                        self.kind,
                        RecordType::TXT | RecordType::A | RecordType::AAAA
                    )
            }
            None => {
                self.kind == RecordType::TXT && [HOSTNAME_BIND, ID_SERVER].contains(&&*self.name)
            }
        }
    }

    /// The query. With EDNS it asks for NSID, and in class IN for signatures.
    pub(crate) fn encode(&self, id: u16, edns: bool, recursion: bool) -> Result<Vec<u8>, String> {
        let message = self.message(id, edns, recursion)?;
        message.to_vec().map_err(|error| error.to_string())
    }

    pub(crate) fn message(&self, id: u16, edns: bool, recursion: bool) -> Result<Message, String> {
        let name = parse_name(&self.name)?;
        let mut query = Query::query(name, self.kind);
        query.query_class = self.class;
        let mut message = Message::new(id, MessageType::Query, OpCode::Query);
        message.metadata.recursion_desired = recursion;
        message.add_query(query);
        if edns {
            let mut options = Edns::new();
            options.set_max_payload(UDP_PAYLOAD);
            options.set_dnssec_ok(self.class == DNSClass::IN);
            (options.options_mut()).insert(EdnsOption::Unknown(EdnsCode::NSID.into(), Vec::new()));
            message.set_edns(options);
        }
        Ok(message)
    }
}

impl fmt::Display for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.name, self.class, self.kind)
    }
}

/// What a DNS message says. One with a damaged body still has its header.
#[derive(Debug, Default)]
pub(crate) struct Reply {
    flags: u16,
    /// The upper bits of the response code, if the reply has an OPT record.
    extended_rcode: Option<u8>,
    pub(crate) question: Option<Question>,
    pub(crate) nsid: Option<Identifier>,
    /// The TXT or address records that answer the question, as one value.
    pub(crate) value: Option<Identifier>,
    /// The owner of the first answer record, for replies that leave the question out.
    owner: Option<Question>,
    pub(crate) zone: Option<ZoneView>,
    pub(crate) answers: Vec<Record>,
    /// The authority and additional sections, without the OPT record.
    pub(crate) others: Vec<Record>,
    /// It is there for a whole answer, denial or referral in class IN.
    pub(crate) response: Option<Arc<Response>>,
    /// Every record that the header announces could be read.
    is_whole: bool,
}

impl Reply {
    /// Returns `None` only for a message too short to have a header.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let (header, _) = bytes.split_first_chunk::<HEADER_BYTES>()?;
        let count = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
        let mut reply = Self {
            flags: count(2),
            ..Self::default()
        };
        // Records are read one by one, so that those before a damaged one still count.
        let mut decoder = BinDecoder::new(bytes);
        decoder.read_slice(HEADER_BYTES).ok()?;
        for _ in 0..count(4) {
            let Ok(query) = Query::read(&mut decoder) else {
                return Some(reply);
            };
            reply.question.get_or_insert_with(|| Question::of(&query));
        }
        let answers = usize::from(count(6));
        let before_additional = answers + usize::from(count(8));
        let records = before_additional + usize::from(count(10));
        let mut end_of_authority = decoder.index();
        let mut signatures_asked = false;
        reply.is_whole = true;
        for index in 0..records {
            let Ok(record) = Record::read(&mut decoder) else {
                reply.is_whole = false;
                break;
            };
            if index < before_additional {
                end_of_authority = decoder.index();
            }
            if index < answers {
                reply.answers.push(record);
            } else if record.record_type() == RecordType::OPT {
                reply.extended_rcode = Some((record.ttl >> 24) as u8);
                signatures_asked = record.ttl & 0x8000 != 0;
                // An OPT record without options has no data of that type.
                if let RData::OPT(options) = &record.data
                    && let Some(EdnsOption::NSID(nsid)) = options.get(EdnsCode::NSID)
                {
                    reply.nsid = Identifier::new(nsid.as_ref());
                }
            } else {
                reply.others.push(record);
            }
        }
        reply.owner = reply.answers.first().map(|record| {
            Question::internet(&record.name.to_lowercase().to_ascii(), record.record_type())
        });
        if reply.header().rcode == Rcode::NOERROR && reply.answers.len() == answers {
            reply.value = reply.read_value();
            reply.zone = reply.read_zone(signatures_asked);
        } else if reply.header().rcode == Rcode::NXDOMAIN {
            reply.zone = reply.read_denial();
        }
        let authority = before_additional - answers;
        reply.response =
            reply.read_response(&bytes[..end_of_authority], authority, signatures_asked);
        Some(reply)
    }

    pub(crate) fn header(&self) -> Header {
        Header {
            rcode: Rcode(u16::from(self.extended_rcode.unwrap_or(0)) << 4 | self.flags & 0xf),
            recursion_available: self.flags & 0x0080 != 0,
        }
    }

    pub(crate) fn has_edns(&self) -> bool {
        self.extended_rcode.is_some()
    }

    /// Whether this reply to a query with EDNS may object to EDNS, and not to the question.
    pub(crate) fn may_refuse_edns(&self) -> bool {
        let rcode = self.header().rcode;
        [Rcode::FORMERR, Rcode::NOTIMP, Rcode::BADVERS].contains(&rcode)
            || !(rcode.is_answer() || self.has_edns())
    }

    pub(crate) fn is_authoritative(&self) -> bool {
        self.flags & 0x0400 != 0
    }

    pub(crate) fn is_signed(&self) -> bool {
        let mut kinds = self.answers.iter().map(Record::record_type);
        kinds.any(|kind| kind == RecordType::RRSIG)
    }

    pub(crate) fn is_truncated(&self) -> bool {
        self.flags & 0x0200 != 0
    }

    pub(crate) fn flag_names(&self) -> Vec<&'static str> {
        let all = [
            (15, "qr"),
            (10, "aa"),
            (9, "tc"),
            (8, "rd"),
            (7, "ra"),
            (5, "ad"),
            (4, "cd"),
        ];
        let set = all
            .into_iter()
            .filter(|(bit, _)| self.flags >> bit & 1 == 1);
        set.map(|(_, name)| name).collect()
    }

    /// What the reply is about.
    pub(crate) fn subject(&self) -> Option<&Question> {
        self.question.as_ref().or(self.owner.as_ref())
    }

    /// Whether this can be the reply to a question. The class is not compared, since some servers
    /// answer a CHAOS question in class IN.
    pub(crate) fn answers(&self, asked: &Question) -> bool {
        let is_response = self.flags & 0xf800 == 0x8000;
        let same = |echo: &Question| echo.name == asked.name && echo.kind == asked.kind;
        is_response
            && match &self.question {
                Some(echo) => same(echo),
                None => self
                    .owner
                    .as_ref()
                    .is_none_or(|owner| owner.name == asked.name),
            }
    }

    /// The server's names in this reply. With an identity name, only the answer to it counts.
    pub(crate) fn identifiers(&self, identity_name: Option<&str>) -> Vec<Identifier> {
        let asked = self
            .subject()
            .is_some_and(|subject| subject.asks_identity(identity_name));
        let value = self.value.iter().filter(|_| asked);
        let nsid = self.nsid.iter().filter(|_| identity_name.is_none());
        value.chain(nsid).cloned().collect()
    }

    fn of_subject(&self) -> impl Iterator<Item = &Record> {
        let kind = self.subject().map(|subject| subject.kind);
        (self.answers.iter()).filter(move |record| Some(record.record_type()) == kind)
    }

    fn read_value(&self) -> Option<Identifier> {
        let values = self.of_subject().filter_map(|record| match &record.data {
            RData::TXT(text) => Some(text.txt_data.concat()),
            RData::A(address) => Some(address.to_string().into_bytes()),
            RData::AAAA(address) => Some(address.to_string().into_bytes()),
            _ => None,
        });
        join_values(values.collect())
    }

    /// A server that claims authority and denies that the zone exists has said something about it.
    fn read_denial(&self) -> Option<ZoneView> {
        let question = self
            .question
            .as_ref()
            .filter(|question| question.kind == RecordType::SOA && self.is_authoritative())?;
        let denial = RecordSet {
            content: RecordSet::DENIAL.to_owned(),
        };
        Some(ZoneView {
            name: question.name.as_str().into(),
            authoritative: true,
            soa: Some(Arc::new(denial)),
            ..ZoneView::default()
        })
    }

    fn read_zone(&self, signatures_asked: bool) -> Option<ZoneView> {
        let subject = self
            .subject()
            .filter(|subject| subject.class == DNSClass::IN)?;
        let mut zone = ZoneView {
            name: subject.name.as_str().into(),
            authoritative: self.is_authoritative(),
            signatures_asked,
            ..ZoneView::default()
        };
        let lower = |name: &Name| name.to_lowercase().to_ascii();
        let mut lines = Vec::new();
        for record in self
            .of_subject()
            .filter(|record| lower(&record.name) == subject.name)
        {
            lines.push(match &record.data {
                RData::SOA(soa) => {
                    zone.serial = Some(Serial(soa.serial));
                    let (primary, mailbox) = (lower(&soa.mname), lower(&soa.rname));
                    let timers = format!(
                        "{} {} {} {}",
                        soa.refresh, soa.retry, soa.expire, soa.minimum
                    );
                    format!("{primary} {mailbox} {timers}")
                }
                RData::NS(server) => lower(&server.0),
                other => other.to_string(),
            });
        }
        // A truncated reply may hold only some of the records.
        if lines.is_empty() || self.is_truncated() {
            return None;
        }
        lines.sort_unstable();
        lines.dedup();
        let set = Some(Arc::new(RecordSet {
            content: lines.join(" "),
        }));
        match subject.kind {
            RecordType::SOA => {
                zone.soa = set;
                zone.soa_signed = response::signature_period(&self.answers);
            }
            RecordType::NS => {
                zone.ns = set;
                zone.ns_ttl = self.of_subject().map(|record| record.ttl).min();
            }
            RecordType::DNSKEY => {}
            _ => return None,
        }
        Some(zone)
    }
}

/// Several records come in any order, so they are sorted before they are joined with spaces.
pub(crate) fn join_values(mut values: Vec<Vec<u8>>) -> Option<Identifier> {
    values.retain(|value| !value.is_empty());
    values.sort_unstable();
    values.dedup();
    Identifier::new(&values.join(&b' '))
}

#[cfg(test)]
pub(crate) mod tests;
