//! Stores what each run saw, and forgets old runs.

use std::collections::HashMap;
use std::net::IpAddr;

use rusqlite::params;

use super::History;
use crate::audit::{Audit, Role, Served, ServiceResult};
use crate::model::{Rtt, Time};

#[derive(Clone)]
pub(in crate::monitor::audit) struct Run {
    /// It counts the runs of one watch, from 1.
    pub(in crate::monitor::audit) number: u32,
    pub(in crate::monitor::audit) time: Time,
    pub(in crate::monitor::audit) input: String,
    /// It was taken in after a run that was measured later.
    pub(in crate::monitor::audit) is_late: bool,
    /// It grows with the time, but by no more than one step for each run.
    pub(in crate::monitor::audit) age: i64,
    /// That of its records.
    pub(in crate::monitor::audit) digest: Option<Vec<u8>>,
}

impl History {
    /// The last that was not late.
    pub(in crate::monitor::audit) fn last_run(&self, watch: &str) -> anyhow::Result<Option<Run>> {
        let newest = "watch = ? AND NOT is_late ORDER BY number DESC LIMIT 1";
        Ok(self.runs_where(newest, watch)?.pop())
    }

    /// `condition` has one parameter, which is the watch.
    pub(super) fn runs_where(&self, condition: &str, watch: &str) -> anyhow::Result<Vec<Run>> {
        let query =
            format!("SELECT number, time, input, is_late, age, digest FROM runs WHERE {condition}");
        self.rows(&query, [watch], |row| {
            Ok(Run {
                number: row.get(0)?,
                time: Time(row.get(1)?),
                input: row.get(2)?,
                is_late: row.get(3)?,
                age: row.get(4)?,
                digest: row.get(5)?,
            })
        })
    }

    /// That of the first test or the first run of any watch.
    pub(in crate::monitor::audit) fn first_time(&self) -> anyhow::Result<Option<Time>> {
        let first_run = self.one_value("SELECT min(time) FROM runs", [])?.map(Time);
        let first_test = self.span_of_tests()?.map(|(first, _)| first);
        Ok(first_run.into_iter().chain(first_test).min())
    }

    /// It is 0 before the first run.
    pub(in crate::monitor::audit) fn last_number(&self, watch: &str) -> anyhow::Result<u32> {
        let query = "SELECT max(number) FROM runs WHERE watch = ?";
        Ok(self.one_value(query, [watch])?.unwrap_or(0))
    }

    pub(in crate::monitor::audit) fn last_time_by(
        &self,
        watch: &str,
        limit: Time,
    ) -> anyhow::Result<Option<Time>> {
        let query = "SELECT max(time) FROM runs WHERE watch = ? AND time <= ?";
        Ok(self.one_value(query, params![watch, limit.0])?.map(Time))
    }

    /// The number of the first run from a time on that was not late.
    pub(in crate::monitor::audit) fn first_run_from(
        &self,
        watch: &str,
        time: Time,
    ) -> anyhow::Result<Option<u32>> {
        let query = "SELECT number FROM runs WHERE watch = ? AND time >= ? AND NOT is_late ORDER BY time, number LIMIT 1";
        self.one_value(query, params![watch, time.0])
    }

    /// The numbers of the last run and of the last from this input, if they reach to a time.
    pub(in crate::monitor::audit) fn runs_that_may_overlap(
        &self,
        watch: &str,
        input: &str,
        time: Time,
    ) -> anyhow::Result<Vec<u32>> {
        let query = "SELECT number FROM runs WHERE watch = ?1 AND time >= ?3 AND number IN
            (SELECT max(number) FROM runs WHERE watch = ?1 UNION SELECT max(number) FROM runs WHERE watch = ?1 AND input = ?2)";
        self.rows(query, params![watch, input, time.0], |row| Ok(row.get(0)?))
    }

    pub(in crate::monitor::audit) fn has_run_with(
        &self,
        watch: &str,
        digest: Option<&[u8]>,
    ) -> anyhow::Result<bool> {
        let query = "SELECT number FROM runs WHERE watch = ? AND digest = ? LIMIT 1";
        Ok(self
            .one_value::<u32>(query, params![watch, digest])?
            .is_some())
    }

    /// The time by which things grow old. Each run of the last `keep` seconds tells what time it is now, by its
    /// own time and by the age that the watch has gained since. The earliest is taken, so that a clock which
    /// jumps ahead erases nothing.
    pub(in crate::monitor::audit) fn steady_time(
        &self,
        watch: &str,
        newest: &Run,
        keep: u32,
    ) -> anyhow::Result<Time> {
        let query = "SELECT min(time + ?2 - age) FROM runs WHERE watch = ?1 AND age >= ?2 - ?3 AND NOT is_late";
        let earliest = self.one_value(query, params![watch, newest.age, keep])?;
        Ok(earliest.map_or(newest.time, Time))
    }

    pub(in crate::monitor::audit) fn add_run(
        &self,
        watch: &str,
        run: &Run,
        audit: &Audit,
    ) -> anyhow::Result<()> {
        let (made, checks) = audit.coverage();
        self.change(
            "INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, 0)",
            params![
                watch,
                run.number,
                run.time.0,
                run.input,
                made as i64,
                checks as i64,
                run.age,
                run.is_late,
                run.digest
            ],
        )?;
        let id = self.0.last_insert_rowid();
        let mut visits = Vec::new();
        for service in &audit.services {
            self.add_service(id, service)?;
            self.set_address(watch, service)?;
            self.add_deliveries(id, service.address, 0, &service.served)?;
            let nodes = self.add_nodes(watch, id, run.time, service)?;
            let reached = service
                .points
                .iter()
                .filter_map(|point| Some((nodes[point.node]?, &*point.vantage_point.0)));
            visits.extend(reached);
        }
        self.change(
            "INSERT INTO node_hours SELECT time - time % 3600, node, time, time, state, vantage_points, lag_seconds
             FROM node_states WHERE run = ? ON CONFLICT DO UPDATE
             SET first = min(first, excluded.first), last = max(last, excluded.last), state = max(state, excluded.state),
                vantage_points = max(vantage_points, excluded.vantage_points), lag_seconds = max(lag_seconds, excluded.lag_seconds)",
            [id],
        )?;
        if run.is_late {
            return Ok(());
        }
        self.update_visits(watch, run.time, visits)
    }

    fn add_service(&self, run: i64, service: &ServiceResult) -> anyhow::Result<()> {
        let answers = || service.points.iter().filter_map(|point| point.answered);
        let answered = answers().filter(|&answered| answered).count();
        let mut rtts = Vec::from_iter(service.points.iter().filter_map(|point| point.rtt));
        rtts.sort_unstable();
        let median = rtts.get(rtts.len() / 2).map(|rtt| rtt.ms());
        self.change(
            "INSERT INTO service_runs VALUES (?, ?, ?, ?, ?)",
            params![
                run,
                service.address.to_string(),
                answers().count() as i64,
                answered as i64,
                median
            ],
        )
    }

    /// What a run does not tell stays as it was, since a service that is down names no provider.
    fn set_address(&self, watch: &str, service: &ServiceResult) -> anyhow::Result<()> {
        let Role {
            zone,
            name,
            provider,
        } = &service.role;
        let mut statement = self.0.prepare(
            "INSERT INTO addresses VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT DO UPDATE
             SET zone = coalesce(?3, zone), name = coalesce(?4, name), provider = coalesce(?5, provider), unseen_nodes = ?6",
        )?;
        statement.execute(params![
            watch,
            service.address.to_string(),
            zone,
            name,
            provider,
            serde_json::to_string(&service.unseen_entries)?
        ])?;
        Ok(())
    }

    fn add_deliveries(
        &self,
        run: i64,
        address: IpAddr,
        node: i64,
        served: &Served,
    ) -> anyhow::Result<()> {
        let mut statement = self
            .0
            .prepare("INSERT INTO deliveries VALUES (?, ?, ?, ?, ?, ?, ?)")?;
        for (transport, one) in served.transports() {
            statement.execute(params![
                run,
                address.to_string(),
                node,
                transport,
                one.attempts,
                one.answered,
                one.median_rtt_ms.map(Rtt::ms)
            ])?;
        }
        Ok(())
    }

    /// Returns the id of each of the service's nodes that was seen.
    fn add_nodes(
        &self,
        watch: &str,
        run: i64,
        time: Time,
        service: &ServiceResult,
    ) -> anyhow::Result<Vec<Option<i64>>> {
        let mut add_node = self.0.prepare(
            "INSERT INTO nodes VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT DO UPDATE
             SET latitude = coalesce(?4, latitude), longitude = coalesce(?5, longitude), last_seen = max(?6, last_seen) RETURNING id",
        )?;
        let mut add_result = self
            .0
            .prepare("INSERT INTO node_runs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?;
        let address = service.address.to_string();
        let mut ids = Vec::new();
        for node in &service.nodes {
            if node.vantage_points == 0 && node.worst.is_none() && node.askers.is_empty() {
                ids.push(None);
                continue;
            }
            let place = node.place.as_ref().filter(|place| place.is_sharp());
            let (latitude, longitude) = place
                .map(|place| (place.position.latitude(), place.position.longitude()))
                .unzip();
            let name = node.name.as_deref().unwrap_or_default();
            let id: i64 = add_node.query_row(
                params![watch, address, name, latitude, longitude, time.0],
                |row| row.get(0),
            )?;
            let (severity, kind) = node
                .worst
                .map(|(severity, kind)| (severity.name(), kind.name()))
                .unzip();
            add_result.execute(params![
                run,
                id,
                node.vantage_points as i64,
                node.answered as i64,
                node.median_rtt.map(|rtt| rtt.ms()),
                node.serial.map(|serial| serial.0),
                node.lag,
                node.signatures_expire.map(|time| time.0),
                severity,
                kind,
            ])?;
            self.add_deliveries(run, service.address, id, &node.served)?;
            ids.push(Some(id));
        }
        Ok(ids)
    }

    /// Only changes are stored, since most vantage points stay at their node for weeks.
    fn update_visits(
        &self,
        watch: &str,
        time: Time,
        visits: Vec<(i64, &str)>,
    ) -> anyhow::Result<()> {
        let query = "SELECT node, vantage_point, rowid FROM visits WHERE until IS NULL AND node IN (SELECT id FROM nodes WHERE watch = ?)";
        let earlier = self.rows(query, [watch], |row| {
            Ok(((row.get(0)?, row.get(1)?), row.get(2)?))
        })?;
        let mut earlier: HashMap<(i64, String), i64> = earlier.into_iter().collect();
        let mut start = self
            .0
            .prepare("INSERT INTO visits VALUES (?, ?, ?, NULL)")?;
        for (node, point) in visits {
            if earlier.remove(&(node, point.to_owned())).is_none() {
                start.execute(params![node, point, time.0])?;
            }
        }
        let mut end = self
            .0
            .prepare("UPDATE visits SET until = ? WHERE rowid = ?")?;
        for row in earlier.into_values() {
            end.execute(params![time.0, row])?;
        }
        Ok(())
    }

    /// Forgets what is older than `keep` seconds, but not the run that an open finding began in.
    /// Returns the numbers of the runs that went.
    pub(in crate::monitor::audit) fn forget_old(
        &self,
        watch: &str,
        newest: &Run,
        steady_time: Time,
        keep: u32,
    ) -> anyhow::Result<Vec<u32>> {
        let values = params![watch, steady_time.minus(keep).0];
        for statement in [
            // A clock that was behind may have dated its end, so it stays as long as the run of that time.
            "DELETE FROM findings WHERE watch = ?1 AND until < ?2 AND NOT EXISTS
                (SELECT 1 FROM runs WHERE watch = ?1 AND number = coalesce(detail ->> 'ended_in_run', 1))",
            "DELETE FROM acceptances WHERE watch = ?1 AND until < ?2",
            "DELETE FROM visits WHERE until < ?2 AND node IN (SELECT id FROM nodes WHERE watch = ?1)",
            "DELETE FROM node_hours WHERE hour < ?2 - 3600 AND node IN (SELECT id FROM nodes WHERE watch = ?1)",
            // A node outlasts its last hour.
            "DELETE FROM nodes WHERE watch = ?1 AND last_seen < ?2 - 7200 AND NOT EXISTS (SELECT 1 FROM visits WHERE node = nodes.id)",
        ] {
            self.change(statement, values)?;
        }
        self.change("DELETE FROM addresses WHERE watch = ?1 AND address NOT IN (SELECT address FROM nodes WHERE watch = ?1)", [watch])?;
        let runs = "DELETE FROM runs WHERE watch = ?1 AND age < ?2 AND number NOT IN
            (SELECT first_run FROM findings WHERE watch = ?1 AND until IS NULL AND first_run NOT NULL) RETURNING number";
        self.rows(runs, params![watch, newest.age - i64::from(keep)], |row| {
            Ok(row.get(0)?)
        })
    }
}
