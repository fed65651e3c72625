//! Reads what a watch's nodes did over a period.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::Range;

use rusqlite::params;

use super::{History, named};
use crate::model::Time;
use crate::report::monitor::{Sample, Spell, WatchStatus};

/// With more results of nodes in a period than this, each hour's worst is read in place of each run.
const MAX_NODE_RUNS: usize = 200_000;

impl History {
    /// Gives the nodes their spells. With `only`, the other addresses' nodes get none.
    pub(in crate::monitor::audit) fn add_spells(
        &self,
        watch: &mut WatchStatus,
        only: Option<IpAddr>,
        period: &Range<Time>,
    ) -> anyhow::Result<()> {
        let (name, start, end) = (&watch.name, period.start.0, period.end.0);
        let query =
            "SELECT time FROM runs WHERE watch = ? AND time >= ? AND time < ? ORDER BY time";
        watch.run_times = self.rows(query, params![name, start, end], |row| {
            Ok(Time(row.get(0)?))
        })?;
        let all_nodes: usize = watch.services.values().map(|one| one.nodes.len()).sum();
        let source = if all_nodes * watch.run_times.len() > MAX_NODE_RUNS {
            "SELECT node, first, last, state, vantage_points, lag_seconds FROM node_hours WHERE hour > ?2 - 3600 AND hour < ?3 AND last >= ?2 AND first < ?3"
        } else {
            "SELECT node, time, time, state, vantage_points, lag_seconds FROM node_states WHERE watch = ?1 AND time >= ?2 AND time < ?3"
        };
        let query = format!(
            "{source} AND +node IN (SELECT id FROM nodes WHERE watch = ?1 AND coalesce(address = ?4, true))"
        );
        let mut spells = HashMap::<i64, Vec<Spell>>::new();
        self.rows(
            &query,
            params![name, start, end, only.map(|address| address.to_string())],
            |row| {
                spells.entry(row.get(0)?).or_default().push(Spell {
                    first: Time(row.get(1)?),
                    last: Time(row.get(2)?),
                    state: row.get(3)?,
                    vantage_points: row.get(4)?,
                    lag_seconds: row.get(5)?,
                });
                Ok(())
            },
        )?;
        for service in watch.services.values_mut() {
            for node in &mut service.nodes {
                node.spells = spells.remove(&node.id).unwrap_or_default();
                if node.spells.iter().any(|spell| spell.vantage_points > 0) {
                    service.unseen_nodes.remove(&node.name);
                }
            }
        }
        Ok(())
    }

    /// Tells each address how many of the period's runs have it.
    pub(in crate::monitor::audit) fn count_runs(
        &self,
        watch: &mut WatchStatus,
        period: &Range<Time>,
    ) -> anyhow::Result<()> {
        let query = "SELECT address, count(*) FROM runs JOIN service_runs ON run = id WHERE watch = ? AND time >= ? AND time < ? GROUP BY 1";
        self.rows(
            query,
            params![watch.name, period.start.0, period.end.0],
            |row| {
                if let Some(service) = watch.services.get_mut(&named(row.get(0)?)?) {
                    service.runs = row.get::<_, u32>(1)? as usize;
                }
                Ok(())
            },
        )?;
        Ok(())
    }

    /// One for each of the period's runs that has the node's address.
    pub(in crate::monitor::audit) fn samples(
        &self,
        watch: &str,
        (address, node): (IpAddr, i64),
        period: &Range<Time>,
    ) -> anyhow::Result<Vec<Sample>> {
        let query = "SELECT time, coalesce(vantage_points, 0), total(attempts), total(deliveries.answered), node_runs.median_rtt_ms,
                serial, iif(serial NOT NULL, lag_seconds, NULL)
            FROM runs CROSS JOIN service_runs ON service_runs.run = id AND service_runs.address = ?2
                LEFT JOIN node_runs ON node_runs.run = id AND node_runs.node = ?3
                LEFT JOIN deliveries ON deliveries.run = id AND deliveries.address = ?2 AND deliveries.node = ?3
            WHERE watch = ?1 AND time >= ?4 AND time < ?5 GROUP BY time, id ORDER BY time, id";
        self.rows(
            query,
            params![
                watch,
                address.to_string(),
                node,
                period.start.0,
                period.end.0
            ],
            |row| {
                Ok(Sample {
                    time: Time(row.get(0)?),
                    vantage_points: row.get(1)?,
                    attempts: row.get::<_, f64>(2)? as u32,
                    answered: row.get::<_, f64>(3)? as u32,
                    median_rtt_ms: row.get(4)?,
                    serial: row.get(5)?,
                    lag_seconds: row.get(6)?,
                })
            },
        )
    }
}
