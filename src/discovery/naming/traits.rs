//! The traits of a service's names, such as their words and shapes, and how widely each is seen.

use std::cell::RefCell;
use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::Names;
use super::memory::MAX_NAMES;
use super::shape::{rough_shape, shape, words};
use crate::discovery::Service;
use crate::discovery::sighting::Support;
use crate::model::Memo;

#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Trait {
    Provider(String),
    Shape(String),
    RoughShape(String),
    Word(String),
    /// The last two labels of a host name.
    Domain(String),
    /// The first two labels of a longer one.
    Start(String),
}

thread_local! {
    /// In a survey, hundreds of services have the same servers.
    static KNOWN: RefCell<Memo<Arc<[Trait]>>> = RefCell::new(Memo::new(MAX_NAMES));
}

fn of_text(shown: &str) -> Arc<[Trait]> {
    KNOWN.with_borrow_mut(|known| known.read(shown, read))
}

fn read(shown: &str) -> Arc<[Trait]> {
    let lower = shown.to_lowercase();
    let words = words(&lower)
        .into_iter()
        .map(|word| Trait::Word(word.to_owned()));
    // A node with one server may leave out that server's number, as `m-ktm` beside `m-ory-1` does.
    let shape = shape(&lower);
    let unnumbered = shape.strip_suffix("-#").filter(|rest| rest.contains('-'));
    let shapes = [
        Trait::Shape(unnumbered.unwrap_or(&shape).to_owned()),
        Trait::RoughShape(rough_shape(&lower)),
    ];
    let domain = lower.rmatch_indices('.').nth(1);
    let domain = domain.map(|(dot, _)| Trait::Domain(lower[dot + 1..].to_owned()));
    let start = lower
        .match_indices('.')
        .nth(1)
        .map(|(dot, _)| Trait::Start(lower[..dot].to_owned()));
    words.chain(shapes).chain(domain).chain(start).collect()
}

/// A trait, with the vantage points and the names that show it.
pub(super) struct Spread {
    pub(super) what: Trait,
    pub(super) vantage_points: Support,
    pub(super) names: usize,
}

pub(super) struct Traits {
    pub(super) all: Vec<Spread>,
    /// For each name, indices into `all`.
    of_names: Vec<SmallVec<[usize; 10]>>,
    /// The vantage points that got an answer, and those of them that got a name.
    pub(super) answered: usize,
    pub(super) named: usize,
}

impl Traits {
    pub(super) fn count(service: &Service<'_>, names: &Names<'_>) -> Self {
        let provider = |name: &super::Name<'_>| {
            Some(Trait::Provider(name.label.as_ref()?.rule.provider.clone()))
        };
        let own = Vec::from_iter(
            names
                .all
                .iter()
                .map(|name| (of_text(&name.shown), provider(name))),
        );
        let mut numbers = HashMap::<&Trait, usize>::default();
        let mut all = Vec::<Spread>::new();
        let mut of_names = Vec::with_capacity(own.len());
        for (written, provider) in &own {
            let mut indices = SmallVec::<[usize; 10]>::new();
            for found in written.iter().chain(provider) {
                let number = *numbers.entry(found).or_insert_with(|| {
                    all.push(Spread {
                        what: found.clone(),
                        vantage_points: Support::default(),
                        names: 0,
                    });
                    all.len() - 1
                });
                all[number].names += 1;
                indices.push(number);
            }
            of_names.push(indices);
        }
        let (mut answered, mut named) = (Support::default(), Support::default());
        for (index, sighting) in service.sightings.iter().enumerate() {
            if sighting.is_anonymous() {
                answered.add(sighting.point);
            }
            for &name in names.said_in(index) {
                answered.add(sighting.point);
                named.add(sighting.point);
                for &number in &of_names[name] {
                    all[number].vantage_points.add(sighting.point);
                }
            }
        }
        Self {
            all,
            of_names,
            answered: answered.count,
            named: named.count,
        }
    }

    pub(super) fn of(&self, name: usize) -> impl Iterator<Item = &Spread> + Clone {
        self.of_names[name].iter().map(|&number| &self.all[number])
    }
}
