//! What RTT each block usually has, at each node that it uses.

use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::AlarmLimits;
use super::pool::{Expectation, Reading};
use crate::model::{Block, HOUR, UsualRtt};

/// Beyond this many, the blocks that have been silent longest are forgotten. Each takes 60 bytes of state.
const MAX_BLOCKS: usize = 100_000;

/// A block that is slower at a second node for this many seconds, with no alert, is at home there too.
const SETTLES: u32 = HOUR;

/// It is stored as a tuple.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(from = "StoredRoute", into = "StoredRoute")]
struct Route {
    node: usize,
    rtt: UsualRtt,
    /// When it was first seen, if it is a detour that has not settled yet.
    detour_since: Option<u32>,
}

type StoredRoute = (usize, f32, u8, u32, Option<u32>);

impl From<StoredRoute> for Route {
    fn from((node, ms, readings, last_seen, detour_since): StoredRoute) -> Self {
        Self {
            node,
            rtt: (ms, readings, last_seen).into(),
            detour_since,
        }
    }
}

impl From<Route> for StoredRoute {
    fn from(route: Route) -> Self {
        (
            route.node,
            route.rtt.ms,
            route.rtt.readings,
            route.rtt.last_seen,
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
        let route =
            settled.max_by_key(|route| (route.node == reading.node, route.rtt.last_seen))?;
        Some(Expectation {
            node: route.node,
            ms: route.rtt.ms.into(),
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
                rtt: UsualRtt::new(reading.ms, reading.time),
                detour_since: is_slower.then_some(reading.time),
            });
        };
        let is_outlier = is_slower && route.detour_since.is_none();
        route.rtt.learn(reading.ms, reading.time, is_outlier);
        route
            .detour_since
            .take_if(|since| reading.time.abs_diff(*since) >= SETTLES);
    }

    pub(super) fn make_room(&mut self) {
        if self.0.len() <= MAX_BLOCKS {
            return;
        }
        let last_seen = |routes: &Vec<Route>| routes.iter().map(|route| route.rtt.last_seen).max();
        let mut times = Vec::from_iter(self.0.values().map(last_seen));
        let surplus = times.len() - MAX_BLOCKS * 9 / 10;
        let (_, &mut too_old, _) = times.select_nth_unstable(surplus);
        self.0.retain(|_, routes| last_seen(routes) > too_old);
    }
}
