//! Streams results into a sink, and tells the caller how many bytes have come.

use std::io::{Seek, Write};
use std::ops::Range;

use anyhow::Context;
use tracing::warn;

use super::client::Client;
use super::fetch::Fetcher;
use crate::io::sink::Sink;
use crate::model::plural;

/// Lines are gathered up to this many bytes before they are written.
const BUFFER_BYTES: usize = 64 << 10;

/// What a display of progress needs to know.
pub(crate) enum DownloadEvent {
    Started,
    Received { bytes: usize },
    Ended,
}

/// What to download.
pub(crate) struct Wanted {
    pub(crate) measurements: Vec<u64>,
    /// Whether to add the positions of the probes that reported.
    pub(crate) positions: bool,
}

pub(crate) struct Downloader<'a> {
    pub(crate) client: &'a Client,
    pub(crate) on_event: &'a mut dyn FnMut(DownloadEvent),
}

impl Downloader<'_> {
    /// Writes the results in a range of Unix seconds, and returns their number. Without a range, it
    /// takes all results of a one-off measurement, and the latest of a periodic one.
    pub(crate) fn download(
        &mut self,
        wanted: &Wanted,
        range: Option<Range<u32>>,
        sink: &mut Sink,
    ) -> anyhow::Result<usize> {
        self.stream(sink, |fetcher| {
            for &id in &wanted.measurements {
                fetcher.measurement(id, range.clone())?;
            }
            if wanted.positions {
                fetcher.positions()?;
            }
            Ok(())
        })
    }

    /// Writes whatever `fetch` fetches, and returns the number of results.
    pub(super) fn stream(
        &mut self,
        sink: &mut Sink,
        fetch: impl FnOnce(&mut Fetcher<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<usize> {
        (self.on_event)(DownloadEvent::Started);
        // A pipe's reader could not tell half a download from a whole one, so it gets nothing before the end.
        let mut held_back = (!sink.is_file()).then(tempfile::tempfile).transpose()?;
        let mut buffer = Vec::new();
        let mut output = |line: &[u8]| {
            buffer.extend_from_slice(line);
            (self.on_event)(DownloadEvent::Received { bytes: line.len() });
            match &mut held_back {
                _ if buffer.len() < BUFFER_BYTES => Ok(true),
                Some(file) => file
                    .write_all(&std::mem::take(&mut buffer))
                    .map(|()| true)
                    .context("cannot write a temporary file"),
                None => sink.write(&std::mem::take(&mut buffer)),
            }
        };
        let mut fetcher = Fetcher::new(self.client, &mut output);
        let fetched = fetch(&mut fetcher);
        let results = fetcher.results;
        let damaged = fetcher.damaged;
        (self.on_event)(DownloadEvent::Ended);
        fetched?;
        if let Some(mut file) = held_back {
            file.rewind()?;
            sink.copy_from(file)?;
        }
        sink.write(&buffer)?;
        if damaged > 0 {
            warn!(
                "Atlas sent {}, which had to be left out",
                plural(damaged, "damaged result")
            );
        }
        Ok(results)
    }
}
