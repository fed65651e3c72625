//! Learns a naming scheme: which part of an identifier names the node, and which the server.
//!
//! Identifiers with the same punctuation are lined up and cut into slots. Custom gives each slot a
//! first role: a word that varies names the node, and so does a number attached to it; other numbers
//! and single letters name the server. Routers and times then overturn a role where they disagree.

use std::collections::{BTreeMap, BTreeSet};

use super::shape::fields;
use crate::model::{Gazetteer, Rule};

/// Longer names are free text, not a scheme.
const MAX_FIELDS: usize = 12;

/// One agreement may be a moved probe or a shared router, so custom yields only to more.
const AGREEMENTS_TO_OVERTURN: usize = 2;

/// Of operators' own three-letter codes, up to two thirds happen to be a large city's airport.
const PLACE_CODE_SHARE: f64 = 0.8;

/// With no server part to show a scheme, it takes this many place codes to rule out chance.
const PLACE_CODES_FOR_A_SCHEME: usize = 4;

/// An identifier to learn from.
pub(crate) struct Example<'a> {
    pub(crate) shown: &'a str,
    pub(crate) support: usize,
    /// What the judge knows it by.
    pub(crate) server: usize,
}

/// What routers and times say of two servers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Together,
    Unknown,
    /// Each has routers, but too few witnesses to be sure.
    ProbablyApart,
    Apart,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Letters,
    Number,
    /// A field that is not letters, then digits, then letters.
    Mixed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Constant,
    Node,
    Server,
}

struct Slot {
    field: usize,
    kind: Kind,
    /// One for each example.
    values: Vec<String>,
    role: Role,
}

impl Slot {
    fn distinct(&self) -> BTreeSet<&str> {
        self.values.iter().map(String::as_str).collect()
    }

    fn is_varying_word(&self) -> bool {
        let words = self.values.iter().filter(|value| value.len() >= 2).count();
        self.kind == Kind::Letters && self.role != Role::Constant && 2 * words > self.values.len()
    }
}

/// A rule for each family of names that shows a scheme, with one of its names.
pub(crate) fn infer(
    examples: &[Example<'_>],
    judge: &dyn Fn(usize, usize) -> Verdict,
    gazetteer: &Gazetteer,
) -> Vec<(Rule, String)> {
    let mut families: BTreeMap<Vec<&str>, Vec<&Example<'_>>> = BTreeMap::new();
    for example in examples.iter().filter(|example| example.shown.is_ascii()) {
        let marks = fields(example.shown)
            .into_iter()
            .map(|(_, marks)| marks)
            .collect();
        families.entry(marks).or_default().push(example);
    }
    let learn = |(marks, mut members): (Vec<&str>, Vec<&Example<'_>>)| {
        members.sort_by_key(|example| std::cmp::Reverse(example.support));
        let mut family = Family {
            slots: cut(&members, marks.len()),
            marks,
            members,
        };
        family.assign_by_custom();
        family.correct_by_evidence(judge);
        Some((family.rule(gazetteer)?, family.members[0].shown.to_owned()))
    };
    let sizeable = families
        .into_iter()
        .filter(|(marks, members)| marks.len() <= MAX_FIELDS && members.len() > 1);
    sizeable.filter_map(learn).collect()
}

fn cut(members: &[&Example<'_>], field_count: usize) -> Vec<Slot> {
    let rows: Vec<_> = members
        .iter()
        .map(|example| fields(example.shown))
        .collect();
    let mut slots = Vec::new();
    for field in 0..field_count {
        let whole: Vec<String> = rows
            .iter()
            .map(|row| row[field].0.to_ascii_lowercase())
            .collect();
        let columns = match whole
            .iter()
            .map(|text| three_parts(text))
            .collect::<Option<Vec<_>>>()
        {
            Some(parts) => (0..3)
                .map(|at| {
                    (
                        if at == 1 { Kind::Number } else { Kind::Letters },
                        parts.iter().map(|part| part[at].to_owned()).collect(),
                    )
                })
                .collect(),
            None => vec![(Kind::Mixed, whole)],
        };
        for (kind, values) in columns {
            let values: Vec<String> = values;
            if values.iter().any(|value| !value.is_empty()) {
                let role = if values.iter().all(|value| *value == values[0]) {
                    Role::Constant
                } else {
                    Role::Node
                };
                slots.push(Slot {
                    field,
                    kind,
                    values,
                    role,
                });
            }
        }
    }
    slots
}

/// `ams1f` gives `ams`, `1` and `f`. Any of them may be empty.
fn three_parts(field: &str) -> Option<[&str; 3]> {
    let (lead, rest) = field.split_at(
        field
            .find(|c: char| c.is_ascii_digit())
            .unwrap_or(field.len()),
    );
    let (number, tail) = rest.split_at(
        rest.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(rest.len()),
    );
    (!tail.contains(|c: char| c.is_ascii_digit())).then_some([lead, number, tail])
}

struct Family<'a> {
    marks: Vec<&'a str>,
    /// The most seen first.
    members: Vec<&'a Example<'a>>,
    slots: Vec<Slot>,
}

impl Family<'_> {
    /// Without a varying word custom says nothing, and every slot that varies stays the node's.
    fn assign_by_custom(&mut self) {
        let word_fields: Vec<usize> = self
            .slots
            .iter()
            .filter(|slot| slot.is_varying_word())
            .map(|slot| slot.field)
            .collect();
        for slot in self.slots.iter_mut().filter(|_| !word_fields.is_empty()) {
            match slot.kind {
                Kind::Number if word_fields.contains(&slot.field) => slot.role = Role::Node,
                Kind::Number => slot.role = Role::Server,
                Kind::Letters if slot.role == Role::Node && !slot.is_varying_word() => {
                    slot.role = Role::Server
                }
                _ => {}
            }
        }
    }

    fn correct_by_evidence(&mut self, judge: &dyn Fn(usize, usize) -> Verdict) {
        // Names go from the general to the particular more often than not, so the last slot is first.
        for index in (0..self.slots.len()).rev() {
            let verdicts = self.compare(index, judge);
            let count = |wanted: Verdict| {
                verdicts
                    .iter()
                    .filter(|&&verdict| verdict == wanted)
                    .count()
            };
            let (together, apart) = (count(Verdict::Together), count(Verdict::Apart));
            let convincing = together >= AGREEMENTS_TO_OVERTURN
                && together > 3 * apart
                && together > apart + count(Verdict::ProbablyApart);
            self.slots[index].role = match self.slots[index].role {
                Role::Server if apart > together => Role::Node,
                Role::Node if convincing => Role::Server,
                role => role,
            };
        }
    }

    /// Judges the names that would become one node if this slot named the server.
    fn compare(&self, slot: usize, judge: &dyn Fn(usize, usize) -> Verdict) -> Vec<Verdict> {
        let mut first_of_node = BTreeMap::new();
        let mut judged = BTreeSet::new();
        let mut verdicts = Vec::new();
        let values = &self.slots[slot].values;
        for (row, member) in self.members.iter().enumerate() {
            let first = *first_of_node
                .entry(self.node_name(row, Some(slot)))
                .or_insert(row);
            if values[row] != values[first] && judged.insert((first, &values[row])) {
                verdicts.push(judge(self.members[first].server, member.server));
            }
        }
        verdicts
    }

    fn node_name(&self, row: usize, without: Option<usize>) -> Vec<&str> {
        let kept = self
            .slots
            .iter()
            .enumerate()
            .filter(|&(index, slot)| slot.role == Role::Node && Some(index) != without);
        kept.map(|(_, slot)| slot.values[row].as_str()).collect()
    }

    /// The slots that spell a place code, and the number of distinct codes.
    fn place_slots(&self, gazetteer: &Gazetteer) -> Option<(Vec<usize>, usize)> {
        let letters: Vec<usize> = (0..self.slots.len())
            .filter(|&index| {
                self.slots[index].kind == Kind::Letters && self.slots[index].role != Role::Server
            })
            .collect();
        let locodes = letters.windows(2).map(<[usize]>::to_vec);
        locodes
            .chain(letters.iter().map(|&index| vec![index]))
            .find_map(|indices| {
                let code = |row: usize| {
                    indices
                        .iter()
                        .map(|&index| self.slots[index].values[row].as_str())
                        .collect()
                };
                let codes: BTreeSet<String> = (0..self.members.len()).map(code).collect();
                let major = |code: &&String| {
                    gazetteer
                        .find(code)
                        .is_some_and(|found| gazetteer.serves_a_city(found))
                };
                let mostly_places = codes.len() > 1
                    && codes.iter().filter(major).count() as f64
                        >= PLACE_CODE_SHARE * codes.len() as f64;
                mostly_places.then_some((indices, codes.len()))
            })
    }

    fn rule(&mut self, gazetteer: &Gazetteer) -> Option<Rule> {
        let nodes: BTreeSet<_> = (0..self.members.len())
            .map(|row| self.node_name(row, None))
            .collect();
        let (node_count, has_servers) = (nodes.len(), nodes.len() < self.members.len());
        let place = self.place_slots(gazetteer).filter(|_| node_count > 1);
        let server_part = self.slots.iter().any(|slot| slot.role == Role::Server);
        let placed = place
            .as_ref()
            .is_some_and(|(_, codes)| server_part || *codes >= PLACE_CODES_FOR_A_SCHEME);
        if node_count == 1 || !(has_servers || placed) {
            return None;
        }
        let place = place.map(|(indices, _)| indices).unwrap_or_default();
        let (mut pattern, mut node, mut groups) = (String::new(), String::new(), BTreeMap::new());
        let mut last_field = None;
        for (field, marks) in self.marks.iter().enumerate() {
            for (index, slot) in self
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
                let any = format!(
                    "{class}{}",
                    if slot.distinct().contains("") {
                        '*'
                    } else {
                        '+'
                    }
                );
                if slot.role == Role::Node || place.contains(&index) {
                    let group = format!("n{}", groups.len() + 1);
                    pattern += &format!("(?<{group}>{any})");
                    if let Some(last) = last_field.replace(field).filter(|&last| last != field) {
                        node += &self.marks[last].replace('$', "");
                    }
                    node += &format!("${{{group}}}");
                    groups.insert(index, format!("${{{group}}}"));
                } else {
                    pattern += if slot.role == Role::Server {
                        &any
                    } else {
                        &slot.values[0]
                    };
                }
            }
            pattern += &regex::escape(marks).replace(r"\-", "-");
        }
        Some(Rule {
            provider: "inferred".to_owned(),
            pattern: Rule::compile(&pattern).ok()?,
            scheme: pattern,
            distinctive: false,
            from_user: false,
            node,
            place: Some(place.iter().map(|index| groups[index].as_str()).collect())
                .filter(|_| !place.is_empty()),
        })
    }
}
