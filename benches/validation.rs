//! `audit` with and without validation, and `monitor`, on generated records of as many signed zones as there are TLDs.

#[allow(dead_code)]
#[path = "../tests/cli"]
mod tests {
    pub mod support;
}

use std::net::Ipv4Addr;

use data_encoding::{BASE32_DNSSEC, BASE64};
use hickory_proto::dnssec::crypto::EcdsaSigningKey;
use hickory_proto::dnssec::rdata::{DNSKEY, DNSSECRData, DS, NSEC3, RRSIG, SigInput};
use hickory_proto::dnssec::{Algorithm, DigestType, Nsec3HashAlgorithm, SigningKey, TBS};
use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::TXT;
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use serde_json::{Value, json};
use tests::support::network::NOON;
use tests::support::worlds::CITIES;
use tests::support::{Scratch, list};

const ZONES: u32 = 1400;
const ADDRESSES: u32 = 9000;
const VANTAGE_POINTS: u32 = 20;
const NODES: u32 = 5;

/// Of the usual algorithms, it is the slowest to verify.
const ALGORITHM: Algorithm = Algorithm::ECDSAP256SHA256;

struct Zone {
    name: Name,
    private_key: EcdsaSigningKey,
    key: DNSKEY,
}

impl Zone {
    fn new(number: u32) -> Self {
        let secret = EcdsaSigningKey::generate_pkcs8(ALGORITHM).unwrap();
        let private_key = EcdsaSigningKey::from_pkcs8(&secret, ALGORITHM).unwrap();
        Self {
            name: Name::from_ascii(format!("zone{number}.test.")).unwrap(),
            key: DNSKEY::from_key(&private_key.to_public_key().unwrap()),
            private_key,
        }
    }

    fn anchor(&self) -> String {
        let digest = self.key.to_digest(&self.name, DigestType::SHA256).unwrap();
        let tag = self.key.calculate_key_tag().unwrap();
        format!(
            "{} DS {}",
            self.name,
            DS::new(tag, ALGORITHM, DigestType::SHA256, digest.as_ref().to_vec())
        )
    }

    fn signed(&self, owner: &Name, data: RData) -> Vec<Record> {
        let record = Record::from_rdata(owner.clone(), 60, data);
        let input = SigInput {
            type_covered: record.record_type(),
            algorithm: ALGORITHM,
            num_labels: owner.num_labels(),
            original_ttl: 60,
            sig_expiration: (NOON + 1_000_000).into(),
            sig_inception: (NOON - 10_000).into(),
            key_tag: self.key.calculate_key_tag().unwrap(),
            signer_name: self.name.clone(),
        };
        let data = TBS::from_input(owner, DNSClass::IN, &input, [&record].into_iter()).unwrap();
        let signature = RRSIG::from_sig(input, self.private_key.sign(&data).unwrap());
        vec![
            record,
            Record::from_rdata(
                owner.clone(),
                60,
                RData::DNSSEC(DNSSECRData::RRSIG(signature)),
            ),
        ]
    }

    /// An NSEC3 record that belongs to the name, or one that only just spans it.
    fn link(&self, name: &Name, exists: bool) -> Vec<Record> {
        let hash = Nsec3HashAlgorithm::SHA1.hash(&[], name, 0).unwrap();
        let (mut owner, mut next) = (hash.as_ref().to_vec(), hash.as_ref().to_vec());
        next[10..].fill(0xff);
        if !exists {
            owner[10..].fill(0);
        }
        let link = NSEC3::try_new(
            Nsec3HashAlgorithm::SHA1,
            false,
            0,
            Vec::new(),
            next,
            [RecordType::SOA],
        )
        .unwrap();
        let owner = self
            .name
            .prepend_label(BASE32_DNSSEC.encode(&owner))
            .unwrap();
        self.signed(&owner, RData::DNSSEC(DNSSECRData::NSEC3(link)))
    }

    /// The replies of a flow, in their order. Each vantage point asks for another name that cannot exist.
    fn flows(&self) -> Vec<Vec<Message>> {
        let apex =
            |kind, text: &str| self.signed(&self.name, RData::try_from_str(kind, text).unwrap());
        let soa = apex(RecordType::SOA, "ns.test. ops.test. 7 60 60 600 60");
        let keys = self.signed(
            &self.name,
            RData::DNSSEC(DNSSECRData::DNSKEY(self.key.clone())),
        );
        let answers = [soa.clone(), apex(RecordType::NS, "ns.test."), keys].map(|records| {
            let mut message = reply(&self.name, records[0].record_type());
            message.answers = records;
            message
        });
        let shared = [
            soa,
            self.link(&self.name, true),
            self.link(&self.name.prepend_label("*").unwrap(), false),
        ]
        .concat();
        let flow = |point| {
            let absent = self
                .name
                .prepend_label(format!("anyscope-nx-{point}"))
                .unwrap();
            let mut denial = reply(&absent, RecordType::A);
            denial.metadata.response_code = ResponseCode::NXDomain;
            denial.authorities = [shared.clone(), self.link(&absent, false)].concat();
            [&answers[..], &[denial, answers[0].clone()]].concat()
        };
        (0..VANTAGE_POINTS).map(flow).collect()
    }
}

fn reply(name: &Name, kind: RecordType) -> Message {
    let mut message = Message::new(0, MessageType::Response, OpCode::Query);
    message.metadata.authoritative = true;
    message.add_query(Query::query(name.clone(), kind));
    message
}

fn record(zone: &Zone, flow: &[Message], address: u32, point: u32) -> String {
    let server = format!(
        "ns1.{}.provider{}.example",
        CITIES[(point % NODES) as usize].0,
        address % 300
    );
    let mut identity = reply(
        &Name::from_ascii("hostname.bind.").unwrap(),
        RecordType::TXT,
    );
    identity.queries[0].query_class = DNSClass::CH;
    let text = RData::TXT(TXT::try_new([server.as_bytes()].into_iter()).unwrap());
    identity.add_answer(Record::from_rdata(
        identity.queries[0].name.clone(),
        0,
        text,
    ));
    let query = |message: &Message| {
        let (mut message, mut edns) = (message.clone(), Edns::new());
        edns.set_dnssec_ok(true);
        edns.options_mut().insert(EdnsOption::Unknown(
            EdnsCode::NSID.into(),
            server.clone().into_bytes(),
        ));
        message.set_edns(edns);
        let Query {
            name,
            query_class,
            query_type,
            ..
        } = &message.queries[0];
        json!({
            "phase": "before", "question": format!("{name} {query_class} {query_type}"), "transport": "udp",
            "edns": true, "attempts": 1, "rtt_ms": 20.0, "message": BASE64.encode(&message.to_vec().unwrap()),
        })
    };
    let queries: Vec<_> = [&identity].into_iter().chain(flow).map(query).collect();
    let target = Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 0).to_bits() + 13 * address + 1);
    json!({
        "anyscope": "observation", "version": 1, "vantage_point": format!("point{point}"), "target": target, "port": 53,
        "zone": zone.name.to_ascii(), "flow": 0, "source_port": 40_000, "time": NOON, "queries": queries,
    })
    .to_string()
}

/// Times the third run of a monitor, which has a reference to compare with, and `audit` on the same file.
fn monitor(scratch: &Scratch) {
    let watch = "name = 'tlds'\nsource = 'folder'\nfolder = 'runs'\ntrust_anchor = 'anchors'";
    scratch.write(
        "monitor.toml",
        format!("version = 1\nstate = 'state'\n[[watch]]\n{watch}"),
    );
    let once = "anyscope monitor monitor.toml --once";
    let kilobytes = || {
        scratch
            .shell("du -sk state | cut -f 1")
            .ok()
            .out
            .trim()
            .parse::<u64>()
            .unwrap()
    };
    let mut before = 0;
    for hour in 0..3 {
        let later = format!("s/\"time\":{NOON}/\"time\":{}/", NOON + 3600 * hour);
        scratch
            .shell(&format!(
                "rm -rf runs; mkdir runs; sed '{later}' run/* > runs/{hour}"
            ))
            .ok();
        if hour < 2 {
            scratch.shell(once).ok();
            before = kilobytes();
        }
    }
    for command in ["anyscope audit runs --trust-anchor anchors", once] {
        println!("| `{command}` | {} |", scratch.measure(command));
    }
    println!(
        "\nA run adds {} MB to the state folder.",
        (kilobytes() - before) / 1024
    );
}

fn main() {
    let scratch = Scratch::new();
    let zones: Vec<_> = (0..ZONES).map(Zone::new).collect();
    let flows: Vec<_> = zones.iter().map(Zone::flows).collect();
    scratch.write_lines("anchors", zones.iter().map(Zone::anchor));
    scratch.shell("mkdir run").ok();
    for point in 0..VANTAGE_POINTS {
        let records = (0..ADDRESSES).map(|address| {
            let zone = (address % ZONES) as usize;
            record(&zones[zone], &flows[zone][point as usize], address, point)
        });
        scratch.write_lines(&format!("run/{point}.jsonl"), records);
    }
    println!("| command | seconds | MB |\n|---|--:|--:|");
    for flags in ["", " --trust-anchor anchors"] {
        let usage = scratch.measure(&format!("anyscope audit run{flags}"));
        println!("| `audit{flags}` | {usage} |");
    }
    monitor(&scratch);
    let script = "anyscope audit run --trust-anchor anchors --json";
    let report: Value = scratch.shell(script).ok().json();
    let is_secure = |check: &&Value| check["check"] == "signatures" && check["result"] == "pass";
    assert_eq!(
        list(&report["checks"]).iter().filter(is_secure).count(),
        (ADDRESSES * NODES) as usize
    );
}
