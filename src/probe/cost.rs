//! Says how many packets a run will send, without sending any.

use std::collections::BTreeSet;

use super::plan::{Job, Settings, blocks_that_share_traces};
use super::search::{ATTEMPTS_AT_ROUTER, MAX_TTL, PACED_ATTEMPTS};
use crate::formats::observations::record::{TraceMethod, Transport};
use crate::model::{Block, Target};

/// What a TCP connection sends besides its queries: SYN, ACK and FIN.
pub(super) const TCP_CONNECTION_PACKETS: u64 = 3;

/// A query over TCP, and the acknowledgement of its reply.
pub(super) const TCP_QUERY_PACKETS: u64 = 2;

/// Where the identifier changes within a flow, at most this many further queries find out why.
pub(super) const MAX_FOLLOW_UP_QUERIES: usize = 16;

/// The length of a usual Internet path.
const USUAL_HOPS: u64 = 15;

/// Two packets to the router, and one to the service.
const USUAL_TRACE_PACKETS: u64 = 3;

#[derive(Debug, Default)]
pub(crate) struct Cost {
    /// If every target answers at once.
    pub(crate) packets: u64,
    /// If every query needs every attempt and fallback, and every trace the longest path.
    pub(crate) most_packets: u64,
    pub(crate) seconds: f64,
}

impl Cost {
    /// A name is counted as two addresses, since resolving it would already send packets.
    pub(crate) fn of(jobs: &[Job], names: &[Target], settings: &Settings) -> Self {
        let sharing = blocks_that_share_traces(jobs);
        let mut traced = BTreeSet::new();
        let addresses = jobs.iter().map(|job| {
            let block = Block::of(job.address);
            Work {
                has_zone: job.zone.is_some(),
                checks: job.checks.len() as u64,
                is_traced: !sharing.contains(&block) || traced.insert(block),
            }
        });
        let named = names.iter().map(|name| Work {
            has_zone: !name.zones.is_empty(),
            checks: name.checks.len() as u64,
            is_traced: true,
        });
        let flows = u64::from(settings.flows);
        let mut cost = Self::default();
        let mut most_to_one_address = 0;
        for work in addresses.chain(named.flat_map(|work| [work; 2])) {
            let usual = work.usual_packets(settings) * flows + work.packets_to_try_tcp(settings);
            // An address that is silent gets pings, and one that answers may need every attempt over TCP.
            let attempts = u64::from(settings.attempts);
            cost.packets += usual;
            cost.most_packets += work.most_packets(settings) * flows
                + attempts * work.packets_to_try_tcp(settings).max(1);
            most_to_one_address = most_to_one_address.max(usual);
        }
        let at_total_rate = cost.packets as f64 / settings.rate;
        cost.seconds = at_total_rate.max(most_to_one_address as f64 / settings.target_rate);
        cost
    }
}

/// What one flow has to do.
#[derive(Clone, Copy)]
struct Work {
    has_zone: bool,
    checks: u64,
    is_traced: bool,
}

impl Work {
    fn questions(self, settings: &Settings) -> u64 {
        let identity = 2 + u64::from(settings.identity.is_some());
        // SOA, NS, DNSKEY, a name that cannot exist and the SOA again; or one query for the NSID.
        let apex = if self.has_zone { 5 } else { 1 };
        identity + apex + self.checks
    }

    /// Only one of the flows sends them.
    fn packets_to_try_tcp(self, settings: &Settings) -> u64 {
        u64::from(self.has_zone && settings.transport.is_none())
            * (TCP_CONNECTION_PACKETS + TCP_QUERY_PACKETS)
    }

    fn usual_packets(self, settings: &Settings) -> u64 {
        let over_tcp = settings.transport == Some(Transport::Tcp);
        let queries = match over_tcp {
            true => TCP_CONNECTION_PACKETS + TCP_QUERY_PACKETS * self.questions(settings),
            false => self.questions(settings),
        };
        let trace = match settings.trace.filter(|_| self.is_traced) {
            None => 0,
            Some(TraceMethod::Dns) if over_tcp => 0,
            Some(_) if settings.whole_path => USUAL_HOPS + 2,
            // The last packet of a DNS trace asks for the identifier too.
            Some(TraceMethod::Dns) => USUAL_TRACE_PACKETS,
            Some(_) => USUAL_TRACE_PACKETS + 1,
        };
        queries + trace
    }

    fn most_packets(self, settings: &Settings) -> u64 {
        let attempts = u64::from(settings.attempts);
        let over_tcp = attempts * (TCP_CONNECTION_PACKETS + TCP_QUERY_PACKETS);
        // A question may go out with and without EDNS, both before and after the transport is settled.
        let one_question = 4 * attempts + 2 * over_tcp;
        // A check name may need a second question, for its zone.
        let questions = self.questions(settings) + self.checks + 1 + MAX_FOLLOW_UP_QUERIES as u64;
        let trace = u64::from(MAX_TTL) * u64::from(ATTEMPTS_AT_ROUTER) + u64::from(PACED_ATTEMPTS);
        questions * one_question + settings.trace.map_or(0, |_| trace)
    }
}
