//! Scores found nodes against an operator's list (ACE paper, section 3.2).

mod candidates;
mod matching;

use serde::Serialize;

pub(crate) use candidates::How;

use self::candidates::{Candidates, VagueNode};
use super::{Knowledge, Node};
use crate::model::TruthEntry;

/// How found nodes compare with an operator's list. A ratio without a denominator is `None`.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Figures {
    /// Found nodes that match a listed one.
    pub true_positives: usize,
    /// Further found nodes on a true node that is already matched.
    pub overcounts: usize,
    /// Found nodes that the operator confirms but has not published.
    pub missing_authority: usize,
    /// Found nodes that match nothing.
    pub extra: usize,
    /// Those of `extra` that have nothing to compare with the list, and so may be listed after all.
    pub not_comparable: usize,
    /// Listed entries that no found node was matched to.
    pub false_negatives: usize,
    /// True nodes that were swallowed by another's match.
    pub false_merges: usize,
    /// `tp / (tp + overcounts)`, the ACE paper's equation 1.
    pub precision_authority: Option<f64>,
    /// `(tp + missing + extra) / (tp + missing + extra + overcounts)`, its equation 2.
    pub precision_oracle: Option<f64>,
    /// The share of the listed entries that were found, its equation 3.
    pub recall: Option<f64>,
    /// The listed entries.
    pub listed: usize,
}

impl Figures {
    /// The found nodes that are known not to be in the published list.
    pub(crate) fn unlisted(&self) -> usize {
        self.extra - self.not_comparable + self.missing_authority
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Outcome {
    TruePositive,
    Overcount,
    MissingAuthority,
    Extra,
}

/// What one found node counts as.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Match<'a> {
    pub(crate) outcome: Outcome,
    pub(crate) entry: Option<(&'a TruthEntry, How)>,
    /// The node and the list both have identifiers, or routers, or a place. Otherwise the lack of a
    /// match says nothing.
    pub(crate) is_comparable: bool,
}

/// A listed entry that no node was matched to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Missed<'a> {
    pub(crate) entry: &'a TruthEntry,
    /// The index of a found node that has its identifier or router, but was matched to another
    /// entry.
    pub(crate) merged_into: Option<usize>,
}

pub(crate) struct Score<'a> {
    pub(crate) figures: Figures,
    /// One for each found node.
    pub(crate) matches: Vec<Match<'a>>,
    pub(crate) missed: Vec<Missed<'a>>,
}

pub(crate) fn score<'a>(
    nodes: &[Node],
    entries: &[&'a TruthEntry],
    knowledge: &Knowledge<'_>,
) -> Score<'a> {
    let candidates = Candidates::of(nodes, entries, knowledge);
    let mut matched = matching::maximum(&candidates.firm, entries, |node, entry| {
        candidates::has_router(&nodes[node], entries[entry])
    });
    let mut taken = vec![0; entries.len()];
    for &entry in matched.iter().flatten() {
        taken[entry] += 1;
    }
    // A vaguely placed node may be a second sight of a node that is already matched. So it counts
    // as a repeat if a plausible entry is taken, and otherwise claims the nearest entry if that is
    // free. The least vague go first.
    let mut repeats = vec![None; nodes.len()];
    for VagueNode { node, entries } in &candidates.vague {
        let plausible = entries
            .iter()
            .find(|near| near.is_plausible && taken[near.entry] > 0);
        match plausible.or(entries.first()).map(|near| near.entry) {
            Some(entry) if taken[entry] == 0 => {
                matched[*node] = Some(entry);
                taken[entry] = 1;
            }
            other => repeats[*node] = other,
        }
    }
    let list_has = |has: fn(&TruthEntry) -> bool| entries.iter().any(|entry| has(entry));
    let has_identifiers = list_has(|entry| !entry.identifiers.is_empty());
    let has_routers = list_has(|entry| !entry.routers.is_empty());
    let has_positions = list_has(|entry| entry.position.is_some());
    let is_comparable = |node: &Node| {
        has_identifiers && !node.identifiers.is_empty()
            || has_routers && !node.routers.is_empty()
            || has_positions && node.place.is_some()
    };
    let matches: Vec<Match<'a>> = (0..nodes.len())
        .map(|node| {
            let firm = &candidates.firm[node];
            let how = |entry| {
                firm.iter()
                    .find(|candidate| candidate.entry == entry)
                    .map_or(How::Place, |candidate| candidate.how)
            };
            let repeated = firm
                .first()
                .map(|candidate| candidate.entry)
                .or(repeats[node]);
            Match {
                outcome: match matched[node] {
                    Some(entry) if entries[entry].listed => Outcome::TruePositive,
                    Some(_) => Outcome::MissingAuthority,
                    None if repeated.is_some() => Outcome::Overcount,
                    None => Outcome::Extra,
                },
                entry: matched[node]
                    .or(repeated)
                    .map(|entry| (entries[entry], how(entry))),
                is_comparable: matched[node].or(repeated).is_some() || is_comparable(&nodes[node]),
            }
        })
        .collect();
    // A match by place is no evidence of a false merge, since one town can have two entries.
    let mut merged_into = vec![None; entries.len()];
    for (node, firm) in candidates.firm.iter().enumerate() {
        for candidate in firm {
            if candidate.how != How::Place && taken[candidate.entry] == 0 {
                merged_into[candidate.entry] = Some(node);
            }
        }
    }
    let missed: Vec<Missed<'a>> = (0..entries.len())
        .filter(|&entry| taken[entry] == 0 && entries[entry].listed)
        .map(|entry| Missed {
            entry: entries[entry],
            merged_into: merged_into[entry],
        })
        .collect();
    let listed = entries.iter().filter(|entry| entry.listed).count();
    Score {
        figures: figures(
            &matches,
            missed.len(),
            merged_into.iter().flatten().count(),
            listed,
        ),
        matches,
        missed,
    }
}

fn figures(
    matches: &[Match<'_>],
    false_negatives: usize,
    false_merges: usize,
    listed: usize,
) -> Figures {
    let count = |outcome| {
        matches
            .iter()
            .filter(|found| found.outcome == outcome)
            .count()
    };
    let true_positives = count(Outcome::TruePositive);
    let overcounts = count(Outcome::Overcount);
    Figures {
        true_positives,
        overcounts,
        missing_authority: count(Outcome::MissingAuthority),
        extra: count(Outcome::Extra),
        not_comparable: matches.iter().filter(|found| !found.is_comparable).count(),
        false_negatives,
        false_merges,
        precision_authority: ratio(true_positives, true_positives + overcounts),
        precision_oracle: ratio(matches.len() - overcounts, matches.len()),
        recall: ratio(listed - false_negatives, listed),
        listed,
    }
}

pub(crate) fn ratio(part: usize, whole: usize) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}
