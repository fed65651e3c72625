//! What the lookup tables say about each client.

use crate::model::{Asn, ClientPath, Location, Locator, NodeIndex, Origins, Traffic};

/// Traffic, with each client's AS and place.
pub(crate) struct LocatedTraffic<'a> {
    pub(crate) traffic: Traffic,
    pub(crate) origins: Option<&'a Origins>,
    pub(crate) has_places: bool,
    /// One entry for each of the traffic's clients.
    facts: Vec<ClientFacts>,
}

struct ClientFacts {
    asn: Option<Asn>,
    location: Location,
}

impl<'a> LocatedTraffic<'a> {
    pub(crate) fn new(
        traffic: Traffic,
        origins: Option<&'a Origins>,
        locator: Option<&dyn Locator>,
    ) -> Self {
        let look_up = |&client| ClientFacts {
            asn: origins.and_then(|origins| origins.asn_of(client)),
            location: locator
                .map(|locator| locator.locate(client))
                .unwrap_or_default(),
        };
        Self {
            facts: traffic.clients.iter().map(look_up).collect(),
            traffic,
            origins,
            has_places: locator.is_some(),
        }
    }

    pub(crate) fn asn(&self, path: ClientPath) -> Option<Asn> {
        self.facts[path.client.0 as usize].asn
    }

    pub(crate) fn location(&self, path: ClientPath) -> Location {
        self.facts[path.client.0 as usize].location
    }

    pub(crate) fn as_name(&self, asn: Asn) -> Option<String> {
        self.origins?.name(asn).map(str::to_owned)
    }

    pub(crate) fn node(&self, node: NodeIndex) -> &str {
        &self.traffic.nodes[node.0]
    }

    pub(crate) fn retain_ases(&mut self, ases: &[Asn]) {
        self.traffic.retain(|path| {
            self.facts[path.client.0 as usize]
                .asn
                .is_some_and(|asn| ases.contains(&asn))
        });
    }
}
