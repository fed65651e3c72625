//! What every check may read. It is made once for each service, and never changed.

pub(super) mod anchors;
pub(super) mod credibility;
mod reach;
pub(super) mod validation;
pub(super) mod zones;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Deref;

use self::anchors::{AnchoredZones, nearest};
use self::reach::Reach;
use self::validation::{Forgery, Validated};
use self::zones::{Served, Zones};
use super::Standards;
use super::health::{Health, OtherServices};
use crate::discovery::content::{Edition, dated_parts};
use crate::discovery::vetting::known::KnownService;
use crate::discovery::vetting::registry::Registry;
use crate::discovery::vetting::{Context, LameNode, Seen, Vetted, count_points};
use crate::model::{Observations, ParentView, Referral, Time, group_by};

/// What the run shows across its services.
pub(super) struct Run<'a> {
    pub(super) reach: Reach<'a>,
    pub(super) zones: Zones<'a>,
    pub(super) registry: Registry<'a>,
    other_services: OtherServices<'a>,
    /// The time of its last observation.
    pub(super) end: Option<Time>,
    anchored: AnchoredZones<'a>,
    /// By zone, and sorted by time.
    referrals: BTreeMap<&'a str, Vec<&'a ParentView>>,
}

impl<'a> Run<'a> {
    pub(super) fn of(observations: &'a Observations, standards: &Standards<'a>) -> Self {
        let referrals = observations
            .parents
            .iter()
            .filter(|view| view.referral != Referral::Unseen);
        Self {
            reach: Reach::of(observations),
            zones: Zones::of(observations),
            registry: Registry::of(&standards.reference.services),
            other_services: OtherServices::of(observations),
            end: observations
                .services
                .values()
                .flatten()
                .filter_map(|one| one.time)
                .max(),
            anchored: AnchoredZones::of(observations, standards.anchors),
            referrals: group_by(referrals.map(|view| (&*view.zone, view))),
        }
    }

    pub(super) fn parent_of(&self, zone: &str, time: Option<Time>) -> Option<&'a ParentView> {
        nearest(self.referrals.get(zone)?, |view| view.time, time).copied()
    }
}

/// It also gives all that the [`Context`] has: the service, its nodes and its operator.
pub(super) struct Facts<'a> {
    context: &'a Context<'a>,
    /// These two have an item for each sighting.
    parts: Vec<Vec<(Edition<'a>, &'a str)>>,
    validated: Vec<Validated<'a>>,
    /// Those of one vantage point are adjacent.
    pub(super) seen: &'a [Seen<'a>],
    pub(super) lame: &'a [LameNode<'a>],
    pub(super) health: Health<'a>,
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
        standards: &'a Standards<'a>,
        run: &'a Run<'a>,
    ) -> Self {
        let address = context.service.address;
        let mut validated = validation::validate(
            address,
            &vetted.seen,
            run.reach.zones(address),
            &run.anchored,
        );
        for (seen, validated) in vetted
            .seen
            .iter()
            .zip(&mut validated)
            .filter(|_| standards.primary == Some(address))
        {
            let is_unsigned = seen
                .served_zone()
                .is_some_and(|zone| zone.soa.is_some() && zone.soa_signed.is_none());
            let parent = seen
                .zone_name()
                .and_then(|zone| run.parent_of(zone, seen.time));
            if is_unsigned
                && !parent.is_some_and(|parent| parent.listed().contains(&address.to_string()))
            {
                *validated = Validated {
                    is_before_signer: true,
                    ..Validated::default()
                };
            }
        }
        Self {
            context,
            parts: dated_parts(&context.service),
            seen: &vetted.seen,
            lame: &vetted.lame,
            health: Health::of(
                context,
                &vetted.seen,
                &standards.reference.health,
                &run.other_services,
            ),
            known: context.operator.known,
            standards,
            run,
            any_signature_is_valid: validated.iter().any(|one| one.is_authentic),
            validated,
        }
    }

    pub(super) fn by_point(&self) -> impl Iterator<Item = &'a [Seen<'a>]> + use<'a> {
        self.seen.chunk_by(|a, b| a.point == b.point)
    }

    /// Its record sets that are known to belong to a serial, with their content.
    pub(super) fn parts(&self, seen: &Seen<'_>) -> &[(Edition<'a>, &'a str)] {
        &self.parts[seen.index]
    }

    pub(super) fn validated(&self, seen: &Seen<'_>) -> &Validated<'a> {
        &self.validated[seen.index]
    }

    pub(super) fn has_false_signatures(&self, seen: &Seen<'_>) -> bool {
        match self.validated(seen).forgery {
            // An unsigned copy of the right content at a foreign node is a masquerade.
            Some(Forgery::Unsigned) => !(self.any_signature_is_valid && seen.is_at_foreign_node()),
            forgery => forgery.is_some(),
        }
    }

    /// Among many vantage points, one may have a proxy with old data, or a wrong clock.
    pub(super) fn is_one_of_many(&self, members: &[&Seen<'_>]) -> bool {
        let is_nodes_only_one = members[0]
            .node
            .is_some_and(|node| node.found.seen_from.len() == 1);
        self.has_many_points() && count_points(members) == 1 && !is_nodes_only_one
    }

    /// What the primary serves under the sighting's serial, unless this service is the primary.
    pub(super) fn at_primary(&self, seen: &Seen<'a>) -> Option<&'a Served<'a>> {
        let (primary, zone) = (
            self.other_primary()?,
            seen.zone().filter(|zone| !zone.serial_changed)?,
        );
        let mut all = self.run.zones.of_zone(&zone.name);
        all.find(|served| served.address == primary && Some(served.serial) == zone.serial)
    }

    /// The primary's address, unless that is this service.
    pub(super) fn other_primary(&self) -> Option<IpAddr> {
        self.standards
            .primary
            .filter(|&primary| primary != self.service.address)
    }
}
