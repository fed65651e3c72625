//! CSV (RFC 4180) in which a spreadsheet will take no cell for a formula.

use super::{Cell, Table, visible};

pub(crate) fn render(
    table: Table,
    more: impl Iterator<Item = Vec<Cell>>,
) -> anyhow::Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(&table.columns)?;
    for cells in table.rows.into_iter().map(|row| row.cells).chain(more) {
        writer.write_record(cells.into_iter().map(field))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

/// Whether text needs no escaping. It is the fast path for the millions of cells of a map.
fn is_plain(text: &str) -> bool {
    !text.starts_with('-')
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"./:-_".contains(&byte))
}

fn field(cell: Cell) -> String {
    let text = match cell {
        Cell::Empty => return String::new(),
        Cell::Number(value, _) => return ((value * 1e6).round() / 1e6).to_string(),
        Cell::Text(text) if is_plain(&text) => return text,
        Cell::Text(text) => visible(&text).into_owned(),
        Cell::Marked(marked) => visible(&marked.text).into_owned(),
        Cell::List(items) => visible(&items.join("|")).into_owned(),
    };
    // A leading apostrophe keeps a spreadsheet from running a formula. Some spreadsheets split
    // cells at semicolons, so the text after each semicolon is escaped too.
    let escape = |part: &str| match part
        .trim_start_matches([' ', '"'])
        .starts_with(['=', '+', '-', '@'])
    {
        true => format!("'{part}"),
        false => part.to_owned(),
    };
    text.split(';').map(escape).collect::<Vec<_>>().join(";")
}
