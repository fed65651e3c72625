//! A table with one observation a row.

use std::net::IpAddr;

use super::pool::Pool;
use crate::formats::wire::dns::canonical_name;
use crate::io::cells;
use crate::io::table::{Layout, Row};
use crate::model::{Dns, DnsOutcome, Identifier, Observation, Pairing, Trace, ZoneView};

pub(super) const REQUIRED: [&str; 2] = ["vantage_point", "target"];

pub(super) fn read(
    layout: &Layout,
    row: &Row<'_>,
    pool: &mut Pool,
) -> Result<(IpAddr, Observation), String> {
    let vantage_point = pool.vantage_point(cells::vantage_point(&row.require("vantage_point")?));
    let service = row
        .parse("target", cells::address)?
        .ok_or("target is empty")?;
    let mut observation = Observation::new(vantage_point, row.parse("time", cells::time)?);
    observation.position = row.position()?;

    let rtt = row.parse("rtt_ms", cells::milliseconds)?.flatten();
    let identifier = row
        .get("identifier")
        .and_then(|cell| Identifier::parse(&cell));
    let routers = row.parse("router", |cell| {
        let answered = cells::words(cell).filter(|&word| word != "*");
        answered.map(cells::address).collect()
    })?;
    observation.trace = routers.map(|routers| {
        pool.trace(Trace {
            service_rtt: rtt.filter(|_| identifier.is_none()),
            ..Trace::from_routers(routers, Pairing::Strong)
        })
    });
    if !layout.has("identifier") {
        observation.ping = rtt;
    } else if identifier.is_some() || rtt.is_some() || observation.trace.is_none() {
        // An RTT without an identifier still shows that the service answered.
        let answered = identifier.is_some() || rtt.is_some();
        let zone = row.parse("zone", |cell| {
            canonical_name(cell).map_err(|_| "is not a domain name".into())
        })?;
        observation.dns = Some(Dns {
            identifiers: pool.identifiers(identifier.into_iter().collect()),
            rtt,
            zone: zone.map(|name| {
                pool.zone(ZoneView {
                    name: name.into(),
                    ..ZoneView::default()
                })
            }),
            ..Dns::new(if answered {
                DnsOutcome::Answered
            } else {
                DnsOutcome::NoReply
            })
        });
    }
    Ok((service, observation))
}
