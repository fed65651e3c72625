//! The load that each block puts on a service, hour by hour.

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
        match self {
            Self::Queries => "queries",
            Self::Replies => "replies",
            Self::GoodReplies => "good_replies",
        }
    }
}

/// The stretch of time that a row of load covers.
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
    /// A text that is short enough for a chart's axis.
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

/// The load of one block in one hour.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LoadRow {
    /// The block, with the position of the hour in [`Load::hours`].
    key: Indexed,
    pub(crate) count: f64,
}

impl LoadRow {
    pub(crate) fn hour(&self) -> usize {
        self.key.index()
    }
}

#[derive(Debug, Default)]
pub(crate) struct Load {
    /// Sorted, and all of one kind.
    pub(crate) hours: Vec<Hour>,
    /// Sorted by block, and then by hour.
    rows: Vec<LoadRow>,
    /// How long each hour was measured for, where the input tells.
    measured_seconds: BTreeMap<Hour, f64>,
}

/// A few seconds of an hour give no reliable rate. So an hour counts as at least this long, unless
/// all hours are shorter.
const MIN_MEASURED_SECONDS: f64 = 60.0;

impl Load {
    /// The seconds that each hour's counts cover. A table without hours covers `period`.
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
            .min(MIN_MEASURED_SECONDS);
        seconds
            .into_iter()
            .map(|seconds| seconds.max(least))
            .collect()
    }

    pub(crate) fn is_hourly(&self) -> bool {
        self.hours.first().is_some_and(|hour| *hour != Hour::All)
    }

    /// Each block with its rows.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = (Block, &[LoadRow])> {
        self.rows
            .chunk_by(|a, b| a.key.block() == b.key.block())
            .map(|rows| (rows[0].key.block(), rows))
    }
}

const MIXED_HOURS: &str =
    "the rows mix whole days, hours of the day and dates; give every row the same kind of hour";

/// Consecutive rows that were all measured for the same time.
struct MeasuredRows {
    rows: Range<usize>,
    seconds: f64,
}

#[derive(Default)]
pub(crate) struct LoadBuilder {
    /// Each hour with a provisional index, in the order in which they were first seen.
    hours: BTreeMap<Hour, usize>,
    measured_seconds: BTreeMap<Hour, f64>,
    rows: Vec<LoadRow>,
    /// The rows that say how long they were measured for.
    measured_rows: Vec<MeasuredRows>,
}

impl LoadBuilder {
    /// Notes how long the row that was added last was measured for.
    pub(crate) fn row_measured_for(&mut self, hour: Hour, seconds: f64) {
        self.measured_for(hour, seconds);
        let end = self.rows.len();
        match self.measured_rows.last_mut() {
            Some(run) if run.rows.end + 1 == end && run.seconds == seconds => run.rows.end = end,
            _ => self.measured_rows.push(MeasuredRows {
                rows: end - 1..end,
                seconds,
            }),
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
        let key = Indexed::new(block, index);
        self.rows.push(LoadRow { key, count });
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<Load, String> {
        let hours: Vec<Hour> = self.hours.keys().copied().collect();
        if hours.first().map(std::mem::discriminant) != hours.last().map(std::mem::discriminant) {
            return Err(MIXED_HOURS.to_owned());
        }
        let mut new_index = vec![0; hours.len()];
        for (position, &provisional) in self.hours.values().enumerate() {
            new_index[provisional] = position;
        }
        for row in &mut self.rows {
            row.key = Indexed::new(row.key.block(), new_index[row.hour()]);
        }
        // A row that was measured for less time than others of its hour is scaled up to match them.
        for MeasuredRows { rows, seconds } in self.measured_rows {
            for row in &mut self.rows[rows] {
                let longest = self.measured_seconds[&hours[row.hour()]];
                row.count *= (longest / seconds.max(MIN_MEASURED_SECONDS)).max(1.0);
            }
        }
        self.rows
            .sort_unstable_by(|a, b| a.key.cmp(&b.key).then(a.count.total_cmp(&b.count)));
        Ok(Load {
            hours,
            rows: self.rows,
            measured_seconds: self.measured_seconds,
        })
    }
}
