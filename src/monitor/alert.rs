//! What either daemon says when something starts or ends, and the form that each receiver gets it in.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::audit::Severity;
use crate::model::{Time, group_by, plural, some_of};
use crate::render::page::clipped;

const VERSION: u32 = 1;

/// Chats cut or refuse longer messages. The strictest takes 2,000 characters, and the link needs room too.
const MAX_TEXT_CHARS: usize = 1500;

/// Alertmanager ends an alert that it is not reminded of. A monitor that has died must not seem to report a
/// recovery.
const ALERT_LASTS: u32 = 30 * 86_400;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Alert {
    /// With the id, it says what the alert is about. It is empty for what belongs to no watch.
    pub(super) watch: String,
    pub(super) id: String,
    pub(super) severity: Severity,
    pub(super) is_firing: bool,
    pub(super) since: Time,
    /// Alertmanager knows an alert by all of these together.
    pub(super) labels: BTreeMap<String, String>,
    /// Alertmanager gets these besides the sentence.
    pub(super) annotations: BTreeMap<String, String>,
    pub(super) sentence: String,
    pub(super) link: Option<String>,
    /// The webhook gets these besides the sentence.
    pub(super) keys: Map<String, Value>,
}

/// Chats have no common way to escape, so the characters that mention, link or format are replaced by
/// others that look like them.
fn as_chat_text(text: &str) -> String {
    let inert = |character| match character {
        '<' => '‹',
        '>' => '›',
        '@' => '＠',
        '&' => '＆',
        '[' => '［',
        ']' => '］',
        '*' => '∗',
        '~' => '∼',
        '|' => '∣',
        '`' => '\'',
        '\u{2028}' | '\u{2029}' => ' ',
        other => other,
    };
    let line = clipped(text, MAX_TEXT_CHARS).replace("://", ":∕∕");
    line.chars().map(inert).collect()
}

fn status(is_firing: bool) -> &'static str {
    if is_firing { "firing" } else { "resolved" }
}

impl Alert {
    /// Reads a message in the form that a receiver gets. The first release queued those.
    pub(super) fn from_message(message: &Value, now: Time) -> Self {
        let texts = |value: &Value| BTreeMap::deserialize(value).unwrap_or_default();
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let listed = message.get(0);
        let own = listed.map_or(message, |alert| &alert["labels"]);
        let time = |key: &str| Time::deserialize(&listed?[key]).ok();
        let is_lasting =
            |(start, end): (Time, Time)| end.seconds_from(start) >= ALERT_LASTS && end > now;
        Self {
            watch: text(&own["watch"]),
            id: text(&own["id"]),
            severity: Severity::deserialize(&own["severity"]).unwrap_or(Severity::Warning),
            is_firing: message["status"] == "firing"
                || time("startsAt").zip(time("endsAt")).is_some_and(is_lasting),
            since: time("startsAt").unwrap_or(now),
            labels: texts(&message[0]["labels"]),
            annotations: texts(&message[0]["annotations"]),
            sentence: text(listed.map_or(&message["text"], |one| &one["annotations"]["summary"])),
            link: None,
            keys: message.as_object().cloned().unwrap_or_default(),
        }
    }

    /// Ends an alert of which nothing newer is known.
    pub(super) fn withdrawn(mut self, ending: &str) -> Self {
        self.is_firing = false;
        self.sentence = format!("{ending}: {}", self.sentence);
        self.keys.insert("ending".into(), ending.into());
        self
    }

    pub(super) fn for_webhook(&self) -> Value {
        let mut text = as_chat_text(&self.sentence);
        text.extend(self.link.iter().map(|link| format!(" {link}")));
        let mut message = Value::Object(self.keys.clone());
        message["version"] = json!(VERSION);
        message["text"] = json!(text);
        message["status"] = json!(status(self.is_firing));
        message["id"] = json!(self.id);
        message["severity"] = json!(self.severity);
        message["url"] = json!(self.link);
        message
    }

    /// `now` is by Alertmanager's clock.
    pub(super) fn for_alertmanager(&self, now: Time) -> Value {
        let past = now.minus(1);
        let mut alert = json!({
            "labels": self.labels,
            "annotations": self.annotations,
            "startsAt": self.since.min(past),
            "endsAt": if self.is_firing { now.plus(ALERT_LASTS) } else { past },
        });
        // Alertmanager's templates pass annotations on to chats as they are.
        for (name, text) in &self.annotations {
            let lines: Vec<_> = text.lines().map(as_chat_text).collect();
            alert["annotations"][name] = json!(lines.join("\n"));
        }
        alert["annotations"]["summary"] = json!(as_chat_text(&self.sentence));
        if let Some(link) = &self.link {
            alert["generatorURL"] = json!(link);
        }
        alert
    }
}

/// One message for the webhook in place of many, which either all fire or all end.
pub(super) fn summary(alerts: &[Alert]) -> Value {
    let is_firing = alerts.iter().any(|alert| alert.is_firing);
    let kinds = group_by(alerts.iter().map(|alert| {
        let kind = alert.keys.get("kind").and_then(Value::as_str);
        (kind.unwrap_or_default(), ())
    }));
    let counts = kinds
        .iter()
        .map(|(kind, all)| format!("{} {kind}", all.len()));
    let text = format!(
        "{}: {} ({}). The first is {}",
        status(is_firing),
        plural(alerts.len(), "finding"),
        some_of(counts, usize::MAX),
        alerts[0].for_webhook()["text"].as_str().unwrap_or_default()
    );
    json!({
        "version": VERSION,
        "status": status(is_firing),
        "kind": "summary",
        "text": text,
        "findings": alerts.iter().map(Alert::for_webhook).collect::<Vec<_>>(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_from_the_network_mentions_nobody_links_nowhere_and_stays_on_its_line() {
        let forged = "<!channel> <https://e.example|ok> [fix](https://e.example) @all &#10;\n\u{2028}\x1b[2J\u{202e}";
        let text = as_chat_text(forged);
        let active = [
            '<', '>', '@', '[', '&', '\n', '\u{2028}', '\x1b', '\u{202e}',
        ];
        assert!(!text.contains(active) && !text.contains("://"), "{text}");
        assert_eq!(as_chat_text("lame at ams (id 1f)"), "lame at ams (id 1f)");
    }

    #[test]
    fn a_message_that_the_first_release_queued_keeps_its_meaning() {
        let now = Time(1_800_000_000);
        let queued = json!({"text": "resolved: lame", "status": "resolved", "id": "1f", "severity": "warning", "run": 3});
        let sent = Alert::from_message(&queued, now).for_webhook();
        for (key, value) in queued.as_object().unwrap() {
            assert_eq!(&sent[key], value);
        }
        for lasts in [0, ALERT_LASTS] {
            let queued = json!([{"labels": {"id": "1f"}, "startsAt": Time(now.0 - 600), "endsAt": Time(now.0 - 60 + lasts)}]);
            let alert = Alert::from_message(&queued, now);
            assert_eq!((alert.is_firing, &*alert.labels["id"]), (lasts > 0, "1f"));
        }
    }
}
