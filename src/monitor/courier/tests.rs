use std::path::Path;
use std::sync::{Arc, Mutex};

use serde_json::json;

use super::*;
use crate::monitor::outbox;

const NOW: Time = Time(1_800_000_000);

/// It answers an alert with the status in its key `reply`, and keeps what it takes.
struct Obliging(Arc<Mutex<Vec<Value>>>);

impl Receiver for Obliging {
    fn post(&mut self, message: &Value) -> Result<Option<Time>, Failure> {
        match message["reply"].as_u64().unwrap_or(200) {
            200 => self.0.lock().unwrap().push(message.clone()),
            503 => return Err(Failure::Down("down".into())),
            status => return Err(Failure::Rejected((status as u16).try_into().unwrap())),
        }
        Ok(Some(NOW))
    }
}

struct Delivered {
    taken: Vec<Value>,
    waiting: usize,
    refused: usize,
}

/// `now` is by our clock.
fn deliver(channel: Channel, now: Time, alerts: impl IntoIterator<Item = Value>) -> Delivered {
    let database = outbox::open(Path::new(":memory:")).unwrap();
    let outbox = Outbox(&database);
    for alert in alerts {
        let alert = Alert::from_message(&alert, now);
        outbox.queue(channel, &alert).unwrap();
    }
    let taken = Arc::default();
    let receiver = Box::new(Obliging(Arc::clone(&taken)));
    let mut courier = Courier::new(channel, receiver, Arc::new(move || now), true);
    courier.deliver(outbox).unwrap();
    Delivered {
        taken: std::mem::take(&mut taken.lock().unwrap()),
        waiting: outbox.count_waiting(&[channel]).unwrap(),
        refused: outbox.refused(channel, now).unwrap().len(),
    }
}

fn waiting_and_refused(replies: &[(&str, u16)]) -> (usize, usize) {
    let alerts = (replies.iter()).map(|(id, reply)| json!({"id": id, "reply": reply}));
    let delivered = deliver(Channel::Webhook, NOW, alerts);
    (delivered.waiting, delivered.refused)
}

#[test]
fn a_rejected_alert_blocks_no_later_one_and_is_not_forgotten() {
    assert_eq!(waiting_and_refused(&[("a", 400), ("b", 200)]), (0, 1));
    assert_eq!(waiting_and_refused(&[("a", 500), ("b", 200)]), (1, 0));
    assert_eq!(waiting_and_refused(&[("a", 500), ("a", 200)]), (0, 1));
}

#[test]
fn nothing_is_lost_or_sent_out_of_turn_while_the_receiver_takes_nothing() {
    assert_eq!(waiting_and_refused(&[("a", 503), ("b", 200)]), (2, 0));
    assert_eq!(waiting_and_refused(&[("a", 401), ("b", 401)]), (2, 0));
}

#[test]
fn a_storm_is_summed_up_in_order_and_after_the_critical_alert() {
    let alert = |id: usize, severity, status| json!({"id": id.to_string(), "severity": severity, "status": status});
    let storm = ["firing", "resolved"]
        .into_iter()
        .flat_map(|status| (1..=500).map(move |id| alert(id, "warning", status)));
    let alerts = storm.chain([alert(0, "critical", "firing")]);
    let taken = deliver(Channel::Webhook, NOW, alerts).taken;
    let describe = |message: &Value| {
        let count = message["findings"].as_array().map(Vec::len);
        (message["status"] == "firing", count)
    };
    assert_eq!(taken[0]["severity"], "critical");
    assert_eq!(
        taken[1..].iter().map(describe).collect::<Vec<_>>(),
        [
            (true, Some(400)),
            (true, Some(100)),
            (false, Some(400)),
            (false, Some(100))
        ]
    );
}

#[test]
fn an_alert_fires_and_ends_by_alertmanagers_own_clock() {
    for ours in [NOW.0 - 400 * 86_400, NOW.0, NOW.0 + 3, NOW.0 + 400 * 86_400] {
        for status in ["firing", "resolved"] {
            let taken = deliver(
                Channel::Alertmanager,
                Time(ours),
                [json!({"status": status})],
            )
            .taken;
            let last = &taken.last().unwrap()[0];
            let time = |key: &str| serde_json::from_value::<Time>(last[key].clone()).unwrap();
            assert!(time("startsAt") <= time("endsAt").min(NOW), "{last}");
            assert_eq!(time("endsAt") > NOW, status == "firing", "{last}");
        }
    }
}

#[test]
fn an_open_finding_whose_alert_was_refused_is_sent_again() {
    let database = outbox::open(Path::new(":memory:")).unwrap();
    let (outbox, to) = (Outbox(&database), [Channel::Webhook]);
    let alert = Alert::from_message(&json!({"id": "a", "status": "firing"}), NOW);
    let waiting_after_a_run = || {
        outbox.fire(&to, &alert, false).unwrap();
        outbox.waiting(Channel::Webhook).unwrap()
    };
    outbox
        .note_as_refused(waiting_after_a_run()[0].number, NOW)
        .unwrap();
    outbox.remove(&[waiting_after_a_run()[0].number]).unwrap();
    assert!(waiting_after_a_run().is_empty());
}
