//! The words and tables of `efficiency report`.

use std::collections::{BTreeMap, BTreeSet};

use super::{EfficiencyReport, drawings};
use crate::efficiency::alpha::{Alpha, GOOD, Summary};
use crate::efficiency::benefit::{Benefit, Gain};
use crate::efficiency::findings::{Finding, Kind};
use crate::efficiency::times::{ClientTimes, Service};
use crate::model::{grouped, plural, ratio, some_of};
use crate::render::page::{fine_percent, percent};
use crate::render::{Cell, Part};

impl EfficiencyReport {
    pub(super) fn headline(&self) -> String {
        let (with_alpha, _) = self.count(|_, alpha| alpha.is_some());
        let mut headline = match (
            &self.summaries,
            self.benefits
                .first()
                .and_then(|first| Some((first.nodes[0], first.value?))),
        ) {
            ([Some(plain), weighted], _) => {
                let queries = weighted.as_ref().map_or(String::new(), |weighted| {
                    format!(
                        ", and {} of their queries",
                        percent(Some(weighted.good_share))
                    )
                });
                format!(
                    "Routing serves {} of {} well{queries}. The median α is {:.2}.",
                    percent(Some(plain.good_share)),
                    plural(with_alpha, "client"),
                    plain.median
                )
            }
            (_, Some((node, value))) => format!(
                "{} is worth the most, with a benefit of {value:.2}. No client has the times for α.",
                self.name(node)
            ),
            _ => "No client has the times for α or for a benefit.".to_owned(),
        };
        let mut kinds = BTreeMap::new();
        for finding in &self.findings {
            *kinds.entry(finding.kind).or_insert(false) |=
                finding.is_sure || finding.kind != Kind::ServiceUnreachable;
        }
        if !kinds.is_empty() {
            let word = |(kind, is_sure): (Kind, bool)| {
                format!("{}{}", if is_sure { "" } else { "perhaps " }, kind.name())
            };
            headline += &format!(" Found: {}.", some_of(kinds.into_iter().map(word), 3));
        }
        if let bad @ [_, ..] = &self.bad_periods()[..] {
            headline += &format!(
                " That is at its best: it was much worse in {} of {}.",
                grouped(bad.len()),
                plural(self.times.periods.len(), "period")
            );
        }
        headline
    }

    pub(super) fn coverage(&self) -> Part {
        let words = |(count, share): (usize, Option<f64>)| {
            grouped(count)
                + &share.map_or(String::new(), |share| {
                    format!(" (with {} of the queries)", fine_percent(Some(share)))
                })
        };
        let (answered, with_alpha) = (
            self.count(|client, _| self.times.has_answered(client)),
            self.count(|_, alpha| alpha.is_some()),
        );
        Part::Text(format!(
            "Of {}, {} answered, and α is known for {}.",
            plural(self.times.clients.len(), "client"),
            words(answered),
            words(with_alpha)
        ))
    }

    pub(super) fn efficiency(&self) -> Vec<Part> {
        let row = |(over, summary): (&str, &Option<Summary>)| {
            let one = summary.as_ref()?;
            let (alphas, lost) = (
                [one.median, one.mean, one.p90],
                [one.median_lost_ms, one.mean_lost_ms, one.p90_lost_ms],
            );
            Some(
                [Cell::text(over), Cell::share(Some(one.good_share))]
                    .into_iter()
                    .chain(alphas.map(|alpha| Cell::number(Some(alpha), 2)))
                    .chain(lost.map(|ms| Cell::number(Some(ms), 1)))
                    .collect(),
            )
        };
        let columns = [
            "over",
            "well served",
            "median alpha",
            "mean alpha",
            "p90 alpha",
            "median ms lost",
            "mean ms lost",
            "p90 ms lost",
        ];
        let mut parts = Part::section(
            "Efficiency",
            &columns,
            ["clients", "queries"]
                .into_iter()
                .zip(&self.summaries)
                .filter_map(row),
        );
        if !parts.is_empty() {
            parts.push(Part::Text(format!("α is the time to the service over the time to the best global node. Well served means an α up to {}, or at most {} ms lost.", GOOD.0, GOOD.1)));
        }
        parts
    }

    pub(super) fn findings(&self) -> Vec<Part> {
        let total = self.times.total_weight();
        let row = |finding: &Finding| {
            let node = finding.node.map(|node| {
                format!(
                    "{}{}",
                    self.name(node),
                    if finding.is_sure { "" } else { "?" }
                )
            });
            vec![
                Cell::Text(format!(
                    "{}{}",
                    finding.kind.name(),
                    if finding.is_sure || finding.kind != Kind::ServiceUnreachable {
                        ""
                    } else {
                        "?"
                    }
                )),
                Cell::maybe(node),
                Cell::maybe(finding.better_node.map(|node| self.name(node))),
                Cell::count(finding.clients.len()),
                Cell::fine_share(ratio(finding.weight, total).filter(|_| self.times.is_weighted)),
                Cell::number(finding.medians.map(|medians| medians.0), 1),
                Cell::number(finding.medians.map(|medians| medians.1), 0),
                Cell::Text(some_of(
                    finding
                        .clients
                        .iter()
                        .map(|&client| &self.times.clients[client].about.name),
                    2,
                )),
            ]
        };
        let mut parts = Part::section(
            "Findings",
            &[
                "kind",
                "reaches",
                "instead of",
                "clients",
                "queries",
                "median alpha",
                "ms lost",
                "such as",
            ],
            self.findings.iter().map(row),
        );
        let kinds: BTreeSet<_> = self.findings.iter().map(|finding| finding.kind).collect();
        let mut points = Vec::from_iter(
            kinds
                .into_iter()
                .map(|kind| format!("{}: {}", kind.name(), kind.remedy())),
        );
        if self.findings.iter().any(|finding| !finding.is_sure) {
            points.push("A question mark means that only the times suggest the node, or that loss, or a try that the input lacks, may be the cause.".to_owned());
        }
        parts.extend((!points.is_empty()).then_some(Part::Points(points)));
        parts
    }

    pub(super) fn worth(&self) -> Vec<Part> {
        let cells = |one: &Benefit| {
            [
                Cell::number(one.value, 2),
                Cell::number(one.lost_ms, 1),
                Cell::count(one.clients),
                if one.stranded > 0 {
                    Cell::count(one.stranded)
                } else {
                    Cell::Empty
                },
            ]
        };
        let row = |one: &Benefit| {
            let node = &self.times.nodes[one.nodes[0]];
            [Cell::text(&node.name), Cell::text(node.scope.name())]
                .into_iter()
                .chain(cells(one))
                .chain([Cell::count(node.answers)])
                .collect()
        };
        let columns = [
            "benefit",
            "ms lost without",
            "clients slower",
            "clients with no other",
        ];
        let mut parts = Part::section(
            "What each node is worth",
            &[&["node", "scope"][..], &columns, &["clients timed"]].concat(),
            self.benefits.iter().map(row),
        );
        if let Some(Part::Table(table)) = parts.get_mut(1) {
            table
                .rows
                .iter_mut()
                .zip(&self.benefits)
                .for_each(|(row, one)| row.mark = Some((drawings::anchor(one.nodes[0]), 0)));
        }
        let row = |one: &Benefit| {
            [Cell::list(self.names(&one.nodes))]
                .into_iter()
                .chain(cells(one))
                .collect()
        };
        for (heading, sets) in [
            ("Without these nodes", self.without.as_slice()),
            ("Worth far more together than alone", &self.groups),
        ] {
            parts.extend(Part::section(
                heading,
                &[&["nodes"][..], &columns].concat(),
                sets.iter().map(row),
            ));
        }
        let row = |gain: &Gain| {
            vec![
                Cell::text(self.name(gain.node)),
                Cell::number(gain.saved_ms, 1),
                Cell::number(gain.benefit, 2),
                Cell::count(gain.clients),
                Cell::fine_share(gain.share.filter(|_| self.times.is_weighted)),
            ]
        };
        parts.extend(Part::section(
            "Where the next node would help most",
            &[
                "place",
                "mean ms saved",
                "benefit",
                "clients quicker",
                "their queries",
            ],
            self.gains.iter().map(row),
        ));
        parts
    }

    pub(super) fn worst_clients(&self) -> Vec<Part> {
        let mut worst =
            Vec::from_iter(self.clients().filter_map(|(client, alpha)| {
                Some((client, alpha.filter(|alpha| !alpha.is_good())?))
            }));
        worst.sort_by(|a, b| (b.0.weight * b.1.lost_ms()).total_cmp(&(a.0.weight * a.1.lost_ms())));
        let columns = [
            "client",
            "alpha",
            "ms lost",
            "service ms",
            "reaches",
            "best ms",
            "best node",
            "queries",
        ];
        Part::section(
            "Clients that lose the most",
            &columns,
            worst
                .into_iter()
                .map(|(client, alpha)| self.client_row(client, Some(alpha))),
        )
    }

    pub(super) fn caveats(&self) -> Vec<String> {
        let count = |is_so: &dyn Fn(&ClientTimes, Option<Alpha>) -> bool| self.count(is_so).0;
        let (partial, unweighted) = (
            count(&|_, alpha| alpha.is_some_and(|alpha| !alpha.is_complete)),
            count(&|client, _| client.about.queries.is_none()),
        );
        let is_at_untimed = |client: &ClientTimes| {
            client.service == Service::Unmeasured
                && client.answered_by.is_some()
                && self.times.has_answered(client)
        };
        let at_untimed = Vec::from_iter(
            self.times
                .clients
                .iter()
                .filter(|client| is_at_untimed(client))
                .filter_map(|client| client.answered_by),
        );
        let lacks_service =
            at_untimed.is_empty() && count(&|client, _| client.service != Service::Unmeasured) == 0;
        let found = self
            .findings
            .iter()
            .filter(|finding| finding.kind == Kind::ServiceUnreachable);
        let lost = count(&|client, _| {
            client.service == Service::Silent && self.times.deployed(client).next().is_some()
        }) * usize::from(found.count() == 0);
        let untimed = count(&|client, alpha| {
            alpha.is_some_and(|alpha| alpha.value() < 1.0)
                && client
                    .answered_by
                    .is_some_and(|node| self.times.to_node(client, node).is_none())
        });
        let points = [
            (!at_untimed.is_empty(), format!("There is no α for {}, for want of a time at the node that is reached: {}.", plural(at_untimed.len(), "client"), some_of(BTreeSet::from_iter(at_untimed.iter().map(|&node| self.name(node))), 5))),
            (lost > 0, format!("{} had no reply from the service. The nodes' own addresses lose about as many, so that is no finding.", plural(lost, "client"))),
            (untimed > 0, format!("For {}, the node that answered is the quickest, but has no time at its own address. Benefits leave it out there, and so are too high.", plural(untimed, "client"))),
            (lacks_service, "α needs times to the service, or --map to tell which node each client uses.".to_owned()),
            (!lacks_service && self.checks.is_empty(), "Whether the nodes' unicast addresses are routed like the service was not checked. That takes a time to both, and the node that answered.".to_owned()),
            (partial > 0, format!("α may be too low for {} without a time to every global node.", plural(partial, "client"))),
            (!self.times.is_weighted, "No queries are known, so every client weighs the same. --load gives them.".to_owned()),
            (self.times.is_weighted && unweighted > 0, format!("No queries are known for {}, which weigh nothing.", plural(unweighted, "client"))),
            (true, "A benefit is how many times as long a query would take without the node, if every client went to its quickest one. Real routing is worse.".to_owned()),
        ];
        let warnings = self
            .unicast_warnings()
            .into_iter()
            .map(|warning| format!("T{}.", &warning[1..]));
        warnings
            .chain(
                points
                    .into_iter()
                    .filter(|point| point.0)
                    .map(|point| point.1),
            )
            .collect()
    }
}
