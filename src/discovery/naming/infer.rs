//! Learns a naming scheme: which part of an identifier names the node, and which the server.
//!
//! A reading of a family takes some of its slots for the node's name. Its score is the [prior](Priors) log
//! odds of those slots, plus the log odds that the merger gives for each pair of servers that it joins.
//! The best reading is the scheme. A slot that a good other reading takes differently stays in doubt, and
//! widens the bounds.

use std::collections::{BTreeMap, BTreeSet};

use super::family::{Example, Family, Kind, families};
use super::memory;
use super::priors::Priors;
use crate::discovery::thresholds::{EXCEPTION_SHARE, ODDS_OF_WEAK_TIE, SURE_ODDS};
use crate::model::{Gazetteer, Rule};

/// All readings of this many slots are tried. Further slots keep the role that their priors give them.
const MAX_OPEN_SLOTS: usize = 4;

/// The log odds that two servers are one node.
type LogOdds<'a> = &'a dyn Fn(usize, usize) -> f64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Constant,
    Node,
    ProbablyNode,
    ProbablyServer,
    Server,
}

/// A family, with a role for each of its slots.
struct Reading<'a> {
    family: Family<'a>,
    roles: Vec<Role>,
    /// The slots that spell a place.
    place: Vec<usize>,
}

/// A rule for each family of names that shows a scheme, with one of its names.
pub(crate) fn infer<'a>(
    examples: &'a [Example<'a>],
    log_odds: LogOdds<'_>,
    gazetteer: &Gazetteer,
) -> Vec<(Rule, String)> {
    let readings = families(examples)
        .into_iter()
        .map(|family| Reading::best(family, log_odds, gazetteer));
    let (mut schemes, others): (Vec<_>, Vec<_>) = readings.partition(Reading::shows_a_scheme);
    // A style that only one site has shows nothing by itself, but the operator's other names explain it.
    let words = |role| BTreeSet::from_iter(schemes.iter().flat_map(|scheme| scheme.words(role)));
    let (sites, constants) = (words(Role::Node), words(Role::Constant));
    let read = |other: Reading<'a>| other.read_like_the_others(&sites, &constants);
    schemes.extend(others.into_iter().filter_map(read));
    let with_example =
        |scheme: &Reading<'_>| Some((scheme.rule()?, scheme.family.members[0].shown.to_owned()));
    schemes.iter().filter_map(with_example).collect()
}

/// The pairs of members that a reading joins: each with the first of its node.
fn joined_pairs(family: &Family<'_>, node_slots: &[usize]) -> Vec<(usize, usize)> {
    let mut firsts = vec![None; family.members.len()];
    let nodes = family
        .combination_numbers(node_slots)
        .into_iter()
        .enumerate();
    let pairs = nodes.map(|(member, node)| (*firsts[node].get_or_insert(member), member));
    pairs.filter(|(first, member)| first != member).collect()
}

impl<'a> Reading<'a> {
    fn best(family: Family<'a>, log_odds: LogOdds<'_>, gazetteer: &Gazetteer) -> Self {
        let of_pair =
            |(a, b): (usize, usize)| log_odds(family.members[a].server, family.members[b].server);
        let by_evidence = |slots: &[usize]| -> f64 {
            // One node may have several routers, so slight evidence for two does not change the reading.
            let discounted = |own: f64| own.max((own + ODDS_OF_WEAK_TIE.ln()).min(0.0));
            let pairs = joined_pairs(&family, slots).into_iter();
            pairs.map(of_pair).map(discounted).sum()
        };
        // The servers of one node may be named after towns.
        let may_be_places = by_evidence(&[]) < SURE_ODDS.ln();
        let priors = Priors::of(&family, Some(gazetteer).filter(|_| may_be_places));
        let prior = |slot: usize| priors.log_odds[slot];
        let mut open: Vec<usize> = family
            .varying_slots()
            .filter(|slot| !priors.fixed.contains(slot))
            .collect();
        open.sort_by(|&a, &b| prior(a).abs().total_cmp(&prior(b).abs()));
        open.truncate(MAX_OPEN_SLOTS);
        let score = |choice: usize| {
            let names_the_node = |slot: &usize| match open.iter().position(|other| other == slot) {
                Some(bit) => choice >> bit & 1 == 1,
                None => prior(*slot) > 0.0,
            };
            let slots: Vec<usize> = family.varying_slots().filter(names_the_node).collect();
            let by_priors: f64 = slots.iter().copied().map(prior).sum();
            (by_priors + by_evidence(&slots), slots)
        };
        let scores = (0..1 << open.len()).rev().map(score);
        let (_, node_slots) = scores
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .unwrap_or_default();
        let pairs = joined_pairs(&family, &node_slots);
        let role = |index: usize| {
            let numbers = &family.slots[index].numbers;
            let differing = pairs.iter().filter(|(a, b)| numbers[*a] != numbers[*b]);
            if priors.place.contains(&index)
                || node_slots.contains(&index) && prior(index) >= SURE_ODDS.ln()
            {
                Role::Node
            } else if node_slots.contains(&index) {
                Role::ProbablyNode
            } else if family.slots[index].variety == 1 {
                Role::Constant
            } else if never_names_a_node(prior(index), differing.copied().map(of_pair)) {
                Role::Server
            } else {
                Role::ProbablyServer
            }
        };
        Self {
            roles: (0..family.slots.len()).map(role).collect(),
            family,
            place: priors.place,
        }
    }

    fn shows_a_scheme(&self) -> bool {
        let names_the_node =
            |slot: &usize| matches!(self.roles[*slot], Role::Node | Role::ProbablyNode);
        let nodes = self.family.combinations(&Vec::from_iter(
            self.family.varying_slots().filter(names_the_node),
        ));
        nodes > 1 && (nodes < self.family.members.len() || !self.place.is_empty())
    }

    fn words(&self, role: Role) -> Vec<String> {
        let slots = self.family.slots.iter().zip(&self.roles);
        let slots = slots.filter(|(slot, own)| **own == role && slot.has_words());
        slots
            .flat_map(|(slot, _)| slot.distinct())
            .map(str::to_owned)
            .collect()
    }

    /// Takes for the node the word that is a site in another style, or else the only word that is new.
    fn read_like_the_others(
        mut self,
        sites: &BTreeSet<String>,
        constants: &BTreeSet<String>,
    ) -> Option<Self> {
        let slots = &self.family.slots;
        let has_word_of = |index: usize, known: &BTreeSet<String>| {
            slots[index]
                .values
                .iter()
                .any(|value| known.contains(*value))
        };
        let words = (0..slots.len()).filter(|&index| slots[index].has_words());
        let (known, new): (Vec<usize>, Vec<usize>) =
            words.partition(|&index| has_word_of(index, constants));
        let site = new.iter().copied().find(|&index| has_word_of(index, sites));
        let site = site
            .or((new.len() == 1).then(|| new[0]))
            .filter(|_| !known.is_empty())?;
        for (index, (slot, role)) in slots.iter().zip(&mut self.roles).enumerate() {
            let is_glued = index == site + 1 && slot.field == slots[site].field;
            *role = match *role {
                _ if index == site => Role::Node,
                Role::Constant if slot.kind != Kind::Number => Role::Constant,
                _ if is_glued => Role::ProbablyServer,
                _ => Role::Server,
            };
        }
        Some(self)
    }

    fn rule(&self) -> Option<Rule> {
        let mut pattern = String::new();
        let mut groups = BTreeMap::new();
        for (field, marks) in self.family.marks.iter().enumerate() {
            let slots = self.family.slots.iter().enumerate();
            for (index, slot) in slots.filter(|(_, slot)| slot.field == field) {
                let class = match slot.kind {
                    Kind::Letters => "[a-z]",
                    Kind::Number => r"\d",
                    Kind::Mixed => "[a-z0-9]",
                };
                let repeat = if slot.values.contains(&"") { '*' } else { '+' };
                match self.roles[index] {
                    Role::Constant if slot.kind != Kind::Number => pattern += slot.values[0],
                    Role::Constant | Role::Server => pattern += &format!("{class}{repeat}"),
                    _ => {
                        groups.insert(index, format!("n{}", groups.len() + 1));
                        pattern += &format!("(?<{}>{class}{repeat})", groups[&index]);
                    }
                }
            }
            if let Some(optional) = self.family.optional.get(&field) {
                let each: Vec<&str> = optional.iter().map(String::as_str).collect();
                pattern += &format!("(?:{})*", each.join("|"));
            }
            pattern += &regex::escape(marks).replace(r"\-", "-");
        }
        let template =
            |roles: &[Role]| self.template(&groups, |index| roles.contains(&self.roles[index]));
        Some(Rule {
            provider: Rule::INFERRED.to_owned(),
            pattern: memory::compile(&pattern)?,
            scheme: pattern,
            distinctive: false,
            from_user: false,
            node: template(&[Role::Node, Role::ProbablyNode]),
            // The dot keeps it from being empty where no part is surely the node's.
            coarser: Some(template(&[Role::Node]) + "."),
            finer: Some(template(&[
                Role::Node,
                Role::ProbablyNode,
                Role::ProbablyServer,
            ])),
            place: None,
        })
    }

    /// The groups of some slots, with the punctuation that stands between them.
    fn template(
        &self,
        groups: &BTreeMap<usize, String>,
        is_wanted: impl Fn(usize) -> bool,
    ) -> String {
        let mut template = String::new();
        let mut last_field = None;
        for (&index, group) in groups.iter().filter(|(index, _)| is_wanted(**index)) {
            let field = self.family.slots[index].field;
            if let Some(last) = last_field.replace(field).filter(|&last| last != field) {
                template += &self.family.marks[last].replace('$', "");
            }
            template += &format!("${{{group}}}");
        }
        template
    }
}

/// Whether a part of the names surely tells servers, given its prior and the log odds of the pairs that
/// differ in it. Some operators give a few nodes of one town such names, as at K root. It takes several
/// pairs that are one node to rule that out, and few that are two.
pub(crate) fn never_names_a_node(prior: f64, pairs: impl Iterator<Item = f64>) -> bool {
    let likelihood =
        |log_odds: f64, share_apart: f64| (1.0 - share_apart) * log_odds.exp() + share_apart;
    let (in_part, by_error) = (2.0 * EXCEPTION_SHARE.get(), EXCEPTION_SHARE.get() / 10.0);
    let of_pair =
        |log_odds: f64| (likelihood(log_odds, by_error) / likelihood(log_odds, in_part)).ln();
    pairs.map(of_pair).sum::<f64>() - prior >= SURE_ODDS.ln()
}
