//! The columns of the two tables, in Parquet.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use parquet::basic::{Compression, ZstdLevel};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::{ByteArray, ByteArrayType, DataType, DoubleType, Int64Type};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use super::{TableKind, VERSION};
use crate::io::parquet::without_panic;

const SAMPLES: &str = "message samples {
    required int64 time (TIMESTAMP(MICROS, true));
    required binary client (STRING);
    required binary service (STRING);
    required int64 ip_version;
    required double rtt_ms;
}";

const COUNTS: &str = "message counts {
    required int64 hour (TIMESTAMP(MICROS, true));
    required binary client (STRING);
    required binary service (STRING);
    required int64 ip_version;
    required int64 queries;
    required int64 tcp_queries;
    required int64 replies;
    required int64 good_replies;
    required int64 truncated_replies;
    required int64 last_seen (TIMESTAMP(MICROS, true));
}";

const VERSION_KEY: &str = "anyscope.version";

/// A larger row group is refused as damaged. Those that anyscope writes are a fifth of this size.
const MAX_GROUP_ROWS: usize = 1 << 20;

fn schema(kind: TableKind) -> &'static str {
    match kind {
        TableKind::Samples => SAMPLES,
        TableKind::Counts => COUNTS,
    }
}

pub(super) enum Column {
    Integer(Vec<i64>),
    Float(Vec<f64>),
    Text(Vec<ByteArray>),
}

pub(super) fn create<W: Write + Send>(
    output: W,
    kind: TableKind,
) -> Result<SerializedFileWriter<W>> {
    let properties = WriterProperties::builder()
        // Times and clients hardly repeat, so a dictionary would only make the file larger.
        .set_column_dictionary_enabled("client".into(), false)
        .set_column_dictionary_enabled("time".into(), false)
        .set_column_dictionary_enabled("rtt_ms".into(), false)
        .set_compression(Compression::ZSTD(ZstdLevel::default()))
        .set_key_value_metadata(Some(vec![KeyValue::new(
            VERSION_KEY.to_owned(),
            VERSION.to_string(),
        )]));
    SerializedFileWriter::new(
        output,
        Arc::new(parse_message_type(schema(kind))?),
        Arc::new(properties.build()),
    )
}

/// The columns are in the schema's order.
pub(super) fn append<W: Write + Send>(
    writer: &mut SerializedFileWriter<W>,
    columns: impl IntoIterator<Item = Column>,
) -> Result<()> {
    let mut group = writer.next_row_group()?;
    for column in columns {
        let mut sink = group
            .next_column()?
            .ok_or_else(|| fault("a column too many"))?;
        match column {
            Column::Integer(values) => {
                sink.typed::<Int64Type>().write_batch(&values, None, None)?
            }
            Column::Float(values) => sink
                .typed::<DoubleType>()
                .write_batch(&values, None, None)?,
            Column::Text(values) => sink
                .typed::<ByteArrayType>()
                .write_batch(&values, None, None)?,
        };
        sink.close()?;
    }
    group.close().map(drop)
}

pub(super) fn fault(cause: impl ToString) -> ParquetError {
    ParquetError::General(cause.to_string())
}

fn values<T: DataType>(mut reader: ColumnReaderImpl<T>, rows: usize) -> Result<Vec<T::T>> {
    let mut values = Vec::new();
    reader.read_records(rows, None, None, &mut values)?;
    (values.len() == rows)
        .then_some(values)
        .ok_or_else(|| fault("a column is too short"))
}

/// Calls `each` with the columns of each row group.
pub(super) fn read(
    file: File,
    kind: TableKind,
    each: impl FnMut(&[Column]) -> Result<()>,
) -> Result<()> {
    without_panic(|| read_groups(file, kind, each))
}

fn read_groups(
    file: File,
    kind: TableKind,
    mut each: impl FnMut(&[Column]) -> Result<()>,
) -> Result<()> {
    let reader = SerializedFileReader::new(file)?;
    let about = reader.metadata().file_metadata();
    let version = about
        .key_value_metadata()
        .into_iter()
        .flatten()
        .find(|entry| entry.key == VERSION_KEY)
        .and_then(|entry| entry.value.clone());
    match version {
        None => return Err(fault("was not written by `anyscope traffic extract`")),
        Some(version) if version != VERSION.to_string() => {
            return Err(fault(format!(
                "has version {version}, and this anyscope knows {VERSION}"
            )));
        }
        Some(_)
            if about.schema().get_fields() != parse_message_type(schema(kind))?.get_fields() =>
        {
            return Err(fault(format!(
                "does not have the columns of the table {}",
                kind.name()
            )));
        }
        Some(_) => {}
    }
    for index in 0..reader.num_row_groups() {
        let group = reader.get_row_group(index)?;
        let rows = usize::try_from(group.metadata().num_rows())
            .ok()
            .filter(|&rows| rows <= MAX_GROUP_ROWS)
            .ok_or_else(|| fault("a row group is too large"))?;
        let column = |index| match group.get_column_reader(index)? {
            ColumnReader::Int64ColumnReader(reader) => values(reader, rows).map(Column::Integer),
            ColumnReader::DoubleColumnReader(reader) => values(reader, rows).map(Column::Float),
            ColumnReader::ByteArrayColumnReader(reader) => values(reader, rows).map(Column::Text),
            _ => Err(fault("a column has an unknown type")),
        };
        each(
            &(0..group.num_columns())
                .map(column)
                .collect::<Result<Vec<_>>>()?,
        )?;
    }
    Ok(())
}
