//! Makes an alert of a finding.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use tracing::{debug, info, warn};

use super::config::Config;
use crate::audit::Role;
use crate::monitor::alert::Alert;
use crate::report::monitor::StoredFinding;

/// Those that every alert has. The first release gave no others.
pub(super) fn basic_labels(stored: &StoredFinding) -> BTreeMap<String, String> {
    let finding = &stored.tracked.finding;
    let labels = [
        ("alertname", "AnycastFinding"),
        ("watch", &stored.watch),
        ("id", &finding.id),
        ("kind", finding.kind.name()),
        ("severity", finding.severity.name()),
    ];
    labels
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .into()
}

/// The one value that all have.
fn common(values: impl Iterator<Item = Option<String>>) -> Option<String> {
    let mut values: BTreeSet<_> = values.collect();
    values.pop_first().filter(|_| values.is_empty()).flatten()
}

pub(super) fn of(config: &Config, stored: &StoredFinding, roles: &BTreeMap<IpAddr, Role>) -> Alert {
    let finding = &stored.tracked.finding;
    let of_addresses = |read: fn(&Role) -> Option<String>| {
        common(
            finding
                .addresses
                .iter()
                .map(|address| roles.get(address).and_then(read)),
        )
    };
    let places = [
        ("zone", of_addresses(|role| role.zone.clone())),
        ("provider", of_addresses(|role| role.provider.clone())),
        (
            "address",
            common(finding.addresses.iter().map(|one| Some(one.to_string()))),
        ),
        ("node", common(finding.nodes.iter().cloned().map(Some))),
    ];
    let mut labels = basic_labels(stored);
    labels.extend(
        places
            .into_iter()
            .filter_map(|(name, value)| Some((name.to_owned(), value?))),
    );
    let link = config.url.clone().map(|mut url| {
        // The query leads to the finding's page of the site, and the fragment to its row in the page's file.
        url.query_pairs_mut().append_pair("finding", &finding.id);
        url.set_fragment(Some(&stored.anchor()));
        url.into()
    });
    let mut keys = stored
        .json()
        .as_object_mut()
        .map(std::mem::take)
        .unwrap_or_default();
    if stored.silence.is_some() && stored.tracked.end.is_none() {
        keys.insert("ending".to_owned(), "silenced".into());
    }
    Alert {
        watch: stored.watch.clone(),
        id: finding.id.clone(),
        severity: finding.severity,
        is_firing: stored.tracked.end.is_none() && stored.silence.is_none(),
        since: stored.tracked.since,
        labels,
        annotations: BTreeMap::from([
            ("description".to_owned(), finding.sentences().join("\n")),
            ("advice".to_owned(), finding.advice().to_owned()),
        ]),
        sentence: stored.sentence(),
        link,
        keys,
    }
}

pub(super) fn log(config: &Config, finding: &StoredFinding) {
    match finding.tracked.end {
        _ if finding.tracked.finding.severity < config.notify => debug!("{}", finding.sentence()),
        None => warn!("{}", finding.sentence()),
        Some(_) => info!("{}", finding.sentence()),
    }
}
