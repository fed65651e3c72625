//! What every check may read. It is made once for each service, and never changed.

pub(super) mod credibility;
mod reach;
pub(super) mod zones;

use std::ops::Deref;
use std::sync::{Mutex, PoisonError};

use self::reach::Reach;
use self::zones::Zones;
use super::Standards;
use super::dnssec::{Signed, Validator};
use crate::discovery::content::{Edition, dated_parts};
use crate::discovery::vetting::known::KnownService;
use crate::discovery::vetting::{Context, LameNode, Seen, Vetted};
use crate::discovery::{Service, Sighting};
use crate::model::Observations;

/// What the run shows across its services.
pub(super) struct Run<'a> {
    pub(super) reach: Reach<'a>,
    pub(super) zones: Zones<'a>,
}

impl<'a> Run<'a> {
    pub(super) fn of(observations: &'a Observations) -> Self {
        Self {
            reach: Reach::of(observations),
            zones: Zones::of(observations),
        }
    }
}

/// What a service's answers say of the zone. Each list has an item for each sighting.
pub(super) struct ZoneData<'a> {
    signed: Vec<Signed>,
    parts: Vec<Vec<(Edition<'a>, &'a str)>>,
}

impl<'a> ZoneData<'a> {
    pub(super) fn of(service: &Service<'a>, validator: &Mutex<Validator<'a>>) -> Self {
        let parts = dated_parts(service);
        let mut validator = validator.lock().unwrap_or_else(PoisonError::into_inner);
        let validate = |sighting: &Sighting<'a>| match sighting.served_zone() {
            Some(zone) => validator.check(zone, sighting.time),
            None => Signed::Nothing,
        };
        Self {
            signed: service.sightings.iter().map(validate).collect(),
            parts,
        }
    }
}

/// It also gives all that the [`Context`] has: the service, its nodes and its operator.
pub(super) struct Facts<'a> {
    context: &'a Context<'a>,
    data: &'a ZoneData<'a>,
    /// Those of one vantage point are adjacent.
    pub(super) seen: &'a [Seen<'a>],
    pub(super) lame: &'a [LameNode<'a>],
    /// What earlier runs showed of this service.
    pub(super) known: &'a KnownService,
    pub(super) standards: &'a Standards<'a>,
    pub(super) run: &'a Run<'a>,
    pub(super) any_signature_is_valid: bool,
}

impl<'a> Deref for Facts<'a> {
    type Target = Context<'a>;

    fn deref(&self) -> &Context<'a> {
        self.context
    }
}

impl<'a> Facts<'a> {
    pub(super) fn new(
        context: &'a Context<'a>,
        vetted: &'a Vetted<'a>,
        data: &'a ZoneData<'a>,
        standards: &'a Standards<'a>,
        run: &'a Run<'a>,
    ) -> Self {
        Self {
            context,
            data,
            seen: &vetted.seen,
            lame: &vetted.lame,
            known: context.operator.known,
            standards,
            run,
            any_signature_is_valid: data.signed.contains(&Signed::Valid),
        }
    }

    pub(super) fn by_point(&self) -> impl Iterator<Item = &'a [Seen<'a>]> + use<'a> {
        self.seen.chunk_by(|a, b| a.point == b.point)
    }

    /// Its record sets that are known to belong to a serial, with their content.
    pub(super) fn parts(&self, seen: &Seen<'_>) -> &'a [(Edition<'a>, &'a str)] {
        &self.data.parts[seen.index]
    }

    pub(super) fn signed(&self, seen: &Seen<'_>) -> Signed {
        self.data.signed[seen.index]
    }

    pub(super) fn has_false_signatures(&self, seen: &Seen<'_>) -> bool {
        match self.signed(seen) {
            Signed::Forged | Signed::UnknownSigner | Signed::ForeignKeys => true,
            // An unsigned copy of the right content at a foreign node is a masquerade.
            Signed::Missing => !(self.any_signature_is_valid && seen.is_at_foreign_node()),
            _ => false,
        }
    }
}
