//! The files that a watch's runs are compared with. They are read anew for each run, since lists,
//! routes and keys change while a monitor runs.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use tracing::debug;

use crate::audit::{self, Audit, DEFAULT_UPDATE_TIME, Reference, Standards, Trust};
use crate::discovery::{Analysis, Knowledge};
use crate::formats::reference::gazetteer::GAZETTEER;
use crate::formats::reference::{routes, rules, truth, vantages, vrps, zone_file};
use crate::formats::wire::dns::canonical_name;
use crate::io::InputError;
use crate::io::keys::Keys;
use crate::io::setting::parse_interval;
use crate::model::{Anchor, Observations, Vantages};

pub(super) struct References {
    truth: Vec<PathBuf>,
    trust_anchors: Vec<PathBuf>,
    routes: Vec<PathBuf>,
    baseline_routes: Vec<PathBuf>,
    vrps: Vec<PathBuf>,
    vantage: Vec<PathBuf>,
    rules: Vec<PathBuf>,
    update_time: u32,
    pub(super) primary: Option<IpAddr>,
    max_age: Option<u32>,
    pub(super) identity_name: Option<String>,
}

impl References {
    pub(super) fn from_keys(keys: &mut Keys<'_>) -> Result<Self, InputError> {
        let references = Self {
            truth: keys.files("truth", |path| truth::read(&[path.to_owned()]))?,
            trust_anchors: keys.files("trust_anchor", zone_file::read_anchors)?,
            routes: keys.files("routes", Path::metadata)?,
            baseline_routes: keys.files("baseline_routes", Path::metadata)?,
            vrps: keys.files("vrps", |path| vrps::read(&[path.to_owned()], &[]))?,
            vantage: keys.files("vantage", |path| vantages::read(path, &mut Vantages::new()))?,
            rules: keys.files("rules", rules::read)?,
            update_time: keys
                .one("update_time", parse_interval)?
                .unwrap_or(DEFAULT_UPDATE_TIME),
            primary: keys.one("primary", |text| {
                text.parse().map(|address: IpAddr| address.to_canonical())
            })?,
            max_age: keys.one("max_age", parse_interval)?,
            identity_name: keys.one("identity_name", canonical_name)?,
        };
        if references.routes.is_empty()
            && !(references.vrps.is_empty() && references.baseline_routes.is_empty())
        {
            return Err(keys.missing(
                "routes",
                "vrps and baseline_routes are used to check routes, so name the files with the \
                 routes",
            ));
        }
        Ok(references)
    }

    pub(super) fn anchors(&self) -> Result<Vec<(String, Anchor)>, InputError> {
        zone_file::read_all_anchors(&self.trust_anchors)
    }

    /// Audits a run, and learns from what passes.
    pub(super) fn audit(
        &self,
        observations: &mut Observations,
        reference: &Reference,
    ) -> Result<Audit, InputError> {
        let mut positions = Vantages::new();
        for path in &self.vantage {
            vantages::read(path, &mut positions)?;
        }
        observations.locate(&positions);
        let mut all_rules = Vec::new();
        for path in &self.rules {
            all_rules.extend(rules::read(path)?);
        }
        all_rules.extend(rules::built_in());
        let anchors = self.anchors()?;
        let services = Vec::from_iter(observations.services.keys().copied());
        let mut truth = truth::read(&self.truth)?;
        truth.warnings.iter().for_each(|line| debug!("{line}"));
        if let [service] = services[..] {
            truth.readdress(service);
        }
        let routing =
            routes::read_routing(&self.routes, &self.baseline_routes, &self.vrps, &services)?;
        let standards = Standards {
            truth: &truth,
            reference,
            anchors: &anchors,
            routing: routing.as_ref(),
            update_time: self.update_time,
            primary: self.primary,
            max_age: self.max_age,
        };
        let knowledge = Knowledge::new(&all_rules, &GAZETTEER);
        Ok(audit::audit(
            &Analysis::new(observations, &knowledge),
            &standards,
            Some(Trust::Passed),
        ))
    }
}
