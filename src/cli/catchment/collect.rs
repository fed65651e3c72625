//! `anyscope catchment collect`.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use tokio::time::{Instant, sleep};

use crate::cli::measure::check_sources;
use crate::cli::{interrupted, parse_duration, runtime, tell, warn};
use crate::formats::catchment::collector_file::{reply_line, state_line};
use crate::formats::catchment::replies::is_part_of_a_round;
use crate::io::sink::Sink;
use crate::io::source::Source;
use crate::model::{grouped, plural, some_of};
use crate::probe::Listener;

/// A killed collector loses the replies of at most this long.
const WRITE_EVERY: Duration = Duration::from_millis(20);

/// So often it notes that it is still listening.
const STATE_EVERY: Duration = Duration::from_secs(1);

const MAX_EARLIER: usize = 1000;

/// Record the replies that come to this node. Run it at every node. Needs CAP_NET_RAW.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope catchment collect --source 192.0.2.9 --node ams --seconds 900 -o ams.jsonl"
)]
pub(super) struct Arguments {
    /// The measurement address. Give it twice for IPv4 and IPv6.
    #[arg(long, value_name = "ADDR", required = true)]
    source: Vec<IpAddr>,

    /// This node's name.
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    node: String,

    /// Stop after this long [default: at Ctrl-C or SIGTERM].
    #[arg(long, value_name = "N", value_parser = parse_duration)]
    seconds: Option<Duration>,

    /// Write the replies to this file. It appears once the collector is listening.
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
}

/// A collector that is restarted in mid-round must not lose its replies. Nor may they mix, unasked, with a new round's.
fn keep_earlier(path: &Path) -> anyhow::Result<()> {
    if !(path.is_file() && Source::open(path).is_ok_and(|source| is_part_of_a_round(&source))) {
        return Ok(());
    }
    let mut numbered =
        (1..=MAX_EARLIER).map(|number| path.with_added_extension(number.to_string()));
    let free = numbered.find(|name| !name.exists()).with_context(|| {
        format!(
            "{} has {MAX_EARLIER} earlier copies; remove some",
            path.display()
        )
    })?;
    std::fs::rename(path, &free).with_context(|| format!("cannot write {}", free.display()))?;
    warn(format!(
        "the earlier replies are now in {}; if they are of this round, map both files",
        free.display()
    ));
    Ok(())
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    check_sources(&arguments.source)?;
    runtime()?.block_on(async {
        let mut stop = std::pin::pin!(interrupted());
        // The first poll sets up the handlers, which must come before the file says that all is ready.
        let mut is_over = futures_util::FutureExt::now_or_never(&mut stop)
            .transpose()?
            .is_some();
        let mut listener = Listener::start(&arguments.source)?;
        let state = |listener: &Listener| state_line(&arguments.node, listener.shift()) + "\n";
        let mut sink = Sink::open(Some(&arguments.output))?;
        sink.write(state(&listener).as_bytes())?;
        keep_earlier(&arguments.output)?;
        let mut sink = sink.reveal()?;
        tell(&format!(
            "{} is listening on {}",
            arguments.node,
            some_of(&arguments.source, 2)
        ));
        let (start, mut last_state, mut count) = (Instant::now(), Instant::now(), 0);
        loop {
            is_over |= arguments
                .seconds
                .is_some_and(|limit| start.elapsed() >= limit);
            if is_over {
                listener.stop();
            }
            let replies = listener.take();
            count += replies.len();
            let mut lines: String = replies
                .iter()
                .map(|reply| reply_line(reply) + "\n")
                .collect();
            if is_over || last_state.elapsed() >= STATE_EVERY {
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
        let dropped = listener.shift().dropped;
        let drops = dropped.map_or("an unknown number of".to_owned(), |count| {
            grouped(count as usize)
        });
        tell(&format!(
            "{}: recorded {}; the kernel dropped {drops} packets",
            arguments.node,
            plural(count, "reply")
        ));
        if dropped.is_some_and(|count| count > 0) {
            warn(
                "the map will lack blocks of this node; lower the rate, or raise net.core.rmem_max",
            );
        }
        Ok(())
    })
}
