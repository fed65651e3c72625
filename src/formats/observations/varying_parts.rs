//! Removes from identifiers what varies with the query or the client, and so names nothing.
//!
//! One result cannot show that, so this looks at all results for a service. RFC 5001 lets an NSID be
//! a counter or a nonce, and a debugging answer may say `server r1.ams source 192.0.2.7:40131`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;
use tracing::debug;

use crate::model::{Identifier, Observation};

/// A pattern holds if at most one result in this many is an exception.
const RESULTS_PER_EXCEPTION: usize = 10;

/// One vantage point does not reach a new server this many times in a row.
const RESULTS_OF_ONE_VANTAGE_POINT: usize = 5;

/// Nor do this many vantage points each reach a server of their own with a binary NSID.
const RESULTS_WITH_BINARY_NSID: usize = 20;

fn is_nearly_all(part: usize, whole: usize) -> bool {
    (whole - part) * RESULTS_PER_EXCEPTION <= whole
}

pub(super) fn remove(observations: &mut [Observation]) {
    let mut counts: HashMap<Identifier, usize> = HashMap::default();
    let mut named = 0;
    for observation in observations.iter() {
        named += usize::from(!observation.identifiers().is_empty());
        for identifier in observation.identifiers() {
            match counts.get_mut(identifier) {
                Some(count) => *count += 1,
                None => drop(counts.insert(identifier.clone(), 1)),
            }
        }
    }
    let unique = Vec::from_iter(
        counts
            .iter()
            .filter(|(_, count)| **count == 1)
            .map(|(name, _)| name),
    );
    if named < RESULTS_OF_ONE_VANTAGE_POINT || unique.len() * 2 < named {
        return;
    }
    if let Some(keys) = steady_keys(&counts) {
        debug!("the identifiers vary with the client; keeping only {keys:?}");
        return rewrite(observations, |identifier| keep_keys(identifier, &keys));
    }
    let has_unique = |one: &&Observation| one.identifiers().iter().any(|name| counts[name] == 1);
    let mut by_point = observations.chunk_by(|a, b| a.vantage_point == b.vantage_point);
    let one_saw_many =
        by_point.any(|own| own.iter().filter(has_unique).count() >= RESULTS_OF_ONE_VANTAGE_POINT);
    let binary = unique.iter().filter(|name| name.text().is_none()).count();
    let never_repeats = is_nearly_all(observations.iter().filter(has_unique).count(), named);
    if never_repeats && (one_saw_many || binary >= RESULTS_WITH_BINARY_NSID) {
        debug!(
            "{} identifiers never repeat, so they name nothing",
            unique.len()
        );
        rewrite(observations, |name| {
            (counts[name] > 1).then(|| name.clone())
        });
    }
}

fn rewrite(observations: &mut [Observation], change: impl Fn(&Identifier) -> Option<Identifier>) {
    for dns in observations.iter_mut().filter_map(|one| one.dns.as_mut()) {
        let servers = dns
            .by_server
            .iter_mut()
            .map(|server| &mut server.dns.identifiers);
        for identifiers in servers.chain([&mut dns.identifiers]) {
            let changed = BTreeSet::from_iter(identifiers.iter().filter_map(&change));
            *identifiers = Arc::from_iter(changed);
        }
    }
}

/// Reads text as keys with values. A key is a word of letters alone, or stands before a `=`.
fn pairs(identifier: &Identifier) -> BTreeMap<&str, String> {
    let mut pairs = BTreeMap::<&str, String>::new();
    let mut key = None;
    for word in identifier.text().unwrap_or_default().split([' ', '=', ';']) {
        let awaits_value = key.is_some_and(|key| pairs[key].is_empty());
        if word.is_empty() {
            continue;
        } else if !awaits_value && word.chars().all(|c| c.is_alphabetic() || "_-:".contains(c)) {
            pairs.insert(word, String::new());
            key = Some(word);
        } else if let Some(value) = key.and_then(|key| pairs.get_mut(key)) {
            *value += &format!(" {word}");
        }
    }
    pairs
}

/// The keys that name the server, if another key holds the client's address or a new value each time.
fn steady_keys(counts: &HashMap<Identifier, usize>) -> Option<Vec<String>> {
    let results: usize = counts.values().sum();
    let mut values = BTreeMap::<&str, HashMap<String, usize>>::new();
    for (identifier, count) in counts {
        for (key, value) in pairs(identifier) {
            *values.entry(key).or_default().entry(value).or_default() += count;
        }
    }
    values.retain(|_, values| is_nearly_all(values.values().sum(), results));
    let common_keys = values.len();
    values.retain(|_, values| {
        let has_address = |value: &String| {
            let value = value.trim();
            value.parse::<std::net::SocketAddr>().is_ok()
                || value.parse::<std::net::IpAddr>().is_ok()
        };
        let is_new_each_time = values.len() * 2 > results && values.keys().all(has_address);
        !(is_new_each_time || values.len() == results && results >= RESULTS_WITH_BINARY_NSID)
    });
    if values.len() == common_keys || values.is_empty() {
        return None;
    }
    // Flags and account numbers are the same for most clients. The server's name divides them best.
    let largest_share = |values: &HashMap<String, usize>| values.values().copied().max();
    let least = values.values().map(largest_share).min()?;
    values.retain(|_, values| largest_share(values) == least);
    Some(values.into_keys().map(str::to_owned).collect())
}

fn keep_keys(identifier: &Identifier, keys: &[String]) -> Option<Identifier> {
    let pairs = pairs(identifier);
    let kept = String::from_iter(keys.iter().filter_map(|key| pairs.get(&**key)).cloned());
    // An answer of another form, such as an interceptor's, stays as it is.
    Identifier::new(kept.trim().as_bytes()).or_else(|| Some(identifier.clone()))
}
