//! Where the measurements fall short of what the standard asks for.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::Serialize;

use super::address::{AddressLevels, AddressSummary};
use super::method::Method;
use crate::model::group_by;

/// Both standards measure from about this many places.
const VANTAGE_POINTS: u32 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub(crate) enum Lack {
    NoTests,
    Interval { minutes: usize, asked: usize },
    VantagePoints { usual: u32, asked: u32 },
    NoUdp,
    NoTcp,
    NoHandshake,
    IdentifierOnly,
    NoSerial,
    NoName,
}

#[derive(Serialize)]
pub(crate) struct Shortfall {
    #[serde(flatten)]
    pub(crate) lack: Lack,
    pub(crate) addresses: Vec<IpAddr>,
}

fn lacks(summary: &AddressSummary, levels: &AddressLevels, method: &Method) -> Vec<Lack> {
    let Some((usual, minutes)) = summary
        .vantage_points
        .median()
        .zip(summary.intervals.median())
    else {
        return vec![Lack::NoTests];
    };
    let (usual, minutes, asked) = (usual as u32, minutes as usize, method.interval());
    let few_points = Lack::VantagePoints {
        usual,
        asked: VANTAGE_POINTS,
    };
    let all = [
        (minutes > asked, Lack::Interval { minutes, asked }),
        (usual < VANTAGE_POINTS, few_points),
        (levels.udp.queries == 0, Lack::NoUdp),
        (levels.tcp.queries == 0, Lack::NoTcp),
        (summary.lacks_handshake, Lack::NoHandshake),
        (summary.has_identifier_only, Lack::IdentifierOnly),
        (!summary.has_serial, Lack::NoSerial),
    ];
    let holding = all.into_iter().filter(|(holds, _)| *holds);
    holding.map(|(_, lack)| lack).collect()
}

pub(super) fn find<'a>(
    addresses: impl Iterator<Item = (&'a AddressSummary, &'a AddressLevels)> + Clone,
    method: &Method,
) -> Vec<Shortfall> {
    // Addresses of one family are seldom one name server's.
    let nameless = addresses
        .clone()
        .filter(|(_, levels)| levels.name.is_none());
    let families = BTreeSet::from_iter(nameless.map(|(_, levels)| levels.address.is_ipv4()));
    let each = addresses.flat_map(|(summary, levels)| {
        let needs_name = families.len() > 1 && levels.name.is_none();
        let own = lacks(summary, levels, method)
            .into_iter()
            .chain(needs_name.then_some(Lack::NoName));
        own.map(|lack| (lack, levels.address))
    });
    let by_lack = group_by(each).into_iter();
    by_lack
        .map(|(lack, addresses)| Shortfall { lack, addresses })
        .collect()
}
