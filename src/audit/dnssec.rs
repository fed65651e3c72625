//! Validates recorded replies as a resolver would (RFC 4035, section 5). It knows nothing of nodes.
//!
//! [`chain`] finds what a zone's keys must match, and [`answer`] whether some keys prove a reply.
//! A [`Proof`] holds for any time, so one serves many observations.
//!
//! hickory parses the records and does the cryptography. Its own validator cannot be used, since it
//! sends queries and reads the clock.
//!
//! Some things are passed over, since a resolver learns them from other queries:
//!
//! - an answer from another zone, such as a CNAME's target elsewhere, or a child that the same
//!   server holds;
//! - unsigned data in an opt-out span, which could be a child's;
//! - a missing proof for an alias's target.
//!
//! At most 8 signatures are tried for a record set, and 64 for a reply. A reply that needs more is
//! bogus.

mod answer;
mod chain;
mod denial;
mod flow;
mod keys;
mod message;
mod signature;
#[cfg(test)]
pub(super) mod tests;
mod validator;
mod verdict;

pub(super) use self::chain::{Anchoring, anchoring};
pub(crate) use self::flow::FlowValidator;
pub(super) use self::keys::{Anchors, Keys};
pub(super) use self::validator::{KeySet, Validator};
pub(crate) use self::verdict::{Flaw, Rejection};
pub(super) use self::verdict::{Gap, Insecurity, Verdict, has_ended};
