//! Chooses vantage points, and compares the choice with random ones of the same size.

use std::net::IpAddr;

use super::visibility::{SeenNodes, Visibility};
use super::{Sampling, set_cover};
use crate::discovery::{Analysis, Method};
use crate::model::{Spread, VantagePoint};

pub(crate) struct Options {
    pub(crate) method: Method,
    /// How many vantage points to choose. Without it, as few as see every node.
    pub(crate) budget: Option<usize>,
    /// How many of the chosen vantage points should see each node.
    pub(crate) witnesses: usize,
    /// Services that play no part in the choice, so that it can be tested on them.
    pub(crate) hold_out: Vec<IpAddr>,
    pub(crate) sampling: Sampling,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ChoiceError {
    #[error("the input has no observation of {0}")]
    UnknownService(IpAddr),
    #[error("there is no node to choose vantage points for")]
    NoNode,
}

pub(crate) struct Choice {
    /// The most useful first.
    pub(crate) picks: Vec<Pick>,
    /// The number of vantage points that there were to choose from.
    pub(crate) available: usize,
    /// No smaller choice sees every node. It is `None` under a budget.
    pub(crate) lower_bound: Option<usize>,
    /// The number of witnesses that was asked for.
    pub(crate) witnesses: usize,
    /// The number of nodes that have fewer witnesses than that.
    pub(crate) short_of_witnesses: usize,
    pub(crate) chosen_on: Evaluation,
    pub(crate) held_out: Option<Evaluation>,
}

pub(crate) struct Pick {
    pub(crate) vantage_point: VantagePoint,
    /// The number of nodes that it sees and no earlier pick does.
    pub(crate) new_nodes: usize,
}

/// How a choice does on some services, beside random choices of the same size.
pub(crate) struct Evaluation {
    pub(crate) node_count: usize,
    pub(crate) nodes_seen: usize,
    pub(crate) random_recall: Option<Spread>,
}

pub(crate) fn choose(analysis: &Analysis<'_>, options: &Options) -> Result<Choice, ChoiceError> {
    let services = &analysis.observations.services;
    if let Some(&unknown) = options
        .hold_out
        .iter()
        .find(|service| !services.contains_key(service))
    {
        return Err(ChoiceError::UnknownService(unknown));
    }
    let mut chosen_on = Visibility::default();
    let mut held_out = Visibility::default();
    for service in analysis.services() {
        let visibility = if options.hold_out.contains(&service.address) {
            &mut held_out
        } else {
            &mut chosen_on
        };
        visibility.add(&service, &analysis.discover(&service, options.method), None);
    }
    if chosen_on.node_count == 0 {
        return Err(ChoiceError::NoNode);
    }
    let chosen = set_cover::choose(&chosen_on, options.witnesses, options.budget);
    let mut seen = SeenNodes::new(chosen_on.node_count);
    let picks = chosen.iter().map(|&point| Pick {
        vantage_point: point.clone(),
        new_nodes: seen.add(&chosen_on.by_vantage_point[point]),
    });
    let counts = chosen_on.witness_counts(chosen.iter().copied());
    Ok(Choice {
        picks: picks.collect(),
        available: chosen_on.by_vantage_point.len(),
        lower_bound: options.budget.is_none().then_some(chosen_on.lower_bound),
        witnesses: options.witnesses,
        short_of_witnesses: counts
            .iter()
            .filter(|&&count| count < options.witnesses)
            .count(),
        chosen_on: evaluate(&chosen, &chosen_on, options.sampling),
        held_out: (!options.hold_out.is_empty())
            .then(|| evaluate(&chosen, &held_out, options.sampling)),
    })
}

fn evaluate(chosen: &[&VantagePoint], visibility: &Visibility, sampling: Sampling) -> Evaluation {
    let counts = visibility.witness_counts(chosen.iter().copied());
    let recalls = visibility.random_recall(&[chosen.len()], sampling).pop();
    Evaluation {
        node_count: visibility.node_count,
        nodes_seen: counts.iter().filter(|&&count| count > 0).count(),
        random_recall: recalls.and_then(Spread::of),
    }
}
