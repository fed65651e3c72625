//! Draws a page as text that fits a terminal's width.

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::page::Row;
use super::{Cell, Page, Part, Table, visible};
use crate::model::grouped;

/// With the text around it, a table of this length fills two screens at most.
const MAX_ROWS: usize = 20;

/// A column of text is not made narrower than this. The last column is left out instead.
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
        .filter(|part| !matches!(part, Part::Drawing(_) | Part::Lead(_)))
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
                // No-break spaces keep each label on one line with its value.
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
            Part::Drawing(_) | Part::Lead(_) => {}
        }
    }
    lines.join("\n") + "\n"
}

/// A column that is shown.
struct Column {
    index: usize,
    width: usize,
    is_numeric: bool,
}

impl Column {
    /// A column that is wide enough for its heading and for these rows.
    fn natural(table: &Table, rows: &[Row], index: usize) -> Self {
        let is_numeric = table.is_numeric(index);
        let heading = &table.columns[index];
        let mut width = heading.width();
        if is_numeric {
            // A heading of several words takes two lines if its numbers are narrower.
            let longest_word = heading.split(' ').map(str::width).max().unwrap_or(0);
            width = width.min(longest_word.max(width.div_ceil(2) + 1));
        }
        let cells = rows.iter().map(|row| row.cells[index].shown().width());
        Self {
            index,
            width: cells.fold(width, usize::max),
            is_numeric,
        }
    }

    /// The width if no text may be wider than `cap`. Numbers are never cut.
    fn capped_width(&self, cap: usize) -> usize {
        if self.is_numeric {
            self.width
        } else {
            self.width.min(cap)
        }
    }
}

/// Fits a table to the terminal: it narrows the widest text first, and then leaves out columns
/// from the right.
fn fit_columns(table: &Table, rows: &[Row], style: Style) -> Vec<Column> {
    let used = table.used_columns().into_iter();
    let mut columns = Vec::from_iter(used.map(|index| Column::natural(table, rows, index)));
    let fits = |columns: &[Column], cap: usize| {
        let widths = columns
            .iter()
            .map(|column| column.capped_width(cap) + GAP.len());
        widths.sum::<usize>() <= style.width + GAP.len()
    };
    let least_cap = if style.in_full {
        MIN_TEXT_WIDTH / 2
    } else {
        MIN_TEXT_WIDTH
    };
    while columns.len() > 1 && !fits(&columns, least_cap) {
        columns.pop();
    }
    let cap = (1..=style.width)
        .rev()
        .find(|&cap| fits(&columns, cap))
        .unwrap_or(1);
    for column in &mut columns {
        column.width = column.capped_width(cap);
    }
    columns
}

/// Where a cell stands in a row that is higher than itself.
#[derive(Clone, Copy)]
enum Align {
    Top,
    Bottom,
}

/// Sets cells of one or more lines side by side.
fn row_lines(columns: &[Column], cells: &[Vec<String>], align: Align) -> Vec<String> {
    let height = cells.iter().map(Vec::len).max().unwrap_or(0);
    let line = |number: usize| {
        let padded = columns.iter().zip(cells).map(|(column, lines)| {
            let blank_above = match align {
                Align::Top => 0,
                Align::Bottom => height - lines.len(),
            };
            let text = number
                .checked_sub(blank_above)
                .and_then(|index| lines.get(index))
                .map_or("", String::as_str);
            let padding = " ".repeat(column.width.saturating_sub(text.width()));
            if column.is_numeric {
                padding + text
            } else {
                text.to_owned() + &padding
            }
        });
        padded.collect::<Vec<_>>().join(GAP).trim_end().to_owned()
    };
    (0..height).map(line).collect()
}

fn table_lines(table: &Table, style: Style) -> Vec<String> {
    let is_whole = style.in_full || table.is_short;
    let shown = if is_whole {
        table.rows.len()
    } else {
        table.rows.len().min(MAX_ROWS)
    };
    let rows = &table.rows[..shown];
    let columns = fit_columns(table, rows, style);
    let headings = columns
        .iter()
        .map(|column| wrap(&table.columns[column.index].to_uppercase(), column.width));
    let mut lines = row_lines(&columns, &Vec::from_iter(headings), Align::Bottom);
    for row in rows {
        let cells = columns.iter().map(|column| match is_whole {
            true => wrap(&row.cells[column.index].shown(), column.width),
            false => vec![shorten(&row.cells[column.index], column.width)],
        });
        lines.extend(row_lines(&columns, &Vec::from_iter(cells), Align::Top));
    }
    let hidden: Vec<_> = table.used_columns()[columns.len()..]
        .iter()
        .map(|&column| table.columns[column].as_str())
        .collect();
    if !hidden.is_empty() {
        let (columns, verb) = if hidden.len() == 1 {
            ("column", "does")
        } else {
            ("columns", "do")
        };
        let names = hidden.join(", ").to_uppercase();
        let advice = "Widen the terminal, or use --format csv.";
        lines.extend(style.prose(
            &format!("The {columns} {names} {verb} not fit. {advice}"),
            0,
        ));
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

/// Cuts a cell to a width. A list keeps as many whole items as fit, and says how many are left.
fn shorten(cell: &Cell, width: usize) -> String {
    let whole = cell.shown();
    match cell {
        _ if whole.width() <= width => whole,
        Cell::List(items) if items.len() > 1 => {
            let start = |kept: usize| visible(&items[..kept].join(", ")).into_owned();
            let more = |kept: usize| format!(" +{}", items.len() - kept);
            let fits = |&kept: &usize| start(kept).width() + more(kept).len() <= width;
            let kept = (1..items.len()).take_while(fits).last().unwrap_or(1);
            let more = more(kept);
            shorten(&Cell::Text(start(kept)), width.saturating_sub(more.len())) + &more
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
            let row = |name| vec![Cell::text(name), Cell::count(12_345), Cell::list(&names)];
            let table = Table::new(&["node", "vantage points", "routers"], names.iter().map(row));
            let page = Page {
                title: String::new(),
                headline: names[0].clone(),
                parts: vec![Part::Points(names.clone()), Part::Table(table)],
            };
            for line in render(&page, Style { width, bold: false, in_full }).split('\n') {
                prop_assert!(line.width() <= width, "{line:?}");
                prop_assert!(line.chars().all(crate::model::is_printable));
            }
        }
    }
}
