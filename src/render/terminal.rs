//! Draws a page as text that fits a terminal's width.

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::{Cell, Page, Part, Table, visible};
use crate::model::grouped;

/// With the text around it, a table of this length fills two screens at most.
const MAX_ROWS: usize = 20;

/// Narrower than this, a column of names shows nothing useful, and the last column goes instead.
const MIN_TEXT_WIDTH: usize = 16;

/// Long lines of prose are hard to read, however wide the terminal.
const MAX_PROSE_WIDTH: usize = 100;

const GAP: &str = "  ";

#[derive(Clone, Copy, Debug)]
pub(crate) struct Style {
    pub(crate) width: usize,
    pub(crate) bold: bool,
    /// Show every row and all of each cell.
    pub(crate) in_full: bool,
}

impl Style {
    fn strong(self, line: &str) -> String {
        if self.bold {
            format!("\x1b[1m{line}\x1b[0m")
        } else {
            line.to_owned()
        }
    }

    fn prose(self, text: &str, indent: usize) -> Vec<String> {
        wrap(&visible(text), self.width.min(MAX_PROSE_WIDTH) - indent)
    }
}

pub(crate) fn render(page: &Page, style: Style) -> String {
    let strong = |text: &str| {
        style
            .prose(text, 0)
            .into_iter()
            .map(|line| style.strong(&line))
    };
    let mut lines: Vec<String> = strong(&page.headline).collect();
    let mut after_heading = false;
    for part in page
        .parts
        .iter()
        .filter(|part| !matches!(part, Part::Drawing(_)))
    {
        if !std::mem::replace(&mut after_heading, matches!(part, Part::Heading(_))) {
            lines.push(String::new());
        }
        match part {
            Part::Chapter(text) | Part::Heading(text) => lines.extend(strong(text)),
            Part::Text(text) => lines.extend(style.prose(text, 0)),
            Part::Points(points) => {
                for (index, line) in points
                    .iter()
                    .flat_map(|point| style.prose(point, 2).into_iter().enumerate())
                {
                    lines.push(format!("{} {line}", if index == 0 { '-' } else { ' ' }));
                }
            }
            Part::Code(code) => lines.extend(code.lines().map(|line| visible(line).into_owned())),
            Part::Figures(figures) => {
                let all: Vec<_> = figures
                    .iter()
                    .map(|(label, value)| format!("{label} {value}").replace(' ', "\u{a0}"))
                    .collect();
                lines.extend(
                    style
                        .prose(&all.join(", "), 0)
                        .iter()
                        .map(|line| line.replace('\u{a0}', " ")),
                );
            }
            Part::Table(table) => lines.extend(table_lines(table, style)),
            Part::Drawing(_) => {}
        }
    }
    lines.join("\n") + "\n"
}

fn table_lines(table: &Table, style: Style) -> Vec<String> {
    let shown = if style.in_full || table.is_short {
        table.rows.len()
    } else {
        table.rows.len().min(MAX_ROWS)
    };
    let rows = &table.rows[..shown];
    let mut columns = table.used_columns();
    let natural: Vec<usize> = (0..table.columns.len())
        .map(|column| {
            let cells = rows.iter().map(|row| row.cells[column].shown().width());
            // A heading of several words takes two lines if its numbers are narrower.
            let heading = &table.columns[column];
            let least = heading
                .split(' ')
                .map(str::width)
                .max()
                .unwrap_or(0)
                .max(heading.width().div_ceil(2) + 1);
            cells.max().unwrap_or(0).max(if table.is_numeric(column) {
                least.min(heading.width())
            } else {
                heading.width()
            })
        })
        .collect();
    let numeric: Vec<bool> = (0..natural.len())
        .map(|column| table.is_numeric(column))
        .collect();
    let width_at = |column: usize, cap: usize| {
        if numeric[column] {
            natural[column]
        } else {
            natural[column].min(cap)
        }
    };
    let total = |columns: &[usize], cap| {
        columns
            .iter()
            .map(|&column| width_at(column, cap) + GAP.len())
            .sum::<usize>()
    };
    let room = style.width + GAP.len();
    let floor = if style.in_full {
        MIN_TEXT_WIDTH / 2
    } else {
        MIN_TEXT_WIDTH
    };
    while columns.len() > 1 && total(&columns, floor) > room {
        columns.pop();
    }
    let cap = (1..=style.width)
        .rev()
        .find(|&cap| total(&columns, cap) <= room)
        .unwrap_or(1);
    let lay_out = |cells: Vec<Vec<String>>, at_bottom: bool| -> Vec<String> {
        let height = cells.iter().map(Vec::len).max().unwrap_or(0);
        let line = |number: usize| {
            let padded = columns.iter().zip(&cells).map(|(&column, lines)| {
                let index = number.checked_sub(if at_bottom { height - lines.len() } else { 0 });
                let text = index
                    .and_then(|index| lines.get(index))
                    .map_or("", String::as_str);
                let padding = " ".repeat(width_at(column, cap).saturating_sub(text.width()));
                if numeric[column] {
                    padding + text
                } else {
                    text.to_owned() + &padding
                }
            });
            padded.collect::<Vec<_>>().join(GAP).trim_end().to_owned()
        };
        (0..height).map(line).collect()
    };
    let headings = columns
        .iter()
        .map(|&column| wrap(&table.columns[column].to_uppercase(), width_at(column, cap)));
    let mut lines = lay_out(headings.collect(), true);
    for row in rows {
        let cells = columns
            .iter()
            .map(|&column| match style.in_full || table.is_short {
                true => wrap(&row.cells[column].shown(), width_at(column, cap)),
                false => vec![shorten(&row.cells[column], width_at(column, cap))],
            });
        lines.extend(lay_out(cells.collect(), false));
    }
    let hidden: Vec<_> = table.used_columns()[columns.len()..]
        .iter()
        .map(|&column| table.columns[column].as_str())
        .collect();
    if !hidden.is_empty() {
        lines.extend(style.prose(&format!("(no room for: {})", hidden.join(", ")), 0));
    }
    if shown < table.rows.len() {
        lines.extend(style.prose(
            &format!(
                "... and {} more; --all shows everything",
                grouped(table.rows.len() - shown)
            ),
            0,
        ));
    }
    lines
}

/// A list keeps as many whole items as fit, and says how many are left.
fn shorten(cell: &Cell, width: usize) -> String {
    let whole = cell.shown();
    match cell {
        _ if whole.width() <= width => whole,
        Cell::List(items) if items.len() > 1 => {
            let with = |kept: usize| {
                (
                    visible(&items[..kept].join(", ")).into_owned(),
                    format!(" +{}", items.len() - kept),
                )
            };
            let fits = |kept: &usize| with(*kept).0.width() + with(*kept).1.len() <= width;
            let (start, more) = with((1..items.len()).take_while(fits).last().unwrap_or(1));
            shorten(&Cell::Text(start), width.saturating_sub(more.len())) + &more
        }
        _ => format!("{}…", split_at_width(&whole, width.saturating_sub(1)).0),
    }
}

fn split_at_width(text: &str, width: usize) -> (&str, &str) {
    let mut used = 0;
    let overflow = text.char_indices().find(|&(at, c)| {
        used += c.width().unwrap_or(0);
        used > width && at > 0
    });
    text.split_at(overflow.map_or(text.len(), |(at, _)| at))
}

fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines = Vec::new();
    let mut rest = text;
    while !rest.is_empty() {
        let (fits, beyond) = split_at_width(rest, width);
        let in_word = !beyond.is_empty() && !beyond.starts_with(' ');
        let (line, next) = rest.split_at(
            fits.rfind(' ')
                .filter(|&at| in_word && at > 0)
                .unwrap_or(fits.len()),
        );
        lines.push(line.trim_end().to_owned());
        rest = next.trim_start_matches(' ');
    }
    lines
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn no_line_is_too_wide_or_has_a_control_code(
            names in prop::collection::vec("[a-z 日本\u{1b}\r\n\u{202e}]{0,60}", 1..30),
            width in 20usize..140,
            in_full: bool,
        ) {
            let rows = names.iter().map(|name| vec![Cell::text(name), Cell::count(12_345), Cell::list(&names)]);
            let page = Page {
                title: String::new(),
                headline: names[0].clone(),
                parts: vec![Part::Points(names.clone()), Part::Table(Table::new(&["node", "vantage points", "routers"], rows))],
            };
            for line in render(&page, Style { width, bold: false, in_full }).split('\n') {
                prop_assert!(line.width() <= width, "{line:?}");
                prop_assert!(line.chars().all(crate::model::is_printable));
            }
        }
    }
}
