//! Learns from the first joining how the service's names are made.

use std::collections::BTreeMap;
use std::sync::Arc;

use tracing::debug;

use super::ServiceEvidence;
use super::cluster::Clustering;
use super::servers::Server;
use crate::discovery::Reason;
use crate::discovery::naming::{self, Example, Label, Name};
use crate::discovery::thresholds::ODDS_OF_WEAK_TIE;
use crate::model::Rule;

/// The names of a server that fit the service's.
fn own_names<'e>(
    evidence: &'e ServiceEvidence<'_>,
    names: &'e [usize],
) -> impl Iterator<Item = &'e Name<'e>> {
    let own = names.iter().filter(|&&one| !evidence.fits[one].is_alien());
    own.map(|&name| &evidence.names.all[name])
}

/// A rule for each style among the names that no rule reads, with one of its names.
pub(super) fn rules(
    evidence: &ServiceEvidence<'_>,
    servers: &[Server<'_>],
    rare: &[Option<Reason>],
    clustering: &Clustering<'_>,
) -> Vec<(Rule, String)> {
    let mut examples = Vec::new();
    for (index, server) in servers.iter().enumerate() {
        if rare[index].is_some() || !server.labels.is_empty() || server.variant != 0 {
            continue;
        }
        // The block of an address in a name already ties its servers.
        let is_plain = |name: &&Name<'_>| name.address_within().is_none();
        let names = own_names(evidence, &server.names).filter(is_plain);
        examples.extend(names.map(|name| Example {
            shown: &name.shown,
            lower_case: name.shown.to_ascii_lowercase(),
            support: name.support,
            server: index,
        }));
    }
    let log_odds = |a, b| clustering.log_odds(a, b);
    let rules = naming::infer(&examples, &log_odds, evidence.knowledge.gazetteer);
    for (rule, example) in &rules {
        let pattern = rule.written_pattern();
        debug!("learned the scheme {pattern} from names such as {example:?}");
    }
    rules
}

/// Reads the names of the servers that no rule reads by the inferred rules.
pub(super) fn label<'a>(
    evidence: &ServiceEvidence<'_>,
    servers: &mut [Server<'a>],
    inferred: &'a [(Rule, String)],
) {
    for server in servers.iter_mut().filter(|server| server.labels.is_empty()) {
        for Name { shown, .. } in own_names(evidence, &server.names) {
            let read = |(rule, _): &'a (_, _)| Label::find(std::slice::from_ref(rule), shown);
            server.labels.extend(inferred.iter().find_map(read));
        }
    }
}

/// Settles the part that a written rule leaves in doubt, as that of an inferred one would be. Otherwise
/// the rule would widen the bounds. Returns whether any was settled.
pub(super) fn settle_doubts(servers: &mut [Server<'_>], clustering: &Clustering<'_>) -> bool {
    let mut schemes = BTreeMap::<&str, BTreeMap<String, Vec<usize>>>::new();
    for (index, server) in servers.iter().enumerate() {
        let is_in_doubt = |label: &&Label<'_>| label.rule.finer.is_some();
        if let Some(Label { rule, reading }) = server.labels.first().filter(is_in_doubt) {
            let nodes = schemes.entry(&rule.scheme).or_default();
            nodes.entry(reading.node.clone()).or_default().push(index);
        }
    }
    schemes.retain(|_, nodes| {
        let pairs = nodes.values().flat_map(|own| own.windows(2));
        let pairs = pairs.map(|pair| clustering.log_odds(pair[0], pair[1]));
        naming::never_names_a_node(-ODDS_OF_WEAK_TIE.ln(), pairs)
    });
    for &server in schemes.values().flat_map(BTreeMap::values).flatten() {
        let reading = Arc::make_mut(&mut servers[server].labels[0].reading);
        reading.finest.clone_from(&reading.node);
    }
    !schemes.is_empty()
}
