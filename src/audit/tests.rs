//! A small honest service for the checks' tests to break.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

pub(super) use super::dnssec::tests::{SIGNER, Signer, answer, record};
use super::{Audit, Reference, Standards, Trust, audit_with};
pub(super) use super::{Blame, Check, Kind, Severity};
use crate::discovery::{Analysis, Knowledge};
use crate::formats::reference::gazetteer::GAZETTEER;
pub(super) use crate::model::*;

const fn address(a: u8, b: u8, c: u8, d: u8) -> IpAddr {
    IpAddr::V4(Ipv4Addr::new(a, b, c, d))
}

pub(super) const NOW: Time = Time(1_767_268_800);
pub(super) const SERVICE: IpAddr = address(192, 0, 2, 53);
pub(super) const SECOND: IpAddr = address(198, 51, 100, 53);
pub(super) const FIRST_HOP: IpAddr = address(10, 0, 0, 1);
pub(super) const SYD: IpAddr = address(198, 18, 5, 1);
pub(super) const ELSEWHERE: IpAddr = address(203, 0, 113, 1);
pub(super) const ORIGIN: u32 = 64500;

pub(super) fn site(name: &str) -> (IpAddr, Position) {
    let (number, latitude, longitude) = match name {
        "ams" => (1, 52.3, 4.8),
        "fra" => (2, 50.0, 8.6),
        "iad" => (3, 38.9, -77.5),
        "lax" => (4, 33.9, -118.4),
        _ => (5, -33.9, 151.2),
    };
    (
        address(198, 18, number, 1),
        Position::new(latitude, longitude).unwrap(),
    )
}

#[derive(Default)]
pub(super) struct World {
    sites: Vec<&'static str>,
    pub(super) observations: Observations,
    pub(super) truth: Truth,
    pub(super) reference: Reference,
    pub(super) anchors: Vec<(String, Anchor)>,
    pub(super) primary: Option<IpAddr>,
    pub(super) max_age: Option<u32>,
    routing: Option<Routing>,
}

impl World {
    pub(super) fn new() -> Self {
        Self::of(&["ams", "fra", "syd"], 3)
    }

    /// Each site has a node, and vantage points such as `ams-0` that reach it on two flows.
    pub(super) fn of(sites: &[&'static str], vantage_points: usize) -> Self {
        let mut world = Self {
            sites: sites.to_vec(),
            ..Self::default()
        };
        for (town, flow) in sites
            .iter()
            .flat_map(|town| (0..2 * vantage_points).map(move |n| (town, n)))
        {
            let (router, position) = site(town);
            let point = VantagePoint(format!("{town}-{}", flow / 2).into());
            let mut one = Observation::new(point, Some(NOW));
            (one.origin, one.position) = (flow as u32, Some(position));
            one.trace = Some(trace(&[FIRST_HOP, router, SERVICE]));
            one.dns = Some(Dns::new(DnsOutcome::Answered));
            dns(&mut one).rtt = Rtt::from_ms(5.0);
            dns(&mut one).header = Some(Header {
                rcode: Rcode::NOERROR,
                recursion_available: false,
            });
            name(&mut one, &format!("ns1.{town}.example.net"));
            *zone(&mut one) = ZoneView {
                name: "example.".into(),
                serial: Some(Serial(7)),
                serial_held: true,
                authoritative: true,
                soa: records("ns1.example. ops.example."),
                ns: records("ns1.example. ns2.example."),
                ..ZoneView::default()
            };
            world.observations.push(SERVICE, one);
        }
        world.observations.settle();
        world
    }

    pub(super) fn with_second_address(mut self) -> Self {
        let copy = self.observations.services[&SERVICE].clone();
        self.observations.services.insert(SECOND, copy);
        self
    }

    /// The operator lists every node with its names, router, position and origin.
    pub(super) fn list(mut self) -> Self {
        let entry = |&town: &&str| TruthEntry {
            identifiers: vec![Glob::new(&format!("*.{town}.example.net"))],
            routers: vec![site(town).0.into()],
            position: Some(site(town).1),
            origins: vec![Asn(ORIGIN)],
            ..TruthEntry::named(town)
        };
        self.truth.entries = self.sites.iter().map(entry).collect();
        self
    }

    /// The service as it now is becomes the earlier run.
    pub(super) fn with_baseline(mut self) -> Self {
        self.reference = self.audit().learned;
        self
    }

    /// Every node serves the zone as [`SIGNER`] signs it, and the user has that key's DS record.
    pub(super) fn signed(mut self) -> Self {
        self.change("", |one| signs(one, SIGNER, &[]));
        self.anchors = vec![SIGNER.anchor()];
        self
    }

    /// Audits it as a monitor would, and lets some seconds pass.
    pub(super) fn pass(&mut self, seconds: u32) {
        self.learn(Trust::Baseline, seconds);
    }

    /// As [`Self::pass`], but nobody vouches for the run.
    pub(super) fn monitor(&mut self, seconds: u32) {
        self.learn(Trust::Passed, seconds);
    }

    fn learn(&mut self, trust: Trust, seconds: u32) {
        let learned = self.audit_trusting(&Check::ALL, trust).learned;
        let times = learned.services.values().filter_map(|service| service.time);
        let now = times.max().unwrap_or(Time(0));
        self.reference.absorb(learned, now);
        self.change("", |one| {
            one.time = one.time.map(|time| Time(time.0 + seconds))
        });
    }

    /// A peer in a network of its own has a route to the service.
    pub(super) fn announce(&mut self, origin: u32, peer: u8) {
        let routing = self.routing.get_or_insert_with(|| Routing {
            routes: RouteTable::default(),
            baseline: RouteTable::default(),
            vrps: None,
        });
        let update = crate::model::Update {
            prefix: "192.0.2.0/24".parse().unwrap(),
            peer: (address(10, 1, 0, peer), Asn(peer.into())),
            path_id: None,
            time: Some(NOW),
        };
        routing
            .routes
            .announce(update, &[Asn(origin)], Default::default());
    }

    /// Changes what the vantage points whose names start like this see at every address.
    pub(super) fn change(&mut self, start: &str, change: impl Fn(&mut Observation)) {
        self.change_at(SERVICE, start, &change);
        self.change_at(SECOND, start, &change);
    }

    pub(super) fn change_at(
        &mut self,
        service: IpAddr,
        start: &str,
        change: impl Fn(&mut Observation),
    ) {
        let all = self
            .observations
            .services
            .get_mut(&service)
            .into_iter()
            .flatten();
        all.filter(|one| one.vantage_point.0.starts_with(start))
            .for_each(change);
    }

    pub(super) fn analyse<T>(&self, work: impl FnOnce(&Analysis<'_>) -> T) -> T {
        work(&Analysis::new(
            &self.observations,
            &Knowledge::new(&[], &GAZETTEER),
        ))
    }

    pub(super) fn audit_with(&self, checks: &[Check]) -> Audit {
        self.audit_trusting(checks, Trust::Baseline)
    }

    fn audit_trusting(&self, checks: &[Check], trust: Trust) -> Audit {
        let standards = Standards {
            truth: &self.truth,
            reference: &self.reference,
            anchors: &self.anchors,
            routing: self.routing.as_ref(),
            update_time: 3600,
            primary: self.primary,
            max_age: self.max_age,
        };
        self.analyse(|analysis| audit_with(checks, analysis, &standards, Some(trust)))
    }

    pub(super) fn audit(&self) -> Audit {
        self.audit_with(&Check::ALL)
    }

    /// Each with its vantage points, such as `warning lame: syd-0 syd-1`.
    pub(super) fn findings(&self) -> Vec<String> {
        let describe = |one: &super::Finding| {
            let points = some_of(&one.vantage_points, usize::MAX).replace(',', "");
            format!("{} {}: {points}", one.severity.name(), one.kind.name())
        };
        self.audit().findings.iter().map(describe).collect()
    }

    pub(super) fn kinds(&self) -> Vec<Kind> {
        self.audit().findings.iter().map(|one| one.kind).collect()
    }

    pub(super) fn severities(&self) -> Vec<Severity> {
        self.audit()
            .findings
            .iter()
            .map(|one| one.severity)
            .collect()
    }

    /// What one check alone says of each row of the first service, by name. The row without one is last.
    pub(super) fn verdicts(&self, check: Check) -> String {
        let mut nodes = self.audit_with(&[check]).services.swap_remove(0).nodes;
        nodes.sort_by_key(|node| (node.name.is_none(), node.name.clone()));
        let verdicts = nodes
            .iter()
            .map(|node| node.results[check as usize].verdict().name());
        verdicts.collect::<Vec<_>>().join(" ")
    }
}

pub(super) fn dns(one: &mut Observation) -> &mut Dns {
    one.dns.as_mut().unwrap()
}

pub(super) fn zone(one: &mut Observation) -> &mut ZoneView {
    Arc::make_mut(dns(one).zone.get_or_insert_default())
}

pub(super) fn name(one: &mut Observation, name: &str) {
    dns(one).identifiers = [Identifier::new(name.as_bytes()).unwrap()].into();
}

pub(super) fn records(content: &str) -> Option<Arc<RecordSet>> {
    Some(Arc::new(RecordSet {
        content: content.to_owned(),
    }))
}

/// A trace on the flow, through these hops and then through silence.
pub(super) fn trace(path: &[IpAddr]) -> Trace {
    let hop = |ttl: u8| {
        let from = path.get(usize::from(ttl) - 1).copied();
        Hop {
            ttl,
            kind: from.map_or(HopKind::Silence, |_| HopKind::TimeExceeded),
            from,
            rtt: None,
        }
    };
    Trace::from_hops(SERVICE, &[1, 2, 3, 4].map(hop), Pairing::Strong)
}

pub(super) fn dies_after(one: &mut Observation, path: &[IpAddr]) {
    one.dns = Some(Dns::new(DnsOutcome::NoReply));
    dns(one).tries = 3;
    one.trace = Some(trace(path));
}

/// The first hop says that there is no route.
pub(super) fn is_rejected(one: &mut Observation) {
    dies_after(one, &[FIRST_HOP; 4]);
}

pub(super) fn refuses(one: &mut Observation) {
    let failure = Some(("example.".into(), ZoneFailure::Error(Rcode(5))));
    dns(one).zone = None;
    dns(one).answers = Some(Arc::new(Answers {
        failure,
        ..Answers::default()
    }));
}

pub(super) fn offers_recursion(one: &mut Observation) {
    dns(one).header.as_mut().unwrap().recursion_available = true;
}

/// Gives this address for a check name, or SERVFAIL for an empty one.
pub(super) fn answers(one: &mut Observation, address: &str) {
    let records: Vec<_> = address
        .lines()
        .map(|at| format!("www.example. A {at}"))
        .collect();
    let checks = vec![Answer {
        question: "www.example. A".into(),
        rcode: if records.is_empty() {
            Rcode::SERVFAIL
        } else {
            Rcode::NOERROR
        },
        records,
        glue: Vec::new(),
        is_referral: false,
    }];
    dns(one).answers = Some(Arc::new(Answers {
        checks,
        ..Answers::default()
    }));
}

pub(super) fn signed_until(one: &mut Observation, expiration: u32) {
    let (inception, expiration) = (Time(expiration - 30 * DAY), Time(expiration));
    zone(one).soa_signed = Some(SignaturePeriod {
        inception,
        expiration,
    });
}

/// Serves the apex as `signer` signs it, and publishes the keys of `others` too.
pub(super) fn signs(one: &mut Observation, signer: Signer, others: &[Signer]) {
    let soa = answer(
        "example. SOA",
        signer.sign(&["example. SOA ns1.example. ops.example. 7 1 1 1 1"]),
    );
    let name_servers = answer("example. NS", signer.sign(&["example. NS ns1.example."]));
    zone(one).soa_signed = soa.signed;
    dns(one).responses = [soa, name_servers, signer.keys(others)].into();
}

/// Adds a reply, in the place of any other to its question.
pub(super) fn replies(one: &mut Observation, response: &Arc<Response>) {
    let others = dns(one)
        .responses
        .iter()
        .filter(|other| other.question != response.question);
    dns(one).responses = others.chain([response]).cloned().collect();
}

/// Gives an address for the check name, with the signature of `signed_address`.
pub(super) fn answers_signed(one: &mut Observation, address: &str, signed_address: &str) {
    let mut records = SIGNER.sign(&[&format!("www.example. A {signed_address}")]);
    records[0] = record(&format!("www.example. A {address}"));
    answers(one, address);
    replies(one, &answer("www.example. A", records));
}
