//! The connection to NATS, and the three streams.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use async_nats::{ConnectErrorKind, ConnectOptions, ServerAddr, jetstream};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// A stream's name, and the start of its subjects.
pub(super) struct Log(&'static str, pub(super) &'static str);

pub(super) const AGENTS: Log = Log("ANYSCOPE_AGENTS", "anyscope.agents");
pub(super) const JOBS: Log = Log("ANYSCOPE_JOBS", "anyscope.jobs");
pub(super) const RESULTS: Log = Log("ANYSCOPE_RESULTS", "anyscope.results");

/// How long the broker keeps results and remembers a silent agent, unless its operator changes that.
const KEPT: Duration = Duration::from_secs(30 * 86_400);

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const RECONNECT_PAUSE: Duration = Duration::from_secs(1);

/// JetStream's error codes.
const NO_MESSAGE: u64 = 10_037;
const NO_STREAM: u64 = 10_059;

pub(crate) struct Access {
    pub(crate) url: String,
    /// Unless the URL has one. It also names the inbox, so that permissions can keep replies private.
    pub(crate) user: String,
    pub(crate) password: Option<String>,
    pub(crate) authority: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ConnectFault {
    /// Nobody answers, which may pass.
    #[error("cannot reach the broker: {0}")]
    Away(String),
    #[error(transparent)]
    Wrong(#[from] anyhow::Error),
}

pub(crate) struct Broker {
    client: async_nats::Client,
    jetstream: jetstream::Context,
}

/// A message in a stream.
pub(super) struct Stored {
    pub(super) sequence: u64,
    /// The parts of its subject after the stream's own.
    pub(super) tokens: Vec<String>,
    /// By the broker's clock, in Unix seconds.
    pub(super) time: u32,
    pub(super) bytes: Vec<u8>,
}

impl Broker {
    pub(crate) async fn connect(access: &Access) -> Result<Self, ConnectFault> {
        // The error would quote the URL, and with it any password.
        let address: ServerAddr = access
            .url
            .parse()
            .ok()
            .context("--broker is not a URL such as tls://host:4222")?;
        let user = address.username().unwrap_or(&access.user).to_owned();
        let mut options = ConnectOptions::new()
            .custom_inbox_prefix(format!("_INBOX_{user}"))
            .ignore_discovered_servers()
            .reconnect_delay_callback(|attempts| {
                if attempts > 1 {
                    RECONNECT_PAUSE
                } else {
                    Duration::ZERO
                }
            });
        if let Some(password) = address
            .password()
            .map(str::to_owned)
            .or(access.password.clone())
        {
            options = options.user_and_password(user, password);
        }
        if let Some(authority) = &access.authority {
            std::fs::metadata(authority).with_context(|| authority.display().to_string())?;
            options = options
                .add_root_certificates(authority.clone())
                .require_tls(true);
        }
        let client = options
            .connect(address)
            .await
            .map_err(|error| match error.kind() {
                ConnectErrorKind::AuthorizationViolation => ConnectFault::Wrong(anyhow::anyhow!(
                    "the broker refuses this user and password"
                )),
                ConnectErrorKind::Io | ConnectErrorKind::TimedOut | ConnectErrorKind::Dns
                    if !error.to_string().contains("certificate") =>
                {
                    ConnectFault::Away(error.to_string())
                }
                _ => ConnectFault::Wrong(anyhow::anyhow!("cannot connect to the broker: {error}")),
            })?;
        let mut jetstream = jetstream::new(client.clone());
        jetstream.set_timeout(REQUEST_TIMEOUT);
        Ok(Self { client, jetstream })
    }

    /// Fails at once while the broker is away, so that nothing piles up in memory.
    fn check_connection(&self) -> anyhow::Result<()> {
        ensure!(
            self.client.connection_state() == async_nats::connection::State::Connected,
            "the broker is away"
        );
        Ok(())
    }

    /// Returns `None` if JetStream answers with the error that the caller expects.
    async fn request(
        &self,
        call: &str,
        log: &Log,
        body: &Value,
        expected: u64,
    ) -> anyhow::Result<Option<Value>> {
        self.check_connection()?;
        let reply: Value = self
            .jetstream
            .request(format!("STREAM.{call}.{}", log.0), body)
            .await
            .context("JetStream does not answer; is it enabled, and may this user ask?")?;
        match reply["error"]["err_code"].as_u64() {
            _ if reply["error"].is_null() => Ok(Some(reply)),
            Some(code) if code == expected => Ok(None),
            Some(NO_STREAM) => {
                bail!("the broker has no streams yet; `anyscope fleet list` makes them")
            }
            _ => bail!("JetStream says: {}", reply["error"]["description"]),
        }
    }

    /// Makes the streams that are missing. Returns whether any was.
    pub(crate) async fn prepare(&self) -> anyhow::Result<bool> {
        let mut made = false;
        for (log, age, per_subject) in [
            (&JOBS, Duration::ZERO, -1),
            (&RESULTS, KEPT, -1),
            (&AGENTS, KEPT, 1),
        ] {
            if self
                .request("INFO", log, &json!({}), NO_STREAM)
                .await?
                .is_none()
            {
                let stream = json!({
                    "name": log.0, "subjects": [format!("{}.>", log.1)], "storage": "file",
                    "max_age": age.as_nanos() as u64, "max_msgs_per_subject": per_subject,
                });
                self.request("CREATE", log, &stream, 0).await?;
                made = true;
            }
        }
        Ok(made)
    }

    /// Returns once the broker has stored the message.
    pub(super) async fn publish(
        &self,
        log: &Log,
        tokens: &str,
        bytes: Vec<u8>,
    ) -> anyhow::Result<()> {
        self.check_connection()?;
        let limit = self.client.server_info().max_payload;
        ensure!(
            bytes.len() <= limit,
            "a message of {} bytes is over the broker's max_payload of {limit}",
            bytes.len()
        );
        let receipt = self
            .jetstream
            .publish(format!("{}.{tokens}", log.1), bytes.into())
            .await?;
        receipt
            .await
            .context("the broker did not store a message; may this user publish it?")?;
        Ok(())
    }

    pub(super) async fn publish_json(
        &self,
        log: &Log,
        tokens: &str,
        message: &impl Serialize,
    ) -> anyhow::Result<()> {
        self.publish(log, tokens, serde_json::to_vec(message)?)
            .await
    }

    /// The first message after a sequence number whose subject fits the pattern.
    pub(super) async fn next(
        &self,
        log: &Log,
        pattern: &str,
        after: u64,
    ) -> anyhow::Result<Option<Stored>> {
        #[derive(Deserialize)]
        struct Raw<'a> {
            subject: &'a str,
            seq: u64,
            #[serde(default)]
            data: &'a str,
            time: &'a str,
        }
        let body = json!({"seq": after + 1, "next_by_subj": format!("{}.{pattern}", log.1)});
        let Some(reply) = self.request("MSG.GET", log, &body, NO_MESSAGE).await? else {
            return Ok(None);
        };
        let raw = Raw::deserialize(&reply["message"])?;
        Ok(Some(Stored {
            sequence: raw.seq,
            tokens: raw.subject.split('.').skip(2).map(str::to_owned).collect(),
            time: raw.time.parse::<jiff::Timestamp>()?.as_second() as u32,
            bytes: data_encoding::BASE64.decode(raw.data.as_bytes())?,
        }))
    }

    /// Reading on from here gives only what comes later.
    pub(super) async fn last_sequence(&self, log: &Log) -> anyhow::Result<u64> {
        let info = self
            .request("INFO", log, &json!({}), 0)
            .await?
            .unwrap_or_default();
        Ok(info["state"]["last_seq"].as_u64().unwrap_or(0))
    }

    /// Every subject in a stream.
    pub(super) async fn subjects(&self, log: &Log) -> anyhow::Result<Vec<String>> {
        let mut all = Vec::new();
        loop {
            let body = json!({"subjects_filter": format!("{}.>", log.1), "offset": all.len()});
            let info = self
                .request("INFO", log, &body, 0)
                .await?
                .unwrap_or_default();
            let before = all.len();
            all.extend(
                info["state"]["subjects"]
                    .as_object()
                    .into_iter()
                    .flat_map(|subjects| subjects.keys().cloned()),
            );
            if all.len() == before || all.len() as u64 >= info["total"].as_u64().unwrap_or(0) {
                return Ok(all);
            }
        }
    }
}
