//! Replies that no real server would give, or only a rare one. `tests/cli/audit/validator.rs` compares the
//! usual ones with delv.

use std::sync::Arc;

use hickory_proto::dnssec::crypto::Ed25519SigningKey;
use hickory_proto::dnssec::rdata::{DNSKEY, DNSSECRData, DS, NSEC, NSEC3, RRSIG, SigInput};
use hickory_proto::dnssec::{
    Algorithm, DigestType, Nsec3HashAlgorithm, PublicKeyBuf, SigningKey, TBS,
};
use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::NULL;
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::BinEncodable;
use rand::{RngExt, SeedableRng};
use ring::signature::Ed25519KeyPair;

use super::*;
use crate::audit::tests::NOW;
use crate::formats::wire::dns::Reply;
use crate::model::{Anchor, DAY, Response, Time};

fn name(text: &str) -> Name {
    let labels = text.split('.').filter(|label| !label.is_empty());
    Name::from_labels(labels.map(str::as_bytes)).unwrap()
}

/// From a line such as `www.example. A 192.0.2.80`.
pub(in crate::audit) fn record(line: &str) -> Record {
    let [owner, kind, data] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else {
        panic!("{line}");
    };
    let data = match kind.parse().unwrap() {
        RecordType::NSEC => {
            let (next, types) = data.split_once(' ').unwrap();
            RData::DNSSEC(DNSSECRData::NSEC(NSEC::new(name(next), type_list(types))))
        }
        code @ RecordType::DNAME => RData::Unknown {
            code,
            rdata: NULL::with(name(data).to_bytes().unwrap()),
        },
        kind => RData::try_from_str(kind, data).unwrap(),
    };
    Record::from_rdata(name(owner), 60, data)
}

fn type_list(types: &str) -> Vec<RecordType> {
    let kind = |word: &str| {
        word.parse::<u16>()
            .map_or_else(|_| word.parse().unwrap(), RecordType::from)
    };
    types.split(' ').map(kind).collect()
}

/// One key of a zone, and the period for which it signs.
#[derive(Clone, Copy)]
pub(in crate::audit) struct Signer {
    pub(in crate::audit) zone: &'static str,
    pub(in crate::audit) seed: u8,
    pub(in crate::audit) inception: u32,
    pub(in crate::audit) expiration: u32,
}

pub(in crate::audit) const SIGNER: Signer = Signer {
    zone: "example.",
    seed: 1,
    inception: NOW.0 - DAY,
    expiration: NOW.0 + 29 * DAY,
};

impl Signer {
    fn private_key(self) -> Ed25519SigningKey {
        Ed25519SigningKey::from_ed25519(
            Ed25519KeyPair::from_seed_unchecked(&[self.seed; 32]).unwrap(),
        )
    }

    fn key(self) -> DNSKEY {
        DNSKEY::from_key(&self.private_key().to_public_key().unwrap())
    }

    fn digest(self) -> DS {
        let (key, kind) = (self.key(), DigestType::SHA256);
        let digest = key.to_digest(&name(self.zone), kind).unwrap();
        DS::new(
            key.calculate_key_tag().unwrap(),
            Algorithm::ED25519,
            kind,
            digest.as_ref().to_vec(),
        )
    }

    pub(in crate::audit) fn anchor(self) -> (String, Anchor) {
        (self.zone.to_owned(), Anchor::Digest(self.digest()))
    }

    /// The records, which must be one set, and their signature.
    pub(in crate::audit) fn sign_set(self, mut set: Vec<Record>) -> Vec<Record> {
        let owner = set[0].name.clone();
        let input = SigInput {
            type_covered: set[0].record_type(),
            algorithm: Algorithm::ED25519,
            num_labels: owner.num_labels(),
            original_ttl: 60,
            sig_expiration: self.expiration.into(),
            sig_inception: self.inception.into(),
            key_tag: self.key().calculate_key_tag().unwrap(),
            signer_name: name(self.zone),
        };
        let data = TBS::from_input(&owner, DNSClass::IN, &input, set.iter()).unwrap();
        let signature = RRSIG::from_sig(input, self.private_key().sign(&data).unwrap());
        set.push(Record::from_rdata(
            owner,
            60,
            RData::DNSSEC(DNSSECRData::RRSIG(signature)),
        ));
        set
    }

    /// Each line is a set of its own.
    pub(in crate::audit) fn sign(self, lines: &[&str]) -> Vec<Record> {
        lines
            .iter()
            .flat_map(|line| self.sign_set(vec![record(line)]))
            .collect()
    }

    /// Its reply to a DNSKEY query, with its own key and those of the others.
    pub(in crate::audit) fn keys(self, others: &[Self]) -> Arc<Response> {
        self.keys_with(others.iter().map(|other| other.key()))
    }

    fn keys_with(self, others: impl IntoIterator<Item = DNSKEY>) -> Arc<Response> {
        let as_record =
            |key| Record::from_rdata(name(self.zone), 60, RData::DNSSEC(DNSSECRData::DNSKEY(key)));
        let set = others
            .into_iter()
            .chain([self.key()])
            .map(as_record)
            .collect();
        answer(&format!("{} DNSKEY", self.zone), self.sign_set(set))
    }

    /// As a parent, its reply to a query for a child's DS record.
    pub(in crate::audit) fn vouch_for(self, child: Self) -> Arc<Response> {
        let digest = RData::DNSSEC(DNSSECRData::DS(child.digest()));
        let set = self.sign_set(vec![Record::from_rdata(name(child.zone), 60, digest)]);
        answer(&format!("{} DS", child.zone), set)
    }
}

pub(in crate::audit) fn reply(
    question: &str,
    rcode: ResponseCode,
    answers: Vec<Record>,
    authority: Vec<Record>,
) -> Arc<Response> {
    let (owner, kind) = question.split_once(' ').unwrap();
    let mut message = Message::new(0, MessageType::Response, OpCode::Query);
    message.add_query(Query::query(name(owner), kind.parse().unwrap()));
    (
        message.metadata.response_code,
        message.metadata.authoritative,
    ) = (rcode, true);
    (message.answers, message.authorities) = (answers, authority);
    let mut edns = Edns::new();
    edns.set_dnssec_ok(true);
    message.set_edns(edns);
    Reply::parse(&message.to_vec().unwrap())
        .unwrap()
        .response
        .unwrap()
}

pub(in crate::audit) fn answer(question: &str, records: Vec<Record>) -> Arc<Response> {
    reply(question, ResponseCode::NoError, records, Vec::new())
}

fn anchors_of(signer: Signer) -> Anchors {
    Anchors::explicit(signer.zone, &[signer.anchor()]).unwrap()
}

fn verdict_with(keys: &Arc<Response>, response: &Arc<Response>) -> Verdict {
    let validator = Validator::default();
    let set = validator.key_set(keys, &anchors_of(SIGNER));
    validator.prove(response, &set.keys).at(Some(NOW))
}

fn verdict(response: &Arc<Response>) -> Verdict {
    verdict_with(&SIGNER.keys(&[]), response)
}

fn denial(question: &str, rcode: ResponseCode, proofs: &[&str]) -> Verdict {
    verdict(&reply(question, rcode, Vec::new(), SIGNER.sign(proofs)))
}

const WWW: &str = "www.example. A 192.0.2.80";

#[test]
fn one_running_signature_is_enough() {
    let ended = Signer {
        expiration: NOW.0 - 600,
        ..SIGNER
    };
    let early = Signer {
        inception: NOW.0 + 600,
        ..SIGNER
    };
    let signed_by = |signers: &[Signer]| {
        let records = signers.iter().flat_map(|signer| signer.sign(&[WWW]));
        verdict(&answer("www.example. A", records.collect())).flaw()
    };
    assert_eq!(signed_by(&[ended]), Some(Flaw::Expired(Time(NOW.0 - 600))));
    assert_eq!(
        signed_by(&[ended, early]),
        Some(Flaw::NotYetValid(Time(NOW.0 + 600)))
    );
    assert_eq!(
        signed_by(&[ended, early, Signer { seed: 9, ..SIGNER }, SIGNER]),
        None
    );
}

#[test]
fn letter_case_order_and_ttls_do_not_matter() {
    let mut set = SIGNER.sign_set(vec![
        record("example. MX 1 a.example."),
        record("example. MX 1 b.example."),
    ]);
    set[0] = record("eXample. MX 1 B.example.");
    set[1] = record("example. MX 1 a.EXAMPLE.");
    set[0].ttl = 5;
    assert_eq!(verdict(&answer("EXAMPLE. MX", set)), Verdict::Secure);
}

#[test]
fn a_denial_must_rule_out_the_name_and_the_wildcard() {
    let (apex, span) = (
        "example. NSEC a.example. SOA NS",
        "m.example. NSEC p.example. A",
    );
    let flaw = |proofs: &[&str]| denial("n.example. A", ResponseCode::NXDomain, proofs).flaw();
    assert_eq!(flaw(&[apex, span]), None);
    for proofs in [
        &[apex][..],
        &[span],
        &[apex, "m.example. NSEC x.n.example. A"],
        &["example. NSEC *.example. SOA", span],
    ] {
        assert_eq!(flaw(proofs), Some(Flaw::NoDenial), "{proofs:?}");
    }
}

#[test]
fn a_delegations_record_denies_nothing_of_the_child() {
    let cut = ["child.example. NSEC p.example. NS"];
    assert_eq!(
        denial("child.example. DS", ResponseCode::NoError, &cut),
        Verdict::Secure
    );
    assert_eq!(
        denial("child.example. A", ResponseCode::NoError, &cut).flaw(),
        Some(Flaw::NoDenial)
    );
    assert_eq!(
        denial("www.child.example. A", ResponseCode::NXDomain, &cut).flaw(),
        Some(Flaw::NoDenial)
    );
}

#[test]
fn an_empty_answer_must_lack_the_type_and_an_alias() {
    let flaw = |types: &str| {
        denial(
            "www.example. A",
            ResponseCode::NoError,
            &[&format!("www.example. NSEC x.example. {types}")],
        )
        .flaw()
    };
    assert_eq!(
        [flaw("TXT"), flaw("A"), flaw("CNAME")],
        [None, Some(Flaw::NoDenial), Some(Flaw::NoDenial)]
    );
}

#[test]
fn a_compact_denial_is_secure() {
    let proof = ["n.example. NSEC \0.n.example. RRSIG NSEC 128"];
    for rcode in [ResponseCode::NoError, ResponseCode::NXDomain] {
        assert_eq!(denial("n.example. A", rcode, &proof), Verdict::Secure);
    }
}

#[test]
fn a_referral_needs_a_ds_record_or_the_proof_that_there_is_none() {
    let referral = |proofs: &[&str]| {
        let authority = [
            vec![record("child.example. NS ns.elsewhere.")],
            SIGNER.sign(proofs),
        ]
        .concat();
        verdict(&reply(
            "www.child.example. A",
            ResponseCode::NoError,
            Vec::new(),
            authority,
        ))
    };
    assert_eq!(
        referral(&[&format!("child.example. DS 1 13 2 {}", "ab".repeat(32))]),
        Verdict::Secure
    );
    assert_eq!(
        referral(&["child.example. NSEC p.example. NS"]),
        Verdict::Insecure(Insecurity::UnsignedChild)
    );
    for proofs in [
        &[][..],
        &["child.example. NSEC p.example. NS DS"],
        &["child.example. NSEC p.example. A"],
    ] {
        assert_eq!(referral(proofs).flaw(), Some(Flaw::NoDenial), "{proofs:?}");
    }
}

#[test]
fn an_alias_made_from_a_dname_must_follow_from_it() {
    let through = |target: &str| {
        let alias = record(&format!("www.old.example. CNAME {target}"));
        verdict(&answer(
            "www.old.example. A",
            [SIGNER.sign(&["old.example. DNAME elsewhere."]), vec![alias]].concat(),
        ))
    };
    assert_eq!(through("www.elsewhere."), Verdict::Secure);
    assert_eq!(through("www.forged.").flaw(), Some(Flaw::Unsigned));
}

#[test]
fn a_childs_answer_from_the_same_server_is_not_judged_but_a_strangers_signature_is() {
    let child = Signer {
        zone: "www.example.",
        ..SIGNER
    };
    assert_eq!(
        verdict(&answer("www.example. A", child.sign(&[WWW]))),
        Verdict::Unknown(Gap::OtherZone)
    );
    let stranger = Signer {
        zone: "elsewhere.",
        ..SIGNER
    };
    assert!(
        verdict(&answer("www.example. A", stranger.sign(&[WWW])))
            .flaw()
            .is_some()
    );
}

#[test]
fn the_work_for_a_hostile_reply_is_bounded() {
    let mut records = Vec::new();
    for other in 0..200 {
        records.extend(
            SIGNER
                .sign(&[&format!("www.example. A 203.0.113.{other}")])
                .pop(),
        );
    }
    records.extend(SIGNER.sign(&[WWW]));
    assert_eq!(
        verdict(&answer("www.example. A", records)).flaw(),
        Some(Flaw::TooMuchWork)
    );
    let circle = SIGNER.sign(&["a.example. CNAME b.example.", "b.example. CNAME a.example."]);
    assert_eq!(
        verdict(&answer("a.example. A", circle)).flaw(),
        Some(Flaw::TooMuchWork)
    );

    let costly = NSEC3::try_new(
        Nsec3HashAlgorithm::SHA1,
        false,
        u16::MAX,
        vec![1],
        vec![0; 20],
        [],
    )
    .unwrap();
    let owner = name(&format!("{}.example.", "0".repeat(32)));
    let proof = SIGNER.sign_set(vec![Record::from_rdata(
        owner,
        60,
        RData::DNSSEC(DNSSECRData::NSEC3(costly)),
    )]);
    let response = reply("n.example. A", ResponseCode::NXDomain, Vec::new(), proof);
    assert_eq!(verdict(&response), Verdict::Unknown(Gap::Iterations));
}

#[test]
fn an_unsupported_algorithm_or_key_size_is_neither_secure_nor_bogus() {
    let short_rsa = PublicKeyBuf::new(
        [&[3, 1, 0, 1][..], &[0xff; 64]].concat(),
        Algorithm::RSASHA256,
    );
    for (algorithm, key) in [
        (Algorithm::RSASHA256, short_rsa),
        (
            Algorithm::Unknown(16),
            PublicKeyBuf::new(vec![1; 57], Algorithm::Unknown(16)),
        ),
    ] {
        let key = DNSKEY::with_flags(256, key);
        let mut records = SIGNER.sign(&[WWW]);
        let RData::DNSSEC(DNSSECRData::RRSIG(signature)) = &mut records[1].data else {
            panic!("no signature");
        };
        let input = SigInput {
            algorithm,
            key_tag: key.calculate_key_tag().unwrap(),
            ..signature.input().clone()
        };
        *signature = RRSIG::from_sig(input, vec![0; 64]);
        let verdict = verdict_with(&SIGNER.keys_with([key]), &answer("www.example. A", records));
        assert_eq!(verdict, Verdict::Unknown(Gap::Unsupported));
    }
}

#[test]
fn the_chain_leads_down_from_the_nearest_anchor() {
    let root = Signer {
        zone: ".",
        seed: 7,
        ..SIGNER
    };
    let child = Signer {
        zone: "child.example.",
        seed: 8,
        ..SIGNER
    };
    let chain = |parent: Signer, anchors: &[_]| {
        let responses = [
            parent.vouch_for(child),
            parent.keys(&[]),
            root.vouch_for(SIGNER),
            root.keys(&[]),
        ];
        anchoring(
            &Validator::default(),
            child.zone,
            &responses,
            anchors,
            Some(NOW),
        )
        .verdict
    };
    assert_eq!(chain(SIGNER, &[root.anchor()]), Verdict::Secure);
    assert_eq!(chain(SIGNER, &[]), Verdict::Unknown(Gap::NoAnchor));
    let rolled = Signer { seed: 2, ..SIGNER };
    assert_eq!(
        chain(rolled, &[root.anchor()]).flaw(),
        Some(Flaw::NotAnchored)
    );
    assert_eq!(
        chain(rolled, &[root.anchor(), rolled.anchor()]),
        Verdict::Secure
    );
}

#[test]
fn the_built_in_anchors_are_the_roots_of_2017_and_2024() {
    assert_eq!(Anchors::of_root().tags(), [20326, 38696].into());
}

#[test]
fn no_damage_to_a_reply_panics_or_makes_other_data_secure() {
    let genuine = answer("www.example. A", SIGNER.sign(&[WWW]));
    let validator = Validator::default();
    let set = validator.key_set(&SIGNER.keys(&[]), &anchors_of(SIGNER));
    let mut random = rand::rngs::ChaCha8Rng::seed_from_u64(53);
    let mut secure = 0;
    for _ in 0..2000 {
        let mut message = genuine.message.clone();
        let at = random.random_range(0..message.len());
        message[at] = random.random();
        let Some(response) = Reply::parse(&message).and_then(|reply| reply.response) else {
            continue;
        };
        if validator.prove(&response, &set.keys).at(Some(NOW)) == Verdict::Secure {
            secure += 1;
            assert!(
                message.windows(4).any(|bytes| bytes == [192, 0, 2, 80]),
                "byte {at}"
            );
        }
    }
    assert!(secure > 0, "a changed TTL is no damage");
}
