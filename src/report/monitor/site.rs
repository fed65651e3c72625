//! The pages of the status site. `docs/monitor.md` lists their URLs.

mod finding;
mod groups;
mod navigation;
mod node;

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde_json::{Value, json};

pub(crate) use self::finding::{FindingHistory, KeptRun};
use super::findings::{self, NAMES_IN_A_FINDING};
use super::place::{Condition, Place, node_label, places};
use super::status::{NodeHistory, StoredFinding};
use super::view::{Subject, View};
use super::{Status, addresses, drawings, service_levels};
use crate::audit::Severity;
use crate::model::{plural, some_of};
use crate::render::{Medium, Page, Part, Report, Table};
use crate::report::audit::finding_parts;

/// One view, with what has been read for it.
pub(crate) struct Site<'a> {
    pub(crate) view: &'a View,
    pub(crate) status: &'a Status,
    /// For the page of a finding.
    pub(crate) finding: Option<&'a FindingHistory>,
}

fn contains(text: &str, wanted: &str) -> bool {
    !wanted.is_empty() && text.to_lowercase().contains(&wanted.to_lowercase())
}

impl Subject {
    /// Whether the view is about an address, or about a part of it.
    fn covers(&self, place: Place<'_>) -> bool {
        match self {
            Self::Overview | Self::ServiceLevels(_) => true,
            Self::Zone(zone) => place.zone() == zone,
            Self::Provider { name, zone } => {
                place.provider() == name && zone.as_ref().is_none_or(|zone| place.zone() == zone)
            }
            Self::Address(address) | Self::Node(address, _) => place.address == *address,
            Self::Finding(_) => false,
            Self::Search(wanted) => {
                let name = place.service.role.name.as_deref().unwrap_or_default();
                [&place.address.to_string(), name, place.provider()]
                    .iter()
                    .any(|text| contains(text, wanted))
            }
        }
    }

    /// Tells which findings belong on the view's page.
    pub(crate) fn finding_filter(
        &self,
        status: &Status,
    ) -> impl Fn(&StoredFinding) -> bool + use<> {
        let covered = places(&status.watches)
            .into_iter()
            .filter(|&place| self.covers(place));
        let addresses: foldhash::HashSet<IpAddr> = covered.map(|place| place.address).collect();
        let subject = self.clone();
        move |stored| {
            let finding = stored.finding();
            let is_covered = finding.addresses.iter().any(|one| addresses.contains(one));
            match &subject {
                Self::Overview => true,
                Self::Node(_, name) => {
                    is_covered && (finding.nodes.is_empty() || finding.nodes.contains(name))
                }
                Self::Search(wanted) => {
                    let words = [&finding.id, finding.kind.name(), finding.severity.name()];
                    let mut words = words
                        .into_iter()
                        .chain(finding.nodes.iter().map(String::as_str));
                    is_covered || words.any(|text| contains(text, wanted))
                }
                _ => is_covered,
            }
        }
    }
}

impl<'a> Site<'a> {
    fn places(&self) -> Vec<Place<'a>> {
        let mut all = places(&self.status.watches);
        all.retain(|&place| self.view.subject.covers(place));
        all
    }

    fn nodes(&self) -> Vec<(Place<'a>, &'a NodeHistory)> {
        let (places, is_shown): (_, &dyn Fn(&str) -> bool) = match &self.view.subject {
            Subject::Address(_) => (self.places(), &|_| true),
            Subject::Node(_, name) => (self.places(), &move |own| own == name),
            Subject::Search(wanted) => (places(&self.status.watches), &move |own| {
                contains(own, wanted)
            }),
            _ => return Vec::new(),
        };
        let all = places
            .into_iter()
            .flat_map(|place| place.service.nodes.iter().map(move |node| (place, node)));
        all.filter(|(_, node)| is_shown(&node.name)).collect()
    }

    /// The gravest first.
    fn open_findings(&self) -> Vec<&'a StoredFinding> {
        let mut open = self.status.open();
        if let Subject::Node(..) = self.view.subject {
            let nodes = self.nodes();
            let own = Vec::from_iter(
                nodes
                    .iter()
                    .flat_map(|(place, node)| place.findings_of(node)),
            );
            open.retain(|one| own.iter().any(|other| std::ptr::eq(*one, *other)));
        } else {
            let is_shown = self.view.subject.finding_filter(self.status);
            open.retain(|one| is_shown(one));
        }
        open
    }

    /// What to tell somebody who asks for something that the history does not have.
    pub(crate) fn absence(&self) -> Option<String> {
        let what = match &self.view.subject {
            Subject::Zone(zone) if self.places().is_empty() => format!("zone {zone:?}"),
            Subject::Provider { name, .. } if self.places().is_empty() => {
                format!("provider {name:?}")
            }
            Subject::Address(address) if self.places().is_empty() => format!("address {address}"),
            Subject::Node(address, name) if self.nodes().is_empty() => {
                format!("node {name:?} of {address}")
            }
            Subject::Finding(id) if self.finding.is_none() => format!("finding {id:?}"),
            _ => return None,
        };
        Some(format!("The monitor knows no {what}, or no longer does."))
    }

    /// That of the view's own subject. Other views have the whole monitor's.
    fn condition(&self) -> Condition {
        let own = match &self.view.subject {
            Subject::Zone(_) | Subject::Provider { .. } | Subject::Address(_) => {
                Condition::worst(self.places().into_iter().map(Place::condition))
            }
            Subject::Node(..) => Condition::worst(
                self.nodes()
                    .into_iter()
                    .map(|(place, node)| place.condition_of(node)),
            ),
            _ => self.finding.map(FindingHistory::condition),
        };
        own.unwrap_or_else(|| self.status.condition())
    }

    /// The subject, as the start of a sentence.
    fn name(&self) -> String {
        match &self.view.subject {
            Subject::Overview => "The monitor".to_owned(),
            Subject::Zone(zone) => format!("The zone {}", groups::label(zone)),
            Subject::Provider { name, .. } => format!("The provider {}", groups::label(name)),
            Subject::Address(address) => {
                let names = self
                    .places()
                    .into_iter()
                    .filter_map(|place| place.service.role.name.as_ref());
                let name = names.min().map(|name| name.trim_end_matches('.'));
                name.map_or(address.to_string(), |name| format!("{name} ({address})"))
            }
            Subject::Node(address, name) => format!("The node {} of {address}", node_label(name)),
            Subject::Finding(id) => format!("The finding {id}"),
            Subject::Search(wanted) => format!("The search for “{wanted}”"),
            Subject::ServiceLevels(_) => "Service levels".to_owned(),
        }
    }

    /// For a zone, a provider, an address or a node.
    fn headline(&self, open: &[&StoredFinding]) -> String {
        let name = self.name();
        let grave = Vec::from_iter(
            open.iter()
                .filter(|one| one.finding().severity > Severity::Notice),
        );
        match &grave[..] {
            [] => format!("{name} has no open warning or critical finding."),
            [only] => format!("{name} has one open finding: {}.", only.summary()),
            [first, ..] => format!(
                "{name} has {} open findings, and the most severe is this: {}.",
                grave.len(),
                first.summary()
            ),
        }
    }

    fn search(&self, wanted: &str, open: &[&StoredFinding]) -> (String, Vec<Part>) {
        let (places, nodes, view) = (self.places(), self.nodes(), self.view);
        let zones = self.found_zones(wanted);
        let counts = [
            (zones.len(), "zone"),
            (places.len(), "address"),
            (nodes.len(), "node"),
            (open.len() + self.status.ended.len(), "finding"),
        ];
        let counts = counts.into_iter().filter(|(count, _)| *count > 0);
        let headline = match some_of(counts.map(|(count, noun)| plural(count, noun)), usize::MAX) {
            found if found.is_empty() => {
                format!("No zone, address, node or finding has “{wanted}”.")
            }
            found => format!("{} has found: {found}.", self.name()),
        };
        let parts = [
            groups::section("zone", &zones),
            groups::address_section(&places, view),
            node::section(&nodes, view),
            findings::table("Open findings", open, Some(view)),
            findings::ended_table(&self.status.ended, Some(view)),
        ];
        (headline, parts.into_iter().flatten().collect())
    }

    fn found_zones(&self, wanted: &str) -> Vec<groups::Group<'a>> {
        let mut all = places(&self.status.watches);
        all.retain(|place| contains(place.zone(), wanted));
        groups::zones(&all, self.view)
    }

    /// For the overview, a zone, a provider, an address or a node.
    fn parts(&self, open: &[&StoredFinding]) -> Vec<Part> {
        let (status, view, places, nodes) = (self.status, self.view, self.places(), self.nodes());
        let site = Some(view);
        let (grave, notices): (Vec<_>, Vec<_>) = open
            .iter()
            .partition(|one| one.finding().severity > Severity::Notice);
        let mut parts = findings::table("Open findings", &grave, site);
        let period = status.drawn_period();
        match &view.subject {
            Subject::Overview => {
                parts.extend(groups::section("zone", &groups::zones(&places, view)));
                // The gravest finding needs no click.
                let gravest = grave.iter().take(1);
                parts.extend(
                    gravest.flat_map(|first| finding_parts(first.finding(), NAMES_IN_A_FINDING)),
                );
                parts.extend(drawings::map(&places, site));
            }
            Subject::Zone(_) | Subject::Provider { .. } => {
                if let Subject::Zone(_) = view.subject {
                    parts.extend(groups::section(
                        "provider",
                        &groups::providers(&places, view),
                    ));
                }
                parts.extend(groups::address_section(&places, view));
                parts.extend(drawings::map(&places, site));
            }
            Subject::Address(_) => {
                parts.extend(node::section(&nodes, view));
                parts.extend(addresses::unseen_nodes(&places, Medium::Browser, true));
                parts.extend(drawings::map(&places, site));
            }
            _ => parts.extend(node::section(&nodes, view)),
        }
        parts.extend(navigation::period_chooser(view, status));
        parts.extend(
            status
                .levels
                .iter()
                .flat_map(|levels| service_levels::section(levels, &places, site)),
        );
        let is_shown = |node: &NodeHistory| !matches!(&view.subject, Subject::Node(_, name) if *name != node.name);
        parts.extend(drawings::timeline(
            &places,
            is_shown,
            (period.clone(), status.now),
            site,
        ));
        if let Subject::Node(..) = view.subject {
            parts.extend(node::charts(&nodes, &period));
        }
        parts.extend(findings::ended_table(&status.ended, site));
        parts.extend(findings::table("Open notices", &notices, site));
        if view.subject == Subject::Overview {
            parts.extend(status.accepted_section());
            parts.extend(status.watches_section());
        }
        parts
    }
}

impl Report for Site<'_> {
    fn json(&self) -> Value {
        let (status, view, places) = (self.status, self.view, self.places());
        if let (Subject::ServiceLevels(_), Some(Ok(levels))) = (&view.subject, &status.levels) {
            return levels.json();
        }
        let mut value = json!(status.banner(self.condition()));
        if let Some(finding) = self.finding {
            value["finding"] = finding.json();
            return value;
        }
        value["start"] = json!(status.period.start);
        value["stop"] = json!(status.period.end);
        value["open"] = self
            .open_findings()
            .into_iter()
            .map(StoredFinding::json)
            .collect();
        let ended = status.ended.iter().take(findings::MAX_ENDED_FINDINGS);
        value["ended"] = ended.map(StoredFinding::json).collect();
        value["zones"] = match &view.subject {
            Subject::Search(wanted) => json!(self.found_zones(wanted)),
            _ => json!(groups::zones(&places, view)),
        };
        if view.subject != Subject::Overview {
            value["providers"] = json!(groups::providers(&places, view));
            value["addresses"] = json!(groups::addresses(&places, view));
            value["nodes"] = json!(node::data(&self.nodes(), view));
        }
        if let Some(Ok(levels)) = &status.levels {
            let own = places
                .iter()
                .map(|place| place.address)
                .collect::<BTreeSet<_>>();
            let own = own
                .into_iter()
                .filter_map(|address| service_levels::of_address(levels, address));
            value["service_levels"] = json!(Vec::from_iter(own));
        }
        value
    }

    fn rows(&self) -> Table {
        self.status.rows()
    }

    fn page(&self, medium: Medium) -> Page {
        let (status, view, open) = (self.status, self.view, self.open_findings());
        let (headline, mut parts) = match (&view.subject, self.finding, &status.levels) {
            (_, Some(finding), _) => (finding.headline(), finding.parts(view)),
            (Subject::ServiceLevels(standard), _, Some(Ok(levels))) => {
                let Page {
                    headline, parts, ..
                } = levels.page(medium);
                let choosers = [
                    navigation::standard_chooser(view, *standard),
                    navigation::period_links(view, status),
                ];
                (headline, choosers.into_iter().chain(parts).collect())
            }
            (Subject::Search(wanted), ..) => self.search(wanted, &open),
            (Subject::Overview, ..) => (status.headline(), self.parts(&open)),
            _ => (self.headline(&open), self.parts(&open)),
        };
        let banner = status.banner(self.condition());
        parts.extend([navigation::path(view, &self.places()), banner.draw()]);
        Page {
            title: format!("{}: {}", banner.state(), navigation::label(&view.subject)),
            headline,
            parts,
        }
    }
}
