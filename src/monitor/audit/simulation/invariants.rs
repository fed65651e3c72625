//! What must hold after every step, by the numbers of `docs/monitor.md`.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use rusqlite::Connection;

use super::stand_ins::{NODES, Subject};
use super::week::{STEP, Week};
use crate::audit::{Kind, Severity};
use crate::model::Time;
use crate::monitor::audit::trouble::Cause;
use crate::monitor::audit::views;
use crate::monitor::outbox::Channel;
use crate::report::monitor::StoredFinding;

/// What earlier steps have shown.
#[derive(Default)]
pub(super) struct Memory {
    runs: usize,
    findings: u32,
    /// The watches that have come to know every node.
    taught: BTreeSet<String>,
    /// When each open finding began, by its row.
    starts: BTreeMap<i64, Time>,
}

/// The monitor's state after one step.
struct Inspection<'a> {
    week: &'a Week,
    open: Vec<StoredFinding>,
    /// How often each watch has audited the records with each digest.
    audits: HashMap<(String, Vec<u8>), usize>,
}

fn subject(stored: &StoredFinding) -> Subject {
    (stored.watch.clone(), stored.finding().id.clone())
}

impl Inspection<'_> {
    #[track_caller]
    fn require(&self, holds: bool, invariant: &str) {
        let Week {
            seed, step, diary, ..
        } = self.week;
        let open = || {
            self.open
                .iter()
                .map(StoredFinding::sentence)
                .collect::<Vec<_>>()
        };
        assert!(
            holds,
            "seed {seed}, step {step}: {invariant}\nopen: {:#?}\nafter: {diary:?}",
            open()
        );
    }

    fn audits_of(&self, watch: &str, records: &str) -> usize {
        let digest = ring::digest::digest(&ring::digest::SHA256, records.as_bytes());
        let key = (watch.to_owned(), digest.as_ref().to_vec());
        self.audits.get(&key).copied().unwrap_or(0)
    }

    fn is_blind(&self, watch: &str, cause: &Cause) -> bool {
        let own = (watch.to_owned(), cause.id(watch));
        self.open.iter().any(|open| subject(open) == own)
    }

    fn is_watched(&self, watch: &str) -> bool {
        let settings = &self.week.settings;
        watch == settings.folder_watch() || Some(watch) == settings.live_watch().as_deref()
    }

    /// Invariants 1 and 5. Only a watch's own file excuses it.
    fn every_run_is_audited_once(&self) {
        self.require(
            self.audits.values().all(|&count| count == 1),
            "1: a run was audited twice",
        );
        let is_held = |watch: &str, file: &str| {
            !self.week.path(file).exists() && self.is_blind(watch, &Cause::NamedFile)
        };
        let watch = &self.week.settings.folder_watch();
        for file in &self.week.files {
            let is_reported = self.open.iter().any(|open| {
                open.finding()
                    .parts
                    .contains(&Cause::Unaudited.part(watch, &file.name))
            });
            let is_told = self.audits_of(watch, &file.content) == 1
                || is_reported
                || is_held(watch, "folder.csv");
            self.require(is_told, &format!("1: nothing is known of {}", file.name));
        }
        for (watch, records) in self
            .week
            .measured
            .iter()
            .filter(|(watch, _)| self.is_watched(watch))
        {
            let is_told = self.audits_of(watch, records) == 1 || is_held(watch, "live.csv");
            self.require(is_told, "1: a measurement is lost");
        }
    }

    fn lost_sight_is_a_finding(&self, memory: &Memory) {
        let (now, is_down, has_lost_agents) = {
            let world = self.week.world();
            (
                world.clock(),
                world.is_instrument_down,
                world.has_lost_most_agents,
            )
        };
        if let Some(watch) = &self.week.settings.live_watch() {
            let newest = self.week.newest.get(watch);
            let is_audited = newest.is_some_and(|(records, _)| self.audits_of(watch, records) == 1);
            let is_missed = has_lost_agents && is_audited && memory.taught.contains(watch);
            self.require(
                !is_missed || self.is_blind(watch, &Cause::VantagePoints),
                "2: agents are lost",
            );
            let is_told = self.is_blind(watch, &Cause::NoRuns)
                || self.week.clock_is_at_its_last_period(watch);
            self.require(!is_down || is_told, "2: the instrument is down");
        }
        let watch = &self.week.settings.folder_watch();
        let is_overdue =
            now > self.week.last_handed.plus(2 * STEP) && memory.taught.contains(watch);
        // A file that had to wait counts from when it was audited, if its host was ahead.
        let is_told = self.is_blind(watch, &Cause::NoRuns)
            || self.week.has_run_since(watch, now.minus(2 * STEP));
        self.require(!is_overdue || is_told, "2: the folder gets nothing");
    }

    /// Invariant 3, and the monitor's purpose.
    fn nothing_erases_or_blocks(&self, memory: &mut Memory) {
        self.require(self.audits.len() >= memory.runs, "3: runs were erased");
        memory.runs = self.audits.len();
        let findings = self.week.count("findings");
        self.require(findings >= memory.findings, "3: findings were erased");
        memory.findings = findings;
        for (watch, (records, fault)) in &self.week.newest {
            let shows =
                |open: &StoredFinding| open.watch == *watch && Some(open.finding().kind) == *fault;
            let must_show = fault.is_some()
                && memory.taught.contains(watch)
                && self.audits_of(watch, records) == 1;
            self.require(
                !must_show || self.open.iter().any(shows),
                &format!("3: {watch} misses the {fault:?}"),
            );
        }
        let process = self.week.process.as_ref().unwrap();
        for watch in &process.station.config().watches {
            let reference = process.history.reference(&watch.name).unwrap();
            let visits = reference
                .services
                .values()
                .flat_map(|service| service.visits.values());
            let is_taught = visits.filter(|visit| visit.node.is_some()).count() == 3 * NODES.len();
            self.require(
                is_taught || !memory.taught.contains(&watch.name),
                "3: the reference has forgotten",
            );
            memory.taught.extend(is_taught.then(|| watch.name.clone()));
        }
    }

    fn receivers_know_what_is_so(&self) {
        let alerts = |open: &&StoredFinding| {
            open.tracked.is_alerting() && open.finding().severity >= Severity::Warning
        };
        let alerting: BTreeSet<Subject> = self.open.iter().filter(alerts).map(subject).collect();
        let mut world = self.week.world();
        let is_right_at_webhook =
            world.down.contains(&Channel::Webhook) || world.at_webhook == alerting;
        let is_right_at_alertmanager = world.down.contains(&Channel::Alertmanager)
            || world.firing_at_alertmanager().iter().eq(&alerting);
        let taken = std::mem::take(&mut world.taken);
        drop(world);
        self.require(
            is_right_at_webhook,
            "4: the webhook believes something else",
        );
        self.require(
            is_right_at_alertmanager,
            "4: Alertmanager believes something else",
        );
        let is_grave = |own: &Subject| taken.contains(&(own.clone(), Severity::Critical));
        let is_in_order = taken.is_sorted_by_key(|(subject, _)| !is_grave(subject));
        self.require(is_in_order, "4: a critical alert had to wait");
    }

    fn silences_change_only_who_is_told(&self, memory: &mut Memory) {
        let now = self.week.world().clock();
        let window = self
            .week
            .settings
            .maintenance
            .clone()
            .unwrap_or(Time(0)..Time(0));
        for open in &self.open {
            let start = *memory.starts.entry(open.row).or_insert(open.tracked.since);
            self.require(
                start == open.tracked.since,
                "6: a finding's start has moved",
            );
            let is_at_lax = open
                .finding()
                .nodes
                .iter()
                .map(|node| node.contains("lax"))
                .eq([true]);
            let is_declared = self
                .week
                .silences
                .get(&subject(open))
                .is_some_and(|until| *until > now && !self.week.outlived.contains(until));
            if is_declared
                && open
                    .finding()
                    .parts
                    .iter()
                    .filter(|part| !crate::audit::is_data_id(part))
                    .count()
                    == 1
                || is_at_lax && window.contains(&now)
            {
                self.require(
                    open.silence.is_some() && !open.tracked.is_alerting(),
                    "6: a silence is broken",
                );
            }
            let is_near_window =
                is_at_lax && window.start <= now.plus(2 * STEP) && now <= window.end.plus(2 * STEP);
            let newest = self.week.newest.get(&open.watch);
            let is_present = newest.is_some_and(|(records, fault)| {
                *fault == Some(open.finding().kind) && self.audits_of(&open.watch, records) == 1
            });
            let may_be_quiet = self.week.has_silence_for(open, now)
                || is_near_window
                || open.tracked.unconfirmed_runs > 0;
            let is_newest = open.tracked.last_seen.seconds_from(now) < STEP;
            self.require(
                !(is_present && is_newest) || may_be_quiet || open.tracked.is_alerting(),
                "6: nobody is told",
            );
        }
    }
}

impl Week {
    fn database(&self) -> &Connection {
        self.process.as_ref().unwrap().history.outbox().0
    }

    fn count(&self, table: &str) -> u32 {
        let query = format!("SELECT count(*) FROM {table}");
        self.database()
            .query_row(&query, [], |row| row.get(0))
            .unwrap()
    }

    fn clock_is_at_its_last_period(&self, watch: &str) -> bool {
        let sight = self.process.as_ref().unwrap().history.sight(watch).unwrap();
        sight.period == Some(self.world().clock().floor(STEP))
    }

    fn has_run_since(&self, watch: &str, time: Time) -> bool {
        let last = self
            .process
            .as_ref()
            .unwrap()
            .history
            .last_run(watch)
            .unwrap();
        last.is_some_and(|run| run.time >= time)
    }

    /// A silence of one finding also holds for another that has taken over its id.
    fn has_silence_for(&self, open: &StoredFinding, now: Time) -> bool {
        let holds = |((watch, _), until): (&Subject, &Time)| *watch == open.watch && *until > now;
        open.silence.is_some() && self.silences.iter().any(holds)
    }

    fn inspect(&self) -> Inspection<'_> {
        let process = self.process.as_ref().unwrap();
        let now = self.world().clock();
        let status = views::present(&process.station.config(), &process.history, now).unwrap();
        let mut open: Vec<_> = status
            .watches
            .into_iter()
            .flat_map(|watch| watch.open)
            .collect();
        open.extend(
            status
                .own_findings
                .into_iter()
                .chain(process.station.storage_faults()),
        );
        let database = self.database();
        let mut query = database
            .prepare("SELECT watch, digest, count(*) FROM runs GROUP BY 1, 2")
            .unwrap();
        let rows = query.query_map([], |row| {
            Ok(((row.get(0)?, row.get(1)?), row.get::<_, u32>(2)? as usize))
        });
        Inspection {
            week: self,
            open,
            audits: rows.unwrap().map(Result::unwrap).collect(),
        }
    }

    pub(super) fn check_invariants(&self, memory: &mut Memory) {
        let inspection = self.inspect();
        let is_stored = inspection.open.iter().all(|open| open.row != 0);
        inspection.require(is_stored, "5: a watch or its status has failed");
        inspection.every_run_is_audited_once();
        inspection.lost_sight_is_a_finding(memory);
        inspection.nothing_erases_or_blocks(memory);
        inspection.receivers_know_what_is_so();
        inspection.silences_change_only_who_is_told(memory);
    }

    /// Whatever has happened, it is over now and has left nothing behind that could pile up.
    pub(super) fn check_that_all_is_calm(&self) {
        let inspection = self.inspect();
        let is_grave = |open: &StoredFinding| {
            open.finding().severity > Severity::Notice || open.finding().kind == Kind::Blind
        };
        inspection.require(
            !inspection.open.iter().any(is_grave),
            "4: a finding never ends",
        );
        let count = |table| self.count(table);
        inspection.require(
            count("outbox") + count("firing") == 0,
            "7: alerts are left over",
        );
        let records = walkdir::WalkDir::new(self.path("state/records"))
            .into_iter()
            .flatten();
        let files = records.filter(|entry| entry.file_type().is_file()).count();
        inspection.require(
            files == 2 * count("runs") as usize,
            "7: files are left over",
        );
    }
}
