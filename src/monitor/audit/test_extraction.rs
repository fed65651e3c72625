//! Cuts a run's observations down to the tests that service levels need.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;

use tracing::{info, warn};

use super::config::{Config, Watch};
use super::history::{History, PackedTests, Run};
use super::records::RunFiles;
use crate::audit::{Audit, FlowValidator, Role};
use crate::formats::{observations, test_log};
use crate::model::{DAY, Identifier, Observation, Observations, Rtt, TestLog, Time, plural};
use crate::sla::shared_serials;

/// RTTs are rounded up to this, which leaves a month few enough different ones to add up at once.
const RTT_STEP_MICROSECONDS: u32 = 100;

/// What is known of an observation beyond itself.
struct Judgement<'a> {
    node: Option<&'a str>,
    has_bad_data: bool,
}

/// An observation that gets no judgement is no test.
fn pack<'a>(
    observations: &Observations,
    mut judge: impl FnMut(IpAddr, &Observation) -> Option<Judgement<'a>>,
) -> anyhow::Result<Vec<PackedTests>> {
    let mut days = BTreeMap::<Time, TestLog>::new();
    for (&address, own) in &observations.services {
        for observation in own {
            if let Some((time, judgement)) = observation.time.zip(judge(address, observation)) {
                let node = judgement
                    .node
                    .and_then(|name| Identifier::new(name.as_bytes()));
                let log = days.entry(time.floor(DAY)).or_default();
                log.push_as(address, observation, judgement.has_bad_data, node.as_ref());
            }
        }
    }
    let round = |rtt: Rtt| {
        let rounded = rtt
            .microseconds()
            .checked_next_multiple_of(RTT_STEP_MICROSECONDS);
        rounded.and_then(Rtt::from_microseconds).unwrap_or(rtt)
    };
    let mut packed = Vec::new();
    for mut log in days.into_values() {
        log.sort();
        let series = log
            .tests
            .values_mut()
            .flat_map(|by_point| by_point.values_mut());
        series
            .flatten()
            .for_each(|test| test.rtt = test.rtt.map(round));
        if let Some((first, last)) = log.span() {
            packed.push(PackedTests {
                first,
                last,
                log: test_log::write(&log)?,
                shared_serials: shared_serials(&log),
            });
        }
    }
    Ok(packed)
}

/// The audit says which node each vantage point reached, which data was bad, and who was cut off.
pub(super) fn of_run(
    observations: &Observations,
    audit: &Audit,
) -> anyhow::Result<Vec<PackedTests>> {
    let (mut points, mut nodes) = (HashMap::new(), HashMap::new());
    for service in &audit.services {
        let address = service.address;
        for point in service.points.iter().filter(|one| one.answered.is_some()) {
            let node = service.nodes[point.node].name.as_deref();
            points.insert((address, &point.vantage_point), (point, node));
        }
        for node in &service.nodes {
            let names = node
                .identifiers
                .iter()
                .zip(std::iter::repeat(node.name.as_deref()));
            nodes.extend(
                names.filter_map(|(identifier, name)| Some(((address, identifier), name?))),
            );
        }
    }
    let node_named_by = |address, observation: &Observation| {
        let mut identifiers = observation.identifiers().iter();
        identifiers.find_map(|identifier| nodes.get(&(address, identifier)).copied())
    };
    // A vantage point may change its node within a run. Its tests without a name then follow those with one.
    let mut told_of_nodes = HashSet::new();
    for (&address, own) in &observations.services {
        let named = own
            .iter()
            .filter(|one| node_named_by(address, one).is_some());
        told_of_nodes.extend(named.map(|one| (address, &one.vantage_point)));
    }
    pack(observations, |address, observation| {
        let key = (address, &observation.vantage_point);
        let &(point, usual_node) = points.get(&key)?;
        Some(Judgement {
            node: if told_of_nodes.contains(&key) {
                node_named_by(address, observation)
            } else {
                usual_node
            },
            has_bad_data: point.got_bad_data_at.contains(&observation.time),
        })
    })
}

/// A primary serves no resolver unless the zone lists it, so it only shows when a serial came.
pub(super) fn hidden_primary(watch: &Watch, observations: &Observations) -> Option<IpAddr> {
    let primary = watch.references.primary?;
    let Some(name) = observations.names.get(&primary) else {
        return Some(primary);
    };
    let zones = observations
        .services
        .values()
        .flatten()
        .flat_map(Observation::zones);
    let sets = zones.filter_map(|zone| zone.ns.as_ref());
    let mut listed = sets.flat_map(|set| set.content.split([' ', ',', '\n']));
    let is_own = |other: &str| {
        other
            .trim_end_matches('.')
            .eq_ignore_ascii_case(name.trim_end_matches('.'))
    };
    (!listed.any(is_own)).then_some(primary)
}

/// Takes the tests of the runs that an older version stored from their records, while `goes_on` holds.
pub(super) fn catch_up(
    config: &Config,
    history: &History,
    watch: &Watch,
    goes_on: impl Fn() -> bool,
) -> anyhow::Result<()> {
    let runs = history.runs_without_tests(&watch.name)?;
    if runs.len() > MANY_RUNS {
        info!(
            "{}: {} from an older version wait to be read for service levels",
            watch.name,
            plural(runs.len(), "run")
        );
    }
    let mut due = runs.iter().take_while(|_| goes_on());
    due.try_for_each(|run| take_from_records(config, history, watch, run))
}

/// Fewer are read before anybody wonders.
const MANY_RUNS: usize = 100;

/// The run's audit is gone, so its answers are validated as `sla` does it with files.
fn take_from_records(
    config: &Config,
    history: &History,
    watch: &Watch,
    run: &Run,
) -> anyhow::Result<()> {
    let (name, references) = (&watch.name, &watch.references);
    let file = RunFiles::of(&config.state, name, run.number).records;
    let observations = match observations::read(&[file], references.identity_name.as_deref()) {
        Ok(loaded) => loaded.observations,
        Err(error) => {
            warn!(
                "{name}: run {} stays unmeasured in service levels: {error}",
                run.number
            );
            Observations::default()
        }
    };
    let nodes = history.nodes_reached_at(name, run.time)?;
    let mut validator = FlowValidator::new(&references.anchors().unwrap_or_default());
    let tests = pack(&observations, |address, observation| {
        let node = nodes.get(&(address, observation.vantage_point.to_string()));
        Some(Judgement {
            node: node.map(String::as_str),
            has_bad_data: validator.rejects(observation),
        })
    })?;
    let mut roles = history.roles(name)?;
    for &address in observations.services.keys() {
        roles.entry(address).or_insert_with(|| Role {
            zone: None,
            name: observations.names.get(&address).cloned(),
            provider: observations.providers.get(&address).cloned(),
        });
    }
    let hidden = hidden_primary(watch, &observations);
    roles.retain(|address, _| {
        observations.services.contains_key(address) && Some(*address) != hidden
    });
    history.at_once(|| {
        history.add_roles(name, &roles, &tests, false)?;
        history.add_tests(name, run, &tests)
    })
}
