//! Sends the log to standard error.
//!
//! Engines print nothing. They log with `tracing`: `warn!` for what the user must know, `info!` for
//! progress, `debug!` for each step's decisions (`-v`), and `trace!` for single packets or records (`-vv`).

use std::{env, fmt, io};

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;

use crate::io::clock::now;
use crate::model::Time;
use crate::render::visible;

/// `verbosity` counts the `-v` flags. Without any, `RUST_LOG` may choose.
pub(super) fn start(verbosity: u8, is_daemon: bool) {
    let level = match verbosity {
        0 => Level::INFO,
        1 => Level::DEBUG,
        _ => Level::TRACE,
    };
    let mut targets = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    let chosen = env::var("RUST_LOG").unwrap_or_default();
    if verbosity == 0 && !chosen.is_empty() {
        match chosen.parse::<Targets>() {
            // A variable that was set for another program must not hide our warnings.
            Ok(chosen) => match chosen.default_level() {
                Some(_) => targets = chosen,
                None => targets = targets.with_targets(chosen),
            },
            Err(error) => super::warn(format!("RUST_LOG is ignored: {error}")),
        }
    }
    let lines = tracing_subscriber::fmt::layer()
        .event_format(Line { is_daemon })
        .log_internal_errors(false)
        .with_writer(io::stderr);
    // A program that embeds the command line may have a subscriber already.
    tracing_subscriber::registry()
        .with(targets)
        .with(lines)
        .try_init()
        .ok();
}

/// One line for each event. Text from the network cannot break it, or steer the terminal.
struct Line {
    is_daemon: bool,
}

impl<S, N> FormatEvent<S, N> for Line
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        let message = visible(&message);
        let level = *event.metadata().level();
        if self.is_daemon {
            return writeln!(line, "{} {level:5} {message}", Time(now()));
        }
        let prefix = match level {
            Level::ERROR => "error: ",
            Level::WARN => "warning: ",
            Level::INFO => "",
            Level::DEBUG => "debug: ",
            Level::TRACE => "trace: ",
        };
        writeln!(line, "{prefix}{message}")
    }
}
