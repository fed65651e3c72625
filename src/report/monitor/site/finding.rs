//! One finding: its evidence, its records, and the commands to repeat or accept it.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::{Value, json};

use crate::audit::Finding;
use crate::audit::tracking::Ending;
use crate::model::{
    DAY, DnsOutcome, Identifier, Observation, Observations, Rtt, Time, VantagePoint,
};
use crate::render::{Cell, Part, Tone};
use crate::report::audit::{finding_parts, shell_word};
use crate::report::monitor::findings;
use crate::report::monitor::place::Condition;
use crate::report::monitor::status::StoredFinding;
use crate::report::monitor::view::{Subject, View};

/// The files of the run that a finding began in.
pub(crate) struct KeptRun {
    pub(crate) number: u32,
    pub(crate) records: PathBuf,
    pub(crate) reference: PathBuf,
    /// Or why they were not read.
    pub(crate) observations: Result<Observations, String>,
}

pub(crate) struct FindingHistory {
    /// The one that is open, or else the one that ended last.
    pub(crate) latest: StoredFinding,
    /// The other times that this id was raised, the newest first.
    pub(crate) others: Vec<StoredFinding>,
    pub(crate) run: Option<KeptRun>,
    pub(crate) configuration: PathBuf,
    pub(crate) now: Time,
}

#[derive(Serialize)]
struct Record<'a> {
    vantage_point: &'a VantagePoint,
    address: IpAddr,
    time: Option<Time>,
    reply: String,
    identifiers: &'a [Identifier],
    rtt_ms: Option<Rtt>,
    serial: Option<u32>,
    routers: &'a [IpAddr],
}

#[derive(Serialize)]
struct Command {
    purpose: &'static str,
    command: String,
}

fn record(address: IpAddr, observation: &Observation) -> Record<'_> {
    let dns = observation.dns.as_ref();
    let reply = match dns.map(|dns| (dns.outcome, dns.header)) {
        None | Some((DnsOutcome::NotSent, _)) => "no query".to_owned(),
        Some((DnsOutcome::NoReply, _)) => "none".to_owned(),
        Some((_, header)) => {
            let failure = dns.and_then(|dns| dns.answers.as_ref()?.failure.as_ref());
            let failure = failure.map(|(zone, failure)| format!("{failure} for {zone}"));
            failure
                .or(header.map(|header| header.rcode.to_string()))
                .unwrap_or("answered".to_owned())
        }
    };
    Record {
        vantage_point: &observation.vantage_point,
        address,
        time: observation.time,
        reply,
        identifiers: observation.identifiers(),
        rtt_ms: dns.and_then(|dns| dns.rtt),
        serial: observation
            .zones()
            .find_map(|zone| zone.serial)
            .map(|serial| serial.0),
        routers: observation
            .trace
            .as_ref()
            .map_or(&[], |trace| &trace.last_hop),
    }
}

/// Those of the finding's addresses and vantage points.
fn records<'a>(observations: &'a Observations, finding: &Finding) -> Vec<Record<'a>> {
    let services = observations
        .services
        .iter()
        .filter(|(address, _)| finding.addresses.contains(address));
    let all = services.flat_map(|(&address, own)| own.iter().map(move |one| (address, one)));
    let points = &finding.vantage_points;
    let own = all.filter(|(_, one)| points.is_empty() || points.contains(&one.vantage_point));
    own.map(|(address, one)| record(address, one)).collect()
}

fn path_word(path: &Path) -> String {
    shell_word(&path.display().to_string())
}

impl FindingHistory {
    pub(super) fn condition(&self) -> Condition {
        let (tracked, severity) = (&self.latest.tracked, self.latest.finding().severity);
        let notice = Condition::new(severity.tone(), severity.name(), Some(tracked.since));
        match tracked.end {
            // That it has ended does not say that all is well.
            Some((time, ending)) => Condition::new(Tone::Unknown, ending.name(), Some(time)),
            None => Condition::of_findings([&self.latest]).unwrap_or(notice),
        }
    }

    pub(super) fn headline(&self) -> String {
        let state = if self.latest.tracked.end.is_some() {
            "has ended"
        } else {
            "is open"
        };
        format!("This finding {state}: {}.", self.latest.summary())
    }

    fn commands(&self) -> Vec<Command> {
        let finding = self.latest.finding();
        let monitor = |flag: &str| {
            format!(
                "anyscope monitor {} {flag} {}",
                path_word(&self.configuration),
                shell_word(&finding.id)
            )
        };
        let is_open = self.latest.tracked.end.is_none();
        let is_accepted = self.latest.silence.is_some()
            || self
                .latest
                .tracked
                .end
                .is_some_and(|(_, ending)| ending == Ending::Accepted);
        let audit = |run: &KeptRun| {
            format!(
                "anyscope audit {} --reference {}",
                path_word(&run.records),
                path_word(&run.reference)
            )
        };
        let tomorrow = self.now.plus(DAY).to_the_minute();
        let all = [
            (
                "Ask the question again, from one of its vantage points",
                finding.command(),
            ),
            (
                "Audit its first run again; add the watch's own options, such as --truth",
                self.run.as_ref().map(audit),
            ),
            (
                "Silence it for a day",
                is_open.then(|| format!("{} --until '{tomorrow}'", monitor("--accept"))),
            ),
            ("Accept it as normal", is_open.then(|| monitor("--accept"))),
            (
                "Take back its acceptance or silence",
                is_accepted.then(|| monitor("--revoke")),
            ),
        ];
        all.into_iter()
            .filter_map(|(purpose, command)| {
                Some(Command {
                    purpose,
                    command: command?,
                })
            })
            .collect()
    }

    pub(super) fn json(&self) -> Value {
        let mut value = self.latest.json();
        let observations = self
            .run
            .as_ref()
            .and_then(|run| run.observations.as_ref().ok());
        value["records"] = json!(observations.map(|all| records(all, self.latest.finding())));
        value["commands"] = json!(self.commands());
        value["other_times"] = self.others.iter().map(StoredFinding::json).collect();
        value
    }

    fn record_parts(&self) -> Vec<Part> {
        let Some(run) = &self.run else {
            let remark = self
                .latest
                .first_run
                .map(|number| format!("The records of run {number} are no longer kept."));
            return remark.into_iter().map(Part::Text).collect();
        };
        let heading = format!("Its records in run {}, where it began", run.number);
        let observations = match &run.observations {
            Ok(observations) => observations,
            Err(cause) => {
                return vec![
                    Part::Heading(heading),
                    Part::Text(format!("They are not shown: {cause}")),
                ];
            }
        };
        let row = |one: Record<'_>| {
            vec![
                Cell::text(one.vantage_point),
                Cell::text(one.address),
                Cell::Text(one.reply),
                Cell::list(one.identifiers),
                Cell::number(one.rtt_ms.map(Rtt::ms), 1),
                Cell::maybe(one.serial),
                Cell::list(one.routers),
                Cell::maybe(one.time.map(|time| time.format("%Y-%m-%d %H:%M:%S"))),
            ]
        };
        let columns = [
            "vantage point",
            "address",
            "reply",
            "identifiers",
            "ms",
            "serial",
            "routers",
            "time (UTC)",
        ];
        Part::section(
            &heading,
            &columns,
            records(observations, self.latest.finding())
                .into_iter()
                .map(row),
        )
    }

    pub(super) fn parts(&self, view: &View) -> Vec<Part> {
        let finding = self.latest.finding();
        let [_, evidence] = finding_parts(finding, usize::MAX);
        let mut parts = vec![Part::heading("Evidence"), evidence];
        parts.extend(findings::remarks(&self.latest));
        let place = |&address: &IpAddr| {
            let only_node = finding.nodes.first().filter(|_| finding.nodes.len() == 1);
            let node = only_node.map_or(Cell::Empty, |name| {
                Cell::marked(
                    name,
                    None,
                    Some(view.link_to(Subject::Node(address, name.clone()))),
                )
            });
            vec![
                Cell::marked(address, None, Some(view.link_to(Subject::Address(address)))),
                node,
            ]
        };
        parts.extend(Part::section(
            "Where",
            &["address", "node"],
            finding.addresses.iter().map(place),
        ));
        let commands = self.commands();
        parts.extend((!commands.is_empty()).then(|| Part::heading("Commands")));
        for Command { purpose, command } in commands {
            parts.extend([Part::Text(format!("{purpose}:")), Part::Code(command)]);
        }
        parts.extend(self.record_parts());
        parts.extend(findings::table(
            "The other times that it was raised",
            &Vec::from_iter(&self.others),
            None,
        ));
        parts
    }
}
