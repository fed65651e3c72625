//! Groups identifiers into servers: those that one flow gave belong together.

use std::collections::BTreeMap;

use petgraph::unionfind::UnionFind;
use smallvec::SmallVec;

use super::{ServiceEvidence, Verdicts};
use crate::discovery::content::Variant;
use crate::discovery::naming::{Fit, Label, Name};
use crate::discovery::thresholds::EXCEPTION_SHARE;

/// A server's position in the list of a service's servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct ServerId(pub(super) usize);

impl<'a> std::ops::Index<ServerId> for [Server<'a>] {
    type Output = Server<'a>;

    fn index(&self, id: ServerId) -> &Server<'a> {
        &self[id.0]
    }
}

/// Indices into the service's names. A server or a sighting seldom has more than two.
type NameList = SmallVec<[usize; 2]>;

pub(super) struct Server<'a> {
    pub(super) names: NameList,
    /// Indices into the service's sightings.
    pub(super) members: Vec<usize>,
    pub(super) support: usize,
    /// At most one for each scheme.
    pub(super) labels: Vec<Label<'a>>,
    pub(super) variant: Variant,
}

impl Server<'_> {
    /// Whether a name of it alone shows that the service gave it.
    pub(super) fn is_vouched(&self, evidence: &ServiceEvidence<'_>) -> bool {
        self.names.iter().any(|&name| evidence.fits[name].vouches())
    }
}

/// Whether one scheme puts two sets of labels in different nodes.
pub(super) fn contradict(a: &[Label<'_>], b: &[Label<'_>]) -> bool {
    let differ = |a: &Label<'_>, b: &Label<'_>| {
        a.rule.scheme == b.rule.scheme && a.reading.coarsest != b.reading.coarsest
    };
    a.iter().any(|a| b.iter().any(|b| differ(a, b)))
}

pub(super) fn add_labels<'a>(into: &mut Vec<Label<'a>>, labels: &[Label<'a>]) {
    for label in labels {
        let is_of_its_scheme = |known: &Label<'_>| known.rule.scheme == label.rule.scheme;
        if !into.iter().any(is_of_its_scheme) {
            into.push(label.clone());
        }
    }
}

pub(super) fn find<'a>(evidence: &ServiceEvidence<'a>, verdicts: &Verdicts) -> Vec<Server<'a>> {
    let names = &evidence.names.all;
    let is_constant = Vec::from_iter(names.iter().map(Name::is_constant));
    let kept = |(index, verdict): (usize, &Option<_>)| {
        let all = evidence.names.said_in(index).iter().copied();
        all.filter(|&name| verdict.is_none() && !is_constant[name])
            .collect()
    };
    let mut said: Vec<NameList> = verdicts.iter().enumerate().map(kept).collect();
    let own_labels = |(name, &fit): (&Name<'a>, &Fit)| {
        let label = name.label.clone().filter(|_| fit == Fit::Rule);
        label.into_iter().collect()
    };
    let mut labels: Vec<Vec<_>> = names.iter().zip(&evidence.fits).map(own_labels).collect();
    let is_vague = vague_names(&said, &labels);
    for own in &mut said {
        if own.iter().any(|&name| !is_vague[name]) {
            own.retain(|name| !is_vague[*name]);
        }
    }
    let mut sets = UnionFind::new(names.len());
    let neighbours = said.iter().flat_map(|own| own.windows(2));
    let of_one_flow = neighbours.map(|pair| (pair[0], pair[1]));
    for (a, b) in of_one_flow.chain(spellings(evidence, &said)) {
        let (a, b) = (sets.find_mut(a), sets.find_mut(b));
        if !contradict(&labels[a], &labels[b]) && sets.union(a, b) {
            let mut joined = std::mem::take(&mut labels[a]);
            add_labels(&mut joined, &labels[b]);
            labels[sets.find_mut(a)] = joined;
        }
    }
    let mut servers: BTreeMap<(usize, Variant), Server<'a>> = BTreeMap::new();
    for (index, own) in said.iter().enumerate() {
        for &name in own {
            let (root, variant) = (sets.find_mut(name), evidence.variants[index]);
            let server = servers.entry((root, variant)).or_insert_with(|| Server {
                names: NameList::new(),
                members: Vec::new(),
                support: 0,
                labels: labels[root].clone(),
                variant,
            });
            if server.names.last() != Some(&name) {
                server.names.push(name);
            }
            server.members.push(index);
        }
    }
    let finish = |mut server: Server<'a>| {
        server.names.sort_unstable();
        server.names.dedup();
        server.members.dedup();
        server.support = evidence.vantage_points(&server.members);
        server
    };
    servers.into_values().map(finish).collect()
}

/// Pairs of a host name and its full form, which one vantage point got in separate results, as from
/// hostname.bind and from NSID.
fn spellings(evidence: &ServiceEvidence<'_>, said: &[NameList]) -> Vec<(usize, usize)> {
    let names = &evidence.names.all;
    let mut pairs = Vec::new();
    let mut first = 0;
    let sightings = &evidence.service.sightings;
    for own in sightings.chunk_by(|a, b| a.point == b.point) {
        let results = &said[first..first + own.len()];
        first += own.len();
        if results.iter().filter(|names| !names.is_empty()).count() < 2 {
            continue;
        }
        let with_text = |&name: &usize| (names[name].shown.as_str(), name);
        let seen: BTreeMap<&str, usize> = results.iter().flatten().map(with_text).collect();
        for (shown, &long) in &seen {
            let prefixes = shown.match_indices('.').map(|(dot, _)| &shown[..dot]);
            pairs.extend(prefixes.filter_map(|prefix| Some((*seen.get(prefix)?, long))));
        }
    }
    pairs.sort_unstable();
    pairs.dedup();
    // `ns1` beside both `ns1.ams` and `ns1.fra` is no one server's name.
    let by_host_name = pairs.chunk_by(|a, b| a.0 == b.0);
    let unique = by_host_name.filter(|same| same.len() == 1);
    unique.map(|same| same[0]).collect()
}

/// The names that would join what their companions tell apart, such as one hostname.bind for the
/// whole service beside an NSID for each server.
fn vague_names(said: &[NameList], labels: &[Vec<Label<'_>>]) -> Vec<bool> {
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
        let most = (1.0 - EXCEPTION_SHARE.get() / 2.0) * all_answers;
        let everywhere = f64::from(answers[name]) >= most && labels[name].is_empty();
        let is_companion = |other: &&usize| **other != name;
        let is_elsewhere = |&a: &usize| {
            let mut others = first.iter().filter(is_companion);
            others.any(|&b| contradict(&labels[a], &labels[b]))
        };
        companions[name].iter().any(|own| {
            let others = || own.iter().filter(is_companion);
            let is_other_server = others().all(|other| !first.contains(other));
            let other_node = others().any(is_elsewhere);
            other_node || (everywhere && is_other_server)
        })
    };
    (0..labels.len()).map(is_vague).collect()
}
