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
