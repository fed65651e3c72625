//! The library's public face: read observations, find nodes, score them.

use std::net::IpAddr;
use std::path::Path;
use std::sync::LazyLock;

use crate::Score;
use crate::discovery::{self, Analysis, Knowledge, Method};
use crate::formats::observations::{self, Loaded};
use crate::formats::reference::gazetteer::GAZETTEER;
use crate::formats::reference::{rules, truth};
use crate::formats::wire::dns::canonical_name;
use crate::io::InputError;
use crate::model::{Rule, Truth};

static RULES: LazyLock<Vec<Rule>> = LazyLock::new(rules::built_in);

/// The observations in a set of files.
pub struct Measurements(Loaded);

/// An operator's list of its nodes.
pub struct OperatorList(Truth);

/// One anycast address and the nodes found behind it.
pub struct Service(discovery::Discovery);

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
}

impl Measurements {
    /// Reads files and folders as `anyscope nodes` does, with its `--identity-name`.
    pub fn read(
        paths: &[impl AsRef<Path>],
        identity_name: Option<&str>,
    ) -> Result<Self, InputError> {
        let paths: Vec<_> = paths.iter().map(|path| path.as_ref().to_owned()).collect();
        let name = identity_name.map(canonical_name).transpose();
        let name = name.map_err(|cause| InputError::new("the identity name", cause))?;
        observations::read(&paths, name.as_deref()).map(Self)
    }

    /// What had to be skipped while reading, in words.
    pub fn warnings(&self) -> Vec<String> {
        self.0.warnings()
    }

    /// The nodes of each service, in the order of the addresses.
    pub fn find_nodes(&self, method: Method) -> Vec<Service> {
        let knowledge = Knowledge::new(&RULES, &GAZETTEER);
        let analysis = Analysis::new(&self.0.observations, &knowledge);
        analysis
            .services()
            .map(|service| Service(analysis.discover(&service, method)))
            .collect()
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
        self.0.address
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
            vantage_points: node
                .seen_from
                .iter()
                .map(|point| point.vantage_point.to_string())
                .collect(),
        };
        self.0.nodes.iter().map(public).collect()
    }

    /// Scores the nodes against the list's entries for this address.
    pub fn score(&self, list: &OperatorList) -> Score {
        discovery::score::score(&self.0.nodes, &list.0.of(self.0.address), &RULES).figures
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::discovery::thresholds::{ALL, MOVED};
    use crate::formats::reference::vantages;

    #[test]
    #[ignore = "needs ../shared/data"]
    fn moving_a_threshold_by_a_quarter_hardly_changes_a_real_count() {
        let mut positions = crate::model::Vantages::new();
        let data = Path::new("../shared/data");
        vantages::read(&data.join("atlas/probes-2018.json.gz"), &mut positions).unwrap();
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
                measurements.0.observations.locate(&positions);
            }
            let count = || -> usize {
                let services = measurements.find_nodes(Method::Auto);
                services.iter().map(|service| service.0.nodes.len()).sum()
            };
            let usual = count();
            for (&threshold, factor) in ALL.iter().flat_map(|one| [(one, 0.75), (one, 1.25)]) {
                MOVED.set(Some((threshold, factor)));
                let moved = count();
                MOVED.set(None);
                if 20 * moved.abs_diff(usual) > usual {
                    changes.push(format!(
                        "{set}: {usual} becomes {moved} at {factor} times {threshold:?}"
                    ));
                }
            }
        }
        assert!(changes.is_empty(), "{changes:#?}");
    }
}
