//! Describes an episode as a finding, with its evidence.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::{Episode, Series, Sides};
use crate::model::{Asn, Family, IndexedSample, grouped, plural, some_of};
use crate::traffic::clients::LocatedTraffic;
use crate::traffic::findings::{Finding, Kind, grouped_by, quantiles, steps};

/// The step as one series shows it. A side without samples has a median of zero.
struct View {
    series: Series,
    fast_ms: f64,
    slow_ms: f64,
    samples: usize,
}

impl Episode {
    pub(in crate::traffic::findings) fn finding(
        &self,
        located: &LocatedTraffic<'_>,
        samples: &[IndexedSample],
    ) -> Finding {
        let step = self.step;
        let node = located.node(self.node);
        let service = located.traffic.service(samples[0].path);
        let sides = self.sides(samples);
        let view = self.clearest_view(located, sides);
        let whose = match view.series {
            Series::Service => format!("of {service}"),
            Series::Node(_) => format!("of {service} at {node}"),
            Series::Detoured(_) => format!("of some blocks to {service}"),
            Series::As(asn) => format!("of {asn} to {service}"),
        };
        let verb = if step.is_rise { "rose" } else { "fell" };
        let (from, to) = self.before_and_after(view.fast_ms, view.slow_ms);
        let mut evidence = vec![format!(
            "At {} the median RTT {whose} {verb} from {from:.0} ms to {to:.0} ms, based on {} \
             around that time.",
            step.time,
            plural(view.samples, "sample")
        )];

        let middle = view.fast_ms.midpoint(view.slow_ms);
        let is_slow_here =
            |sample: &&IndexedSample| sample.path.node == self.node && sample.rtt.ms() > middle;
        let slow_here = Vec::from_iter(sides.slow.iter().filter(is_slow_here));
        evidence.push(self.describe_movement(located, &slow_here, sides.fast));

        let ases = ranked_ases(located, &slow_here);
        let dominant_as = ases
            .first()
            .filter(|(_, count)| 10 * count >= 9 * slow_here.len())
            .map(|&(asn, _)| asn);
        if dominant_as.is_none() && !ases.is_empty() {
            evidence.push(format!(
                "They are in {} ASes: {}.",
                grouped(ases.len()),
                some_of(ases.iter().map(|&(asn, _)| asn), 5)
            ));
        }
        if !step.is_rise
            && let Some(since) = self.since
        {
            evidence.push(format!("It had begun at {since}."));
        }
        if matches!(view.series, Series::Service | Series::Node(_)) {
            let other_family = Family::of(service).other();
            evidence.extend(self.describe_family(located, view.series, other_family));
        }
        if step.is_rise
            && let Some(until) = self.until
        {
            evidence.push(format!("It ended at {until}."));
        }
        let is_affected = |sample: &&IndexedSample| {
            self.covers(sample) && view.series.holds(located, &self.detoured, sample.path)
        };
        Finding {
            kind: Kind::Shift,
            asn: dominant_as,
            node: node.to_owned(),
            service,
            since: self.since,
            until: self.until,
            samples: samples.iter().filter(is_affected).count(),
            median_ms: view.slow_ms,
            cause_is_sure: self.has_same_clients,
            evidence,
            remedy: Kind::Shift.remedy(),
        }
    }

    /// Chooses the widest series that shows most of the step.
    ///
    /// If only about half of a series' samples moved, its median shows just a part of the step.
    fn clearest_view(&self, located: &LocatedTraffic<'_>, sides: Sides<'_>) -> View {
        let view_of = |series: Series| {
            let is_in_series =
                |sample: &&IndexedSample| series.holds(located, &self.detoured, sample.path);
            let fast = Vec::from_iter(sides.fast.iter().filter(is_in_series));
            let slow = Vec::from_iter(sides.slow.iter().filter(is_in_series));
            View {
                series,
                samples: fast.len() + slow.len(),
                fast_ms: quantiles(fast).map_or(0.0, |times| times.median),
                slow_ms: quantiles(slow).map_or(0.0, |times| times.median),
            }
        };
        let candidates = [
            self.series,
            Series::Node(self.node),
            Series::Detoured(self.node),
        ];
        let mut views = Vec::from(candidates.map(view_of));
        views
            .retain(|view| view.fast_ms > 0.0 && steps::is_much_slower(view.slow_ms, view.fast_ms));
        let slowest = views.iter().map(|view| view.slow_ms).fold(0.0, f64::max);
        views
            .into_iter()
            .find(|view| 2.0 * view.slow_ms >= slowest)
            .unwrap_or_else(|| view_of(self.series))
    }

    /// Puts the medians of the fast and the slow side in order of time.
    fn before_and_after(&self, fast_ms: f64, slow_ms: f64) -> (f64, f64) {
        if self.step.is_rise {
            (fast_ms, slow_ms)
        } else {
            (slow_ms, fast_ms)
        }
    }

    /// Says which node the slow blocks reached on the fast side of the step.
    fn describe_movement(
        &self,
        located: &LocatedTraffic<'_>,
        slow_here: &[&IndexedSample],
        fast_side: &[IndexedSample],
    ) -> String {
        let node = located.node(self.node);
        let blocks = BTreeSet::from_iter(slow_here.iter().map(|sample| sample.path.client));
        let slow_blocks = plural(blocks.len(), "slow block");
        let by_node = grouped_by(fast_side, |sample| {
            blocks
                .contains(&sample.path.client)
                .then_some(sample.path.node)
        });
        let Some((&other, _)) = by_node.iter().max_by_key(|(_, samples)| samples.len()) else {
            return format!(
                "The {slow_blocks} at {node} have no sample on the other side of that time."
            );
        };
        let other_name = located.node(other);
        if other == self.node && self.has_same_clients {
            format!(
                "The {slow_blocks} reached {node} both before and after, so the path changed and not the node."
            )
        } else if other == self.node {
            format!(
                "Few of the {slow_blocks} at {node} have a sample on the other side of that time."
            )
        } else if self.step.is_rise {
            let blocks = plural(blocks.len(), "block");
            format!("Among them, {blocks} went to {node}, most of them from {other_name}.")
        } else {
            format!("Among them, {slow_blocks} left {node}, most of them for {other_name}.")
        }
    }

    /// Says how the median of one family changed over the same window, if it has samples there.
    fn describe_family(
        &self,
        located: &LocatedTraffic<'_>,
        series: Series,
        family: Family,
    ) -> Option<String> {
        let sides = self.sides(&located.traffic.samples);
        let is_wanted = |sample: &&IndexedSample| {
            located.traffic.family(sample.path) == family
                && series.holds(located, &self.detoured, sample.path)
        };
        let fast = quantiles(sides.fast.iter().filter(is_wanted))?;
        let slow = quantiles(sides.slow.iter().filter(is_wanted))?;
        let (from, to) = self.before_and_after(fast.median, slow.median);
        Some(format!(
            "Over {}, the median went from {from:.0} ms to {to:.0} ms.",
            family.name()
        ))
    }
}

/// Each AS with its number of samples, the largest first.
fn ranked_ases(located: &LocatedTraffic<'_>, samples: &[&IndexedSample]) -> Vec<(Asn, usize)> {
    let ases = grouped_by(samples.iter().copied(), |sample| located.asn(sample.path));
    let mut ranked = Vec::from_iter(ases.iter().map(|(&asn, samples)| (asn, samples.len())));
    ranked.sort_by_key(|&(_, count)| Reverse(count));
    ranked
}
