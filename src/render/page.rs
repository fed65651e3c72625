//! What a report shows to people, apart from how it is drawn.

use std::borrow::Cow;

use maud::Markup;

use crate::model::{grouped, is_printable};

pub(crate) struct Page {
    pub(crate) title: String,
    /// The answer, in one sentence.
    pub(crate) headline: String,
    pub(crate) parts: Vec<Part>,
}

impl Page {
    /// Cuts each table that has more rows, and says so below it.
    pub(crate) fn cut_tables(&mut self, most: usize) {
        for mut part in std::mem::take(&mut self.parts) {
            let mut note = None;
            if let Part::Table(table) = &mut part
                && table.rows.len() > most
            {
                let [shown, all] = [most, table.rows.len()].map(grouped);
                note = Some(Part::Text(format!(
                    "These are the first {shown} of {all} rows, and a search finds no others; --all shows them all."
                )));
                table.rows.truncate(most);
            }
            self.parts.extend([part].into_iter().chain(note));
        }
    }
}

pub(crate) enum Part {
    /// Starts the part about one of several services.
    Chapter(String),
    Heading(String),
    Text(String),
    Points(Vec<String>),
    /// Text to copy, which is never wrapped.
    Code(String),
    /// The key figures, as labels and values.
    Figures(Vec<(String, String)>),
    Table(Table),
    /// Only a browser shows it.
    Drawing(Markup),
    /// The same, but above the headline.
    Lead(Markup),
}

impl Part {
    pub(crate) fn heading(text: &str) -> Self {
        Self::Heading(text.to_owned())
    }

    pub(crate) fn figures<'a>(figures: impl IntoIterator<Item = (&'a str, String)>) -> Self {
        Self::Figures(
            figures
                .into_iter()
                .map(|(label, value)| (label.to_owned(), value))
                .collect(),
        )
    }

    /// A table under a heading, unless it has no rows.
    pub(crate) fn section(
        heading: &str,
        columns: &[&str],
        rows: impl IntoIterator<Item = Vec<Cell>>,
    ) -> Vec<Self> {
        let table = Table::new(columns, rows);
        match table.rows.is_empty() {
            true => Vec::new(),
            false => vec![Self::heading(heading), Self::Table(table)],
        }
    }

    /// The last section of a report, unless there is nothing to say.
    pub(crate) fn caveats(points: Vec<String>) -> Vec<Self> {
        match points.is_empty() {
            true => Vec::new(),
            false => vec![Self::heading("What this cannot tell"), Self::Points(points)],
        }
    }
}

/// A state, which a browser shows by a colour that it uses for nothing else. The worse sorts later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tone {
    Healthy,
    Notice,
    Unknown,
    /// Something is wrong, but nobody is told.
    Quiet,
    Warning,
    Critical,
}

impl Tone {
    pub(crate) const fn meaning(self) -> &'static str {
        match self {
            Self::Healthy => "no finding",
            Self::Notice => "notice",
            Self::Unknown => "not known",
            Self::Quiet => "silenced",
            Self::Warning => "warning",
            Self::Critical => "critical",
        }
    }

    /// Its colour in the style sheet.
    pub(crate) const fn class(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Notice => "notice",
            Self::Unknown => "grey",
            Self::Quiet => "quiet",
            Self::Warning => "warning",
            Self::Critical => "critical",
        }
    }
}

/// Text to which a browser adds a colour or a link.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Marked {
    pub(super) text: String,
    pub(super) tone: Option<Tone>,
    pub(super) link: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Cell {
    Empty,
    Text(String),
    Marked(Box<Marked>),
    List(Vec<String>),
    /// The exact value, for CSV and for sorting, and its text on a page.
    Number(f64, String),
}

impl Cell {
    pub(crate) fn text(value: impl ToString) -> Self {
        Self::Text(value.to_string())
    }

    pub(crate) fn marked(text: impl ToString, tone: Option<Tone>, link: Option<String>) -> Self {
        let text = text.to_string();
        Self::Marked(Box::new(Marked { text, tone, link }))
    }

    pub(crate) fn state(text: impl ToString, tone: Tone) -> Self {
        Self::marked(text, Some(tone), None)
    }

    pub(crate) fn maybe(value: Option<impl ToString>) -> Self {
        value.map_or(Self::Empty, Self::text)
    }

    pub(crate) fn list<T: ToString>(values: impl IntoIterator<Item = T>) -> Self {
        Self::List(values.into_iter().map(|value| value.to_string()).collect())
    }

    pub(crate) fn count(count: usize) -> Self {
        Self::Number(count as f64, grouped(count))
    }

    pub(crate) fn number(value: Option<f64>, decimals: usize) -> Self {
        value.map_or(Self::Empty, |value| {
            let text = format!("{value:.decimals$}");
            let is_zero = text.bytes().all(|byte| b"-0.".contains(&byte));
            Self::Number(value, if is_zero { text.replace('-', "") } else { text })
        })
    }

    pub(crate) fn share(share: Option<f64>) -> Self {
        share.map_or(Self::Empty, |share| {
            Self::Number(share, percent(Some(share)))
        })
    }

    /// A share to a tenth of a percent, where a single point matters.
    pub(crate) fn fine_share(share: Option<f64>) -> Self {
        share.map_or(Self::Empty, |share| {
            Self::Number(share, fine_percent(Some(share)))
        })
    }

    /// A count that may have been weighted or divided.
    pub(crate) fn amount(amount: f64) -> Self {
        match amount < 100.0 && amount.fract() != 0.0 {
            true => Self::number(Some(amount), if amount < 1.0 { 3 } else { 1 }),
            false => Self::Number(amount, grouped(amount.round() as usize)),
        }
    }

    /// The cell in full, safe to show.
    pub(crate) fn shown(&self) -> String {
        match self {
            Self::Empty => String::new(),
            Self::Text(text) | Self::Number(_, text) => visible(text).into_owned(),
            Self::Marked(marked) => visible(&marked.text).into_owned(),
            Self::List(items) => visible(&items.join(", ")).into_owned(),
        }
    }
}

/// A whole percentage that says 0% or 100% only when that is exact.
pub(crate) fn percent(share: Option<f64>) -> String {
    match share {
        None => "n/a".to_owned(),
        Some(share) if share > 0.0 && share < 0.005 => "<1%".to_owned(),
        Some(share) if (0.995..1.0).contains(&share) => ">99%".to_owned(),
        Some(share) => format!("{:.0}%", (100.0 * share).round()),
    }
}

/// Like [`percent`], to a tenth.
pub(crate) fn fine_percent(share: Option<f64>) -> String {
    match share {
        None => "n/a".to_owned(),
        Some(share) if share > 0.0 && share < 0.0005 => "<0.1%".to_owned(),
        Some(share) if (0.9995..1.0).contains(&share) => ">99.9%".to_owned(),
        Some(share) => format!("{:.1}%", 100.0 * share),
    }
}

/// `part / whole`, or `None` if the whole is zero.
pub(crate) fn part_of(part: usize, whole: usize) -> Option<f64> {
    crate::model::ratio(part as f64, whole as f64)
}

#[derive(Default)]
pub(crate) struct Row {
    pub(crate) cells: Vec<Cell>,
    /// What the row opens to in a browser.
    pub(crate) detail: Vec<Part>,
    /// What a link to the row ends in.
    pub(crate) anchor: Option<String>,
    /// Its colour on the map.
    pub(crate) colour: Option<usize>,
}

pub(crate) struct Table {
    pub(crate) columns: Vec<String>,
    pub(crate) rows: Vec<Row>,
    /// Whether the table is always shown whole: a terminal cuts no row or cell, and a browser adds
    /// no search box.
    pub(crate) is_short: bool,
}

impl Table {
    /// Put the columns that a narrow terminal can spare last.
    pub(crate) fn new(columns: &[&str], rows: impl IntoIterator<Item = Vec<Cell>>) -> Self {
        Self {
            columns: columns
                .iter()
                .map(|column| visible(column).into_owned())
                .collect(),
            rows: rows
                .into_iter()
                .map(|cells| Row {
                    cells,
                    ..Row::default()
                })
                .collect(),
            is_short: false,
        }
    }

    pub(crate) fn is_numeric(&self, column: usize) -> bool {
        self.rows
            .iter()
            .any(|row| matches!(row.cells[column], Cell::Number(..)))
    }

    /// The columns that have anything in them.
    pub(crate) fn used_columns(&self) -> Vec<usize> {
        let is_filled = |cell: &Cell| {
            !matches!(cell, Cell::Empty) && !matches!(cell, Cell::List(items) if items.is_empty())
        };
        (0..self.columns.len())
            .filter(|&column| self.rows.iter().any(|row| is_filled(&row.cells[column])))
            .collect()
    }
}

/// Escapes control codes and invisible characters, so that text from the network cannot steer a
/// terminal or hide other text.
pub(crate) fn visible(text: &str) -> Cow<'_, str> {
    if text.chars().all(is_printable) {
        return text.into();
    }
    let spell = |c: char| {
        if is_printable(c) {
            c.to_string()
        } else {
            c.escape_default().to_string()
        }
    };
    text.chars().map(spell).collect::<String>().into()
}

/// Makes text safe to show, and cuts it to at most `most` characters.
pub(crate) fn clipped(text: &str, most: usize) -> String {
    let text = visible(text);
    match text.chars().count() > most {
        true => text.chars().take(most - 1).chain(['…']).collect(),
        false => text.into_owned(),
    }
}
