//! A [`TestLog`] as a monitor's history stores it.
//!
//! It is compressed with zstd. A line of JSON has the names, and rows of numbers follow. The rows are
//! written with the first byte of each, then the second of each, and so on, which compresses far better.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

use crate::model::{
    Identifier, Replies, Rtt, Serial, Test, TestLog, Time, Transport, VantagePoint,
};

/// A row is this many numbers of 32 bits, in the order of [`row`].
const FIELDS: usize = 8;
const ROW_BYTES: usize = 4 * FIELDS;

const OVER_TCP: u8 = 1;
const LACKS_HANDSHAKE: u8 = 2;
const HAS_SERIAL: u8 = 4;

/// The order is part of the format.
const REPLIES: [Replies; 3] = [Replies::Right, Replies::IdentifierOnly, Replies::Wrong];

/// Rows refer to addresses and vantage points from 0, and to the others from 1.
#[derive(Serialize, Deserialize)]
struct Head {
    addresses: Vec<IpAddr>,
    vantage_points: Vec<VantagePoint>,
    zones: Vec<Arc<str>>,
    identifiers: Vec<Identifier>,
}

fn row(address: usize, vantage_point: usize, test: &Test) -> [u32; FIELDS] {
    let flags = (u8::from(test.protocol == Transport::Tcp) * OVER_TCP)
        | (u8::from(test.lacks_handshake) * LACKS_HANDSHAKE)
        | (u8::from(test.has_serial) * HAS_SERIAL);
    let replies = REPLIES.iter().position(|&one| one == test.replies);
    [
        address as u32,
        vantage_point as u32,
        test.time.0,
        test.rtt.map_or(0, Rtt::microseconds),
        test.serial.0,
        test.zone.into(),
        test.identifier,
        u32::from_le_bytes([
            test.queries,
            test.replied,
            replies.unwrap_or(0) as u8,
            flags,
        ]),
    ]
}

pub(crate) fn write(log: &TestLog) -> anyhow::Result<Vec<u8>> {
    let points = log.tests.values().flat_map(|by_point| by_point.keys());
    let head = Head {
        addresses: log.tests.keys().copied().collect(),
        vantage_points: BTreeSet::from_iter(points).into_iter().cloned().collect(),
        zones: log.zones.values().to_vec(),
        identifiers: log.identifiers.values().to_vec(),
    };
    let mut rows = Vec::new();
    for (address, by_point) in log.tests.values().enumerate() {
        for (point, tests) in by_point {
            let point = head.vantage_points.partition_point(|other| other < point);
            rows.extend(tests.iter().map(|test| row(address, point, test)));
        }
    }
    rows.sort_unstable();
    let mut bytes = serde_json::to_vec(&head)?;
    bytes.push(b'\n');
    for position in 0..ROW_BYTES {
        bytes.extend(
            rows.iter()
                .map(|row| row[position / 4].to_le_bytes()[position % 4]),
        );
    }
    Ok(zstd::encode_all(&bytes[..], 3)?)
}

/// Adds the stored tests to `log`, which must be sorted afterwards.
pub(crate) fn read_into(log: &mut TestLog, packed: &[u8]) -> anyhow::Result<()> {
    let bytes = zstd::decode_all(packed)?;
    let end = memchr::memchr(b'\n', &bytes).context("the tests have no head")?;
    let (head, planes): (Head, _) = (serde_json::from_slice(&bytes[..end])?, &bytes[end + 1..]);
    ensure!(
        planes.len().is_multiple_of(ROW_BYTES),
        "the tests are cut off"
    );
    let count = planes.len() / ROW_BYTES;
    let mut rows = vec![[0u32; FIELDS]; count];
    for (position, plane) in planes.chunks(count.max(1)).enumerate() {
        for (row, &byte) in rows.iter_mut().zip(plane) {
            row[position / 4] |= u32::from(byte) << (8 * (position % 4));
        }
    }
    let zones = log.zones.merge(&head.zones);
    let identifiers = log.identifiers.merge(&head.identifiers);
    let test = |&[_, _, time, rtt, serial, zone, identifier, small]: &[u32; FIELDS]| {
        let [queries, replied, replies, flags] = small.to_le_bytes();
        Some(Test {
            time: Time(time),
            protocol: if flags & OVER_TCP == 0 {
                Transport::Udp
            } else {
                Transport::Tcp
            },
            origin: 0,
            queries,
            replied: replied.min(queries),
            replies: *REPLIES.get(usize::from(replies))?,
            rtt: Rtt::from_microseconds(rtt),
            lacks_handshake: flags & LACKS_HANDSHAKE != 0,
            has_serial: flags & HAS_SERIAL != 0,
            serial: Serial(serial),
            zone: (*zones.get(zone as usize)?).try_into().unwrap_or(0),
            identifier: *identifiers.get(identifier as usize)? as u32,
        })
    };
    let mut add_all = || {
        for of_address in rows.chunk_by(|a, b| a[0] == b[0]) {
            let address = *head.addresses.get(of_address[0][0] as usize)?;
            let by_point = log.tests.entry(address).or_default();
            for own in of_address.chunk_by(|a, b| a[1] == b[1]) {
                let point = head.vantage_points.get(own[0][1] as usize)?;
                let tests = by_point.entry(point.clone()).or_default();
                for row in own {
                    tests.push(test(row)?);
                }
            }
        }
        Some(())
    };
    add_all().context("a test refers to a name that is missing")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::{Dns, DnsOutcome, Observation};

    fn log_of(seeds: &[(u8, u32, u32)]) -> TestLog {
        let mut log = TestLog::default();
        for &(kind, time, rtt) in seeds {
            let mut dns = Dns {
                identifiers: Identifier::new(&[kind / 64, 200]).into_iter().collect(),
                rtt: Rtt::from_microseconds(rtt),
                ..Dns::new([DnsOutcome::Answered, DnsOutcome::NoReply][usize::from(kind % 2)])
            };
            if kind % 3 == 0 {
                dns.count_as_tcp();
            }
            let point = VantagePoint((kind % 5).to_string().into());
            let observation = Observation {
                dns: Some(dns),
                ..Observation::new(point, Some(Time(time)))
            };
            log.push([192, 0, 2, kind % 7].into(), &observation, kind % 11 == 0);
        }
        log.sort();
        log
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(64))]

        #[test]
        fn what_is_written_is_read_back(seeds in prop::collection::vec(any::<(u8, u32, u32)>(), 0..40)) {
            let (log, mut read) = (log_of(&seeds), TestLog::default());
            read_into(&mut read, &write(&log).unwrap()).unwrap();
            read.sort();
            prop_assert_eq!((&read.tests, read.identifiers.values()), (&log.tests, log.identifiers.values()));
        }

        #[test]
        fn a_damaged_byte_is_no_panic(position in any::<prop::sample::Index>(), byte in any::<u8>()) {
            let log = log_of(&[(1, 5, 9), (6, 7, 0), (200, 8, 3)]);
            let mut bytes = zstd::decode_all(&write(&log).unwrap()[..]).unwrap();
            *position.get_mut(&mut bytes) = byte;
            let mut read = TestLog::default();
            if read_into(&mut read, &zstd::encode_all(&bytes[..], 1).unwrap()).is_ok() {
                let tests = read.tests.values().flat_map(|by_point| by_point.values().flatten());
                prop_assert_eq!(tests.count(), 3);
            }
        }
    }
}
