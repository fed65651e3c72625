//! Plays the samples through the detector of `traffic watch`, so that both commands tell the same events.
//!
//! Looking back, [`super::steps`] dates a step more exactly, and also finds a slow time that had no start.
//! But a ramp has no step, and a small leak does not move a busy node's median.

use super::shift::Episode;
use super::{Finding, Kind, MIN_SAMPLES};
use crate::model::{IndexedSample, NodeIndex, Sample, Time};
use crate::traffic::alarm::{
    AlarmLimits, DEFAULT_JUMP, DEFAULT_WINDOW, Detector, Jump, Onset, Scope,
};
use crate::traffic::clients::LocatedTraffic;

const LIMITS: AlarmLimits = AlarmLimits {
    window: DEFAULT_WINDOW,
    min_samples: MIN_SAMPLES,
    threshold_ms: None,
    jump: DEFAULT_JUMP,
};

fn evidence(located: &LocatedTraffic<'_>, jump: &Jump, since: Time) -> String {
    let mut text = format!(
        "{} {since}, up to {:.0}% of the clients at {} had an RTT of about {:.0} ms",
        if jump.onset == Onset::Ramp {
            "After a ramp that began at"
        } else {
            "From"
        },
        100.0 * jump.share,
        located.node(NodeIndex(jump.node)),
        jump.slow_ms
    );
    text += &jump
        .usual_ms
        .map_or(", and were not seen before".to_owned(), |ms| {
            format!(", compared with the usual {ms:.0} ms")
        });
    text += &jump.from.map_or(String::new(), |node| {
        format!(" at {}", located.node(NodeIndex(node)))
    });
    text + "."
}

/// The shifts that none of `episodes` tells. `samples` must all be of one service.
pub(super) fn other_shifts(
    located: &LocatedTraffic<'_>,
    samples: &[IndexedSample],
    episodes: &[Episode],
) -> Vec<Finding> {
    let traffic = &located.traffic;
    let mut detector = Detector::default();
    for name in &traffic.nodes {
        detector.node(name);
    }
    let mut shifts: Vec<Finding> = Vec::new();
    for window in
        samples.chunk_by(|a, b| a.time.floor(LIMITS.window) == b.time.floor(LIMITS.window))
    {
        let plain = window.iter().map(|&IndexedSample { time, path, rtt }| {
            let time = u64::from(time.0) * 1_000_000;
            (
                path.node,
                Sample {
                    time,
                    client: traffic.client(path),
                    service: traffic.service(path),
                    rtt,
                },
            )
        });
        for alert in detector.take(&Vec::from_iter(plain), &LIMITS, &|_| None) {
            let (Scope::Node(node), Some(jump)) = (alert.scope, alert.change.jump) else {
                continue;
            };
            let node = located.node(node);
            if !alert.change.is_firing {
                shifts
                    .iter_mut()
                    .filter(|shift| shift.node == node && shift.until.is_none())
                    .for_each(|shift| shift.until = Some(alert.change.time));
                continue;
            }
            let since = Time(jump.rising_since);
            shifts.push(Finding {
                kind: Kind::Shift,
                asn: None,
                node: node.to_owned(),
                service: traffic.service(window[0].path),
                since: Some(since),
                until: None,
                samples: alert.change.samples,
                median_ms: jump.slow_ms,
                // Congestion slows clients too, but does not move them.
                cause_is_sure: jump.from.is_some(),
                evidence: vec![evidence(located, &jump, since)],
                remedy: Kind::Shift.remedy(),
            });
        }
    }
    let is_told = |shift: &Finding, episode: &Episode| {
        let ends_before = |until: Option<Time>, since: Option<Time>| {
            until.zip(since).is_some_and(|(end, start)| end < start)
        };
        located.node(episode.node) == shift.node
            && !ends_before(episode.until, shift.since)
            && !ends_before(shift.until, episode.since)
    };
    shifts.retain(|shift| !episodes.iter().any(|episode| is_told(shift, episode)));
    shifts
}
