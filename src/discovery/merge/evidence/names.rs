//! What two groups say of themselves: their names, and the content that they serve.

use super::{Factor, Pair};
use crate::discovery::merge::ServiceEvidence;
use crate::discovery::merge::profile::{Strength, TieKind};
use crate::discovery::merge::servers::{Server, contradict};
use crate::discovery::thresholds::{ODDS_OF_STRONG_TIE, ODDS_OF_WEAK_TIE};
use crate::model::{Block, Identifier};

pub(super) fn weigh(pair: &Pair<'_>) -> Option<Factor> {
    let Pair { a, b, .. } = pair;
    if a.variant != b.variant {
        return Factor::separating(
            f64::NEG_INFINITY,
            "they serve different content under the same SOA serial",
        );
    }
    if contradict(&a.labels, &b.labels) {
        let is_learned = a.has_learned_name() || b.has_learned_name();
        let odds = match (is_learned, a.town.or(b.town)) {
            (false, _) => f64::INFINITY,
            // A word that was only guessed to be a site may name a kind of server instead.
            (true, None) => ODDS_OF_STRONG_TIE.get(),
            // Operators have several codes for one site, so only another town proves another node.
            (true, Some(_)) => ODDS_OF_WEAK_TIE.get(),
        };
        return Factor::separating(-odds.ln(), "their names say that they are different nodes");
    }
    // A hint gives way to routers sooner than a learned name, but joins as readily where they agree.
    let least = if pair.share_a_router {
        Strength::Weak
    } else {
        Strength::Hint
    };
    let strength = pair.tie(TieKind::Name)?.max(least);
    Factor::weighing(
        strength.log_odds(),
        "their names say that they are one node",
    )
}

#[derive(PartialEq, Eq, Hash)]
pub(super) enum Cause<'s> {
    /// A provider, and a part of the name.
    Label(&'s str, &'s str),
    /// The block of an address in the name, with the rest of the name, since every cloud region has the same private blocks.
    InBlock(Block, String),
    /// A name that another one spells out with its domain.
    HostName(Identifier),
}

pub(super) fn ties<'s>(
    evidence: &ServiceEvidence<'_>,
    servers: &'s [Server<'_>],
) -> Vec<(usize, Cause<'s>, Strength)> {
    let mut ties = Vec::new();
    let mut labels = servers.iter().flat_map(|server| &server.labels);
    let by_rule = labels.find(|label| !label.rule.is_inferred());
    let provider_by_rule = by_rule.map(|label| label.key().0);
    for (index, server) in servers.iter().enumerate() {
        let mut tie = |cause, strength| ties.push((index, cause, strength));
        for label in &server.labels {
            let (provider, node) = label.key();
            // A written rule leaves a part in doubt only if that is known to name nodes at times. It
            // may also read only one of the operator's styles, so it ties learned names too.
            if label.rule.is_inferred() {
                tie(Cause::Label(provider, node), Strength::Weak);
            }
            let written = provider_by_rule.filter(|_| label.rule.is_inferred());
            let (written, finest) = (written.unwrap_or(provider), &label.reading.finest);
            tie(Cause::Label(written, node), Strength::Hint);
            tie(Cause::Label(provider, finest), Strength::Strong);
        }
        for name in server.names.iter().map(|&name| &evidence.names.all[name]) {
            if let Some((address, rest)) = name.address_within() {
                tie(Cause::InBlock(Block::of(address), rest), Strength::Strong);
            }
            // It takes two labels, since one such as `ns1` may be in every node.
            let dots = name.shown.match_indices('.').map(|(dot, _)| dot);
            let ends = dots.chain([name.shown.len()]).skip(1);
            let mut starts = ends.filter_map(|end| Identifier::new(&name.shown.as_bytes()[..end]));
            if let Some(host_name) = starts.find(|start| evidence.names.get(start).is_some()) {
                tie(Cause::HostName(host_name), Strength::Strong);
            }
        }
    }
    ties
}
