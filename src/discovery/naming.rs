//! Reads identifiers: by rule where there is one, and by likeness to the others where there is none.

mod family;
mod infer;
mod likeness;
mod memory;
mod priors;
mod scheme;
mod shape;
mod traits;

use std::sync::Arc;

use rustc_hash::FxHashMap;

pub(super) use family::Example;
pub(super) use infer::{infer, never_names_a_node};
pub(crate) use likeness::Likeness;
pub(crate) use memory::KnownLabels;
pub(crate) use scheme::{Fit, Scheme};
pub(crate) use shape::signature;

use super::sighting::Support;
use super::vocabulary::VOCABULARY;
use super::{Knowledge, Service};
use crate::model::{Gazetteer, Identifier, Reading, Rule};

/// A node's name according to a rule.
#[derive(Clone, Debug)]
pub(crate) struct Label<'a> {
    pub(crate) rule: &'a Rule,
    pub(crate) reading: Arc<Reading>,
}

impl<'a> Label<'a> {
    /// The first rule that reads the identifier.
    pub(crate) fn find(rules: &'a [Rule], shown: &str) -> Option<Self> {
        rules.iter().find_map(|rule| {
            Some(Self {
                rule,
                reading: Arc::new(rule.read(shown)?),
            })
        })
    }

    /// Equal keys are one node.
    pub(crate) fn key(&self) -> (&'a str, &str) {
        (&self.rule.provider, &self.reading.node)
    }
}

/// One of a service's identifiers.
#[derive(Debug)]
pub(crate) struct Name<'a> {
    pub(crate) identifier: &'a Identifier,
    pub(crate) shown: String,
    /// The vantage points that saw it.
    pub(crate) support: usize,
    pub(crate) label: Option<Label<'a>>,
}

impl Name<'_> {
    /// Some resolvers are known only by the address that they ask from.
    pub(crate) fn address(&self) -> Option<std::net::IpAddr> {
        let ends_like_one =
            self.shown.ends_with(|c: char| c.is_ascii_digit()) || self.shown.contains(':');
        ends_like_one.then(|| self.shown.parse().ok())?
    }

    /// The address that the name is or holds, as in a cloud's `ip-10-1-0-17`, and the rest of the name.
    pub(crate) fn address_within(&self) -> Option<(std::net::IpAddr, String)> {
        if let Some(address) = self.address() {
            return Some((address, String::new()));
        }
        let (host, domain) = self.shown.split_once('.').unwrap_or((&self.shown, ""));
        let (dash, _) = host.rmatch_indices('-').nth(2)?;
        let start = host[..dash].rfind('-').map_or(0, |before| before + 1);
        let address = host[start..].replace('-', ".").parse().ok()?;
        Some((address, format!("{}.{domain}", &host[..start])))
    }

    pub(crate) fn is_constant(&self) -> bool {
        VOCABULARY
            .constants
            .iter()
            .any(|constant| self.shown.eq_ignore_ascii_case(constant))
    }
}

/// A service's identifiers, sorted and numbered.
pub(crate) struct Names<'a> {
    pub(crate) all: Vec<Name<'a>>,
    numbers: FxHashMap<&'a Identifier, usize>,
    /// The numbers of each sighting's names in turn, and where those of each sighting start.
    said: Vec<usize>,
    starts: Vec<usize>,
}

impl<'a> Names<'a> {
    pub(crate) fn of(service: &Service<'a>, knowledge: &Knowledge<'a>) -> Self {
        let mut support: FxHashMap<&Identifier, Support> = FxHashMap::default();
        for sighting in &service.sightings {
            for identifier in sighting.identifiers {
                support.entry(identifier).or_default().add(sighting.point);
            }
        }
        let mut all: Vec<Name<'a>> = (support.into_iter())
            .map(|(identifier, support)| {
                let shown = identifier
                    .text()
                    .map_or_else(|| identifier.to_string(), str::to_owned);
                Name {
                    identifier,
                    support: support.count,
                    label: knowledge.label(identifier),
                    shown,
                }
            })
            .collect();
        all.sort_unstable_by_key(|name| name.identifier);
        drop_chance_matches(&mut all, knowledge.gazetteer);
        let numbers: FxHashMap<_, _> = all
            .iter()
            .enumerate()
            .map(|(number, name)| (name.identifier, number))
            .collect();
        let (mut said, mut starts) = (Vec::new(), vec![0]);
        for sighting in &service.sightings {
            said.extend(
                sighting
                    .identifiers
                    .iter()
                    .map(|identifier| numbers[identifier]),
            );
            starts.push(said.len());
        }
        Self {
            all,
            numbers,
            said,
            starts,
        }
    }

    /// The numbers of a sighting's identifiers.
    pub(crate) fn said_in(&self, sighting: usize) -> &[usize] {
        &self.said[self.starts[sighting]..self.starts[sighting + 1]]
    }

    pub(crate) fn get(&self, identifier: &Identifier) -> Option<&Name<'a>> {
        self.numbers
            .get(identifier)
            .map(|&number| &self.all[number])
    }
}

/// Any three capitals fit Cloudflare's rule. So a plain style counts only if most of its codes are places.
fn drop_chance_matches(names: &mut [Name<'_>], gazetteer: &Gazetteer) {
    let mut balance: FxHashMap<&str, i32> = FxHashMap::default();
    for label in names
        .iter()
        .filter_map(|name| name.label.as_ref())
        .filter(|label| !label.rule.distinctive && !label.rule.from_user)
    {
        if let Some(code) = &label.reading.place {
            let is_place = gazetteer
                .find(code)
                .is_some_and(|found| code.len() > 3 || found.serves_a_city());
            *balance.entry(&label.rule.scheme).or_default() += if is_place { 1 } else { -1 };
        }
    }
    for name in names {
        name.label.take_if(|label| {
            balance
                .get(label.rule.scheme.as_str())
                .is_some_and(|&balance| balance <= 0)
        });
    }
}
