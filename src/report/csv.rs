//! CSV (RFC 4180) that a spreadsheet will not run.

use super::{Cell, Table, visible};

pub(super) fn render(table: &Table) -> anyhow::Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(&table.columns)?;
    for row in &table.rows {
        writer.write_record(row.cells.iter().map(field))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

fn field(cell: &Cell) -> String {
    let text = match cell {
        Cell::Empty => return String::new(),
        Cell::Number(value, _) => return ((value * 1e6).round() / 1e6).to_string(),
        Cell::Text(text) => visible(text).into_owned(),
        Cell::List(items) => visible(&items.join("|")).into_owned(),
    };
    // A leading apostrophe makes a formula text. Where semicolons separate cells, each starts one.
    let disarm = |part: &str| match part
        .trim_start_matches([' ', '"'])
        .starts_with(['=', '+', '-', '@'])
    {
        true => format!("'{part}"),
        false => part.to_owned(),
    };
    text.split(';').map(disarm).collect::<Vec<_>>().join(";")
}
