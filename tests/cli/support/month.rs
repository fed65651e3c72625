//! Hourly runs of several honest services from many vantage points, as RIPE Atlas has them.

use std::net::IpAddr;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::generated::{Flow, Server};
use super::network::NOON;
use super::worlds::CITIES;

/// A vantage point's interceptor, or its lack of one, lasts for this many hours.
const HOURS_OF_A_SPELL: u32 = 9;

/// In any hour, 1% of the vantage points are intercepted, 3% are away, and 0.5% reach no service.
/// Some routes change, some queries are lost, and the zone is updated twice a day.
pub fn run(hour: u32, services: u8, vantage_points: u32) -> String {
    let mut records = String::new();
    let mut chance = ChaCha8Rng::seed_from_u64(hour.into());
    for point in 0..vantage_points {
        let spell = (hour + point) / HOURS_OF_A_SPELL;
        let state = ChaCha8Rng::seed_from_u64(u64::from(point) << 32 | u64::from(spell))
            .random_range(0..1000);
        for service in (1..=services).filter(|_| state < 970) {
            // Catchments are very unequal.
            let share = f64::from((point * 7919 + u32::from(service) * 104_729) % 1009) / 1009.0;
            let node = (share * share * 30.0) as usize + usize::from(chance.random_bool(0.02));
            let delay = chance.random_range(0..1800);
            let serial = 100 + (3600 * hour + delay).saturating_sub(20 * node as u32) / 43_200;
            let name = format!(
                "ns{}.{}.letter{service}.example",
                chance.random_range(1..=3),
                CITIES[node].0
            );
            let mut server = Server::honest(&name, serial);
            match state {
                0..4 => (server.identifier, server.is_resolver) = (None, true),
                4..7 => {
                    (server.identifier, server.is_resolver) =
                        (Some(format!("resolver{point}.isp.test")), true)
                }
                7..9 => server.identifier = Some(format!("box-{point}")),
                9 => (server.identifier, server.is_failing) = (None, true),
                _ => {}
            }
            let flow = Flow {
                vantage_point: point.to_string(),
                position: None,
                service: IpAddr::from([
                    0x2001,
                    0xdb8,
                    0xff00 + u16::from(service),
                    0,
                    0,
                    0,
                    0,
                    0x53,
                ]),
                time: NOON + 3600 * hour + delay,
                number: 0,
                servers: Vec::from_iter(Some(server).filter(|_| !(10..15).contains(&state))),
                router: Some(IpAddr::from([
                    0x2001,
                    0xdb8,
                    256 * u16::from(service) + node as u16,
                    0,
                    0,
                    0,
                    0,
                    1,
                ]))
                .filter(|_| chance.random_bool(0.9)),
                rtt_ms: 5.0 + f64::from(point % 90),
            };
            records += &format!("{}\n", flow.record(|| chance.random_bool(0.002)));
        }
    }
    records
}
