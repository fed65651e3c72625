//! Finds the nodes behind a service, and judges what was found. All of it is pure computation.
//!
//! [`sighting`] pairs DNS results with traces. [`baseline`], [`latency`] or [`merge`] then groups the
//! sightings into nodes, [`locate`] places them, and [`score`] compares them with the operator's list.

mod baseline;
pub(crate) mod content;
pub(crate) mod diff;
pub(crate) mod hints;
pub(crate) mod history;
pub(crate) mod inventory;
pub(crate) mod latency;
pub(crate) mod locate;
pub(crate) mod merge;
pub(crate) mod naming;
mod node;
mod place_names;
pub(crate) mod score;
pub(crate) mod sighting;
pub(crate) mod survey;
pub(crate) mod tally;
pub(crate) mod thresholds;
pub(crate) mod vantage;
pub(crate) mod vetting;
mod vocabulary;

use std::net::IpAddr;

use rayon::prelude::*;

pub use node::Confidence;
pub(crate) use node::{Basis, Bounds, Discovery, Node, Reason, SetAside};
pub(crate) use sighting::{DEFAULT_PAIRING_WINDOW, Service, Sighting};

use crate::model::{Exchanges, Gazetteer, Identifier, Observations, Rule};

/// How observations are grouped into nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Method {
    /// Weigh identifiers, routers, names and RTTs.
    #[default]
    Auto,
    /// The ACE paper's union of identifiers and router blocks.
    Ace,
    /// Identifiers alone.
    Chaos,
    /// Router blocks alone.
    Traceroute,
    /// Round-trip times and positions alone.
    Latency,
}

impl Method {
    pub(crate) const ALL: [Self; 5] = [
        Self::Auto,
        Self::Ace,
        Self::Chaos,
        Self::Traceroute,
        Self::Latency,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Ace => "ace",
            Self::Chaos => "chaos",
            Self::Traceroute => "traceroute",
            Self::Latency => "latency",
        }
    }
}

/// What is known besides the observations.
pub(crate) struct Knowledge<'a> {
    pub(crate) rules: &'a [Rule],
    pub(crate) gazetteer: &'a Gazetteer,
    pub(crate) exchanges: &'a Exchanges,
    /// How far apart, in seconds, a DNS result and a trace may be and still be paired.
    pub(crate) pairing_window: u32,
    /// The services to report on. Empty means all.
    pub(crate) only: &'a [IpAddr],
    pub(crate) labels: naming::KnownLabels,
}

impl<'a> Knowledge<'a> {
    pub(crate) fn new(rules: &'a [Rule], gazetteer: &'a Gazetteer) -> Self {
        Self {
            rules,
            gazetteer,
            exchanges: Exchanges::NONE,
            pairing_window: DEFAULT_PAIRING_WINDOW,
            only: &[],
            labels: naming::KnownLabels::default(),
        }
    }

    /// What the first rule that fits reads in an identifier.
    fn label(&self, identifier: &Identifier) -> Option<naming::Label<'a>> {
        self.labels.find(self.rules, identifier)
    }

    pub(crate) fn includes(&self, service: &IpAddr) -> bool {
        self.only.is_empty() || self.only.contains(service)
    }
}

/// A set of observations, ready to be asked about any of its services.
pub(crate) struct Analysis<'a> {
    pub(crate) observations: &'a Observations,
    pub(crate) knowledge: &'a Knowledge<'a>,
    /// Only a look across services shows these.
    pub(crate) ubiquitous: merge::Ubiquitous<'a>,
}

impl<'a> Analysis<'a> {
    pub(crate) fn new(observations: &'a Observations, knowledge: &'a Knowledge<'a>) -> Self {
        Self {
            observations,
            knowledge,
            ubiquitous: merge::Ubiquitous::find(observations),
        }
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        let all = self.observations.services.keys();
        all.filter(|address| self.knowledge.includes(address))
            .copied()
    }

    pub(crate) fn service(&self, address: IpAddr) -> Option<Service<'a>> {
        let observations = self.observations.services.get(&address)?;
        Some(Service::new(
            address,
            observations,
            self.knowledge.pairing_window,
            self.knowledge.gazetteer,
        ))
    }

    /// One at a time, so that a survey never holds the sightings of all services at once.
    pub(crate) fn services(&self) -> impl Iterator<Item = Service<'a>> {
        self.addresses().filter_map(|address| self.service(address))
    }

    /// Works on the services on all cores. The results are in the order of the addresses.
    pub(crate) fn map_services<T: Send>(
        &self,
        work: impl Fn(usize, Service<'a>) -> T + Sync,
    ) -> Vec<T> {
        let addresses = Vec::from_iter(self.addresses());
        let numbered = addresses.into_par_iter().enumerate();
        numbered
            .filter_map(|(index, address)| Some(work(index, self.service(address)?)))
            .collect()
    }

    pub(crate) fn discover(&self, service: &Service<'a>, method: Method) -> Discovery {
        discover(service, method, self.knowledge, &self.ubiquitous)
    }
}

fn discover(
    service: &Service<'_>,
    method: Method,
    knowledge: &Knowledge<'_>,
    ubiquitous: &merge::Ubiquitous<'_>,
) -> Discovery {
    let mut discovery = Discovery::new(service, method);
    match method {
        Method::Auto => merge::run(service, knowledge, ubiquitous, &mut discovery),
        Method::Latency => discovery.nodes = latency::nodes(service),
        _ => discovery.nodes = baseline::nodes(service, method),
    }
    if method != Method::Auto {
        locate::place(discovery.nodes.iter_mut(), service, knowledge);
    }
    discovery.finish(service);
    discovery
}
