//! The report of `efficiency report`.

mod data;
mod drawings;
mod sections;

use serde_json::Value;

use crate::efficiency::alpha::{self, Alpha, Summary};
use crate::efficiency::benefit::{self, Benefit, Gain};
use crate::efficiency::findings::{self, Finding, UnicastCheck};
use crate::efficiency::periods::Period;
use crate::efficiency::times::{ClientTimes, Service, Times};
use crate::model::{Quantiles, grouped, plural, ratio, some_of};
use crate::render::{Cell, Medium, Page, Part, Report, Table};

/// A period stands out if routing fails this much more of its clients. Single tries differ by less.
const WORSE_PERIOD: f64 = 0.25;

pub(crate) struct EfficiencyReport {
    times: Times,
    alphas: Vec<Option<Alpha>>,
    /// Over clients, and over their queries.
    summaries: [Option<Summary>; 2],
    benefits: Vec<Benefit>,
    groups: Vec<Benefit>,
    without: Option<Benefit>,
    gains: Vec<Gain>,
    findings: Vec<Finding>,
    checks: std::collections::BTreeMap<usize, UnicastCheck>,
    /// The seconds of a period.
    period: u32,
}

impl EfficiencyReport {
    pub(crate) fn new(times: Times, without: Option<Vec<usize>>, period: u32) -> Self {
        let (alphas, mut benefits) = (alpha::of_all(&times), benefit::of_each(&times));
        benefits.sort_by(|a, b| b.value.unwrap_or(0.0).total_cmp(&a.value.unwrap_or(0.0)));
        let weighted = times
            .clients
            .iter()
            .zip(&alphas)
            .filter_map(|(client, alpha)| Some(((*alpha)?, client.weight)));
        Self {
            summaries: [
                alpha::summarise(weighted.clone().map(|one| (one.0, 1.0))),
                alpha::summarise(weighted).filter(|_| times.is_weighted),
            ],
            groups: benefit::groups(&times, &benefits),
            without: without.map(|nodes| benefit::without(&times, nodes)),
            gains: benefit::candidates(&times),
            findings: findings::find(&times, &alphas),
            checks: findings::check_unicast(&times),
            times,
            alphas,
            benefits,
            period,
        }
    }

    fn name(&self, node: usize) -> &str {
        &self.times.nodes[node].name
    }

    fn names(&self, nodes: &[usize]) -> Vec<&str> {
        nodes.iter().map(|&node| self.name(node)).collect()
    }

    fn clients(&self) -> impl Iterator<Item = (&ClientTimes, Option<Alpha>)> + Clone {
        self.times.clients.iter().zip(self.alphas.iter().copied())
    }

    /// How many clients are so, and their share of the queries if those are known.
    fn count(&self, is_so: impl Fn(&ClientTimes, Option<Alpha>) -> bool) -> (usize, Option<f64>) {
        let chosen = self
            .clients()
            .filter(|&(client, alpha)| is_so(client, alpha));
        let (count, weight) = chosen.fold((0, 0.0), |sums, (client, _)| {
            (sums.0 + 1, sums.1 + client.weight)
        });
        (
            count,
            ratio(weight, self.times.total_weight()).filter(|_| self.times.is_weighted),
        )
    }

    /// Those in which routing failed many more clients than the least times show.
    fn bad_periods(&self) -> Vec<&Period> {
        let has_failed = |client: &ClientTimes, alpha: Option<Alpha>| {
            alpha.map_or(
                client.service == Service::Silent && self.times.has_answered(client),
                Alpha::is_bad,
            )
        };
        let (failed, _) = self.count(has_failed);
        let (judged, _) = self.count(|client, alpha| alpha.is_some() || has_failed(client, alpha));
        let overall = ratio(failed as f64, judged as f64).unwrap_or(0.0);
        let periods = &self.times.periods;
        // A period at the edge of a run may hold only a few of the clients.
        let is_telling = |period: &Period| {
            periods.len() > 1 && 2 * (period.clients + period.unreachable) >= judged
        };
        periods
            .iter()
            .filter(|period| is_telling(period) && period.failed_share() >= overall + WORSE_PERIOD)
            .collect()
    }

    /// Where α cannot be trusted. These are warnings too.
    pub(crate) fn unicast_warnings(&self) -> Vec<String> {
        let warning = |(&node, check): (&usize, &UnicastCheck)| {
            let gaps = || check.differing.iter().map(|one| one.1);
            let gap = Quantiles::of(gaps().map(f64::abs).collect())?.median;
            let side = match (gaps().any(|gap| gap > 0.0), gaps().any(|gap| gap < 0.0)) {
                (true, true) => "slower or quicker",
                (true, false) => "slower",
                _ => "quicker",
            };
            Some(format!(
                "the unicast address of {} is not routed like the service, so α misleads for {} of {}: the service is {gap:.0} ms {side} ({})",
                self.name(node),
                grouped(check.differing.len()),
                plural(check.compared, "client"),
                some_of(
                    check
                        .differing
                        .iter()
                        .map(|one| &self.times.clients[one.0].about.name),
                    3
                ),
            ))
        };
        self.checks.iter().filter_map(warning).collect()
    }

    fn client_row(&self, client: &ClientTimes, alpha: Option<Alpha>) -> Vec<Cell> {
        vec![
            Cell::text(&client.about.name),
            Cell::number(alpha.map(Alpha::value), 2),
            Cell::number(alpha.map(Alpha::lost_ms), 1),
            Cell::number(client.service.rtt().map(|rtt| rtt.ms()), 1),
            Cell::maybe(client.answered_by.map(|node| self.name(node))),
            Cell::number(alpha.map(|alpha| alpha.best.ms()), 1),
            Cell::maybe(alpha.map(|alpha| self.name(alpha.best_node))),
            client.about.queries.map_or(Cell::Empty, Cell::amount),
        ]
    }
}

impl Report for EfficiencyReport {
    fn json(&self) -> Value {
        data::json(self)
    }

    fn long_list(&self) -> Option<(&'static str, Box<dyn Iterator<Item = Value> + '_>)> {
        Some((
            "clients",
            Box::new(
                self.clients()
                    .map(|(client, alpha)| data::client(self, client, alpha)),
            ),
        ))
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
        Box::new(
            self.clients()
                .map(|(client, alpha)| self.client_row(client, alpha)),
        )
    }

    fn page(&self, medium: Medium) -> Page {
        let drawn = |draw: fn(&Self) -> Vec<Part>| {
            if medium == Medium::Browser {
                draw(self)
            } else {
                Vec::new()
            }
        };
        let sections = [
            vec![self.coverage()],
            drawn(drawings::maps),
            self.efficiency(),
            drawn(drawings::alphas),
            drawings::over_time(self),
            self.findings(),
            self.worth(),
            drawn(drawings::losses),
            self.worst_clients(),
            Part::caveats(self.caveats()),
        ];
        Page {
            title: "efficiency".to_owned(),
            headline: self.headline(),
            parts: sections.into_iter().flatten().collect(),
        }
    }
}
