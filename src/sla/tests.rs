use super::*;
use crate::discovery::Knowledge;
use crate::formats::reference::gazetteer::GAZETTEER;
use crate::model::{
    Dns, DnsOutcome, Identifier, Observation, Observations, Rtt, Serial, Transport, VantagePoint,
    ZoneView,
};

const START: Time = Time(1_793_491_200);
const DAY: usize = 24 * 60;

/// What a server does with one query: its RTT and serial, or nothing.
type Answer = Option<(f64, u32)>;

/// Each vantage point tests each server over UDP and TCP. Even vantage points reach `ams`, and odd ones `fra`.
struct Fleet {
    servers: u8,
    points: usize,
    minutes: Vec<usize>,
}

impl Fleet {
    fn new(servers: u8, points: usize, minutes: impl IntoIterator<Item = usize>) -> Self {
        Self {
            servers,
            points,
            minutes: minutes.into_iter().collect(),
        }
    }

    /// `answer` takes the minute, the server and the vantage point.
    fn assess(
        &self,
        standard: Standard,
        minutes: usize,
        answer: impl Fn(usize, u8, usize) -> Answer,
    ) -> ServiceLevels {
        let mut log = TestLog::default();
        for (&minute, server) in self
            .minutes
            .iter()
            .flat_map(|minute| (0..self.servers).map(move |server| (minute, server)))
        {
            for (point, protocol) in (0..self.points)
                .flat_map(|point| [(point, Transport::Udp), (point, Transport::Tcp)])
            {
                let mut dns = answer(minute, server, point).map_or(
                    Dns::new(DnsOutcome::NoReply),
                    |(ms, serial)| Dns {
                        identifiers: Identifier::new(
                            ["ns1.ams.example", "ns1.fra.example"][point % 2].as_bytes(),
                        )
                        .into_iter()
                        .collect(),
                        rtt: Rtt::from_ms(ms),
                        zone: Some(
                            ZoneView {
                                name: "example.".into(),
                                serial: Some(Serial(serial)),
                                authoritative: true,
                                ..ZoneView::default()
                            }
                            .into(),
                        ),
                        ..Dns::new(DnsOutcome::Answered)
                    },
                );
                if protocol == Transport::Tcp {
                    dns.count_as_tcp();
                }
                let observation = Observation::new(
                    VantagePoint(point.to_string().into()),
                    Some(START.plus(60 * minute as u32)),
                );
                log.push(
                    [192, 0, 2, server].into(),
                    &Observation {
                        dns: Some(dns),
                        ..observation
                    },
                    false,
                );
            }
        }
        log.settle();
        let mut described = Observations::default();
        described.unanswered_zones.extend(
            (0..self.servers).map(|server| ([192, 0, 2, server].into(), "example.".to_owned())),
        );
        let period = Period::new(START, START.plus(60 * minutes as u32)).unwrap();
        let knowledge = Knowledge::new(&[], &GAZETTEER);
        let scope = Scope {
            shared_serials: &Default::default(),
            described: &described,
            targets: &[],
            includes: &|_| true,
            knowledge: Some(&knowledge),
        };
        let limits = ServiceLimits::of(standard);
        let conclude = |summary: Summary| summary.conclude(limits, period, Validation::OwnKeys);
        let levels = conclude(Summary::of(&log, &scope, limits, period));
        // Every test here also shows that the summaries of a period's days add up to its own.
        let mut sum = Summary::default();
        for day in period.days() {
            sum.append(Summary::of(&log, &scope, limits, day));
        }
        assert_eq!(serde_json::json!(conclude(sum)), serde_json::json!(levels));
        levels
    }
}

fn figure(figures: &[Figure], measure: Measure) -> (Option<f64>, Option<bool>) {
    let figure = figures
        .iter()
        .find(|figure| figure.measure == measure)
        .unwrap();
    (figure.value, figure.met)
}

fn up_if(holds: bool) -> Answer {
    holds.then_some((20.0, 1))
}

#[test]
fn rssac047s_three_worked_examples_give_its_figures() {
    let month = Fleet::new(13, 1, (0..30 * DAY).step_by(5));
    let system = |is_up: &dyn Fn(usize, u8) -> bool| {
        let levels = month.assess(Standard::Rssac047, 30 * DAY, |minute, letter, _| {
            up_if(is_up(minute, letter))
        });
        figure(&levels.zones[0].figures, Measure::AvailabilityPercent)
    };
    assert_eq!(system(&|_, letter| letter >= 5), (Some(100.0), Some(true)));
    assert_eq!(system(&|_, letter| letter >= 6), (Some(87.5), Some(false)));
    let (percent, met) = system(&|minute, _| minute >= DAY);
    assert!((percent.unwrap() - 100.0 * 29.0 / 30.0).abs() < 1e-9 && met == Some(false));
}

#[test]
fn the_systems_rtt_is_the_median_of_the_k_lowest() {
    let levels = Fleet::new(4, 1, [0, 5]).assess(Standard::Rssac047, 10, |_, letter, _| {
        Some(([10.0, 10.0, 900.0, 900.0][usize::from(letter)], 1))
    });
    assert_eq!(
        figure(&levels.zones[0].figures, Measure::MedianMs),
        (Some(10.0), Some(true))
    );
    assert_eq!(
        figure(&levels.addresses[3].figures, Measure::MedianMs),
        (Some(900.0), Some(false))
    );
}

#[test]
fn an_address_is_down_from_51_percent_and_its_incident_names_the_node() {
    let fleet = Fleet::new(3, 5, 0..200);
    let levels = fleet.assess(Standard::Icann, 200, |minute, server, point| {
        up_if(server > 0 || !(10..13).contains(&minute) || point % 2 == 1)
    });
    let [incident] = &levels.incidents[..] else {
        panic!("not one incident")
    };
    assert_eq!((incident.start, incident.minutes), (START.plus(600), 3));
    assert_eq!(
        incident.nodes,
        [Blame {
            node: Some("ams".into()),
            queries: 18
        }]
    );
    assert_eq!(
        Vec::from_iter(levels.addresses.iter().map(|one| one.met)),
        [Some(false), Some(true), Some(true)]
    );
    assert_eq!(levels.zones[0].met, Some(true));
    let half = Fleet::new(1, 4, 0..20).assess(Standard::Icann, 20, |_, _, point| up_if(point < 2));
    assert_eq!(half.addresses[0].downtime_minutes, 0);
}

#[test]
fn unmeasured_time_is_not_up() {
    let levels = Fleet::new(2, 2, (0..100).filter(|minute| !(40..45).contains(minute))).assess(
        Standard::Icann,
        100,
        |_, _, _| up_if(true),
    );
    assert_eq!(
        (levels.unmeasured_minutes, levels.zones[0].met, levels.met),
        (5, None, None)
    );
}

#[test]
fn a_result_holds_until_the_next_test_is_due_and_the_interval_is_a_shortfall() {
    let levels =
        Fleet::new(2, 2, (0..100).step_by(5))
            .assess(Standard::Icann, 100, |minute, _, _| up_if(minute != 50));
    assert_eq!(
        (levels.unmeasured_minutes, levels.zones[0].downtime_minutes),
        (0, 5)
    );
    assert_eq!(
        levels.shortfalls[0].lack,
        Lack::Interval {
            minutes: 5,
            asked: 1
        }
    );
}

#[test]
fn one_tested_server_says_nothing_of_its_zone() {
    for standard in [Standard::Icann, Standard::Rssac047] {
        let levels = Fleet::new(1, 2, 0..10).assess(standard, 10, |minute, _, _| up_if(minute > 4));
        assert_eq!(
            (levels.zones[0].downtime_minutes, levels.zones[0].met),
            (0, None)
        );
    }
}

#[test]
fn a_late_or_missing_update_is_a_miss_and_another_source_is_not() {
    // The servers get the new serial at once, 90 minutes later, and never. The last counts by itself.
    let serial = |minute: usize, server: u8| match server {
        3 => 7,
        _ => 100 + u32::from(minute >= [10, 100, 999][usize::from(server)]),
    };
    let fleet = Fleet::new(4, 2, 0..200);
    let levels = fleet.assess(Standard::Rssac047, 200, |minute, server, _| {
        Some((20.0, serial(minute, server)))
    });
    let minutes = |server: usize| {
        figure(
            &levels.addresses[server].figures,
            Measure::MedianUpdateMinutes,
        )
    };
    assert_eq!(
        [0, 1, 2].map(minutes),
        [
            (Some(4.0), Some(true)),
            (Some(94.0), Some(false)),
            (Some(189.0), Some(false))
        ]
    );
    let levels = fleet.assess(Standard::Icann, 200, |minute, server, _| {
        Some((20.0, serial(minute, server)))
    });
    assert_eq!(
        Vec::from_iter(levels.addresses.iter().map(|one| one.met)),
        [true, false, false, true].map(Some)
    );
}

#[test]
fn a_break_in_the_tests_makes_no_update_late() {
    let fleet = Fleet::new(2, 1, (0..12).chain(150..160));
    let levels = fleet.assess(Standard::Icann, 160, |minute, server, _| {
        Some((
            20.0,
            100 + u32::from(minute >= [10, 20][usize::from(server)]),
        ))
    });
    assert!(
        levels.addresses[1]
            .figures
            .iter()
            .all(|figure| figure.measure != Measure::UpdatesInTimePercent)
    );
}

#[test]
fn a_serial_that_is_first_seen_after_a_newer_one_is_timed_by_itself() {
    // The first server skips 101. The second gets it at minute 20, and 102 only at minute 150.
    let serial = |minute: usize, server: u8| match (server, minute) {
        (_, ..10) | (1, ..20) => 100,
        (1, ..150) => 101,
        _ => 102,
    };
    let levels = Fleet::new(2, 1, 0..160).assess(Standard::Icann, 160, |minute, server, _| {
        Some((20.0, serial(minute, server)))
    });
    assert_eq!(
        figure(&levels.addresses[1].figures, Measure::UpdatesInTimePercent),
        (Some(50.0), Some(false))
    );
}

#[test]
fn an_incident_that_lasts_past_midnight_is_one() {
    let answer = |minute, server, _| up_if(server > 0 || !(DAY - 5..DAY + 10).contains(&minute));
    let levels = Fleet::new(3, 2, 0..2 * DAY).assess(Standard::Icann, 2 * DAY, answer);
    let minutes: Vec<_> = levels.incidents.iter().map(|one| one.minutes).collect();
    assert_eq!(minutes, [15]);
}
