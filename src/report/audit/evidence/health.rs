//! The sentences for nodes that are degraded or withdrawn.

use std::net::IpAddr;

use crate::audit::Symptom;
use crate::audit::evidence::{Decline, Rise, Trials};
use crate::model::{Time, grouped, plural, some_of};
use crate::render::page::percent;

pub(super) fn of_decline(
    node: &str,
    address: IpAddr,
    since: Option<Time>,
    decline: &Decline,
) -> String {
    let place = if node.is_empty() {
        address.to_string()
    } else {
        format!("{node} at {address}")
    };
    let since = since.map_or(String::new(), |time| {
        format!("since {} UTC, ", time.to_the_minute())
    });
    let what = match decline {
        Decline::Failing {
            symptom,
            points,
            trials,
        } => of_failures(*symptom, *points, *trials),
        Decline::Slower { points, rise } => of_rise(*points, rise),
        Decline::Gone { points, rise } => of_withdrawal(*points, rise.as_ref()),
        Decline::Flapping { departures, points } => format!(
            "it comes and goes, and has left {}; this affects {}",
            plural(*departures, "time"),
            plural(*points, "vantage point")
        ),
    };
    format!("{place}: {since}{what}")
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

fn of_failures(symptom: Symptom, points: (usize, usize), trials: Trials) -> String {
    let Trials {
        since_onset,
        last_run,
        usual,
    } = trials;
    let (noun, what) = match symptom {
        Symptom::Loss => ("query", "got no answer at the first attempt"),
        Symptom::DeadFlows => (
            "flow",
            "got no answer at all, as with a dead server behind a balancer",
        ),
        Symptom::LargeAnswers => ("flow", "got small answers, but never a large one"),
        Symptom::NoTcp => (
            "measurement",
            "got answers over UDP, but no answer over TCP",
        ),
        Symptom::Slow => ("flow", "were slow"),
    };
    let mut shares = percent(since_onset.failed_share());
    if percent(last_run.failed_share()) != shares {
        shares += &format!(", {} in the last run", percent(last_run.failed_share()));
    }
    if usual.all > 0 {
        shares += &format!(", usually {}", percent(usual.failed_share()));
    }
    let (failed, all) = (
        grouped(since_onset.failed as usize),
        plural(since_onset.all as usize, noun),
    );
    format!(
        "{failed} of {all} ({shares}) {what}; this affects {}",
        whom(points)
    )
}

fn of_rise(points: (usize, usize), rise: &Rise) -> String {
    let moved = match rise.moved {
        0 => String::new(),
        count => format!(
            "; {} of them went to {} instead",
            grouped(count),
            some_of(&rise.other_nodes, 3)
        ),
    };
    format!(
        "the median RTT is {} where it was {}, for {}{moved}",
        rise.to,
        rise.from,
        whom(points)
    )
}

fn of_withdrawal(points: usize, rise: Option<&Rise>) -> String {
    let gone = format!("it is gone for {}", plural(points, "vantage point"));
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
