//! Runs the flows of all targets, starting new ones as fast as the rate allows.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, bail};
use futures_util::future::join_all;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::channel::Channel;
use super::flow::{Flow, Shared, Sockets, TargetState};
use super::pacer::{Pacer, TargetPacer};
use super::paths::Paths;
use super::ping::Pinger;
use super::plan::{Job, Settings, blocks_that_share_traces};
use super::routers::Routers;
use super::socket::any_address;
use crate::formats::observations::record::{Failure, Record, TraceMethod};

/// Bounds memory when no target answers: enough to keep the default rate through time-outs.
const MAX_FLOWS_UNDER_WAY: usize = 20_000;

/// Keeps TCP fallbacks well within the usual limit of 1,024 file descriptors.
const MAX_TCP_CONNECTIONS: usize = 256;

/// A new target starts only when the queue for the rate is this short, so that each flow is over
/// quickly and its route has little time to change.
const MAX_BACKLOG: Duration = Duration::from_millis(20);

struct Engine {
    shared: Shared,
    pacer: Pacer,
    /// Each flow's sockets, for IPv4 and for IPv6; or why that family cannot be probed.
    sockets: [Result<Vec<Sockets>, String>; 2],
    pinger: Pinger,
    records: mpsc::Sender<Vec<Record>>,
}

/// Sends each job's records, one for every flow. Dropping the future stops all probing.
pub(crate) async fn run(
    settings: Settings,
    jobs: Vec<Job>,
    records: mpsc::Sender<Vec<Record>>,
) -> anyhow::Result<()> {
    let open = |ipv6: bool| match jobs.iter().find(|job| job.address.is_ipv6() == ipv6) {
        Some(job) => open_sockets(&settings, job.address),
        None => Ok(Ok(Vec::new())),
    };
    let engine = Arc::new(Engine {
        sockets: [open(false)?, open(true)?],
        pacer: Pacer::new(settings.rate),
        pinger: Pinger::default(),
        shared: Shared {
            settings,
            tcp_slots: Semaphore::new(MAX_TCP_CONNECTIONS),
            routers: Routers::default(),
            paths: Paths::new(blocks_that_share_traces(&jobs)),
            nonce: format!("{:08x}", rand::random::<u32>()),
        },
        records,
    });
    let mut listeners = JoinSet::new();
    for flow in engine.sockets.iter().flatten().flatten() {
        for channel in [&flow.dns].into_iter().chain(&flow.raw) {
            let channel = Arc::clone(channel);
            listeners.spawn(async move { channel.listen().await });
        }
    }
    tokio::select! {
        result = probe_all(&engine, jobs) => result,
        Some(failure) = listeners.join_next() => bail!("a socket failed: {}", failure?),
    }
}

/// The outer error ends the run, since the user must act. The inner one fails a family's targets.
fn open_sockets(
    settings: &Settings,
    family: IpAddr,
) -> anyhow::Result<Result<Vec<Sockets>, String>> {
    let chosen = settings.source_for(family);
    if chosen.is_none() && !settings.sources.is_empty() {
        return Ok(Err("no --source of this address family".to_owned()));
    }
    let source = chosen.unwrap_or(any_address(family));
    let mut flows = Vec::new();
    for _ in 0..settings.flows {
        let dns = match Channel::dns(source) {
            Ok(channel) => Arc::new(channel),
            Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable && chosen.is_some() => {
                bail!("--source {source} is not an address of this host")
            }
            Err(error) => return Ok(Err(format!("cannot open a socket: {error}"))),
        };
        let raw = (settings.trace.filter(|&method| method != TraceMethod::Dns))
            .map(|method| Channel::raw(source, method, dns.port).map(Arc::new))
            .transpose()
            .map_err(|error| match error.kind() {
                io::ErrorKind::PermissionDenied => anyhow!(
                    "--trace udp and --trace icmp need the capability CAP_NET_RAW; grant it with \
                     `setcap cap_net_raw+ep` on this program, or use --trace dns, which needs none"
                ),
                _ => anyhow!("cannot open a raw socket: {error}"),
            })?;
        flows.push(Sockets { dns, raw });
    }
    Ok(Ok(flows))
}

async fn probe_all(engine: &Arc<Engine>, jobs: Vec<Job>) -> anyhow::Result<()> {
    let most_targets = MAX_FLOWS_UNDER_WAY / usize::from(engine.shared.settings.flows);
    let mut running = JoinSet::new();
    for same_address in by_address(jobs) {
        // While nobody takes the records, nothing new is started.
        drop(engine.records.reserve().await);
        let idle = engine.pacer.idle_at() - MAX_BACKLOG;
        if idle > Instant::now() {
            sleep_until(idle).await;
        }
        if running.len() >= most_targets {
            running.join_next().await.transpose()?;
        }
        while let Some(finished) = running.try_join_next() {
            finished?;
        }
        let engine = Arc::clone(engine);
        running.spawn(async move {
            let pacer = TargetPacer::new(&engine.pacer, engine.shared.settings.target_rate);
            for job in same_address {
                engine.probe(&job, &pacer).await;
            }
        });
        // The new target must join the queue before the backlog is read again.
        tokio::task::yield_now().await;
    }
    while let Some(finished) = running.join_next().await {
        finished?;
    }
    Ok(())
}

/// The ports of one address take turns, under one rate limit.
fn by_address(jobs: Vec<Job>) -> Vec<Vec<Job>> {
    let mut index = HashMap::new();
    let mut groups: Vec<Vec<Job>> = Vec::new();
    for job in jobs {
        let group = *index.entry(job.address).or_insert(groups.len());
        if group == groups.len() {
            groups.push(Vec::new());
        }
        groups[group].push(job);
    }
    groups
}

impl Engine {
    async fn probe(&self, job: &Job, pacer: &TargetPacer<'_>) {
        let settings = &self.shared.settings;
        let new_record = |flow: u16| Record {
            target: Some(job.address),
            port: job.port,
            name: job.name.clone(),
            zone: job.zone.clone(),
            provider: job.provider.clone(),
            flow,
            ..settings.new_record()
        };
        let sockets = self.sockets[usize::from(job.address.is_ipv6())].as_ref();
        let ready = sockets
            .map_err(String::clone)
            .and_then(|sockets| Ok((sockets, socket_address(job)?)));
        let records = match ready {
            Ok((sockets, address)) => {
                let target = TargetState::new(job, address, pacer);
                let flows = (0..).zip(sockets).map(|(flow, sockets)| {
                    Flow::new(&self.shared, &target, sockets, new_record(flow)).run()
                });
                let mut records = join_all(flows).await;
                let mut queries = records[0].queries.iter();
                let sent = queries.any(|query| query.failure != Some(Failure::NotSent));
                if sent && records.iter().all(|record| record.error.is_some()) {
                    records[0].ping = Some(self.pinger.ping(address, settings, pacer).await);
                }
                records
            }
            Err(error) => (0..settings.flows)
                .map(|flow| Record {
                    error: Some(error.clone()),
                    ..new_record(flow)
                })
                .collect(),
        };
        // The receiver goes away only when the run is being stopped.
        drop(self.records.send(records).await);
    }
}

fn socket_address(job: &Job) -> Result<SocketAddr, String> {
    if job.address.is_multicast() || job.address.is_unspecified() {
        return Err("not the address of one host".to_owned());
    }
    let mut address = SocketAddr::new(job.address, job.port);
    if let (SocketAddr::V6(address), Some(interface)) = (&mut address, &job.interface) {
        let index = interface
            .parse()
            .or_else(|_| nix::net::if_::if_nametoindex(interface.as_str()));
        address
            .set_scope_id(index.map_err(|_| format!("this host has no interface {interface:?}"))?);
    }
    Ok(address)
}
