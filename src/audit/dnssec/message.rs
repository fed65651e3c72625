//! A reply's record sets, in the canonical form that signatures cover (RFC 4034, section 6).

use std::collections::{BTreeMap, BTreeSet};

use hickory_proto::dnssec::rdata::{DNSSECRData, RRSIG};
use hickory_proto::op::{Header, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, RecordType};
use hickory_proto::serialize::binary::{
    BinDecodable, BinDecoder, BinEncodable, BinEncoder, Restrict,
};

use crate::model::question_text;

pub(super) struct Message {
    pub(super) name: Name,
    pub(super) kind: RecordType,
    pub(super) denies_name: bool,
    pub(super) answer: Section,
    pub(super) authority: Section,
}

#[derive(Default)]
pub(super) struct Section(BTreeMap<(Name, RecordType), RecordSet>);

pub(super) struct RecordSet {
    /// In lower case.
    pub(super) name: Name,
    pub(super) kind: RecordType,
    /// Each record's data.
    pub(super) canonical: BTreeSet<Vec<u8>>,
    /// Those of them that hickory can read.
    pub(super) records: Vec<RData>,
    pub(super) signatures: Vec<RRSIG>,
}

impl Message {
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let mut decoder = BinDecoder::new(bytes);
        let header = Header::read(&mut decoder)
            .ok()
            .filter(|header| header.counts.queries == 1)?;
        let query = Query::read(&mut decoder).ok()?;
        Some(Self {
            name: query.name.to_lowercase(),
            kind: query.query_type,
            denies_name: header.metadata.response_code == ResponseCode::NXDomain,
            answer: Section::read(&mut decoder, header.counts.answers)?,
            authority: Section::read(&mut decoder, header.counts.authorities)?,
        })
    }
}

impl Section {
    fn read(decoder: &mut BinDecoder<'_>, count: u16) -> Option<Self> {
        let mut section = Self::default();
        for _ in 0..count {
            let name = Name::read(decoder).ok()?.to_lowercase();
            let kind = RecordType::read(decoder).ok()?;
            let _class_and_ttl = decoder.read_slice(6).ok()?;
            let length = decoder.read_u16().ok()?.unverified();
            let mut at_data = decoder.clone(u16::try_from(decoder.index()).ok()?);
            let raw = decoder.read_slice(length.into()).ok()?.unverified();
            match RData::read(&mut at_data, kind, Restrict::new(length)).ok() {
                Some(RData::DNSSEC(DNSSECRData::RRSIG(signature))) => {
                    let set = section.entry(name, signature.input().type_covered);
                    set.signatures.push(signature);
                }
                data => {
                    let set = section.entry(name, kind);
                    if set.canonical.insert(canonical(kind, raw, data.as_ref())?) {
                        set.records.extend(data);
                    }
                }
            }
        }
        section.0.retain(|_, set| !set.canonical.is_empty());
        Some(section)
    }

    fn entry(&mut self, name: Name, kind: RecordType) -> &mut RecordSet {
        self.0
            .entry((name.clone(), kind))
            .or_insert_with(|| RecordSet {
                name,
                kind,
                canonical: BTreeSet::new(),
                records: Vec::new(),
                signatures: Vec::new(),
            })
    }

    pub(super) fn get(&self, name: &Name, kind: RecordType) -> Option<&RecordSet> {
        self.0.get(&(name.clone(), kind))
    }

    pub(super) fn of_kind(&self, kind: RecordType) -> impl Iterator<Item = &RecordSet> {
        self.0.values().filter(move |set| set.kind == kind)
    }
}

impl RecordSet {
    pub(super) fn describe(&self) -> String {
        question_text(&self.name, self.kind)
    }

    pub(super) fn dnssec(&self) -> impl Iterator<Item = &DNSSECRData> {
        self.records.iter().filter_map(|record| match record {
            RData::DNSSEC(record) => Some(record),
            _ => None,
        })
    }

    /// Where a CNAME or DNAME points.
    pub(super) fn target(&self) -> Option<Name> {
        Name::from_bytes(self.canonical.first()?).ok()
    }
}

/// Names in the older types lose their compression and their case. Other data stays as it came, since
/// to read and write it again might change it.
fn canonical(kind: RecordType, raw: &[u8], data: Option<&RData>) -> Option<Vec<u8>> {
    use RecordType::{CNAME, DNAME, MX, NAPTR, NS, PTR, SOA, SRV, Unknown};
    const RP: RecordType = Unknown(17);
    const AFSDB: RecordType = Unknown(18);
    const KX: RecordType = Unknown(36);
    let mut bytes = Vec::new();
    match kind {
        NS | CNAME | SOA | PTR | MX | SRV | NAPTR => {
            let mut encoder = BinEncoder::new(&mut bytes);
            encoder.set_canonical_form(true);
            data?.emit(&mut encoder).ok()?;
        }
        // These are never compressed, and no label is so long that its length looks like a letter.
        DNAME | RP => bytes = raw.to_ascii_lowercase(),
        AFSDB | KX => bytes = [raw.get(..2)?, &raw[2..].to_ascii_lowercase()].concat(),
        _ => bytes = raw.to_vec(),
    }
    Some(bytes)
}
