//! Stores an audited run with all its consequences, in one transaction.

use std::collections::BTreeSet;
use std::net::IpAddr;

use tracing::debug;

use super::config::Watch;
use super::history::{PackedTests, Run};
use super::ledger::Ledger;
use super::records::RunFiles;
use super::sight::CLOCK_SKEW;
use super::source::Input;
use super::trouble::{Cause, Trouble};
use crate::audit::tracking::{self, Tracked, Turn};
use crate::audit::{Audit, Kind, Reference};
use crate::model::{Observations, Time, VantagePoint, plural};
use crate::report::monitor::StoredFinding;

/// A run that has been audited.
pub(super) struct Audited {
    pub(super) run: Run,
    pub(super) measured: Time,
    pub(super) audit: Audit,
    pub(super) reference: Reference,
    /// The findings whose acceptances the reference has unlearned.
    pub(super) revoked: Vec<String>,
    pub(super) vantage_points: BTreeSet<VantagePoint>,
    pub(super) troubles: Vec<Trouble>,
    pub(super) tests: Vec<PackedTests>,
    pub(super) hidden_primary: Option<IpAddr>,
    /// They are only kept so that no run waits for them to be freed.
    pub(super) _observations: Observations,
}

impl Audited {
    /// Whether an address is watched, even if this run lacks it, and is no hidden primary.
    fn serves_resolvers(&self, address: &IpAddr) -> bool {
        let is_watched =
            self.audit.service(*address).is_some() || self.reference.services.contains_key(address);
        is_watched && self.hidden_primary != Some(*address)
    }
}

pub(super) struct Filing<'a> {
    pub(super) ledger: Ledger<'a>,
    pub(super) watch: &'a Watch,
    pub(super) input: &'a Input,
}

impl Filing<'_> {
    pub(super) fn store(&self, mut audited: Audited) -> anyhow::Result<()> {
        let Ledger {
            config,
            history,
            watch,
            now,
            ..
        } = self.ledger;
        let run = audited.run.clone();
        for finding in (audited.audit.findings).extract_if(.., |one| one.kind == Kind::Blind) {
            let evidence = finding.sentences().join("; ");
            audited
                .troubles
                .push(Trouble::new(Cause::CutOff, &finding.id, evidence));
        }
        let mut forgotten = Vec::new();
        self.ledger.change(Some(&run), |open| {
            history.add_run(watch, &run, &audited.audit)?;
            if !self.input.is_own {
                history.set_input(watch, self.input, None, false)?;
            }
            history.add_tests(watch, &run, &audited.tests)?;
            let mut roles = history.roles(watch)?;
            if !run.is_late {
                history.forget_old_tests(watch, &run, config.keep)?;
                let steady_now = history.steady_time(watch, &run, config.keep)?.min(now);
                self.learn(&mut audited, open, steady_now)?;
                forgotten = history.forget_old(watch, &run, steady_now, config.keep)?;
            }
            roles.retain(|address, _| audited.serves_resolvers(address));
            history.add_roles(watch, &roles, &audited.tests, !run.is_late)?;
            let turn = Turn {
                time: run.time,
                measured: audited.measured,
                confirm: self.watch.confirm,
                replaces_vantage_points: (self.watch.source.instrument())
                    .is_some_and(|instrument| instrument.replaces_vantage_points()),
            };
            let mut tracked: Vec<&mut Tracked> =
                open.iter_mut().map(|open| &mut open.tracked).collect();
            // What a wrong clock has dated could otherwise never be shown to be over.
            for one in tracked
                .iter_mut()
                .filter(|one| one.last_seen > now.plus(CLOCK_SKEW))
            {
                one.last_seen = turn.measured;
            }
            let mut new =
                tracking::follow(tracked, &audited.audit, &history.acceptances(watch)?, turn);
            // A backlog is not overdue, but a watch that was stays so until it has caught up.
            let no_runs = Cause::NoRuns.id(watch);
            let was_overdue = open.iter().any(|open| open.finding().id == no_runs);
            let troubles = self.ledger.troubles(was_overdue)?;
            new.extend(self.ledger.follow_troubles(open, &troubles, !run.is_late)?);
            Ok(new)
        })?;
        for number in forgotten {
            RunFiles::of(&config.state, watch, number).remove();
        }
        let findings = plural(audited.audit.findings.len(), "finding");
        debug!("{watch}: run {} of {} has {findings}", run.number, run.time);
        // Freeing a large run takes a twentieth of its time, and nothing need wait for that.
        rayon::spawn(move || drop(audited));
        Ok(())
    }

    /// Stores what the newest run teaches, and what it shows of the watch's sight.
    fn learn(
        &self,
        audited: &mut Audited,
        open: &mut [StoredFinding],
        steady_now: Time,
    ) -> anyhow::Result<()> {
        let Ledger { history, watch, .. } = self.ledger;
        let Audited {
            run,
            audit,
            reference,
            troubles,
            ..
        } = audited;
        let mut sight = history.sight(watch)?;
        let accepted = std::mem::take(&mut reference.accepted);
        let measured: BTreeSet<IpAddr> = audit
            .services
            .iter()
            .map(|service| service.address)
            .collect();
        let lacks_targets = sight
            .of_source
            .iter()
            .any(|one| one.cause == Cause::Targets);
        let has_all_targets = self.watch.source.has_targets() && !lacks_targets;
        // Whoever accepts that a service is missing has said that it is gone.
        let is_gone = |address: &IpAddr| {
            has_all_targets
                || accepted.contains_key(&Cause::Services.part(watch, &address.to_string()))
        };
        reference
            .services
            .retain(|address, _| measured.contains(address) || !is_gone(address));
        reference.absorb(std::mem::take(&mut audit.learned), steady_now);
        history.set_reference(watch, reference)?;
        history.forget_excerpts(watch, &audited.revoked)?;

        let watched: BTreeSet<IpAddr> = reference.services.keys().copied().collect();
        let lacks = |address: &IpAddr, what| {
            let evidence = format!("the last run lacks {address}, {what}");
            Trouble::new(Cause::Services, &address.to_string(), evidence)
        };
        let primary = self
            .watch
            .references
            .primary
            .filter(|one| !measured.contains(one));
        troubles.extend(primary.iter().map(|primary| lacks(primary, "the primary")));
        let missing = watched
            .difference(&measured)
            .filter(|one| !lacks_targets && Some(**one) != primary);
        troubles.extend(missing.map(|address| lacks(address, "which earlier runs had")));

        let mut crowds = history.crowds(watch)?;
        let is_accepted = |one: &Trouble| {
            one.cause == Cause::VantagePoints && accepted.contains_key(&one.part(watch))
        };
        let present = std::mem::take(&mut audited.vantage_points);
        let dwindled = crowds.follow(present, steady_now, sight.of_run.iter().any(is_accepted));
        // An agent that is lost has a finding of its own.
        let has_lost_agents = sight
            .of_source
            .iter()
            .any(|one| matches!(one.cause, Cause::Agent(_)));
        troubles.extend(dwindled.filter(|_| !has_lost_agents));
        history.set_crowds(watch, &crowds)?;
        (sight.of_run, sight.failure) = (std::mem::take(troubles), None);
        sight.of_files.retain(|one| one.cause != Cause::NamedFile);
        history.set_sight(watch, &sight)?;

        let findings = audit.accepted.iter().chain(&audit.findings);
        let present: BTreeSet<_> = findings
            .flat_map(|one| one.parts.union(&one.former_ids))
            .collect();
        history.forget_past_faults(watch, |one| {
            one.kind != Kind::Blind && !present.contains(&one.id)
        })?;
        for open in open {
            open.tracked.keep_only(&watched, run.time);
        }
        Ok(())
    }
}
