//! The report of `audit`.

mod advice;
pub(super) mod delivery;
mod evidence;
mod findings;
mod grid;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde_json::{Value, json};

pub(crate) use self::advice::shell_word;
pub(crate) use self::findings::{
    finding_json, finding_parts, finding_rows, findings_section, severity_and_kind,
};
pub(crate) use self::grid::{health_map, health_site};
use crate::audit::{Audit, Check, CheckResult, NodeResult, ServiceResult, Severity};
use crate::model::{Time, grouped, plural, some_of};
use crate::render::{Cell, Medium, Page, Part, Report, Table};

/// The table of checks names the others.
const CHECKS_IN_HEADLINE: usize = 4;

const NAMES_IN_A_FINDING: usize = 30;

impl Audit {
    /// Every row of the grid, with its service.
    fn all_rows(&self) -> impl Iterator<Item = (&ServiceResult, &NodeResult)> {
        self.services
            .iter()
            .flat_map(|service| service.nodes.iter().map(move |node| (service, node)))
    }

    /// The rows that some vantage point gave evidence for, if only that the node is gone.
    fn seen_rows(&self) -> impl Iterator<Item = (&ServiceResult, &NodeResult)> {
        self.all_rows()
            .filter(|(_, node)| node.vantage_points > 0 || node.worst.is_some())
    }

    fn node_count(&self) -> usize {
        self.services.iter().map(|service| service.node_count).sum()
    }

    fn headline(&self) -> String {
        let scope = match &self.services[..] {
            [service] => format!(
                "{} of {}",
                plural(service.node_count, "node"),
                service.title
            ),
            services => format!(
                "{} of {}",
                plural(self.node_count(), "node"),
                plural(services.len(), "service")
            ),
        };
        let (made, checks) = self.coverage();
        let mut coverage = format!(
            "{} of {} could be made",
            grouped(made),
            plural(checks, "check")
        );
        let unmade = BTreeSet::from_iter(self.gaps().into_keys().map(|(check, _)| check));
        if !unmade.is_empty() {
            let names = some_of(unmade.into_iter().map(Check::name), CHECKS_IN_HEADLINE);
            coverage += &format!(" (the gaps are in {names})");
        }
        let counts = Severity::ALL.into_iter().filter_map(|severity| {
            let count = self
                .findings
                .iter()
                .filter(|finding| finding.severity == severity)
                .count();
            (count > 0).then(|| format!("{} {}", grouped(count), severity.name()))
        });
        let unconfirmed = self.routes.iter().filter(|route| route.is_unconfirmed);
        let unconfirmed = match some_of(
            BTreeSet::from_iter(unconfirmed.map(|route| route.prefix)),
            3,
        ) {
            prefixes if prefixes.is_empty() => prefixes,
            prefixes => format!(" A single network sees an unexpected route for {prefixes}."),
        };
        let answer = match self.findings.first() {
            None if self.is_blind() => {
                "Nothing could be checked: no probe reached a service.".to_owned()
            }
            None => format!("No finding among {scope}; {coverage}."),
            Some(first) => format!(
                "{} among {scope} ({}); the most severe is {}. In all, {coverage}.",
                plural(self.findings.len(), "finding"),
                some_of(counts, usize::MAX),
                first.kind.name()
            ),
        };
        answer + &unconfirmed
    }

    /// What could not be checked and why, with the services that it applies to.
    fn gaps(&self) -> BTreeMap<(Check, &str), BTreeSet<IpAddr>> {
        let mut gaps: BTreeMap<_, BTreeSet<IpAddr>> = BTreeMap::new();
        for (service, node) in self.seen_rows() {
            for (check, result) in Check::ALL.into_iter().zip(&node.results) {
                if let CheckResult::Unchecked(reason) = *result {
                    gaps.entry((check, reason))
                        .or_default()
                        .insert(service.address);
                }
            }
        }
        gaps
    }

    fn caveats(&self, medium: Medium) -> Vec<String> {
        let mut remainder: BTreeMap<&str, usize> = BTreeMap::new();
        for (reason, count) in self.services.iter().flat_map(|service| &service.remainder) {
            *remainder.entry(reason).or_default() += count;
        }
        let line = |(reason, count)| {
            format!(
                "The audit could not assign {} to a node or a finding: {reason}.",
                plural(count, "observation")
            )
        };
        let mut points = Vec::from_iter(remainder.into_iter().map(line));
        let unseen = Vec::from_iter(
            self.all_rows()
                .filter(|(_, node)| node.vantage_points == 0)
                .filter_map(|(_, node)| node.name.as_ref()),
        );
        if !unseen.is_empty() {
            points.push(format!(
                "No vantage point reached {} that the operator's list or the baseline has: {}.",
                plural(unseen.len(), "node"),
                some_of(
                    unseen,
                    if medium == Medium::Terminal {
                        5
                    } else {
                        usize::MAX
                    }
                )
            ));
        }
        points
    }

    fn route_section(&self) -> Vec<Part> {
        let rows = self.routes.iter().map(|route| {
            vec![
                Cell::text(route.address),
                Cell::text(route.prefix),
                Cell::count(route.peers),
                Some(route.withdrawn_peers)
                    .filter(|&count| count > 0)
                    .map_or(Cell::Empty, Cell::count),
                Cell::maybe(route.rpki.map(|validity| validity.name())),
                Cell::list(&route.origins),
                Cell::maybe(route.last_seen.map(Time::to_the_minute)),
            ]
        });
        Part::section(
            "Routes",
            &[
                "service",
                "prefix",
                "peers",
                "withdrawn by",
                "RPKI",
                "origins",
                "last seen (UTC)",
            ],
            rows,
        )
    }
}

impl Report for Audit {
    fn json(&self) -> Value {
        let gap = |((check, reason), addresses): ((Check, &str), _)| json!({"what": format!("{}: {reason}", check.name()), "addresses": addresses});
        let remainder = self.services.iter().flat_map(|service| {
            let row = |(reason, count)| json!({"address": service.address, "reason": reason, "observations": count});
            service.remainder.iter().map(row)
        });
        json!({
            "findings": Vec::from_iter(self.findings.iter().map(finding_json)),
            "unchecked": Vec::from_iter(self.gaps().into_iter().map(gap)),
            "service_count": self.services.len(),
            "node_count": self.node_count(),
            "remainder": Vec::from_iter(remainder),
            "routes": self.routes,
            "services": delivery::data(self),
        })
    }

    fn long_list(&self) -> Option<(&'static str, Box<dyn Iterator<Item = Value> + '_>)> {
        let checks = self.all_rows().flat_map(|(service, node)| {
            Check::ALL
                .into_iter()
                .zip(&node.results)
                .map(|(check, result)| {
                    json!({
                        "address": service.address,
                        "node": node.name,
                        "check": check,
                        "result": result.verdict().name(),
                        "reason": result.to_string(),
                    })
                })
        });
        Some(("checks", Box::new(checks)))
    }

    fn rows(&self) -> Table {
        finding_rows(&self.findings)
    }

    fn page(&self, medium: Medium) -> Page {
        let mut parts = Vec::new();
        if medium.is_browser() {
            // The gravest finding needs no click, also on a phone.
            parts.extend(
                self.findings
                    .iter()
                    .take(1)
                    .flat_map(|first| finding_parts(first, NAMES_IN_A_FINDING)),
            );
            parts.extend(health_map(&self.services));
        }
        if !medium.is_browser() || self.findings.len() > 1 {
            parts.extend(findings_section("All findings", &self.findings, medium));
        }
        parts.extend(grid::summary(self));
        if medium != Medium::Terminal {
            parts.extend(grid::by_node(self));
        }
        parts.extend(delivery::section(self, medium));
        parts.extend(self.route_section());
        parts.extend(Part::caveats(self.caveats(medium)));
        Page {
            title: "audit".to_owned(),
            headline: self.headline(),
            parts,
        }
    }
}
