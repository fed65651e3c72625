//! What users do with a history, also while a daemon is running.

use std::cell::RefCell;

use anyhow::ensure;

use super::config::Config;
use super::history::History;
use super::ledger::Ledger;
use super::levels::{self, Request};
use super::test_extraction;
use super::views::{self, LevelsCache, Reading};
use crate::audit::Acceptance;
use crate::audit::tracking::Ending;
use crate::io::clock::now;
use crate::model::Time;
use crate::report::monitor::{Status, StoredFinding};
use crate::sla::{Period, ServiceLevels};

pub(super) fn existing_history(config: &Config) -> anyhow::Result<History> {
    let state = config.state.display();
    ensure!(
        History::exists(&config.state),
        "{state} holds no history yet"
    );
    History::open(&config.state)
}

/// What the history says of the last runs, and of the `period` seconds up to them.
pub(crate) fn status(config: &Config, period: Option<u32>) -> anyhow::Result<Status> {
    let history = existing_history(config)?;
    let mut status = views::present(config, &history, Time(now()))?;
    if let Some(period) = period {
        // A watch that fails here has its runs unmeasured, and must not keep the others from being shown.
        for watch in &config.watches {
            test_extraction::catch_up(config, &history, watch, || true).ok();
        }
        Reading::new(config, &history, period, &LevelsCache::default()).complete(&mut status)?;
    }
    Ok(status)
}

/// The tests in a monitor's history, from which `sla` works out service levels.
pub(crate) struct StoredTests<'a> {
    config: &'a Config,
    history: History,
}

impl<'a> StoredTests<'a> {
    /// The runs that an older version stored get their tests first.
    pub(crate) fn open(config: &'a Config) -> anyhow::Result<Self> {
        let history = existing_history(config)?;
        for watch in &config.watches {
            test_extraction::catch_up(config, &history, watch, || true)?;
        }
        Ok(Self { config, history })
    }

    /// The times of the first and of the last.
    pub(crate) fn span(&self) -> anyhow::Result<Option<(Time, Time)>> {
        self.history.span_of_tests()
    }

    pub(crate) fn assess(
        &self,
        request: &Request<'_>,
        period: Period,
    ) -> anyhow::Result<ServiceLevels> {
        levels::assess(self.config, &self.history, request, period)
    }
}

/// Makes the open findings with this id normal, or silences them. Returns what to tell the user.
pub(crate) fn accept(
    config: &Config,
    id: &str,
    acceptance: &Acceptance,
) -> anyhow::Result<Vec<String>> {
    let sentences = accept_at(
        config,
        &existing_history(config)?,
        id,
        acceptance,
        Time(now()),
    )?;
    ensure!(
        !sentences.is_empty(),
        "no open finding has the id {id}; `anyscope monitor FILE --status` lists them"
    );
    Ok(sentences)
}

pub(super) fn accept_at(
    config: &Config,
    history: &History,
    id: &str,
    acceptance: &Acceptance,
    now: Time,
) -> anyhow::Result<Vec<String>> {
    let mut sentences = Vec::new();
    for watch in config.watch_names() {
        let ledger = Ledger {
            config,
            history,
            watch,
            now,
            on_change: &drop,
        };
        ledger.change(None, |open| {
            let mut is_silenced = match acceptance.until {
                Some(until) => history.extend_silence(watch, id, until)?,
                None => false,
            };
            for open in open.iter_mut().filter(|open| open.finding().id == id) {
                history.accept(watch, open.finding(), acceptance, now)?;
                is_silenced = acceptance.until.is_some();
                if !is_silenced {
                    open.tracked.end_as(Ending::Accepted, now);
                    sentences.push(open.sentence());
                }
            }
            let until = acceptance.until.filter(|_| is_silenced);
            sentences.extend(
                until.map(|until| format!("silenced: {id} (watch {watch}), until {until}")),
            );
            Ok(Vec::new())
        })?;
    }
    Ok(sentences)
}

/// Takes back an acceptance or a silence. Returns what to tell the user, and the findings that alert again.
pub(crate) fn revoke(
    config: &Config,
    id: &str,
) -> anyhow::Result<(Vec<String>, Vec<StoredFinding>)> {
    let revoked = revoke_at(config, &existing_history(config)?, id, Time(now()))?;
    ensure!(
        !revoked.0.is_empty(),
        "nothing with the id {id} is accepted or silenced; `anyscope monitor FILE --status` lists what is"
    );
    Ok(revoked)
}

pub(super) fn revoke_at(
    config: &Config,
    history: &History,
    id: &str,
    now: Time,
) -> anyhow::Result<(Vec<String>, Vec<StoredFinding>)> {
    let (mut sentences, fired) = (Vec::new(), RefCell::new(Vec::new()));
    let on_change = &|finding| fired.borrow_mut().push(finding);
    for watch in config.watch_names() {
        let ledger = Ledger {
            config,
            history,
            watch,
            now,
            on_change,
        };
        ledger.change(None, |_| {
            let (parts, can_unlearn) = history.revoke(watch, id)?;
            let Some(first) = parts.first() else {
                return Ok(Vec::new());
            };
            let sequel = if first.acceptance.until.is_some() {
                "it is no longer silenced"
            } else if can_unlearn || first.kind.is_passing() {
                "the next run raises it again if it is still there"
            } else {
                "an earlier release accepted it, so what was learned from it stays normal"
            };
            sentences.push(format!(
                "revoked: {} (watch {watch}, id {id}); {sequel}",
                first.kind.name()
            ));
            Ok(Vec::new())
        })?;
    }
    Ok((sentences, fired.take()))
}
