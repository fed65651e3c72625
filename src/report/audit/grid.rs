//! The results of the checks: summed by check, spelled out by node, and on a map.

use std::collections::BTreeMap;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use crate::audit::{Audit, Check, CheckResult, Kind, NodeResult, ServiceResult, Severity, Verdict};
use crate::model::Position;
use crate::render::map::{Map, Site, Standing};
use crate::render::{Cell, Part, Table, Tone};

/// A map with more nodes shows nothing.
const MAX_ON_MAP: usize = 1000;

/// For each check, how many nodes passed and failed, and why the others could not be checked.
pub(super) fn summary(audit: &Audit) -> Vec<Part> {
    let row = |check: Check| {
        let results = || {
            audit
                .seen_rows()
                .map(|(_, node)| &node.results[check as usize])
        };
        let count = |outcome| {
            Cell::count(
                results()
                    .filter(|result| result.verdict() == outcome)
                    .count(),
            )
        };
        let mut reasons: BTreeMap<&str, usize> = BTreeMap::new();
        for result in results() {
            if let CheckResult::Unchecked(reason) = result {
                *reasons.entry(reason).or_default() += 1;
            }
        }
        let commonest = reasons
            .into_iter()
            .max_by_key(|&(_, count)| count)
            .map(|(reason, _)| reason);
        vec![
            Cell::text(check.name()),
            count(Verdict::Pass),
            count(Verdict::Fail),
            count(Verdict::Unchecked),
            Cell::maybe(commonest),
        ]
    };
    let mut table = Table::new(
        &["check", "pass", "fail", "unchecked", "main reason"],
        Check::ALL.map(row),
    );
    table.is_short = true;
    let mut parts = vec![
        Part::heading("How many nodes passed each check"),
        Part::Table(table),
    ];
    if audit.seen_rows().any(|(_, node)| node.name.is_none()) {
        let remark = "A service's answers that belong to no node count here as one more node.";
        parts.push(Part::Text(remark.to_owned()));
    }
    parts
}

pub(super) fn label(node: &NodeResult) -> &str {
    node.name.as_deref().unwrap_or("(in no node)")
}

/// The id of a node's row.
fn anchor(service: &ServiceResult, node: &NodeResult) -> String {
    let name = percent_encode(label(node).as_bytes(), NON_ALPHANUMERIC).to_string();
    format!("node-{}-{}", service.address, name.replace('%', "_"))
}

pub(super) fn by_node(audit: &Audit) -> Vec<Part> {
    let mut rows = Vec::from_iter(audit.seen_rows());
    rows.sort_by_key(|(_, node)| std::cmp::Reverse(node.worst.map(|(severity, _)| severity)));
    // A check that could be made for no node would only fill a column with question marks.
    let was_made = |check: &Check| {
        rows.iter()
            .any(|(_, node)| node.results[*check as usize].verdict() != Verdict::Unchecked)
    };
    let checks = Vec::from_iter(Check::ALL.into_iter().filter(was_made));
    let cells = |(service, node): &(&ServiceResult, &NodeResult)| {
        let address = (audit.services.len() > 1).then_some(service.address);
        let results = checks
            .iter()
            .map(|&check| match node.results[check as usize].verdict() {
                Verdict::Pass => Cell::text("pass"),
                Verdict::Fail => Cell::state("FAIL", Tone::Critical),
                Verdict::Unchecked => Cell::text("?"),
            });
        // A phone shows only the first columns.
        let failed = checks
            .iter()
            .filter(|&&check| node.results[check as usize].verdict() == Verdict::Fail);
        [
            Cell::text(label(node)),
            Cell::list(failed.map(|check| check.name())),
            Cell::maybe(address),
            Cell::count(node.vantage_points),
        ]
        .into_iter()
        .chain(results)
        .collect()
    };
    let columns = Vec::from_iter(
        ["node", "fails", "service", "seen from"]
            .into_iter()
            .chain(checks.iter().map(|check| check.name())),
    );
    let mut table = Table::new(&columns, rows.iter().map(cells));
    for (row, (service, node)) in table.rows.iter_mut().zip(&rows) {
        let line = |check: Check| {
            let result = &node.results[check as usize];
            format!("{}, {}: {}", check.name(), result.verdict().name(), result)
        };
        row.detail = vec![Part::Points(Check::ALL.map(line).into())];
        row.anchor = Some(anchor(service, node));
    }
    let meanings = checks
        .iter()
        .map(|check| format!("{}: {}", check.name(), check.describe().1));
    let mut parts = vec![Part::heading("Every node and check"), Part::Table(table)];
    parts.push(Part::Text(format!(
        "A question mark means that the check could not be made. A pass means the following, for \
         {}.",
        Vec::from_iter(meanings).join("; ")
    )));
    parts
}

/// A node's marker, which has the colour and names the kind of its worst finding.
pub(crate) fn health_site(
    node: &str,
    service: &str,
    position: Position,
    worst: Option<(Severity, Kind)>,
) -> Site {
    let kind = worst.map_or(String::new(), |(_, kind)| format!(": {}", kind.name()));
    Site {
        label: format!("{node}{kind}"),
        description: format!("{node} of {service}{kind}"),
        anchor: String::new(),
        link: None,
        tone: Some(worst.map_or(Tone::Healthy, |(severity, _)| severity.tone())),
        position: Some(position),
        is_vague: false,
        standing: if worst.is_some_and(|(severity, _)| severity > Severity::Notice) {
            Standing::Flagged
        } else {
            Standing::Plain
        },
        dots: Vec::new(),
    }
}

/// The nodes that have a place, with a ring around each that has a warning or worse.
pub(crate) fn health_map<'a>(
    services: impl IntoIterator<Item = &'a ServiceResult>,
) -> Option<Part> {
    let mut map = Map {
        id: "health".to_owned(),
        legend: [
            "node",
            "approximate position",
            "its vantage points",
            "vantage point with no answer",
            "",
        ],
        flagged: "node that needs attention",
        ..Map::default()
    };
    for service in services {
        let mut dots = vec![Vec::new(); service.nodes.len()];
        for (point, position) in service
            .points
            .iter()
            .filter_map(|point| Some((point, point.position?)))
        {
            if point.answered == Some(false) {
                map.grey_dots.push(position)
            } else {
                dots[point.node].push(position)
            }
        }
        for (node, dots) in service.nodes.iter().zip(dots) {
            let is_seen = node.vantage_points > 0 || node.worst.is_some();
            let Some(place) = node
                .place
                .as_ref()
                .filter(|place| is_seen && place.is_sharp())
            else {
                continue;
            };
            map.sites.push(Site {
                is_vague: place.uncertainty_km > crate::model::METRO_KM,
                dots,
                anchor: anchor(service, node),
                ..health_site(label(node), &service.title, place.position, node.worst)
            });
        }
    }
    map.sites
        .sort_by_key(|site| site.standing != Standing::Flagged);
    (!map.is_empty() && map.sites.len() <= MAX_ON_MAP).then(|| Part::Drawing(map.draw()))
}
