//! DNS messages (RFC 1035): the queries that we send, and what a reply tells us.

use std::str::FromStr;
use std::sync::Arc;

use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

use crate::model::{Header, Identifier, RecordSet, Serial, ZoneView};

const HEADER_BYTES: usize = 12;

/// The size that DNS Flag Day 2020 chose to avoid fragments.
const UDP_PAYLOAD: u16 = 1232;

pub(crate) const HOSTNAME_BIND: &str = "hostname.bind.";
pub(crate) const ID_SERVER: &str = "id.server.";

pub(crate) const NOERROR: u8 = 0;
pub(crate) const FORMERR: u8 = 1;
const NXDOMAIN: u8 = 3;

/// A name in the form used throughout: ASCII, lower case, with the final dot.
pub(crate) fn canonical_name(text: &str) -> Result<String, String> {
    let parsed = Name::from_ascii(text).or_else(|_| Name::from_str(text));
    let mut name = (parsed.ok().filter(|_| !text.is_empty()))
        .ok_or_else(|| format!("{text:?} is not a domain name"))?;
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
        let name = Name::from_ascii(&self.name).map_err(|error| error.to_string())?;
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
        message.to_vec().map_err(|error| error.to_string())
    }
}

/// What a DNS message says. One with a damaged body still has its header.
#[derive(Debug, Default)]
pub(crate) struct Reply {
    flags: u16,
    pub(crate) question: Option<Question>,
    pub(crate) nsid: Option<Identifier>,
    /// The TXT or address records that answer the question, as one value.
    pub(crate) value: Option<Identifier>,
    /// The owner of the first answer record, for replies that leave the question out.
    owner: Option<Question>,
    pub(crate) zone: Option<ZoneView>,
    pub(crate) answers: Vec<Record>,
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
        let records = answers + usize::from(count(8)) + usize::from(count(10));
        let mut signatures_asked = false;
        for index in 0..records {
            let Ok(record) = Record::read(&mut decoder) else {
                break;
            };
            if index < answers {
                reply.answers.push(record);
            } else if let RData::OPT(options) = &record.data {
                signatures_asked = record.ttl & 0x8000 != 0;
                if let Some(EdnsOption::NSID(nsid)) = options.get(EdnsCode::NSID) {
                    reply.nsid = Identifier::new(nsid.as_ref());
                }
            }
        }
        reply.owner = reply.answers.first().map(|record| {
            Question::internet(&record.name.to_lowercase().to_ascii(), record.record_type())
        });
        if reply.header().rcode == NOERROR && reply.answers.len() == answers {
            reply.value = reply.read_value();
            reply.zone = reply.read_zone(bytes, signatures_asked);
        } else if reply.header().rcode == NXDOMAIN {
            reply.zone = reply.read_denial();
        }
        Some(reply)
    }

    pub(crate) fn header(&self) -> Header {
        Header {
            rcode: (self.flags & 0xf) as u8,
            recursion_available: self.flags & 0x0080 != 0,
        }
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
            .filter(|question| question.kind == RecordType::SOA && self.flags & 0x0400 != 0)?;
        let denial = RecordSet {
            content: RecordSet::DENIAL.to_owned(),
            signed_message: None,
        };
        Some(ZoneView {
            name: question.name.as_str().into(),
            authoritative: true,
            soa: Some(Arc::new(denial)),
            ..ZoneView::default()
        })
    }

    fn read_zone(&self, message: &[u8], signatures_asked: bool) -> Option<ZoneView> {
        let subject = self
            .subject()
            .filter(|subject| subject.class == DNSClass::IN)?;
        let mut zone = ZoneView {
            name: subject.name.as_str().into(),
            authoritative: self.flags & 0x0400 != 0,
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
        let signed = (self.answers.iter()).any(|record| record.record_type() == RecordType::RRSIG);
        let set = Some(Arc::new(RecordSet {
            content: lines.join(" "),
            signed_message: signed.then(|| message.into()),
        }));
        match subject.kind {
            RecordType::SOA => zone.soa = set,
            RecordType::NS => zone.ns = set,
            RecordType::DNSKEY => zone.keys = set,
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
pub(crate) mod tests {
    use hickory_proto::rr::rdata::TXT;
    use proptest::prelude::*;

    use super::*;

    /// A reply with one TXT record for each list of strings.
    pub(crate) fn txt_reply(question: &Question, records: &[&[&[u8]]]) -> Message {
        let query = Message::from_vec(&question.encode(7, false, false).unwrap()).unwrap();
        let mut message = query.into_response();
        for strings in records {
            let data = RData::TXT(TXT::try_new(strings.iter().copied()).unwrap());
            message.add_answer(Record::from_rdata(
                Name::from_ascii(&question.name).unwrap(),
                0,
                data,
            ));
        }
        message
    }

    fn shown(message: &Message, identity_name: Option<&str>) -> Vec<String> {
        let reply = Reply::parse(&message.to_vec().unwrap()).unwrap();
        reply
            .identifiers(identity_name)
            .iter()
            .map(ToString::to_string)
            .collect()
    }

    #[test]
    fn strings_are_joined_and_records_sorted() {
        let message = txt_reply(&Question::chaos(ID_SERVER), &[&[b"z"], &[b"ns1", b".ams"]]);
        assert_eq!(shown(&message, None), ["ns1.ams z"]);
    }

    #[test]
    fn a_version_or_an_empty_string_is_no_identifier() {
        assert!(
            shown(
                &txt_reply(&Question::chaos("version.bind."), &[&[b"9.18"]]),
                None
            )
            .is_empty()
        );
        assert!(shown(&txt_reply(&Question::chaos(HOSTNAME_BIND), &[&[b""]]), None).is_empty());
    }

    #[test]
    fn an_identity_name_replaces_the_chaos_names() {
        let name = Some("who.example.");
        let ordinary = txt_reply(
            &Question::internet("who.example.", RecordType::TXT),
            &[&[b"a"]],
        );
        assert_eq!(shown(&ordinary, name), ["a"]);
        assert!(
            shown(
                &txt_reply(&Question::chaos(HOSTNAME_BIND), &[&[b"b"]]),
                name
            )
            .is_empty()
        );
    }

    #[test]
    fn a_reply_may_leave_the_question_out_but_not_change_it() {
        let asked = Question::chaos(HOSTNAME_BIND);
        let fits = |message: &Message| {
            Reply::parse(&message.to_vec().unwrap())
                .unwrap()
                .answers(&asked)
        };
        let mut bare = txt_reply(&asked, &[&[b"a"]]);
        bare.queries.clear();
        assert!(fits(&bare));
        assert_eq!(shown(&bare, None), ["a"]);
        assert!(fits(&txt_reply(
            &Question::internet("HOSTNAME.bind.", RecordType::TXT),
            &[]
        )));
        assert!(!fits(&txt_reply(&Question::chaos(ID_SERVER), &[&[b"a"]])));
        assert!(
            !Reply::parse(&asked.encode(7, true, false).unwrap())
                .unwrap()
                .answers(&asked)
        );
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(1024))]

        #[test]
        fn a_damaged_message_keeps_its_header(at in 12usize..60, byte: u8, length in 12usize..70) {
            let mut bytes = txt_reply(&Question::chaos(HOSTNAME_BIND), &[&[b"ns1.ams"]]).to_vec().unwrap();
            let at = at.min(bytes.len() - 1);
            bytes[at] = byte;
            bytes.truncate(length);
            prop_assert_eq!(Reply::parse(&bytes).unwrap().flag_names(), ["qr"]);
        }
    }
}
