//! The sentences for nodes that are degraded or withdrawn.

use crate::audit::Symptom;
use crate::audit::evidence::Rise;
use crate::model::{Tally, Time, grouped, plural, some_of};
use crate::render::page::percent;

fn from_when(since: Option<Time>) -> String {
    since.map_or(String::new(), |time| {
        format!("since {} UTC, ", time.to_the_minute())
    })
}

/// Such as `3 of its 4 vantage points`.
fn whom((affected, all): (usize, usize)) -> String {
    match (affected, all) {
        (1, 1) => "its only vantage point".into(),
        (2, 2) => "both of its vantage points".into(),
        _ if affected == all => format!("all {} of its vantage points", grouped(all)),
        _ => format!(
            "{} of its {}",
            grouped(affected),
            plural(all, "vantage point")
        ),
    }
}

pub(super) fn of_degradation(
    symptom: Symptom,
    points: (usize, usize),
    since: Option<Time>,
    trials: Tally,
    usual: Tally,
) -> String {
    let count = |noun| {
        format!(
            "{} of {}",
            grouped(trials.failed as usize),
            plural(trials.all as usize, noun)
        )
    };
    let what = match symptom {
        Symptom::Loss => format!("{} got no answer", count("attempt")),
        Symptom::DeadFlows => format!(
            "{} got no answer at all, as with a dead server behind a balancer",
            count("flow")
        ),
        Symptom::LargeAnswers => {
            format!("{} got small answers, but never a large one", count("flow"))
        }
        Symptom::NoTcp => format!("{} got no answer over TCP, while UDP worked", count("try")),
        Symptom::Slow => format!("{} were slow", count("flow")),
    };
    let before = usual.failed_share().map_or(String::new(), |share| {
        format!(", usually {}", percent(Some(share)))
    });
    format!(
        "{}{what} ({}{before}); this affects {}",
        from_when(since),
        percent(trials.failed_share()),
        whom(points)
    )
}

pub(super) fn of_rise(points: (usize, usize), since: Option<Time>, rise: &Rise) -> String {
    let moved = match some_of(&rise.other_nodes, 3) {
        nodes if nodes.is_empty() => nodes,
        nodes => format!(", of which some now reach {nodes}"),
    };
    format!(
        "{}the median RTT is {} where it was {}, for {}{moved}",
        from_when(since),
        rise.to,
        rise.from,
        whom(points)
    )
}

pub(super) fn of_withdrawal(points: usize, since: Option<Time>, rise: Option<&Rise>) -> String {
    let gone = format!(
        "{}it is gone for {}",
        from_when(since),
        plural(points, "vantage point")
    );
    match rise.filter(|rise| !rise.other_nodes.is_empty()) {
        Some(rise) => format!(
            "{gone}; at {} the median RTT is {}, where it was {}",
            some_of(&rise.other_nodes, 3),
            rise.to,
            rise.from
        ),
        None => format!("{gone}, and other nodes answer in its place"),
    }
}

pub(super) fn of_flapping(departures: usize, points: usize, since: Option<Time>) -> String {
    format!(
        "it comes and goes: {}it has left {}, last for {}",
        from_when(since),
        plural(departures, "time"),
        plural(points, "vantage point")
    )
}
