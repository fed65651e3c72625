//! One DNS message as a tool printed it. It is made into a message again, and then read like any other.

use std::collections::BTreeMap;

use hickory_proto::op::{Edns, Message, MessageType, OpCode, ResponseCode};
use hickory_proto::rr::DNSClass;
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};

use super::line::{Line, Section, Statistic, Tool, has_flag};
use super::records::{Fields, join_lines};
use crate::formats::wire::dns::Reply;

/// The names of the response codes from 0 on.
const RCODES: [&str; 11] = [
    "NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED", "YXDOMAIN", "YXRRSET",
    "NXRRSET", "NOTAUTH", "NOTZONE",
];

/// What the line of the flags calls each section, in their order.
const COUNTED: [&str; 4] = ["QUERY: ", "ANSWER: ", "AUTHORITY: ", "ADDITIONAL: "];

pub(super) struct Printout<'t> {
    pub(super) tool: Tool,
    status: &'t str,
    flags: Option<&'t str>,
    has_edns: bool,
    nsid: Option<&'t str>,
    /// A mail or a terminal has broken the line of the NSID within its hex digits.
    is_nsid_wrapped: bool,
    /// The lines of each section whose heading is there.
    sections: [Option<Vec<String>>; 4],
    current: Option<Section>,
    /// The OPT and TSIG records, which dig and kdig count as additional ones.
    pseudo_sections: usize,
    pub(super) statistics: BTreeMap<Statistic, &'t str>,
    /// Some line is out of place, or says something for the second time.
    pub(super) is_disordered: bool,
}

impl<'t> Printout<'t> {
    pub(super) fn new(tool: Tool, status: &'t str) -> Self {
        Self {
            tool,
            status,
            flags: None,
            has_edns: false,
            nsid: None,
            is_nsid_wrapped: false,
            sections: Default::default(),
            current: None,
            pseudo_sections: 0,
            statistics: BTreeMap::new(),
            is_disordered: false,
        }
    }

    pub(super) fn is_reply(&self) -> bool {
        self.flags.is_none_or(|flags| has_flag(flags, "qr"))
    }

    /// Returns whether the line belongs to a message. A record may take further lines from `rest`.
    pub(super) fn add(&mut self, line: Line<'t>, rest: impl Iterator<Item = &'t str>) -> bool {
        let is_repeated = match (line, self.current) {
            (Line::Flags(flags), _) => self.flags.replace(flags).is_some(),
            (Line::Nsid(hex), _) => self.nsid.replace(hex).is_some(),
            (Line::Edns, _) => std::mem::replace(&mut self.has_edns, true),
            // kdig gives its RTT with the server.
            (Line::Statistic(Statistic::Rtt, _), _) if self.tool == Tool::Kdig => return false,
            (Line::Statistic(kind, text), _) => self.statistics.insert(kind, text).is_some(),
            (Line::Heading(section), _) => {
                self.current = Some(section);
                self.pseudo_sections += usize::from(section == Section::Pseudo);
                let lines = self.sections.get_mut(section as usize);
                lines.is_some_and(|lines| lines.replace(Vec::new()).is_some())
            }
            (Line::Comment(text), Some(Section::Question)) if Fields::of(text).is_some() => {
                self.sections[0]
                    .get_or_insert_default()
                    .push(text.to_owned());
                false
            }
            // Any other is an option of EDNS, or the user's own.
            (Line::Comment(text), _) => {
                return !Fields::of(text).is_some_and(|fields| fields.is_question());
            }
            (Line::Other(text), Some(Section::Pseudo)) if self.is_rest_of_nsid(text) => {
                self.is_nsid_wrapped = true;
                false
            }
            (Line::Other(text), Some(section))
                if section != Section::Question && Fields::of(text).is_some() =>
            {
                let whole = join_lines(text, rest);
                let lines = self
                    .sections
                    .get_mut(section as usize)
                    .and_then(Option::as_mut);
                lines
                    .into_iter()
                    .for_each(|lines| lines.extend(whole.clone()));
                whole.is_none()
            }
            _ => return false,
        };
        self.is_disordered |= is_repeated;
        true
    }

    /// The NSID's line ends in its quoted form, unless it was broken before that.
    fn is_rest_of_nsid(&self, line: &str) -> bool {
        let is_open = self.nsid.is_some_and(|nsid| !nsid.contains(['(', '"']));
        let first_word = line.split_whitespace().next().unwrap_or_default();
        is_open && first_word.bytes().all(|byte| byte.is_ascii_hexdigit())
    }

    /// As the line of the flags gives it.
    fn count(&self, section: Section) -> Option<usize> {
        let (_, rest) = self.flags?.split_once(COUNTED[section as usize])?;
        let count: usize = rest.split([',', ';']).next()?.trim().parse().ok()?;
        let is_additional = section == Section::Additional;
        Some(count.saturating_sub(if is_additional {
            self.pseudo_sections
        } else {
            0
        }))
    }

    fn lines(&self, section: Section) -> &[String] {
        self.sections[section as usize]
            .as_deref()
            .unwrap_or_default()
    }

    fn is_whole(&self, section: Section) -> bool {
        self.count(section) == Some(self.lines(section).len())
    }

    /// Why the reply's meaning is not known, if that is so. A section that was left out on purpose may
    /// not be needed.
    fn gap(&self) -> Option<&'static str> {
        let is_hidden = |section: Section| self.sections[section as usize].is_none();
        let has_answer = !self.lines(Section::Answer).is_empty();
        let may_be_hidden = |section| self.is_whole(section) || has_answer && is_hidden(section);
        let gaps = [
            (may_be_hidden(Section::Question), "question"),
            (self.is_whole(Section::Answer), "answer"),
            (may_be_hidden(Section::Authority), "authority"),
        ];
        gaps.into_iter()
            .find(|(is_known, _)| !is_known)
            .map(|(_, name)| name)
    }

    fn head(&self) -> Result<Message, String> {
        let flags = self.flags.ok_or("it lacks the line of the flags")?;
        if self.is_nsid_wrapped {
            return Err("its NSID goes on in the next line; join the two".to_owned());
        }
        let mut message = Message::new(0, MessageType::Response, OpCode::Query);
        message.metadata.response_code = match RCODES.iter().position(|&name| name == self.status) {
            Some(code) => (code as u16).into(),
            None if self.status == "NOTIMPL" => ResponseCode::NotImp,
            None if self.status == "BADVERS" => ResponseCode::BADVERS,
            None => return Err(format!("its status {:?} is unknown", self.status)),
        };
        message.metadata.authoritative = has_flag(flags, "aa");
        message.metadata.recursion_available = has_flag(flags, "ra");
        message.metadata.truncation = has_flag(flags, "tc");
        if self.has_edns || self.pseudo_sections > 0 || self.nsid.is_some() {
            let mut edns = Edns::new();
            // The quoted form after the hex has dots for unprintable bytes.
            if let Some(nsid) = self.nsid {
                let hex = nsid
                    .split(['(', '"'])
                    .next()
                    .unwrap_or_default()
                    .replace(' ', "");
                let bytes = data_encoding::HEXLOWER_PERMISSIVE.decode(hex.as_bytes());
                let option = EdnsOption::Unknown(
                    EdnsCode::NSID.into(),
                    bytes.or(Err("its NSID is not in hex"))?,
                );
                edns.options_mut().insert(option);
            }
            message.set_edns(edns);
        }
        Ok(message)
    }

    /// Where records are missing, the reply keeps only what identifies its server, and `doubts` says so.
    pub(super) fn reply(&self, doubts: &mut Vec<String>) -> Result<Reply, String> {
        let mut message = self.head()?;
        let fields = |section| {
            self.lines(section)
                .iter()
                .filter_map(|line| Fields::of(line))
        };
        let question = fields(Section::Question)
            .chain(fields(Section::Answer))
            .next();
        let question = question.map(|fields| fields.question());
        let gap = self
            .gap()
            .map(|name| format!("its {name} section is not all there"));
        if gap.is_none()
            || question
                .as_ref()
                .is_some_and(|one| one.query_class == DNSClass::CH)
        {
            let records = |section| {
                fields(section)
                    .filter_map(|one| one.record().transpose())
                    .collect::<Result<_, _>>()
            };
            message.add_queries(question.filter(|_| self.count(Section::Question) != Some(0)));
            message.answers = records(Section::Answer)?;
            message.authorities = records(Section::Authority)?;
            if self.is_whole(Section::Additional) {
                message.additionals = records(Section::Additional)?;
            } else if self.sections[Section::Additional as usize].is_some() {
                doubts.push("its additional section is not all there, and is left out".to_owned());
            }
        }
        let bytes = message.to_vec().map_err(|error| error.to_string())?;
        let mut reply = Reply::parse(&bytes).ok_or("it is damaged")?;
        if let Some(zone) = reply
            .zone
            .as_mut()
            .filter(|_| fields(Section::Answer).any(|one| one.ttl.is_none()))
        {
            zone.ns_ttl = None;
        }
        match gap {
            Some(gap) if reply.nsid.is_none() && reply.value.is_none() => return Err(gap),
            Some(gap) => doubts.push(format!("{gap}, so only its identifier is used")),
            None => {}
        }
        Ok(reply)
    }
}
