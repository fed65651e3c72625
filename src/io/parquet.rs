//! Reads other tools' Parquet files as if they were CSV, so that one reader of tables serves both.

use std::io::{self, Cursor, Read, Write};
use std::net::Ipv6Addr;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use parquet::record::reader::RowIter;
use parquet::schema::types::Type;

use super::InputError;
use super::source::Source;

const ROWS_AT_A_TIME: usize = 4096;

/// Longer values in a file's metadata are schemas and lists, which no reader needs.
const MAX_METADATA_BYTES: usize = 200;

pub(crate) fn is_one(source: &Source) -> bool {
    source.head().starts_with(b"PAR1")
}

/// The library panics on some damaged files, which is an error in the input like any other.
pub(crate) fn without_panic<T>(
    read: impl FnOnce() -> Result<T, ParquetError>,
) -> Result<T, ParquetError> {
    let hook = panic::take_hook();
    panic::set_hook(Box::new(|_| {}));
    let result = panic::catch_unwind(AssertUnwindSafe(read));
    panic::set_hook(hook);
    result.unwrap_or_else(|_| Err(ParquetError::General("is damaged".to_owned())))
}

/// Gives those of `columns` that the file has, below its metadata as `# key: value`. Any other kind of
/// source is returned as it is.
pub(crate) fn as_text(source: Source, columns: &[&str]) -> Result<Source, InputError> {
    if !is_one(&source) {
        return Ok(source);
    }
    let name = source.name.clone();
    let rows = without_panic(|| Rows::open(source, columns))
        .map_err(|error| InputError::new(&name, error))?;
    Source::new(&name, rows)
}

struct Rows {
    /// `None` if the file has none of the columns.
    rows: Option<RowIter<'static>>,
    text: Cursor<Vec<u8>>,
}

fn cell(field: &Field) -> Vec<u8> {
    match field {
        Field::Null => Vec::new(),
        Field::Str(text) => text.clone().into(),
        Field::TimestampMillis(ticks) | Field::TimestampMicros(ticks) => ticks.to_string().into(),
        Field::Bytes(bytes) => match <[u8; 16]>::try_from(bytes.data()) {
            Ok(octets) if !octets.iter().all(u8::is_ascii_graphic) => {
                Ipv6Addr::from(octets).to_canonical().to_string().into()
            }
            _ => bytes.data().to_vec(),
        },
        other => other.to_string().into(),
    }
}

impl Rows {
    fn open(source: Source, columns: &[&str]) -> Result<Self, ParquetError> {
        // The index is at the end, and the source may be a pipe or compressed.
        let mut file = tempfile::tempfile()?;
        io::copy(&mut source.into_reader(), &mut file)?;
        let reader = SerializedFileReader::new(file)?;
        let about = reader.metadata().file_metadata();
        let mut text = Vec::new();
        for entry in about.key_value_metadata().into_iter().flatten() {
            if let Some(value) = entry
                .value
                .as_ref()
                .filter(|value| value.len() <= MAX_METADATA_BYTES)
            {
                writeln!(
                    text,
                    "# {}: {}",
                    entry.key.escape_default(),
                    value.escape_default()
                )?;
            }
        }
        let is_wanted =
            |field: &&Arc<Type>| field.is_primitive() && columns.contains(&field.name());
        let fields = Vec::from_iter(
            about
                .schema()
                .get_fields()
                .iter()
                .filter(is_wanted)
                .cloned(),
        );
        writeln!(
            text,
            "{}",
            Vec::from_iter(fields.iter().map(|field| field.name())).join(",")
        )?;
        let mut rows = None;
        if !fields.is_empty() {
            let projection = Type::group_type_builder(about.schema().name())
                .with_fields(fields)
                .build()?;
            rows = Some(RowIter::from_file_into(Box::new(reader)).project(Some(projection))?);
        }
        Ok(Self {
            rows,
            text: Cursor::new(text),
        })
    }

    fn next_lines(&mut self) -> Result<Vec<u8>, ParquetError> {
        let mut lines = csv::Writer::from_writer(Vec::new());
        for row in self.rows.iter_mut().flatten().take(ROWS_AT_A_TIME) {
            lines
                .write_record(row?.get_column_iter().map(|(_, field)| cell(field)))
                .map_err(io::Error::from)?;
        }
        Ok(lines.into_inner().map_err(|error| error.into_error())?)
    }
}

impl Read for Rows {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.text.position() == self.text.get_ref().len() as u64 {
            self.text = Cursor::new(without_panic(|| self.next_lines()).map_err(io::Error::other)?);
        }
        self.text.read(buffer)
    }
}
