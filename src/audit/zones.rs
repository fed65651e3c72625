//! What a zone's other addresses serve, so that a whole address can be found stale or false.
//!
//! Two providers may serve one zone with serials of their own. So addresses are compared only if
//! their SOA records are equal in all but the serial, which is called one lineage here.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::model::{Observation, Observations, Serial, Time, ZoneView};

/// A zone's name, and its SOA without the serial.
pub(super) type Lineage<'a> = (&'a str, &'a str);

/// What most vantage points of one address saw under one serial.
pub(super) struct Served<'a> {
    pub(super) address: IpAddr,
    pub(super) serial: Serial,
    pub(super) first_seen: Time,
    pub(super) inception: Option<Time>,
    pub(super) name_servers: Option<&'a str>,
}

pub(super) struct Zones<'a>(BTreeMap<Lineage<'a>, Vec<Served<'a>>>);

/// Behind a balancer, each server's replies have a view of their own.
pub(super) fn zones_of(observation: &Observation) -> impl Iterator<Item = &ZoneView> {
    let servers = observation
        .dns
        .iter()
        .flat_map(|dns| &dns.by_server)
        .map(|server| &server.dns);
    observation
        .dns
        .iter()
        .chain(servers)
        .filter_map(|dns| dns.zone.as_deref())
}

pub(super) fn lineage_of(zone: &ZoneView) -> Option<Lineage<'_>> {
    Some((
        &zone.name,
        &zone.soa.as_ref().filter(|_| zone.authoritative)?.content,
    ))
}

impl<'a> Zones<'a> {
    pub(super) fn of(observations: &'a Observations) -> Self {
        let mut lineages: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (&address, all) in &observations.services {
            let mut views: BTreeMap<_, Vec<_>> = BTreeMap::new();
            for (one, zone) in all
                .iter()
                .flat_map(|one| zones_of(one).map(move |zone| (one, zone)))
            {
                if let Some((key, time)) = lineage_of(zone).zip(zone.serial).zip(one.time) {
                    views
                        .entry(key)
                        .or_default()
                        .push((&one.vantage_point, time, zone));
                }
            }
            let askers = BTreeSet::from_iter(views.values().flatten().map(|view| view.0)).len();
            for ((lineage, serial), views) in views {
                // A few false answers must not set the standard for other addresses.
                if 2 * BTreeSet::from_iter(views.iter().map(|view| view.0)).len() < askers {
                    continue;
                }
                let held = views.iter().filter(|view| view.2.serial_held);
                let mut sets = Vec::from_iter(
                    held.filter_map(|view| Some(view.2.ns.as_ref()?.content.as_str())),
                );
                sets.sort_unstable();
                lineages.entry(lineage).or_default().push(Served {
                    address,
                    serial,
                    first_seen: views.iter().map(|view| view.1).fold(views[0].1, Time::min),
                    inception: views
                        .iter()
                        .filter_map(|view| Some(view.2.soa_signed?.inception))
                        .max(),
                    name_servers: sets
                        .chunk_by(|a, b| a == b)
                        .max_by_key(|same| same.len())
                        .map(|same| same[0]),
                });
            }
        }
        Self(lineages)
    }

    /// What the addresses other than `own` serve.
    pub(super) fn elsewhere<'z>(
        &'z self,
        lineage: Lineage<'z>,
        own: IpAddr,
    ) -> impl Iterator<Item = &'z Served<'z>> {
        let lineages: &'z BTreeMap<Lineage<'z>, Vec<Served<'z>>> = &self.0;
        lineages
            .get(&lineage)
            .into_iter()
            .flatten()
            .filter(move |served| served.address != own)
    }
}
