//! Draws any [`Report`] as a table, JSON, CSV or HTML. Nothing here knows a command.

pub(crate) mod chart;
mod csv;
pub(crate) mod html;
pub(crate) mod json;
pub(crate) mod map;
pub(crate) mod page;
pub(crate) mod prometheus;
pub(crate) mod terminal;

use serde_json::Value;

pub(crate) use page::{Cell, Page, Part, Table, Tone, visible};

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
    BrowserInFull,
}

impl Medium {
    pub(crate) fn is_browser(self) -> bool {
        matches!(self, Self::Browser | Self::BrowserInFull)
    }

    /// Whether `--all` was given.
    pub(crate) fn is_in_full(self) -> bool {
        matches!(self, Self::TerminalInFull | Self::BrowserInFull)
    }

    /// How many items of a list to show, where `usual` are enough without `--all`.
    pub(crate) fn most(self, usual: usize) -> usize {
        if self.is_in_full() { usize::MAX } else { usual }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum RenderError {
    #[error("this report has no graph")]
    NoGraph,
    /// The writer of JSON or CSV failed.
    #[error(transparent)]
    Encoding(#[from] anyhow::Error),
}

/// A result that can be shown in every [`Format`].
pub(crate) trait Report {
    /// The report as a JSON object. The renderer adds the key `version`.
    fn json(&self) -> Value;

    /// A last key for the JSON object, with a list that is too long to hold in memory as values.
    fn long_list(&self) -> Option<(&'static str, Box<dyn Iterator<Item = Value> + '_>)> {
        None
    }

    /// The table that the CSV holds.
    fn rows(&self) -> Table;

    /// Further rows for the CSV, where there are too many to hold in memory as cells.
    fn more_rows(&self) -> Box<dyn Iterator<Item = Vec<Cell>> + '_> {
        Box::new(std::iter::empty())
    }

    /// What people read, in a terminal or a browser.
    fn page(&self, medium: Medium) -> Page;

    /// The report in the language of Graphviz, if it has a graph.
    fn graph(&self) -> Option<String> {
        None
    }
}

/// An HTML page has `remark` at its very top.
pub(crate) fn render(
    report: &dyn Report,
    format: Format,
    style: terminal::Style,
    remark: Option<&str>,
) -> Result<String, RenderError> {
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
        Format::Html => {
            let (medium, most_rows) = if style.in_full {
                (Medium::BrowserInFull, usize::MAX)
            } else {
                (Medium::Browser, html::MAX_ROWS)
            };
            let mut page = report.page(medium);
            page.cut_tables(most_rows);
            let remark = remark.map(|text| Part::Lead(maud::html! { p.remark { (text) } }));
            page.parts.splice(..0, remark);
            html::render(&page)
        }
        Format::Dot => report.graph().ok_or(RenderError::NoGraph)?,
    })
}
