//! How much each block asks of a service.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use super::{Block, HOUR, Indexed, Time};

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
    /// A whole day, by its start.
    Day(Time),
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
            Self::Day(time) => f.write_str(&time.date()),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Load {
    /// Sorted, and all of one kind.
    pub(crate) hours: Vec<Hour>,
    /// Sorted. The index is the hour's.
    pub(crate) rows: Vec<(Indexed, f64)>,
    /// For hours that were measured only in part.
    measured_seconds: BTreeMap<Hour, f64>,
}

/// Where other hours have more, so few seconds of one give no rate of their own.
const SLIVER_SECONDS: f64 = 60.0;

impl Load {
    /// The time that each hour's counts were made in. `period` is that of a table without hours.
    pub(crate) fn seconds(&self, period: f64) -> Vec<f64> {
        let whole = |hour: &Hour| match hour {
            Hour::All => period,
            Hour::Day(_) => 86_400.0,
            Hour::OfDay(_) | Hour::Starting(_) => HOUR.into(),
        };
        let seconds = Vec::from_iter(self.hours.iter().map(|hour| {
            self.measured_seconds
                .get(hour)
                .copied()
                .unwrap_or(whole(hour))
        }));
        let least = seconds
            .iter()
            .copied()
            .fold(1.0, f64::max)
            .min(SLIVER_SECONDS);
        seconds
            .into_iter()
            .map(|seconds| seconds.max(least))
            .collect()
    }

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
    measured_seconds: BTreeMap<Hour, f64>,
    rows: Vec<(Indexed, f64)>,
    /// Runs of rows that give their own seconds.
    timed_rows: Vec<(Range<usize>, f64)>,
}

impl LoadBuilder {
    /// For the row that was added last.
    pub(crate) fn row_measured_for(&mut self, hour: Hour, seconds: f64) {
        self.measured_for(hour, seconds);
        let end = self.rows.len();
        match self.timed_rows.last_mut() {
            Some((run, same)) if run.end + 1 == end && *same == seconds => run.end = end,
            _ => self.timed_rows.push((end - 1..end, seconds)),
        }
    }

    pub(crate) fn measured_for(&mut self, hour: Hour, seconds: f64) {
        let known = self.measured_seconds.entry(hour).or_default();
        *known = seconds.max(*known);
    }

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
        // A row that was measured for less time than others of its hour goes on at its rate.
        for (run, seconds) in self.timed_rows {
            for (entry, count) in &mut self.rows[run] {
                let longest = self.measured_seconds[&hours[entry.index()]];
                *count *= (longest / seconds.max(SLIVER_SECONDS)).max(1.0);
            }
        }
        self.rows
            .sort_unstable_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        Ok(Load {
            hours,
            rows: self.rows,
            measured_seconds: self.measured_seconds,
        })
    }
}
