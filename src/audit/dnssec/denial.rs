//! What NSEC and NSEC3 records prove (RFC 4035, section 5.4; RFC 5155, section 8; RFC 9824).
//!
//! Each proof gives `None` if the records do not make it.

use data_encoding::BASE32_DNSSEC;
use hickory_proto::dnssec::rdata::{DNSSECRData, NSEC, NSEC3};
use hickory_proto::rr::{Name, RecordType};

use super::message::Section;
use super::signature::Verifier;
use super::verdict::{Gap, Insecurity, Verdict};

/// BIND, Knot and Unbound long agreed on this many (RFC 9276, appendix A).
const MAX_ITERATIONS: u16 = 150;

/// In a compact denial, it marks a name that does not exist.
const NXNAME: RecordType = RecordType::Unknown(128);

/// The NSEC and NSEC3 records of a reply, all with good signatures.
pub(super) struct Denial<'a> {
    zone: &'a Name,
    plain: Vec<(&'a Name, &'a NSEC)>,
    /// Each with the hash that owns it. All have the first one's salt and iterations.
    hashed: Vec<(Vec<u8>, &'a NSEC3)>,
}

/// The types that exist at a name.
struct Types(Vec<RecordType>);

impl Types {
    fn has(&self, kind: RecordType) -> bool {
        self.0.contains(&kind)
    }

    fn is_delegation(&self) -> bool {
        self.has(RecordType::NS) && !self.has(RecordType::SOA)
    }

    /// Whether the zone has no say over the names below.
    fn ends_zone(&self) -> bool {
        self.is_delegation() || self.has(RecordType::DNAME)
    }

    /// Of a delegation, the parent knows only whether it has a DS record.
    fn lack(&self, kind: RecordType) -> bool {
        let is_known = kind == RecordType::DS || !self.is_delegation();
        is_known && !self.has(kind) && !self.has(RecordType::CNAME)
    }
}

/// Whether something lies between a record's owner and the next. The last record points to the first.
fn is_between<T: Ord + ?Sized>(owner: &T, item: &T, next: &T) -> bool {
    if owner < next {
        owner < item && item < next
    } else {
        owner < item || item < next
    }
}

/// The names above a name, the nearest first.
fn ancestors(name: &Name) -> impl Iterator<Item = Name> {
    (0..name.iter().len())
        .rev()
        .map(|labels| name.trim_to(labels))
}

fn wildcard_below(name: &Name) -> Option<Name> {
    name.prepend_label(&b"*"[..]).ok()
}

impl<'a> Denial<'a> {
    pub(super) fn verify(
        authority: &'a Section,
        verifier: &mut Verifier<'a>,
    ) -> Result<Self, Verdict> {
        let mut denial = Self {
            zone: verifier.zone(),
            plain: Vec::new(),
            hashed: Vec::new(),
        };
        let sets = authority
            .of_kind(RecordType::NSEC)
            .chain(authority.of_kind(RecordType::NSEC3));
        for set in sets.filter(|set| denial.zone.zone_of(&set.name)) {
            match verifier.verify(set) {
                Ok(labels) if labels == set.name.num_labels() => {}
                // A wildcard's record under another name proves nothing, and nor does a child's.
                Ok(_) | Err(Verdict::Unknown(Gap::OtherZone)) => continue,
                Err(verdict) => return Err(verdict),
            }
            match set.dnssec().next() {
                Some(DNSSECRData::NSEC(record)) => denial.plain.push((&set.name, record)),
                Some(DNSSECRData::NSEC3(record)) if record.iterations() > MAX_ITERATIONS => {
                    return Err(Verdict::Unknown(Gap::Iterations));
                }
                Some(DNSSECRData::NSEC3(record)) => denial.add_hashed(&set.name, record),
                _ => {}
            }
        }
        Ok(denial)
    }

    fn add_hashed(&mut self, owner: &Name, record: &'a NSEC3) {
        let is_alike = self.hashed.first().is_none_or(|(_, first)| {
            (first.salt(), first.iterations()) == (record.salt(), record.iterations())
        });
        let label = owner
            .iter()
            .next()
            .filter(|_| is_alike && owner.base_name() == *self.zone);
        let hash = label.and_then(|label| BASE32_DNSSEC.decode(label).ok());
        self.hashed.extend(hash.map(|hash| (hash, record)));
    }

    fn hash(&self, name: &Name) -> Option<Vec<u8>> {
        let (_, first) = self.hashed.first()?;
        let hash = first
            .hash_algorithm()
            .hash(first.salt(), name, first.iterations());
        Some(hash.ok()?.as_ref().to_vec())
    }

    /// For a name that is proven to exist.
    fn types_at(&self, name: &Name) -> Option<Types> {
        if let Some((_, record)) = self.plain.iter().find(|(owner, _)| *owner == name) {
            return Some(Types(record.type_bit_maps().collect()));
        }
        // A name with no records of its own has no NSEC record, but the next name lies below it.
        if self
            .span_around(name)
            .is_some_and(|(_, next)| name.zone_of(next))
        {
            return Some(Types(Vec::new()));
        }
        let hash = self.hash(name)?;
        let (_, record) = self.hashed.iter().find(|(owner, _)| *owner == hash)?;
        Some(Types(record.type_bit_maps().collect()))
    }

    /// The two names of an NSEC record between which the zone has no records.
    fn span_around(&self, name: &Name) -> Option<(&'a Name, &'a Name)> {
        self.plain.iter().find_map(|&(owner, record)| {
            let next = record.next_domain_name();
            let is_cut_off =
                owner.zone_of(name) && Types(record.type_bit_maps().collect()).ends_zone();
            (is_between(owner, name, next) && !is_cut_off).then_some((owner, next))
        })
    }

    fn hash_is_absent(&self, name: &Name) -> Option<Verdict> {
        let hash = self.hash(name)?;
        let mut records = self.hashed.iter();
        let (_, record) = records.find(|(owner, record)| {
            is_between(&owner[..], &hash, record.next_hashed_owner_name())
        })?;
        Some(if record.opt_out() {
            Verdict::Insecure(Insecurity::OptOut)
        } else {
            Verdict::Secure
        })
    }

    /// For a name that is proven not to exist: the nearest above it that does, and how sure the proof is.
    fn closest_encloser(&self, name: &Name) -> Option<(Name, Verdict)> {
        if let Some((owner, next)) = self.span_around(name) {
            let encloser =
                ancestors(name).find(|above| above.zone_of(owner) || above.zone_of(next))?;
            return (!name.zone_of(next)).then_some((encloser, Verdict::Secure));
        }
        let mut in_zone = ancestors(name).take_while(|above| self.zone.zone_of(above));
        let (types, encloser) = in_zone.find_map(|above| Some((self.types_at(&above)?, above)))?;
        let verdict = self.hash_is_absent(&name.trim_to(encloser.iter().len() + 1))?;
        (!types.ends_zone()).then_some((encloser, verdict))
    }

    pub(super) fn of_name(&self, name: &Name) -> Option<Verdict> {
        if let Some(types) = self.types_at(name) {
            return types.has(NXNAME).then_some(Verdict::Secure);
        }
        let (encloser, verdict) = self.closest_encloser(name)?;
        let wildcard = wildcard_below(&encloser)?;
        let is_absent =
            self.span_around(&wildcard).is_some() || self.hash_is_absent(&wildcard).is_some();
        is_absent.then_some(verdict)
    }

    pub(super) fn of_type(&self, name: &Name, kind: RecordType) -> Option<Verdict> {
        if let Some(types) = self.types_at(name) {
            return types.lack(kind).then_some(Verdict::Secure);
        }
        let (encloser, verdict) = self.closest_encloser(name)?;
        match self.types_at(&wildcard_below(&encloser)?) {
            Some(types) => types.lack(kind).then_some(verdict),
            // An unsigned delegation has no record in such a span, and nor have the empty names above it.
            None => (verdict != Verdict::Secure).then_some(verdict),
        }
    }

    /// That nothing stands between a name and the wildcard, of so many labels, that answered for it.
    pub(super) fn of_closer_match(&self, name: &Name, labels: u8) -> Option<Verdict> {
        let labels = usize::from(labels);
        if self.span_around(name).is_none() {
            return self.hash_is_absent(&name.trim_to(labels + 1));
        }
        let (encloser, verdict) = self.closest_encloser(name)?;
        (encloser.iter().len() == labels).then_some(verdict)
    }

    /// Whether the name lies in an opt-out span, where anything may be an unsigned child's.
    pub(super) fn opts_out(&self, name: &Name) -> bool {
        let below_apex = ancestors(name).take_while(|above| above != self.zone);
        let mut names = [name.clone()].into_iter().chain(below_apex);
        names.any(|name| self.hash_is_absent(&name) == Some(Verdict::Insecure(Insecurity::OptOut)))
    }

    /// That a delegation has no DS record.
    pub(super) fn of_signed_child(&self, child: &Name) -> Option<Verdict> {
        let is_proven = match self.types_at(child) {
            Some(types) => types.is_delegation() && !types.has(RecordType::DS),
            None => self.closest_encloser(child)?.1 != Verdict::Secure,
        };
        is_proven.then_some(Verdict::Insecure(Insecurity::UnsignedChild))
    }
}
