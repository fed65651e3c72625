//! What became of every observation, as in Tables 1, 3 and 5 of the ACE paper.

use serde::Serialize;

use super::Service;
use crate::model::{DnsOutcome, TraceOutcome};

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Tally {
    pub(crate) total: usize,
    pub(crate) vantage_points: usize,
    pub(crate) dns: DnsTally,
    pub(crate) traces: TraceTally,
    pub(crate) combined: CombinedTally,
    /// Observations with neither a DNS result nor a trace.
    pub(crate) pings: usize,
    /// Vantage points whose position is only the centre of a country.
    pub(crate) doubtful_positions: usize,
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct DnsTally {
    pub(crate) identifier: usize,
    pub(crate) no_identifier: usize,
    pub(crate) other_query: usize,
    pub(crate) no_reply: usize,
    pub(crate) not_sent: usize,
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct TraceTally {
    pub(crate) router: usize,
    pub(crate) several_routers: usize,
    pub(crate) silent_router: usize,
    pub(crate) no_reply: usize,
    pub(crate) another_target: usize,
    pub(crate) adjacent: usize,
}

/// After pairing, so a DNS result and its trace count once.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct CombinedTally {
    pub(crate) identifier_and_router: usize,
    pub(crate) identifier_only: usize,
    pub(crate) router_only: usize,
    pub(crate) neither: usize,
    pub(crate) identifier_changed: usize,
}

impl Tally {
    pub(crate) fn of(service: &Service<'_>) -> Self {
        let mut tally = Self {
            total: service.observations.len(),
            vantage_points: service.vantage_points.len(),
            doubtful_positions: service.doubtful_positions,
            ..Self::default()
        };
        for observation in service.observations {
            if let Some(dns) = &observation.dns {
                *match dns.outcome {
                    DnsOutcome::Answered if dns.identifiers.is_empty() => {
                        &mut tally.dns.no_identifier
                    }
                    DnsOutcome::Answered => &mut tally.dns.identifier,
                    DnsOutcome::AnsweredOther => &mut tally.dns.other_query,
                    DnsOutcome::NoReply => &mut tally.dns.no_reply,
                    DnsOutcome::NotSent => &mut tally.dns.not_sent,
                } += 1;
                tally.combined.identifier_changed +=
                    usize::from(dns.by_server.iter().any(|server| !server.on_route));
            }
            if let Some(trace) = &observation.trace {
                *match trace.outcome {
                    TraceOutcome::Router => &mut tally.traces.router,
                    TraceOutcome::SeveralRouters => &mut tally.traces.several_routers,
                    TraceOutcome::SilentRouter => &mut tally.traces.silent_router,
                    TraceOutcome::NoReply => &mut tally.traces.no_reply,
                    TraceOutcome::AnotherTarget => &mut tally.traces.another_target,
                    TraceOutcome::Adjacent => &mut tally.traces.adjacent,
                } += 1;
            }
            tally.pings += usize::from(observation.dns.is_none() && observation.trace.is_none());
        }
        for sighting in service
            .sightings
            .iter()
            .filter(|sighting| !sighting.unsteady && sighting.turn == 0)
        {
            *match (sighting.identifiers, sighting.routers()) {
                ([_, ..], [_]) => &mut tally.combined.identifier_and_router,
                ([_, ..], _) => &mut tally.combined.identifier_only,
                ([], [_]) => &mut tally.combined.router_only,
                ([], _) => &mut tally.combined.neither,
            } += 1;
        }
        tally
    }
}
