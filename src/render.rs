//! Draws any [`Report`] as a table, JSON, CSV or HTML. Nothing here knows a command.

pub(crate) mod chart;
mod csv;
mod html;
mod json;
pub(crate) mod map;
pub(crate) mod page;
pub(crate) mod terminal;

use serde_json::Value;

pub(crate) use page::{Cell, Page, Part, Table, visible};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    Table,
    Json,
    Csv,
    Html,
    /// The evidence graph for Graphviz (`nodes` only).
    Dot,
}

/// Where a page will be shown. A terminal gets no drawings, and only the start of what is long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Medium {
    Terminal,
    TerminalInFull,
    Browser,
}

pub(crate) trait Report {
    /// An object. The version is added to it.
    fn json(&self) -> Value;

    /// One more key, whose list is too long to hold at once.
    fn long_list(&self) -> Option<(&'static str, Box<dyn Iterator<Item = Value> + '_>)> {
        None
    }

    /// The main rows.
    fn rows(&self) -> Table;

    /// Rows that follow those, where there are too many to hold at once.
    fn more_rows(&self) -> Box<dyn Iterator<Item = Vec<Cell>> + '_> {
        Box::new(std::iter::empty())
    }

    fn page(&self, medium: Medium) -> Page;

    fn graph(&self) -> Option<String> {
        None
    }
}

pub(crate) fn render(
    report: &dyn Report,
    format: Format,
    style: terminal::Style,
) -> anyhow::Result<String> {
    Ok(match format {
        Format::Table => {
            let medium = if style.in_full {
                Medium::TerminalInFull
            } else {
                Medium::Terminal
            };
            terminal::render(&report.page(medium), style)
        }
        Format::Json => json::render(report)?,
        Format::Csv => csv::render(report.rows(), report.more_rows())?,
        Format::Html => html::render(&report.page(Medium::Browser)),
        Format::Dot => report
            .graph()
            .ok_or_else(|| anyhow::anyhow!("only `nodes` has --format dot"))?,
    })
}
