//! Judges which addresses are anycast, and who runs them (ACE paper, sections 4.2 and 4.3).

pub(crate) mod sharing;
mod verdict;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use rayon::prelude::*;

use super::merge::Ubiquitous;
use super::naming::signature;
use super::{Discovery, Knowledge, Method, Node, Service, discover};
use crate::model::{Block, Glob, Identifier, PackedObservations, Target, is_public};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    Anycast,
    LikelyAnycast,
    Unicast,
    Unknown,
}

impl Verdict {
    pub(crate) const ALL: [Self; 4] = [
        Self::Anycast,
        Self::LikelyAnycast,
        Self::Unicast,
        Self::Unknown,
    ];

    pub(crate) fn name(self) -> &'static str {
        ["anycast", "likely-anycast", "unicast", "unknown"][self as usize]
    }
}

pub(crate) struct Judgement {
    pub(crate) address: IpAddr,
    pub(crate) is_measured: bool,
    pub(crate) verdict: Verdict,
    pub(crate) reason: String,
    pub(crate) node_count: usize,
    /// The axes of the paper's Tables 7 and 8. The names of one server count once, and so does a block.
    pub(crate) identifiers: usize,
    pub(crate) routers: usize,
    pub(crate) in_lower_bound: bool,
    pub(crate) in_upper_bound: bool,
    pub(crate) provider: Option<String>,
    pub(crate) names: BTreeSet<String>,
    pub(crate) zones: BTreeSet<String>,
    /// One name for each of its servers, and its public routers. Both are sorted.
    server_names: Vec<Identifier>,
    router_addresses: Vec<IpAddr>,
}

impl Judgement {
    fn unmeasured(address: IpAddr) -> Self {
        Self {
            address,
            is_measured: false,
            server_names: Vec::new(),
            router_addresses: Vec::new(),
            verdict: Verdict::Unknown,
            reason: "it is in the target list, but was not measured".to_owned(),
            node_count: 0,
            identifiers: 0,
            routers: 0,
            in_lower_bound: false,
            in_upper_bound: false,
            provider: None,
            names: BTreeSet::new(),
            zones: BTreeSet::new(),
        }
    }

    pub(crate) fn is_settled_by_names(&self) -> bool {
        self.verdict == Verdict::Anycast && !self.in_lower_bound
    }
}

/// A judgement for each service that was measured or listed, in the order of the addresses.
/// `names` are what the observations call the services.
pub(crate) fn survey(
    observations: &PackedObservations,
    names: &BTreeMap<IpAddr, String>,
    knowledge: &Knowledge<'_>,
    targets: &[Target],
    on_progress: &(dyn Fn() + Sync),
) -> Vec<Judgement> {
    let ubiquitous = Ubiquitous::among(&observations.services, |service| {
        observations.identifiers(service)
    });
    let judge_one = |&address: &IpAddr| {
        let own = observations.unpack(address);
        let service = Service::new(address, &own, knowledge.pairing_window, knowledge.gazetteer);
        let mut judgement = judge(
            &service,
            &discover(&service, Method::Auto, knowledge, &ubiquitous),
        );
        // The target list knows all names of an address, and a record only one.
        judgement
            .names
            .extend(names.get(&address).filter(|_| targets.is_empty()).cloned());
        on_progress();
        (address, judgement)
    };
    let chosen = observations
        .services
        .par_iter()
        .filter(|address| knowledge.includes(address));
    let mut all: BTreeMap<_, _> = chosen.map(judge_one).collect();
    widen_patterns(&mut all);
    for target in targets {
        if let Some(address) = target
            .endpoint
            .address()
            .filter(|address| knowledge.includes(address))
        {
            let judgement = all
                .entry(address)
                .or_insert_with(|| Judgement::unmeasured(address));
            judgement.names.extend(target.names.iter().cloned());
            judgement.zones.extend(target.zones.iter().cloned());
        }
    }
    all.into_values().collect()
}

/// A service that shows few nodes has a narrower pattern than another of the same provider.
fn widen_patterns(all: &mut BTreeMap<IpAddr, Judgement>) {
    let providers = all
        .values()
        .filter_map(|judgement| judgement.provider.as_deref());
    let patterns: BTreeSet<&str> = providers
        .filter(|provider| provider.contains('*'))
        .collect();
    let mut patterns: Vec<Glob> = patterns.into_iter().map(Glob::new).collect();
    patterns.sort_by_key(|pattern| pattern.as_str().len());
    let marks = |text: &str| text.matches(['.', '-']).count();
    for provider in all
        .values_mut()
        .filter_map(|judgement| judgement.provider.as_mut())
        .filter(|provider| provider.contains('*'))
    {
        if let Some(widest) = patterns
            .iter()
            .find(|pattern| pattern.matches(provider) && marks(pattern.as_str()) == marks(provider))
        {
            *provider = widest.as_str().to_owned();
        }
    }
}

fn judge(service: &Service<'_>, discovery: &Discovery) -> Judgement {
    // Whatever answers under a foreign name says nothing of how the operator runs the address.
    let nodes: Vec<&Node> = discovery
        .nodes
        .iter()
        .filter(|node| !node.foreign)
        .collect();
    let public_routers = nodes
        .iter()
        .flat_map(|node| &node.routers)
        .filter(|&&router| is_public(router));
    let public_routers = BTreeSet::from_iter(public_routers.copied());
    let routers = BTreeSet::from_iter(public_routers.iter().map(|&router| Block::of(router))).len();
    let servers = BTreeSet::from_iter(nodes.iter().flat_map(|node| &node.servers));
    let identifiers = servers.len();
    let verdict::Outcome {
        verdict,
        reason,
        in_lower_bound,
        in_upper_bound,
    } = verdict::decide(&verdict::Counts {
        service,
        discovery,
        nodes: &nodes,
        identifiers,
        routers,
    });
    Judgement {
        is_measured: true,
        server_names: servers.into_iter().cloned().collect(),
        router_addresses: public_routers.into_iter().collect(),
        verdict,
        reason,
        node_count: nodes.len(),
        identifiers,
        routers,
        in_lower_bound,
        in_upper_bound,
        provider: discovery
            .provider
            .clone()
            .or_else(|| provider_by_names(&nodes)),
        zones: service
            .sightings
            .iter()
            .filter_map(|sighting| sighting.zone())
            .map(|zone| &*zone.name)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .map(str::to_owned)
            .collect(),
        ..Judgement::unmeasured(service.address)
    }
}

/// The operator's domain if the names end in one; else their pattern, if it is anyone's in particular.
fn provider_by_names(nodes: &[&Node]) -> Option<String> {
    let names: Vec<String> = nodes
        .iter()
        .flat_map(|node| &node.servers)
        .map(|name| name.to_string().to_lowercase())
        .collect();
    let mut domains: Vec<&str> = names.iter().filter_map(|name| domain(name)).collect();
    domains.sort_unstable();
    if let Some(most) = domains
        .chunk_by(|a, b| a == b)
        .find(|same| 2 * same.len() > names.len())
    {
        return Some(most[0].to_owned());
    }
    let pattern = signature(&names).filter(|_| nodes.len() > 1)?;
    let letters = pattern
        .replace("dns", "")
        .replace("ns", "")
        .bytes()
        .filter(u8::is_ascii_alphabetic)
        .count();
    // The paper warns that two providers may well choose the same plain style.
    Some(if letters >= 2 {
        pattern
    } else {
        format!("names like {}", names.iter().min()?)
    })
}

/// The last two labels; or three, below a name such as `co.uk`. A label before them names the server.
fn domain(name: &str) -> Option<&str> {
    const REGISTRY_LABELS: [&str; 9] = ["co", "com", "net", "org", "ac", "ad", "edu", "gov", "or"];
    let labels: Vec<&str> = name.trim_end_matches('.').rsplit('.').collect();
    let is_word = labels[0].len() > 1 && labels[0].bytes().all(|byte| byte.is_ascii_alphabetic());
    let kept = if labels[0].len() == 2
        && labels
            .get(1)
            .is_some_and(|label| REGISTRY_LABELS.contains(label))
    {
        3
    } else {
        2
    };
    let length = labels
        .iter()
        .take(kept)
        .map(|label| label.len() + 1)
        .sum::<usize>()
        - 1;
    let name = name.trim_end_matches('.');
    // In `ns1.ams.example` the middle label is a place, and only the usual endings tell a domain.
    let ending = labels[0].len() == 2
        || ["com", "net", "org", "info", "edu", "gov", "biz"].contains(&labels[0]);
    (is_word && ending && labels.len() > kept).then(|| &name[name.len() - length..])
}

/// One zone's name servers.
#[derive(Default)]
pub(crate) struct ZoneSummary<'a> {
    /// By [`Verdict`].
    pub(crate) verdicts: [usize; 4],
    /// The sum over its addresses, so a node that serves two of them counts twice.
    pub(crate) nodes_seen: usize,
    pub(crate) providers: BTreeSet<&'a str>,
    pub(crate) services: Vec<&'a Judgement>,
    unattributed: usize,
}

impl ZoneSummary<'_> {
    /// `None` where a server of unknown provider could decide it.
    pub(crate) fn rests_on_one_provider(&self) -> Option<bool> {
        match (self.providers.len(), self.unattributed) {
            (2.., _) => Some(false),
            (1, 0) => Some(true),
            _ => None,
        }
    }
}

pub(crate) fn by_zone(judgements: &[Judgement]) -> BTreeMap<&str, ZoneSummary<'_>> {
    let mut zones: BTreeMap<&str, ZoneSummary<'_>> = BTreeMap::new();
    for judgement in judgements {
        for zone in &judgement.zones {
            let summary = zones.entry(zone).or_default();
            summary.verdicts[judgement.verdict as usize] += 1;
            summary.services.push(judgement);
            summary.nodes_seen += judgement.node_count;
            summary.providers.extend(judgement.provider.as_deref());
            summary.unattributed += usize::from(judgement.provider.is_none());
        }
    }
    zones
}

/// The providers of anycast and likely anycast services, the largest first, as in the paper's Figure 6.
pub(crate) fn by_provider(judgements: &[Judgement]) -> Vec<(&str, Vec<&Judgement>)> {
    let mut providers: BTreeMap<&str, Vec<&Judgement>> = BTreeMap::new();
    for judgement in judgements
        .iter()
        .filter(|judgement| judgement.in_upper_bound)
    {
        if let Some(provider) = &judgement.provider {
            providers.entry(provider).or_default().push(judgement);
        }
    }
    let mut providers: Vec<_> = providers.into_iter().collect();
    providers.sort_by_key(|(_, services)| std::cmp::Reverse(services.len()));
    providers
}
