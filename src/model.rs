//! Plain data. Nothing here reads a file, a socket or a clock.

mod address;
mod answer;
mod bins;
mod catchment;
mod delegation;
mod delivery;
mod domain;
mod gazetteer;
mod group;
mod hitlist;
mod identifier;
mod load;
mod memo;
mod names;
mod observation;
mod origin;
mod packed;
mod place;
mod round_trips;
mod routing;
mod rule;
mod serial;
mod service_limits;
mod statistics;
mod target;
mod test_log;
mod trace;
mod traffic;
mod truth;
mod units;
mod usual_rtt;
mod varying_parts;
mod words;
mod zone;

pub(crate) use address::{
    Block, Indexed, Prefixes, address_of, is_for_examples, is_public, is_unicast, number_of,
};
pub(crate) use answer::{ABSENT_LABEL_PREFIX, Answer, Answers, Rcode, ZoneFailure};
pub(crate) use bins::Bins;
pub(crate) use catchment::{BarePing, CatchmentMap, Echo, Mark, NodeEvent, Shift, Stamp};
pub(crate) use delegation::{Delegations, ParentView, Referral, TldKind, ZoneFilter};
pub(crate) use delivery::{Attempts, Delivery, Tally, Transport};
pub(crate) use domain::{general_name, is_within, parse_name, question_text, type_name};
pub(crate) use gazetteer::{Exchange, Exchanges, Gazetteer, Landmark};
pub(crate) use group::group_by;
pub(crate) use hitlist::Hitlist;
pub(crate) use identifier::{Identifier, is_printable};
pub(crate) use load::{Hour, Load, LoadBuilder, Weight};
pub(crate) use memo::Memo;
pub(crate) use names::{Names, NodeIndex, SortedNames, node_named};
pub(crate) use observation::{
    Dns, DnsOutcome, Extent, Header, Observation, Observations, ServerReplies, VantagePoint,
    Vantages,
};
pub(crate) use origin::{Asn, Location, Locator, Origins, Route};
pub(crate) use packed::{PackedObservations, Packer};
pub(crate) use place::{Disc, METRO_KM, Position};
pub(crate) use round_trips::{
    Client, ClientIndex, Destination, RoundTrip, RoundTrips, SERVICE, Scope,
};
pub(crate) use routing::{
    Announcement, Outdated, PathEnd, Peer, RouteTable, Routing, SAME_ROUTING_TIME, Update,
    Validity, Vrp, Vrps, covers_any, networks_of,
};
pub(crate) use rule::{Reading, Rule};
pub(crate) use serial::{DAY, Serial};
pub(crate) use service_limits::{RssacLimits, ServiceLimits, Standard};
pub(crate) use statistics::{Quantiles, Spread, median, quantile, ratio};
pub(crate) use target::{Endpoint, Host, Target};
pub(crate) use test_log::{NoTests, Replies, Test, TestLog};
pub(crate) use trace::{Depth, Hop, HopKind, Pairing, Trace, TraceOutcome};
pub(crate) use traffic::{
    ClientPath, CountRow, Counts, DailyVolume, Family, HOUR, Handshake, IndexedCounts,
    IndexedSample, OpenHandshake, Sample, Segment, ServiceIndex, StoredQuery, Tcp, Traffic,
    client_name,
};
pub(crate) use truth::{Glob, Truth, TruthEntry};
pub(crate) use units::{Rtt, Time};
pub(crate) use usual_rtt::{LEAST_RISE_MS, UsualRtt};
pub(crate) use words::{grouped, plural, quoted, some_of};
pub(crate) use zone::{Anchor, RecordSet, Response, SignaturePeriod, ZoneView};
