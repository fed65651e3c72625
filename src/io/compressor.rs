//! Compresses an output as a row of whole frames, so that it can be read wherever a run is killed.
//!
//! gzip and zstd both read frames that follow each other as one stream.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// Larger frames would hardly compress better.
const FRAME_BYTES: usize = 4 << 20;

/// A killed run loses at most what it wrote within this time.
const FRAME_AGE: Duration = Duration::from_secs(1);

/// Writes that may wait for the compressing thread before the writer has to wait too.
const QUEUED_WRITES: usize = 64;

#[derive(Clone, Copy)]
pub(super) enum Codec {
    Gzip,
    Zstd,
}

impl Codec {
    pub(super) fn for_name(path: &Path) -> Option<Self> {
        match path.extension()?.to_ascii_lowercase().to_str()? {
            "gz" => Some(Self::Gzip),
            "zst" | "zstd" => Some(Self::Zstd),
            _ => None,
        }
    }

    fn frame(self, bytes: &[u8]) -> io::Result<Vec<u8>> {
        match self {
            Self::Gzip => {
                let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
                encoder.write_all(bytes)?;
                encoder.finish()
            }
            Self::Zstd => {
                let mut encoder = zstd::bulk::Compressor::new(zstd::DEFAULT_COMPRESSION_LEVEL)?;
                encoder.include_checksum(true)?;
                encoder.compress(bytes)
            }
        }
    }
}

/// A frame ends only between two writes, so whole records stay whole.
pub(super) struct Compressor {
    running: Option<Running>,
}

/// The way to the compressing thread, and that thread.
type Running = (SyncSender<Vec<u8>>, JoinHandle<io::Result<()>>);

impl Compressor {
    pub(super) fn start(codec: Codec, file: File) -> Self {
        let (sender, receiver) = mpsc::sync_channel(QUEUED_WRITES);
        let thread = thread::spawn(move || write_frames(codec, &receiver, file));
        Self {
            running: Some((sender, thread)),
        }
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (sender, _) = self.running.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        // The thread ends early only on an error, which `finish` returns.
        sender.send(bytes.to_vec()).or_else(|_| self.finish())
    }

    pub(super) fn finish(&mut self) -> io::Result<()> {
        let Some((sender, thread)) = self.running.take() else {
            return Ok(());
        };
        drop(sender);
        let result = thread.join();
        result.map_err(|_| io::Error::other("the compressing thread failed"))?
    }
}

impl Drop for Compressor {
    /// A run that fails for another reason still keeps what it had.
    fn drop(&mut self) {
        drop(self.finish());
    }
}

fn write_frames(codec: Codec, writes: &Receiver<Vec<u8>>, mut file: File) -> io::Result<()> {
    // An empty file would be neither gzip nor zstd.
    file.write_all(&codec.frame(&[])?)?;
    while let Ok(mut frame) = writes.recv() {
        let deadline = Instant::now() + FRAME_AGE;
        while frame.len() < FRAME_BYTES && Instant::now() < deadline {
            match writes.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(bytes) => frame.extend(bytes),
                Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => break,
            }
        }
        file.write_all(&codec.frame(&frame)?)?;
    }
    Ok(())
}
