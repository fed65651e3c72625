//! Pairs each vantage point's DNS results with its traces.

use std::net::IpAddr;

use super::thresholds::LOCAL_DELAY_MS;
use crate::model::{
    Answer, Answers, Disc, Dns, DnsOutcome, Gazetteer, Identifier, Observation, Pairing, Position,
    Rtt, ServerReplies, Time, Trace, VantagePoint, ZoneView, is_public,
};

/// One-off Atlas measurements are often started hours apart, and most routes hold for days.
pub(crate) const DEFAULT_PAIRING_WINDOW: u32 = 6 * 3600;

/// Bounds the pairs that rows without times can make.
const MAX_UNTIMED_PARTNERS: usize = 64;

/// What one vantage point saw of one node: a DNS result, a trace, or a pair of them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sighting<'a> {
    /// An index into [`Service::vantage_points`].
    pub(crate) point: u32,
    pub(crate) time: Option<Time>,
    pub(crate) position: Option<Position>,
    pub(crate) identifiers: &'a [Identifier],
    pub(crate) dns: Option<&'a Dns>,
    pub(crate) trace: Option<&'a Trace>,
    pub(crate) pairing: Pairing,
    /// To whatever gave the identifier; without one, to the end of the trace.
    pub(crate) rtt: Option<Rtt>,
    /// The route changed within the flow, so this part of it is not paired with the others.
    pub(crate) unsteady: bool,
    /// Counts from zero through the servers that took turns on one flow. Their sightings are adjacent.
    pub(crate) turn: u16,
    /// It is from the newer of two runs that were joined.
    pub(crate) is_new: bool,
}

impl<'a> Sighting<'a> {
    fn of(point: u32, observation: &'a Observation) -> Self {
        let (dns, trace) = (observation.dns.as_ref(), observation.trace.as_ref());
        let service_rtt = trace.and_then(|trace| trace.service_rtt);
        Self {
            point,
            time: observation.time,
            position: observation.position,
            identifiers: observation.identifiers(),
            dns,
            trace,
            pairing: trace.map_or(Pairing::Weak, |trace| trace.pairing),
            rtt: dns
                .and_then(|dns| dns.rtt)
                .or(service_rtt)
                .or(observation.ping),
            unsteady: false,
            turn: 0,
            is_new: false,
        }
    }

    pub(crate) fn routers(&self) -> &'a [IpAddr] {
        self.trace.map_or(&[], Trace::routers)
    }

    /// A private router means something only to the vantage point that saw it.
    pub(crate) fn public_routers(&self) -> impl Iterator<Item = IpAddr> + use<'a> {
        self.routers().iter().copied().filter(|&at| is_public(at))
    }

    pub(crate) fn disc(&self) -> Option<Disc> {
        Some(Disc {
            rtt: self.rtt?,
            centre: self.position?,
        })
    }

    /// A slow last link leaves town, so the router is not at the node.
    pub(crate) fn ends_in_long_link(&self) -> bool {
        let rtts = self
            .trace
            .and_then(|trace| trace.service_rtt.zip(trace.last_hop_rtt));
        rtts.is_some_and(|(service, router)| service.ms() - router.ms() > LOCAL_DELAY_MS.get())
    }

    /// The server was asked who it is, and answered without saying.
    pub(crate) fn is_anonymous(&self) -> bool {
        let answered = self
            .dns
            .is_some_and(|dns| dns.outcome == DnsOutcome::Answered);
        answered && self.identifiers.is_empty()
    }

    /// The server was asked for its name on the traced flow, so even a refusal belongs to this router.
    pub(crate) fn tells_its_server(&self) -> bool {
        self.pairing == Pairing::Strong && (self.is_anonymous() || !self.identifiers.is_empty())
    }

    pub(crate) fn recursion_available(&self) -> Option<bool> {
        Some(self.dns?.header?.recursion_available)
    }

    pub(crate) fn zone(&self) -> Option<&'a ZoneView> {
        self.dns?.zone.as_deref()
    }

    /// What it said of the zone, if it claimed authority.
    pub(crate) fn served_zone(&self) -> Option<&'a ZoneView> {
        self.zone().filter(|zone| zone.authoritative)
    }

    pub(crate) fn answers(&self) -> Option<&'a Answers> {
        self.dns?.answers.as_deref()
    }

    /// Its answers for check names.
    pub(crate) fn check_answers(&self) -> &'a [Answer] {
        self.answers().map_or(&[], |answers| &answers.checks)
    }

    pub(crate) fn zone_name(&self) -> Option<&'a str> {
        self.dns?.zone_name()
    }

    /// Its routers, or what answered last where its trace died.
    pub(crate) fn last_router(&self) -> &'a [IpAddr] {
        let trace = self.trace.filter(|trace| trace.gap == 0);
        trace.map_or(&[], |trace| &trace.last_hop)
    }
}

/// One service's observations and the sightings made from them.
pub(crate) struct Service<'a> {
    pub(crate) address: IpAddr,
    pub(crate) observations: &'a [Observation],
    /// Sorted.
    pub(crate) vantage_points: Vec<&'a VantagePoint>,
    /// Those of one vantage point are adjacent.
    pub(crate) sightings: Vec<Sighting<'a>>,
    /// For each vantage point, its least time to the service by anything but DNS.
    pub(crate) path_rtts: Vec<Option<Rtt>>,
    /// The vantage points whose position is only the centre of a country, and is not used.
    pub(crate) doubtful_positions: usize,
}

impl<'a> Service<'a> {
    /// The observations must be sorted.
    pub(crate) fn new(
        address: IpAddr,
        observations: &'a [Observation],
        window: u32,
        gazetteer: &Gazetteer,
    ) -> Self {
        let mut service = Self {
            address,
            observations,
            vantage_points: Vec::new(),
            sightings: Vec::with_capacity(observations.len()),
            path_rtts: Vec::new(),
            doubtful_positions: 0,
        };
        for own in observations.chunk_by(|a, b| a.vantage_point == b.vantage_point) {
            let point = service.vantage_points.len() as u32;
            service.vantage_points.push(&own[0].vantage_point);
            let path_rtt = |one: &Observation| {
                one.trace
                    .as_ref()
                    .and_then(|trace| trace.service_rtt)
                    .or(one.ping)
            };
            service
                .path_rtts
                .push(own.iter().filter_map(path_rtt).min());
            let first = service.sightings.len();
            service.add(point, own, window);
            service.settle_position(first, own, gazetteer);
        }
        service
    }

    /// Two runs as one, each paired by itself.
    pub(crate) fn joined(old: &Self, new: &Self) -> Self {
        let mut vantage_points = [&old.vantage_points[..], &new.vantage_points].concat();
        vantage_points.sort_unstable();
        vantage_points.dedup();
        let mut path_rtts = vec![None; vantage_points.len()];
        let mut sightings = Vec::new();
        for (run, is_new) in [(old, false), (new, true)] {
            for sighting in &run.sightings {
                let point =
                    vantage_points.partition_point(|&point| point < run.vantage_point(sighting));
                path_rtts[point] = path_rtts[point]
                    .into_iter()
                    .chain(run.path_rtts[sighting.point as usize])
                    .min();
                sightings.push(Sighting {
                    point: point as u32,
                    is_new,
                    ..*sighting
                });
            }
        }
        sightings.sort_by_key(|sighting| sighting.point);
        Self {
            vantage_points,
            sightings,
            path_rtts,
            ..*new
        }
    }

    pub(crate) fn vantage_point(&self, sighting: &Sighting<'_>) -> &'a VantagePoint {
        self.vantage_points[sighting.point as usize]
    }

    fn add(&mut self, point: u32, own: &'a [Observation], window: u32) {
        let first = self.sightings.len();
        let mut traces = Vec::new();
        for observation in own {
            let sighting = Sighting::of(point, observation);
            match &observation.dns {
                Some(dns) if !dns.by_server.is_empty() => {
                    self.add_servers(sighting, &dns.by_server)
                }
                None if sighting.trace.is_some() => traces.push(sighting),
                _ => self.sightings.push(sighting),
            }
        }
        if !traces.is_empty() {
            self.pair(first, traces, window);
        }
    }

    /// A position that one row gives holds for the vantage point's other rows too.
    fn settle_position(&mut self, first: usize, own: &[Observation], gazetteer: &Gazetteer) {
        let position = own.iter().find_map(|observation| observation.position);
        let is_doubtful = position.is_some_and(|at| gazetteer.is_country_centre(at));
        self.doubtful_positions += usize::from(is_doubtful);
        for sighting in &mut self.sightings[first..] {
            sighting.position = sighting.position.or(position).filter(|_| !is_doubtful);
        }
    }

    /// Makes a sighting of each server that answered one flow. Only those on its route get the trace.
    fn add_servers(&mut self, flow: Sighting<'a>, servers: &'a [ServerReplies]) {
        let of = |server: &'a ServerReplies| Sighting {
            identifiers: &server.dns.identifiers,
            dns: Some(&server.dns),
            trace: flow.trace.filter(|_| server.on_route),
            rtt: server.dns.rtt,
            unsteady: !server.on_route,
            ..flow
        };
        let on_route = servers.iter().filter(|server| server.on_route);
        let turns = (0..)
            .zip(on_route)
            .map(|(turn, server)| Sighting { turn, ..of(server) });
        self.sightings.extend(turns);
        let off_route = servers.iter().filter(|server| !server.on_route);
        self.sightings.extend(off_route.map(of));
        if flow.trace.is_some() && servers.iter().all(|server| !server.on_route) {
            self.sightings.push(Sighting {
                identifiers: &[],
                dns: None,
                rtt: None,
                unsteady: true,
                ..flow
            });
        }
    }

    /// Gives each trace to the DNS result nearest in time, if it can to one with an identifier.
    fn pair(&mut self, first: usize, traces: Vec<Sighting<'a>>, window: u32) {
        let mut ranks: [Vec<(Option<Time>, usize)>; 3] = Default::default();
        for (index, sighting) in self.sightings.iter().enumerate().skip(first) {
            if sighting.trace.is_none()
                && !sighting.unsteady
                && sighting.dns.is_some_and(Dns::answered)
            {
                let rank = match sighting.identifiers {
                    [_, ..] => 0,
                    [] if sighting.is_anonymous() => 1,
                    [] => 2,
                };
                ranks[rank].push((sighting.time, index));
            }
        }
        for trace in traces {
            let partners = (ranks.iter())
                .map(|results| self.partners(results, trace.time, window))
                .find(|partners| !partners.is_empty());
            let Some(partners) = partners else {
                self.sightings.push(trace);
                continue;
            };
            let pairing = if partners.len() > 1 {
                Pairing::Ambiguous
            } else {
                Pairing::Weak
            };
            for index in partners {
                let result = self.sightings[index];
                let pair = Sighting {
                    trace: trace.trace,
                    pairing,
                    rtt: if result.identifiers.is_empty() {
                        trace.rtt.or(result.rtt)
                    } else {
                        result.rtt
                    },
                    ..result
                };
                match result.trace {
                    None => self.sightings[index] = pair,
                    Some(_) => self.sightings.push(pair),
                }
            }
        }
    }

    /// `results` are sorted by time, with the untimed first. Each partner has other identifiers.
    fn partners(
        &self,
        results: &[(Option<Time>, usize)],
        time: Option<Time>,
        window: u32,
    ) -> Vec<usize> {
        let mut chosen = if time.is_none() {
            results.to_vec()
        } else {
            Vec::new()
        };
        if let Some(time) = time {
            let (untimed, timed) =
                results.split_at(results.partition_point(|result| result.0.is_none()));
            let distance =
                |result: &&(Option<Time>, usize)| result.0.map_or(0, |at| at.seconds_from(time));
            let next = timed.partition_point(|result| result.0 < Some(time));
            let nearest = timed[next.saturating_sub(1)..]
                .iter()
                .take(2)
                .min_by_key(distance);
            chosen.extend(nearest.filter(|result| distance(result) <= window));
            chosen.extend(untimed);
        }
        let mut partners: Vec<usize> = chosen.into_iter().map(|(_, index)| index).collect();
        partners.sort_by_key(|&index| self.sightings[index].identifiers);
        partners.dedup_by_key(|index| self.sightings[*index].identifiers);
        partners.truncate(MAX_UNTIMED_PARTNERS);
        partners
    }
}

/// Whether all of a vantage point's queries went unanswered, and too many of them for chance.
///
/// About one query in a hundred is lost, so more vantage points need more failures each.
pub(crate) fn got_no_reply<'a>(
    results: impl Iterator<Item = &'a Dns> + Clone,
    vantage_points: usize,
) -> bool {
    let needed = if vantage_points <= 100 { 2 } else { 3 };
    let failed = results
        .clone()
        .filter(|dns| dns.outcome == DnsOutcome::NoReply);
    failed.map(|dns| usize::from(dns.tries)).sum::<usize>() >= needed
        && !results.into_iter().any(Dns::answered)
}

/// The number of distinct vantage points among some sightings.
pub(crate) fn count_vantage_points(seen_from: impl IntoIterator<Item = u32>) -> usize {
    let mut all: Vec<u32> = seen_from.into_iter().collect();
    all.sort_unstable();
    all.dedup();
    all.len()
}

/// Counts distinct vantage points while walking through a service's sightings in their order.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Support {
    pub(crate) count: usize,
    last: Option<u32>,
}

impl Support {
    pub(crate) fn add(&mut self, point: u32) {
        self.count += usize::from(self.last.replace(point) != Some(point));
    }
}
