//! The one reader of tables: columns by name, in any order, letter case, separator and encoding.

use std::borrow::Cow;
use std::io::{self, Read};

use super::json_stream::cut_off;
use super::line_ends::{LineEnds, line_too_long};
use super::source::{Source, decode};
use super::{InputError, Skipped, cells};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];

/// How far down the header may stand, below a title. Comments do not count.
const MAX_TITLE_LINES: usize = 50;

const AMBIGUOUS: &str =
    "may have a decimal sign or a thousands separator; save counts without separators";

/// Where a table's header stands and what it says.
pub(super) struct Layout {
    separator: u8,
    /// Bytes and lines above the header.
    title: (u64, u64),
    columns: Vec<String>,
}

impl Layout {
    /// Looks for a line that names all the required columns.
    pub(super) fn find(source: &Source, required: &[&str]) -> Option<Self> {
        let (mut offset, mut lines) = (0, 0);
        let head = source.head();
        let ends_line = |byte: &u8| matches!(byte, b'\n' | b'\r');
        let mut room = 2 * MAX_TITLE_LINES;
        for line in head.split_inclusive(ends_line) {
            room = room.checked_sub(usize::from(!line.starts_with(b"#")))?;
            let best = SEPARATORS
                .into_iter()
                .rev()
                .map(|separator| Self {
                    separator,
                    title: (offset, lines),
                    columns: column_names(line, separator),
                })
                .filter(|layout| required.iter().all(|name| layout.has(name)))
                .max_by_key(|layout| layout.columns.len());
            if best.is_some() {
                return best;
            }
            offset += line.len() as u64;
            lines += u64::from(line.ends_with(b"\n"));
        }
        None
    }

    pub(super) fn has(&self, column: &str) -> bool {
        self.columns.iter().any(|name| name == column)
    }

    /// Hands each row to `each`. Returns the rows that it refused and any that could not be read.
    pub(super) fn read(
        &self,
        source: Source,
        mut each: impl FnMut(&Row<'_>) -> Result<(), String>,
    ) -> Result<Skipped, InputError> {
        let name = source.name.clone();
        let mut input = source.into_reader();
        io::copy(&mut input.by_ref().take(self.title.0), &mut io::sink())
            .map_err(|error| InputError::new(&name, error))?;
        let mut reader = csv_reader(LineEnds::new(input), self.separator);
        let mut record = csv::ByteRecord::new();
        let mut skipped = Skipped::default();
        loop {
            let more = reader.read_byte_record(&mut record);
            // The reader stands after the record's own line end.
            let inner_lines = memchr::memchr_iter(b'\n', record.as_slice()).count() as u64;
            let next = self.title.1 + reader.position().line();
            let line = next.saturating_sub(1 + inner_lines);
            match more.map_err(csv::Error::into_kind) {
                Ok(true) => {}
                Ok(false) => return Ok(skipped),
                Err(csv::ErrorKind::Io(error)) if error.kind() != io::ErrorKind::FileTooLarge => {
                    skipped.add(InputError::at(&name, next, cut_off(&error)));
                    return Ok(skipped);
                }
                Err(_) => return Err(line_too_long(&name, next)),
            }
            let row = Row {
                layout: self,
                record: &record,
            };
            if inner_lines > 0 && row.swallowed_rows() {
                let cause =
                    "a quotation mark opens here and takes in the rows below; close or remove it";
                return Err(InputError::at(&name, line, cause));
            }
            if row.is_filler() {
                continue;
            }
            match row.check_width().and_then(|()| each(&row)) {
                Ok(()) => {}
                // Going on without these rows would leave out just the largest counts.
                Err(cause) if cause.ends_with(AMBIGUOUS) => {
                    return Err(InputError::at(&name, line, cause));
                }
                Err(cause) => skipped.add(InputError::at(&name, line, cause)),
            }
        }
    }

    /// Like [`Self::read`], but a table without a usable row is an error.
    pub(super) fn read_some(
        &self,
        source: Source,
        mut each: impl FnMut(&Row<'_>) -> Result<(), String>,
    ) -> Result<Skipped, InputError> {
        let (name, mut any) = (source.name.clone(), false);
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

pub(super) struct Row<'a> {
    layout: &'a Layout,
    record: &'a csv::ByteRecord,
}

impl<'a> Row<'a> {
    /// The trimmed cell, unless it is empty or the table has no such column.
    pub(super) fn get(&self, column: &str) -> Option<Cow<'a, str>> {
        let index = self.layout.columns.iter().position(|name| name == column)?;
        let cell = match decode(self.record.get(index)?) {
            Cow::Borrowed(text) => Cow::Borrowed(trim(text)),
            Cow::Owned(text) => Cow::Owned(trim(&text).to_owned()),
        };
        (!cell.is_empty()).then_some(cell)
    }

    pub(super) fn require(&self, column: &str) -> Result<Cow<'a, str>, String> {
        self.get(column).ok_or_else(|| format!("{column} is empty"))
    }

    /// Parses a cell that may be empty, or say so in words.
    pub(super) fn parse<T>(
        &self,
        column: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        const NO_VALUE: [&str; 9] = [
            "na", "n/a", "#n/a", "nan", "null", "none", "nil", "-", "\\N",
        ];
        self.get(column)
            .filter(|cell| {
                cell.starts_with(|c: char| c.is_ascii_digit())
                    || !NO_VALUE.iter().any(|word| cell.eq_ignore_ascii_case(word))
            })
            .map(|cell| parse(&cell).map_err(|cause| format!("{column} {cell:?} {cause}")))
            .transpose()
    }

    pub(super) fn parse_required<T>(
        &self,
        column: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, String> {
        self.parse(column, parse)?
            .ok_or_else(|| format!("{column} is empty"))
    }

    /// A count, which may have its thousands set off. What `1,234` means depends on the table's separator.
    pub(super) fn count(&self, column: &str) -> Result<Option<f64>, String> {
        self.parse(column, |cell| {
            let sign = match cell.as_bytes() {
                [b'1'..=b'9', before @ .., sign @ (b'.' | b','), _, _, _]
                    if before.len() < 3 && before.iter().all(u8::is_ascii_digit) =>
                {
                    Some(*sign)
                }
                _ => None,
            };
            let count = match (sign, self.layout.separator) {
                (Some(b','), b',') => cells::number(&cell.replace(',', ""))?,
                (Some(b','), _) | (Some(b'.'), b';') => return Err(AMBIGUOUS.to_owned()),
                _ if cell.matches('.').count() > 1 && !cell.contains(',') => {
                    cells::number(&cell.replace('.', ""))?
                }
                _ => cells::number(cell)?,
            };
            (0.0..1e18)
                .contains(&count)
                .then_some(count)
                .ok_or_else(|| "is not a count".to_owned())
        })
    }

    /// An empty row, a comment, or the header, which comes again where files were joined.
    fn is_filler(&self) -> bool {
        if matches!(self.record.get(0), Some([first, .., b'0'..=b'9']) if first.is_ascii_alphanumeric())
        {
            return false;
        }
        let mut cells = self.record.iter().map(<[u8]>::trim_ascii);
        let first = cells.next().unwrap_or_default();
        let empty_rest = cells.all(|cell| cell.is_empty());
        let comment = first.starts_with(b"# ")
            || first.starts_with(b"```")
            || (first.starts_with(b"#") && empty_rest);
        let names = self.record.iter().map(column_name);
        comment
            || (matches!(first, [] | [0x1a]) && empty_rest)
            || (!first.iter().any(u8::is_ascii_digit)
                && names.zip(&self.layout.columns).all(|(a, b)| a == *b))
    }

    /// A line break in a cell is fine in a note, but not if whole rows follow it.
    fn swallowed_rows(&self) -> bool {
        let separators = self
            .layout
            .columns
            .iter()
            .filter(|name| !name.is_empty())
            .count()
            - 1;
        self.record.iter().any(|cell| {
            cell.split(|&byte| byte == b'\n')
                .skip(1)
                .any(|line| memchr::memchr_iter(self.layout.separator, line).count() >= separators)
        })
    }

    /// Cells beyond the header mean that the ones before them have slipped.
    fn check_width(&self) -> Result<(), String> {
        let width = self.layout.columns.len();
        if (self.record.iter().skip(width)).any(|cell| !cell.trim_ascii().is_empty()) {
            let cells = self.record.len();
            return Err(format!(
                "{cells} cells under {width} columns; put a cell that holds the separator in quotes"
            ));
        }
        Ok(())
    }
}

/// After `a, "b"` the quotation marks are still there, since a space came first.
fn trim(cell: &str) -> &str {
    if let [first, .., last] | [first @ last] = cell.as_bytes()
        && first.is_ascii_alphanumeric()
        && last.is_ascii_alphanumeric()
    {
        return cell;
    }
    let trimmed = cell.trim_matches([' ', '\t', '\u{a0}', '\u{feff}', '\u{200b}']);
    let unquoted = trimmed
        .strip_prefix('"')
        .and_then(|text| text.strip_suffix('"'));
    unquoted
        .filter(|_| cell.starts_with(' '))
        .unwrap_or(trimmed)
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
                text += &format!("1{separator}\"{}\"{end}{separator}{end}", node.replace('"', "\"\""));
            }
            let bytes = match encoding {
                0 => text.into_bytes(),
                1 => format!("\u{feff}{text}").into_bytes(),
                2 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
                _ => encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
            };
            let (read, skipped) = read(bytes).unwrap();
            prop_assert_eq!((read, skipped.count), (nodes, 0));
        }
    }
}
