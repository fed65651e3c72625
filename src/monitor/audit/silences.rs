//! Decides which findings nobody is told of for now. The audit knows nothing of that.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::config::Config;
use super::history::History;
use super::maintenance::{Maintenance, Place};
use crate::audit::{Finding, Role, is_data_id};
use crate::model::Time;
use crate::report::monitor::Silence;

/// It changes whenever a silence starts or ends.
pub(super) type Fingerprint = Vec<(String, Time)>;

/// What silences findings of one watch at one time.
pub(super) struct Silences<'a> {
    /// By the id of a finding's part.
    declared: BTreeMap<String, Silence>,
    windows: Vec<&'a Maintenance>,
}

impl<'a> Silences<'a> {
    /// `measured` is the time of a run that is being stored. It may have waited until after the maintenance.
    pub(super) fn load(
        config: &'a Config,
        history: &History,
        name: &str,
        now: Time,
        measured: Option<Time>,
    ) -> anyhow::Result<Self> {
        let dated = history.accepted(name, now)?.into_iter().filter_map(|one| {
            let (until, note) = (one.acceptance.until?, one.acceptance.note);
            Some((one.id, Silence { until, note }))
        });
        // What the last run saw during the work is no news after it, until the next run is overdue.
        let allowance = config.watch(name).and_then(|watch| watch.allowance());
        let latest = history.last_run(name)?.map(|run| run.time);
        let latest =
            latest.filter(|time| allowance.is_some_and(|most| now.seconds_from(*time) <= most));
        let is_on = |window: &&Maintenance| {
            let mut times = [Some(now), measured, latest].into_iter().flatten();
            window.concerns(name) && times.any(|time| window.period.contains(&time))
        };
        Ok(Self {
            declared: dated.collect(),
            windows: config.maintenance.iter().filter(is_on).collect(),
        })
    }

    pub(super) fn fingerprint(&self) -> Fingerprint {
        let declared = (self.declared.iter()).map(|(id, silence)| (id.clone(), silence.until));
        let windows =
            (self.windows.iter()).map(|one| (one.period.start.to_string(), one.period.end));
        declared.chain(windows).collect()
    }

    /// A finding is silenced only if all of it is, so that a fault which spreads is told.
    pub(super) fn of(&self, finding: &Finding, roles: &BTreeMap<IpAddr, Role>) -> Option<Silence> {
        let both = [
            self.declared_for(finding),
            self.maintenance_for(finding, roles),
        ];
        both.into_iter()
            .flatten()
            .max_by_key(|silence| silence.until)
    }

    fn declared_for(&self, finding: &Finding) -> Option<Silence> {
        let parts = finding.parts.iter().filter(|part| !is_data_id(part));
        let of_parts: Option<Vec<_>> = parts.map(|part| self.declared.get(part)).collect();
        let shortest = of_parts.and_then(|all| all.into_iter().min_by_key(|one| one.until));
        let former = || {
            finding
                .former_ids
                .iter()
                .find_map(|id| self.declared.get(id))
        };
        shortest.or_else(former).cloned()
    }

    fn maintenance_for(
        &self,
        finding: &Finding,
        roles: &BTreeMap<IpAddr, Role>,
    ) -> Option<Silence> {
        let longest = |place| {
            let covering = self.windows.iter().filter(|window| window.covers(place));
            covering.copied().max_by_key(|window| window.period.end)
        };
        let covering_address = |address: Option<IpAddr>| {
            let provider = address.and_then(|address| roles.get(&address)?.provider.as_deref());
            let at = |node| {
                longest(Place {
                    provider,
                    address,
                    node,
                })
            };
            at(None).or_else(|| first_to_end(finding.nodes.iter().map(|node| at(Some(node)))))
        };
        let addresses = finding.addresses.iter().copied().map(Some);
        let none = finding.addresses.is_empty().then_some(None);
        first_to_end(addresses.chain(none).map(covering_address)).map(|window| Silence {
            until: window.period.end,
            note: window.note.clone(),
        })
    }
}

/// It is `None` unless every place has a window.
fn first_to_end<'a>(
    of_places: impl Iterator<Item = Option<&'a Maintenance>>,
) -> Option<&'a Maintenance> {
    let all: Vec<_> = of_places.collect::<Option<_>>()?;
    all.into_iter().min_by_key(|window| window.period.end)
}
