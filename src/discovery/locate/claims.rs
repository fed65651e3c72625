//! Collects what is claimed of each node's place: by its names, its routers' names, and its exchange.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::PlaceSource;
use crate::discovery::naming::Label;
use crate::discovery::place_names::{self, Bearer, Hint, Mention, Spelling};
use crate::discovery::thresholds::{EXCEPTION_SHARE, WRONG_CLAIM_SHARE};
use crate::discovery::{Basis, Knowledge, Node, Service};
use crate::model::{Exchange, Landmark};

/// So many of a node's names are read. Further ones would repeat them.
const NAMES_OF_A_NODE: usize = 8;

/// One piece of evidence, and the places that it may stand for.
pub(super) struct Claim<'a> {
    pub(super) source: PlaceSource,
    /// The evidence in words, such as `"ams" in its name`.
    pub(super) evidence: String,
    /// The likeliest first.
    pub(super) mentions: Vec<Mention<'a>>,
    /// It may be about the operator or a carrier, so only RTTs can make it the node's place.
    pub(super) needs_rtts: bool,
}

impl<'a> Claim<'a> {
    fn stated(source: PlaceSource, evidence: String, landmark: &'a Landmark) -> Self {
        let mention = Mention {
            landmark,
            spelling: Spelling::Code,
            chance: 1.0 - WRONG_CLAIM_SHARE.get(),
        };
        Self {
            source,
            evidence,
            mentions: vec![mention],
            needs_rtts: false,
        }
    }

    fn read(hint: Hint<'a>, source: PlaceSource, name: &str) -> Self {
        Self {
            source,
            evidence: format!("{:?} in {name}", hint.word),
            mentions: hint.mentions,
            needs_rtts: hint.is_common,
        }
    }
}

/// For each node, its claims. Those of its own names come first.
pub(super) fn of<'a>(
    nodes: &[&mut Node],
    service: &Service<'_>,
    knowledge: &Knowledge<'a>,
) -> Vec<Vec<Claim<'a>>> {
    let mut claims = by_rules(nodes, knowledge);
    if claims.iter().any(Vec::is_empty) {
        let own_names: Vec<_> = nodes.iter().map(|node| own_names(node)).collect();
        let hints = place_names::hints(&own_names, Bearer::Server, knowledge.gazetteer);
        for (claims, hints) in claims
            .iter_mut()
            .zip(hints)
            .filter(|(claims, _)| claims.is_empty())
        {
            claims.extend(
                hints
                    .into_iter()
                    .map(|hint| Claim::read(hint, PlaceSource::Name, "its name")),
            );
        }
    }
    let router_names: Vec<_> = nodes
        .iter()
        .map(|node| router_names(node, service))
        .collect();
    let hints = place_names::hints(&router_names, Bearer::Router, knowledge.gazetteer);
    for ((claims, node), hints) in claims.iter_mut().zip(nodes).zip(hints) {
        claims.extend(by_exchange(node, knowledge));
        let read = |hint| Claim::read(hint, PlaceSource::RouterName, "its router's name");
        claims.extend(hints.into_iter().map(read));
    }
    claims
}

/// The site in the operator's published codes, or else the code that a naming rule points to.
fn by_rules<'a>(nodes: &[&mut Node], knowledge: &Knowledge<'a>) -> Vec<Vec<Claim<'a>>> {
    let labels_of = |node: &&mut Node| -> Vec<_> {
        let names = node.identifiers.iter().take(NAMES_OF_A_NODE);
        let labels = names.filter_map(|name| knowledge.label(name));
        labels
            .filter(|label| {
                label.rule.distinctive || node.basis != Basis::InferredRule && !node.foreign
            })
            .collect()
    };
    let labels: Vec<_> = nodes.iter().map(labels_of).collect();
    let published =
        |provider: &str, code: &str| knowledge.gazetteer.site_codes.get(provider)?.get(code);
    // Others may use a plain style too, and then most of their codes are not in this operator's list.
    let mut unpublished_shares = FxHashMap::<&str, (f64, f64)>::default();
    for (provider, code) in labels.iter().filter_map(|own| Some(own.first()?.key())) {
        let (unpublished, all) = unpublished_shares.entry(provider).or_default();
        *unpublished += f64::from(published(provider, code).is_none());
        *all += 1.0;
    }
    let is_the_provider = |provider: &str| {
        let counts = unpublished_shares.get(provider);
        counts.is_some_and(|(unpublished, all)| {
            unpublished + 1.0 <= 2.0 * EXCEPTION_SHARE.get() * all
        })
    };
    let claim = |label: &Label<'a>| {
        let (provider, node) = label.key();
        let site = published(provider, node)
            .filter(|_| label.rule.distinctive || is_the_provider(provider));
        if let Some(site) = site {
            let evidence = format!("the code {node:?} that {provider} publishes");
            return Some(Claim::stated(PlaceSource::Name, evidence, site));
        }
        let code = label.reading.place.as_ref()?;
        let landmark = knowledge.gazetteer.find(code)?;
        let is_sure = label.rule.distinctive
            || label.rule.from_user
            || code.len() > 3
            || landmark.serves_a_city();
        is_sure.then(|| Claim::stated(PlaceSource::Name, format!("{code:?} in its name"), landmark))
    };
    labels
        .iter()
        .map(|own| own.iter().find_map(claim).into_iter().collect())
        .collect()
}

fn own_names(node: &Node) -> Vec<String> {
    let texts = node
        .identifiers
        .iter()
        .filter_map(|identifier| identifier.text());
    texts.take(NAMES_OF_A_NODE).map(str::to_lowercase).collect()
}

/// A router before a slow last link is in another town.
fn router_names(node: &Node, service: &Service<'_>) -> Vec<String> {
    let sightings = node
        .members
        .iter()
        .map(|&member| &service.sightings[member]);
    let near = sightings
        .filter(|sighting| !sighting.routers().is_empty() && !sighting.ends_in_long_link());
    let names: BTreeSet<&String> = near
        .filter_map(|sighting| sighting.trace?.last_hop_name.as_deref())
        .collect();
    names.into_iter().take(NAMES_OF_A_NODE).cloned().collect()
}

fn by_exchange<'a>(node: &Node, knowledge: &Knowledge<'a>) -> Vec<Claim<'a>> {
    let routers = node.main_routers().into_iter();
    let mut exchanges: Vec<_> = routers
        .filter_map(|router| knowledge.exchanges.of(router))
        .collect();
    exchanges.dedup_by_key(|exchange| &exchange.name);
    let claim = |exchange: &'a Exchange| {
        let evidence = format!("its router on the LAN of {}", exchange.name);
        Some(Claim::stated(
            PlaceSource::Exchange,
            evidence,
            exchange.town.as_ref()?,
        ))
    };
    exchanges
        .into_iter()
        .filter_map(claim)
        .take(NAMES_OF_A_NODE)
        .collect()
}
