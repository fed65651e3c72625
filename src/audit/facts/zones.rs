//! What a zone's other addresses serve, so that a whole address can be found stale or false.
//!
//! Two providers may serve one zone with serials of their own. So addresses are compared only if
//! their SOA records are equal in all but the serial, which is called one lineage here.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::model::{
    Answer, Dns, Observations, Serial, SignaturePeriod, Time, VantagePoint, ZoneView, group_by,
};

/// A zone's name, and its SOA without the serial.
pub(in crate::audit) type Lineage<'a> = (&'a str, &'a str);

/// What most vantage points of one address saw under one serial.
pub(in crate::audit) struct Served<'a> {
    pub(in crate::audit) address: IpAddr,
    pub(in crate::audit) serial: Serial,
    pub(in crate::audit) first_seen: Time,
    pub(in crate::audit) signed: Option<SignaturePeriod>,
    pub(in crate::audit) soa: &'a str,
    pub(in crate::audit) name_servers: Option<&'a str>,
    /// Its distinct answers for other names.
    pub(in crate::audit) answers: BTreeSet<&'a Answer>,
}

pub(in crate::audit) struct Zones<'a>(BTreeMap<Lineage<'a>, Vec<Served<'a>>>);

pub(in crate::audit) fn lineage_of(zone: &ZoneView) -> Option<Lineage<'_>> {
    let soa = zone.soa.as_ref().filter(|_| zone.authoritative)?;
    Some((&zone.name, &soa.content))
}

type View<'a> = (&'a VantagePoint, Time, &'a ZoneView, &'a Dns);

fn count_points<'a>(views: impl IntoIterator<Item = &'a View<'a>>) -> usize {
    let points: BTreeSet<_> = views.into_iter().map(|view| view.0).collect();
    points.len()
}

impl<'a> Zones<'a> {
    pub(super) fn of(observations: &'a Observations) -> Self {
        let mut served = Vec::new();
        for (&address, all) in &observations.services {
            let by_serial = group_by(all.iter().flat_map(|one| {
                one.replies().filter_map(|dns| {
                    let zone = dns.zone.as_deref()?;
                    let view = (&one.vantage_point, one.time?, zone, dns);
                    Some(((lineage_of(zone)?, zone.serial?), view))
                })
            }));
            let askers = count_points(by_serial.values().flatten());
            for ((lineage, serial), views) in by_serial {
                // A few false answers must not set the standard for other addresses.
                if 2 * count_points(&views) >= askers {
                    served.push((lineage, Served::of(address, serial, lineage.1, &views)));
                }
            }
        }
        Self(group_by(served))
    }

    /// What all addresses serve, in any lineage.
    pub(in crate::audit) fn of_zone(
        &'a self,
        zone: &'a str,
    ) -> impl Iterator<Item = &'a Served<'a>> {
        let own = self
            .0
            .range((zone, "")..)
            .take_while(move |(lineage, _)| lineage.0 == zone);
        own.flat_map(|(_, served)| served)
    }

    /// What the addresses other than `own` serve.
    pub(in crate::audit) fn elsewhere(
        &'a self,
        lineage: Lineage<'a>,
        own: IpAddr,
    ) -> impl Iterator<Item = &'a Served<'a>> {
        let all = self.0.get(&lineage).into_iter().flatten();
        all.filter(move |served| served.address != own)
    }
}

impl<'a> Served<'a> {
    fn of(address: IpAddr, serial: Serial, soa: &'a str, views: &[View<'a>]) -> Self {
        let zones = || views.iter().map(|view| view.2);
        let steady = views.iter().filter(|view| !view.2.serial_changed);
        let answers = steady.filter_map(|view| view.3.answers.as_deref());
        let held = zones().filter(|zone| zone.serial_held);
        let sets = group_by(held.filter_map(|zone| Some((zone.ns.as_ref()?.content.as_str(), ()))));
        let commonest = sets.into_iter().max_by_key(|(_, same)| same.len());
        Self {
            address,
            serial,
            first_seen: views.iter().map(|view| view.1).fold(views[0].1, Time::min),
            signed: zones().filter_map(|zone| zone.soa_signed).max(),
            soa,
            answers: answers.flat_map(|answers| &answers.checks).collect(),
            name_servers: commonest.map(|(set, _)| set),
        }
    }
}
