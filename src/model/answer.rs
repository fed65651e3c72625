//! What a server said to a question other than the one for its identifier.

use std::fmt;

use hickory_proto::op::ResponseCode;

use super::{group_by, quoted};

/// A name whose first label starts like this was made up, so that no zone can hold it.
pub(crate) const ABSENT_LABEL_PREFIX: &str = "anyscope-nx-";

/// A response code with its upper bits from the OPT record (RFC 6891, section 6.1.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Rcode(pub(crate) u16);

impl Rcode {
    pub(crate) const NOERROR: Self = Self(0);
    pub(crate) const FORMERR: Self = Self(1);
    pub(crate) const SERVFAIL: Self = Self(2);
    pub(crate) const NXDOMAIN: Self = Self(3);
    pub(crate) const NOTIMP: Self = Self(4);
    pub(crate) const BADVERS: Self = Self(16);

    /// Whether the server dealt with the question, even if only to say that the name does not exist.
    pub(crate) fn is_answer(self) -> bool {
        self == Self::NOERROR || self == Self::NXDOMAIN
    }
}

impl fmt::Display for Rcode {
    /// As dig prints it.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match <ResponseCode as From<u16>>::from(self.0) {
            _ if *self == Self::BADVERS => f.write_str("BADVERS"),
            ResponseCode::Unknown(code) => write!(f, "rcode {code}"),
            known => f.write_str(&format!("{known:?}").to_uppercase()),
        }
    }
}

/// A reply's meaning. Honest servers with the same data give equal answers, whatever their software.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Answer {
    /// Such as `www.example. A`. A made-up name is written as `*.example. A`.
    pub(crate) question: String,
    pub(crate) rcode: Rcode,
    /// The answer section, or for a referral its NS and DS records. Sorted, and without TTLs or signatures.
    pub(crate) records: Vec<String>,
    /// The addresses that came with a referral. A server may leave some out for lack of room.
    pub(crate) glue: Vec<String>,
    pub(crate) is_referral: bool,
}

impl Answer {
    /// Whether the two say different things, and not the same thing in two ways.
    pub(crate) fn differs_from(&self, other: &Self) -> bool {
        // Servers that sign online deny a name with an empty answer (RFC 9824).
        if self.records.is_empty() && other.records.is_empty() {
            return self.rcode.is_answer() != other.rcode.is_answer();
        }
        // A server may leave out glue, but what two give for one name must overlap.
        let [own, theirs] = [self, other]
            .map(|one| group_by(one.glue.iter().flat_map(|line| line.rsplit_once(' '))));
        let contradicts = |(name, addresses): (_, &Vec<_>)| {
            let theirs = theirs.get(name);
            theirs.is_some_and(|theirs| !addresses.iter().any(|address| theirs.contains(address)))
        };
        self.records != other.records || own.iter().any(contradicts)
    }

    /// Whether it says that the name does not exist, or has no such records.
    pub(crate) fn is_denial(&self) -> bool {
        self.rcode == Rcode::NXDOMAIN || self.rcode == Rcode::NOERROR && self.records.is_empty()
    }

    /// Whether it is neither a referral nor a denial.
    pub(crate) fn has_data(&self) -> bool {
        !self.records.is_empty() && !self.is_referral
    }
}

/// The monitor's references store this text and compare it, so it must not change.
impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.records[..] {
            [] if self.rcode == Rcode::NOERROR => f.write_str("an empty answer"),
            [] => self.rcode.fmt(f),
            records => f.write_str(&quoted(&[records, &self.glue].concat().join(", "))),
        }
    }
}

/// The answers that an audit compares, beyond the zone's apex.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Answers {
    /// To check names, and to the name that cannot exist. Sorted.
    pub(crate) checks: Vec<Answer>,
    /// The questions about check names that got no reply, although others did. Sorted.
    pub(crate) unanswered: Vec<String>,
    /// The first and the second reply, where one query got two that say different things.
    pub(crate) conflicts: Vec<[Answer; 2]>,
    /// The zone whose SOA the server did not give, and what it did instead.
    pub(crate) failure: Option<(String, ZoneFailure)>,
}

/// What came in place of a zone's SOA.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum ZoneFailure {
    Error(Rcode),
    /// An empty answer, or a referral.
    NoData,
    /// The server answered other questions, but not this one.
    NoReply,
}

impl fmt::Display for ZoneFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Error(rcode) => write!(f, "{rcode}"),
            Self::NoData => f.write_str("an answer without it"),
            Self::NoReply => f.write_str("no reply"),
        }
    }
}
