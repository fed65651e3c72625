//! Draws a page as one HTML file that loads nothing. maud escapes all text that is spliced in.
//!
//! A content security policy lets only the page's own script run. A colour means either a state or
//! an identity, and never both on one page.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::page::Row;
use super::{Cell, Page, Part, Table, Tone, map, visible};
use crate::model::some_of;

const STYLE: &str = include_str!("html/page.css");
const SCRIPT: &str = include_str!("html/page.js");
const LIVE_SCRIPT: &str = include_str!("html/live.js");

/// A page with more rows in a table is slow to open. It lays out only the first thousand until asked.
pub(crate) const MAX_ROWS: usize = 50_000;

/// A shorter table is read at a glance, and needs no search box.
const SEARCHABLE_ROWS: usize = 8;

/// In a row that can be opened, a list shows only this many items. The detail has them all.
const LIST_ITEMS: usize = 2;

/// The search also finds whole words that a closed row hides, so it helps with fewer of those.
const SEARCHABLE_ROWS_WITH_DETAIL: usize = 4;

pub(crate) fn render(page: &Page) -> String {
    document(
        page,
        SCRIPT,
        "",
        "This file is complete in itself and loads nothing.",
    )
}

/// For a page that is served. It fetches itself again and again, and says so when that fails.
pub(crate) fn render_live(page: &Page) -> String {
    let script = format!("{SCRIPT}{LIVE_SCRIPT}");
    document(
        page,
        &script,
        "; connect-src 'self'",
        "Nothing on this site changes the monitor.",
    )
}

fn document(page: &Page, script: &str, further_policy: &str, remark: &str) -> String {
    // The policy lets only this one script run, whatever an identifier might smuggle in.
    let digest = ring::digest::digest(&ring::digest::SHA256, script.as_bytes());
    let policy = format!(
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-{}'{further_policy}",
        data_encoding::BASE64.encode(digest.as_ref())
    );
    let body = parts(&page.parts, 0);
    let document = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(policy);
                link rel="icon" href="data:,";
                title { (visible(&page.title)) " · anyscope" }
                style { (PreEscaped(STYLE)) }
            }
            body {
                header {
                    p.kicker { "anyscope · " (visible(&page.title)) }
                    button #theme type="button" hidden { "Switch theme" }
                }
                main {
                    @if body.0.contains(map::USES_LAND) { (map::land()) }
                    @for part in &page.parts { @if let Part::Lead(markup) = part { (markup) } }
                    h1 { (visible(&page.headline)) }
                    (body)
                }
                footer {
                    "Made with anyscope " (env!("CARGO_PKG_VERSION"))
                    ". " (remark)
                }
                script { (PreEscaped(script)) }
            }
        }
    };
    document.into_string() + "\n"
}

fn parts(parts: &[Part], depth: usize) -> Markup {
    html! {
        @for part in parts {
            @match part {
                Part::Chapter(text) => h2.chapter { (visible(text)) },
                Part::Heading(text) if depth == 0 => h2 { (visible(text)) },
                Part::Heading(text) => h3 { (visible(text)) },
                Part::Text(text) => p { (visible(text)) },
                Part::Points(points) => ul { @for point in points { li { (visible(point)) } } },
                Part::Code(code) => pre tabindex="0" {
                    @for line in code.lines() { (visible(line)) "\n" }
                },
                Part::Figures(figures) => dl.figures {
                    @for (label, value) in figures {
                        div { dt { (label) } dd { (visible(value)) } }
                    }
                },
                Part::Table(content) => (table(content)),
                Part::Drawing(markup) => (markup),
                Part::Lead(_) => {}
            }
        }
    }
}

/// A column that is shown.
struct Column {
    index: usize,
    is_numeric: bool,
}

fn table(table: &Table) -> Markup {
    let columns: Vec<Column> = table
        .used_columns()
        .into_iter()
        .map(|index| Column {
            index,
            is_numeric: table.is_numeric(index),
        })
        .collect();
    let opens = table.rows.iter().any(|row| !row.detail.is_empty());
    let interactive = !table.is_short
        && table.rows.len()
            >= if opens {
                SEARCHABLE_ROWS_WITH_DETAIL
            } else {
                SEARCHABLE_ROWS
            };
    let is_long = !opens && !table.is_short;
    html! {
        div.scroll.searchable[interactive].long[is_long].short[table.is_short] tabindex="0" role="group"
            aria-label={ "Table by " (table.columns[0]) } {
            table {
                thead {
                    tr {
                        @for column in &columns {
                            th.n[column.is_numeric] scope="col" { (table.columns[column.index]) }
                        }
                    }
                }
                @for content in &table.rows { (row(content, &columns)) }
            }
        }
    }
}

/// Each row has a `tbody` of its own, so that its detail moves with it when the table is sorted.
fn row(row: &Row, columns: &[Column]) -> Markup {
    let opens = !row.detail.is_empty();
    let label = |cell: &Cell| match cell {
        Cell::List(items) if opens => html! { (visible(&some_of(items, LIST_ITEMS))) },
        Cell::Marked(marked) => html! {
            @if let Some(tone) = marked.tone { i class={ "swatch " (tone.class()) } {} }
            @if let Some(link) = &marked.link { a href=(link) { (cell.shown()) } } @else { (cell.shown()) }
        },
        _ => html! { (cell.shown()) },
    };
    let summary = |cell: &Cell| {
        html! {
            summary {
                @if let Some(colour) = row.colour { i class={ "swatch c" (colour) } {} }
                (label(cell))
            }
        }
    };
    html! {
        tbody id=[&row.anchor] {
            tr {
                @for (position, column) in columns.iter().enumerate() {
                    @let cell = &row.cells[column.index];
                    td class=[class_of(cell, column)] data-value=[sort_value(cell)] {
                        @if position == 0 && opens {
                            details { (summary(cell)) }
                        } @else {
                            (label(cell))
                        }
                    }
                }
            }
            @if opens {
                tr.detail { td colspan=(columns.len()) { div { (parts(&row.detail, 1)) } } }
            }
        }
    }
}

fn class_of(cell: &Cell, column: &Column) -> Option<&'static str> {
    match cell {
        Cell::Marked(marked) if marked.tone == Some(Tone::Critical) => Some("state critical"),
        Cell::Marked(marked) if marked.tone.is_some() => Some("state"),
        _ => column.is_numeric.then_some("n"),
    }
}

/// The number by which the page's script sorts a cell.
fn sort_value(cell: &Cell) -> Option<String> {
    let Cell::Number(value, _) = cell else {
        return None;
    };
    let text = format!("{value:.4}");
    Some(text.trim_end_matches('0').trim_end_matches('.').to_owned())
}
