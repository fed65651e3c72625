//! Lets the addresses of one block share a trace.
//!
//! No prefix longer than a block is announced, so its addresses are routed alike as far as the node.
//! Where two of them also give the same identifier from the same distance, a second trace would add
//! nothing but load on a router that may limit its replies.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

use super::lock;
use crate::formats::observations::record::TraceRecord;
use crate::model::{Block, Identifier, TraceOutcome};

/// After this time a route may have changed, so it is traced again.
const LIFETIME: Duration = Duration::from_secs(600);

/// After so many traces that gave nothing to share, the others stop waiting and trace for themselves.
const MAX_FAILURES: u8 = 2;

/// What two flows must have in common to share a trace.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct PathKey {
    pub(super) block: Block,
    /// Each flow of the first address is traced, since they may come through different routers.
    pub(super) flow: u16,
    pub(super) identifier: Option<Identifier>,
    pub(super) reply_ttl: Option<u8>,
}

pub(super) struct Paths {
    sharing: BTreeSet<Block>,
    paths: Mutex<HashMap<PathKey, Arc<tokio::sync::Mutex<Path>>>>,
}

#[derive(Default)]
pub(super) struct Path {
    traced: Option<(Instant, TraceRecord)>,
    failures: u8,
}

impl Paths {
    pub(super) fn new(sharing: BTreeSet<Block>) -> Self {
        Self {
            sharing,
            paths: Mutex::default(),
        }
    }

    /// Waits until no other flow is tracing this path. `None` means that it is not shared.
    pub(super) async fn claim(&self, key: PathKey) -> Option<tokio::sync::OwnedMutexGuard<Path>> {
        if !self.sharing.contains(&key.block) {
            return None;
        }
        let path = Arc::clone(lock(&self.paths).entry(key).or_default());
        let path = path.lock_owned().await;
        (path.failures < MAX_FAILURES).then_some(path)
    }
}

impl Path {
    /// A recent trace, marked with the address that it went to.
    pub(super) fn learned(&self) -> Option<TraceRecord> {
        let (time, trace) = self.traced.as_ref()?;
        (time.elapsed() < LIFETIME).then(|| trace.clone())
    }

    /// Keeps a trace for the other addresses, if it reached its target along a route that held.
    pub(super) fn offer(&mut self, target: IpAddr, trace: &TraceRecord, route_held: bool) {
        let failed = [TraceOutcome::NoReply, TraceOutcome::AnotherTarget].map(Some);
        let lost_to_limit = trace.rate_limited && trace.outcome == Some(TraceOutcome::SilentRouter);
        if !route_held || lost_to_limit || failed.contains(&trace.outcome) {
            self.failures += 1;
            return;
        }
        let shared = TraceRecord {
            learned_from: Some(target),
            ..trace.clone()
        };
        self.traced = Some((Instant::now(), shared));
    }
}
