//! Removes from identifiers what varies with the query or the client, and so names nothing.
//!
//! One result cannot show that, so this looks at all results for a service. RFC 5001 lets an NSID be
//! a counter or a nonce, and a debugging answer may say `server r1.ams source 192.0.2.7:40131`.
//!
//! Each identifier is cut into words. Those that nearly all results have, such as `server` and `source`,
//! are keys, and the others are values. If some value is the client's address or is new each time, only
//! the values that can be names are kept.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use tracing::debug;

use super::{Identifier, Observation};

/// A pattern holds if at most one result in this many is an exception.
const RESULTS_PER_EXCEPTION: usize = 10;

/// One vantage point does not reach a new server this many times in a row.
const FEW_RESULTS: usize = 5;

/// Nor do this many results each come from a server of their own that has a binary NSID, or a long
/// number after its name.
const MANY_RESULTS: usize = 20;

/// Servers may well be named by a hash alone. So many without a repeat would take thousands of them.
const RESULTS_WITH_HASHES: usize = 100;

/// Servers are numbered with fewer digits than this.
const DIGITS_OF_A_NONCE: usize = 6;

fn is_nearly_all(part: usize, whole: usize) -> bool {
    whole.saturating_sub(part) * RESULTS_PER_EXCEPTION <= whole
}

/// How often each of a service's identifiers came.
struct Census {
    counts: HashMap<Identifier, usize>,
    /// The results and the vantage points that have an identifier.
    results: usize,
    vantage_points: usize,
}

/// The observations must be sorted.
pub(super) fn remove(observations: &mut [Observation]) {
    let census = Census::of(observations);
    if census.vantage_points < 2 && census.results < FEW_RESULTS
        || census.counts.len() * 2 <= census.vantage_points
    {
        return;
    }
    if let Some(template) = Template::of(&census) {
        debug!(
            "the identifiers vary with the client or the query; keeping only {:?}",
            template.kept
        );
        rewrite(observations, |identifier| template.apply(identifier));
    } else if census.has_nonces(observations) {
        debug!("the identifiers never repeat, so they identify no server");
        rewrite(observations, |name| {
            let is_opaque = name.text().is_none_or(is_long_number);
            // A result may have been fetched twice, or come from a cache.
            let is_nonce =
                census.is_unique(name) || is_opaque && census.counts.get(name) == Some(&2);
            (!is_nonce).then(|| name.clone())
        });
    }
}

impl Census {
    fn of(observations: &[Observation]) -> Self {
        let mut census = Self {
            counts: HashMap::default(),
            results: 0,
            vantage_points: 0,
        };
        for own in observations.chunk_by(|a, b| a.vantage_point == b.vantage_point) {
            let named = own.iter().filter(|one| !one.identifiers().is_empty());
            let results = named.count();
            census.results += results;
            census.vantage_points += usize::from(results > 0);
            for identifier in own.iter().flat_map(Observation::identifiers) {
                match census.counts.get_mut(identifier) {
                    Some(count) => *count += 1,
                    None => drop(census.counts.insert(identifier.clone(), 1)),
                }
            }
        }
        census
    }

    fn is_unique(&self, identifier: &Identifier) -> bool {
        self.counts.get(identifier) == Some(&1)
    }

    /// Whether nearly every result has an identifier that never came again, and that is no chance.
    fn has_nonces(&self, observations: &[Observation]) -> bool {
        let has_unique =
            |one: &&Observation| one.identifiers().iter().any(|name| self.is_unique(name));
        if !is_nearly_all(observations.iter().filter(has_unique).count(), self.results) {
            return false;
        }
        let unique = self.counts.keys().filter(|name| self.is_unique(name));
        let texts = Vec::from_iter(unique.map(Identifier::text));
        let binary = texts.iter().filter(|text| text.is_none()).count();
        let hashes = texts.iter().flatten().filter(|text| is_long_number(text));
        let hashes = hashes.count();
        // `ams-17` and `fra-40` may hold a counter, but they still name two nodes.
        let words = texts.iter().flatten().filter(|text| !is_long_number(text));
        let letters = words.map(|text| text.replace(|c: char| c.is_ascii_digit(), ""));
        let forms = HashSet::from_iter(letters).len();
        let says_more = forms > 1 && forms * 2 <= texts.len();
        let mut by_point = observations.chunk_by(|a, b| a.vantage_point == b.vantage_point);
        binary >= MANY_RESULTS
            || hashes >= RESULTS_WITH_HASHES
            || !says_more
                && by_point.any(|own| own.iter().filter(has_unique).count() >= FEW_RESULTS)
    }
}

fn rewrite(observations: &mut [Observation], change: impl Fn(&Identifier) -> Option<Identifier>) {
    let mut shared = HashSet::<Arc<[Identifier]>>::default();
    for dns in observations.iter_mut().filter_map(|one| one.dns.as_mut()) {
        let servers = dns
            .by_server
            .iter_mut()
            .map(|server| &mut server.dns.identifiers);
        for identifiers in servers.chain([&mut dns.identifiers]) {
            let changed =
                Arc::from_iter(BTreeSet::from_iter(identifiers.iter().filter_map(&change)));
            *identifiers = Arc::clone(shared.get(&changed).unwrap_or(&changed));
            shared.insert(changed);
        }
    }
}

fn is_address(word: &str) -> bool {
    word.parse::<IpAddr>().is_ok()
        || word.parse::<SocketAddr>().is_ok()
        || word.parse::<IpNet>().is_ok()
}

/// A hash, a nonce or a timestamp.
fn is_long_number(word: &str) -> bool {
    let digits = word.strip_prefix("0x").unwrap_or(word).bytes();
    let digits = digits.filter(|byte| !b"-.:TZ".contains(byte));
    digits.clone().count() >= DIGITS_OF_A_NONCE
        && digits.clone().all(|byte| byte.is_ascii_hexdigit())
        && digits.clone().any(|byte| byte.is_ascii_digit())
}

fn is_numeric(word: &str) -> bool {
    is_long_number(word) || is_address(word) || word.bytes().all(|byte| byte.is_ascii_digit())
}

/// A long number at the end of a name, as in `ns1.ams-1780000000`, is a word of its own.
fn words(identifier: &Identifier) -> impl Iterator<Item = &str> {
    let text = identifier.text().unwrap_or_default();
    let parts = text.split([' ', '=', ';', ',', '|']).flat_map(|word| {
        let parts = word.rsplit_once(['-', '.', '_', '@', ':', '/', '+', '#']);
        match parts.filter(|(_, end)| is_long_number(end) && !is_numeric(word)) {
            Some((name, number)) => [name, number],
            None => [word, ""],
        }
    });
    parts.filter(|word| !word.is_empty())
}

/// Where a value stands: the last key before it, and the number of values in between.
type Slot = (String, usize);

/// The keys of a service's identifiers, and the slots that name the server.
struct Template {
    keys: HashSet<String>,
    varying: Vec<Slot>,
    kept: Vec<Slot>,
}

/// The values of one slot, each with the number of results that had it.
type Values<'a> = HashMap<&'a str, usize>;

impl Template {
    fn of(census: &Census) -> Option<Self> {
        let mut word_counts = Values::default();
        for (identifier, count) in &census.counts {
            for word in BTreeSet::from_iter(words(identifier)) {
                *word_counts.entry(word).or_default() += count;
            }
        }
        word_counts
            .retain(|word, count| is_nearly_all(*count, census.results) && !is_numeric(word));
        let mut template = Self {
            keys: word_counts.into_keys().map(str::to_owned).collect(),
            varying: Vec::new(),
            kept: Vec::new(),
        };
        let mut slots = BTreeMap::<Slot, Values<'_>>::new();
        for (identifier, count) in &census.counts {
            for (slot, value) in template.values(identifier) {
                *slots.entry(slot).or_default().entry(value).or_default() += count;
            }
        }
        slots.retain(|_, values| is_nearly_all(values.values().sum(), census.results));
        let has_name = slots.values().any(|values| !mostly(values, is_numeric));
        if slots.len() < 2 && template.keys.is_empty() {
            return None;
        }
        let varying = slots.extract_if(.., |_, values| varies(values, has_name, census));
        template.varying = varying.map(|(slot, _)| slot).collect();
        if has_name {
            slots.retain(|_, values| !mostly(values, is_numeric));
        } else {
            // A server's address or number divides the clients best, and flags hardly at all.
            slots.retain(|_, values| {
                values.len() > 1 && mostly(values, |word| is_address(word) || !is_long_number(word))
            });
            let largest_share = |values: &Values<'_>| values.values().copied().max();
            let least = slots.values().map(largest_share).min();
            slots.retain(|_, values| Some(largest_share(values)) == least);
        }
        template.kept = slots.into_keys().collect();
        // In `resolver 192.0.2.7` the address is all there is, and so must be the server's.
        let is_name = |key: &String| key.contains(|c: char| c == '.' || c.is_ascii_digit());
        let leaves_a_name = !template.kept.is_empty() || template.keys.iter().any(is_name);
        (leaves_a_name && !template.varying.is_empty()).then_some(template)
    }

    fn values<'a>(&self, identifier: &'a Identifier) -> Vec<(Slot, &'a str)> {
        let mut values = Vec::new();
        let (mut key, mut offset) = ("", 0);
        for word in words(identifier) {
            if self.keys.contains(word) {
                (key, offset) = (word, 0);
            } else {
                values.push(((key.to_owned(), offset), word));
                offset += 1;
            }
        }
        values
    }

    /// An answer of another form, such as an interceptor's, stays as it is.
    fn apply(&self, identifier: &Identifier) -> Option<Identifier> {
        let values = self.values(identifier);
        if !values.iter().any(|(slot, _)| self.varying.contains(slot)) {
            return Some(identifier.clone());
        }
        let kept = values.iter().filter(|(slot, _)| self.kept.contains(slot));
        let mut kept = Vec::from_iter(kept.map(|(_, value)| *value));
        if kept.is_empty() {
            kept.extend(words(identifier).filter(|word| self.keys.contains(*word)));
        }
        Identifier::new(kept.join(" ").as_bytes())
    }
}

fn mostly(values: &Values<'_>, test: impl Fn(&str) -> bool) -> bool {
    let passing = values.iter().filter(|(value, _)| test(value));
    is_nearly_all(passing.map(|(_, count)| count).sum(), values.values().sum())
}

/// Whether a slot holds the client's address, or a new number each time. Where no other slot has a
/// name, this one may be all that tells servers apart, so it takes more results to be sure.
fn varies(values: &Values<'_>, has_name: bool, census: &Census) -> bool {
    if mostly(values, is_address) {
        let needed = if has_name { 2 } else { FEW_RESULTS };
        return values.len() * 2 > census.vantage_points && census.results >= needed;
    }
    let needed = match has_name {
        true => MANY_RESULTS,
        false if census.results >= FEW_RESULTS * census.vantage_points => FEW_RESULTS,
        false => RESULTS_WITH_HASHES,
    };
    // Clients that ask in one second get one timestamp.
    let is_new_each_time = match has_name && mostly(values, is_long_number) {
        true => values.len() * 2 > census.vantage_points,
        false => is_nearly_all(values.len(), census.results),
    };
    census.results >= needed && is_new_each_time && mostly(values, is_numeric)
}
