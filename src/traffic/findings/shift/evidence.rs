//! Tells an episode as a finding, with its evidence.

use std::collections::BTreeSet;

use super::{Episode, Series};
use crate::model::{Timed, grouped, plural, some_of};
use crate::traffic::clients::Placed;
use crate::traffic::findings::{Finding, Kind, grouped_by, quantiles, steps};

impl Episode {
    pub(in crate::traffic::findings) fn finding(
        &self,
        placed: &Placed<'_>,
        samples: &[Timed],
    ) -> Finding {
        let ((widest, step), node, sides) =
            (self.shown_by, placed.node(self.node), self.sides(samples));
        let look_at = |series: Series| {
            let own = sides.map(|side| {
                Vec::from_iter(
                    side.iter()
                        .copied()
                        .filter(|sample| series.holds(placed, &self.visitors, sample.path)),
                )
            });
            (
                series,
                own.each_ref()
                    .map(|side| quantiles(side).map_or(0.0, |times| times.median)),
                own,
            )
        };
        // Where about half of the samples moved, the widest median shows only a part of the step.
        let mut views = Vec::from_iter(
            [widest, Series::Node(self.node), Series::Visitors(self.node)].map(look_at),
        );
        views.retain(|(_, [fast, slow], _)| *fast > 0.0 && steps::is_much_slower(*slow, *fast));
        let slowest = views.iter().map(|view| view.1[1]).fold(0.0, f64::max);
        let (series, [fast, slow], own) = views
            .into_iter()
            .find(|view| 2.0 * view.1[1] >= slowest)
            .unwrap_or_else(|| look_at(widest));
        let service = placed.traffic.services[samples[0].path.service as usize];
        let whose = match series {
            Series::Service => format!("of {service}"),
            Series::Node(_) => format!("of {service} at {node}"),
            Series::Visitors(_) => format!("of some blocks to {service}"),
            Series::As(asn) => format!("of {asn} to {service}"),
        };
        let (verb, from, to) = if step.is_rise {
            ("rose", fast, slow)
        } else {
            ("fell", slow, fast)
        };
        let mut evidence = vec![format!(
            "At {} the median {whose} {verb} from {from:.0} ms to {to:.0} ms, by {} around then.",
            step.time,
            plural(own[0].len() + own[1].len(), "sample")
        )];
        let slow_here = Vec::from_iter(sides[1].iter().filter(|sample| {
            sample.path.node == self.node && sample.rtt.ms() > fast.midpoint(slow)
        }));
        let clients: BTreeSet<u32> = slow_here.iter().map(|sample| sample.path.client).collect();
        let elsewhere = grouped_by(sides[0], |sample| {
            clients
                .contains(&sample.path.client)
                .then_some(sample.path.node)
        });
        evidence.push(
            match elsewhere.iter().max_by_key(|(_, samples)| samples.len()) {
                Some((&other, _)) if other == self.node && self.has_same_clients => format!(
                    "Among them, the {} stayed at {node}, so the path to it changed.",
                    plural(clients.len(), "slow block")
                ),
                Some((&other, _)) if other == self.node => format!(
                    "Few of the {} at {node} have a sample on the other side of that time.",
                    plural(clients.len(), "slow block")
                ),
                Some((&other, _)) if step.is_rise => format!(
                    "Among them, {} went to {node}, most of them from {}.",
                    plural(clients.len(), "block"),
                    placed.node(other)
                ),
                Some((&other, _)) => format!(
                    "Among them, {} left {node}, most of them for {}.",
                    plural(clients.len(), "slow block"),
                    placed.node(other)
                ),
                None => format!(
                    "The {} at {node} have no sample on the other side of that time.",
                    plural(clients.len(), "slow block")
                ),
            },
        );
        let ases = grouped_by(slow_here.iter().copied(), |sample| placed.asn(sample.path));
        let mut ranked = Vec::from_iter(ases.iter().map(|(asn, samples)| (*asn, samples.len())));
        ranked.sort_by_key(|one| std::cmp::Reverse(one.1));
        let only = ranked
            .first()
            .filter(|first| 10 * first.1 >= 9 * slow_here.len())
            .map(|first| first.0);
        if only.is_none() && !ranked.is_empty() {
            evidence.push(format!(
                "They are in {} ASes: {}.",
                grouped(ranked.len()),
                some_of(ranked.iter().map(|one| one.0), 5)
            ));
        }
        evidence.extend(
            self.since
                .filter(|_| !step.is_rise)
                .map(|since| format!("It had begun at {since}.")),
        );
        let other_family = self.sides(&placed.traffic.samples).map(|side| {
            quantiles(side.iter().filter(|sample| {
                (placed.traffic.family(sample.path) == 1) != service.is_ipv6()
                    && series.holds(placed, &self.visitors, sample.path)
            }))
        });
        if let ([Some(fast), Some(slow)], Series::Service | Series::Node(_)) =
            (other_family, series)
        {
            let (from, to) = if step.is_rise {
                (fast, slow)
            } else {
                (slow, fast)
            };
            evidence.push(format!(
                "Over {}, the median went from {:.0} ms to {:.0} ms.",
                if service.is_ipv6() { "IPv4" } else { "IPv6" },
                from.median,
                to.median
            ));
        }
        evidence.extend(
            self.until
                .filter(|_| step.is_rise)
                .map(|until| format!("It ended at {until}.")),
        );
        Finding {
            kind: Kind::Shift,
            asn: only,
            node: node.to_owned(),
            service,
            since: self.since,
            until: self.until,
            samples: samples
                .iter()
                .filter(|sample| {
                    self.covers(sample) && series.holds(placed, &self.visitors, sample.path)
                })
                .count(),
            median_ms: slow,
            cause_is_sure: self.has_same_clients,
            evidence,
            remedy: Kind::Shift.remedy(),
        }
    }
}
