//! The flags that say how observations are read, shared by every command that analyses them.

use std::cell::LazyCell;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::bail;

use super::{parse_duration, progress_bar, warn};
use crate::audit::FlowValidator;
use crate::discovery::Knowledge;
use crate::formats::observations::{self, Judge, Loaded, OnProgress};
use crate::formats::reference::gazetteer::GAZETTEER;
use crate::formats::reference::{exchanges, rules, targets, truth, vantages};
use crate::formats::wire::dns::canonical_name;
use crate::io::InputError;
use crate::model::{
    Anchor, Exchanges, Extent, Observations, PackedObservations, Rule, Target, TestLog, Truth,
    Vantages, plural, some_of,
};
use crate::report::provenance::Provenance;

const MAX_LIST_WARNINGS: usize = 10;

/// Fewer files are not worth a progress bar.
const MANY: usize = 10;

#[derive(clap::Args)]
#[command(next_help_heading = "Input")]
pub(super) struct InputFlags {
    /// Take the answer to this name (TXT, A or AAAA) as the identifier, not hostname.bind or NSID.
    #[arg(long, value_name = "NAME", value_parser = canonical_name)]
    identity_name: Option<String>,

    /// Positions of the vantage points: a table, or RIPE Atlas's probe list or archive.
    #[arg(long, value_name = "FILE")]
    vantage: Vec<PathBuf>,

    /// PeeringDB's exchanges and their prefixes, as JSON. A router on an exchange places its node.
    #[arg(long, value_name = "FILE")]
    ixp: Vec<PathBuf>,

    /// Your own naming rules, which go before the built-in ones.
    #[arg(long, value_name = "FILE")]
    rules: Vec<PathBuf>,

    /// Leave out the built-in naming rules.
    #[arg(long)]
    no_built_in_rules: bool,

    /// Look only at this service.
    #[arg(long, value_name = "ADDR")]
    service: Vec<IpAddr>,

    /// Pair a DNS result with a traceroute that was measured within this time of it [default: 6h].
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pair_within: Option<Duration>,
}

/// What the flags name, read once.
pub(super) struct Input<'a> {
    flags: &'a InputFlags,
    rules: Vec<Rule>,
    vantages: Vantages,
    exchanges: Exchanges,
}

impl InputFlags {
    pub(super) fn open(&self) -> anyhow::Result<Input<'_>> {
        // The places are unpacked while the input is read.
        std::thread::spawn(|| std::sync::LazyLock::force(&GAZETTEER));
        let (exchanges, unusable) = exchanges::read(&self.ixp)?;
        if unusable > 0 {
            warn(format!(
                "--ixp: left out {}, which are invalid or belong to no exchange",
                plural(unusable, "prefix")
            ));
        }
        let mut input = Input {
            exchanges,
            flags: self,
            rules: Vec::new(),
            vantages: Vantages::new(),
        };
        for path in &self.rules {
            input.rules.extend(rules::read(path)?);
        }
        if !self.no_built_in_rules {
            input.rules.extend(rules::built_in());
        }
        for path in &self.vantage {
            vantages::read(path, &mut input.vantages)?
                .warnings()
                .iter()
                .for_each(warn);
        }
        Ok(input)
    }
}

/// Reads target lists for a command that looks up no name, and warns of the targets that have no address.
pub(super) fn read_addresses(paths: &[PathBuf]) -> anyhow::Result<Vec<Target>> {
    let mut listed = Vec::new();
    for path in paths {
        let (targets, skipped) = targets::read(path)?;
        skipped.warnings().iter().for_each(warn);
        listed.extend(targets);
    }
    let names = listed
        .iter()
        .filter(|target| target.endpoint.address().is_none())
        .count();
    if names > 0 {
        warn(format!(
            "left out of the target list, for having no address: {}",
            plural(names, "name")
        ));
    }
    Ok(listed)
}

impl Input<'_> {
    pub(super) fn knowledge(&self) -> Knowledge<'_> {
        let window = self.flags.pair_within.map(|window| window.as_secs() as u32);
        Knowledge {
            exchanges: &self.exchanges,
            pairing_window: window.unwrap_or(crate::discovery::DEFAULT_PAIRING_WINDOW),
            only: &self.flags.service,
            ..Knowledge::new(&self.rules, &GAZETTEER)
        }
    }

    pub(super) fn read(&self, files: &[PathBuf]) -> anyhow::Result<Loaded> {
        let mut loaded = self.read_with(files, observations::read_with_progress)?;
        loaded.warnings().iter().for_each(warn);
        let services = &loaded.observations.services;
        let extent = || Extent::of(services.values().flatten());
        self.check_flags(|service| services.contains_key(service), extent)?;
        loaded.observations.locate(&self.vantages);
        Ok(loaded)
    }

    pub(super) fn read_packed(
        &self,
        files: &[PathBuf],
    ) -> anyhow::Result<(Loaded, PackedObservations)> {
        let (loaded, mut packed) = self.read_with(files, observations::read_packed)?;
        loaded.warnings().iter().for_each(warn);
        self.check_flags(
            |service| packed.services.contains(service),
            || packed.extent(|_| true),
        )?;
        packed.locate(&self.vantages);
        Ok((loaded, packed))
    }

    pub(super) fn read_tests(
        &self,
        files: &[PathBuf],
        anchors: &[(String, Anchor)],
    ) -> anyhow::Result<(Loaded, TestLog)> {
        let new_judge = || -> Judge {
            let mut validator = FlowValidator::new(anchors);
            Box::new(move |observation| validator.rejects(observation))
        };
        let (loaded, log) = self.read_with(files, |files, identity_name, on_progress| {
            observations::read_tests(files, identity_name, on_progress, new_judge)
        })?;
        loaded.warnings().iter().for_each(warn);
        let untested = self
            .flags
            .service
            .iter()
            .find(|service| !log.tests.contains_key(service));
        if let Some(missing) = untested {
            bail!("the input has no test of {missing}");
        }
        Ok((loaded, log))
    }

    fn read_with<T>(
        &self,
        files: &[PathBuf],
        read: impl FnOnce(&[PathBuf], Option<&str>, OnProgress<'_>) -> Result<T, InputError>,
    ) -> anyhow::Result<T> {
        if files.iter().filter(|file| *file == Path::new("-")).count() > 1 {
            bail!("standard input (-) can be read only once");
        }
        let bar = progress_bar("files", 0);
        let on_progress = |done: usize, all: usize| {
            if all >= MANY {
                bar.set_length(all as u64);
                bar.set_position(done as u64);
            }
        };
        let result = read(files, self.flags.identity_name.as_deref(), &on_progress);
        bar.finish_and_clear();
        Ok(result?)
    }

    /// Objects to the flags that apply to nothing in the input.
    fn check_flags(
        &self,
        has_service: impl Fn(&IpAddr) -> bool,
        extent: impl FnOnce() -> Extent,
    ) -> anyhow::Result<()> {
        if let Some(missing) = self
            .flags
            .service
            .iter()
            .find(|service| !has_service(service))
        {
            bail!("the input has no observation of {missing}");
        }
        let extent = LazyCell::new(extent);
        if let Some(name) = &self.flags.identity_name
            && !extent.has_identifiers
        {
            warn(format!("no result answers --identity-name {name}"));
        }
        let is_placed = |point| self.vantages.contains_key(point);
        if !self.flags.vantage.is_empty() && !extent.vantage_points.iter().any(is_placed) {
            warn("--vantage gives no position for any vantage point in the input");
        }
        Ok(())
    }

    pub(super) fn provenance(&self, files: &[PathBuf], runs: &[&Loaded]) -> Provenance {
        let knowledge = self.knowledge();
        let services = runs.iter().flat_map(|run| &run.observations.services);
        let chosen = services.filter(|(address, _)| knowledge.includes(address));
        Provenance::of_observations(
            files,
            &Extent::of(chosen.flat_map(|(_, observations)| observations)),
        )
    }

    /// For a report whose headline does not name the services.
    pub(super) fn provenance_with_services(
        &self,
        files: &[PathBuf],
        runs: &[&Loaded],
    ) -> Provenance {
        let knowledge = self.knowledge();
        let titles = runs.iter().flat_map(|run| {
            let chosen = run
                .observations
                .services
                .keys()
                .filter(|service| knowledge.includes(service));
            chosen.map(|&service| run.observations.title(service))
        });
        let services = some_of(BTreeSet::from_iter(titles), 3);
        self.provenance(files, runs)
            .qualified(&format!(" to {services}"))
    }

    /// Reads the lists, and fits them to the services that were measured.
    pub(super) fn truth(
        &self,
        paths: &[PathBuf],
        observations: &Observations,
    ) -> anyhow::Result<Truth> {
        let mut truth = truth::read(paths)?;
        for warning in truth.warnings.iter().take(MAX_LIST_WARNINGS) {
            warn(warning);
        }
        if let more @ 1.. = truth.warnings.len().saturating_sub(MAX_LIST_WARNINGS) {
            warn(format!(
                "the operator's list has {} far from the towns that it names",
                plural(more, "more position")
            ));
        }
        let chosen = |service: &&IpAddr| {
            self.flags.service.is_empty() || self.flags.service.contains(service)
        };
        let services: Vec<IpAddr> = observations
            .services
            .keys()
            .filter(chosen)
            .copied()
            .collect();
        if let [service] = services[..]
            && let Some(listed) = truth.readdress(service)
        {
            warn(format!(
                "the list is for {listed}, but {service} was measured; going on as if they were one service"
            ));
        }
        if !paths.is_empty() && services.iter().all(|&service| truth.of(service).is_empty()) {
            warn("the list has no entry for any service that was measured");
        }
        Ok(truth)
    }
}
