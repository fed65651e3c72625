//! The method of iGreedy (Cicalese et al., INFOCOM 2015), as a peer for counting nodes by RTTs.
//!
//! It picks discs that do not meet, smallest first. It then shrinks one picked disc after the other to
//! the largest city in it, which makes room for more. The original has a list of airports; this takes
//! anyscope's cities.

use super::super::Scratch;
use super::super::worlds::kilometres;

type Position = (f64, f64);

/// A disc that was shrunk to a city has the radius of an RTT of 0.1 ms.
const CITY_KM: f64 = 10.0;

/// The most populous first.
pub fn cities() -> Vec<Position> {
    let unpack = "zcat $PROJECT/targets/places/gazetteer.tsv.gz";
    let position = |line: &str| match line.split('\t').collect::<Vec<_>>()[..] {
        ["", .., north, east] => Some((north.parse().unwrap(), east.parse().unwrap())),
        _ => None,
    };
    let places = Scratch::new().shell(unpack).ok().out;
    places.lines().filter_map(position).collect()
}

/// Takes the latitude, longitude and RTT of each ping, and returns those that stand for a node.
pub fn enumerate(pings: &[[f64; 3]], cities: &[Position]) -> Vec<usize> {
    let disc = |&[north, east, ms]: &[f64; 3]| ((north, east), 100.0 * ms);
    let mut discs: Vec<(Position, f64)> = pings.iter().map(disc).collect();
    let mut smallest_first: Vec<usize> = (0..pings.len()).collect();
    smallest_first.sort_by(|&a, &b| pings[a][2].total_cmp(&pings[b][2]));
    let (mut picked, mut is_placed) = (Vec::new(), vec![false; pings.len()]);
    loop {
        for &ping in &smallest_first {
            let (centre, km) = discs[ping];
            let meets = |&other: &usize| kilometres(centre, discs[other].0) <= km + discs[other].1;
            if !picked.iter().any(meets) {
                picked.push(ping);
            }
        }
        let is_next = |ping: &&usize| !is_placed[**ping] && picked.contains(*ping);
        let Some(&ping) = smallest_first.iter().find(is_next) else {
            return picked;
        };
        is_placed[ping] = true;
        let (centre, km) = discs[ping];
        if let Some(&city) = cities.iter().find(|&&city| kilometres(centre, city) < km) {
            discs[ping] = (city, CITY_KM);
        }
    }
}
