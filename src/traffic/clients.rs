//! What the lookup tables say about each client.

use crate::model::{Asn, Location, Locator, Origins, Path, Traffic};

/// Traffic, with each client's AS and place.
pub(crate) struct Placed<'a> {
    pub(crate) traffic: Traffic,
    pub(crate) origins: Option<&'a Origins>,
    pub(crate) has_places: bool,
    facts: Vec<(Option<Asn>, Location)>,
}

impl<'a> Placed<'a> {
    pub(crate) fn new(
        traffic: Traffic,
        origins: Option<&'a Origins>,
        locator: Option<&dyn Locator>,
    ) -> Self {
        let look_up = |&client| {
            (
                origins.and_then(|origins| origins.asn_of(client)),
                locator
                    .map(|locator| locator.locate(client))
                    .unwrap_or_default(),
            )
        };
        Self {
            facts: traffic.clients.iter().map(look_up).collect(),
            traffic,
            origins,
            has_places: locator.is_some(),
        }
    }

    pub(crate) fn asn(&self, path: Path) -> Option<Asn> {
        self.facts[path.client as usize].0
    }

    pub(crate) fn location(&self, path: Path) -> Location {
        self.facts[path.client as usize].1
    }

    pub(crate) fn as_name(&self, asn: Asn) -> Option<String> {
        self.origins?.name(asn).map(str::to_owned)
    }

    pub(crate) fn node(&self, node: u32) -> &str {
        &self.traffic.nodes[node as usize]
    }

    pub(crate) fn retain_ases(&mut self, ases: &[Asn]) {
        self.traffic.retain(|path| {
            self.facts[path.client as usize]
                .0
                .is_some_and(|asn| ases.contains(&asn))
        });
    }
}
