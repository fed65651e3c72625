//! Sends the probes: identity queries, traces and pings, paced, to many targets at once.
//!
//! A flow is a source port, and one socket serves that flow to every target. So the number of file
//! descriptors does not grow with the number of targets.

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
