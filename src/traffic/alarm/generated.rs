//! Three days of generated traffic at seven nodes, honest or with faults, and what is said of it.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;

use super::*;
use crate::model::{
    ClientIndex, ClientPath, HOUR, IndexedSample, Location, Locator, Origins, Position, Route, Rtt,
    ServiceIndex, Traffic,
};
use crate::traffic::clients::LocatedTraffic;
use crate::traffic::findings;

const START: u32 = 1_767_225_600;
const DAY: u32 = 24 * HOUR;
const SERVICE: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 53));
const LIMITS: AlarmLimits = AlarmLimits {
    window: DEFAULT_WINDOW,
    min_samples: 30,
    threshold_ms: None,
    jump: DEFAULT_JUMP,
};

/// Latitude, longitude, country and blocks of each region. The first seven have a node.
const REGIONS: [(f64, f64, &[u8; 2], usize); 10] = [
    (52.3, 4.8, b"NL", 300),
    (39.0, -77.5, b"US", 200),
    (34.0, -118.4, b"US", 90),
    (1.4, 104.0, b"SG", 60),
    (35.7, 139.8, b"JP", 40),
    (-23.4, -46.5, b"BR", 25),
    (-33.9, 151.2, b"AU", 15),
    (19.1, 72.9, b"IN", 50),
    (-26.1, 28.2, b"ZA", 25),
    (4.7, -74.1, b"CO", 25),
];
const NODES: usize = 7;
const CLOUD: u32 = 64_500;

fn position(region: usize) -> Position {
    Position::new(REGIONS[region].0, REGIONS[region].1).unwrap()
}

fn fibre_ms(region: usize, node: usize) -> f64 {
    position(region).km_to(position(node)) * 0.016
}

#[derive(Clone, Copy, PartialEq)]
enum Access {
    Fixed,
    Mobile,
    Satellite,
    HealthCheck,
}

struct Network {
    region: usize,
    asn: u32,
    access: Access,
    last_mile_ms: f64,
    node: usize,
    /// Some blocks send a part of their queries to a second node.
    second_node: Option<usize>,
    hosts: u32,
    /// Handshakes in five minutes, at the busiest hour.
    rate: f64,
}

struct World(Vec<Network>);

/// It may change a handshake's node and RTT, given the network and the seconds since the start.
type Fault<'a> = &'a dyn Fn(&Network, u32, &mut (usize, f64));

fn normal(random: &mut ChaCha8Rng) -> f64 {
    (0..12).map(|_| random.random::<f64>()).sum::<f64>() - 6.0
}

fn address(network: usize, host: u32) -> IpAddr {
    Ipv4Addr::from_bits(0x0a00_0001 + 256 * network as u32 + host).into()
}

impl World {
    fn new(random: &mut ChaCha8Rng) -> Self {
        let mut networks = Vec::new();
        for (region, &(.., blocks)) in REGIONS.iter().enumerate() {
            let mut nodes = Vec::from_iter(0..NODES);
            nodes.sort_by(|&a, &b| fibre_ms(region, a).total_cmp(&fibre_ms(region, b)));
            let own_as = |number: u32| 65_000 + 100 * region as u32 + number;
            for _ in 0..blocks {
                let (access, asn, last_mile_ms) = match random.random_range(0..100) {
                    0..12 => (Access::Fixed, CLOUD, 2.0),
                    12..24 => (Access::Mobile, own_as(98), random.random_range(45.0..110.0)),
                    24..28 => (Access::Satellite, own_as(99), 600.0),
                    _ => (
                        Access::Fixed,
                        own_as(random.random_range(0..6)),
                        random.random_range(3.0..35.0),
                    ),
                };
                networks.push(Network {
                    region,
                    asn,
                    access,
                    last_mile_ms,
                    node: nodes[0],
                    second_node: random.random_bool(0.02).then_some(nodes[1]),
                    hosts: if asn == CLOUD {
                        30
                    } else {
                        random.random_range(1..5)
                    },
                    rate: (0.25 / random.random::<f64>().powf(0.7)).min(15.0),
                });
            }
        }
        networks.extend((0..NODES).step_by(2).map(|node| Network {
            region: node,
            asn: 64_496,
            access: Access::HealthCheck,
            last_mile_ms: 0.1,
            node,
            second_node: None,
            hosts: 1,
            rate: 30.0,
        }));
        Self(networks)
    }

    fn samples(
        &self,
        random: &mut ChaCha8Rng,
        seconds: u32,
        fault: Fault<'_>,
    ) -> Vec<(NodeIndex, Sample)> {
        let mut samples = Vec::new();
        for start in (0..seconds).step_by(300) {
            for (index, network) in self.0.iter().enumerate() {
                let local_hour = f64::from(start) / 3600.0 + REGIONS[network.region].1 / 15.0;
                let awake =
                    0.55 + 0.45 * (std::f64::consts::TAU * (local_hour - 15.0) / 24.0).cos();
                let rate = network.rate
                    * if network.access == Access::HealthCheck {
                        1.0
                    } else {
                        awake
                    };
                for _ in 0..(rate + random.random::<f64>()) as usize {
                    let time = start + random.random_range(0..300);
                    let node = network
                        .second_node
                        .filter(|_| random.random_bool(0.3))
                        .unwrap_or(network.node);
                    let spread = if network.access == Access::Mobile {
                        0.35
                    } else {
                        0.06
                    };
                    let mut ms = fibre_ms(network.region, node)
                        + network.last_mile_ms * (spread * normal(random)).exp();
                    if random.random_bool(0.05) {
                        ms += (20.0 / random.random::<f64>()).min(3000.0);
                    }
                    let mut route = (node, ms);
                    fault(network, time, &mut route);
                    let sample = Sample {
                        time: u64::from(START + time) * 1_000_000,
                        client: address(index, random.random_range(0..network.hosts)).into(),
                        service: SERVICE,
                        rtt: Rtt::from_ms(route.1).unwrap(),
                    };
                    samples.push((NodeIndex(route.0), sample));
                }
            }
        }
        samples.sort_by_key(|(_, sample)| sample.time);
        samples
    }

    fn network(&self, client: IpNet) -> &Network {
        let IpAddr::V4(address) = client.addr() else {
            unreachable!()
        };
        &self.0[(address.to_bits() - 0x0a00_0000) as usize / 256]
    }

    fn watch(&self, samples: &[(NodeIndex, Sample)]) -> Vec<Alert> {
        let mut detector = Detector::default();
        for node in 0..NODES {
            detector.node(&node.to_string());
        }
        detector.take(samples, &LIMITS, &|client| {
            (self.network(client).asn == CLOUD).then_some(Asn(CLOUD))
        })
    }

    fn findings(
        &self,
        samples: &[(NodeIndex, Sample)],
        has_places: bool,
    ) -> Vec<findings::Finding> {
        let clients =
            std::collections::BTreeSet::from_iter(samples.iter().map(|(_, sample)| sample.client));
        let clients = Vec::from_iter(clients);
        let indexed = |&(node, sample): &(NodeIndex, Sample)| {
            let client = ClientIndex(clients.binary_search(&sample.client).unwrap() as u32);
            let path = ClientPath {
                client,
                service: ServiceIndex(0),
                node,
            };
            IndexedSample {
                time: Time(seconds(&sample)),
                path,
                rtt: sample.rtt,
            }
        };
        let traffic = Traffic {
            nodes: (0..NODES).map(|node| node.to_string()).collect(),
            services: vec![SERVICE],
            samples: samples.iter().map(indexed).collect(),
            clients,
            ..Traffic::default()
        };
        let route = |(index, network): (usize, &Network)| {
            Route::new(address(index, 0), address(index, 250), Asn(network.asn))
        };
        let origins = Origins::new(
            self.0.iter().enumerate().map(route).collect(),
            HashMap::new(),
        );
        findings::find(&LocatedTraffic::new(
            traffic,
            Some(&origins),
            has_places.then_some(self as &dyn Locator),
        ))
    }
}

impl Locator for World {
    fn locate(&self, client: IpNet) -> Location {
        let region = self.network(client).region;
        Location {
            position: Some(position(region)),
            country: Some(*REGIONS[region].2),
        }
    }
}

fn generate(seed: u64, seconds: u32, fault: Fault<'_>) -> (World, Vec<(NodeIndex, Sample)>) {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let world = World::new(&mut random);
    let samples = world.samples(&mut random, seconds, fault);
    (world, samples)
}

/// Each alert's start as its scope, the seconds since the beginning, and its jump.
fn starts(alerts: &[Alert]) -> Vec<(Scope, u32, Jump)> {
    let firing = alerts.iter().filter(|alert| alert.change.is_firing);
    firing
        .map(|alert| {
            (
                alert.scope,
                alert.change.time.0 - START,
                alert.change.jump.unwrap(),
            )
        })
        .collect()
}

#[test]
fn twenty_honest_worlds_give_at_most_one_alert_and_no_wrong_sure_cause() {
    let judge = |seed| {
        let (world, samples) = generate(seed, 3 * DAY, &|_, _, _| {});
        let mut sure = world.findings(&samples, seed % 2 == 0);
        // A region without a node is a distant land indeed, and a block's second node is a detour.
        sure.retain(|finding| {
            let is_right = |network: &Network| match finding.kind {
                findings::Kind::DistantLand => network.region >= NODES,
                findings::Kind::PreferCustomer => network
                    .second_node
                    .is_some_and(|node| node.to_string() == finding.node),
                _ => false,
            };
            let mut own = world
                .0
                .iter()
                .filter(|network| Some(Asn(network.asn)) == finding.asn);
            finding.cause_is_sure && !own.any(is_right)
        });
        (starts(&world.watch(&samples)), sure)
    };
    let (alerts, causes): (Vec<_>, Vec<_>) = (0..20u64).into_par_iter().map(judge).unzip();
    assert!(alerts.iter().flatten().count() <= 1, "{alerts:?}");
    assert!(causes.iter().all(Vec::is_empty), "{causes:?}");
}

#[test]
fn nineteen_in_twenty_leaks_are_caught_within_three_windows_and_told_once() {
    // From each region with a node to each far node, at all hours of the day.
    let pairs = (0..NODES).flat_map(|from| (0..NODES).map(move |to| (from, to)));
    let pairs = Vec::from_iter(
        pairs
            .filter(|&(from, to)| fibre_ms(from, to) > 100.0)
            .cycle()
            .take(120)
            .enumerate(),
    );
    let judge = |&(seed, (from, to)): &(usize, (usize, usize))| {
        let start = 3 * HOUR + (seed as u32 * 7919) % DAY;
        let (world, samples) = generate(seed as u64, start + 3 * HOUR, &|network, time, route| {
            if network.region == from
                && network.access != Access::HealthCheck
                && (start..start + HOUR).contains(&time)
            {
                *route = (to, route.1 + fibre_ms(from, to));
            }
        });
        let mut alerts = world.watch(&samples);
        alerts.retain(|alert| alert.scope == Scope::Node(NodeIndex(to)));
        let is_caught = starts(&alerts)
            .first()
            .is_some_and(|&(_, time, _)| (start..=start + 900).contains(&time));
        (is_caught, alerts.len() == 2, (from, to))
    };
    let results: Vec<_> = pairs.par_iter().map(judge).collect();
    let missed = Vec::from_iter(
        results
            .iter()
            .filter(|result| !result.0)
            .map(|result| result.2),
    );
    let not_once = Vec::from_iter(
        results
            .iter()
            .filter(|result| !result.1)
            .map(|result| result.2),
    );
    assert!(
        missed.len() <= 6 && not_once.len() <= 6,
        "{missed:?} {not_once:?}"
    );
}

#[test]
fn a_ramp_is_told_as_a_ramp_by_both_commands() {
    let (world, samples) = generate(1, 20 * HOUR, &|_, time, route| {
        route.1 += f64::from(time.saturating_sub(8 * HOUR)) / 240.0 * f64::from(route.0 == 1);
    });
    let alerts = starts(&world.watch(&samples));
    assert!(
        matches!(
            alerts[0],
            (
                Scope::Node(NodeIndex(1)),
                _,
                Jump {
                    onset: Onset::Ramp,
                    ..
                }
            )
        ),
        "{alerts:?}"
    );
    let found = world.findings(&samples, false);
    assert!(
        found
            .iter()
            .any(|finding| finding.kind == findings::Kind::Shift && finding.node == "1"),
        "{found:?}"
    );
}

#[test]
fn a_nightly_job_is_news_on_its_first_night_and_when_it_overruns() {
    let (world, samples) = generate(2, 4 * DAY, &|_, time, route| {
        let length = if time > 3 * DAY { 4 * HOUR } else { HOUR };
        route.1 += 150.0
            * f64::from(route.0 == 0 && (2 * HOUR..2 * HOUR + length).contains(&(time % DAY)));
    });
    let mut alerts = starts(&world.watch(&samples));
    alerts.retain(|alert| alert.0 != Scope::As(Asn(CLOUD)));
    assert_eq!(
        Vec::from_iter(alerts.iter().map(|alert| (alert.1 / DAY, alert.2.onset))),
        [(0, Onset::Step), (3, Onset::Step)],
        "{alerts:?}"
    );
}

#[test]
fn a_chosen_as_and_the_whole_service_have_alerts_of_their_own() {
    let scopes = |fault: Fault<'_>| {
        let (world, samples) = generate(3, 8 * HOUR, fault);
        Vec::from_iter(
            starts(&world.watch(&samples))
                .into_iter()
                .map(|alert| alert.0),
        )
    };
    let cloud = scopes(&|network, time, route| {
        route.1 += 100.0 * f64::from(network.asn == CLOUD && time > 6 * HOUR)
    });
    assert!(cloud.contains(&Scope::As(Asn(CLOUD))), "{cloud:?}");

    // Each of many quiet nodes has too few samples to be judged.
    let (_, mut samples) = generate(3, 40 * 60, &|_, time, route| {
        route.1 += 200.0 * f64::from(time > 1800)
    });
    let mut detector = Detector::default();
    for (index, (node, _)) in samples.iter_mut().enumerate() {
        *node = detector.node(&(index % 400).to_string());
    }
    let alerts = starts(&detector.take(&samples, &LIMITS, &|_| None));
    assert_eq!(
        Vec::from_iter(alerts.iter().map(|alert| alert.0)),
        [Scope::Service]
    );
}

#[test]
fn a_leak_to_a_quiet_node_is_caught_where_only_that_node_is_watched() {
    let (world, mut samples) = generate(4, 12 * HOUR, &|network, time, route| {
        if network.region == 0 && time > 6 * HOUR {
            *route = (6, route.1 + 270.0);
        }
    });
    samples.retain(|(node, _)| node.0 == 6);
    let mut alerts = world.watch(&samples);
    alerts.retain(|alert| alert.scope == Scope::Node(NodeIndex(6)));
    assert!(
        alerts.len() == 1 && starts(&alerts)[0].1 < 6 * HOUR + 900,
        "{:?}",
        starts(&alerts)
    );
}

#[test]
fn one_slow_address_of_four_alerts_and_a_scanner_in_one_ipv6_network_does_not() {
    let (_, samples) = generate(5, 4 * HOUR, &|_, _, _| {});
    let alerts = |change: &dyn Fn(usize, bool, &mut Sample)| {
        let mut own = Vec::from_iter(samples.iter().copied().filter(|(node, _)| node.0 == 0));
        for (index, (_, sample)) in own.iter_mut().enumerate() {
            change(index, seconds(sample) > START + 3 * HOUR, sample);
        }
        let mut detector = Detector::default();
        detector.node("0");
        starts(&detector.take(&own, &LIMITS, &|_| None))
    };
    let slow_address = alerts(&|index, is_late, sample| {
        sample.service = [192, 0, index as u8 % 4, 53].into();
        if is_late && index % 4 == 0 {
            sample.rtt = Rtt::from_ms(sample.rtt.ms() + 150.0).unwrap();
        }
    });
    assert_eq!(slow_address[0].2.service, Some([192, 0, 0, 53].into()));
    let scan = alerts(&|index, is_late, sample| {
        if is_late && index % 3 > 0 {
            sample.client = IpAddr::from([0x2001, 0xdb8, index as u16, 0, 0, 0, 0, 1]).into();
            sample.rtt = Rtt::from_ms(400.0).unwrap();
        }
    });
    assert!(scan.is_empty(), "{scan:?}");
}
