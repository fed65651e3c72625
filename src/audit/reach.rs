//! `unreachable`: a vantage point that reaches other services, but not this one.

use std::collections::HashSet;

use super::{Case, Kind};
use crate::discovery::sighting::got_no_reply;
use crate::model::{Dns, DnsOutcome, Observations, VantagePoint, plural};

/// The vantage points that got a DNS answer from some service, with whether that was over IPv4.
pub(super) struct Reach<'a> {
    working: HashSet<(&'a VantagePoint, bool)>,
    services: usize,
}

impl<'a> Reach<'a> {
    pub(super) fn of(observations: &'a Observations) -> Self {
        let mut working = HashSet::new();
        for (service, all) in &observations.services {
            let answered = all
                .iter()
                .filter(|one| one.dns.as_ref().is_some_and(Dns::answered));
            working.extend(answered.map(|one| (&one.vantage_point, service.is_ipv4())));
        }
        Self {
            working,
            services: observations.services.len(),
        }
    }

    pub(super) fn check(&self, case: &mut Case<'_>) {
        if self.services == 1 {
            return case.note("unreachable: only one service was measured");
        }
        let service = case.service;
        let (mut members, mut start, mut reaching) = (Vec::new(), 0, 0);
        for own in service.sightings.chunk_by(|a, b| a.point == b.point) {
            let indices = start..start + own.len();
            start = indices.end;
            let results = || own.iter().filter_map(|sighting| sighting.dns);
            if results().any(Dns::answered) {
                reaching += 1;
            } else if self
                .working
                .contains(&(service.vantage_point(&own[0]), service.address.is_ipv4()))
            {
                if got_no_reply(results(), service.vantage_points.len()) {
                    members.extend(indices);
                } else if results().any(|dns| dns.outcome == DnsOutcome::NoReply) {
                    case.note(
                        "unreachable, where too few queries failed to rule out a lost packet",
                    );
                }
            }
        }
        if !members.is_empty() {
            let evidence = vec![
                "every query went unanswered, while other services answered the same vantage points".to_owned(),
                format!("{} answered {}", service.address, plural(reaching, "other vantage point")),
            ];
            case.report(Kind::Unreachable, &members, evidence);
        }
    }
}
