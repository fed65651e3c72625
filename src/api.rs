//! The library's public face: read observations, find nodes, score and audit them.

mod audit_result;
mod observation;

use std::fmt;
use std::io::Read;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use self::audit_result::{Audit, CheckResult, Finding};
pub use self::observation::Observation;
use crate::Score;
use crate::audit::{DEFAULT_UPDATE_TIME, Reference, Standards, audit, learn_from_baseline};
use crate::discovery::{self, Analysis, Confidence, Knowledge, Method};
use crate::formats::observations::{self, Loaded};
use crate::formats::reference::gazetteer::GAZETTEER;
use crate::formats::reference::{routes, rules, truth, vantages, zone_file};
use crate::formats::wire::dns::canonical_name;
use crate::io::InputError;
use crate::io::source::Source;
use crate::model::{Anchor, Position, Routing, Rule, Truth, VantagePoint, Vantages};

/// The observations in a set of files.
pub struct Measurements {
    loaded: Loaded,
    /// The user's go before the built-in ones.
    rules: Vec<Rule>,
}

/// An operator's list of its nodes.
pub struct OperatorList(Truth);

/// What an audit compares with. Each field is a flag of `anyscope audit`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct AuditOptions<'a> {
    /// The operator's nodes.
    pub list: Option<&'a OperatorList>,
    /// An earlier run.
    pub baseline: Option<&'a Measurements>,
    /// Files of DS or DNSKEY records. The root's are built in.
    pub trust_anchors: Vec<PathBuf>,
    /// MRT files, or saved replies of a looking glass.
    pub routes: Vec<PathBuf>,
    /// Routes of an earlier time, which are taken for legitimate.
    pub baseline_routes: Vec<PathBuf>,
    /// Exports of an RPKI validator.
    pub vrps: Vec<PathBuf>,
    /// How long a zone update may take to reach every node. It is an hour by default.
    pub update_time: Option<Duration>,
    /// The measured address whose data is the reference.
    pub primary: Option<IpAddr>,
    /// How long a zone may stay unchanged.
    pub max_age: Option<Duration>,
}

/// One anycast address and the nodes found behind it.
pub struct Service {
    discovery: discovery::Discovery,
    rules: std::sync::Arc<[Rule]>,
}

/// Where a node is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Place {
    /// In degrees north.
    pub latitude: f64,
    /// In degrees east.
    pub longitude: f64,
    /// The node is within this distance of the position.
    pub uncertainty_km: f64,
    /// With its country.
    pub town: Option<String>,
}

/// An answer that is taken not to be the service's.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SetAside {
    /// The vantage point that got it.
    pub vantage_point: String,
    /// What the server called itself.
    pub identifier: Option<Vec<u8>>,
    /// As in the JSON of `anyscope nodes`, such as `recursion`.
    pub reason: &'static str,
}

/// One place that answers for a service.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Node {
    /// Unique within the service.
    pub name: String,
    /// What its servers call themselves.
    pub identifiers: Vec<Vec<u8>>,
    /// The hops just before it.
    pub routers: Vec<IpAddr>,
    /// The names of the vantage points that reached it.
    pub vantage_points: Vec<String>,
    /// `None` if neither its name nor RTTs place it.
    pub place: Option<Place>,
    /// Only [`Method::Auto`] judges its own result.
    pub confidence: Option<Confidence>,
}

fn canonical(identity_name: Option<&str>) -> Result<Option<String>, InputError> {
    let name = identity_name.map(canonical_name).transpose();
    name.map_err(|cause| InputError::new("the identity name", cause))
}

impl Measurements {
    fn new(loaded: Loaded) -> Self {
        Self {
            loaded,
            rules: rules::built_in(),
        }
    }

    /// Reads files and folders as `anyscope nodes` does, with its `--identity-name`.
    pub fn read(
        paths: &[impl AsRef<Path>],
        identity_name: Option<&str>,
    ) -> Result<Self, InputError> {
        let paths: Vec<_> = paths.iter().map(|path| path.as_ref().to_owned()).collect();
        observations::read(&paths, canonical(identity_name)?.as_deref()).map(Self::new)
    }

    /// Reads any format that [`Self::read`] does. `name` stands for the reader in errors.
    pub fn from_reader(
        name: &str,
        reader: impl Read + Send + 'static,
        identity_name: Option<&str>,
    ) -> Result<Self, InputError> {
        observations::read_sources(
            [Source::new(name, reader)],
            canonical(identity_name)?.as_deref(),
        )
        .map(Self::new)
    }

    /// Takes observations that the caller has made.
    pub fn from_observations(
        all: impl IntoIterator<Item = Observation>,
    ) -> Result<Self, InputError> {
        let all: Result<Vec<_>, _> = all.into_iter().map(Observation::into_model).collect();
        observations::from_parts(all?).map(Self::new)
    }

    /// Adds the naming rules in a file, as `--rules` does. They go before all earlier ones.
    pub fn add_rules(&mut self, path: impl AsRef<Path>) -> Result<(), InputError> {
        self.rules.splice(..0, rules::read(path.as_ref())?);
        Ok(())
    }

    /// Adds the vantage points' positions in a file, as `--vantage` does.
    pub fn add_positions(&mut self, path: impl AsRef<Path>) -> Result<(), InputError> {
        let mut positions = Vantages::new();
        self.loaded
            .skipped
            .append(vantages::read(path.as_ref(), &mut positions)?);
        self.loaded.observations.locate(&positions);
        Ok(())
    }

    /// Gives one vantage point a position in degrees, unless its observations have one.
    pub fn add_position(
        &mut self,
        vantage_point: &str,
        latitude: f64,
        longitude: f64,
    ) -> Result<(), InputError> {
        let position = Position::new(latitude, longitude)
            .map_err(|cause| InputError::new(vantage_point, cause))?;
        self.loaded.observations.locate(&Vantages::from([(
            VantagePoint(vantage_point.into()),
            position,
        )]));
        Ok(())
    }

    /// What had to be skipped while reading, in words.
    pub fn warnings(&self) -> Vec<String> {
        self.loaded.warnings()
    }

    /// The nodes of each service, in the order of the addresses.
    pub fn find_nodes(&self, method: Method) -> Vec<Service> {
        let knowledge = Knowledge::new(&self.rules, &GAZETTEER);
        let analysis = Analysis::new(&self.loaded.observations, &knowledge);
        let rules = std::sync::Arc::<[Rule]>::from(self.rules.clone());
        let find = |service| {
            let mut discovery = analysis.discover(&service, method);
            discovery::vetting::set_aside_intercepted(&analysis, service, vec![], &mut discovery);
            Service {
                discovery,
                rules: rules.clone(),
            }
        };
        analysis.services().map(find).collect()
    }

    /// Audits as `anyscope audit` does, with or without its `--truth`.
    pub fn audit(&self, list: Option<&OperatorList>) -> Audit {
        let options = AuditOptions {
            list,
            ..AuditOptions::default()
        };
        self.audit_against(&options, &[], None)
    }

    /// Audits with the other options of `anyscope audit`. It fails if a file that they name cannot be read,
    /// or if the primary was not measured.
    pub fn audit_with(&self, options: &AuditOptions<'_>) -> Result<Audit, InputError> {
        let services = Vec::from_iter(self.loaded.observations.services.keys().copied());
        if options
            .primary
            .is_some_and(|primary| !services.contains(&primary.to_canonical()))
        {
            return Err(InputError::new(
                "the primary",
                "is not among the measured addresses",
            ));
        }
        let anchors = zone_file::read_all_anchors(&options.trust_anchors)?;
        let routing = routes::read_routing(
            &options.routes,
            &options.baseline_routes,
            &options.vrps,
            &services,
        )?;
        Ok(self.audit_against(options, &anchors, routing.as_ref()))
    }

    fn audit_against(
        &self,
        options: &AuditOptions<'_>,
        anchors: &[(String, Anchor)],
        routing: Option<&Routing>,
    ) -> Audit {
        let knowledge = Knowledge::new(&self.rules, &GAZETTEER);
        let seconds = |duration: Duration| u32::try_from(duration.as_secs()).unwrap_or(u32::MAX);
        let no_list = Truth::default();
        let standards = Standards {
            truth: options.list.map_or(&no_list, |list| &list.0),
            reference: &Reference::default(),
            anchors,
            primary: options.primary.map(|address| address.to_canonical()),
            max_age: options.max_age.map(seconds),
            routing,
            update_time: options.update_time.map_or(DEFAULT_UPDATE_TIME, seconds),
        };
        let learn = |baseline: &Self| {
            let earlier = Analysis::new(&baseline.loaded.observations, &knowledge);
            learn_from_baseline(&earlier, &standards)
        };
        let standards = Standards {
            reference: &options.baseline.map(learn).unwrap_or_default(),
            ..standards
        };
        let analysis = Analysis::new(&self.loaded.observations, &knowledge);
        Audit::of(audit(&analysis, &standards, None))
    }
}

impl fmt::Debug for Measurements {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Measurements")
            .field("services", &self.loaded.observations.services.keys())
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for OperatorList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list()
            .entries(self.0.entries.iter().map(|entry| &entry.name))
            .finish()
    }
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service")
            .field("address", &self.address())
            .field("nodes", &self.nodes())
            .finish_non_exhaustive()
    }
}

impl OperatorList {
    /// Reads a truth table, or a site list of root-servers.org.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, InputError> {
        truth::read(&[path.as_ref().to_owned()]).map(Self)
    }
}

impl Service {
    /// The anycast address.
    pub fn address(&self) -> IpAddr {
        self.discovery.address
    }

    /// The count of nodes if every doubtful pair is one node, and if each is two.
    pub fn bounds(&self) -> RangeInclusive<usize> {
        let bounds = self.discovery.bounds();
        bounds.at_least..=bounds.at_most
    }

    /// The answers that are taken not to come straight from the service, such as those of interceptors.
    pub fn set_aside(&self) -> Vec<SetAside> {
        let public = |aside: &discovery::SetAside| SetAside {
            vantage_point: aside.vantage_point.to_string(),
            identifier: aside
                .identifier
                .as_ref()
                .map(|identifier| identifier.bytes().to_vec()),
            reason: aside.reason.describe().0,
        };
        self.discovery
            .distinct_set_aside()
            .into_iter()
            .map(public)
            .collect()
    }

    /// The nodes, the most seen first.
    pub fn nodes(&self) -> Vec<Node> {
        let public = |node: &discovery::Node| Node {
            name: node.name.clone(),
            identifiers: node
                .identifiers
                .iter()
                .map(|identifier| identifier.bytes().to_vec())
                .collect(),
            routers: node.routers.clone(),
            place: node.place.as_ref().map(|place| Place {
                latitude: place.position.latitude(),
                longitude: place.position.longitude(),
                uncertainty_km: place.uncertainty_km,
                town: place.town.clone(),
            }),
            confidence: node.confidence,
            vantage_points: node
                .seen_from
                .iter()
                .map(|point| point.vantage_point.to_string())
                .collect(),
        };
        self.discovery.nodes.iter().map(public).collect()
    }

    /// Scores the nodes against the list's entries for this address.
    pub fn score(&self, list: &OperatorList) -> Score {
        discovery::score::score(
            &self.discovery.nodes,
            &list.0.of(self.address()),
            &Knowledge::new(&self.rules, &GAZETTEER),
        )
        .figures
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::discovery::thresholds::{ALL, MOVED};

    #[test]
    #[ignore = "needs ../shared/data"]
    fn moving_a_threshold_by_a_quarter_hardly_changes_a_real_count_or_its_bounds() {
        let mut positions = crate::model::Vantages::new();
        let data = Path::new("../shared/data");
        vantages::read(&data.join("atlas/probes-2018.json.gz"), &mut positions).unwrap();
        // A threshold is moved for one thread, so no work may go to another.
        let one_thread = rayon::ThreadPoolBuilder::new()
            .num_threads(1)
            .build()
            .unwrap();
        let mut changes = Vec::new();
        for (set, identity_name) in [
            ("atlas/opendns-2017", Some("whoami.akamai.com")),
            ("atlas/e-root-2021/hostname-bind.json", None),
            ("atlas/f-root-2015/traceroute.jsonl.gz", None),
            ("atlas/google-2017", None),
            ("tables/b-root-2018.csv.gz", None),
            ("tables/cctld-2026.csv", None),
            ("tables/f-root-2015-rtt.csv.gz", None),
            ("tables/k-root-2015-rtt.csv.gz", None),
        ] {
            let mut measurements = Measurements::read(&[data.join(set)], identity_name).unwrap();
            if !set.contains("rtt") {
                measurements.loaded.observations.locate(&positions);
            }
            let counts = || {
                let mut sums = [0; 3];
                for service in measurements.find_nodes(Method::Auto) {
                    let bounds = service.discovery.bounds();
                    let own = [
                        bounds.at_least,
                        service.discovery.nodes.len(),
                        bounds.at_most,
                    ];
                    sums = std::array::from_fn(|index| sums[index] + own[index]);
                }
                sums
            };
            let usual = counts();
            for (&threshold, factor) in ALL.iter().flat_map(|one| [(one, 0.75), (one, 1.25)]) {
                let moved = one_thread.install(|| {
                    MOVED.set(Some((threshold, factor)));
                    counts()
                });
                // The lower bound may move by a fifth, the count by a twentieth, and the upper bound by a third.
                let mut limits = [5, 20, 3].into_iter().zip(usual).zip(moved);
                if limits.any(|((part, usual), moved)| part * moved.abs_diff(usual) > usual) {
                    changes.push(format!(
                        "{set}: {usual:?} becomes {moved:?} at {factor} times {threshold:?}"
                    ));
                }
            }
        }
        assert!(changes.is_empty(), "{changes:#?}");
    }
}
