//! The report of `targets`. Its CSV is a target list.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::Serialize;
use serde_json::{Value, json};

use crate::model::{Target, grouped, plural};
use crate::render::{Cell, Medium, Page, Part, Report, Table};

/// A list of targets, each of which must have an address.
pub(crate) struct TargetsReport(pub(crate) Vec<Target>);

#[derive(Serialize)]
struct Entry<'a> {
    address: Option<IpAddr>,
    names: &'a [String],
    zones: &'a [String],
    delegation: bool,
}

impl Report for TargetsReport {
    fn json(&self) -> Value {
        let entries = self.0.iter().map(|target| Entry {
            address: target.endpoint.address(),
            names: &target.names,
            zones: &target.zones,
            delegation: target.asks_parent,
        });
        json!({"targets": Vec::from_iter(entries)})
    }

    fn rows(&self) -> Table {
        let any_asks_parent = self.0.iter().any(|target| target.asks_parent);
        let any_has_provider = self.0.iter().any(|target| target.provider.is_some());
        let row = |target: &Target| {
            let mut cells = vec![
                Cell::maybe(target.endpoint.address()),
                Cell::list(&target.names),
                Cell::list(&target.zones),
            ];
            let asks_parent = if target.asks_parent { "yes" } else { "no" };
            cells.extend(any_asks_parent.then(|| Cell::maybe(Some(asks_parent))));
            cells.extend(any_has_provider.then(|| Cell::maybe(target.provider.as_ref())));
            cells
        };
        let mut columns = vec!["address", "name", "zone"];
        columns.extend(any_asks_parent.then_some("delegation"));
        columns.extend(any_has_provider.then_some("provider"));
        Table::new(&columns, self.0.iter().map(row))
    }

    fn page(&self, _: Medium) -> Page {
        let addresses = self.0.iter().filter_map(|target| target.endpoint.address());
        let ipv4 = addresses.filter(IpAddr::is_ipv4).count();
        let zones: BTreeSet<_> = self.0.iter().flat_map(|target| &target.zones).collect();
        Page {
            title: "targets".to_owned(),
            headline: format!(
                "{} IPv4 and {} IPv6 addresses serve {}.",
                grouped(ipv4),
                grouped(self.0.len() - ipv4),
                plural(zones.len(), "zone")
            ),
            parts: vec![Part::Table(self.rows())],
        }
    }
}
