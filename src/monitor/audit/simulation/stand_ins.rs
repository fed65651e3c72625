//! The world outside the monitor: a service, clocks, an instrument and two receivers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use serde::Deserialize;
use serde_json::Value;

use crate::audit::{Kind, Severity};
use crate::formats::observations::generated::{Flow, Server};
use crate::model::Time;
use crate::monitor::audit::measuring::{Instrument, Measurement};
use crate::monitor::outbox::Channel;
use crate::monitor::receiver::{Failure, Receiver};
use crate::monitor::runner::lock;

pub(super) const NODES: [&str; 3] = ["ams", "fra", "lax"];
pub(super) const VANTAGE_POINTS: usize = 9;

/// The watch and the id.
pub(super) type Subject = (String, String);

#[derive(Default)]
pub(super) struct World {
    pub(super) true_time: u32,
    /// How far the monitor's clock is ahead.
    pub(super) clock_error: i64,
    /// What is wrong at the node lax.
    pub(super) fault: Option<Kind>,
    pub(super) is_instrument_down: bool,
    pub(super) has_lost_most_agents: bool,
    /// The next run has one record from the far future.
    pub(super) has_stray_record: bool,
    /// The records that the instrument has delivered, and that nobody has looked at yet.
    pub(super) measured: Vec<String>,
    pub(super) down: BTreeSet<Channel>,
    /// What the webhook believes to be firing.
    pub(super) at_webhook: BTreeSet<Subject>,
    /// What it has taken since this was last emptied.
    pub(super) taken: Vec<(Subject, Severity)>,
    /// Each set of labels with its end.
    pub(super) at_alertmanager: BTreeMap<BTreeMap<String, String>, Time>,
    runs: u32,
}

impl World {
    pub(super) fn clock(&self) -> Time {
        Time((i64::from(self.true_time) + self.clock_error) as u32)
    }

    /// Each node has three vantage points. No two runs are the same.
    pub(super) fn records(&mut self, time: Time, vantage_points: usize) -> String {
        self.runs += 1;
        let has_stray_record = std::mem::take(&mut self.has_stray_record);
        let flow = |point: usize| {
            let node = point % NODES.len();
            let fault = self.fault.filter(|_| NODES[node] == "lax");
            let mut server = Server::honest(&format!("ns1.{}.example.net", NODES[node]), 100);
            if fault == Some(Kind::Hijack) {
                server.www = "203.0.113.66";
            }
            Flow {
                vantage_point: format!("point{point}"),
                position: None,
                service: [192, 0, 2, 53].into(),
                time: time.0 + u32::from(has_stray_record && point == 0) * 400 * 86_400,
                number: 0,
                servers: vec![server; usize::from(fault != Some(Kind::Outage))],
                router: Some([198, 18, node as u8, 1].into()),
                rtt_ms: 10.0 + f64::from(self.runs) / 100.0,
            }
        };
        (0..vantage_points)
            .map(|point| format!("{}\n", flow(point).record(|| false)))
            .collect()
    }

    pub(super) fn firing_at_alertmanager(&self) -> Vec<Subject> {
        let active = self
            .at_alertmanager
            .iter()
            .filter(|(_, end)| end.0 > self.true_time);
        let mut all: Vec<Subject> = active
            .map(|(labels, _)| (labels["watch"].clone(), labels["id"].clone()))
            .collect();
        all.sort();
        all
    }

    fn take_at_webhook(&mut self, alert: &Value) {
        let text = |key: &str| alert[key].as_str().unwrap().to_owned();
        let subject = (text("watch"), text("id"));
        if alert["status"] == "firing" {
            self.at_webhook.insert(subject.clone());
        } else {
            assert!(self.at_webhook.remove(&subject), "it never fired: {alert}");
        }
        self.taken
            .push((subject, Severity::deserialize(&alert["severity"]).unwrap()));
    }
}

/// It is the instrument, or one of the receivers.
pub(super) struct StandIn(pub(super) Arc<Mutex<World>>, pub(super) Option<Channel>);

impl Instrument for StandIn {
    fn measure(&self, measurement: &mut Measurement<'_>) -> anyhow::Result<()> {
        let mut world = lock(&self.0);
        anyhow::ensure!(!world.is_instrument_down, "the instrument is down");
        let count = if world.has_lost_most_agents {
            NODES.len()
        } else {
            VANTAGE_POINTS
        };
        let records = world.records(measurement.period.end, count);
        measurement.sink.write(records.as_bytes())?;
        world.measured.push(records);
        Ok(())
    }
}

impl Receiver for StandIn {
    fn post(&mut self, message: &Value) -> Result<Option<Time>, Failure> {
        let mut world = lock(&self.0);
        if self.1.is_some_and(|channel| world.down.contains(&channel)) {
            return Err(Failure::Down("it is down".to_owned()));
        }
        if let Some(alerts) = message.as_array() {
            for alert in alerts {
                let labels = BTreeMap::deserialize(&alert["labels"]).unwrap();
                world
                    .at_alertmanager
                    .insert(labels, Time::deserialize(&alert["endsAt"]).unwrap());
            }
        } else if let Some(findings) = message["findings"].as_array() {
            assert!(findings.iter().all(|one| one["severity"] != "critical"));
            findings.iter().for_each(|one| world.take_at_webhook(one));
        } else {
            world.take_at_webhook(message);
        }
        Ok(Some(Time(world.true_time)))
    }
}
