//! The report of `efficiency report`.

mod caveats;
mod data;
mod drawings;
mod sections;

use serde_json::Value;

use crate::efficiency::alpha::Alpha;
use crate::efficiency::analysis::Analysis;
use crate::efficiency::rtts::ClientRtts;
use crate::efficiency::unicast::UnicastCheck;
use crate::model::{NodeIndex, Quantiles, grouped, plural, some_of};
use crate::render::{Cell, Medium, Page, Part, Report, Table};

pub(crate) struct EfficiencyReport {
    pub(crate) analysis: Analysis,
}

/// Says for which nodes α cannot be trusted. Each text starts with "the".
///
/// The command line prints these as warnings too, since CSV has no room for them.
pub(crate) fn unicast_warnings(analysis: &Analysis) -> Vec<String> {
    let warning = |(&node, check): (&NodeIndex, &UnicastCheck)| {
        let gaps = || check.differing.iter().map(|one| one.gap_ms);
        let gap = Quantiles::of(gaps().map(f64::abs).collect())?.median;
        let side = match (gaps().any(|gap| gap > 0.0), gaps().any(|gap| gap < 0.0)) {
            (true, true) => "slower or faster",
            (true, false) => "slower",
            _ => "faster",
        };
        let clients = check
            .differing
            .iter()
            .map(|one| &analysis.table.client(one.client).about.name);
        Some(format!(
            "the unicast address of {} is not routed like the service, so α misleads for {} of {}: the service is {gap:.0} ms {side} ({})",
            analysis.node_name(node),
            grouped(check.differing.len()),
            plural(check.compared, "client"),
            some_of(clients, 3),
        ))
    };
    analysis.unicast_checks.iter().filter_map(warning).collect()
}

fn client_row(analysis: &Analysis, client: &ClientRtts, alpha: Option<Alpha>) -> Vec<Cell> {
    vec![
        Cell::text(&client.about.name),
        Cell::number(alpha.map(Alpha::value), 2),
        Cell::number(alpha.map(Alpha::lost_ms), 1),
        Cell::number(client.service.rtt().map(|rtt| rtt.ms()), 1),
        Cell::maybe(client.answered_by.map(|node| analysis.node_name(node))),
        Cell::number(alpha.map(|alpha| alpha.best.ms()), 1),
        Cell::maybe(alpha.map(|alpha| analysis.node_name(alpha.best_node))),
        client.about.queries.map_or(Cell::Empty, Cell::amount),
    ]
}

impl Report for EfficiencyReport {
    fn json(&self) -> Value {
        data::json(&self.analysis)
    }

    fn long_list(&self) -> Option<(&'static str, Box<dyn Iterator<Item = Value> + '_>)> {
        let clients = self.analysis.clients();
        let objects = clients.map(|(client, alpha)| data::client(&self.analysis, client, alpha));
        Some(("clients", Box::new(objects)))
    }

    fn rows(&self) -> Table {
        Table::new(
            &[
                "client",
                "alpha",
                "lost_ms",
                "service_ms",
                "answered_by",
                "best_ms",
                "best_node",
                "queries",
            ],
            [],
        )
    }

    fn more_rows(&self) -> Box<dyn Iterator<Item = Vec<Cell>> + '_> {
        let clients = self.analysis.clients();
        Box::new(clients.map(|(client, alpha)| client_row(&self.analysis, client, alpha)))
    }

    fn page(&self, medium: Medium) -> Page {
        let analysis = &self.analysis;
        let in_browser = |draw: fn(&Analysis) -> Vec<Part>| {
            if medium.is_browser() {
                draw(analysis)
            } else {
                Vec::new()
            }
        };
        let sections = [
            vec![sections::coverage(analysis)],
            sections::findings(analysis, medium),
            in_browser(drawings::maps),
            sections::efficiency(analysis),
            in_browser(drawings::alphas),
            in_browser(drawings::rtts_by_node),
            drawings::over_time(analysis),
            sections::benefits(analysis),
            sections::candidates(analysis),
            in_browser(drawings::loss_factors),
            sections::worst_clients(analysis),
            Part::caveats(caveats::list(analysis, medium)),
        ];
        Page {
            title: "efficiency".to_owned(),
            headline: sections::headline(analysis),
            parts: sections.into_iter().flatten().collect(),
        }
    }
}
