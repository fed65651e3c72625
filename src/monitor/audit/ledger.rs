//! The one place where findings change. Each change ends with the receivers' knowledge being brought into
//! line with the open findings, so no way of ending a finding can leave its alert firing.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use super::alerts;
use super::config::Config;
use super::history::{History, Run};
use super::sight;
use super::silences::{Fingerprint, Silences};
use super::trouble::{self, Cause, Trouble};
use crate::audit::tracking::Tracked;
use crate::audit::{Finding, Kind, Role};
use crate::model::Time;
use crate::monitor::alert::Alert;
use crate::report::monitor::StoredFinding;

/// The findings of one watch. An error means that the history could not be written.
#[derive(Clone, Copy)]
pub(super) struct Ledger<'a> {
    pub(super) config: &'a Config,
    pub(super) history: &'a History,
    /// It need not be in the configuration any more.
    pub(super) watch: &'a str,
    pub(super) now: Time,
    /// It hears of each finding that alerts or ends, once that is stored.
    pub(super) on_change: &'a dyn Fn(StoredFinding),
}

/// The troubles, silences and acceptances at the last review. While they stay the same, another would change
/// nothing.
#[derive(Default)]
pub(super) struct Reviewed(Option<(Vec<Trouble>, Fingerprint, Vec<String>)>);

impl<'a> Ledger<'a> {
    /// In one transaction, lets `change` update the open findings and return new ones, and queues the alerts.
    /// `run` is the run that `change` stores.
    pub(super) fn change(
        self,
        run: Option<&Run>,
        change: impl FnOnce(&mut [StoredFinding]) -> anyhow::Result<Vec<Tracked>>,
    ) -> anyhow::Result<()> {
        let Self { history, watch, .. } = self;
        let changed = history.at_once(|| {
            let mut findings = history.open_findings(watch)?;
            self.adopt_released(&findings)?;
            let new = change(&mut findings)?;
            let last_run = history.last_number(watch)?;
            for mut tracked in new {
                if let Some(earlier) = history.last_ended(watch, &tracked.finding.id)? {
                    // A late run may show what others have reported already.
                    let is_covered =
                        earlier.since <= tracked.since && tracked.since <= earlier.last_seen;
                    if is_covered && run.is_some_and(|run| run.is_late) {
                        continue;
                    }
                    tracked.follow_on(&earlier, last_run);
                }
                findings.push(history.add_finding(watch, tracked, run.map(|run| run.number))?);
            }
            // A run that has waited since a maintenance starts no alert, and interrupts none.
            let (of_now, of_run) = (
                self.silences(None)?,
                self.silences(run.map(|run| run.time))?,
            );
            let roles = history.roles_for(watch, &findings)?;
            let mut changed = BTreeSet::new();
            for stored in &mut findings {
                let tracked = &mut stored.tracked;
                let silences = if tracked.is_alerting() {
                    &of_now
                } else {
                    &of_run
                };
                stored.silence = silences.of(&tracked.finding, &roles);
                if tracked.update_alerting(stored.silence.is_some()) || tracked.end.is_some() {
                    changed.insert(stored.row);
                }
                tracked.ended_in_run = tracked.end.and(Some(last_run)).filter(|&run| run > 0);
                history.update_finding(stored)?;
            }
            self.tell(&findings, &changed, &roles)?;
            findings.retain(|stored| changed.contains(&stored.row));
            Ok(findings)
        })?;
        changed.into_iter().for_each(self.on_change);
        Ok(())
    }

    fn silences(self, measured: Option<Time>) -> anyhow::Result<Silences<'a>> {
        Silences::load(self.config, self.history, self.watch, self.now, measured)
    }

    /// The first release told the receivers of each finding, and kept no note of that.
    fn adopt_released(self, open: &[StoredFinding]) -> anyhow::Result<()> {
        let was_told = |stored: &&StoredFinding| {
            let tracked = &stored.tracked;
            tracked.alerted_extent.is_none() && tracked.finding.severity >= self.config.notify
        };
        for stored in open.iter().filter(was_told) {
            let alert = Alert {
                labels: alerts::basic_labels(stored),
                ..alerts::of(self.config, stored, &BTreeMap::new())
            };
            for channel in self.config.channels() {
                self.history.outbox().note_as_told(channel, &alert)?;
            }
        }
        Ok(())
    }

    /// What fires is told before what has ended, since a recovery would mislead where a graver finding follows.
    fn tell(
        self,
        findings: &[StoredFinding],
        changed: &BTreeSet<i64>,
        roles: &BTreeMap<IpAddr, Role>,
    ) -> anyhow::Result<()> {
        let (outbox, channels) = (self.history.outbox(), self.config.channels());
        let mut outdated = outbox.firing_of(self.watch)?;
        let (firing, others): (Vec<_>, Vec<_>) = findings.iter().partition(|stored| {
            stored.tracked.is_alerting() && stored.tracked.finding.severity >= self.config.notify
        });
        for stored in firing.iter().filter(|_| !channels.is_empty()) {
            let alert = alerts::of(self.config, stored, roles);
            outbox.fire(&channels, &alert, changed.contains(&stored.row))?;
        }
        let (firing, others) = (by_id(firing), by_id(others));
        outdated.retain(|alert| !firing.contains_key(&*alert.id));
        for alert in outdated {
            let known = others
                .get(&*alert.id)
                .map(|stored| alerts::of(self.config, stored, roles));
            let ended = known.filter(|alert| !alert.is_firing);
            outbox.end(&ended.unwrap_or_else(|| alert.withdrawn("silenced")))?;
        }
        Ok(())
    }

    /// What the history shows to be wrong with the watch's sight. A watch `may_be_overdue` only once it has
    /// taken in what waits.
    pub(super) fn troubles(self, may_be_overdue: bool) -> anyhow::Result<Vec<Trouble>> {
        let Self {
            history,
            watch,
            now,
            ..
        } = self;
        let sight = history.sight(watch)?;
        let (latest, created) = (history.last_run(watch)?, history.created(watch)?);
        let last_run = latest.as_ref().map(|run| run.time);
        let since = last_run.unwrap_or(created);
        let overdue = self.config.watch(watch).and_then(|watch| {
            let is_overdue = may_be_overdue && now > since.plus(watch.allowance()?);
            is_overdue.then_some(sight::overdue(watch.every?, last_run, created))
        });
        let no_runs = sight.failure.or(overdue);
        let mut troubles = [sight.of_source, sight.of_files, sight.of_run].concat();
        troubles.extend(no_runs.map(|evidence| Trouble::new(Cause::NoRuns, "", evidence)));
        troubles.extend(sight::clock_gone_back(since, now));
        let last_number = history.last_number(watch)?;
        let only_late =
            latest.and_then(|run| sight::only_late_runs(last_number - run.number, run.time));
        if let Some(trouble) = only_late {
            // A timely file may still wait behind the late ones, but that is no reason to end the finding.
            let is_it = |open: &StoredFinding| open.finding().parts.contains(&trouble.part(watch));
            if may_be_overdue || history.open_findings(watch)?.iter().any(is_it) {
                troubles.push(trouble);
            }
        }
        for (input, failure) in history.failed_inputs(watch)? {
            troubles.push(Trouble::new(Cause::Unaudited, &input, failure));
        }
        Ok(troubles)
    }

    /// Brings the `blind` findings into line with the troubles, and returns the new ones.
    pub(super) fn follow_troubles(
        self,
        open: &mut [StoredFinding],
        troubles: &[Trouble],
        is_run: bool,
    ) -> anyhow::Result<Vec<Tracked>> {
        let Self {
            history,
            watch,
            now,
            ..
        } = self;
        let parts = troubles
            .iter()
            .flat_map(|one| [one.part(watch), one.cause.id(watch)]);
        let parts: BTreeSet<String> = parts.collect();
        history.forget_past_faults(watch, |one| {
            one.kind == Kind::Blind && !parts.contains(&one.id)
        })?;
        let accepted = history.acceptances(watch)?;
        let unaccepted = troubles
            .iter()
            .filter(|one| !accepted.contains_key(&one.part(watch)));
        let mut present: BTreeMap<String, (Cause, Finding)> = trouble::findings(watch, unaccepted)
            .into_iter()
            .map(|(cause, finding)| (finding.id.clone(), (cause, finding)))
            .collect();
        for tracked in open.iter_mut().map(|stored| &mut stored.tracked) {
            if tracked.finding.kind == Kind::Blind && tracked.end.is_none() {
                let own = present
                    .remove(&tracked.finding.id)
                    .map(|(_, finding)| finding);
                tracked.follow_trouble(own, now, is_run);
            }
        }
        let confirm = self.config.watch(watch).map_or(1, |watch| watch.confirm);
        let start = |(cause, finding): (Cause, Finding)| {
            let waits = is_run && cause.shows_in_runs();
            Tracked::new(finding, now, if waits { confirm } else { 1 })
        };
        Ok(present.into_values().map(start).collect())
    }

    /// Follows the troubles and the silences between two runs.
    pub(super) fn review(self, troubles: Vec<Trouble>, last: &mut Reviewed) -> anyhow::Result<()> {
        let accepted = self.history.acceptances(self.watch)?.into_keys().collect();
        let basis = (troubles, self.silences(None)?.fingerprint(), accepted);
        if last.0.as_ref() != Some(&basis) {
            self.change(None, |open| self.follow_troubles(open, &basis.0, false))?;
            last.0 = Some(basis);
        }
        Ok(())
    }
}

fn by_id(findings: Vec<&StoredFinding>) -> HashMap<&str, &StoredFinding> {
    let with_id = |stored| (&*StoredFinding::finding(stored).id, stored);
    findings.into_iter().map(with_id).collect()
}
