//! The report of `survey`.

use std::collections::BTreeSet;

use rayon::prelude::*;
use serde_json::{Value, json};

use crate::discovery::score::ratio;
use crate::discovery::survey::sharing::{self, Sharing};
use crate::discovery::survey::{Judgement, Verdict, ZoneSummary, by_provider, by_zone};
use crate::model::{TldKind, grouped, plural, some_of};
use crate::render::chart::{self, Titles};
use crate::render::page::percent;
use crate::render::{Cell, Medium, Page, Part, Report, Table};

/// The rows and columns of the paper's Table 8: more than one, one, or none.
const CLASSES: [(usize, &str); 3] = [(2, ">1"), (1, "1"), (0, "0")];

const NOT_MEASURED: &str = "not measured";

const PROVIDERS_CHARTED: usize = 20;

pub(crate) struct SurveyReport {
    pub(crate) judgements: Vec<Judgement>,
    /// CSV gives a row for each zone, in place of each service.
    pub(crate) zone_rows: bool,
}

/// One cell of Table 8: its services, and those of them where merging leaves several nodes.
fn cell(judgements: &[&Judgement], identifiers: usize, routers: usize) -> (usize, usize) {
    let own = || {
        judgements
            .iter()
            .filter(|one| one.identifiers.min(2) == identifiers && one.routers.min(2) == routers)
    };
    (
        own().count(),
        own().filter(|one| one.in_upper_bound).count(),
    )
}

fn table_8(judgements: &[&Judgement]) -> Part {
    let rows = CLASSES.map(|(identifiers, label)| {
        let cells = CLASSES.map(|(routers, _)| cell(judgements, identifiers, routers));
        let shown = cells.map(|(all, several)| {
            Cell::Number(
                all as f64,
                format!("{} ({})", grouped(all), grouped(several)),
            )
        });
        let several = Cell::count(cells.iter().map(|cell| cell.1).sum());
        [Cell::text(label)]
            .into_iter()
            .chain(shown)
            .chain([several])
            .collect()
    });
    let columns = [
        "identifiers",
        ">1 router",
        "1 router",
        "no router",
        "possible anycast",
    ];
    Part::Table(Table {
        is_short: true,
        ..Table::new(&columns, rows)
    })
}

/// The lists stand between the provider and the reason.
fn service_row(one: &Judgement, lists: &[&BTreeSet<String>]) -> Vec<Cell> {
    let mut row = vec![
        Cell::text(one.address),
        Cell::text(one.verdict.name()),
        Cell::count(one.node_count),
        Cell::maybe(one.provider.as_ref()),
    ];
    row.extend(lists.iter().copied().map(Cell::list));
    row.push(Cell::text(&one.reason));
    row
}

fn one_provider(summary: &ZoneSummary<'_>) -> &'static str {
    summary
        .rests_on_one_provider()
        .map_or("unknown", |rests| if rests { "yes" } else { "no" })
}

impl SurveyReport {
    fn count(&self, test: impl Fn(&Judgement) -> bool) -> usize {
        self.judgements
            .iter()
            .filter(|judgement| test(judgement))
            .count()
    }

    /// Addresses that were not measured count as unknown, unless there is a column for them.
    fn zone_table(&self, columns: &[&str]) -> Table {
        let mut zones = Vec::from_iter(by_zone(&self.judgements));
        zones.sort_by_key(|(_, summary)| !summary.services.iter().any(|one| one.is_measured));
        let rows = zones.into_iter().map(|(zone, summary)| {
            let unmeasured = summary
                .services
                .iter()
                .filter(|one| !one.is_measured)
                .count();
            let unmeasured = columns.contains(&NOT_MEASURED).then_some(unmeasured);
            let mut verdicts = summary.verdicts;
            verdicts[Verdict::Unknown as usize] -= unmeasured.unwrap_or(0);
            let counts = verdicts
                .into_iter()
                .chain(unmeasured)
                .chain([summary.nodes_seen])
                .map(Cell::count);
            let providers = [
                Cell::text(one_provider(&summary)),
                Cell::list(&summary.providers),
            ];
            let addresses = summary.services.iter().map(|one| one.address);
            [Cell::text(zone)]
                .into_iter()
                .chain(counts)
                .chain(providers)
                .chain([Cell::list(addresses)])
                .collect()
        });
        Table::new(columns, rows)
    }

    fn tables_8(&self) -> Vec<Part> {
        let all = Vec::from_iter(self.judgements.iter().filter(|one| one.is_measured));
        let mut parts = vec![
            Part::heading("Services by identifiers and router blocks"),
            table_8(&all),
            Part::Text("In brackets: those where merging leaves more than one node.".to_owned()),
        ];
        for kind in [
            TldKind::Generic,
            TldKind::CountryCode,
            TldKind::Internationalised,
        ] {
            let serves = |judgement: &&Judgement| {
                judgement
                    .zones
                    .iter()
                    .any(|zone| TldKind::of(zone) == Some(kind))
            };
            let own: Vec<&Judgement> = self
                .judgements
                .iter()
                .filter(|one| one.is_measured)
                .filter(serves)
                .collect();
            if !own.is_empty() && own.len() < all.len() {
                parts.extend([
                    Part::Heading(format!(
                        "Of these, the {} that serve {} TLDs",
                        grouped(own.len()),
                        kind.name()
                    )),
                    table_8(&own),
                ]);
            }
        }
        parts
    }

    fn zones_with_sharing(&self) -> Vec<(&str, ZoneSummary<'_>, Vec<Sharing>)> {
        let zones = by_zone(&self.judgements).into_par_iter();
        let with_sharing = zones.map(|(zone, summary)| {
            let groups = sharing::find(&summary.services);
            (zone, summary, groups)
        });
        with_sharing.collect()
    }

    fn shared_fates(&self, medium: Medium) -> Vec<Part> {
        let mut rows = Vec::new();
        for (zone, summary, groups) in self.zones_with_sharing() {
            for group in groups {
                let measured = summary
                    .services
                    .iter()
                    .filter(|one| one.is_measured)
                    .count();
                let share = ratio(group.addresses.len(), measured);
                let cells = vec![
                    Cell::text(zone),
                    Cell::text(group.what.name()),
                    Cell::Number(
                        share.unwrap_or(0.0),
                        format!("{} of {measured}", group.addresses.len()),
                    ),
                    Cell::text(some_of(&group.addresses, medium.most(4))),
                    Cell::text(some_of(&group.common, medium.most(3))),
                ];
                rows.push((share, cells));
            }
        }
        rows.sort_by(|a, b| b.0.partial_cmp(&a.0).unwrap_or(std::cmp::Ordering::Equal));
        let columns = ["zone", "shared", "of those measured", "addresses", "which"];
        Part::section(
            "Addresses that would fail together",
            &columns,
            rows.into_iter().map(|row| row.1),
        )
    }

    fn providers(&self) -> Vec<Part> {
        let providers = by_provider(&self.judgements);
        if providers.is_empty() {
            return Vec::new();
        }
        let bars: Vec<_> = providers
            .iter()
            .map(|(name, services)| ((*name).to_owned(), services.len() as f64))
            .collect();
        let titles = Titles {
            caption: "The anycast and likely anycast services of each provider, inferred from their naming schemes.",
            x: "services",
            y: "",
        };
        let rows = providers.iter().map(|(name, services)| {
            let zones: std::collections::BTreeSet<_> =
                services.iter().flat_map(|service| &service.zones).collect();
            vec![
                Cell::text(name),
                Cell::count(services.len()),
                Cell::count(zones.len()),
            ]
        });
        vec![
            Part::heading("Providers"),
            Part::Drawing(chart::ranges::bars(
                &titles,
                &bars[..bars.len().min(PROVIDERS_CHARTED)],
            )),
            Part::Table(Table::new(&["provider", "services", "zones"], rows)),
        ]
    }
}

impl Report for SurveyReport {
    fn json(&self) -> Value {
        let service = |one: &Judgement| {
            json!({
                "address": one.address,
                "measured": one.is_measured,
                "verdict": one.verdict.name(),
                "reason": one.reason,
                "node_count": one.node_count,
                "identifier_count": one.identifiers,
                "router_count": one.routers,
                "provider": one.provider,
                "names": one.names,
                "zones": one.zones,
            })
        };
        let all: Vec<&Judgement> = self.judgements.iter().collect();
        let cells = CLASSES.iter().flat_map(|row| CLASSES.iter().map(move |column| (row, column))).map(|(row, column)| {
            let (services, several) = cell(&all, row.0, column.0);
            json!({"identifiers": row.1, "routers": column.1, "services": services, "several_nodes": several})
        });
        let providers = by_provider(&self.judgements).into_iter().map(|(name, services)| {
            json!({"name": name, "addresses": services.iter().map(|service| service.address).collect::<Vec<_>>()})
        });
        let zones = self.zones_with_sharing().into_iter().map(|(zone, summary, shared)| {
            let [anycast, likely_anycast, unicast, unknown] = summary.verdicts;
            json!({
                "zone": zone, "anycast": anycast, "likely_anycast": likely_anycast, "unicast": unicast, "unknown": unknown,
                "nodes_seen": summary.nodes_seen, "one_provider": summary.rests_on_one_provider(), "providers": summary.providers,
                "shared": shared,
            })
        });
        json!({
            "lower_bound": self.count(|one| one.in_lower_bound),
            "upper_bound": self.count(|one| one.in_upper_bound),
            "settled_by_names": self.count(Judgement::is_settled_by_names),
            "cells": cells.collect::<Vec<_>>(),
            "services": self.judgements.iter().map(service).collect::<Vec<_>>(),
            "providers": providers.collect::<Vec<_>>(),
            "zones": zones.collect::<Vec<_>>(),
        })
    }

    fn rows(&self) -> Table {
        if self.zone_rows {
            return self.zone_table(&[
                "zone",
                "anycast",
                "likely_anycast",
                "unicast",
                "unknown",
                "nodes_seen",
                "one_provider",
                "providers",
                "addresses",
            ]);
        }
        let row = |one: &Judgement| service_row(one, &[&one.names, &one.zones]);
        Table::new(
            &[
                "address",
                "verdict",
                "node_count",
                "provider",
                "name",
                "zone",
                "reason",
            ],
            self.judgements.iter().map(row),
        )
    }

    fn page(&self, medium: Medium) -> Page {
        let measured = self.count(|one| one.is_measured);
        let with = |verdict: Verdict| self.count(|one| one.is_measured && one.verdict == verdict);
        let share =
            |count: usize| format!("{} ({})", grouped(count), percent(ratio(count, measured)));
        let mut headline = format!(
            "Among {}, anycast is certain for {} and likely for {} more.",
            plural(measured, "service"),
            share(with(Verdict::Anycast)),
            share(with(Verdict::LikelyAnycast)),
        );
        if let others @ 1.. = self.judgements.len() - measured {
            headline += &format!(
                " The target list has {} more that were not measured.",
                grouped(others)
            );
        }
        let mut services = Vec::from_iter(&self.judgements);
        services.sort_by_key(|one| !one.is_measured);
        let tiles = Verdict::ALL.map(|verdict| (verdict.name(), grouped(with(verdict))));
        let unmeasured = self.judgements.len() - measured;
        let unmeasured = (unmeasured > 0).then(|| (NOT_MEASURED, grouped(unmeasured)));
        let mut parts = vec![Part::figures(tiles.into_iter().chain(unmeasured))];
        parts.extend(Part::section(
            "Services",
            &["service", "verdict", "nodes", "provider", "name", "reason"],
            services
                .into_iter()
                .map(|one| service_row(one, &[&one.names])),
        ));
        parts.extend(self.providers());
        let zones = self.zone_table(&[
            "zone",
            "anycast",
            "likely",
            "unicast",
            "unknown",
            NOT_MEASURED,
            "nodes seen",
            "one provider",
            "providers",
            "addresses",
        ]);
        if !zones.rows.is_empty() {
            parts.extend([
                Part::heading("Zones and their addresses"),
                Part::Table(zones),
            ]);
        }
        parts.extend(self.shared_fates(medium));
        if medium.is_in_full() {
            parts.extend(self.tables_8());
            parts.push(Part::Text(format!(
                "The ACE paper gives a lower bound of {} and an upper bound of {}. Its lower bound needs routers or RTTs, so it leaves out {} that the verdicts above call anycast because their servers' names show several cities.",
                share(self.count(|one| one.in_lower_bound)),
                share(self.count(|one| one.in_upper_bound)),
                plural(self.count(Judgement::is_settled_by_names), "service"),
            )));
        }
        let limits = [
            "Unicast means that these vantage points saw one node. Others elsewhere might see more.",
            "Providers are inferred from server names alone: two may share a style, and one may have several.",
        ];
        parts.extend(Part::caveats(limits.map(String::from).into()));
        Page {
            title: "survey".to_owned(),
            headline,
            parts,
        }
    }
}
