//! Reads a watch's history for the status page and the metrics.

use std::collections::BTreeMap;
use std::net::IpAddr;

use rusqlite::{Row, params};

use super::{History, named};
use crate::audit::{OverTransport, Role, Served};
use crate::model::{Position, Rtt, Serial, Time};
use crate::report::monitor::{
    NodeHistory, NodeRun, RunSummary, ServiceHistory, ServiceRun, WatchStatus,
};

/// The page shows this many of the findings that have ended.
const MAX_ENDED_FINDINGS: u32 = 200;

fn node_run(row: &Row<'_>) -> anyhow::Result<NodeRun> {
    let worst = row
        .get::<_, Option<String>>(8)?
        .zip(row.get::<_, Option<String>>(9)?);
    Ok(NodeRun {
        run: row.get(0)?,
        vantage_points: row.get(2)?,
        answered: row.get(3)?,
        median_rtt_ms: row.get(4)?,
        serial: row.get::<_, Option<u32>>(5)?.map(Serial),
        lag_seconds: row.get(6)?,
        signatures_expire: row.get::<_, Option<u32>>(7)?.map(Time),
        worst: worst
            .map(|(severity, kind)| anyhow::Ok((named(severity)?, named(kind)?)))
            .transpose()?,
    })
}

impl History {
    /// Those of one run, by address and by the id of the node.
    fn deliveries(&self, watch: &str, run: u32) -> anyhow::Result<BTreeMap<(IpAddr, i64), Served>> {
        let query = "SELECT address, node, transport, attempts, answered, median_rtt_ms
            FROM runs JOIN deliveries ON run = id WHERE watch = ? AND number = ?";
        let mut all: BTreeMap<_, Served> = BTreeMap::new();
        self.rows(query, params![watch, run], |row| {
            let served = all.entry((named(row.get(0)?)?, row.get(1)?)).or_default();
            let own = if row.get::<_, String>(2)? == "tcp" {
                &mut served.tcp
            } else {
                &mut served.udp
            };
            *own = OverTransport {
                attempts: row.get(3)?,
                answered: row.get(4)?,
                median_rtt_ms: row.get::<_, Option<f64>>(5)?.and_then(Rtt::from_ms),
            };
            Ok(())
        })?;
        Ok(all)
    }

    fn describe_addresses(
        &self,
        watch: &str,
        services: &mut BTreeMap<IpAddr, ServiceHistory>,
    ) -> anyhow::Result<()> {
        let query =
            "SELECT address, zone, name, provider, unseen_nodes FROM addresses WHERE watch = ?";
        self.rows(query, [watch], |row| {
            if let Some(service) = services.get_mut(&named(row.get(0)?)?) {
                service.role = Role {
                    zone: row.get(1)?,
                    name: row.get(2)?,
                    provider: row.get(3)?,
                };
                service.unseen_nodes = serde_json::from_str(&row.get::<_, String>(4)?)?;
                for node in service
                    .nodes
                    .iter()
                    .filter(|node| node.runs.iter().any(|run| run.vantage_points > 0))
                {
                    service.unseen_nodes.remove(&node.name);
                }
            }
            Ok(())
        })?;
        Ok(())
    }

    /// The last run and those of the `period` seconds before it.
    pub(in crate::monitor::audit) fn status(
        &self,
        watch: &str,
        period: u32,
        now: Time,
    ) -> anyhow::Result<WatchStatus> {
        self.transaction("BEGIN", || {
            let last = self.last_run(watch)?;
            let (number, time) = last.map_or((0, now), |run| (run.number, run.time));
            let start = Time(time.0.saturating_sub(period));
            let chosen = "watch = ?1 AND (time > ?2 AND time <= ?4 OR number = ?3)";
            let values = params![watch, start.0, number, time.0];
            let runs = self.rows(&format!("SELECT number, time, checks_made, checks FROM runs WHERE {chosen} ORDER BY time, is_late DESC, number"), values, |row| {
                Ok(RunSummary { number: row.get(0)?, time: Time(row.get(1)?), checks_made: row.get(2)?, checks: row.get(3)? })
            })?;
            let mut services: BTreeMap<_, ServiceHistory> = BTreeMap::new();
            let query = format!("SELECT number, address, asked, answered, median_rtt_ms FROM runs JOIN service_runs ON run = id WHERE {chosen} ORDER BY time, is_late DESC, number");
            self.rows(&query, values, |row| {
                let run = ServiceRun { asked: row.get(2)?, answered: row.get(3)?, median_rtt_ms: row.get(4)? };
                services.entry(named(row.get(1)?)?).or_default().runs.push(run);
                Ok(())
            })?;
            let mut node_runs: BTreeMap<i64, Vec<NodeRun>> = BTreeMap::new();
            let query = format!(
                "SELECT number, node, vantage_points, answered, median_rtt_ms, serial, lag_seconds, signatures_expire, severity, kind
                 FROM runs JOIN node_runs ON run = id WHERE {chosen} ORDER BY time, is_late DESC, number"
            );
            self.rows(&query, values, |row| {
                node_runs.entry(row.get(1)?).or_default().push(node_run(row)?);
                Ok(())
            })?;
            let mut served = self.deliveries(watch, number)?;
            self.rows("SELECT id, address, name, latitude, longitude FROM nodes WHERE watch = ? ORDER BY id", [watch], |row| {
                let degrees = row.get::<_, Option<f64>>(3)?.zip(row.get(4)?);
                let address = named(row.get(1)?)?;
                if let Some(service) = services.get_mut(&address) {
                    service.nodes.push(NodeHistory {
                        name: row.get(2)?,
                        position: degrees.and_then(|(north, east)| Position::new(north, east).ok()),
                        runs: node_runs.remove(&row.get(0)?).unwrap_or_default(),
                        served: served.remove(&(address, row.get(0)?)).unwrap_or_default(),
                    });
                }
                Ok(())
            })?;
            for (&address, service) in &mut services {
                service.served = served.remove(&(address, 0)).unwrap_or_default();
            }
            self.describe_addresses(watch, &mut services)?;
            Ok(WatchStatus {
                name: watch.to_owned(),
                every: None,
                positions: runs.iter().enumerate().map(|(index, run)| (run.number, index)).collect(),
                runs,
                services,
                open: self.open_findings(watch)?,
                ended: self.ended_findings(watch, start, MAX_ENDED_FINDINGS)?,
                accepted: self.accepted(watch, now)?,
            })
        })
    }
}
