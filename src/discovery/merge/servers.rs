//! Groups identifiers into servers: those that one flow gave belong together.

use std::collections::BTreeMap;

use petgraph::unionfind::UnionFind;

use super::{Case, Verdicts};
use crate::discovery::content::Variant;
use crate::discovery::naming::{Fit, Label};
use crate::discovery::sighting::count_witnesses;

/// A name that comes with this share of all answers, whatever else they say, is a constant.
const CONSTANT_SHARE: f64 = 0.9;

pub(super) struct Server<'a> {
    /// Indices into the service's names.
    pub(super) names: Vec<usize>,
    /// Indices into the service's sightings.
    pub(super) members: Vec<usize>,
    pub(super) support: usize,
    /// At most one for each scheme.
    pub(super) labels: Vec<Label<'a>>,
    /// The labels come from an inferred rule.
    pub(super) inferred: bool,
    pub(super) variant: Variant,
}

/// Whether one scheme puts two sets of labels in different nodes.
pub(super) fn contradict(a: &[Label<'_>], b: &[Label<'_>]) -> bool {
    let differ = |a: &Label<'_>, b: &Label<'_>| {
        a.rule.scheme == b.rule.scheme && a.reading.node != b.reading.node
    };
    a.iter().any(|a| b.iter().any(|b| differ(a, b)))
}

pub(super) fn add_labels<'a>(into: &mut Vec<Label<'a>>, labels: &[Label<'a>]) {
    for label in labels {
        if into
            .iter()
            .all(|known| known.rule.scheme != label.rule.scheme)
        {
            into.push(label.clone());
        }
    }
}

pub(super) fn find<'a>(case: &Case<'a>, verdicts: &Verdicts) -> Vec<Server<'a>> {
    let names = &case.names.all;
    let mut said: Vec<Vec<usize>> = (case.service.sightings.iter().zip(verdicts))
        .map(|(sighting, verdict)| {
            let kept = sighting.identifiers.iter().filter(|_| verdict.is_none());
            let numbers = kept.map(|identifier| case.names.number(identifier));
            numbers.filter(|&name| !names[name].is_constant()).collect()
        })
        .collect();
    let own_labels = |name: usize| {
        names[name]
            .label
            .clone()
            .filter(|_| case.fits[name] == Fit::Rule)
    };
    let mut labels: Vec<Vec<Label<'a>>> = (0..names.len())
        .map(|name| own_labels(name).into_iter().collect())
        .collect();
    let vague = vague_names(&said, &labels);
    for own in said
        .iter_mut()
        .filter(|own| own.iter().any(|&name| !vague[name]))
    {
        own.retain(|&name| !vague[name]);
    }
    let mut sets = UnionFind::new(names.len());
    for pair in said.iter().flat_map(|own| own.windows(2)) {
        let (a, b) = (sets.find_mut(pair[0]), sets.find_mut(pair[1]));
        if !contradict(&labels[a], &labels[b]) && sets.union(a, b) {
            let mut joined = std::mem::take(&mut labels[a]);
            add_labels(&mut joined, &labels[b]);
            labels[sets.find_mut(a)] = joined;
        }
    }
    let mut servers: BTreeMap<(usize, Variant), Server<'a>> = BTreeMap::new();
    for (index, own) in said.iter().enumerate() {
        for &name in own {
            let (root, variant) = (sets.find_mut(name), case.variants[index]);
            let server = servers.entry((root, variant)).or_insert_with(|| Server {
                names: Vec::new(),
                members: Vec::new(),
                support: 0,
                labels: labels[root].clone(),
                inferred: false,
                variant,
            });
            server.names.push(name);
            server.members.push(index);
        }
    }
    let finish = |mut server: Server<'a>| {
        server.names.sort_unstable();
        server.names.dedup();
        server.members.dedup();
        server.support = count_witnesses(
            server
                .members
                .iter()
                .map(|&member| case.service.sightings[member].witness),
        );
        server
    };
    servers.into_values().map(finish).collect()
}

/// The names that would join what their companions tell apart, such as one hostname.bind for the
/// whole service beside an NSID for each server.
fn vague_names(said: &[Vec<usize>], labels: &[Vec<Label<'_>>]) -> Vec<bool> {
    let mut answers = vec![0; labels.len()];
    let mut companions: Vec<Vec<&[usize]>> = vec![Vec::new(); labels.len()];
    for own in said {
        for &name in own {
            answers[name] += 1;
            if own.len() > 1 {
                companions[name].push(own);
            }
        }
    }
    let all_answers = said.iter().filter(|own| !own.is_empty()).count() as f64;
    let is_vague = |name: usize| {
        let Some(first) = companions[name].first() else {
            return false;
        };
        let others = |own: &[usize]| {
            own.iter()
                .copied()
                .filter(|&other| other != name)
                .collect::<Vec<_>>()
        };
        let first = others(first);
        let everywhere =
            f64::from(answers[name]) >= CONSTANT_SHARE * all_answers && labels[name].is_empty();
        companions[name].iter().any(|own| {
            let own = others(own);
            let strangers = own.iter().all(|other| !first.contains(other));
            let other_node = own
                .iter()
                .any(|&a| first.iter().any(|&b| contradict(&labels[a], &labels[b])));
            other_node || (everywhere && strangers)
        })
    };
    (0..labels.len()).map(is_vague).collect()
}
