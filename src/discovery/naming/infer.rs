//! Learns a naming scheme: which part of an identifier names the node, and which the server.
//!
//! Each slot of a family first gets the role that a person would give it.
//!
//! | slot | role | example |
//! |---|---|---|
//! | the word with the most values | node | `ams` in `ns1.ams` |
//! | a word that goes with that one | node | `nl` in `nl-ams` |
//! | a number after `pop`, `site` or the like | node, in doubt | `07` in `ns1.pop07.eu` |
//! | any other word | server, in doubt | `knot` in `ams.knot` beside `ams.bind` |
//! | a number after the node's word | node, in doubt | `2` in `ns1.ams2` |
//! | the same, if nothing else numbers the servers | server, in doubt | `03` in `dnssyd03` |
//! | other numbers, single letters, hashes | server, in doubt | `1` in `ns1.ams` |
//! | optional words | server | `srv` in `ams-srv1` beside `fra-1` |
//!
//! Routers and RTTs then settle a role where they speak. A role that stays in doubt widens the bounds.
//! Even `1` in `ns1.ams` is in doubt without them: some operators number their sites that
//! way, and a scheme is right or wrong as a whole, so its errors do not average out.

use std::collections::{BTreeMap, BTreeSet};

use super::family::{Example, Family, Kind, Slot, families, number_distinct};
use super::memory;
use crate::discovery::thresholds::{
    CORROBORATED, NON_PLACE_SHARE, NUMBERS_PER_SITE, PATTERN_MAJORITY, PLACE_CODES_FOR_A_SCHEME,
    THIN_FACTOR,
};
use crate::model::{Gazetteer, Rule};

/// A number after one of these words counts sites, not servers.
const WORDS_FOR_A_SITE: [&str; 9] = [
    "pop", "site", "dc", "colo", "loc", "anycast", "instance", "cluster", "region",
];

/// Operators run several of these side by side, so they name no site.
const SOFTWARE: [&str; 8] = [
    "bind", "named", "nsd", "knot", "pdns", "powerdns", "unbound", "yadifa",
];

/// What routers and RTTs say of two servers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Together,
    /// Routers say nothing, but there are RTTs, and they fit one place.
    MayBeOnePlace,
    Unknown,
    /// Each has routers, but too few vantage points to be sure.
    ProbablyApart,
    Apart,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Constant,
    Node,
    ProbablyNode,
    ProbablyServer,
    /// A number or letter that counts servers by habit. The evidence turns it into another role.
    Counter,
    Server,
}

impl Role {
    fn names_the_node(self) -> bool {
        matches!(self, Self::Node | Self::ProbablyNode)
    }
}

/// A family, with a role for each of its slots.
struct Reading<'a> {
    family: Family<'a>,
    roles: Vec<Role>,
    /// The slots that spell a place code, and the number of distinct codes.
    place: Option<(Vec<usize>, usize)>,
}

/// A rule for each family of names that shows a scheme, with one of its names.
pub(crate) fn infer(
    examples: &[Example<'_>],
    judge: &dyn Fn(usize, usize) -> Verdict,
    gazetteer: &Gazetteer,
) -> Vec<(Rule, String)> {
    let mut readings = Vec::new();
    for family in families(examples) {
        let mut reading = Reading::by_habit(family, gazetteer);
        reading.correct_by_evidence(judge);
        reading.drop_redundant_words();
        readings.push(reading);
    }
    let (mut schemes, others): (Vec<_>, Vec<_>) =
        readings.into_iter().partition(Reading::shows_a_scheme);
    // A style that only one site has shows nothing by itself, but the operator's other names explain it.
    if !others.is_empty() {
        let sites = BTreeSet::from_iter(schemes.iter().flat_map(|scheme| scheme.words(Role::Node)));
        let constants = BTreeSet::from_iter(
            schemes
                .iter()
                .flat_map(|scheme| scheme.words(Role::Constant)),
        );
        schemes.extend(
            others
                .into_iter()
                .filter_map(|other| other.read_like_the_others(&sites, &constants)),
        );
    }
    let with_example =
        |scheme: &Reading<'_>| Some((scheme.rule()?, scheme.family.members[0].shown.to_owned()));
    schemes.iter().filter_map(with_example).collect()
}

/// The number of distinct combinations of the values in some slots.
fn combinations<'a>(slots: impl IntoIterator<Item = &'a Slot<'a>>) -> usize {
    combination_numbers(slots)
        .into_iter()
        .max()
        .map_or(1, |last| last + 1)
}

/// For each member, a number that it shares with those that have the same values in some slots.
/// It is empty if there is no slot.
fn combination_numbers<'a>(slots: impl IntoIterator<Item = &'a Slot<'a>>) -> Vec<usize> {
    let each = slots.into_iter().map(|slot| slot.numbers.clone());
    let combined = each.reduce(|so_far, next| number_distinct(so_far.into_iter().zip(next)));
    combined.unwrap_or_default()
}

impl<'a> Reading<'a> {
    fn by_habit(family: Family<'a>, gazetteer: &Gazetteer) -> Self {
        let slots = &family.slots;
        let place = place_slots(slots, gazetteer);
        let is_place = |index: usize| place.as_ref().is_some_and(|place| place.0.contains(&index));
        let is_optional = |slot: &Slot<'_>| {
            slot.kind == Kind::Letters
                && slot.variety <= 2
                && slot
                    .distinct()
                    .iter()
                    .filter(|value| !value.is_empty())
                    .count()
                    == 1
        };
        let words = (0..slots.len()).filter(|&index| {
            slots[index].has_words()
                && !is_optional(&slots[index])
                && !names_software(&slots[index])
        });
        let has_site_number = (0..slots.len()).any(|index| numbers_the_sites(slots, index));
        let site = words.max_by_key(|&index| (slots[index].variety, is_place(index)));
        let role = |(index, slot): (usize, &Slot<'_>)| match site {
            _ if slot.variety == 1 => Role::Constant,
            _ if numbers_the_sites(slots, index) => Role::ProbablyNode,
            _ if names_software(slot) => Role::ProbablyServer,
            None if has_site_number => Role::ProbablyServer,
            // Without a word, habit says nothing, and only routers can show a server's part.
            None => Role::ProbablyNode,
            Some(site) if index == site || is_place(index) => Role::Node,
            Some(site)
                if index == site + 1
                    && slot.field == slots[site].field
                    && slot.kind == Kind::Number =>
            {
                role_of_site_number(slots, site)
            }
            // No two servers share it, so if it named the node, each node would have one server.
            Some(_) if slot.kind == Kind::Mixed && slot.variety < slot.values.len() => {
                Role::ProbablyNode
            }
            Some(_) if is_optional(slot) => Role::Server,
            Some(_) if !slot.has_words() => Role::Counter,
            Some(site) if combinations([&slots[site], slot]) == slots[site].variety => Role::Node,
            Some(_) => Role::ProbablyServer,
        };
        let mut roles = Vec::from_iter(slots.iter().enumerate().map(role));
        // Beside a place code, a word with more values may well be the server's own name.
        if let Some(site) = site.filter(|&site| place.is_some() && !is_place(site)) {
            roles[site] = Role::ProbablyNode;
        }
        Self {
            family,
            roles,
            place,
        }
    }

    fn correct_by_evidence(&mut self, judge: &dyn Fn(usize, usize) -> Verdict) {
        let counters = self
            .roles
            .iter()
            .filter(|&&role| role == Role::Counter)
            .count();
        // Names go from the general to the particular more often than not, so the last slot is first.
        for index in (0..self.roles.len()).rev() {
            if self.roles[index] == Role::Constant {
                continue;
            }
            let verdicts = self.compare(index, judge);
            let count = |wanted: Verdict| {
                verdicts
                    .iter()
                    .filter(|&&verdict| verdict == wanted)
                    .count()
            };
            let together = count(Verdict::Together);
            let apart = count(Verdict::Apart);
            // One agreement may be a moved probe or a shared router.
            let are_together = together >= CORROBORATED
                && together as f64 > PATTERN_MAJORITY.get() * apart as f64
                && together > apart + count(Verdict::ProbablyApart);
            let rtts_agree = counters == 1 && count(Verdict::MayBeOnePlace) > 0;
            let is_undisputed = apart as f64 * THIN_FACTOR.get() <= together as f64;
            let is_confirmed = verdicts.is_empty() || is_undisputed && (together > 0 || rtts_agree);
            self.roles[index] = match self.roles[index] {
                _ if are_together && is_undisputed => Role::Server,
                // Where a few servers have routers of their own, the joining splits those alone.
                _ if are_together => Role::ProbablyServer,
                Role::Counter if is_confirmed => Role::Server,
                // If nothing else counts the servers, they may be one node with a router for each.
                Role::Counter if counters == 1 || apart <= together => Role::ProbablyServer,
                Role::ProbablyServer
                    if counters == 0 && self.family.slots[index].kind == Kind::Number =>
                {
                    Role::ProbablyServer
                }
                Role::Counter | Role::Server | Role::ProbablyServer if apart > together => {
                    Role::ProbablyNode
                }
                role => role,
            };
        }
    }

    /// Judges the names that would become one node if this slot named the server.
    fn compare(&self, slot: usize, judge: &dyn Fn(usize, usize) -> Verdict) -> Vec<Verdict> {
        let mut first_of_node = vec![None; self.family.members.len()];
        let mut judged = BTreeSet::new();
        let mut verdicts = Vec::new();
        let values = &self.family.slots[slot].numbers;
        let others = self.node_slots().filter(|&index| index != slot);
        let nodes = combination_numbers(others.map(|index| &self.family.slots[index]));
        for (row, member) in self.family.members.iter().enumerate() {
            let first = *first_of_node[nodes.get(row).copied().unwrap_or(0)].get_or_insert(row);
            if values[row] != values[first] && judged.insert((first, &values[row])) {
                verdicts.push(judge(self.family.members[first].server, member.server));
            }
        }
        verdicts
    }

    fn node_slots(&self) -> impl Iterator<Item = usize> {
        (0..self.roles.len()).filter(|&index| self.roles[index].names_the_node())
    }

    fn count_nodes(&self) -> usize {
        combinations(self.node_slots().map(|index| &self.family.slots[index]))
    }

    fn is_place(&self, index: usize) -> bool {
        self.place
            .as_ref()
            .is_some_and(|place| place.0.contains(&index))
    }

    /// `europe-london` says no more than `london`, and other styles of the operator may lack the region.
    fn drop_redundant_words(&mut self) {
        let nodes = self.count_nodes();
        let mut words = Vec::from_iter(
            self.node_slots()
                .filter(|&index| self.family.slots[index].has_words() && !self.is_place(index)),
        );
        words.sort_by_key(|&index| self.family.slots[index].variety);
        words.truncate(
            words
                .len()
                .saturating_sub(usize::from(self.place.is_none())),
        );
        for index in words {
            let role = std::mem::replace(&mut self.roles[index], Role::Server);
            if self.count_nodes() < nodes {
                self.roles[index] = role;
            }
        }
    }

    fn shows_a_scheme(&self) -> bool {
        let nodes = self.count_nodes();
        let has_server_part = self
            .roles
            .iter()
            .any(|role| matches!(role, Role::Server | Role::ProbablyServer));
        let is_placed = (self.place.as_ref()).is_some_and(|(_, codes)| {
            has_server_part || *codes >= PLACE_CODES_FOR_A_SCHEME.count()
        });
        nodes > 1 && (nodes < self.family.members.len() || is_placed)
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
            for (index, slot) in self
                .family
                .slots
                .iter()
                .enumerate()
                .filter(|(_, slot)| slot.field == field)
            {
                let class = match slot.kind {
                    Kind::Letters => "[a-z]",
                    Kind::Number => r"\d",
                    Kind::Mixed => "[a-z0-9]",
                };
                let repeat = if slot.values.iter().any(|value| value.is_empty()) {
                    '*'
                } else {
                    '+'
                };
                match self.roles[index] {
                    Role::Constant if !self.is_place(index) && slot.kind != Kind::Number => {
                        pattern += slot.values[0]
                    }
                    Role::Constant | Role::Server if !self.is_place(index) => {
                        pattern += &format!("{class}{repeat}")
                    }
                    _ => {
                        groups.insert(index, format!("n{}", groups.len() + 1));
                        pattern += &format!("(?<{}>{class}{repeat})", groups[&index]);
                    }
                }
            }
            if let Some(optional) = self.family.optional.get(&field) {
                pattern += &format!(
                    "(?:{})*",
                    Vec::from_iter(optional.iter().map(String::as_str)).join("|")
                );
            }
            pattern += &regex::escape(marks).replace(r"\-", "-");
        }
        let template =
            |roles: &[Role]| self.template(&groups, |index| roles.contains(&self.roles[index]));
        let place = self.place.as_ref().map(|(slots, _)| {
            String::from_iter(slots.iter().map(|index| format!("${{{}}}", groups[index])))
        });
        Some(Rule {
            provider: Rule::INFERRED.to_owned(),
            pattern: memory::compile(&pattern)?,
            scheme: pattern,
            distinctive: false,
            from_user: false,
            node: template(&[Role::Node, Role::ProbablyNode]),
            coarser: Some(template(&[Role::Node])),
            finer: Some(template(&[
                Role::Node,
                Role::ProbablyNode,
                Role::ProbablyServer,
            ])),
            place,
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

fn names_software(slot: &Slot<'_>) -> bool {
    slot.values.iter().all(|value| SOFTWARE.contains(value))
}

fn numbers_the_sites(slots: &[Slot<'_>], index: usize) -> bool {
    let follows_the_word = |before: &Slot<'_>| {
        before
            .values
            .iter()
            .all(|value| WORDS_FOR_A_SITE.contains(value))
    };
    slots[index].kind == Kind::Number && slots[..index].last().is_some_and(follows_the_word)
}

/// `ns1.ams2` numbers its servers elsewhere, so 2 is a second site in the town. `london2` to `london5` are servers.
fn role_of_site_number(slots: &[Slot<'_>], site: usize) -> Role {
    let numbers_the_servers = |(index, slot): (usize, &Slot<'_>)| {
        let is_near =
            slot.kind == Kind::Number || slot.field == slots[site].field && !slot.has_words();
        index != site + 1 && is_near && slot.variety > 1
    };
    let per_site = combinations(&slots[site..=site + 1]) as f64 / slots[site].variety as f64;
    match slots.iter().enumerate().any(numbers_the_servers) || per_site < NUMBERS_PER_SITE.get() {
        true => Role::ProbablyNode,
        false => Role::ProbablyServer,
    }
}

/// The slots that spell a place code, and the number of distinct codes.
fn place_slots(slots: &[Slot<'_>], gazetteer: &Gazetteer) -> Option<(Vec<usize>, usize)> {
    let words = Vec::from_iter((0..slots.len()).filter(|&index| slots[index].has_words()));
    let locodes = words.windows(2).map(<[usize]>::to_vec);
    locodes
        .chain(words.iter().map(|&index| vec![index]))
        .find_map(|indices| {
            let mut seen = 0;
            let rows = combination_numbers(indices.iter().map(|&index| &slots[index]));
            // Combinations are numbered in the order in which they first come.
            let firsts = (0..rows.len()).filter(|&row| {
                let is_new = rows[row] == seen;
                seen += usize::from(is_new);
                is_new
            });
            let code = |row: usize| {
                String::from_iter(indices.iter().map(|&index| slots[index].values[row]))
            };
            let codes = BTreeSet::from_iter(firsts.map(code));
            // Chance gives few five-letter codes, so a small town will do for those.
            let is_place = |code: &&String| {
                gazetteer
                    .find(code)
                    .is_some_and(|found| code.len() > 3 || found.serves_a_city())
            };
            let others = codes.len() - codes.iter().filter(is_place).count();
            (codes.len() > 1 && others as f64 <= NON_PLACE_SHARE.get() * codes.len() as f64)
                .then_some((indices, codes.len()))
        })
}
