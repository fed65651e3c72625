//! The monitor's file. `docs/monitor.md` lists its keys.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use clap::ValueEnum;
use reqwest::Url;

use super::maintenance::Maintenance;
use super::references::References;
use super::source::Source;
use crate::audit::Severity;
use crate::io::InputError;
use crate::io::http::parse_url;
use crate::io::keys::Keys;
use crate::io::setting::parse_interval;
use crate::monitor::outbox::Channel;
use crate::report::monitor::Status;

const VERSION: &str = "1";

/// A month, with time to make its report.
const DEFAULT_KEEP: u32 = 35 * 86_400;

/// The watch of the findings that concern the whole monitor. No configured watch can have this name.
pub(super) const NO_WATCH: &str = "";

const DEFAULT_PORT: u16 = 9954;
const MAX_NAME_LENGTH: usize = 64;

pub(crate) struct Config {
    pub(super) path: PathBuf,
    pub(super) state: PathBuf,
    pub(crate) listen: SocketAddr,
    /// For how many seconds runs and their records are kept.
    pub(super) keep: u32,
    /// The least severity that is worth an alert.
    pub(super) notify: Severity,
    pub(super) webhook: Option<Url>,
    pub(super) alertmanager: Option<Url>,
    /// Whether the webhook gets a storm of findings in a few messages.
    pub(super) summarise: bool,
    /// Where people reach the status page.
    pub(super) url: Option<Url>,
    pub(super) heartbeat: Option<Url>,
    pub(super) watches: Vec<Watch>,
    pub(super) maintenance: Vec<Maintenance>,
}

pub(super) struct Watch {
    pub(super) name: String,
    /// In seconds.
    pub(super) every: Option<u32>,
    pub(super) source: Source,
    pub(super) references: References,
    /// The runs that must show a finding before it alerts.
    pub(super) confirm: u32,
    /// What was wrong with a file that it names, when the configuration was read.
    pub(super) file_fault: Option<InputError>,
}

impl Config {
    pub(super) fn watch(&self, name: &str) -> Option<&Watch> {
        self.watches.iter().find(|watch| watch.name == name)
    }

    /// Those of its watches, and the one that stands for the monitor itself.
    pub(super) fn watch_names(&self) -> impl Iterator<Item = &str> {
        let names = self.watches.iter().map(|watch| watch.name.as_str());
        names.chain([NO_WATCH])
    }

    pub(super) fn url_of(&self, channel: Channel) -> Option<&Url> {
        match channel {
            Channel::Webhook => self.webhook.as_ref(),
            Channel::Alertmanager => self.alertmanager.as_ref(),
        }
    }

    pub(super) fn channels(&self) -> Vec<Channel> {
        let is_set = |channel: &Channel| self.url_of(*channel).is_some();
        Channel::ALL.into_iter().filter(is_set).collect()
    }

    /// Also reads the files that it names. What is wrong with one of those is the fault of its watch alone.
    pub(crate) fn read(path: &Path) -> Result<Self, InputError> {
        let text = crate::io::source::Source::open(path)?.into_short_text()?;
        let mut keys = Keys::parse(path, &text)?;
        let is_known = |version: &str| {
            (version == VERSION)
                .then_some(())
                .ok_or(format!("this anyscope reads version {VERSION}"))
        };
        let version = keys.one("version", is_known)?;
        let folder = keys.folder();
        let state = keys.one("state", |text| Ok::<_, String>(folder.join(text)))?;
        let listen = keys.one("listen", str::parse)?;
        let keep = keys.one("keep", parse_interval)?;
        let notify = keys.one("notify", |text| {
            Severity::from_str(text, true).or(Err("expected notice, warning or critical"))
        })?;
        let from_environment = std::env::var("ANYSCOPE_WEBHOOK")
            .ok()
            .filter(|url| !url.is_empty());
        let from_environment = from_environment.as_deref().map(parse_url).transpose();
        let from_environment =
            from_environment.map_err(|cause| InputError::new("ANYSCOPE_WEBHOOK", cause))?;
        let webhook = keys.one("webhook", parse_url)?.or(from_environment);
        let alertmanager = keys.one("alertmanager", parse_url)?;
        let summarise = keys.one("summarise", str::parse)?;
        let url = keys.one("url", parse_url)?;
        let heartbeat = keys.one("heartbeat", parse_url)?;
        let tables = keys.tables("watch")?;
        let windows = keys.tables("maintenance")?;
        keys.refuse_others()?;
        version.ok_or_else(|| keys.missing("version", "start the file with version = 1"))?;
        let state = state.ok_or_else(|| keys.missing("state", "name a folder for the history"))?;
        if tables.is_empty() {
            return Err(keys.missing("watch", "add a [[watch]] for each thing to watch"));
        }
        let mut names = BTreeSet::new();
        let watches = tables
            .into_iter()
            .map(|keys| Watch::read(keys, &state, &mut names));
        let watches: Vec<Watch> = watches.collect::<Result<_, _>>()?;
        let is_watch = |name: &str| watches.iter().any(|watch| watch.name == name);
        let windows = windows
            .into_iter()
            .map(|keys| Maintenance::read(keys, is_watch));
        Ok(Self {
            maintenance: windows.collect::<Result<_, _>>()?,
            watches,
            path: path.to_owned(),
            summarise: summarise.unwrap_or(false),
            url,
            heartbeat,
            state,
            listen: listen.unwrap_or(([127, 0, 0, 1], DEFAULT_PORT).into()),
            keep: keep.unwrap_or(DEFAULT_KEEP),
            notify: notify.unwrap_or(Severity::Warning),
            webhook,
            alertmanager,
        })
    }

    /// What is doubtful in the file, in view of what has been measured.
    pub(crate) fn warnings(&self, status: &Status) -> Vec<String> {
        (self.maintenance.iter())
            .filter_map(|window| window.warning(status))
            .collect()
    }
}

impl Watch {
    /// For how many seconds the newest run may be old before it is overdue.
    pub(super) fn allowance(&self) -> Option<u32> {
        self.every.map(|every| self.source.allowance(every))
    }

    /// `names` holds those of the earlier watches, in lower case.
    fn read(
        mut keys: Keys<'_>,
        state: &Path,
        names: &mut BTreeSet<String>,
    ) -> Result<Self, InputError> {
        let name = keys.one("name", |name| match name.chars().count() {
            _ if names.contains(&name.to_lowercase()) => {
                Err("another watch has this name".to_owned())
            }
            1..=MAX_NAME_LENGTH => Ok(name.to_owned()),
            _ => Err(format!("expected 1 to {MAX_NAME_LENGTH} characters")),
        })?;
        let every = keys.one("every", parse_interval)?;
        let confirm = keys.one("confirm", |text| {
            text.parse::<NonZeroU32>()
                .or(Err("expected a number of runs, from 1"))
        })?;
        let references = References::from_keys(&mut keys)?;
        let source =
            Source::from_keys(&mut keys, state, every, references.identity_name.as_deref())?;
        let name = name.ok_or_else(|| keys.missing("name", "each watch needs one"))?;
        names.insert(name.to_lowercase());
        Ok(Self {
            name,
            every,
            source,
            references,
            confirm: confirm.map_or(1, NonZeroU32::get),
            file_fault: keys.file_fault,
        })
    }
}
