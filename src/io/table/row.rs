//! A row of a table, and its cells by their column's name.

use std::borrow::Cow;
use std::cell::Cell;

use super::{Layout, column_name};
use crate::io::cells;
use crate::io::text::decode;
use crate::model::Position;

const AMBIGUOUS: &str = "may have a decimal sign or a thousands separator; save numbers with a decimal point, and without separators";

/// What a comma means in a column of milliseconds. The surer sorts later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Comma {
    Unknown,
    Thousands,
    Decimal,
}

impl Comma {
    /// `None` for a cell that is no number.
    pub(super) fn shown_by(cell: &str) -> Option<Self> {
        let number = cell.trim().trim_end_matches("ms").trim_end().as_bytes();
        let is_number = number
            .iter()
            .all(|byte| byte.is_ascii_digit() || b",.".contains(byte));
        match number {
            _ if !is_number => None,
            // Tools write these for no reply, whatever their language.
            [] | [b'0'] => None,
            // With more digits before the comma, it would be ten seconds or more.
            [b'1'..=b'9', b',', _, _, _] => Some(Self::Unknown),
            _ if number.iter().rfind(|byte| !byte.is_ascii_digit()) == Some(&b',') => {
                Some(Self::Decimal)
            }
            _ => Some(Self::Thousands),
        }
    }
}

/// Why a row could not be used.
pub(super) enum RowError {
    /// Only this row is lost.
    Damaged(String),
    /// A number such as `1,234` has two readings. The whole table is refused, because skipping
    /// such rows would leave out exactly the largest counts.
    AmbiguousCount(String),
}

pub(crate) struct Row<'a> {
    layout: &'a Layout,
    record: &'a csv::ByteRecord,
    /// All cells in a row, if they are ASCII. Checking that once is quicker than decoding each.
    text: Option<&'a str>,
    /// Set by [`Self::count`], so that the readers of rows can return plain messages.
    has_ambiguous_count: Cell<bool>,
}

impl<'a> Row<'a> {
    pub(super) fn new(layout: &'a Layout, record: &'a csv::ByteRecord) -> Self {
        Self {
            layout,
            record,
            text: str::from_utf8(record.as_slice())
                .ok()
                .filter(|text| text.is_ascii()),
            has_ambiguous_count: Cell::new(false),
        }
    }

    /// Hands the row to `read`, unless it has too many cells.
    pub(super) fn read_with(
        &self,
        read: impl FnOnce(&Self) -> Result<(), String>,
    ) -> Result<(), RowError> {
        self.check_width().map_err(RowError::Damaged)?;
        read(self).map_err(|cause| match self.has_ambiguous_count.get() {
            true => RowError::AmbiguousCount(cause),
            false => RowError::Damaged(cause),
        })
    }

    /// The trimmed cell, unless it is empty or the table has no such column.
    pub(crate) fn get(&self, column: &str) -> Option<Cow<'a, str>> {
        let index = self.layout.columns.iter().position(|name| name == column)?;
        let cell = match self
            .text
            .and_then(|text| text.get(self.record.range(index)?))
        {
            Some(text) => Cow::Borrowed(trim(text)),
            None => match decode(self.record.get(index)?) {
                Cow::Borrowed(text) if text.is_ascii() => Cow::Borrowed(trim(text)),
                // Text that was pasted from a page has no-break spaces, which look like any other.
                text => Cow::Owned(trim(&text).replace(['\u{a0}', '\u{202f}'], " ")),
            },
        };
        (!cell.is_empty()).then_some(cell)
    }

    pub(crate) fn require(&self, column: &str) -> Result<Cow<'a, str>, String> {
        self.get(column).ok_or_else(|| format!("{column} is empty"))
    }

    /// Parses a cell. It gives `None` if it is empty, or holds a word such as `n/a` or `null`.
    pub(crate) fn parse<T>(
        &self,
        column: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        self.get(column)
            .filter(|cell| !cells::means_no_value(cell))
            .map(|cell| parse(&cell).map_err(|cause| format!("{column} {cell:?} {cause}")))
            .transpose()
    }

    pub(crate) fn parse_required<T>(
        &self,
        column: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, String> {
        self.parse(column, parse)?
            .ok_or_else(|| format!("{column} is empty"))
    }

    /// A count, perhaps with thousands separators.
    ///
    /// What `1,234` means depends on the table's separator. Where that leaves it open, the error
    /// ends the reading of the whole table.
    pub(crate) fn count(&self, column: &str) -> Result<Option<f64>, String> {
        self.parse(column, |cell| {
            // The comma or point in a cell like `1,234`, which could be of either kind.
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
                (Some(b','), _) | (Some(b'.'), b';') => {
                    self.has_ambiguous_count.set(true);
                    return Err(AMBIGUOUS.to_owned());
                }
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

    /// A time in milliseconds, in which `1,250` is over a second or under two, as the column's other cells show.
    pub(crate) fn parse_milliseconds<T>(
        &self,
        column: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        self.parse(column, |cell| {
            if Comma::shown_by(cell) != Some(Comma::Unknown) {
                return parse(cell);
            }
            let index = self.layout.columns.iter().position(|name| name == column);
            match index.and_then(|index| self.layout.commas.get(index)) {
                Some(Comma::Decimal) => parse(cell),
                Some(Comma::Thousands) => parse(&cell.replace(',', "")),
                _ if self.layout.separator == b';' => parse(cell),
                _ => {
                    self.has_ambiguous_count.set(true);
                    Err(AMBIGUOUS.to_owned())
                }
            }
        })
    }

    /// Whether it lacks the separators that the header has, as a note below a table does.
    pub(crate) fn is_one_cell_of_several(&self) -> bool {
        self.record.len() == 1 && self.is_short()
    }

    /// Whether it has fewer cells than the header has names.
    pub(crate) fn is_short(&self) -> bool {
        self.layout
            .columns
            .iter()
            .skip(self.record.len())
            .any(|name| !name.is_empty())
    }

    /// The position in the columns `latitude` and `longitude`.
    pub(crate) fn position(&self) -> Result<Option<Position>, String> {
        let latitude = self.parse("latitude", cells::number)?;
        let longitude = self.parse("longitude", cells::number)?;
        match (latitude, longitude) {
            (Some(latitude), Some(longitude)) => {
                Ok(Position::new(latitude, longitude)?.unless_placeholder())
            }
            (None, None) => Ok(None),
            _ => Err("has only one of latitude and longitude".to_owned()),
        }
    }

    /// Whether this is an empty row, a comment, or the header again, as where files were joined.
    pub(super) fn is_filler(&self) -> bool {
        // Most rows start with a name or an address that ends in a digit, which settles it quickly.
        if let Some([first, .., b'0'..=b'9']) = self.record.get(0)
            && first.is_ascii_alphanumeric()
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
                && names.zip(&self.layout.header).all(|(a, b)| a == *b))
    }

    /// Whether a quoted cell holds what look like whole rows, as after an unclosed quotation mark.
    /// A line break alone is fine, since a note may have one.
    pub(super) fn swallowed_rows(&self) -> bool {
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

    /// More cells than columns mean that some cells stand under the wrong column.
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

/// Removes white space around a cell. The CSV parser leaves the quotation marks in `a, "b"`
/// because a space precedes them, so those are removed too.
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
