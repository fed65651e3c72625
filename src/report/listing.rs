//! A report that is one table, such as a list of runs or agents.

use serde_json::{Map, Value, json};

use crate::render::{Cell, Medium, Page, Part, Report, Table};

pub(crate) struct Listing {
    /// The JSON key of the rows, and the page's title.
    pub(crate) key: &'static str,
    pub(crate) headline: String,
    /// The JSON keys of a row.
    pub(crate) columns: &'static [&'static str],
    pub(crate) rows: Vec<Vec<Value>>,
}

fn cell(value: &Value) -> Cell {
    let text = |value: &Value| {
        value
            .as_str()
            .map_or_else(|| value.to_string(), str::to_owned)
    };
    match value {
        Value::Null => Cell::Empty,
        Value::Number(number) => {
            Cell::Number(number.as_f64().unwrap_or_default(), number.to_string())
        }
        Value::Array(items) => Cell::list(items.iter().map(text)),
        _ => Cell::Text(text(value)),
    }
}

impl Report for Listing {
    fn json(&self) -> Value {
        let object = |row: &Vec<Value>| {
            self.columns
                .iter()
                .map(|&key| key.to_owned())
                .zip(row.iter().cloned())
                .collect::<Map<_, _>>()
        };
        json!({ self.key: self.rows.iter().map(object).collect::<Vec<_>>() })
    }

    fn rows(&self) -> Table {
        Table::new(
            self.columns,
            self.rows.iter().map(|row| row.iter().map(cell).collect()),
        )
    }

    fn page(&self, _: Medium) -> Page {
        let mut table = self.rows();
        table
            .columns
            .iter_mut()
            .for_each(|column| *column = column.replace('_', " "));
        Page {
            title: self.key.to_owned(),
            headline: self.headline.clone(),
            parts: Vec::from_iter((!self.rows.is_empty()).then_some(Part::Table(table))),
        }
    }
}
