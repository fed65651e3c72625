//! The sentences for what a validator rejects, and for how a parent differs from its child.

use crate::audit::evidence::Disagreement;
use crate::audit::{Flaw, Rejection};
use crate::model::{SignaturePeriod, Time, some_of};

/// A sentence names this many addresses or keys.
const ITEMS: usize = 6;

pub(super) fn of_rejection(Rejection { flaw, records }: &Rejection) -> String {
    match flaw {
        Flaw::Expired(at) => format!("the signature of {records} expired at {at}"),
        Flaw::NotYetValid(at) => format!("the signature of {records} is not valid until {at}"),
        Flaw::NoDenial => format!("no NSEC or NSEC3 records prove its answer for {records}"),
        Flaw::TooMuchWork => {
            format!("{records} has more signatures or aliases than a validator will try")
        }
        Flaw::Unsigned => format!("{records} has no signature"),
        Flaw::UnknownKey(tag) => {
            format!(
                "{records} is signed with the key {tag}, which is not among the keys that it serves"
            )
        }
        Flaw::BadSignature => format!("the signature of {records} does not fit the records"),
        Flaw::NotAnchored => {
            format!(
                "{records} is not signed by a key that the trust anchor or the parent's DS records name"
            )
        }
    }
}

pub(super) fn of_expiring(
    question: &str,
    period: SignaturePeriod,
    at: Time,
    usual: Option<u8>,
) -> String {
    let hours = f64::from(period.expiration.0.saturating_sub(at.0)) / 3600.0;
    let usual = match usual {
        Some(percent) => format!("it used to be renewed with {percent}% or more"),
        None => "most signers renew theirs before 10%".to_owned(),
    };
    format!(
        "the signature of {question} expires in {hours:.1} h, at {}. It has {:.0}% of its lifetime left, and {usual}",
        period.expiration,
        period.left_at(at).floor()
    )
}

pub(super) fn of_disagreement(zone: &str, disagreement: &Disagreement) -> String {
    match disagreement {
        Disagreement::NotDelegated => {
            format!("the parent says that it has no delegation for {zone}")
        }
        Disagreement::Replaced { servers } => format!(
            "the parent has replaced all name servers of {zone} and their addresses, and now lists {}",
            some_of(servers, ITEMS)
        ),
        Disagreement::OnlyAtParent { server } => {
            format!("the parent lists the name server {server} for {zone}, but the zone does not")
        }
        Disagreement::OnlyInZone { server } => {
            format!("{zone} lists the name server {server}, but its parent does not")
        }
        Disagreement::NoAddress { server } => {
            format!("{server} is listed as a name server of {zone}, but has no address")
        }
        Disagreement::Glue {
            server,
            glue,
            addresses,
        } => {
            let [glue, addresses] = [glue, addresses].map(|all| {
                if all.is_empty() {
                    "none".to_owned()
                } else {
                    some_of(all, ITEMS)
                }
            });
            format!(
                "the parent's glue for {server} is {glue}, but the name's own zone gives {addresses}"
            )
        }
        Disagreement::NoKeyForDs { tags } => format!(
            "the parent's DS records for {zone} (key tags: {}) match no key with which a node signs its keys, so \
             validators reject the zone",
            some_of(tags, ITEMS)
        ),
        Disagreement::NoDs => {
            format!(
                "{zone} is signed, but its parent has no DS record for it, so nobody validates it"
            )
        }
    }
}
