//! Whether an identifier looks like the service's own.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::shape::words;
use super::traits::{Spread, Trait, Traits};
use super::{Name, Names};
use crate::discovery::Service;
use crate::discovery::sighting::Support;
use crate::discovery::thresholds::{
    CORROBORATED, EXCEPTION_SHARE, NAMES_FOR_A_SCHEME, OWN_STYLE_SHARE,
};
use crate::discovery::vocabulary::VOCABULARY;
use crate::model::Gazetteer;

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

/// How each of a service's names fits the others.
pub(crate) struct Scheme {
    /// In the order of [`Names::all`].
    pub(crate) fits: Vec<Fit>,
    pub(crate) provider: Option<String>,
    /// The words that nearly every vantage point saw.
    pub(crate) shared_words: Vec<String>,
}

struct Census<'a> {
    traits: &'a Traits,
    /// Common words that name a site. Anyone in that town may have them in a name.
    site_words: BTreeSet<&'a str>,
    /// The words that nearly every vantage point saw, in the order of the alphabet.
    shared_words: Vec<&'a str>,
    /// Nearly all vantage points see names in one domain, and it has no site in it.
    has_one_domain: bool,
    /// Many vantage points see names that a rule reads.
    is_ruled: bool,
}

impl Scheme {
    pub(crate) fn of(service: &Service<'_>, names: &Names<'_>, gazetteer: &Gazetteer) -> Self {
        let traits = Traits::count(service, names);
        let census = Census::take(&traits, names.all.len(), gazetteer);
        let like_resolvers =
            Vec::from_iter((0..names.all.len()).map(|name| sounds_like_a_resolver(&traits, name)));
        let fit = |(number, name)| census.fit(number, name, like_resolvers[number]);
        let mut fits = Vec::from_iter(names.all.iter().enumerate().map(fit));
        let (mut agreeing, mut voting) = (Support::default(), Support::default());
        for (index, sighting) in service.sightings.iter().enumerate() {
            let said = names.said_in(index);
            if sighting.is_anonymous() || said.iter().any(|&name| !fits[name].is_alien()) {
                agreeing.add(sighting.point);
            }
            if sighting.is_anonymous() || said.iter().any(|&name| !like_resolvers[name]) {
                voting.add(sighting.point);
            }
        }
        let consensus =
            agreeing.count as f64 >= (1.0 - EXCEPTION_SHARE.get()) * voting.count as f64;
        let resolvers_are_few = 2 * voting.count > traits.answered;
        let mostly_anonymous =
            (traits.named as f64) < EXCEPTION_SHARE.get() * traits.answered as f64;
        let established = mostly_anonymous
            || fits.contains(&Fit::Rule)
            || fits.iter().filter(|fit| !fit.is_alien()).count() >= NAMES_FOR_A_SCHEME.count();
        for ((fit, name), is_like_a_resolver) in fits.iter_mut().zip(&names.all).zip(like_resolvers)
        {
            if fit.is_alien() && resolvers_are_few && is_like_a_resolver {
                continue;
            }
            if fit.is_alien() && (!consensus || name.identifier.text().is_none()) {
                // Interceptors answer in text; a binary NSID is an operator's choice.
                *fit = if name.label.is_some() {
                    Fit::Rule
                } else {
                    Fit::Shape
                };
            } else if *fit == Fit::Foreign && !established && !is_like_a_resolver {
                *fit = if census.is_enough(name.support) {
                    Fit::Shape
                } else {
                    Fit::Odd
                };
            }
        }
        Self {
            fits,
            shared_words: census
                .shared_words
                .iter()
                .map(ToString::to_string)
                .collect(),
            provider: census.provider(names),
        }
    }
}

fn sounds_like_a_resolver(traits: &Traits, name: usize) -> bool {
    let words = traits.of(name).filter_map(word_of);
    words.clone().eq(["dns"])
        || words
            .into_iter()
            .any(|word| VOCABULARY.resolver.contains(word))
}

fn word_of(spread: &Spread) -> Option<&str> {
    match &spread.what {
        Trait::Word(word) => Some(word),
        _ => None,
    }
}

impl<'a> Census<'a> {
    fn take(traits: &'a Traits, names: usize, gazetteer: &Gazetteer) -> Self {
        let mut census = Self {
            traits,
            site_words: BTreeSet::new(),
            shared_words: Vec::new(),
            has_one_domain: false,
            is_ruled: false,
        };
        census.site_words = census.find_site_words(names, gazetteer);
        let everywhere = Vec::from_iter(
            traits
                .all
                .iter()
                .filter(|spread| census.is_seen_by_nearly_all(spread)),
        );
        let is_no_site = |word: &&str| !census.site_words.contains(word);
        census.has_one_domain = everywhere.iter().any(|spread| {
            matches!(&spread.what, Trait::Domain(domain) if words(domain).iter().all(is_no_site))
        });
        census.shared_words = everywhere
            .into_iter()
            .filter_map(word_of)
            .filter(is_no_site)
            .collect();
        census.shared_words.sort_unstable();
        census.is_ruled = traits
            .all
            .iter()
            .any(|spread| matches!(spread.what, Trait::Provider(_)) && census.is_common(spread));
        census
    }

    /// A word is a site's if most names of the same form lack it, or if it is the code of a large city.
    fn find_site_words(&self, names: usize, gazetteer: &Gazetteer) -> BTreeSet<&'a str> {
        // For each word and form: the names that have both, the word, and the form.
        let mut together = HashMap::<(&str, &Trait), [usize; 3]>::default();
        for own in (0..names).map(|name| self.traits.of(name)) {
            let form = own
                .clone()
                .find(|spread| matches!(spread.what, Trait::RoughShape(_)));
            for spread in own.filter(|spread| self.is_common(spread)) {
                if let Some((word, form)) = word_of(spread).zip(form) {
                    together
                        .entry((word, &form.what))
                        .or_insert([0, spread.names, form.names])[0] += 1;
                }
            }
        }
        let mut is_operators = BTreeMap::<&str, bool>::new();
        for ((word, _), [both, with_word, with_form]) in together {
            *is_operators.entry(word).or_default() |=
                with_word == 1 || both > 1 && 2 * both > with_form;
        }
        let is_city = |word: &str| {
            !VOCABULARY.generic.contains(word)
                && word.len() == 3
                && gazetteer
                    .find(word)
                    .is_some_and(|found| found.serves_a_city())
        };
        is_operators.retain(|word, is_operators| !*is_operators || is_city(word));
        is_operators.into_keys().collect()
    }

    fn is_enough(&self, vantage_points: usize) -> bool {
        vantage_points > CORROBORATED
            && vantage_points as f64 >= OWN_STYLE_SHARE.get() * self.traits.answered as f64
    }

    fn is_common(&self, spread: &Spread) -> bool {
        let several = spread.names > 1 || matches!(spread.what, Trait::Provider(_));
        self.is_enough(spread.vantage_points.count)
            && (several || self.is_too_many_to_be_intercepted(spread.vantage_points.count))
    }

    /// One provider's resolver, or one masquerader, may well have a tenth of the vantage points.
    fn is_too_many_to_be_intercepted(&self, vantage_points: usize) -> bool {
        vantage_points as f64 > EXCEPTION_SHARE.get() * self.traits.answered as f64
    }

    fn fit(&self, number: usize, name: &Name<'_>, is_like_a_resolver: bool) -> Fit {
        let shared_words = &self.shared_words;
        let mut shared_letters = 0;
        let (mut telling_word, mut usual_shape, mut usual_rough_shape) = (false, false, false);
        for spread in self
            .traits
            .of(number)
            .filter(|spread| self.is_common(spread))
        {
            match &spread.what {
                Trait::Provider(_) => return Fit::Rule,
                Trait::Domain(_) => {}
                Trait::Shape(_) => usual_shape = true,
                // One server's start has its site in it, and anyone in that town may start so too.
                Trait::Start(_) => usual_shape |= spread.names >= NAMES_FOR_A_SCHEME.count(),
                Trait::RoughShape(_) => usual_rough_shape = true,
                Trait::Word(word) => {
                    shared_letters += if shared_words.contains(&word.as_str()) {
                        word.len()
                    } else {
                        0
                    };
                    telling_word |= word.len() >= 3
                        && !self.site_words.contains(word.as_str())
                        && spread.names >= NAMES_FOR_A_SCHEME.count()
                        && !VOCABULARY.generic.contains(word.as_str());
                }
            }
        }
        let all_letters: usize = shared_words.iter().map(|word| word.len()).sum();
        let has_the_words = telling_word || (all_letters >= 3 && 2 * shared_letters > all_letters);
        let by_words = has_the_words && !self.belies_the_words(number);
        // A name of one word has nothing to share, so another word is as good as any.
        let no_wording =
            shared_words.is_empty() || shared_words.len() == 1 && !name.shown.contains(['.', '-']);
        match &name.label {
            Some(label) if label.rule.from_user => Fit::Rule,
            Some(label) if label.rule.distinctive => Fit::OtherProvider,
            _ if self.is_enough(name.support)
                && self.is_too_many_to_be_intercepted(name.support) =>
            {
                if by_words {
                    Fit::Words
                } else {
                    Fit::Shape
                }
            }
            _ if by_words => Fit::Words,
            _ if (is_like_a_resolver && shared_letters == 0) || name.is_constant() => Fit::Foreign,
            _ if usual_shape || (usual_rough_shape && no_wording && !self.is_ruled) => Fit::Shape,
            _ => Fit::Foreign,
        }
    }

    /// Whether a name is another's although it has the service's words: it is in a rare domain where nearly
    /// all names have one domain, or it alone calls itself a resolver.
    fn belies_the_words(&self, name: usize) -> bool {
        let mut rare = self
            .traits
            .of(name)
            .filter(|spread| !self.is_common(spread));
        rare.any(|spread| match &spread.what {
            Trait::Domain(_) => self.has_one_domain,
            Trait::Word(word) => VOCABULARY.resolver.contains(word.as_str()),
            _ => false,
        })
    }

    fn is_seen_by_nearly_all(&self, spread: &Spread) -> bool {
        let vantage_points = spread.vantage_points.count;
        self.is_enough(vantage_points)
            && vantage_points as f64 >= (1.0 - EXCEPTION_SHARE.get()) * self.traits.named as f64
    }

    /// The provider whose rules read what most vantage points saw.
    fn provider(&self, names: &Names<'_>) -> Option<String> {
        let labels = || names.all.iter().filter_map(|name| name.label.as_ref());
        let providers = self
            .traits
            .all
            .iter()
            .filter_map(|spread| match &spread.what {
                Trait::Provider(provider) => Some((provider, spread.vantage_points.count)),
                _ => None,
            });
        let (provider, vantage_points) = providers.min_by_key(|&(_, count)| Reverse(count))?;
        if 2 * vantage_points <= self.traits.named
            || (self.traits.named as f64) < EXCEPTION_SHARE.get() * self.traits.answered as f64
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
