//! Splits a group that is in several places at once: the paper's T5, which it could not tell from T2.

use rustc_hash::FxHashMap;

use super::Case;
use super::cluster::{Clustering, routers_of};
use super::explain::Draft;
use super::mix::{Destinations, Mix};
use super::servers::Server;
use crate::discovery::latency::{only_met, separate_places, smallest_discs};
use crate::model::Disc;

/// One witness may have a wrong position.
const MIN_WITNESSES: usize = 2;

/// Among many vantage points, wrong positions will agree by chance. Each this many ask for one more.
const VANTAGE_POINTS_PER_WITNESS: usize = 200;

/// A name that is in this many places names no place, and needs no more protection.
const PLACES_OF_A_CONSTANT: usize = 3;

pub(super) fn by_light(
    case: &Case<'_>,
    servers: &[Server<'_>],
    clustering: &Clustering,
) -> Vec<Draft> {
    let mut drafts = Vec::new();
    for own in clustering.groups().into_values() {
        let mut members: Vec<usize> = own
            .iter()
            .flat_map(|&server| servers[server].members.iter().copied())
            .collect();
        members.sort_unstable();
        members.dedup();
        let discs = smallest_discs(case.service, members.iter().copied());
        let mut places = places(
            case,
            &discs,
            MIN_WITNESSES + discs.len() / VANTAGE_POINTS_PER_WITNESS,
        );
        if places.len() >= PLACES_OF_A_CONSTANT {
            places = self::places(case, &discs, MIN_WITNESSES);
        }
        if places.len() < 2 {
            drafts.push(Draft::new(own, members));
            continue;
        }
        for members in share_out(case, &members, &places) {
            drafts.push(Draft {
                split_by_light: true,
                ..Draft::new(own.clone(), members)
            });
        }
    }
    drafts
}

fn mix_of(case: &Case<'_>, witnesses: &[(Disc, usize)]) -> Mix {
    let mut mix = Mix::default();
    for sighting in witnesses
        .iter()
        .map(|&(_, member)| &case.service.sightings[member])
    {
        for way in routers_of(sighting) {
            mix.add(way, sighting.witness, sighting.pairing);
        }
    }
    mix
}

/// Witnesses that came through a larger place's routers are there too, whatever position they claim.
fn places(case: &Case<'_>, discs: &[(Disc, usize)], needed: usize) -> Vec<Vec<(Disc, usize)>> {
    let mut taken = FxHashMap::default();
    let mut places = separate_places(discs, needed);
    places.retain(|witnesses| {
        let mix = mix_of(case, witnesses);
        let borrowed: usize = mix
            .counts()
            .filter(|(way, _)| taken.contains_key(way))
            .map(|(_, count)| count)
            .sum();
        let own = mix.total() == 0 || 2 * borrowed <= mix.total();
        if own {
            taken.extend(mix.counts());
        }
        own
    });
    places
}

/// Gives each sighting to a place, by its router or else its disc. Those that fit several are left out.
fn share_out(case: &Case<'_>, members: &[usize], places: &[Vec<(Disc, usize)>]) -> Vec<Vec<usize>> {
    let mixes: Vec<Mix> = places
        .iter()
        .map(|witnesses| mix_of(case, witnesses))
        .collect();
    let destinations = Destinations::of(mixes.iter().enumerate());
    let seeds: Vec<Disc> = places.iter().map(|witnesses| witnesses[0].0).collect();
    let mut proved = FxHashMap::default();
    for (place, witnesses) in places.iter().enumerate() {
        proved.extend(witnesses.iter().map(|&(_, member)| (member, place)));
    }
    let mut parts = vec![Vec::new(); places.len()];
    for &member in members {
        let sighting = &case.service.sightings[member];
        let place = (proved.get(&member).copied())
            .or_else(|| routers_of(sighting).find_map(|way| destinations.owner(way)))
            .or_else(|| only_met(sighting.disc()?, &seeds));
        if let Some(place) = place {
            parts[place].push(member);
        }
    }
    parts
}
