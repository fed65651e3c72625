//! Where the measurements fall short of what the standard asks for.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Serialize;

use super::address::{Assessed, Subject};
use super::method::Method;
use crate::model::{Replies, Test};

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
}

#[derive(Serialize)]
pub(crate) struct Shortfall {
    #[serde(flatten)]
    pub(crate) lack: Lack,
    pub(crate) addresses: Vec<IpAddr>,
}

pub(super) fn find(
    subjects: &[Subject<'_>],
    assessed: &[Assessed],
    method: &Method,
) -> Vec<Shortfall> {
    let mut addresses = BTreeMap::<Lack, Vec<IpAddr>>::new();
    for (subject, assessed) in subjects.iter().zip(assessed) {
        let any = |holds: fn(&Test) -> bool| subject.tests_during(method.period.times()).any(holds);
        let (minutes, asked) = (assessed.interval, method.interval());
        let lacks = match assessed.vantage_points {
            None => vec![(true, Lack::NoTests)],
            Some(usual) => vec![
                (minutes > asked, Lack::Interval { minutes, asked }),
                (
                    usual < VANTAGE_POINTS,
                    Lack::VantagePoints {
                        usual,
                        asked: VANTAGE_POINTS,
                    },
                ),
                (assessed.levels.udp.queries == 0, Lack::NoUdp),
                (assessed.levels.tcp.queries == 0, Lack::NoTcp),
                (any(|test| test.lacks_handshake), Lack::NoHandshake),
                (
                    any(|test| test.replies == Replies::IdentifierOnly),
                    Lack::IdentifierOnly,
                ),
                (!any(|test| test.serial().is_some()), Lack::NoSerial),
            ],
        };
        for (_, lack) in lacks.into_iter().filter(|(holds, _)| *holds) {
            addresses.entry(lack).or_default().push(subject.address);
        }
    }
    addresses
        .into_iter()
        .map(|(lack, addresses)| Shortfall { lack, addresses })
        .collect()
}
