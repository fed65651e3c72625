//! How much each block asks of a service.

use std::collections::BTreeMap;
use std::fmt;

use super::{Block, Indexed, Time};

/// What counts as load (Verfploeter, section 3.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Weight {
    Queries,
    Replies,
    /// Replies with the code NOERROR.
    GoodReplies,
}

impl Weight {
    pub(crate) fn column(self) -> &'static str {
        ["queries", "replies", "good_replies"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Hour {
    /// The table has no hours.
    All,
    OfDay(u8),
    Starting(Time),
}

impl Hour {
    /// Short enough for a chart's axis.
    pub(crate) fn label(&self) -> String {
        match self {
            Self::Starting(time) => time.label(),
            _ => self.to_string(),
        }
    }
}

impl fmt::Display for Hour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("all"),
            Self::OfDay(hour) => write!(f, "{hour:02}:00"),
            Self::Starting(time) => time.fmt(f),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Load {
    /// Sorted, and all of one kind.
    pub(crate) hours: Vec<Hour>,
    /// Sorted. The index is the hour's.
    pub(crate) rows: Vec<(Indexed, f64)>,
}

impl Load {
    pub(crate) fn is_hourly(&self) -> bool {
        self.hours.first().is_some_and(|hour| *hour != Hour::All)
    }

    /// Each block with its rows.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = (Block, &[(Indexed, f64)])> {
        self.rows
            .chunk_by(|a, b| a.0.block() == b.0.block())
            .map(|rows| (rows[0].0.block(), rows))
    }
}

#[derive(Default)]
pub(crate) struct LoadBuilder {
    hours: BTreeMap<Hour, usize>,
    rows: Vec<(Indexed, f64)>,
}

impl LoadBuilder {
    pub(crate) fn add(&mut self, block: Block, hour: Hour, count: f64) -> Result<(), String> {
        let next = self.hours.len();
        let index = match self.hours.get(&hour) {
            Some(&index) => index,
            None if next == Indexed::INDICES => {
                return Err(format!("there are more than the limit of {next} hours"));
            }
            None => *self.hours.entry(hour).or_insert(next),
        };
        self.rows.push((Indexed::new(block, index), count));
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<Load, String> {
        let hours: Vec<Hour> = self.hours.keys().copied().collect();
        if hours.first().map(std::mem::discriminant) != hours.last().map(std::mem::discriminant) {
            return Err("the rows mix whole days, hours of the day and dates; give every row the same kind of hour".to_owned());
        }
        let mut places = vec![0; hours.len()];
        for (place, &index) in self.hours.values().enumerate() {
            places[index] = place;
        }
        for (entry, _) in &mut self.rows {
            *entry = Indexed::new(entry.block(), places[entry.index()]);
        }
        self.rows
            .sort_unstable_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        Ok(Load {
            hours,
            rows: self.rows,
        })
    }
}
