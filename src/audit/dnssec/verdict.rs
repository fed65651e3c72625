//! What a validator says of a reply, and why.

use crate::model::{Serial, SignaturePeriod, Time};

/// A vantage point's clock may be off by this many seconds, as validators also allow.
const CLOCK_SKEW: u32 = 300;

/// The states of RFC 4035, section 4.3. The worse sorts later.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::audit) enum Verdict {
    Secure,
    /// It is proven that nothing vouches for it, so a validator accepts it.
    Insecure(Insecurity),
    Unknown(Gap),
    Bogus(Rejection),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::audit) enum Insecurity {
    /// The parent has no DS record for the zone.
    NoDs,
    /// The parent has no keys, or nothing vouches for them.
    InsecureParent,
    /// The reply refers to a child that has no DS record.
    UnsignedChild,
    /// The name lies in a span that NSEC3 leaves open for unsigned delegations.
    OptOut,
}

/// What keeps a validator from deciding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::audit) enum Gap {
    /// Another zone signs it.
    OtherZone,
    /// An alias's target lacks its proof, as with NSD after a DNAME. Resolvers ask for a target again.
    BehindAlias,
    NoAnchor,
    /// The replies that lead down from an anchor were not all recorded.
    BrokenChain,
    NoKeys,
    NoTime,
    Unreadable,
    /// Validators differ in how many NSEC3 iterations they take, and in what they do with more.
    Iterations,
    Unsupported,
}

/// Why a validator rejects a reply.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rejection {
    pub(crate) flaw: Flaw,
    /// The records that have the flaw, such as `www.example. A`.
    pub(crate) records: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Flaw {
    Expired(Time),
    NotYetValid(Time),
    /// No NSEC or NSEC3 records prove that they do not exist, or that a wildcard stands in for them.
    NoDenial,
    TooMuchWork,
    Unsigned,
    /// With the tag of the key that a signature names.
    UnknownKey(u16),
    /// A key of the zone is named, and did not sign these records.
    BadSignature,
    /// These keys hold none that the anchors name, or none of those signs them.
    NotAnchored,
}

impl Verdict {
    pub(super) fn bogus(flaw: Flaw, records: String) -> Self {
        Self::Bogus(Rejection { flaw, records })
    }

    pub(in crate::audit) fn flaw(&self) -> Option<Flaw> {
        match self {
            Self::Bogus(rejection) => Some(rejection.flaw),
            _ => None,
        }
    }
}

/// All that can be said of a reply without knowing when it was seen.
pub(in crate::audit) struct Proof {
    /// It holds while every record set has a running signature.
    pub(super) verdict: Verdict,
    /// Each record set that the verdict rests on, with the periods of its good signatures.
    pub(super) periods: Vec<(String, Vec<SignaturePeriod>)>,
}

impl From<Verdict> for Proof {
    fn from(verdict: Verdict) -> Self {
        Self {
            verdict,
            periods: Vec::new(),
        }
    }
}

impl Proof {
    /// Whether the keys made all of it, at whatever time.
    pub(in crate::audit) fn is_authentic(&self) -> bool {
        self.verdict == Verdict::Secure
    }

    pub(in crate::audit) fn at(&self, time: Option<Time>) -> Verdict {
        let lapse = |(records, periods): &(String, Vec<_>)| match time {
            Some(time) => Some(Verdict::bogus(lapse(periods, time)?, records.clone())),
            None => Some(Verdict::Unknown(Gap::NoTime)),
        };
        let lapses = self.periods.iter().filter_map(lapse);
        lapses.fold(self.verdict.clone(), Verdict::max)
    }
}

/// Whether a signature that ends at `expiration` has surely ended by `time`.
pub(in crate::audit) fn has_ended(expiration: Time, time: Time) -> bool {
    Serial(expiration.0).precedes(Serial(time.0.wrapping_sub(CLOCK_SKEW)))
}

/// Why none of a record set's signatures is running.
fn lapse(periods: &[SignaturePeriod], time: Time) -> Option<Flaw> {
    let unexpired = periods
        .iter()
        .filter(|one| !has_ended(one.expiration, time));
    match unexpired.map(|one| one.inception).min() {
        Some(start) => {
            let soon = Serial(time.0.wrapping_add(CLOCK_SKEW));
            soon.precedes(Serial(start.0))
                .then_some(Flaw::NotYetValid(start))
        }
        None => periods
            .iter()
            .map(|one| one.expiration)
            .max()
            .map(Flaw::Expired),
    }
}
