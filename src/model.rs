//! Plain data. Nothing here reads a file, a socket or a clock.

mod address;
mod delegation;
mod identifier;
mod observation;
mod place;
mod rule;
mod target;
mod trace;
mod truth;
mod units;
mod words;
mod zone;

pub(crate) use address::{Block, is_public};
pub(crate) use delegation::{Delegations, TldKind};
pub(crate) use identifier::{Identifier, is_printable};
pub(crate) use observation::{
    Dns, DnsOutcome, Header, Observation, Observations, VantagePoint, Vantages,
};
pub(crate) use place::{Disc, Gazetteer, Landmark, Position};
pub(crate) use rule::{Reading, Rule};
pub(crate) use target::{Endpoint, Host, Target};
pub(crate) use trace::{Hop, HopKind, Pairing, Trace, TraceOutcome};
pub(crate) use truth::{Glob, Truth, TruthEntry};
pub(crate) use units::{Rtt, Time};
pub(crate) use words::{grouped, plural, some_of};
pub(crate) use zone::{Anchor, RecordSet, Serial, ZoneView};
