//! Whether an identifier looks like the service's own.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::shape::{rough_shape, shape, words};
use super::{Name, Names};
use crate::discovery::Service;
use crate::discovery::sighting::Support;
use crate::discovery::thresholds::{CORROBORATED, EXCEPTION_SHARE, OWN_STYLE_SHARE};
use crate::model::Gazetteer;

/// With fewer names than this, what they share may be chance.
const NAMES_FOR_A_SCHEME: usize = 3;

/// Words that anyone's servers have in their names.
const GENERIC_WORDS: [&str; 14] = [
    "dns",
    "com",
    "net",
    "org",
    "srv",
    "server",
    "host",
    "node",
    "local",
    "localdomain",
    "auth",
    "anycast",
    "prod",
    "nic",
];

/// Words that mark a resolver, a home router or an unconfigured machine.
const RESOLVER_WORDS: [&str; 20] = [
    "localhost",
    "localdomain",
    "lan",
    "home",
    "dnsmasq",
    "unbound",
    "resolver",
    "recursor",
    "cache",
    "proxy",
    "router",
    "gateway",
    "firewall",
    "openwrt",
    "pihole",
    "pfsense",
    "mikrotik",
    "fritz",
    "eero",
    "cpe",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fit {
    /// A rule of the service's provider reads it.
    Rule,
    /// It has the words that the service's names share.
    Words,
    /// It has their form, or they have none.
    Shape,
    /// It is unlike the others, which are too few to call a scheme.
    Odd,
    Foreign,
    /// A rule of some other provider reads it.
    OtherProvider,
}

impl Fit {
    /// The name alone shows that the service gave it.
    pub(crate) fn vouches(self) -> bool {
        matches!(self, Self::Rule | Self::Words)
    }

    pub(crate) fn is_alien(self) -> bool {
        matches!(self, Self::Odd | Self::Foreign | Self::OtherProvider)
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Trait {
    Provider(String),
    Shape(String),
    RoughShape(String),
    Word(String),
    /// The last two labels of a host name.
    Domain(String),
}

fn traits(name: &Name<'_>) -> Vec<Trait> {
    let lower = name.shown.to_lowercase();
    let provider = name
        .label
        .as_ref()
        .map(|label| Trait::Provider(label.rule.provider.clone()));
    let words = words(&lower)
        .into_iter()
        .map(|word| Trait::Word(word.to_owned()));
    let shapes = [
        Trait::Shape(shape(&lower)),
        Trait::RoughShape(rough_shape(&lower)),
    ];
    let domain = lower.rmatch_indices('.').nth(1);
    let domain = domain.map(|(dot, _)| Trait::Domain(lower[dot + 1..].to_owned()));
    words.chain(shapes).chain(provider).chain(domain).collect()
}

/// The vantage points and the names that show a trait.
#[derive(Default)]
struct Spread {
    vantage_points: Support,
    names: usize,
}

/// How each of a service's names fits the others.
pub(crate) struct Scheme {
    /// In the order of [`Names::all`].
    pub(crate) fits: Vec<Fit>,
    pub(crate) provider: Option<String>,
    /// The words that nearly every vantage point saw.
    pub(crate) shared_words: Vec<String>,
}

struct Census {
    traits: BTreeMap<Trait, usize>,
    spreads: Vec<Spread>,
    /// Common words that name a site. Anyone in that town may have them in a name.
    site_words: BTreeSet<String>,
    /// Nearly all vantage points see names in one domain, and it has no site in it.
    has_one_domain: bool,
    /// The vantage points that got an answer, and those of them that got a name.
    answered: usize,
    named: usize,
}

impl Scheme {
    pub(crate) fn of(service: &Service<'_>, names: &Names<'_>, gazetteer: &Gazetteer) -> Self {
        let own_traits: Vec<Vec<Trait>> = names.all.iter().map(traits).collect();
        let mut census = Census::take(service, names, &own_traits);
        census.site_words = site_words(&own_traits, &census, gazetteer);
        census.has_one_domain = census.traits.keys().any(|found| match found {
            Trait::Domain(domain) => {
                census.is_seen_by_nearly_all(found) && words(domain).iter().all(|&word| !census.site_words.contains(word))
            }
            _ => false,
        });
        let shared_words = census.shared_words();
        let mut fits: Vec<Fit> = (names.all.iter().zip(&own_traits))
            .map(|(name, traits)| census.fit(name, traits, &shared_words))
            .collect();
        let (mut agreeing, mut voting) = (Support::default(), Support::default());
        for sighting in &service.sightings {
            let fitting = |identifier| !fits[names.number(identifier)].is_alien();
            let plain = |identifier| !sounds_like_a_resolver(&own_traits[names.number(identifier)]);
            if sighting.is_anonymous() || sighting.identifiers.iter().any(fitting) {
                agreeing.add(sighting.point);
            }
            if sighting.is_anonymous() || sighting.identifiers.iter().any(plain) {
                voting.add(sighting.point);
            }
        }
        let consensus =
            agreeing.count as f64 >= (1.0 - EXCEPTION_SHARE.get()) * voting.count as f64;
        let resolvers_are_few = 2 * voting.count > census.answered;
        let mostly_anonymous =
            (census.named as f64) < EXCEPTION_SHARE.get() * census.answered as f64;
        let established = mostly_anonymous
            || fits.contains(&Fit::Rule)
            || fits.iter().filter(|fit| !fit.is_alien()).count() >= NAMES_FOR_A_SCHEME;
        for ((fit, name), traits) in fits.iter_mut().zip(&names.all).zip(&own_traits) {
            if fit.is_alien() && resolvers_are_few && sounds_like_a_resolver(traits) {
                continue;
            }
            if fit.is_alien() && (!consensus || name.identifier.text().is_none()) {
                // Interceptors answer in text; a binary NSID is an operator's choice.
                *fit = if name.label.is_some() {
                    Fit::Rule
                } else {
                    Fit::Shape
                };
            } else if *fit == Fit::Foreign && !established && !sounds_like_a_resolver(traits) {
                *fit = if census.is_enough(name.support) {
                    Fit::Shape
                } else {
                    Fit::Odd
                };
            }
        }
        Self {
            fits,
            shared_words: shared_words.into_iter().map(str::to_owned).collect(),
            provider: census.provider(names),
        }
    }
}

/// A word is a site's if most names of the same form lack it, or if it is the code of a large city.
fn site_words(
    own_traits: &[Vec<Trait>],
    census: &Census,
    gazetteer: &Gazetteer,
) -> BTreeSet<String> {
    let mut together = BTreeMap::<(&str, &Trait), usize>::new();
    for traits in own_traits {
        let form = traits
            .iter()
            .find(|found| matches!(found, Trait::RoughShape(_)));
        for found in traits.iter().filter(|found| census.is_common(found)) {
            if let (Trait::Word(word), Some(form)) = (found, form) {
                *together.entry((word, form)).or_default() += 1;
            }
        }
    }
    let mut is_operators = BTreeMap::<&str, bool>::new();
    for ((word, form), names) in together {
        let of_form = census.spread(form).names;
        *is_operators.entry(word).or_default() |= names > 1 && 2 * names > of_form;
    }
    let is_city = |word: &str| {
        !GENERIC_WORDS.contains(&word)
            && word.len() == 3
            && gazetteer
                .find(word)
                .is_some_and(|found| gazetteer.serves_a_city(found))
    };
    let is_site = |&(word, is_operators): &(&str, bool)| {
        let names = census.spread(&Trait::Word(word.to_owned())).names;
        names > 1 && !is_operators || is_city(word)
    };
    is_operators
        .into_iter()
        .filter(is_site)
        .map(|(word, _)| word.to_owned())
        .collect()
}

fn sounds_like_a_resolver(traits: &[Trait]) -> bool {
    let only_dns = matches!(traits, [Trait::Word(word), Trait::Shape(_), ..] if word == "dns");
    only_dns
        || (traits.iter()).any(
            |found| matches!(found, Trait::Word(word) if RESOLVER_WORDS.contains(&word.as_str())),
        )
}

impl Census {
    fn take(service: &Service<'_>, names: &Names<'_>, own_traits: &[Vec<Trait>]) -> Self {
        let (mut traits, mut spreads) = (BTreeMap::new(), Vec::<Spread>::new());
        let mut numbered: Vec<Vec<usize>> = Vec::new();
        for own in own_traits {
            let number = |found: &Trait| {
                let number = *traits.entry(found.clone()).or_insert(spreads.len());
                spreads.resize_with(traits.len(), Spread::default);
                spreads[number].names += 1;
                number
            };
            numbered.push(own.iter().map(number).collect());
        }
        let (mut answered, mut named) = (Support::default(), Support::default());
        for sighting in &service.sightings {
            if sighting.is_anonymous() {
                answered.add(sighting.point);
            }
            for identifier in sighting.identifiers {
                answered.add(sighting.point);
                named.add(sighting.point);
                for &number in &numbered[names.number(identifier)] {
                    spreads[number].vantage_points.add(sighting.point);
                }
            }
        }
        Self {
            traits,
            spreads,
            site_words: BTreeSet::new(),
            has_one_domain: false,
            answered: answered.count,
            named: named.count,
        }
    }

    fn is_enough(&self, vantage_points: usize) -> bool {
        vantage_points > CORROBORATED
            && vantage_points as f64 >= OWN_STYLE_SHARE.get() * self.answered as f64
    }

    fn spread(&self, found: &Trait) -> &Spread {
        &self.spreads[self.traits[found]]
    }

    fn is_common(&self, found: &Trait) -> bool {
        let spread = self.spread(found);
        let several = spread.names > 1 || matches!(found, Trait::Provider(_));
        self.is_enough(spread.vantage_points.count)
            && (several || self.is_too_many_to_be_intercepted(spread.vantage_points.count))
    }

    /// One provider's resolver, or one masquerader, may well have a tenth of the vantage points.
    fn is_too_many_to_be_intercepted(&self, vantage_points: usize) -> bool {
        vantage_points as f64 > EXCEPTION_SHARE.get() * self.answered as f64
    }

    /// The words that nearly every vantage point saw.
    fn shared_words(&self) -> Vec<&str> {
        let shared = self.traits.keys().filter_map(|found| match found {
            Trait::Word(word) if self.is_seen_by_nearly_all(found) && !self.site_words.contains(word) => Some(word.as_str()),
            _ => None,
        });
        shared.collect()
    }

    fn fit(&self, name: &Name<'_>, traits: &[Trait], shared_words: &[&str]) -> Fit {
        let mut shared_letters = 0;
        let (mut telling_word, mut usual_shape, mut usual_rough_shape) = (false, false, false);
        for found in traits.iter().filter(|found| self.is_common(found)) {
            match found {
                Trait::Provider(_) => return Fit::Rule,
                Trait::Domain(_) => {}
                Trait::Shape(_) => usual_shape = true,
                Trait::RoughShape(_) => usual_rough_shape = true,
                Trait::Word(word) => {
                    shared_letters += if shared_words.contains(&word.as_str()) {
                        word.len()
                    } else {
                        0
                    };
                    telling_word |= word.len() >= 3
                        && !self.site_words.contains(word)
                        && self.spread(found).names >= NAMES_FOR_A_SCHEME
                        && !GENERIC_WORDS.contains(&word.as_str());
                }
            }
        }
        let all_letters: usize = shared_words.iter().map(|word| word.len()).sum();
        let has_the_words = telling_word || (all_letters >= 3 && 2 * shared_letters > all_letters);
        let by_words = has_the_words && !self.belies_the_words(traits);
        // A name of one word has nothing to share, so another word is as good as any.
        let no_wording =
            shared_words.is_empty() || shared_words.len() == 1 && !name.shown.contains(['.', '-']);
        let ruled = self
            .traits
            .keys()
            .take_while(|found| matches!(found, Trait::Provider(_)))
            .any(|found| self.is_common(found));
        match &name.label {
            Some(label) if label.rule.from_user => Fit::Rule,
            Some(label) if label.rule.distinctive => Fit::OtherProvider,
            _ if self.is_enough(name.support) && self.is_too_many_to_be_intercepted(name.support) => {
                if by_words {
                    Fit::Words
                } else {
                    Fit::Shape
                }
            }
            _ if by_words => Fit::Words,
            _ if (sounds_like_a_resolver(traits) && shared_letters == 0) || name.is_constant() => {
                Fit::Foreign
            }
            _ if usual_shape || (usual_rough_shape && no_wording && !ruled) => Fit::Shape,
            _ => Fit::Foreign,
        }
    }

    /// Whether a name is another's although it has the service's words: it is in a rare domain where nearly
    /// all names have one domain, or it alone calls itself a resolver.
    fn belies_the_words(&self, traits: &[Trait]) -> bool {
        let is_rare = |found: &&Trait| !self.is_common(found);
        traits.iter().filter(is_rare).any(|found| match found {
            Trait::Domain(_) => self.has_one_domain,
            Trait::Word(word) => RESOLVER_WORDS.contains(&word.as_str()),
            _ => false,
        })
    }

    fn is_seen_by_nearly_all(&self, found: &Trait) -> bool {
        let vantage_points = self.spread(found).vantage_points.count;
        self.is_enough(vantage_points)
            && vantage_points as f64 >= (1.0 - EXCEPTION_SHARE.get()) * self.named as f64
    }

    /// The provider whose rules read what most vantage points saw.
    fn provider(&self, names: &Names<'_>) -> Option<String> {
        let labels = || names.all.iter().filter_map(|name| name.label.as_ref());
        let vantage_points = |provider: &str| {
            self.spread(&Trait::Provider(provider.to_owned()))
                .vantage_points
                .count
        };
        let provider = labels()
            .map(|label| &label.rule.provider)
            .min_by_key(|provider| Reverse(vantage_points(provider)))?;
        if 2 * vantage_points(provider) <= self.named
            || (self.named as f64) < EXCEPTION_SHARE.get() * self.answered as f64
        {
            return None;
        }
        let distinctive =
            labels().any(|label| label.rule.provider == *provider && label.rule.distinctive);
        Some(if distinctive {
            provider.clone()
        } else {
            format!("{provider} or a lookalike")
        })
    }
}
