//! What a fault rests on, as data. `report` writes its sentences, and the history stores those.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::Deserialize;

use super::dnssec::{Flaw, Rejection};
use super::health::Symptom;
use super::kind::Kind;
use crate::discovery::content::Part;
use crate::discovery::vetting::{Entrance, Failure, Sign};
use crate::model::{Answer, Asn, Identifier, Outdated, Rtt, Serial, SignaturePeriod, Tally, Time};

/// Every count is one of vantage points, unless its name says otherwise.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(from = "String")]
#[rustfmt::skip]
pub(crate) enum Evidence {
    /// A sentence from the history, or from the monitor.
    Text(String),
    /// It belongs to a fault of another kind that has the same cause.
    OfKind(Kind, Box<Evidence>),
    SeenByFew,

    NobodyAnswered { asked: usize },
    SomeUnanswered { silent: usize, asked: usize },
    NodeUnanswered { node: String, silent: usize, asked: usize, reached_before: bool },
    LastHops(BTreeSet<IpAddr>),
    FirstHopsFail { points: usize, last_hops: BTreeSet<IpAddr> },
    NoOtherServiceAnswered,
    ZoneAnsweredElsewhere { zone: String },
    AnsweredElsewhere,
    OthersWereAnswered { address: IpAddr, answered: usize },
    OnlyOverTcp,

    /// With the zone.
    Failure(Failure, String),
    FailedFor { failing: usize, asked: usize },
    Interception(Sign),

    /// It is empty for a server without one.
    ForeignIdentifier(BTreeSet<Identifier>),
    ForeignEntrance { entrances: BTreeSet<Entrance>, has_list: bool, has_baseline: bool },
    ZoneData { was_seen: bool },
    UnlistedRouter { names: Vec<Identifier>, entrances: BTreeSet<Entrance>, entry: String },
    StillBehindListedRouter { entry: String },
    FasterThanLight { names: Vec<Identifier>, entry: String, rtt: Rtt, km: u32 },

    OtherRecords { serial: Serial, part: Part, content: String, usual: String, rival: Rival },
    UnknownRecords { part: Part, content: String, usual: String, why: Suspicion },
    ZoneDenied,
    OtherAnswer { answer: Answer, usual: String, rival: Rival },
    Gone { answer: Answer, earlier: String },
    TwoReplies([Answer; 2]),
    NoReplyFor { question: String },
    ErrorForAll { answer: Answer, asked: usize, is_every_node: bool, earlier: Option<String> },

    ForgedSignature,
    UnknownSigner,
    NoSignatures,
    ForeignKeys,
    NoKeysLeadToAnchor { zone: String },
    Rejected(Rejection),
    KeyNotPublished { tag: u16, address: IpAddr, node: Option<String> },

    Parent { zone: String, disagreement: Disagreement },
    DoesNotServe { address: IpAddr, was_answered: bool },

    Lag { seconds: u32, at: Time, serial: Serial, newer: Serial, elsewhere: Option<IpAddr> },
    DaysBehind { serial: Serial, newer: Serial, elsewhere: Option<IpAddr> },
    UnlikePrimary { serial: Serial, primary: IpAddr, theirs: Serial },
    Unchanged { serial: Serial, since: Time },
    Expired(Time),
    /// `usual` is the percentage of their lifetime that was left when they were renewed before.
    Expiring { question: String, period: SignaturePeriod, at: Time, usual: Option<u8> },

    /// One finding may have several nodes and addresses, so each line names its own.
    Health { node: String, address: IpAddr, since: Option<Time>, decline: Decline },
    TooFewToConfirm,

    Unlisted(Vec<Identifier>, Gap),
    Leak { node: String, drawn: usize, before: usize },
    Route { prefix: IpNet, origin: Option<Asn>, fault: RouteFault },
    RouteSeen { peers: usize, networks: usize, since: Option<Time>, withdrawn: usize },
    /// The counts are of the networks of collectors' peers.
    PrefixWithdrawn { prefix: IpNet, lost: usize, had: usize, time: Option<Time> },
    VrpsOutdated(Outdated),
}

impl From<String> for Evidence {
    fn from(sentence: String) -> Self {
        Self::Text(sentence)
    }
}

impl Evidence {
    pub(super) fn of_rejection(rejection: &Rejection) -> Self {
        match rejection.flaw {
            Flaw::Expired(at) if rejection.records.ends_with(" SOA") => Self::Expired(at),
            _ => Self::Rejected(rejection.clone()),
        }
    }

    /// Whether it is something that a signer does, or fails to do.
    pub(super) fn is_of_signer(&self) -> bool {
        matches!(
            self,
            Self::Expired(_) | Self::Expiring { .. } | Self::Rejected(_)
        )
    }
}

/// How a node has become worse. A pair of `points` has those that show it, and all of the node's that could.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[rustfmt::skip]
pub(crate) enum Decline {
    Failing { symptom: Symptom, points: (usize, usize), trials: Trials },
    Slower { points: (usize, usize), rise: Rise },
    Gone { points: usize, rise: Option<Rise> },
    Flapping { departures: usize, points: usize },
}

/// Those of all of a node's vantage points.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Trials {
    pub(crate) since_onset: Tally,
    pub(crate) last_run: Tally,
    pub(crate) usual: Tally,
}

/// The median RTT of some vantage points, before and now.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rise {
    pub(crate) from: Rtt,
    pub(crate) to: Rtt,
    /// How many of them have left their node, and where they go.
    pub(crate) moved: usize,
    pub(crate) other_nodes: Vec<String>,
}

/// How a parent differs from its child.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[rustfmt::skip]
pub(crate) enum Disagreement {
    NotDelegated,
    /// It now lists these name servers, and none of the earlier run's names or addresses.
    Replaced { servers: Vec<String> },
    OnlyAtParent { server: String },
    OnlyInZone { server: String },
    NoAddress { server: String },
    Glue { server: String, glue: BTreeSet<IpAddr>, addresses: BTreeSet<IpAddr> },
    NoKeyForDs { tags: BTreeSet<u16> },
    NoDs,
}

/// Who has the usual version of some data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rival {
    Baseline,
    BaselineUnderSerial(Serial),
    Primary(IpAddr),
    OtherAddresses(usize),
    VantagePoints(usize),
    /// Nothing but their number favours their version.
    MoreVantagePoints(usize),
    /// Nothing favours either version.
    Equal(usize),
}

/// Why odd data is not taken for an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Suspicion {
    ForeignServer,
    UnknownRouter,
    CopiedName,
    SerialWithheld,
    NotSigned,
    SerialLeaps,
    NoCommonNameServer,
}

/// What the operator's list lacks for a node.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Gap {
    SecondPlace { entry: String },
    Identifier,
    Place(String),
    Router,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RouteFault {
    Invalid,
    MoreSpecificThan(IpNet),
    OriginNotAmong(BTreeSet<Option<Asn>>),
    NewNeighbour { neighbour: Asn, networks: usize },
}

/// `None` stands for an AS set.
pub(crate) fn origin_name(origin: Option<Asn>) -> String {
    origin.map_or_else(|| "an AS set".to_owned(), |asn| asn.to_string())
}
