//! Reads a watch's last run, for the metrics and for every page.

use std::collections::BTreeMap;
use std::net::IpAddr;

use rusqlite::{Row, params};

use super::{History, named};
use crate::audit::{OverTransport, Role, Served};
use crate::model::{Position, Rtt, Serial, Time};
use crate::report::monitor::{
    NodeHistory, NodeRun, RunSummary, ServiceHistory, ServiceRun, WatchStatus,
};

fn node_run(row: &Row<'_>) -> anyhow::Result<NodeRun> {
    let worst = row
        .get::<_, Option<String>>(7)?
        .zip(row.get::<_, Option<String>>(8)?);
    Ok(NodeRun {
        vantage_points: row.get(1)?,
        answered: row.get(2)?,
        median_rtt_ms: row.get(3)?,
        serial: row.get::<_, Option<u32>>(4)?.map(Serial),
        lag_seconds: row.get(5)?,
        signatures_expire: row.get::<_, Option<u32>>(6)?.map(Time),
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

    /// Those of one run, and the watched ones that it lacks.
    fn services(&self, watch: &str, run: u32) -> anyhow::Result<BTreeMap<IpAddr, ServiceHistory>> {
        let watched = self.watched_addresses(watch)?.into_iter();
        let mut services: BTreeMap<_, _> = watched
            .map(|address| (address, ServiceHistory::default()))
            .collect();
        let query = "SELECT address, asked, answered, median_rtt_ms FROM runs JOIN service_runs ON run = id WHERE watch = ? AND number = ?";
        self.rows(query, params![watch, run], |row| {
            let latest = ServiceRun {
                asked: row.get(1)?,
                answered: row.get(2)?,
                median_rtt_ms: row.get(3)?,
            };
            services.entry(named(row.get(0)?)?).or_default().latest = Some(latest);
            Ok(())
        })?;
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
            }
            Ok(())
        })?;
        self.add_node_histories(watch, run, &mut services)?;
        Ok(services)
    }

    fn add_node_histories(
        &self,
        watch: &str,
        run: u32,
        services: &mut BTreeMap<IpAddr, ServiceHistory>,
    ) -> anyhow::Result<()> {
        let query = "SELECT node, vantage_points, answered, median_rtt_ms, serial, lag_seconds, signatures_expire, severity, kind
            FROM runs JOIN node_runs ON run = id WHERE watch = ? AND number = ?";
        let results = self.rows(query, params![watch, run], |row| {
            Ok((row.get(0)?, node_run(row)?))
        })?;
        let mut results: BTreeMap<i64, NodeRun> = results.into_iter().collect();
        let mut served = self.deliveries(watch, run)?;
        let query = "SELECT id, address, name, latitude, longitude, last_seen FROM nodes WHERE watch = ? ORDER BY id";
        self.rows(query, [watch], |row| {
            let (id, address) = (row.get(0)?, named(row.get(1)?)?);
            let degrees = row.get::<_, Option<f64>>(3)?.zip(row.get(4)?);
            if let Some(service) = services.get_mut(&address) {
                service.nodes.push(NodeHistory {
                    id,
                    name: row.get(2)?,
                    position: degrees.and_then(|(north, east)| Position::new(north, east).ok()),
                    last_seen: Time(row.get(5)?),
                    latest: results.remove(&id),
                    served: served.remove(&(address, id)).unwrap_or_default(),
                    spells: Vec::new(),
                    samples: Vec::new(),
                });
            }
            Ok(())
        })?;
        for (&address, service) in services {
            service.served = served.remove(&(address, 0)).unwrap_or_default();
        }
        Ok(())
    }

    pub(in crate::monitor::audit) fn status(
        &self,
        watch: &str,
        now: Time,
    ) -> anyhow::Result<WatchStatus> {
        self.transaction("BEGIN", || {
            let query = "SELECT number, time, checks_made, checks FROM runs WHERE watch = ? AND NOT is_late ORDER BY number DESC LIMIT 1";
            let mut runs = self.rows(query, [watch], |row| {
                Ok(RunSummary { number: row.get(0)?, time: Time(row.get(1)?), checks_made: row.get(2)?, checks: row.get(3)? })
            })?;
            let last_run = runs.pop();
            let calm_since = "SELECT coalesce(
                (SELECT until FROM findings WHERE watch = ?1 AND until NOT NULL AND severity != 'notice' ORDER BY until DESC LIMIT 1),
                (SELECT min(time) FROM runs WHERE watch = ?1))";
            Ok(WatchStatus {
                name: watch.to_owned(),
                calm_since: self.one_value(calm_since, [watch])?.map(Time),
                services: self.services(watch, last_run.as_ref().map_or(0, |run| run.number))?,
                last_run,
                open: self.open_findings(watch)?,
                accepted: self.accepted(watch, now)?,
                ..WatchStatus::default()
            })
        })
    }
}
