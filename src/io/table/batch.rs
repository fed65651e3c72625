//! Splits a table into records on a thread of its own, and hands them over in batches.

use std::io::Read;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use crate::io::line_ends::LineEnds;

/// A batch is full at this many records, or this many bytes.
const MAX_RECORDS: usize = 1024;
const MAX_BYTES: usize = 1 << 19;

/// The splitting thread runs ahead by the batches that are read at once, and this many more.
const BATCHES_AHEAD: usize = 3;

#[derive(Default)]
pub(super) struct Record {
    pub(super) cells: csv::ByteRecord,
    /// The number of the line that follows the record.
    pub(super) next_line: u64,
}

/// Where the input ended, and the error if one ended it.
pub(super) struct End {
    pub(super) line: u64,
    pub(super) error: Option<csv::ErrorKind>,
    /// The last record, if no line end follows it.
    pub(super) unended: Option<csv::ByteRecord>,
}

#[derive(Default)]
pub(super) struct Batch {
    /// Those from `used` on are left from an earlier use, and are kept only for their memory.
    records: Vec<Record>,
    used: usize,
    /// Only the last batch has this.
    pub(super) end: Option<End>,
}

impl Batch {
    pub(super) fn records(&self) -> &[Record] {
        &self.records[..self.used]
    }

    fn fill(&mut self, reader: &mut csv::Reader<LineEnds<impl Read>>) {
        let mut bytes = 0;
        self.used = 0;
        // Keeping the memory of unusually large records would let a batch grow without limit.
        self.records
            .retain(|record| record.cells.as_slice().len() < MAX_BYTES / MAX_RECORDS);
        while self.end.is_none() && self.used < MAX_RECORDS && bytes < MAX_BYTES {
            if self.records.len() == self.used {
                self.records.push(Record::default());
            }
            let record = &mut self.records[self.used];
            let read = reader.read_byte_record(&mut record.cells);
            record.next_line = reader.position().line();
            let has_record = matches!(read, Ok(true));
            if has_record {
                self.used += 1;
                bytes += record.cells.as_slice().len() + record.cells.len();
            }
            let is_unended = has_record && reader.get_ref().has_added_end();
            if !has_record || is_unended {
                self.end = Some(End {
                    line: record.next_line,
                    error: read.err().map(csv::Error::into_kind),
                    unended: is_unended.then(|| record.cells.clone()),
                });
            }
        }
    }
}

/// The batches of one table. The splitting thread stops when this is dropped.
pub(super) struct Batches {
    filled: Receiver<Batch>,
    emptied: Sender<Batch>,
}

impl Batches {
    pub(super) fn start(
        mut reader: csv::Reader<LineEnds<impl Read + Send + 'static>>,
        at_once: usize,
    ) -> Self {
        let (send_filled, filled) = mpsc::sync_channel(at_once + BATCHES_AHEAD);
        let (emptied, receive_emptied) = mpsc::channel::<Batch>();
        thread::spawn(move || {
            let mut is_last = false;
            while !is_last {
                let mut batch = receive_emptied.try_recv().unwrap_or_default();
                batch.fill(&mut reader);
                is_last = batch.end.is_some();
                is_last |= send_filled.send(batch).is_err();
            }
        });
        Self { filled, emptied }
    }

    pub(super) fn receive(&self) -> Option<Batch> {
        self.filled.recv().ok()
    }

    /// Gives a batch back, so that its memory is used again.
    pub(super) fn recycle(&self, batch: Batch) {
        self.emptied.send(batch).ok();
    }
}
