//! The connection to NATS, and the three streams.

use std::cell::Cell;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use async_nats::{ConnectErrorKind, ConnectOptions, Event, Request, ServerAddr};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tracing::debug;

/// A JetStream stream.
pub(super) struct Stream {
    name: &'static str,
    /// What all of its subjects start with.
    prefix: &'static str,
    /// How long it keeps a message. Zero means for ever.
    max_age: Duration,
    /// How many messages it keeps of each subject, or `None` for all.
    max_per_subject: Option<i64>,
}

pub(super) const AGENTS: Stream = Stream {
    name: "ANYSCOPE_AGENTS",
    prefix: "anyscope.agents",
    max_age: RETENTION,
    max_per_subject: Some(1),
};
pub(super) const JOBS: Stream = Stream {
    name: "ANYSCOPE_JOBS",
    prefix: "anyscope.jobs",
    max_age: Duration::ZERO,
    max_per_subject: None,
};
pub(super) const RESULTS: Stream = Stream {
    name: "ANYSCOPE_RESULTS",
    prefix: "anyscope.results",
    max_age: RETENTION,
    max_per_subject: None,
};

/// How long the broker keeps results and remembers a silent agent, unless its operator changes the
/// stream.
pub(super) const RETENTION: Duration = Duration::from_secs(30 * 86_400);

/// A request fails after this long without a byte from the broker. The time doubles from the first to the
/// longest, so that a megabyte can be sent over a slow link.
const FIRST_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(160);

const NO_ANSWER: &str = "JetStream does not answer; check that it is enabled, that `anyscope fleet \
    list` has created the streams, and that this user has permission";

const RECONNECT_PAUSE: Duration = Duration::from_secs(1);

/// The `err_code` in an error reply of JetStream.
#[derive(Clone, Copy, PartialEq)]
struct ErrorCode(u64);

const NO_MESSAGE: ErrorCode = ErrorCode(10_037);
const NO_STREAM: ErrorCode = ErrorCode(10_059);

/// The store is full, or cannot reserve what a stream's limit asks for. A cluster then finds no peers.
const NO_ROOM: [ErrorCode; 4] = [
    ErrorCode(10_047),
    ErrorCode(10_023),
    ErrorCode(10_002),
    ErrorCode(10_005),
];

#[derive(Debug, thiserror::Error)]
pub(super) enum StreamError {
    #[error("the broker has no streams yet; `anyscope fleet list` makes them")]
    NoStream,
    #[error("the broker has no room ({0}); `anyscope fleet store` shows and limits what it holds")]
    NoRoom(String),
}

/// Where the broker is, and how to log in.
pub(crate) struct BrokerAccess {
    /// For a cluster, several URLs with commas between them.
    pub(crate) url: String,
    /// The user name, unless the URL has one. It also names the inbox, so that the broker's
    /// permissions can keep replies private.
    pub(crate) user: String,
    pub(crate) password: Option<String>,
    /// The certificate of the authority to trust. With one, TLS is required.
    pub(crate) ca_file: Option<PathBuf>,
    /// On how many servers of a cluster a coordinator has the streams kept.
    pub(crate) replicas: Option<u8>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ConnectError {
    /// Nobody answers. A later attempt may succeed.
    #[error("cannot reach the broker: {0}")]
    Unreachable(String),
    /// The URL, the credentials or the certificate are wrong, so waiting does not help.
    #[error(transparent)]
    Permanent(#[from] anyhow::Error),
}

impl From<async_nats::ConnectError> for ConnectError {
    fn from(error: async_nats::ConnectError) -> Self {
        // async-nats reports a rejected certificate as an I/O error, with no kind of its own.
        let is_about_certificate = error.to_string().contains("certificate");
        match error.kind() {
            ConnectErrorKind::AuthorizationViolation => {
                Self::Permanent(anyhow!("the broker refuses this user and password"))
            }
            ConnectErrorKind::Io | ConnectErrorKind::TimedOut | ConnectErrorKind::Dns
                if !is_about_certificate =>
            {
                Self::Unreachable(error.to_string())
            }
            _ if error.to_string().contains("UnknownIssuer") => Self::Permanent(anyhow!(
                "cannot connect to the broker: {error}; give the certificate of its authority with --ca"
            )),
            _ => Self::Permanent(anyhow!("cannot connect to the broker: {error}")),
        }
    }
}

pub(crate) struct Broker {
    client: async_nats::Client,
    timeout: Cell<Duration>,
    /// The broker has refused our password since the last connection.
    is_refused: Arc<AtomicBool>,
}

/// A message in a stream.
pub(super) struct StoredMessage {
    pub(super) sequence: u64,
    /// The words of its subject that follow the stream's prefix.
    pub(super) tokens: Vec<String>,
    /// When it was stored, in Unix seconds by the broker's clock.
    pub(super) time: u32,
    pub(super) bytes: Vec<u8>,
}

impl Broker {
    pub(crate) async fn connect(access: &BrokerAccess) -> Result<Self, ConnectError> {
        // The parser's error is dropped, because it would quote the URL and any password in it.
        let addresses: Result<Vec<ServerAddr>, _> = access
            .url
            .split(',')
            .map(|url| url.trim().parse())
            .collect();
        let addresses = addresses
            .ok()
            .context("--broker is not a URL such as tls://host:4222")?;
        let address = &addresses[0];
        let is_refused = Arc::new(AtomicBool::new(false));
        let noted = Arc::clone(&is_refused);
        let note_refusal = move |event: Event| {
            let is_refusal = event
                .to_string()
                .to_lowercase()
                .contains("authorization violation");
            if is_refusal || matches!(event, Event::Connected) {
                noted.store(is_refusal, Ordering::Relaxed);
            }
            std::future::ready(())
        };
        let user = address.username().unwrap_or(&access.user).to_owned();
        debug!(
            "connecting to {}:{} as {user}",
            address.host(),
            address.port()
        );
        let mut options = ConnectOptions::new()
            .custom_inbox_prefix(format!("_INBOX_{user}"))
            .event_callback(note_refusal)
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
        if let Some(ca_file) = &access.ca_file {
            std::fs::metadata(ca_file).with_context(|| ca_file.display().to_string())?;
            options = options
                .add_root_certificates(ca_file.clone())
                .require_tls(true);
        }
        let client = options.connect(addresses).await?;
        Ok(Self {
            client,
            timeout: Cell::new(FIRST_TIMEOUT),
            is_refused,
        })
    }

    /// Fails at once while the broker is away, so that nothing piles up in memory.
    fn check_connection(&self) -> anyhow::Result<()> {
        if self.client.connection_state() == async_nats::connection::State::Connected {
            return Ok(());
        }
        ensure!(
            !self.is_refused.load(Ordering::Relaxed),
            "the broker now refuses this user and password; restart with the new one"
        );
        bail!("the broker is unreachable")
    }

    /// Returns `None` if JetStream answers with the error that the caller expects.
    async fn exchange(
        &self,
        subject: String,
        payload: Vec<u8>,
        expected: Option<ErrorCode>,
    ) -> anyhow::Result<Option<Value>> {
        self.check_connection()?;
        let start = Instant::now();
        let request = Request::new().payload(payload.into()).timeout(None);
        let mut reply = std::pin::pin!(self.client.send_request(subject, request));
        let received = || self.client.statistics().in_bytes.load(Ordering::Relaxed);
        let mut bytes = received();
        let mut last_byte = start;
        let reply = loop {
            if let Ok(reply) = tokio::time::timeout(RECONNECT_PAUSE, &mut reply).await {
                break reply.context(NO_ANSWER)?;
            }
            // A reply cannot come once the connection is lost.
            self.check_connection()?;
            if std::mem::replace(&mut bytes, received()) != bytes {
                last_byte = Instant::now();
            } else if last_byte.elapsed() > self.timeout.get() {
                self.timeout
                    .set((2 * self.timeout.get()).min(LONGEST_TIMEOUT));
                bail!(NO_ANSWER);
            }
        };
        self.timeout
            .set((2 * start.elapsed()).clamp(FIRST_TIMEOUT, LONGEST_TIMEOUT));
        let reply: Value = serde_json::from_slice(&reply.payload)?;
        let description = reply["error"]["description"].as_str().unwrap_or_default();
        match reply["error"]["err_code"].as_u64().map(ErrorCode) {
            _ if reply["error"].is_null() => Ok(Some(reply)),
            Some(code) if Some(code) == expected => Ok(None),
            Some(NO_STREAM) => Err(StreamError::NoStream.into()),
            Some(code) if NO_ROOM.contains(&code) => {
                Err(StreamError::NoRoom(description.to_owned()).into())
            }
            _ => bail!("JetStream says: {description}"),
        }
    }

    async fn request(
        &self,
        call: &str,
        stream: &Stream,
        body: &Value,
        expected: Option<ErrorCode>,
    ) -> anyhow::Result<Option<Value>> {
        self.exchange(
            format!("$JS.API.STREAM.{call}.{}", stream.name),
            body.to_string().into(),
            expected,
        )
        .await
    }

    /// The stream's `config` and `state`, if it exists.
    pub(super) async fn info(&self, stream: &Stream) -> anyhow::Result<Option<Value>> {
        self.request("INFO", stream, &json!({}), Some(NO_STREAM))
            .await
    }

    pub(super) async fn create(&self, stream: &Stream, replicas: u8) -> anyhow::Result<()> {
        let config = json!({
            "name": stream.name,
            "subjects": [format!("{}.>", stream.prefix)],
            "storage": "file",
            "max_age": stream.max_age.as_nanos() as u64,
            "max_msgs_per_subject": stream.max_per_subject.unwrap_or(-1),
            "num_replicas": replicas,
        });
        debug!("creating the stream {}", stream.name);
        self.request("CREATE", stream, &config, None)
            .await
            .map(drop)
    }

    /// Changes one key of a stream's configuration.
    pub(super) async fn configure(
        &self,
        stream: &Stream,
        key: &str,
        value: u64,
    ) -> anyhow::Result<()> {
        let mut config = self.info(stream).await?.ok_or(StreamError::NoStream)?["config"].take();
        config[key] = value.into();
        self.request("UPDATE", stream, &config, None)
            .await
            .map(drop)
    }

    pub(super) async fn delete(&self, stream: &Stream, sequence: u64) -> anyhow::Result<()> {
        self.request(
            "MSG.DELETE",
            stream,
            &json!({"seq": sequence, "no_erase": true}),
            None,
        )
        .await
        .map(drop)
    }

    /// Returns the message's sequence number, once the broker has stored it.
    pub(super) async fn publish(
        &self,
        stream: &Stream,
        tokens: &str,
        bytes: Vec<u8>,
    ) -> anyhow::Result<u64> {
        self.check_connection()?;
        let limit = self.client.server_info().max_payload;
        ensure!(
            bytes.len() <= limit,
            "a message of {} bytes is over the broker's max_payload of {limit}",
            bytes.len()
        );
        let receipt = self
            .exchange(format!("{}.{tokens}", stream.prefix), bytes, None)
            .await?;
        receipt
            .and_then(|receipt| receipt["seq"].as_u64())
            .context("the broker did not store a message")
    }

    pub(super) async fn publish_json(
        &self,
        stream: &Stream,
        tokens: &str,
        message: &impl Serialize,
    ) -> anyhow::Result<u64> {
        self.publish(stream, tokens, serde_json::to_vec(message)?)
            .await
    }

    /// The first message after a sequence number whose subject fits the pattern.
    pub(super) async fn next(
        &self,
        stream: &Stream,
        pattern: &str,
        after: u64,
    ) -> anyhow::Result<Option<StoredMessage>> {
        #[derive(Deserialize)]
        struct Raw<'a> {
            subject: &'a str,
            seq: u64,
            #[serde(default)]
            data: &'a str,
            time: &'a str,
        }
        let body = json!({
            "seq": after + 1,
            "next_by_subj": format!("{}.{pattern}", stream.prefix),
        });
        let Some(reply) = self
            .request("MSG.GET", stream, &body, Some(NO_MESSAGE))
            .await?
        else {
            return Ok(None);
        };
        let raw = Raw::deserialize(&reply["message"])?;
        Ok(Some(StoredMessage {
            sequence: raw.seq,
            tokens: raw.subject.split('.').skip(2).map(str::to_owned).collect(),
            time: raw.time.parse::<jiff::Timestamp>()?.as_second() as u32,
            bytes: data_encoding::BASE64.decode(raw.data.as_bytes())?,
        }))
    }

    /// The sequence number of the newest message. A reader that starts after it sees only what is
    /// stored from now on.
    pub(super) async fn last_sequence(&self, stream: &Stream) -> anyhow::Result<u64> {
        let info = self
            .request("INFO", stream, &json!({}), None)
            .await?
            .unwrap_or_default();
        Ok(info["state"]["last_seq"].as_u64().unwrap_or(0))
    }

    /// Every subject in a stream.
    pub(super) async fn subjects(&self, stream: &Stream) -> anyhow::Result<Vec<String>> {
        let mut all = Vec::new();
        loop {
            let body = json!({
                "subjects_filter": format!("{}.>", stream.prefix),
                "offset": all.len(),
            });
            let info = self
                .request("INFO", stream, &body, None)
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
