//! Takes the alerts of an outbox to one receiver, the gravest first, until it has taken each.
//!
//! While the receiver is down, nothing is sent out of turn. An alert that it rejects is another matter:
//! it may be rejected for ever, so the later ones go past it.
//!
//! An alert counts as refused if it gets a 4xx twice while others are accepted, or if a later alert
//! of its finding gets through.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use reqwest::StatusCode;
use serde_json::Value;
use tracing::{debug, warn};

use super::alert::{self, Alert};
use super::outbox::{Channel, Outbox, Waiting};
use super::receiver::{Failure, Receiver};
use super::runner::{Clock, TICK};
use crate::model::Time;

/// This keeps a receiver that rejects everything from being flooded.
const PAUSE_FOR_EACH_REJECTION: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Alertmanager forgets its alerts when it restarts, so it is told of the open ones after this many seconds.
const REMIND_EVERY: u32 = 60;

/// More alerts than this at once are a storm.
const STORM: usize = 5;

/// A message with this many alerts stays below a megabyte as a rule.
const ALERTS_IN_A_MESSAGE: usize = 400;

pub(super) struct Courier {
    pub(super) channel: Channel,
    receiver: Box<dyn Receiver>,
    clock: Clock,
    /// Whether a storm goes in messages that hold many alerts.
    bundles: bool,
    /// The seconds by which the receiver's clock was ahead of ours, when it last told.
    offset: i64,
    /// The alerts that the receiver has taken, and that a full disk keeps in the outbox.
    taken: BTreeSet<i64>,
    reminded: Option<Time>,
    /// Something was left over at the last attempt.
    pub(super) is_failing: bool,
    /// The receiver took nothing at all then.
    pub(super) is_down: bool,
}

/// How an attempt to empty the outbox went.
#[derive(Default)]
struct Attempt {
    /// Why the receiver is down.
    outage: Option<String>,
    rejected: Vec<(Waiting, StatusCode)>,
    /// Newer alerts have come, and may be graver than those that are left.
    is_overtaken: bool,
}

/// Puts the alerts of a storm into a few messages. The later alerts of a subject go in later messages.
fn bundle(waiting: Vec<Waiting>, outbox: Outbox<'_>) -> anyhow::Result<Vec<Vec<Waiting>>> {
    let mut turns: HashMap<String, usize> = HashMap::new();
    let mut bundles: BTreeMap<_, Vec<Waiting>> = BTreeMap::new();
    for one in waiting {
        let turn = turns.entry(one.subject.clone()).or_default();
        *turn += 1;
        let has_ended = !outbox.read(one.number)?.is_firing;
        bundles.entry((*turn, has_ended)).or_default().push(one);
    }
    let mut messages = Vec::new();
    for mut alike in bundles.into_values() {
        while !alike.is_empty() {
            let count = alike.len().min(ALERTS_IN_A_MESSAGE);
            messages.push(alike.drain(..count).collect());
        }
    }
    Ok(messages)
}

impl Courier {
    /// Alertmanager always takes many alerts at once, and a webhook does if it `summarises`.
    pub(super) fn new(
        channel: Channel,
        receiver: Box<dyn Receiver>,
        clock: Clock,
        summarises: bool,
    ) -> Self {
        Self {
            channel,
            receiver,
            clock,
            bundles: summarises || channel == Channel::Alertmanager,
            offset: 0,
            taken: BTreeSet::new(),
            reminded: None,
            is_failing: false,
            is_down: false,
        }
    }

    /// For a second outbox, whose numbers have nothing to do with those of the stored one.
    pub(super) fn deliver_from_memory(&mut self, outbox: Outbox<'_>) -> anyhow::Result<Duration> {
        let (taken, reminded) = (std::mem::take(&mut self.taken), self.reminded);
        let pause = self.deliver(outbox);
        (self.taken, self.reminded) = (taken, reminded);
        pause
    }

    /// Returns the pause before the next attempt.
    pub(super) fn deliver(&mut self, outbox: Outbox<'_>) -> anyhow::Result<Duration> {
        let start = Instant::now();
        let mut attempt = self.attempt(outbox)?;
        while attempt.is_overtaken {
            attempt = self.attempt(outbox)?;
        }
        self.is_down = attempt.outage.is_some();
        let first_rejection = attempt.rejected.first();
        let rejection = first_rejection.map(|(_, status)| format!("it answered {status}"));
        let cause = match attempt.outage.or(rejection) {
            None => self.remind(outbox)?,
            cause => cause,
        };
        let title = self.channel.title();
        match &cause {
            Some(cause) if self.is_failing => debug!("{title} failed again: {cause}"),
            Some(cause) => {
                warn!("{title} did not take an alert, which will be sent again: {cause}")
            }
            None => {}
        }
        self.is_failing = cause.is_some();
        if !self.is_failing {
            return Ok(TICK);
        }
        let pause = start.elapsed() + PAUSE_FOR_EACH_REJECTION * attempt.rejected.len() as u32;
        Ok(pause.clamp(TICK, LONGEST_PAUSE))
    }

    /// The messages to send, in their order and the first one last.
    fn plan(&mut self, outbox: Outbox<'_>) -> anyhow::Result<Vec<Vec<Waiting>>> {
        self.taken
            .retain(|&number| outbox.remove(&[number]).is_err());
        let mut singles = outbox.waiting(self.channel)?;
        singles.retain(|one| !self.taken.contains(&one.number));
        let urgent = singles.partition_point(|one| one.is_urgent);
        let is_storm = self.bundles && singles.len() - urgent > STORM;
        let storm = singles.split_off(if is_storm { urgent } else { singles.len() });
        let mut messages: Vec<_> = singles.into_iter().map(|one| vec![one]).collect();
        messages.extend(bundle(storm, outbox)?);
        messages.reverse();
        Ok(messages)
    }

    fn attempt(&mut self, outbox: Outbox<'_>) -> anyhow::Result<Attempt> {
        let newest = outbox.newest()?;
        let mut messages = self.plan(outbox)?;
        let mut attempt = Attempt::default();
        while let Some(mut message) = messages.pop() {
            let numbers: Vec<i64> = message.iter().map(|one| one.number).collect();
            let alerts = numbers.iter().map(|&number| outbox.read(number));
            match self.post(&alerts.collect::<anyhow::Result<Vec<_>>>()?) {
                Ok(()) => {}
                Err(Failure::Down(cause)) => {
                    attempt.outage = Some(cause);
                    break;
                }
                // It may be too large, or hold the one alert that the receiver does not take.
                Err(Failure::Rejected(_)) if message.len() > 1 => {
                    let second_half = message.split_off(message.len() / 2);
                    messages.extend([second_half, message]);
                    continue;
                }
                Err(Failure::Rejected(status)) => {
                    attempt.rejected.extend(message.pop().zip(Some(status)));
                    continue;
                }
            }
            if outbox.remove(&numbers).is_err() {
                self.taken.extend(numbers);
            }
            self.settle_rejections(outbox, &mut attempt.rejected, &message)?;
            if outbox.newest()? > newest {
                attempt.is_overtaken = true;
                break;
            }
        }
        Ok(attempt)
    }

    /// The receiver has just taken a message, so it works. What it calls a bad request gets one more chance, and
    /// an alert that the message has outdated gets none.
    fn settle_rejections(
        &mut self,
        outbox: Outbox<'_>,
        rejected: &mut Vec<(Waiting, StatusCode)>,
        taken: &[Waiting],
    ) -> anyhow::Result<()> {
        let is_outdated =
            |earlier: &Waiting| taken.iter().any(|one| one.subject == earlier.subject);
        let is_due = |(earlier, status): &mut (Waiting, StatusCode)| {
            status.is_client_error() || is_outdated(earlier)
        };
        for (earlier, status) in rejected.extract_if(.., is_due) {
            if !is_outdated(&earlier) && self.post(&[outbox.read(earlier.number)?]).is_ok() {
                outbox.remove(&[earlier.number])?;
                continue;
            }
            let title = self.channel.title();
            warn!(
                "{title} answered {status} to one alert and accepts others, so that one is given up"
            );
            outbox.note_as_refused(earlier.number, (self.clock)())?;
        }
        Ok(())
    }

    fn post(&mut self, alerts: &[Alert]) -> Result<(), Failure> {
        let message = match (self.channel, alerts) {
            (Channel::Alertmanager, _) => return self.post_to_alertmanager(alerts),
            (Channel::Webhook, [only]) => only.for_webhook(),
            (Channel::Webhook, _) => alert::summary(alerts),
        };
        self.receiver.post(&message).map(drop)
    }

    /// An alert ends when Alertmanager's own clock has passed its end. If its reply shows that the times
    /// were wrong for that clock, the alerts are sent again with the right ones.
    fn post_to_alertmanager(&mut self, alerts: &[Alert]) -> Result<(), Failure> {
        for _ in 0..2 {
            let ours = i64::from((self.clock)().0);
            let assumed = Time((ours + self.offset).clamp(0, u32::MAX.into()) as u32);
            let message = alerts.iter().map(|alert| alert.for_alertmanager(assumed));
            let theirs = self.receiver.post(&Value::from_iter(message))?;
            let theirs = theirs.unwrap_or(assumed);
            self.offset = i64::from(theirs.0) - ours;
            if assumed <= theirs.plus(1) && theirs.seconds_from(assumed) <= REMIND_EVERY {
                break;
            }
        }
        Ok(())
    }

    /// Returns why that failed.
    fn remind(&mut self, outbox: Outbox<'_>) -> anyhow::Result<Option<String>> {
        let now = (self.clock)();
        let is_due = (self.reminded).is_none_or(|time| now.seconds_from(time) >= REMIND_EVERY);
        if self.channel != Channel::Alertmanager || !is_due {
            return Ok(None);
        }
        let firing = outbox.firing_at(self.channel)?;
        for alerts in firing.chunks(ALERTS_IN_A_MESSAGE) {
            if let Err(Failure::Down(cause)) = self.post(alerts) {
                return Ok(Some(cause));
            }
        }
        self.reminded = Some(now).filter(|_| !firing.is_empty());
        Ok(None)
    }
}

#[cfg(test)]
mod tests;
