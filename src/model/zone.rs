//! What a server said about the apex of its zone.

use std::sync::Arc;

use hickory_proto::dnssec::rdata::{DNSKEY, DS};

use super::{Serial, Time};

/// A key that the user trusts for a zone (RFC 4033).
#[derive(Clone, Debug)]
pub(crate) enum Anchor {
    Digest(DS),
    Key(DNSKEY),
}

/// The records of one type at the apex.
#[derive(Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct RecordSet {
    /// In lower case, sorted, and without TTLs or the serial: equal content gives equal text.
    pub(crate) content: String,
}

impl RecordSet {
    /// The content of an SOA where the server says that the zone does not exist.
    pub(crate) const DENIAL: &str = "NXDOMAIN";
}

/// The latest inception and the latest expiration among the signatures of a record set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct SignaturePeriod {
    pub(crate) inception: Time,
    pub(crate) expiration: Time,
}

impl SignaturePeriod {
    /// How much of it is still to come, in percent.
    pub(crate) fn left_at(self, time: Time) -> f64 {
        let left = f64::from(self.expiration.0) - f64::from(time.0);
        100.0 * left.max(0.0) / f64::from(self.expiration.seconds_from(self.inception).max(1))
    }
}

/// A reply to a query that asked for signatures, as far as a validator reads it.
#[derive(Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Response {
    /// As in [`Answer`](super::Answer).
    pub(crate) question: String,
    /// It has no id and no additional section, so servers with the same data give the same bytes.
    pub(crate) message: Box<[u8]>,
    /// It has authority, or is a referral from a server that offers no recursion.
    pub(crate) is_from_zone: bool,
    /// It echoes the DO bit or has signatures, so the query is known to have arrived with that bit.
    pub(crate) heeds_dnssec: bool,
    /// Of the record set whose signatures end first, whether or not they are valid.
    pub(crate) signed: Option<SignaturePeriod>,
}

impl Response {
    /// The question's name and type.
    pub(crate) fn asks(&self) -> (&str, &str) {
        self.question.rsplit_once(' ').unwrap_or_default()
    }
}

/// The SOA and NS records that one observation saw.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct ZoneView {
    /// In lower case, with the final dot.
    pub(crate) name: Arc<str>,
    pub(crate) serial: Option<Serial>,
    /// The serial was the same before and after the NS query, so the NS records belong to it.
    pub(crate) serial_held: bool,
    /// An update arrived within the flow.
    pub(crate) serial_changed: bool,
    pub(crate) authoritative: bool,
    /// The replies echo the DO bit, so a signed zone must have sent signatures.
    pub(crate) signatures_asked: bool,
    pub(crate) soa: Option<Arc<RecordSet>>,
    pub(crate) ns: Option<Arc<RecordSet>>,
    /// A TTL below the zone's own shows a cache.
    pub(crate) ns_ttl: Option<u32>,
    /// As the signatures state it, whether or not they are valid.
    pub(crate) soa_signed: Option<SignaturePeriod>,
}
