//! Shares the values that millions of observations repeat.

use std::borrow::Borrow;
use std::hash::Hash;
use std::net::IpAddr;
use std::sync::Arc;

use data_encoding::BASE64_NOPAD;
use foldhash::{HashMap, HashSet};

use crate::formats::wire::dns::{Reply, canonical_name};
use crate::model::{
    Answers, Block, Identifier, ParentView, Response, Trace, VantagePoint, ZoneView,
};

/// Bounds the cache of parsed messages where every message is different. Parsed, they take about
/// ten times as much, and each reader has a cache of its own.
const MAX_CACHED_BYTES: usize = 2 << 20;

/// What becomes of the replies that a validator reads. Each flow has a denial of its own, so they cost memory.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Kept {
    #[default]
    Shared,
    /// They go when their observation does.
    Unshared,
    /// A survey validates nothing.
    Not,
}

#[derive(Default)]
pub(super) struct Pool {
    /// The name whose answer stands in for hostname.bind, in lower case with the final dot.
    pub(super) identity_name: Option<String>,
    /// The blocks that vantage points sent from.
    pub(super) addresses: HashSet<(VantagePoint, Block)>,
    /// The names under which services were asked.
    pub(super) service_names: HashMap<IpAddr, String>,
    pub(super) providers: HashMap<IpAddr, String>,
    /// The zones that a service was asked for on flows that got no reply.
    pub(super) unanswered_zones: HashSet<(IpAddr, String)>,
    pub(super) parents: Vec<ParentView>,
    pub(super) responses_kept: Kept,
    responses: HashSet<Arc<Response>>,
    names: HashSet<Arc<str>>,
    bare_zones: HashMap<Box<str>, Arc<ZoneView>>,
    identifiers: HashSet<Arc<[Identifier]>>,
    hops: HashSet<Arc<[IpAddr]>>,
    answers: HashSet<Arc<Answers>>,
    zones: HashSet<Arc<ZoneView>>,
    replies: HashMap<Box<[u8]>, Arc<Reply>>,
    cached_bytes: usize,
    /// Kept only for its memory.
    reply_key: Vec<u8>,
}

fn share<T, Q>(set: &mut HashSet<Arc<T>>, value: Q) -> Arc<T>
where
    T: Hash + Eq + ?Sized,
    Q: Borrow<T> + Into<Arc<T>>,
{
    if let Some(known) = set.get(value.borrow()) {
        return Arc::clone(known);
    }
    let new = value.into();
    set.insert(Arc::clone(&new));
    new
}

impl Pool {
    pub(super) fn vantage_point(&mut self, name: &str) -> VantagePoint {
        VantagePoint(share::<str, _>(&mut self.names, name))
    }

    pub(super) fn identifiers(&mut self, mut names: Vec<Identifier>) -> Arc<[Identifier]> {
        names.sort_unstable();
        names.dedup();
        share(&mut self.identifiers, names)
    }

    pub(super) fn trace(&mut self, trace: Trace) -> Trace {
        Trace {
            last_hop: share(&mut self.hops, trace.last_hop),
            ..trace
        }
    }

    pub(super) fn zone(&mut self, zone: ZoneView) -> Arc<ZoneView> {
        share(&mut self.zones, zone)
    }

    /// A zone of which only the name is known. It is `None` if the text is no domain name.
    pub(super) fn bare_zone(&mut self, text: &str) -> Option<Arc<ZoneView>> {
        if let Some(known) = self.bare_zones.get(text) {
            return Some(Arc::clone(known));
        }
        let zone = self.zone(ZoneView {
            name: canonical_name(text).ok()?.into(),
            ..ZoneView::default()
        });
        self.bare_zones.insert(text.into(), Arc::clone(&zone));
        Some(zone)
    }

    /// Of several names the first in the alphabet is kept, so that the order of the input leaves no mark.
    pub(super) fn name_service(&mut self, service: IpAddr, name: &str) {
        if self
            .service_names
            .get(&service)
            .is_none_or(|known| name < known.as_str())
            && name.parse::<IpAddr>().is_err()
        {
            self.service_names.insert(service, name.to_owned());
        }
    }

    /// The first in the alphabet is kept here too.
    pub(super) fn name_provider(&mut self, service: IpAddr, provider: &str) {
        if self
            .providers
            .get(&service)
            .is_none_or(|known| provider < known.as_str())
        {
            self.providers.insert(service, provider.to_owned());
        }
    }

    pub(super) fn answers(&mut self, answers: Answers) -> Arc<Answers> {
        share(&mut self.answers, answers)
    }

    /// The distinct ones, in their order.
    pub(super) fn responses<'a>(
        &mut self,
        all: impl Iterator<Item = &'a Arc<Response>>,
    ) -> Box<[Arc<Response>]> {
        match self.responses_kept {
            Kept::Not => return Box::default(),
            Kept::Unshared => return all.cloned().collect(),
            Kept::Shared => {}
        }
        let mut kept = Vec::new();
        for response in all {
            let shared = share::<Response, _>(&mut self.responses, Arc::clone(response));
            if !kept.iter().any(|other| Arc::ptr_eq(other, &shared)) {
                kept.push(shared);
            }
        }
        kept.into()
    }

    /// Parses a base64 DNS message. Messages that differ only in their id are parsed once.
    pub(super) fn reply(&mut self, base64: &str) -> Option<Arc<Reply>> {
        // The first four characters hold the id and the first byte of the flags.
        let (start, rest) = base64
            .trim_end_matches('=')
            .as_bytes()
            .split_at_checked(4)?;
        let mut head = [0; 3];
        BASE64_NOPAD.decode_mut(start, &mut head).ok()?;
        self.reply_key.clear();
        self.reply_key.push(head[2]);
        self.reply_key.extend_from_slice(rest);
        if let Some(known) = self.replies.get(&self.reply_key[..]) {
            return Some(Arc::clone(known));
        }
        let message = [&[0, 0, head[2]][..], &BASE64_NOPAD.decode(rest).ok()?].concat();
        let reply = Arc::new(Reply::parse(&message)?);
        if self.cached_bytes > MAX_CACHED_BYTES {
            self.replies.clear();
            self.cached_bytes = 0;
        }
        self.cached_bytes += self.reply_key.len();
        self.replies
            .insert(self.reply_key[..].into(), Arc::clone(&reply));
        Some(reply)
    }
}
