//! Asks a zone's parent for its delegation, and the zones above for their keys.
//!
//! The resolver only finds the servers. They are then asked directly, since a cache may be out of date, and
//! gives the child's NS records in place of the parent's.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use hickory_proto::rr::RecordType;
use tokio::sync::OnceCell;

use super::resolve::{ADDRESS_TYPES, Answered, Resolver, Server, why_empty};
use crate::formats::observations::record::parent::{Lookup, Side};
use crate::formats::wire::dns::Question;
use crate::model::{Prefixes, Referral, is_within, parse_name};

const TIMEOUT: Duration = Duration::from_secs(2);

/// A few of a parent's name servers are enough, and a hostile zone could list thousands.
const PARENTS_SERVERS: usize = 4;
const MAX_ADDRESSES_ASKED: usize = 8;
const MAX_NAME_SERVERS: usize = 64;

/// What is known of one zone's name servers.
#[derive(Default)]
pub(crate) struct Delegation {
    /// Those of either side, each with the addresses that either side gives it.
    pub(crate) servers: BTreeMap<String, BTreeSet<IpAddr>>,
    /// Why the zone's own list of them is missing, if it is.
    pub(crate) failure: Option<String>,
    /// The replies to record. There are none if the parent was not found.
    pub(crate) lookups: Vec<Lookup>,
}

/// A zone above those that are measured.
struct Parent {
    /// Those that answer.
    addresses: Vec<IpAddr>,
    /// Its keys, and the DS records and keys above them.
    chain: Vec<Lookup>,
}

type Found = Rc<OnceCell<Option<Rc<Parent>>>>;

pub(crate) struct Parents<'a> {
    resolver: &'a Resolver,
    port: u16,
    exclusions: &'a Prefixes,
    sources: &'a [IpAddr],
    /// By the name just above a zone.
    found: RefCell<BTreeMap<String, Found>>,
}

fn record(side: Side, answered: &Answered) -> Lookup {
    Lookup {
        question: answered
            .reply
            .question
            .as_ref()
            .map(Question::to_string)
            .unwrap_or_default(),
        side,
        server: answered.server,
        message: data_encoding::BASE64.encode(&answered.message),
    }
}

fn name_above(name: &str) -> Option<String> {
    let name = parse_name(name).ok().filter(|name| !name.is_root())?;
    Some(name.base_name().to_ascii())
}

impl<'a> Parents<'a> {
    pub(crate) fn new(
        resolver: &'a Resolver,
        port: u16,
        exclusions: &'a Prefixes,
        sources: &'a [IpAddr],
    ) -> Self {
        Self {
            resolver,
            port,
            exclusions,
            sources,
            found: RefCell::default(),
        }
    }

    pub(crate) async fn delegation(&self, zone: &str) -> Delegation {
        let question = Question::internet(zone, RecordType::NS);
        let (own, (mut lookups, mut servers)) =
            tokio::join!(self.resolver.ask(&question), self.ask_parent(zone));
        let listed: Vec<_> = servers.values().flatten().copied().collect();
        let own = match own {
            Ok(own) if !own.reply.name_servers(zone).is_empty() => Ok(own),
            other => self
                .first_with_authority(&listed, &question)
                .await
                .map_or(other, Ok),
        };
        let names = own
            .as_ref()
            .map(|own| own.reply.name_servers(zone))
            .unwrap_or_default();
        let failure = match &own {
            Ok(own) => names
                .is_empty()
                .then(|| why_empty(&own.reply, "the name is not a zone")),
            Err(cause) => Some(cause.clone()),
        };
        for name in names.into_iter().take(MAX_NAME_SERVERS) {
            servers.entry(name).or_default();
        }
        let questions = servers
            .keys()
            .flat_map(|name| ADDRESS_TYPES.map(|kind| Question::internet(name, kind)));
        let questions: Vec<_> = questions.collect();
        let found = join_all(
            questions
                .iter()
                .map(|question| self.look_up(question, zone, &listed)),
        )
        .await;
        let has_parent = !lookups.is_empty();
        for (question, answered) in questions.iter().zip(found) {
            let addresses = servers.entry(question.name.clone()).or_default();
            addresses.extend(answered.iter().flat_map(|one| one.reply.addresses()));
            lookups.extend(
                answered
                    .filter(|_| has_parent)
                    .map(|one| record(Side::Server, &one)),
            );
        }
        Delegation {
            servers,
            failure,
            lookups,
        }
    }

    /// A name server's address. If the resolver cannot get into the zone, its servers are asked directly.
    async fn look_up(
        &self,
        question: &Question,
        zone: &str,
        servers: &[IpAddr],
    ) -> Option<Answered> {
        match self.resolver.ask(question).await {
            Err(_) if is_within(&question.name, zone) => {
                self.first_with_authority(servers, question).await
            }
            result => result.ok(),
        }
    }

    async fn ask_parent(&self, zone: &str) -> (Vec<Lookup>, BTreeMap<String, BTreeSet<IpAddr>>) {
        let Some(parent) = self.parent_of(zone).await else {
            return Default::default();
        };
        let (mut lookups, mut servers) = (Vec::new(), BTreeMap::new());
        let question = Question::internet(zone, RecordType::NS);
        for &address in &parent.addresses {
            let Some(answered) = self.ask(address, &question).await else {
                continue;
            };
            let referral = answered.reply.referral(zone);
            if referral != Referral::Unseen {
                lookups = vec![record(Side::Parent, &answered)];
            }
            match referral {
                // Another of its servers may not hold the child.
                Referral::Unseen | Referral::Hidden => continue,
                Referral::Denied => {}
                Referral::To(listed) => servers.extend(listed.into_iter().take(MAX_NAME_SERVERS)),
            }
            break;
        }
        lookups.extend(self.chain_to(zone, &parent).await);
        (lookups, servers)
    }

    /// A zone's DS records, and all that is above them.
    async fn chain_to(&self, zone: &str, parent: &Parent) -> Vec<Lookup> {
        let question = Question::internet(zone, RecordType::DS);
        let mut digests = None;
        for &address in &parent.addresses {
            digests = self
                .ask(address, &question)
                .await
                .filter(|one| one.reply.is_authoritative());
            if digests.is_some() {
                break;
            }
        }
        if digests.is_none() {
            digests = self.resolver.ask(&question).await.ok();
        }
        let digests = digests.map(|answered| record(Side::Parent, &answered));
        digests
            .into_iter()
            .chain(parent.chain.iter().cloned())
            .collect()
    }

    async fn parent_of(&self, zone: &str) -> Option<Rc<Parent>> {
        let name = name_above(zone)?;
        let found = Rc::clone(self.found.borrow_mut().entry(name.clone()).or_default());
        found
            .get_or_init(|| Box::pin(self.zone_holding(&name)))
            .await
            .clone()
    }

    async fn zone_holding(&self, name: &str) -> Option<Rc<Parent>> {
        let soa = self
            .resolver
            .ask(&Question::internet(name, RecordType::SOA))
            .await
            .ok()?;
        if soa.reply.enclosing_zone().as_deref() != Some(name) {
            let is_inside_a_zone =
                soa.reply.enclosing_zone().is_some() || !soa.reply.answers.is_empty();
            return if is_inside_a_zone {
                self.parent_of(name).await
            } else {
                None
            };
        }
        let listed = self
            .resolver
            .ask(&Question::internet(name, RecordType::NS))
            .await
            .ok()?;
        let names = listed.reply.name_servers(name);
        // The resolver has made this zone up (RFC 6303).
        if names.contains("localhost.") {
            return None;
        }
        let found = join_all(
            names
                .iter()
                .take(PARENTS_SERVERS)
                .map(|name| self.resolver.addresses(name)),
        )
        .await;
        let addresses: Vec<_> = found.into_iter().flatten().flatten().collect();
        let question = Question::internet(name, RecordType::DNSKEY);
        let mut replies = self.all_with_authority(&addresses, &question).await;
        let addresses = replies.iter().map(|answered| answered.server).collect();
        if replies.is_empty() {
            replies.extend(self.resolver.ask(&question).await);
        }
        let mut chain: Vec<_> = replies
            .first()
            .map(|keys| record(Side::Parent, keys))
            .into_iter()
            .collect();
        // Above an unsigned zone, nothing can vouch for what lies below it.
        if replies.first().is_some_and(|keys| keys.reply.is_signed())
            && let Some(above) = self.parent_of(name).await
        {
            chain.extend(self.chain_to(name, &above).await);
        }
        Some(Rc::new(Parent { addresses, chain }))
    }

    async fn first_with_authority(
        &self,
        addresses: &[IpAddr],
        question: &Question,
    ) -> Option<Answered> {
        self.all_with_authority(addresses, question)
            .await
            .into_iter()
            .next()
    }

    async fn all_with_authority(&self, addresses: &[IpAddr], question: &Question) -> Vec<Answered> {
        let some = addresses.iter().take(MAX_ADDRESSES_ASKED);
        let replies = join_all(some.map(|&address| self.ask(address, question))).await;
        replies
            .into_iter()
            .flatten()
            .filter(|one| one.reply.is_authoritative())
            .collect()
    }

    async fn ask(&self, address: IpAddr, question: &Question) -> Option<Answered> {
        if self.exclusions.contains(address) {
            return None;
        }
        let server = Server {
            address: SocketAddr::new(address, self.port),
            source: self
                .sources
                .iter()
                .copied()
                .find(|source| source.is_ipv4() == address.is_ipv4()),
            is_resolver: false,
            timeout: TIMEOUT,
        };
        match server.ask(question).await {
            Ok(answered) => Some(answered),
            Err(_) => server.ask(question).await.ok(),
        }
    }
}
