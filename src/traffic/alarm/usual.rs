//! What RTT each block usually has, at each node that it uses.

use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::AlarmLimits;
use super::pool::{Expectation, Reading};
use crate::model::{Block, HOUR};

/// Beyond this many, the blocks that have been silent longest are forgotten. Each takes 60 bytes of state.
const MAX_BLOCKS: usize = 100_000;

/// A usual RTT starts as the mean of this many readings.
const FIRST_READINGS: u8 = 8;

/// After that it follows the readings with this lag in seconds, so that a ramp of hours still stands out.
const LAG: f64 = 24.0 * HOUR as f64;

/// No later reading weighs more than this, however long the block was silent.
const MAX_WEIGHT: f64 = 0.2;

/// A block that is slower at a second node for this many seconds, with no alert, is at home there too.
const SETTLES: u32 = HOUR;

/// It is stored as a tuple.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(from = "StoredRoute", into = "StoredRoute")]
struct Route {
    node: usize,
    ms: f32,
    readings: u8,
    last_seen: u32,
    /// When it was first seen, if it is a detour that has not settled yet.
    detour_since: Option<u32>,
}

type StoredRoute = (usize, f32, u8, u32, Option<u32>);

impl From<StoredRoute> for Route {
    fn from((node, ms, readings, last_seen, detour_since): StoredRoute) -> Self {
        Self {
            node,
            ms,
            readings,
            last_seen,
            detour_since,
        }
    }
}

impl From<Route> for StoredRoute {
    fn from(route: Route) -> Self {
        (
            route.node,
            route.ms,
            route.readings,
            route.last_seen,
            route.detour_since,
        )
    }
}

/// By service and block, since a zone's addresses are routed differently.
#[derive(Default)]
pub(super) struct UsualRtts(HashMap<(IpAddr, Block), Vec<Route>>);

impl Serialize for UsualRtts {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(
            self.0
                .iter()
                .map(|((service, block), routes)| (service, block, routes)),
        )
    }
}

impl<'de> Deserialize<'de> for UsualRtts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let stored = Vec::<(IpAddr, IpNet, Vec<Route>)>::deserialize(deserializer)?;
        let entry =
            |(service, block, routes): (_, IpNet, _)| ((service, Block::of(block.addr())), routes);
        Ok(Self(stored.into_iter().map(entry).collect()))
    }
}

impl UsualRtts {
    /// The block's RTT at the reading's node, or else at the node where it was last at home.
    pub(super) fn of(&self, reading: &Reading) -> Option<Expectation> {
        let routes = self.0.get(&(reading.service, reading.block()))?;
        let settled = routes.iter().filter(|route| route.detour_since.is_none());
        let route = settled.max_by_key(|route| (route.node == reading.node, route.last_seen))?;
        Some(Expectation {
            node: route.node,
            ms: route.ms.into(),
        })
    }

    /// A reading that `is_suspect` is part of an alert, and must not become usual.
    pub(super) fn learn(&mut self, reading: &Reading, is_suspect: bool, limits: &AlarmLimits) {
        let routes = self
            .0
            .entry((reading.service, reading.block()))
            .or_default();
        let is_slower = reading.is_slower(limits);
        if is_suspect {
            return routes.retain(|route| route.detour_since.is_none());
        }
        let Some(route) = routes.iter_mut().find(|route| route.node == reading.node) else {
            return routes.push(Route {
                node: reading.node,
                ms: reading.ms as f32,
                readings: 1,
                last_seen: reading.time,
                detour_since: is_slower.then_some(reading.time),
            });
        };
        let mut weight =
            (f64::from(reading.time.saturating_sub(route.last_seen)) / LAG).min(MAX_WEIGHT);
        if route.readings < FIRST_READINGS && (!is_slower || route.detour_since.is_some()) {
            route.readings += 1;
            weight = weight.max(1.0 / f64::from(route.readings));
        }
        // A geometric mean, on which a heavy tail has little pull.
        route.ms *= (reading.ms / f64::from(route.ms)).powf(weight) as f32;
        route.last_seen = reading.time;
        route
            .detour_since
            .take_if(|since| reading.time.abs_diff(*since) >= SETTLES);
    }

    pub(super) fn make_room(&mut self) {
        if self.0.len() <= MAX_BLOCKS {
            return;
        }
        let last_seen = |routes: &Vec<Route>| routes.iter().map(|route| route.last_seen).max();
        let mut times = Vec::from_iter(self.0.values().map(last_seen));
        let surplus = times.len() - MAX_BLOCKS * 9 / 10;
        let (_, &mut too_old, _) = times.select_nth_unstable(surplus);
        self.0.retain(|_, routes| last_seen(routes) > too_old);
    }
}
