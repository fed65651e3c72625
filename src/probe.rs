//! Sends the probes: identity queries, traces and pings, paced, to many targets at once.
//!
//! A flow is a source port, and one socket serves that flow to every target. So the number of file
//! descriptors does not grow with the number of targets.
//!
//! A flow has only one packet in flight to each target, so the target's address is enough to match
//! an ICMP error to its probe, even if a router quotes too little of the packet. RTTs come from the
//! kernel's timestamps.
//!
//! A new target starts only when the rate limit has room for it. Each flow therefore finishes
//! quickly, and memory depends on the rate and not on the length of the target list.

#[cfg(target_os = "linux")]
mod channel;
pub(crate) mod collect;
mod cost;
pub(crate) mod delegations;
#[cfg(target_os = "linux")]
mod engine;
#[cfg(target_os = "linux")]
mod flow;
mod listen;
mod pacer;
#[cfg(target_os = "linux")]
mod packets;
mod parent;
#[cfg(target_os = "linux")]
mod paths;
mod ping;
mod plan;
mod raw;
pub(crate) mod recipients;
mod resolve;
#[cfg(target_os = "linux")]
mod routers;
mod search;
#[cfg(target_os = "linux")]
mod socket;
mod sweep;
mod tcp;
pub(crate) mod timing;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use cost::Cost;
#[cfg(target_os = "linux")]
pub(crate) use engine::run;
pub(crate) use listen::Listener;
pub(crate) use parent::Delegation;
pub(crate) use plan::{
    DEFAULT_ATTEMPTS, DEFAULT_FLOWS, DEFAULT_RATE, DEFAULT_TARGET_RATE, Job, MAX_ATTEMPTS,
    MAX_CHECKS, MAX_FLOWS, Plan, RATES, Settings, Unresolved,
};
pub(crate) use sweep::{Pings, Sweeper};

/// No holder of these locks can leave the value half changed.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(not(target_os = "linux"))]
pub(crate) async fn run(
    _: Settings,
    _: Vec<Job>,
    _: tokio::sync::mpsc::Sender<Vec<crate::formats::observations::record::Record>>,
) -> anyhow::Result<()> {
    anyhow::bail!("probing needs Linux")
}
