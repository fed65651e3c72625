//! Lines up identifiers that are built alike, and cuts them into slots.
//!
//! `ns1.ams.example` and `ns12.fra2.example` have the same punctuation, so they are one family, with
//! the slots `ns`, a number, a word, perhaps a number, and `example`.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;

use foldhash::HashMap;
use rustc_hash::FxHashSet;

use super::shape::fields;

/// Longer names are free text, not a scheme.
const MAX_FIELDS: usize = 12;

/// A place code has at least this many letters, so a prefix is cut off only if so many remain.
const SHORTEST_CODE: usize = 3;

/// An identifier to learn from.
pub(crate) struct Example<'a> {
    pub(crate) shown: &'a str,
    /// The same in lower case, which the slots are cut from.
    pub(crate) lower_case: String,
    pub(crate) support: usize,
    /// The server that gave this identifier.
    pub(crate) server: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Letters,
    Number,
    /// A field that is not letters, then digits, then letters.
    Mixed,
}

pub(super) struct Slot<'a> {
    pub(super) field: usize,
    pub(super) kind: Kind,
    /// One for each member, in lower case. Empty where a member has nothing here.
    pub(super) values: Vec<&'a str>,
    /// For each member, a number that stands for its value.
    pub(super) numbers: Vec<usize>,
    /// The number of distinct values.
    pub(super) variety: usize,
    has_words: bool,
}

/// Numbers some values from zero, so that equal ones get equal numbers.
fn number_distinct<T: Hash + Eq>(values: impl Iterator<Item = T>) -> Vec<usize> {
    let mut numbers = HashMap::default();
    let number = |value| {
        let next = numbers.len();
        *numbers.entry(value).or_insert(next)
    };
    values.map(number).collect()
}

impl<'a> Slot<'a> {
    fn new(field: usize, kind: Kind, values: Vec<&'a str>) -> Self {
        let numbers = match values.iter().all(|value| *value == values[0]) {
            true => vec![0; values.len()],
            false => number_distinct(values.iter()),
        };
        let words = values.iter().filter(|value| value.len() >= 2).count();
        Self {
            field,
            kind,
            has_words: kind == Kind::Letters && 2 * words > values.len(),
            values,
            variety: numbers.iter().max().map_or(0, |last| last + 1),
            numbers,
        }
    }

    pub(super) fn distinct(&self) -> BTreeSet<&'a str> {
        self.values.iter().copied().collect()
    }

    /// The share of its distinct values that are among some words.
    pub(super) fn share_in(&self, words: &FxHashSet<String>) -> f64 {
        let listed = self
            .distinct()
            .into_iter()
            .filter(|&one| words.contains(one));
        listed.count() as f64 / self.variety as f64
    }

    /// Whether it holds words, as opposed to numbers or single letters.
    pub(super) fn has_words(&self) -> bool {
        self.has_words
    }
}

pub(super) struct Family<'a> {
    /// The most seen first.
    pub(super) members: Vec<&'a Example<'a>>,
    /// The punctuation after each field.
    pub(super) marks: Vec<&'a str>,
    /// For some fields, the patterns of further fields that some members have after it.
    pub(super) optional: BTreeMap<usize, BTreeSet<String>>,
    pub(super) slots: Vec<Slot<'a>>,
}

impl Family<'_> {
    pub(super) fn varying_slots(&self) -> impl Iterator<Item = usize> {
        (0..self.slots.len()).filter(|&index| self.slots[index].variety > 1)
    }

    /// For each member, a number that it shares with those that have the same values in some slots.
    pub(super) fn combination_numbers(&self, slots: &[usize]) -> Vec<usize> {
        let combine = |so_far: Vec<usize>, &slot: &usize| {
            number_distinct(so_far.into_iter().zip(&self.slots[slot].numbers))
        };
        slots.iter().fold(vec![0; self.members.len()], combine)
    }

    pub(super) fn combinations(&self, slots: &[usize]) -> usize {
        let last = self.combination_numbers(slots).into_iter().max();
        last.map_or(0, |last| last + 1)
    }

    /// Whether most sites are known to have no number 1 in a counter. Servers are numbered from the start, and
    /// vantage points that all meet the same one of them would not have missed the first.
    pub(super) fn skips_first(&self, site: usize, counter: usize) -> bool {
        let (sites, values) = (&self.slots[site], &self.slots[counter].values);
        let number = |row: usize| values[row].parse::<u64>().unwrap_or(1);
        let mut may_start_at_one = vec![false; sites.variety];
        for (row, member) in self.members.iter().enumerate() {
            may_start_at_one[sites.numbers[row]] |= number(row) <= 1 || member.support == 1;
        }
        2 * may_start_at_one.iter().filter(|&&may| may).count() < sites.variety
    }

    /// One if every name comes with each value of this slot, and zero if each comes with only one.
    pub(super) fn fullness(&self, slot: usize) -> f64 {
        let all: Vec<usize> = self.varying_slots().collect();
        let others: Vec<usize> = self.varying_slots().filter(|&one| one != slot).collect();
        let values_of_a_name = self.combinations(&all) as f64 / self.combinations(&others) as f64;
        (values_of_a_name - 1.0) / (self.slots[slot].variety - 1) as f64
    }
}

/// A field and the punctuation after it.
type Field<'a> = (&'a str, &'a str);

/// The punctuation of a name, and which of its fields are single letters.
type Form<'a> = Vec<(&'a str, bool)>;

#[derive(Default)]
struct Rows<'a> {
    rows: Vec<(&'a Example<'a>, Vec<Field<'a>>)>,
    optional: BTreeMap<usize, BTreeSet<String>>,
}

fn is_letter(text: &str) -> bool {
    text.len() == 1 && !is_number(text)
}

fn is_number(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn form<'a>(fields: &[Field<'a>]) -> Form<'a> {
    fields
        .iter()
        .map(|&(text, marks)| (marks, is_letter(text)))
        .collect()
}

/// The fields without one that is not the first. The field before it takes over its punctuation.
fn without<'a>(fields: &[Field<'a>], dropped: usize) -> Vec<Field<'a>> {
    let mut rest = fields.to_vec();
    rest[dropped - 1].1 = rest.remove(dropped).1;
    rest
}

pub(super) fn families<'a>(examples: &'a [Example<'a>]) -> Vec<Family<'a>> {
    let mut by_form: BTreeMap<Form<'a>, Rows<'a>> = BTreeMap::new();
    for example in examples.iter().filter(|example| example.shown.is_ascii()) {
        let fields = fields(&example.lower_case);
        if fields.len() <= MAX_FIELDS {
            let family = by_form.entry(form(&fields)).or_default();
            family.rows.push((example, fields));
        }
    }
    let mut longest_first = Vec::from_iter(by_form.keys().cloned());
    longest_first.sort_by_key(|form| std::cmp::Reverse(form.len()));
    for form in longest_first {
        fold_optional_field(&mut by_form, &form);
    }
    by_form.into_values().map(Rows::into_family).collect()
}

/// Moves a family into another that differs only by lacking one field, which must be a number, a
/// single letter, or one and the same word.
fn fold_optional_field<'a>(by_form: &mut BTreeMap<Form<'a>, Rows<'a>>, own_form: &Form<'a>) {
    let rows = &by_form[own_form].rows;
    let first = &rows[0].1;
    let pattern_of = |field: usize| {
        let mut values = rows.iter().map(|(_, fields)| fields[field].0);
        match first[field].0 {
            _ if values.clone().all(is_number) => Some(r"\d+".to_owned()),
            word if rows.len() > 1 && values.all(|value| value == word) => Some(word.to_owned()),
            text => is_letter(text).then(|| "[a-z]".to_owned()),
        }
    };
    let agreement = |field: usize| {
        let shorter = without(first, field);
        let other = &by_form.get(&form(&shorter))?.rows[0].1;
        // A word that the shorter names have too is not what they lack.
        let is_in_both = first[field].0.len() > 1
            && !is_number(first[field].0)
            && other.iter().any(|own| own.0 == first[field].0);
        let pairs = || shorter.iter().zip(other).map(|(a, b)| (a.0, b.0));
        let starts_with_digit = |text: &str| text.starts_with(|c: char| c.is_ascii_digit());
        let letters = |text: &'a str| text.trim_end_matches(|c: char| c.is_ascii_digit());
        let same_words = pairs()
            .filter(|(a, b)| !is_number(a) && letters(a) == letters(b))
            .count();
        let is_alike = pairs().all(|(a, b)| starts_with_digit(a) == starts_with_digit(b));
        (is_alike && !is_in_both && 2 * same_words >= shorter.len()).then_some(same_words)
    };
    let candidates =
        (1..first.len()).filter_map(|field| Some((agreement(field)?, field, pattern_of(field)?)));
    let Some((_, field, pattern)) = candidates.max() else {
        return;
    };
    let mark = regex::escape(first[field - 1].1).replace(r"\-", "-");
    let shorter_form = form(&without(first, field));
    let longer = by_form.remove(own_form).unwrap_or_default();
    let shorter = by_form.entry(shorter_form).or_default();
    let before = shorter.optional.entry(field - 1).or_default();
    before.insert(format!("{mark}{pattern}"));
    for (after, patterns) in longer.optional {
        let after = if after >= field { after - 1 } else { after };
        shorter.optional.entry(after).or_default().extend(patterns);
    }
    for (example, fields) in longer.rows {
        shorter.rows.push((example, without(&fields, field)));
    }
}

impl<'a> Rows<'a> {
    fn into_family(mut self) -> Family<'a> {
        self.rows
            .sort_by_key(|(example, _)| std::cmp::Reverse(example.support));
        let marks = Vec::from_iter(self.rows[0].1.iter().map(|field| field.1));
        let mut slots = Vec::new();
        for field in 0..marks.len() {
            let whole = self.rows.iter().map(|(_, fields)| fields[field].0);
            let columns = cut(whole.collect()).into_iter();
            let filled = columns.filter(|(_, values)| values.iter().any(|value| !value.is_empty()));
            slots.extend(filled.map(|(kind, values)| Slot::new(field, kind, values)));
        }
        Family {
            members: self.rows.iter().map(|row| row.0).collect(),
            marks,
            optional: self.optional,
            slots,
        }
    }
}

/// Cuts one field of all members: `dnssyd03a` gives `dns`, `syd`, `03` and `a`.
fn cut<'a>(whole: Vec<&'a str>) -> Vec<(Kind, Vec<&'a str>)> {
    let parts: Option<Vec<_>> = whole.iter().copied().map(three_parts).collect();
    let Some(parts) = parts else {
        return cut_at_constant(&whole).unwrap_or_else(|| vec![(Kind::Mixed, whole)]);
    };
    let first = parts[0][0];
    let is_common = |&length: &usize| {
        parts.iter().all(|[lead, ..]| {
            lead.len() >= length + SHORTEST_CODE && lead.starts_with(&first[..length])
        })
    };
    let varies = parts.iter().any(|[lead, ..]| *lead != first);
    let longest = (2..first.len()).rev().find(is_common);
    let prefix = longest.filter(|_| varies).unwrap_or(0);
    let column = |part: &dyn Fn(&[&'a str; 3]) -> &'a str| Vec::from_iter(parts.iter().map(part));
    vec![
        (Kind::Letters, column(&|part| &part[0][..prefix])),
        (Kind::Letters, column(&|part| &part[0][prefix..])),
        (Kind::Number, column(&|part| part[1])),
        (Kind::Letters, column(&|part| part[2])),
    ]
}

/// Cuts fields such as `87m362` or `ns1r12`, which end in the same letters and a number. Others are hashes.
fn cut_at_constant<'a>(whole: &[&'a str]) -> Option<Vec<(Kind, Vec<&'a str>)>> {
    let split =
        |text: &&'a str| text.split_at(text.trim_end_matches(|c: char| c.is_ascii_digit()).len());
    let (starts, numbers): (Vec<_>, Vec<_>) = whole.iter().map(split).unzip();
    let letters = |start: &&'a str| three_parts(start).map(|parts| parts[2]);
    let first = letters(&starts[0])?;
    let is_constant = starts.len() > 2
        && !first.is_empty()
        && starts.iter().all(|start| letters(start) == Some(first));
    is_constant.then(|| [cut(starts), vec![(Kind::Number, numbers)]].concat())
}

/// `ams1f` gives `ams`, `1` and `f`. Any of them may be empty.
fn three_parts(field: &str) -> Option<[&str; 3]> {
    let is_digit = |c: char| c.is_ascii_digit();
    let (lead, rest) = field.split_at(field.find(is_digit).unwrap_or(field.len()));
    let (number, tail) = rest.split_at(rest.find(|c| !is_digit(c)).unwrap_or(rest.len()));
    (!tail.contains(is_digit)).then_some([lead, number, tail])
}
