//! How well each address and node answered, over each transport.

use std::net::IpAddr;

use serde::Serialize;

use crate::audit::{Audit, NodeResult, Role, Served, ServiceResult};
use crate::model::{Rtt, VantagePoint};
use crate::render::{Cell, Medium, Part};

/// A terminal shows this many nodes, the worst first.
const NODES_IN_TERMINAL: usize = 10;

#[derive(Serialize)]
pub(super) struct ServiceDelivery<'a> {
    address: IpAddr,
    #[serde(flatten)]
    role: &'a Role,
    #[serde(flatten)]
    served: &'a Served,
    nodes: Vec<NodeDelivery<'a>>,
}

#[derive(Serialize)]
struct NodeDelivery<'a> {
    node: Option<&'a str>,
    vantage_points: &'a [VantagePoint],
    #[serde(flatten)]
    served: &'a Served,
}

pub(super) fn data(audit: &Audit) -> Vec<ServiceDelivery<'_>> {
    let services = audit.services.iter().map(|service| ServiceDelivery {
        address: service.address,
        role: &service.role,
        served: &service.served,
        nodes: (service.nodes.iter())
            .map(|node| NodeDelivery {
                node: node.name.as_deref(),
                vantage_points: &node.askers,
                served: &node.served,
            })
            .collect(),
    });
    services.collect()
}

pub(in crate::report) const SERVED_COLUMNS: [&str; 4] =
    ["UDP answered", "UDP ms", "TCP answered", "TCP ms"];

pub(in crate::report) fn served_cells(served: &Served) -> impl Iterator<Item = Cell> {
    [served.udp, served.tcp].into_iter().flat_map(|one| {
        [
            Cell::share(one.answered_share()),
            Cell::number(one.median_rtt_ms.map(Rtt::ms), 1),
        ]
    })
}

pub(super) fn section(audit: &Audit, medium: Medium) -> Vec<Part> {
    let mut rows: Vec<_> = audit
        .all_rows()
        .filter_map(|(service, node)| Some((node.served.worst_share()?, service, node)))
        .collect();
    rows.sort_by(|a, b| a.0.total_cmp(&b.0));
    let shown = if medium == Medium::Terminal {
        NODES_IN_TERMINAL
    } else {
        usize::MAX
    };
    let cells = |&(_, service, node): &(f64, &ServiceResult, &NodeResult)| {
        let mut cells = vec![
            Cell::text(super::grid::label(node)),
            Cell::maybe((audit.services.len() > 1).then_some(service.address)),
            Cell::count(node.askers.len()),
        ];
        cells.extend(served_cells(&node.served));
        cells
    };
    let columns = [&["node", "service", "seen from"][..], &SERVED_COLUMNS].concat();
    let mut parts = Part::section(
        "How well each node answers",
        &columns,
        rows.iter().take(shown).map(cells),
    );
    if rows.len() > shown {
        parts.push(Part::Text(format!(
            "These are the {shown} of {} nodes that lose most; --all shows them all.",
            rows.len()
        )));
    }
    parts
}
