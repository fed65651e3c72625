//! The one reader of tables: columns by name, in any order, letter case, separator and encoding.

mod batch;
mod row;

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;
use tracing::{debug, warn};

use super::error::cut_off;
use super::line_ends::{LineEnds, line_too_long};
use super::source::Source;
use super::text::decode;
use super::{InputError, Skipped};
use crate::model::{quoted, some_of};
use batch::{Batch, Batches, End};
pub(crate) use row::Row;
use row::{Comma, RowError};

/// With several batches for each core, one that is held up does not keep the others waiting.
const BATCHES_PER_WORKER: usize = 4;

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];

/// How far down the header may stand, below a title. Comments do not count.
const MAX_TITLE_LINES: usize = 50;

/// Where a table's header stands and what it says.
pub(crate) struct Layout {
    separator: u8,
    /// The size of whatever stands above the header.
    title_bytes: u64,
    title_lines: u64,
    columns: Vec<String>,
    /// The columns as the file names them, before [`Self::with_aliases`].
    header: Vec<String>,
    /// For each column, what the first rows show.
    commas: Vec<Comma>,
}

impl Layout {
    /// Looks for a line that names all the required columns.
    pub(crate) fn find(source: &Source, required: &[&str]) -> Option<Self> {
        let mut title_bytes = 0;
        let mut title_lines = 0;
        let head = source.head();
        let ends_line = |byte: &u8| matches!(byte, b'\n' | b'\r');
        // A line that ends in CR LF is split in two here.
        let mut room = 2 * MAX_TITLE_LINES;
        for line in head.split_inclusive(ends_line) {
            room = room.checked_sub(usize::from(!line.starts_with(b"#")))?;
            let best = SEPARATORS
                .into_iter()
                .rev()
                .map(|separator| Self {
                    separator,
                    title_bytes,
                    title_lines,
                    columns: column_names(line, separator),
                    header: column_names(line, separator),
                    commas: Vec::new(),
                })
                .filter(|layout| required.iter().all(|name| layout.has(name)))
                .max_by_key(|layout| layout.columns.len());
            if let Some(mut layout) = best {
                layout.commas = layout.commas_in(&head[title_bytes as usize + line.len()..]);
                return Some(layout);
            }
            title_bytes += line.len() as u64;
            title_lines += u64::from(line.ends_with(b"\n"));
        }
        None
    }

    fn commas_in(&self, rows: &[u8]) -> Vec<Comma> {
        let mut commas = vec![Comma::Unknown; self.columns.len()];
        // The last row may be cut off.
        let whole = rows.iter().rposition(|byte| matches!(byte, b'\n' | b'\r'));
        let rows = csv_reader(&rows[..whole.unwrap_or(0)], self.separator);
        for record in rows.into_byte_records().flatten() {
            for (comma, cell) in commas.iter_mut().zip(&record) {
                let shown = str::from_utf8(cell).ok().and_then(Comma::shown_by);
                *comma = shown.map_or(*comma, |shown| shown.max(*comma));
            }
        }
        commas
    }

    pub(crate) fn has(&self, column: &str) -> bool {
        self.columns.iter().any(|name| name == column)
    }

    /// Takes the first of each pair for the second, unless the table has that too.
    pub(crate) fn with_aliases(mut self, aliases: &[(&str, &str)]) -> Self {
        for &(alias, name) in aliases {
            if let Some(index) = self
                .columns
                .iter()
                .position(|column| column == alias)
                .filter(|_| !self.has(name))
            {
                self.columns[index] = name.to_owned();
            }
        }
        self
    }

    /// A warning if the table has columns that are not `known`, and one of them may be meant as one of the
    /// `wanted` columns that it lacks.
    pub(crate) fn unread_columns(
        &self,
        file: &str,
        known: &[&str],
        wanted: &[&str],
    ) -> Option<String> {
        const REMARKS: [&str; 5] = ["", "note", "notes", "comment", "comments"];
        let is_unread = |column: &&str| {
            ![known, wanted, &REMARKS]
                .iter()
                .any(|names| names.contains(column))
        };
        let unread = Vec::from_iter(self.columns.iter().map(String::as_str).filter(is_unread));
        let missing = Vec::from_iter(wanted.iter().copied().filter(|name| !self.has(name)));
        (!unread.is_empty() && !missing.is_empty()).then(|| {
            format!(
                "{file}: these columns are not read: {}. If one of them is {}, rename it",
                some_of(unread, 6),
                missing.join(" or ")
            )
        })
    }

    /// Hands each row to `each`. Returns the rows that it refused and any that could not be read.
    pub(crate) fn read(
        &self,
        source: Source,
        mut each: impl FnMut(&Row<'_>) -> Result<(), String>,
    ) -> Result<Skipped, InputError> {
        let name = source.name.clone();
        self.read_batches(source, 1, |batches| {
            self.read_rows(&name, &batches[0], &mut each)
        })
    }

    /// Like [`Self::read`], with a core for each of the `workers`. `take` gets the results in the order of the rows.
    pub(crate) fn read_on_all_cores<Worker: Send, T: Send>(
        &self,
        source: Source,
        workers: &mut [Worker],
        parse: impl Fn(&mut Worker, &Row<'_>) -> Result<T, String> + Sync,
        mut take: impl FnMut(T),
    ) -> Result<Skipped, InputError> {
        let name = source.name.clone();
        self.read_batches(source, BATCHES_PER_WORKER * workers.len(), |batches| {
            let next = AtomicUsize::new(0);
            let parse_next_batch = |worker: &mut Worker| {
                let index = next.fetch_add(1, Ordering::Relaxed);
                let batch = batches.get(index)?;
                let mut parsed = Vec::with_capacity(batch.records().len());
                let skipped = self.read_rows(&name, batch, |row| {
                    parse(worker, row).map(|one| parsed.push(one))
                });
                Some((index, (parsed, skipped)))
            };
            let results: BTreeMap<_, _> = workers
                .par_iter_mut()
                .flat_map_iter(|worker| std::iter::from_fn(|| parse_next_batch(worker)))
                .collect();
            let mut all_skipped = Skipped::default();
            for (parsed, skipped) in results.into_values() {
                all_skipped.append(skipped?);
                parsed.into_iter().for_each(&mut take);
            }
            Ok(all_skipped)
        })
    }

    /// Hands `read` up to `at_once` batches at a time.
    fn read_batches(
        &self,
        source: Source,
        at_once: usize,
        mut read: impl FnMut(&[Batch]) -> Result<Skipped, InputError>,
    ) -> Result<Skipped, InputError> {
        let name = source.name.clone();
        let first_rows = source.head()[self.title_bytes as usize..].to_vec();
        let mut input = source.into_reader();
        io::copy(&mut input.by_ref().take(self.title_bytes), &mut io::sink())
            .map_err(|error| InputError::new(&name, error))?;
        debug!(
            "{name}: a table with the separator {:?} and the columns {}",
            char::from(self.separator),
            self.columns.join(", ")
        );
        let mut skipped = Skipped::default();
        let mut rows = 0;
        // Another thread decompresses and splits the rows while this one reads their cells.
        let batches = Batches::start(csv_reader(LineEnds::new(input), self.separator), at_once);
        loop {
            let mut group = Vec::from_iter(std::iter::from_fn(|| batches.receive()).take(at_once));
            let Some(end) = group.last_mut().map(|last| last.end.take()) else {
                return Err(InputError::new(&name, "reading stopped before the end"));
            };
            skipped.append(read(&group)?);
            rows += group
                .iter()
                .map(|batch| batch.records().len())
                .sum::<usize>();
            let Some(End {
                line,
                error,
                unended,
            }) = end
            else {
                group.into_iter().for_each(|batch| batches.recycle(batch));
                continue;
            };
            let line = self.title_lines + line;
            if let Some(cell) = unended.and_then(|last| self.cut_cell(&last, &first_rows)) {
                let line = line - 1;
                warn!("{name}:{line}: the file ends in {cell}, and may be cut off there");
            }
            match error {
                None => {}
                Some(csv::ErrorKind::Io(error)) if error.kind() != io::ErrorKind::FileTooLarge => {
                    skipped.add(InputError::at(&name, line, cut_off(&error)));
                }
                Some(_) => return Err(line_too_long(&name, line)),
            }
            debug!(
                "{name}: {rows} rows with the header, {} skipped",
                skipped.count
            );
            return Ok(skipped);
        }
    }

    /// Many editors leave the last line without an end. It looks cut off only if its last cell is
    /// the start of another in that column, and none of the first rows has the same.
    fn cut_cell(&self, last_row: &csv::ByteRecord, first_rows: &[u8]) -> Option<String> {
        let column = last_row.len().checked_sub(1)?;
        let cell = last_row.get(column).filter(|cell| !cell.is_empty())?;
        let whole = memchr::memrchr2(b'\n', b'\r', first_rows)?;
        let rows = csv_reader(&first_rows[..whole], self.separator).into_byte_records();
        let shortest_alike = (rows.flatten().skip(1))
            .filter_map(|row| Some(row.get(column)?.strip_prefix(cell)?.len()))
            .min();
        (shortest_alike? > 0).then(|| quoted(&decode(cell)))
    }

    fn read_rows(
        &self,
        name: &str,
        batch: &Batch,
        mut each: impl FnMut(&Row<'_>) -> Result<(), String>,
    ) -> Result<Skipped, InputError> {
        let mut skipped = Skipped::default();
        for record in batch.records() {
            let inner_lines = memchr::memchr_iter(b'\n', record.cells.as_slice()).count() as u64;
            let line = (self.title_lines + record.next_line).saturating_sub(1 + inner_lines);
            let row = Row::new(self, &record.cells);
            if inner_lines > 0 && row.swallowed_rows() {
                let cause = "a quotation mark opens here and takes in the rows below; \
                             close or remove it";
                return Err(InputError::at(name, line, cause));
            }
            if row.is_filler() {
                continue;
            }
            match row.read_with(&mut each) {
                Ok(()) => {}
                Err(RowError::Damaged(cause)) => skipped.add(InputError::at(name, line, cause)),
                Err(RowError::AmbiguousCount(cause)) => {
                    return Err(InputError::at(name, line, cause));
                }
            }
        }
        Ok(skipped)
    }

    /// Like [`Self::read`], but a table without a usable row is an error.
    pub(crate) fn read_some(
        &self,
        source: Source,
        mut each: impl FnMut(&Row<'_>) -> Result<(), String>,
    ) -> Result<Skipped, InputError> {
        let name = source.name.clone();
        let mut any = false;
        let skipped = self.read(source, |row| each(row).inspect(|()| any = true))?;
        skipped.unless_all(any, || InputError::new(&name, "the table has no rows"))
    }
}

fn csv_reader<R: Read>(input: R, separator: u8) -> csv::Reader<R> {
    csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(input)
}

fn column_names(line: &[u8], separator: u8) -> Vec<String> {
    let record = csv_reader(line, separator).into_byte_records().next();
    let cells = record.and_then(Result::ok).unwrap_or_default();
    cells.iter().map(column_name).collect()
}

/// `Vantage Point`, `RTT (ms)` and `# address` become `vantage_point`, `rtt_ms` and `address`.
fn column_name(cell: &[u8]) -> String {
    let text = decode(cell).to_lowercase();
    let words = text.split(|c: char| !c.is_alphanumeric());
    let name = (words.filter(|word| !word.is_empty()).collect::<Vec<_>>()).join("_");
    match name.as_str() {
        "vantagepoint" => "vantage_point".to_owned(),
        "rttms" => "rtt_ms".to_owned(),
        "goodreplies" => "good_replies".to_owned(),
        "answeredby" => "answered_by".to_owned(),
        "lat" => "latitude".to_owned(),
        "lon" | "lng" => "longitude".to_owned(),
        _ => name,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read(bytes: Vec<u8>) -> Result<(Vec<String>, Skipped), InputError> {
        let source = Source::new("t.csv", io::Cursor::new(bytes))?;
        let layout = Layout::find(&source, &["node", "rtt_ms"]).expect("a header");
        let mut nodes = Vec::new();
        let skipped = layout.read(source, |row| {
            nodes.push(row.require("node")?.into_owned());
            Ok(())
        })?;
        Ok((nodes, skipped))
    }

    #[test]
    fn a_refused_row_is_reported_with_its_own_line() {
        for end in ["\n", "\r\n"] {
            let text = ["Title", "", "node,rtt_ms", "a,1", "", ",2", "b,3,4"].join(end);
            let (nodes, skipped) = read(text.into_bytes()).unwrap();
            assert_eq!(nodes, ["a"]);
            let lines: Vec<_> = skipped.examples.iter().map(|error| error.line).collect();
            assert_eq!(lines, [Some(6), Some(7)]);
        }
    }

    #[test]
    fn an_open_quotation_mark_does_not_swallow_rows_in_silence() {
        let error = read(b"node,rtt_ms\n\"a,1\nb,2\nc,3\n".to_vec()).unwrap_err();
        assert!(error.cause.contains("quotation mark"), "{error}");
    }

    #[test]
    fn a_columns_other_cells_say_what_the_comma_in_a_time_means() {
        let first = |text: &str| {
            let source = Source::new("t.csv", io::Cursor::new(text.to_owned())).unwrap();
            let (layout, mut all) = (Layout::find(&source, &["ms"]).unwrap(), Vec::new());
            let read = layout.read(source, |row| {
                row.parse_milliseconds("ms", crate::io::cells::number)
                    .map(|ms| all.extend(ms))
            });
            read.ok().map(|_| all[0])
        };
        let beside = |other: &str| first(&format!("ms,node\n\"1,250\",a\n\"{other}\",b\n"));
        assert_eq!(["80", "80.5", "1,250.5"].map(beside), [Some(1250.0); 3]);
        assert_eq!(["80,5", "23,456", "0,125"].map(beside), [Some(1.25); 3]);
        assert_eq!(
            (beside("2,500"), first("ms;node\n1,250;a\n")),
            (None, Some(1.25))
        );
    }

    #[test]
    fn an_endless_line_is_refused() {
        let text = format!("node,rtt_ms\n{}", "x".repeat(2 << 20));
        assert!(read(text.into_bytes()).unwrap_err().cause.contains("limit"));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn a_table_reads_the_same_however_it_was_saved(
            nodes in prop::collection::vec("[a-zé][a-z,;é\" ]{0,6}[a-z]", 1..6),
            separator in prop::sample::select(vec![",", ";", "\t"]),
            end in prop::sample::select(vec!["\n", "\r\n", "\r"]),
            title in prop::sample::select(vec!["", "Our nodes, 2026"]),
            encoding in 0..4,
        ) {
            let mut text = format!("{title}{end}RTT (ms){separator} Node{end}");
            for node in &nodes {
                let escaped = node.replace('"', "\"\"");
                text += &format!("1{separator}\"{escaped}\"{end}{separator}{end}");
            }
            let with_mark = format!("\u{feff}{text}");
            let bytes = match encoding {
                0 => text.into_bytes(),
                1 => with_mark.into_bytes(),
                2 => with_mark.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                _ => encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
            };
            let (read, skipped) = read(bytes).unwrap();
            prop_assert_eq!((read, skipped.count), (nodes, 0));
        }
    }
}
