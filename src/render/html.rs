//! Draws a page as one HTML file that loads nothing. maud escapes all text that is spliced in.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::page::Row;
use super::{Cell, Page, Part, Table, map, visible};
use crate::model::some_of;

const STYLE: &str = include_str!("html/page.css");
const SCRIPT: &str = include_str!("html/page.js");

/// A shorter table is read at a glance, and needs no search box.
const SEARCHABLE_ROWS: usize = 8;

/// A list in a row that opens to all of it shows this many items.
const LIST_ITEMS: usize = 2;

pub(crate) fn render(page: &Page) -> String {
    // The policy lets only this one script run, whatever an identifier might smuggle in.
    let digest = ring::digest::digest(&ring::digest::SHA256, SCRIPT.as_bytes());
    let policy = format!(
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-{}'",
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
                @if body.0.contains(map::USES_LAND) { (map::land()) }
                header {
                    p.kicker { "anyscope · " (visible(&page.title)) }
                    button #theme type="button" hidden { "Switch theme" }
                }
                main {
                    h1 { (visible(&page.headline)) }
                    (body)
                }
                footer { "Made with anyscope " (env!("CARGO_PKG_VERSION")) ". This file is complete in itself and loads nothing." }
                script { (PreEscaped(SCRIPT)) }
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
                Part::Code(code) => pre tabindex="0" { @for line in code.lines() { (visible(line)) "\n" } },
                Part::Figures(figures) => dl.figures {
                    @for (label, value) in figures { div { dt { (label) } dd { (visible(value)) } } }
                },
                Part::Table(content) => (table(content)),
                Part::Drawing(markup) => (markup),
            }
        }
    }
}

fn table(table: &Table) -> Markup {
    let columns: Vec<(usize, bool)> = table
        .used_columns()
        .into_iter()
        .map(|column| (column, table.is_numeric(column)))
        .collect();
    let opens = table.rows.iter().any(|row| !row.detail.is_empty());
    let interactive = !table.is_short && (opens || table.rows.len() >= SEARCHABLE_ROWS);
    html! {
        div.scroll.searchable[interactive].long[!opens && !table.is_short] tabindex="0" role="group" aria-label={ "Table by " (table.columns[0]) } {
            table {
                thead { tr { @for &(column, numeric) in &columns { th.n[numeric] scope="col" { (table.columns[column]) } } } }
                @for content in &table.rows { (row(content, &columns)) }
            }
        }
    }
}

/// Each row has a `tbody` of its own, so that its detail moves with it when the table is sorted.
fn row(row: &Row, columns: &[(usize, bool)]) -> Markup {
    let opens = !row.detail.is_empty();
    let label = |cell: &Cell| match cell {
        Cell::List(items) if opens => visible(&some_of(items, LIST_ITEMS)).into_owned(),
        _ => cell.shown(),
    };
    html! {
        tbody id=[row.mark.as_ref().map(|(anchor, _)| anchor)] {
            tr {
                @for (position, &(column, numeric)) in columns.iter().enumerate() {
                    @let cell = &row.cells[column];
                    @let value = match cell { Cell::Number(value, _) => Some(format!("{value:.4}")), _ => None };
                    td class=[numeric.then_some("n")] data-value=[value.as_deref().map(|text| text.trim_end_matches('0').trim_end_matches('.'))] {
                        @if position == 0 && opens {
                            details { summary {
                                @if let Some((_, colour)) = &row.mark { i class={ "swatch c" (colour) } {} }
                                (label(cell))
                            } }
                        } @else { (label(cell)) }
                    }
                }
            }
            @if opens { tr.detail { td colspan=(columns.len()) { div { (parts(&row.detail, 1)) } } } }
        }
    }
}
