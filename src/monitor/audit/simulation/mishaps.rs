//! What can go wrong in one step of a week.

use std::fs;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::week::{Handed, STEP, Week};
use crate::audit::{Acceptance, Kind};
use crate::model::{DAY, Time};
use crate::monitor::audit::commands;
use crate::monitor::outbox::Channel;

const YEAR: i64 = 365 * DAY as i64;
const CLOCK_ERRORS: [i64; 8] = [
    2,
    -600,
    3600,
    DAY as i64,
    -(DAY as i64),
    YEAR,
    -YEAR,
    -56 * YEAR,
];

impl Week {
    fn happens(&mut self, chance: f64, what: &str) -> bool {
        let happens = self.random.random_bool(chance);
        if happens {
            self.diary.push(format!("{}: {what}", self.step));
        }
        happens
    }

    /// A state that starts now and then, and lasts for a few steps.
    fn lasts(&mut self, holds: bool, what: &str) -> bool {
        if holds {
            !self.happens(0.4, &format!("no longer: {what}"))
        } else {
            self.happens(0.07, what)
        }
    }

    pub(super) fn have_mishaps(&mut self) {
        self.disturb_the_world();
        self.disturb_the_named_files();
        self.let_the_operator_act();
        self.feed_the_folder();
        if self.happens(0.15, "restart") {
            self.process = None;
        }
    }

    fn disturb_the_world(&mut self) {
        if self.happens(0.3, "the service changes") {
            let faults = [None, None, Some(Kind::Outage), Some(Kind::Hijack)];
            let fault = *faults.choose(&mut self.random).unwrap();
            self.diary.push(format!("to {fault:?}"));
            self.world().fault = fault;
        }
        let error = self.world().clock_error;
        let error = match (self.lasts(error != 0, "the clock is wrong"), error) {
            (true, 0) => *CLOCK_ERRORS.choose(&mut self.random).unwrap(),
            (true, error) => error,
            (false, _) => 0,
        };
        self.diary
            .extend((error != 0).then(|| format!("by {error}")));
        self.world().clock_error = error;
        let was = self.world().is_instrument_down;
        self.world_flag(was, "the instrument is down", |world| {
            &mut world.is_instrument_down
        });
        let was = self.world().has_lost_most_agents;
        self.world_flag(was, "most agents are lost", |world| {
            &mut world.has_lost_most_agents
        });
        self.world_flag(false, "a record from the future", |world| {
            &mut world.has_stray_record
        });
        for channel in Channel::ALL {
            let was_down = self.world().down.remove(&channel);
            if self.lasts(was_down, &format!("{} is down", channel.title())) {
                self.world().down.insert(channel);
            }
        }
    }

    fn world_flag(
        &mut self,
        holds: bool,
        what: &str,
        flag: fn(&mut super::stand_ins::World) -> &mut bool,
    ) {
        let holds = self.lasts(holds, what);
        *flag(&mut self.world()) = holds;
    }

    fn disturb_the_named_files(&mut self) {
        if self.happens(0.3, "the named files are mended") {
            self.mend_named_files();
        }
        for name in ["folder.csv", "live.csv"] {
            if self.happens(0.04, &format!("{name} is gone")) {
                fs::remove_file(self.path(name)).ok();
            }
        }
    }

    fn feed_the_folder(&mut self) {
        self.is_folder_starved = self.lasts(self.is_folder_starved, "the folder gets nothing");
        if self.is_folder_starved {
            return;
        }
        if !self.delayed.is_empty() && self.happens(0.5, "a late file arrives") {
            let late = self.delayed.remove(0);
            self.hand_in(late);
        }
        let lead = u32::from(self.happens(0.04, "the file's host is a day ahead")) * DAY;
        let mut file = self.make_file(lead);
        if self.happens(0.1, "the file is delayed") {
            return self.delayed.push(file);
        } else if self.happens(0.07, "the file is damaged") {
            file.content = format!("no records in step {}", self.step);
            return self.hand_in(file);
        } else if let Some(last) = self.files.last().map(|last| last.name.clone()) {
            if self.happens(0.15, "the file replaces the last") {
                file.name = last;
            } else if self.happens(0.1, "the last file is copied") {
                let content = self.files[self.files.len() - 1].content.clone();
                let name = format!("{last}.copy{}", self.step);
                self.hand_in(Handed { name, content });
            }
        }
        self.hand_in_newest(file);
    }

    fn let_the_operator_act(&mut self) {
        let now = self.world().clock();
        let present = now.min(Time(self.world().true_time));
        let ends = self.silences.values();
        self.outlived
            .extend(ends.filter(|end| end.plus(30 * DAY) < present));
        let earlier = self.settings.clone();
        let edit = self.random.random_range(0..60);
        match edit {
            0 | 1 => self.settings.names[edit] += 1,
            2 => self.settings.lacks_live_watch ^= true,
            3 => self.settings.confirms ^= true,
            4 => self.settings.summarises ^= true,
            5 | 6 => self.settings.maintenance = Some(now.plus(STEP - 60)..now.plus(3 * STEP - 60)),
            7 => {}
            _ => return self.silence_or_revoke(),
        }
        self.diary
            .push(format!("{}: edit {edit} of the configuration", self.step));
        let Some(process) = &self.process else {
            return;
        };
        let before = process.station.config();
        let read = (edit != 7).then(|| self.read_config());
        process
            .station
            .reload(read.ok_or(anyhow::anyhow!("a typing error")));
        if std::sync::Arc::ptr_eq(&before, &process.station.config()) {
            self.settings = earlier;
        }
    }

    fn silence_or_revoke(&mut self) {
        let (silences, revokes) = (
            self.happens(0.15, "a silence"),
            self.happens(0.05, "a revocation"),
        );
        let now = self.world().clock();
        let Some(process) = &self.process else {
            return;
        };
        let (config, history) = (process.station.config(), &process.history);
        let open = config
            .watches
            .iter()
            .flat_map(|watch| history.open_findings(&watch.name).unwrap());
        let open: Vec<_> = open.collect();
        if let Some(chosen) = open.choose(&mut self.random).filter(|_| silences) {
            let (id, until) = (
                &chosen.finding().id,
                now.plus(self.random.random_range(1..3 * STEP)),
            );
            let silence = Acceptance {
                note: None,
                until: Some(until),
            };
            commands::accept_at(&config, history, id, &silence, now).unwrap();
            let is_extended =
                |(watch, own): &(String, String)| own == id && config.watch(watch).is_some();
            self.silences
                .iter_mut()
                .filter(|(subject, _)| is_extended(subject))
                .for_each(|(_, end)| {
                    if self.outlived.contains(&std::mem::replace(end, until)) {
                        self.outlived.insert(until);
                    }
                });
            let named = open.iter().filter(|one| one.finding().id == *id);
            self.silences
                .extend(named.map(|one| ((one.watch.clone(), id.clone()), until)));
        } else if let Some((_, id)) = self.silences.keys().next().cloned().filter(|_| revokes) {
            commands::revoke_at(&config, history, &id, now).unwrap();
            self.silences
                .retain(|(watch, own), _| *own != id || config.watch(watch).is_none());
        }
    }

    pub(super) fn mend_everything(&mut self) {
        self.mend_named_files();
        let mut world = self.world();
        (world.clock_error, world.fault) = (0, None);
        (
            world.is_instrument_down,
            world.has_lost_most_agents,
            world.has_stray_record,
        ) = (false, false, false);
        world.down.clear();
        drop(world);
        self.is_folder_starved = false;
        for file in std::mem::take(&mut self.files) {
            if file.content.starts_with('{') {
                self.files.push(file);
            } else {
                fs::remove_file(self.path("in").join(file.name)).unwrap();
            }
        }
        if let Some(process) = &self.process {
            process.station.reload(Ok(self.read_config()));
        }
    }
}
