//! A collector: it writes the echo replies that come to one node into a file.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use futures_util::FutureExt;
use tokio::time::{Instant, sleep};
use tracing::{debug, info, warn};

use super::listen::Listener;
use crate::formats::catchment::collector_file::{reply_line, state_line};
use crate::formats::catchment::replies::is_part_of_a_round;
use crate::io::sink::Sink;
use crate::io::source::Source;
use crate::model::some_of;

/// Replies are written this often, so a collector that is killed loses few of them.
const WRITE_EVERY: Duration = Duration::from_millis(20);

/// The collector notes this often in its file that it is still listening.
const STATE_EVERY: Duration = Duration::from_secs(1);

/// At most this many earlier files are kept beside the output.
const MAX_EARLIER_FILES: usize = 1000;

pub(crate) struct Options<'a> {
    /// The measurement addresses to listen on.
    pub(crate) sources: &'a [IpAddr],
    pub(crate) node: &'a str,
    /// How long to listen. Without it, the collector runs until it is told to stop.
    pub(crate) duration: Option<Duration>,
    /// The file appears once the collector is listening, so scripts can wait for it.
    pub(crate) output: &'a Path,
}

pub(crate) struct Collected {
    pub(crate) replies: usize,
    /// The packets that the kernel dropped, if it tells.
    pub(crate) kernel_dropped: Option<u64>,
}

/// Collects until the time is up or `stop` completes.
pub(crate) async fn run(
    options: &Options<'_>,
    stop: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<Collected> {
    let mut stop = std::pin::pin!(stop);
    // The first poll installs any signal handlers. They must be in place before the file appears.
    let mut is_over = (&mut stop).now_or_never().transpose()?.is_some();
    let mut listener = Listener::start(options.sources)?;
    let state =
        |listener: &Listener| state_line(options.node, options.sources, listener.shift()) + "\n";
    let mut sink = Sink::open(Some(options.output))?;
    sink.write(state(&listener).as_bytes())?;
    keep_earlier_file(options.output)?;
    let mut sink = sink.reveal()?;
    info!(
        "{} is listening on {}",
        options.node,
        some_of(options.sources, 2)
    );

    let start = Instant::now();
    let mut last_state = start;
    let mut count = 0;
    loop {
        is_over |= options
            .duration
            .is_some_and(|limit| start.elapsed() >= limit);
        if is_over {
            listener.stop();
        }
        let replies = listener.take();
        count += replies.len();
        let mut lines = String::from_iter(replies.iter().map(|reply| reply_line(reply) + "\n"));
        if is_over || last_state.elapsed() >= STATE_EVERY {
            debug!("replies so far: {count}");
            lines += &state(&listener);
            last_state = Instant::now();
        }
        if !sink.write(lines.as_bytes())? || is_over {
            break;
        }
        tokio::select! {
            result = &mut stop => is_over = result.map(|()| true)?,
            () = sleep(WRITE_EVERY) => {}
        }
    }
    Ok(Collected {
        replies: count,
        kernel_dropped: listener.shift().dropped,
    })
}

/// Renames a file of replies that is in the way to `FILE.1`, `FILE.2` and so on.
///
/// Overwriting it would lose replies when a collector is restarted in the middle of a round.
/// Appending to it would mix an old round's replies with a new one's.
fn keep_earlier_file(path: &Path) -> anyhow::Result<()> {
    if !(path.is_file() && Source::open(path).is_ok_and(|source| is_part_of_a_round(&source))) {
        return Ok(());
    }
    let free = (1..=MAX_EARLIER_FILES)
        .map(|number| path.with_added_extension(number.to_string()))
        .find(|name| !name.exists())
        .with_context(|| {
            format!(
                "{} has {MAX_EARLIER_FILES} earlier copies; remove some",
                path.display()
            )
        })?;
    std::fs::rename(path, &free).with_context(|| format!("cannot write {}", free.display()))?;
    warn!(
        "the earlier replies are now in {}; if they are of this round, map both files",
        free.display()
    );
    Ok(())
}
