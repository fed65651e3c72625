//! The checks. Each is a pure function of the facts, and sees no other's result.
//!
//! A check reports every fault that it sees, also one that another may explain. To add one, give it a
//! file here and a variant of [`Check`], and give a new kind of fault a row in `explain.rs`.

mod answers;
mod authority;
mod content;
mod delegation;
pub(super) mod freshness;
mod health;
mod identity;
mod listing;
mod path;
mod reachability;
mod routes;
pub(super) mod scope;
mod signatures;

pub(crate) use self::routes::RouteRow;
pub(super) use self::routes::rows as route_rows;
use super::check::{Check, Mark};
use super::facts::Facts;
use super::fault::Outcome;

const NO_ZONE: Mark = Mark::Unchecked("no answer about a zone was recorded (probe --zone)");

pub(super) fn run<'a>(check: Check, facts: &Facts<'a>) -> Outcome<'a> {
    match check {
        Check::Reachability => reachability::check(facts),
        Check::Authority => authority::check(facts),
        Check::Identity => identity::check(facts),
        Check::Content => content::check(facts),
        Check::Answers => answers::check(facts),
        Check::Signatures => signatures::check(facts),
        Check::Path => path::check(facts),
        Check::Freshness => freshness::check(facts),
        Check::Listing => listing::check(facts),
        Check::Scope => scope::check(facts),
        Check::Route => routes::check(facts),
        Check::Delegation => delegation::check(facts),
        Check::Loss => health::loss(facts),
        Check::Latency => health::latency(facts),
        Check::Tcp => health::tcp(facts),
        Check::Presence => health::presence(facts),
    }
}
