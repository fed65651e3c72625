//! Cuts a stream of JSON into its outermost objects, so that reading can go on after a damaged one.
//!
//! The objects may stand a line each, in an array, or in several arrays joined with `cat`.

use std::io::{self, BufRead};

use super::InputError;
use super::error::cut_off;

/// A whole probe archive is one object of about 30 MB.
const MAX_RECORD_BYTES: usize = 80 << 20;

/// It lists some 60,000 probes. Each key or item takes a hundred bytes to parse, however short it is.
const MAX_MEMBERS: usize = 1_000_000;

/// A single result is a few kilobytes, and Globalping's from 500 probes about two megabytes.
pub(crate) const MAX_RESULT_BYTES: usize = 8 << 20;

/// Real results nest four objects deep.
const MAX_DEPTH: usize = 64;

pub(crate) enum Item<'a> {
    Object(&'a [u8]),
    Damaged(String),
}

pub(crate) struct JsonStream<R> {
    reader: R,
    line: u64,
    open_arrays: usize,
    record: Vec<u8>,
    ended: bool,
    /// An error that [`Self::lines_ahead`] met. [`Self::next`] reports it.
    pending_error: Option<io::Error>,
}

/// A limit was exceeded, so the rest of the stream is not worth reading.
pub(crate) struct Refusal {
    pub(crate) line: u64,
    pub(crate) cause: String,
}

impl Refusal {
    pub(crate) fn in_file(self, file: &str) -> InputError {
        InputError::at(file, self.line, self.cause)
    }
}

impl<R: BufRead> JsonStream<R> {
    pub(crate) fn new(reader: R) -> Self {
        Self {
            reader,
            line: 1,
            open_arrays: 0,
            record: Vec::new(),
            ended: false,
            pending_error: None,
        }
    }

    /// The next object and the line where it starts.
    pub(crate) fn next(&mut self) -> Result<Option<(u64, Item<'_>)>, Refusal> {
        if self.ended {
            return Ok(None);
        }
        let mut start = self.line;
        let scanned = self.skip_to_content().and_then(|first| {
            start = self.line;
            match first {
                Some(b'{') => self.scan_object().map(Some),
                Some(b'"') if self.open_arrays > 0 => self.scan_event().map(Some),
                Some(_) => self.skip_junk().map(Some),
                None if self.open_arrays > 0 => Err(io::ErrorKind::UnexpectedEof.into()),
                None => Ok(None),
            }
        });
        let item = match scanned {
            Ok(None) => return Ok(None),
            Ok(Some(Scan::Whole)) => Item::Object(&self.record),
            Ok(Some(Scan::Damaged(cause))) => Item::Damaged(cause.to_owned()),
            Ok(Some(Scan::Refused(cause))) => return Err(Refusal { line: start, cause }),
            Err(error) => {
                self.ended = true;
                Item::Damaged(cut_off(&error))
            }
        };
        Ok(Some((start, item)))
    }

    /// The buffered bytes up to the last line end, without consuming them. They start in
    /// [`Self::line`], though perhaps not at its beginning.
    pub(crate) fn lines_ahead(&mut self) -> &[u8] {
        let mut buffer: &[u8] = &[];
        if !self.ended && self.pending_error.is_none() {
            buffer = self.reader.fill_buf().unwrap_or_else(|error| {
                self.pending_error = Some(error);
                &[]
            });
        }
        &buffer[..memchr::memrchr(b'\n', buffer).map_or(0, |end| end + 1)]
    }

    pub(crate) fn line(&self) -> u64 {
        self.line
    }

    /// Consumes the start of what [`Self::lines_ahead`] returned.
    pub(crate) fn consume(&mut self, bytes: usize, lines: u64) {
        self.reader.consume(bytes);
        self.line += lines;
    }

    /// Whether the stream ended in the middle of something, or failed.
    pub(crate) fn was_cut_off(&self) -> bool {
        self.ended
    }

    fn skip_to_content(&mut self) -> io::Result<Option<u8>> {
        self.pending_error.take().map_or(Ok(()), Err)?;
        loop {
            let buffer = self.reader.fill_buf()?;
            if buffer.is_empty() {
                return Ok(None);
            }
            for (index, &byte) in buffer.iter().enumerate() {
                match byte {
                    b'\n' => self.line += 1,
                    b'[' => self.open_arrays += 1,
                    b']' => self.open_arrays = self.open_arrays.saturating_sub(1),
                    // `cat` leaves byte-order marks between files, and DOS an end-of-file mark.
                    b' ' | b'\t' | b'\r' | b',' | 0xef | 0xbb | 0xbf | 0x1a => {}
                    _ => {
                        self.reader.consume(index);
                        return Ok(Some(byte));
                    }
                }
            }
            let length = buffer.len();
            self.reader.consume(length);
        }
    }

    /// Atlas's stream has lines such as `["atlas_result", {…}]`. Of its other events, the object is no result.
    fn scan_event(&mut self) -> io::Result<Scan> {
        const RESULT: &[u8] = b"\"atlas_result\"";
        let mut label = Vec::new();
        while label.len() < RESULT.len()
            && let Some(&byte) = self
                .reader
                .fill_buf()?
                .first()
                .filter(|&&byte| byte == RESULT[label.len()])
        {
            label.push(byte);
            self.reader.consume(1);
        }
        if label == RESULT && self.skip_to_content()? == Some(b'{') {
            return self.scan_object();
        }
        if !label.starts_with(b"\"atlas_") {
            return self.skip_junk();
        }
        self.open_arrays = self.open_arrays.saturating_sub(1);
        self.reader.skip_until(b'\n')?;
        self.line += 1;
        Ok(Scan::Damaged(
            "an event of the Atlas stream that is not a result",
        ))
    }

    /// Skips the rest of a line, or inside an array only as far as the next object.
    fn skip_junk(&mut self) -> io::Result<Scan> {
        let stop = if self.open_arrays > 0 { b'{' } else { b'\n' };
        let mut skipped = 0;
        while skipped <= MAX_RECORD_BYTES {
            let buffer = self.reader.fill_buf()?;
            let end = memchr::memchr2(b'\n', stop, buffer);
            let length = end.unwrap_or(buffer.len());
            let done = end.is_some() || buffer.is_empty();
            if self.open_arrays > 0 && buffer[..length].trim_ascii_end().ends_with(b"]") {
                self.open_arrays -= 1;
            }
            self.reader.consume(length);
            skipped += length;
            if done {
                return Ok(Scan::Damaged("not a JSON object"));
            }
        }
        Ok(too_large())
    }

    /// Copies one object into `self.record`. Only braces are counted, because some Atlas probes
    /// leave an inner array open.
    fn scan_object(&mut self) -> io::Result<Scan> {
        self.record.clear();
        let mut scanner = Scanner::default();
        loop {
            let buffer = self.reader.fill_buf()?;
            if buffer.is_empty() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            let (used, result) = scanner.feed(buffer, &mut self.line);
            self.record.extend_from_slice(&buffer[..used]);
            self.reader.consume(used);
            if self.record.len() > MAX_RECORD_BYTES {
                return Ok(too_large());
            }
            if let Some(result) = result {
                return Ok(result);
            }
        }
    }
}

fn too_large() -> Scan {
    let limit = MAX_RECORD_BYTES >> 20;
    Scan::Refused(format!("a record is larger than the limit of {limit} MiB"))
}

enum Scan {
    Whole,
    Damaged(&'static str),
    Refused(String),
}

/// Finds the end of one object, over as many buffers as it spans.
#[derive(Default)]
struct Scanner {
    depth: usize,
    /// The commas outside inner objects.
    members: usize,
    in_string: bool,
    escaped: bool,
    /// Whether a key stood on the first line. If so, the object is not pretty-printed.
    is_compact: bool,
    lines: u64,
    at_line_start: bool,
}

impl Scanner {
    /// Returns the bytes used, and the result if the object ends within them.
    fn feed(&mut self, buffer: &[u8], line: &mut u64) -> (usize, Option<Scan>) {
        const CUT: Option<Scan> = Some(Scan::Damaged("the record is cut off"));
        let mut index = 0;
        while index < buffer.len() {
            if self.in_string {
                if std::mem::take(&mut self.escaped) && buffer[index] != b'\n' {
                    index += 1;
                }
                let rest = &buffer[index..];
                let Some(offset) = rest.iter().position(|c| matches!(c, b'"' | b'\\' | b'\n'))
                else {
                    break;
                };
                index += offset;
                match buffer[index] {
                    b'"' => self.in_string = false,
                    b'\\' => self.escaped = true,
                    _ => return (index, CUT),
                }
                index += 1;
                continue;
            }
            let byte = buffer[index];
            let at_line_start = std::mem::take(&mut self.at_line_start);
            match byte {
                b'"' => {
                    self.in_string = true;
                    self.is_compact |= self.lines == 0;
                }
                b'\n' => {
                    *line += 1;
                    self.lines += 1;
                    self.at_line_start = true;
                }
                // The second line opens an object of its own, so the first line was cut.
                b'{' if at_line_start
                    && self.lines == 1
                    && (self.is_compact || self.depth == 1) =>
                {
                    return (index, CUT);
                }
                b'{' if self.depth == MAX_DEPTH => {
                    let cause = format!("objects are nested more than {MAX_DEPTH} deep");
                    return (index, Some(Scan::Refused(cause)));
                }
                b',' if self.depth == 1 => {
                    self.members += 1;
                    if self.members > MAX_MEMBERS {
                        let cause = "a record has more than the limit of a million keys and items";
                        return (index, Some(Scan::Refused(cause.to_owned())));
                    }
                }
                b'{' => self.depth += 1,
                b'}' => {
                    self.depth -= 1;
                    if self.depth == 0 {
                        return (index + 1, Some(Scan::Whole));
                    }
                }
                _ => {}
            }
            index += 1;
        }
        (buffer.len(), None)
    }
}

/// Whether an object has this key, at any depth. Far quicker than parsing it.
pub(crate) fn has_key(object: &[u8], quoted_key: &memchr::memmem::Finder<'_>) -> bool {
    quoted_key.find_iter(object).any(|at| {
        let after = &object[at + quoted_key.needle().len()..];
        after.trim_ascii_start().starts_with(b":")
    })
}

/// Parses an object. Some Atlas firmware repeats keys, which serde rejects; then the last one
/// counts.
pub(crate) fn parse<T: serde::de::DeserializeOwned>(object: &[u8]) -> Result<T, String> {
    serde_json::from_slice(object).or_else(|error| {
        if object.len() > MAX_RESULT_BYTES {
            return Err(format!("damaged JSON: {error}"));
        }
        serde_json::from_str::<serde_json::Value>(&super::text::decode(object))
            .and_then(serde_json::from_value)
            .map_err(|error| {
                // The position is within the record, and would mislead beside the file's line.
                let text = error.to_string();
                let cause = text.split(" at line ").next().unwrap_or_default();
                format!("damaged JSON: {cause}")
            })
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn split(text: &str, buffer: usize) -> Vec<(u64, Option<String>)> {
        let mut stream = JsonStream::new(io::BufReader::with_capacity(buffer, text.as_bytes()));
        let mut items = Vec::new();
        while let Ok(Some((line, item))) = stream.next() {
            items.push(match item {
                Item::Object(bytes) => (line, Some(String::from_utf8_lossy(bytes).into_owned())),
                Item::Damaged(_) => (line, None),
            });
        }
        items
    }

    #[test]
    fn an_array_that_never_closes_is_reported() {
        let items = split(r#"[{"a":1},{"a":2}"#, 64);
        assert_eq!(items.iter().filter(|item| item.1.is_some()).count(), 2);
        assert_eq!(items[2], (1, None));
    }

    #[test]
    fn deep_nesting_is_refused() {
        let text = r#"{"a":"#.repeat(100);
        assert!(JsonStream::new(text.as_bytes()).next().is_err());
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_line_cut_anywhere_costs_only_itself(
            text in ".{0,12}",
            cut in 1usize..60,
            buffer in 1usize..9,
        ) {
            let line = serde_json::json!({"a": [{"b": text}], "c": "}\\\"{"}).to_string();
            let cut = line.floor_char_boundary(cut.min(line.len() - 1));
            let items = split(&format!("{line}\n{}\n{line}\n", &line[..cut]), buffer);
            prop_assert_eq!(items, [(1, Some(line.clone())), (2, None), (3, Some(line))]);
        }

        #[test]
        fn arrays_give_the_same_objects_in_any_layout(
            texts in prop::collection::vec(".{0,8}", 0..5),
            buffer in 1usize..9,
        ) {
            let object = |text| serde_json::json!({"k": [{"t": text}]});
            let values: Vec<_> = texts.iter().map(object).collect();
            for layout in [serde_json::to_string(&values), serde_json::to_string_pretty(&values)] {
                let read: Vec<serde_json::Value> = split(&layout.unwrap(), buffer)
                    .into_iter()
                    .map(|(_, object)| serde_json::from_str(&object.unwrap()).unwrap())
                    .collect();
                prop_assert_eq!(&read, &values);
            }
        }
    }
}
