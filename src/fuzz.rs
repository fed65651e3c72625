//! Feeds each parser, and the analysis behind it, with mutations of good files. None may panic.
//!
//! As a test it runs some seeded cases. To run each parser for two minutes from a new seed:
//! `ANYSCOPE_FUZZ_SECONDS=120 cargo test --lib fuzz -- --nocapture`.

use std::io::Read;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, fs};

use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::catchment::map::{Mapper, Rules};
use crate::discovery::{Analysis, Knowledge, Method};
use crate::efficiency::analysis as efficiency;
use crate::formats;
use crate::formats::reference::gazetteer::GAZETTEER;
use crate::formats::wire::capture::Capture;
use crate::io::source::Source;
use crate::model::{LoadBuilder, RoundTrips, Weight};
use crate::render::{Medium, Report};
use crate::report::efficiency::EfficiencyReport;
use crate::traffic::tracker::Tracker;

const CASES: usize = 300;

/// Values at the edges of what parsers expect.
const TOKENS: [&[u8]; 22] = [
    b"0",
    b"-1",
    b"1e308",
    b"1e-320",
    b"NaN",
    b"4294967295",
    b"18446744073709551615",
    b"\"",
    b",",
    b"\n",
    b"\\",
    b"[",
    b"{",
    b"null",
    b"::",
    b"/0",
    b"255.255.255.255",
    b"(",
    b"$ORIGIN ",
    "é\u{202e}".as_bytes(),
    &[0xff; 4],
    &[0; 4],
];

/// Makes one random change: it cuts off, deletes, repeats, overwrites, or replaces a word.
fn mutate(bytes: &mut Vec<u8>, random: &mut ChaCha8Rng) {
    let at = random.random_range(0..=bytes.len());
    let end = bytes.len().min(at + random.random_range(0..24));
    let in_word = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'.';
    let word_end = at + bytes[at..].iter().take_while(in_word).count();
    let word_start = at - bytes[..at].iter().rev().take_while(in_word).count();
    let token = TOKENS.choose(random).unwrap().to_vec();
    let (range, new) = match random.random_range(0..20) {
        0 => (at..bytes.len(), Vec::new()),
        1..3 => (at..end, Vec::new()),
        3..5 => (
            at..at,
            bytes[random.random_range(0..=at)..end]
                .iter()
                .copied()
                .take(200)
                .collect(),
        ),
        5..10 => (at..bytes.len().min(at + 1), vec![random.random()]),
        10..13 => (at..bytes.len().min(at + token.len()), token),
        _ => (word_start..word_end, token),
    };
    bytes.splice(range, new);
}

/// The start of the file that `text` names, decompressed. If it names none, the text itself.
fn sample(text: &str) -> Vec<u8> {
    if !Path::new(text).is_file() {
        return text.into();
    }
    let mut bytes = Vec::new();
    Source::open_binary(Path::new(text))
        .unwrap()
        .into_reader()
        .take(6000)
        .read_to_end(&mut bytes)
        .unwrap();
    bytes
}

/// `parse` returns `None` where it refuses the file.
fn fuzz(name: &str, samples: &[&str], parse: impl Fn(&Path) -> Option<()>) {
    let time = env::var("ANYSCOPE_FUZZ_SECONDS")
        .ok()
        .map(|seconds| Duration::from_secs(seconds.parse().unwrap()));
    let samples = Vec::from_iter(samples.iter().map(|text| sample(text)));
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("input");
    let start = Instant::now();
    let mut random = ChaCha8Rng::seed_from_u64(time.map_or(53, |_| rand::random()));
    for (index, bytes) in samples.iter().enumerate() {
        fs::write(&path, bytes).unwrap();
        assert!(parse(&path).is_some(), "{name} refuses its sample {index}");
    }
    let mut cases = 0;
    while time.map_or(cases < CASES, |time| start.elapsed() < time) {
        let mut bytes = samples.choose(&mut random).unwrap().clone();
        (0..random.random_range(1..6)).for_each(|_| mutate(&mut bytes, &mut random));
        fs::write(&path, &bytes).unwrap();
        assert!(
            catch_unwind(AssertUnwindSafe(|| parse(&path))).is_ok(),
            "{name} panics on {}",
            folder.keep().join("input").display()
        );
        cases += 1;
    }
    println!("{name}: {cases} cases");
}

#[test]
fn observations() {
    let samples = [
        "fixtures/demo/recording.jsonl.gz",
        r#"[{"prb_id":1,"type":"traceroute","timestamp":5,"dst_addr":"192.0.2.53","result":[{"hop":1,"result":[{"from":"198.18.0.1","rtt":1.5}]},{"hop":2,"result":[{"from":"192.0.2.53","rtt":2}]}]},
            {"prb_id":1,"type":"dns","proto":"TCP","from":"198.18.0.9","dst_addr":"192.0.2.53","result":{"rt":3,"answers":[{"NAME":"id.server","TYPE":"TXT","RDATA":["ams\\049"]}]}}]"#,
        r#"{"type":"trace","src":"198.18.0.9","dst":"192.0.2.53","method":"udp-paris","stop_reason":"COMPLETED","hops":[{"addr":"198.18.0.1","probe_ttl":1,"rtt":1},{"addr":"192.0.2.53","probe_ttl":2,"rtt":2}]}"#,
        "vantage_point,target,time,identifier,router,rtt_ms,latitude,longitude\n1,192.0.2.53,2026-01-01 10:00,ns1.ams,198.18.0.1,5.5,52,4\n2,192.0.2.53,1767225600,0x00ff,*,9,-33,151\n",
        "fixtures/cases/input/dig.txt",
        "fixtures/formats/transcripts/kdig.txt",
        "fixtures/formats/transcripts/mtr.txt",
        "fixtures/formats/transcripts/tracert.txt",
        "fixtures/cases/input/mtr.json",
        "traceroute to 192.0.2.53 (192.0.2.53), 30 hops max\n 1  gw (198.18.0.1)  1.5 ms * 198.18.0.2  2 ms !H\n 2  192.0.2.53  3 ms\n",
        r#"{"id":"a","type":"mtr","target":"192.0.2.53","results":[{"probe":{"city":"Oslo","latitude":59.9,"longitude":10.7},"result":{"status":"finished","hops":[{"resolvedAddress":"192.0.2.53","timings":[{"rtt":1}]}]}}]}"#,
    ];
    fuzz("observations", &samples, |path| {
        let loaded = formats::observations::read(&[path.to_owned()], None).ok()?;
        let knowledge = Knowledge::new(&[], &GAZETTEER);
        let analysis = Analysis::new(&loaded.observations, &knowledge);
        analysis
            .services()
            .for_each(|service| drop(analysis.discover(&service, Method::Auto)));
        Some(())
    });
}

#[test]
fn lists() {
    let sites = "IPv4: 192.0.2.53\nSites:\n- Town: Oslo\n  Latitude: 59.9\n  Longitude: 10.7\n  Instances: 2\n  Type: Local\n  Identifiers: [a, b]\n";
    let samples = [
        "fixtures/demo/truth.csv",
        sites,
        "fixtures/formats/rules.toml",
        "fixtures/lab/survey/survey.zone",
        "targets/root-servers.csv",
        "fixtures/formats/rssac002.yaml",
    ];
    fuzz(
        "truth, rules, zones, targets and RSSAC002",
        &samples,
        |path| {
            let paths = [path.to_owned()];
            let read = [
                formats::reference::truth::read(&paths).is_ok(),
                formats::reference::rules::read(path).is_ok(),
                formats::reference::zone_file::read_delegations(
                    path,
                    None,
                    &mut Default::default(),
                )
                .is_ok(),
                formats::reference::zone_file::read_anchors(path).is_ok(),
                formats::reference::targets::read(path).is_ok(),
                formats::traffic::rssac::read(&paths)
                    .map(|read| {
                        crate::traffic::share::Shares::new(read.volumes).page(Medium::Browser)
                    })
                    .is_ok(),
            ];
            read.contains(&true).then_some(())
        },
    );
}

#[test]
fn catchment_inputs() {
    let samples = [
        "fixtures/demo/catchment/baseline.jsonl.gz",
        "task_id,client_id,transmit_time,receive_time,source_address,meta_destination_address\n0,ams,1646261274266073110,1646261274394554811,198.19.0.1,198.19.0.1\n",
        "#fsdb -F t block octets\nc6130000\t01,fe\nc6130101\t9\t198.19.1.1\n2001:db8::1\n",
        "198.19.0.0\t16\t64496_64497\n198.19.1.0\t198.19.1.77\t64498\tZZ\tname\n2001:db8::\t32\t1\n",
        "fixtures/formats/load.csv",
    ];
    fuzz("replies, hitlists, AS tables and load", &samples, |path| {
        let mut mapper = Mapper::new(Rules {
            round: None,
            hitlist: None,
            max_delay: 1 << 30,
            is_genuine: None,
        });
        let mut load = LoadBuilder::default();
        let read = [
            formats::catchment::replies::read(
                Source::open(path).ok()?,
                None,
                None,
                &mut |node, event| mapper.add(node, event),
            )
            .map(|_| mapper.finish())
            .is_ok(),
            formats::catchment::hitlist::read(path).is_ok(),
            formats::reference::origins::read(&[path.to_owned()])
                .map(|(origins, _)| {
                    Vec::from_iter(origins.routes.iter().map(|route| {
                        (
                            route.to_string(),
                            route.prefix().map(|prefix| origins.asn_of(prefix)),
                        )
                    }))
                })
                .is_ok(),
            formats::catchment::load::read(path, Weight::Queries, &mut load)
                .map(|_| load.finish())
                .is_ok(),
        ];
        read.contains(&true).then_some(())
    });
}

#[test]
fn captures() {
    fuzz(
        "captures",
        &[
            "fixtures/formats/capture.pcap",
            "fixtures/formats/capture.pcapng",
        ],
        |path| {
            let mut capture = Capture::new(Source::open_binary(path).ok()?).ok()?;
            let mut tracker = Tracker::default();
            while let Some(frame) = capture.next().ok()? {
                frame
                    .packet()
                    .and_then(|packet| formats::wire::segment::parse(&packet, frame.time, 53))
                    .iter()
                    .for_each(|segment| tracker.take(segment));
                frame
                    .packet()
                    .and_then(|packet| formats::wire::dns::Reply::parse(packet.payload.get(8..)?))
                    .iter()
                    .for_each(|reply| drop(reply.identifiers(None)));
            }
            drop((tracker.open_handshakes(0), tracker.drain()));
            Some(())
        },
    );
}

#[test]
fn round_trips() {
    let table = "client,node,rtt_ms,queries,time,scope,answered_by\na,service,30,5,1767225600,,k1.fra\na,ams,3,5,1767225600,global,\na,fra,29,5,1767229200,local,\nb,ams,8,1,,,\nb,x,2,,,candidate,\n";
    fuzz(
        "round trips",
        &[table, "fixtures/formats/efficiency.jsonl"],
        |path| {
            let mut all = RoundTrips::default();
            formats::observations::round_trips::read(Source::open(path).ok()?, &mut all).ok()?;
            let options = efficiency::Options {
                map: None,
                entries: &[],
                candidates: &[],
                required_nodes: &[],
                without: &[],
                period_seconds: 3600,
            };
            let analysis = efficiency::Analysis::new(all, &options).ok()?;
            let report = EfficiencyReport { analysis };
            drop((report.json(), report.page(Medium::Browser)));
            Some(())
        },
    );
}

#[test]
fn routes_and_exchanges() {
    let samples = [
        "fixtures/formats/bird.mrt",
        r#"{"data":{"rrcs":[{"peers":[{"prefix":"198.19.0.0/23","peer":"198.18.0.1","as_path":"64500 64496","latest_time":"2026-01-01T00:00:00"}]}]}}"#,
        r#"{"roas":[{"asn":"AS64496","prefix":"198.19.0.0/23","maxLength":24,"expires":1767225600}]}"#,
        "ASN,IP Prefix,Max Length,Trust Anchor\nAS64496,198.19.0.0/23,24,test\n",
        r#"{"ix":{"data":[{"id":1,"name":"X","city":"Oslo","country":"NO"}]},"ixlan":{"data":[{"id":2,"ix_id":1}]},"ixpfx":{"data":[{"id":3,"prefix":"198.18.0.0/24","ixlan_id":2}]}}"#,
    ];
    fuzz("routes, VRPs and exchanges", &samples, |path| {
        let paths = [path.to_owned()];
        let services = [[198, 19, 0, 53].into()];
        let read = [
            formats::reference::routes::read(&paths, &services, &Default::default()).is_ok(),
            formats::reference::vrps::read(&paths, &services).is_ok(),
            formats::reference::exchanges::read(&paths).is_ok(),
        ];
        read.contains(&true).then_some(())
    });
}
