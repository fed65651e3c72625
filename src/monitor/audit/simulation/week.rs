//! One monitor with two watches: one takes files from a folder, and the other measures.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, UNIX_EPOCH};

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use tempfile::TempDir;

use super::stand_ins::{StandIn, Subject, VANTAGE_POINTS, World};
use crate::audit::Kind;
use crate::model::Time;
use crate::monitor::audit::config::Config;
use crate::monitor::audit::history::History;
use crate::monitor::audit::ledger::Reviewed;
use crate::monitor::audit::source::Source;
use crate::monitor::audit::station::{Post, Station};
use crate::monitor::courier::Courier;
use crate::monitor::outbox::Channel;
use crate::monitor::runner::{Clock, lock};

pub(super) const STEP: u32 = 8 * 3600;
const STEPS: u32 = 7 * 86_400 / STEP;

/// After the week, everything is mended. This many runs end a damped finding too.
const CALM_STEPS: u32 = 5;

/// The folder is rotated.
const KEPT_FILES: usize = 4;

pub(super) const POSITIONS: &str = "vantage_point,latitude,longitude\nelsewhere,1,1\n";

/// What the operator has written into the configuration.
#[derive(Clone, Default)]
pub(super) struct Settings {
    /// The watches are renamed by counting these up.
    pub(super) names: [u32; 2],
    pub(super) lacks_live_watch: bool,
    pub(super) confirms: bool,
    pub(super) summarises: bool,
    /// For the node lax.
    pub(super) maintenance: Option<Range<Time>>,
}

impl Settings {
    pub(super) fn folder_watch(&self) -> String {
        format!("folder{}", self.names[0])
    }

    pub(super) fn live_watch(&self) -> Option<String> {
        Some(format!("live{}", self.names[1])).filter(|_| !self.lacks_live_watch)
    }

    fn text(&self) -> String {
        let watch = |name: String, keys: &str| {
            let confirm = 1 + u32::from(self.confirms);
            format!("[[watch]]\nname = '{name}'\nevery = {STEP}\nconfirm = {confirm}\n{keys}\n")
        };
        let mut text = format!(
            "version = 1\nstate = 'state'\nwebhook = 'http://127.0.0.1:9'\nalertmanager = 'http://127.0.0.1:9'\nsummarise = {}\n",
            self.summarises
        );
        text += &watch(
            self.folder_watch(),
            "source = 'folder'\nfolder = 'in'\nsettle = 0\nvantage = 'folder.csv'",
        );
        let live = |name| {
            watch(
                name,
                "source = 'probe'\ntargets = '127.0.0.1'\nvantage = 'live.csv'",
            )
        };
        text.extend(self.live_watch().map(live));
        let window = |Range { start, end }| {
            format!("[[maintenance]]\nnode = 'lax'\nstart = {start}\nstop = {end}\n")
        };
        text + &self.maintenance.clone().map(window).unwrap_or_default()
    }
}

/// A file in the folder.
pub(super) struct Handed {
    pub(super) name: String,
    pub(super) content: String,
}

/// The process. A restart loses all of it.
pub(super) struct Process {
    pub(super) station: Station,
    pub(super) history: History,
    posts: BTreeMap<String, Post>,
    couriers: Vec<Courier>,
    reviewed: BTreeMap<String, Reviewed>,
}

pub(super) struct Week {
    pub(super) seed: u64,
    pub(super) random: ChaCha8Rng,
    world: Arc<Mutex<World>>,
    pub(super) settings: Settings,
    pub(super) process: Option<Process>,
    pub(super) files: Vec<Handed>,
    /// Runs that a slow host has not handed in yet.
    pub(super) delayed: Vec<Handed>,
    pub(super) is_folder_starved: bool,
    /// When the folder last got a file, by the monitor's clock.
    pub(super) last_handed: Time,
    /// By watch, the records of the run of this step, and its fault.
    pub(super) newest: BTreeMap<String, (String, Option<Kind>)>,
    /// Every run that the instrument has measured, after its watch.
    pub(super) measured: Vec<(String, String)>,
    /// Each with its end.
    pub(super) silences: BTreeMap<Subject, Time>,
    /// The ends of silences that the monitor may have forgotten, since they were set under a clock far behind.
    pub(super) outlived: BTreeSet<Time>,
    /// What happened, for the message of a failure.
    pub(super) diary: Vec<String>,
    pub(super) step: u32,
    folder: TempDir,
}

impl Week {
    pub(super) fn new(seed: u64) -> Self {
        // Waiting for a disk would take most of the time.
        let folder = TempDir::new_in("/dev/shm")
            .or_else(|_| TempDir::new())
            .unwrap();
        let week = Self {
            seed,
            random: ChaCha8Rng::seed_from_u64(seed),
            world: Arc::default(),
            settings: Settings::default(),
            process: None,
            files: Vec::new(),
            delayed: Vec::new(),
            is_folder_starved: false,
            last_handed: Time(0),
            newest: BTreeMap::new(),
            measured: Vec::new(),
            silences: BTreeMap::new(),
            outlived: BTreeSet::new(),
            diary: Vec::new(),
            step: 0,
            folder,
        };
        week.world().true_time = 1_800_000_000;
        fs::create_dir(week.path("in")).unwrap();
        week.mend_named_files();
        week
    }

    pub(super) fn world(&self) -> MutexGuard<'_, World> {
        lock(&self.world)
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(super) fn mend_named_files(&self) {
        for name in ["folder.csv", "live.csv"] {
            fs::write(self.path(name), POSITIONS).unwrap();
        }
    }

    pub(super) fn read_config(&self) -> Config {
        fs::write(self.path("monitor.toml"), self.settings.text()).unwrap();
        let mut config = Config::read(&self.path("monitor.toml")).unwrap();
        for watch in config
            .watches
            .iter_mut()
            .filter(|watch| watch.source.has_targets())
        {
            watch.source = Source::Live(Box::new(StandIn(Arc::clone(&self.world), None)));
        }
        config
    }

    fn start(&self) -> Process {
        let world = Arc::clone(&self.world);
        let clock: Clock = Arc::new(move || lock(&world).clock());
        let courier = |channel| {
            let receiver = Box::new(StandIn(Arc::clone(&self.world), Some(channel)));
            Courier::new(
                channel,
                receiver,
                Arc::clone(&clock),
                self.settings.summarises,
            )
        };
        Process {
            couriers: Channel::ALL.map(courier).into(),
            station: Station::open(Arc::new(self.read_config()), clock, |_, _| ()).unwrap(),
            history: History::open(&self.path("state")).unwrap(),
            posts: BTreeMap::new(),
            reviewed: BTreeMap::new(),
        }
    }

    pub(super) fn hand_in(&mut self, file: Handed) {
        let path = self.path("in").join(&file.name);
        fs::write(&path, &file.content).unwrap();
        let modified = Duration::new(
            self.world().true_time.into(),
            1000 * self.diary.len() as u32,
        );
        let opened = fs::File::options().write(true).open(path).unwrap();
        opened.set_modified(UNIX_EPOCH + modified).unwrap();
        self.files.retain(|other| other.name != file.name);
        self.files.push(file);
        self.last_handed = self.last_handed.max(lock(&self.world).clock());
    }

    /// `lead` is how far its host's clock is ahead.
    pub(super) fn make_file(&self, lead: u32) -> Handed {
        let mut world = self.world();
        let time = Time(world.true_time + lead);
        Handed {
            name: format!("run{}", self.step),
            content: world.records(time, VANTAGE_POINTS),
        }
    }

    pub(super) fn hand_in_newest(&mut self, file: Handed) {
        let fault = self.world().fault;
        self.newest
            .insert(self.settings.folder_watch(), (file.content.clone(), fault));
        self.hand_in(file);
    }

    fn work(&mut self) {
        let mut process = self.process.take().unwrap_or_else(|| self.start());
        for watch in &process.station.config().watches {
            let post = process.posts.entry(watch.name.clone()).or_default();
            process
                .station
                .pass(&watch.name, post, &AtomicBool::new(false), false);
            let mut world = lock(&self.world);
            for records in std::mem::take(&mut world.measured) {
                let fault = world.fault.filter(|_| !world.has_lost_most_agents);
                self.newest
                    .insert(watch.name.clone(), (records.clone(), fault));
                self.measured.push((watch.name.clone(), records));
            }
        }
        process
            .station
            .tend(&process.history, &mut process.reviewed)
            .unwrap();
        for courier in &mut process.couriers {
            process.station.deliver(courier, &process.history).unwrap();
        }
        self.process = Some(process);
    }

    pub(super) fn live(mut self) {
        let mut memory = Default::default();
        for step in 0..STEPS + CALM_STEPS {
            self.step = step;
            self.world().true_time += STEP;
            self.newest.clear();
            for old in self
                .files
                .drain(..self.files.len().saturating_sub(KEPT_FILES))
            {
                fs::remove_file(self.folder.path().join("in").join(old.name)).unwrap();
            }
            if step == STEPS {
                self.mend_everything();
            }
            if (1..STEPS).contains(&step) {
                self.have_mishaps();
            } else {
                self.hand_in_newest(self.make_file(0));
            }
            self.work();
            self.check_invariants(&mut memory);
        }
        self.check_that_all_is_calm();
    }
}
