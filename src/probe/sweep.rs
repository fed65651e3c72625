//! Sends one stamped echo request to each target, evenly paced. It never waits for a reply.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use socket2::Socket;

use super::raw;
use crate::formats::wire::echo::{RoundKey, add_ipv4_header, write_request};
use crate::io::clock::now_micros;
use crate::model::{Stamp, plural};

/// Packets that are due together go in one system call, up to this many.
const BATCH: usize = 64;

/// After a stall, the sender makes up for no more than this, so that it never bursts.
const CATCH_UP: Duration = Duration::from_millis(10);

/// A slow sweep wakes at least this often to see whether it should stop.
const LONGEST_SLEEP: Duration = Duration::from_millis(200);

/// A full queue gets this many pauses to drain before its packet counts as failed.
const QUEUE_WAITS: u32 = 200;
const QUEUE_PAUSE: Duration = Duration::from_millis(1);

/// What all pings of a round share.
#[derive(Clone)]
pub(crate) struct Pings {
    pub(crate) round: u32,
    pub(crate) rate: f64,
    pub(crate) key: Option<RoundKey>,
    pub(crate) url: String,
}

/// The pings that could not be sent for one cause.
#[derive(Debug)]
pub(crate) struct Unsent {
    count: usize,
    first_target: IpAddr,
}

#[derive(Debug, Default)]
pub(crate) struct Sent {
    pub(crate) count: usize,
    /// Keyed by the system's words for the cause.
    pub(crate) failed: BTreeMap<String, Unsent>,
}

impl Sent {
    /// A message for each cause of failure.
    pub(crate) fn failures(&self) -> impl Iterator<Item = String> {
        self.failed.iter().map(|(cause, unsent)| {
            let pings = plural(unsent.count, "ping");
            format!(
                "{pings} not sent, such as to {}: {cause}",
                unsent.first_target
            )
        })
    }

    fn add_failure(&mut self, target: IpAddr, error: &io::Error) {
        let none_yet = Unsent {
            count: 0,
            first_target: target,
        };
        self.failed
            .entry(error.to_string())
            .or_insert(none_yet)
            .count += 1;
    }
}

pub(crate) struct Sweeper {
    /// The socket for IPv4, and the one for IPv6.
    sockets: [Option<Socket>; 2],
    ipv4_source: Option<Ipv4Addr>,
}

impl Sweeper {
    pub(crate) fn open(sources: &[IpAddr]) -> anyhow::Result<Self> {
        let mut sockets = [None, None];
        let mut ipv4_source = None;
        for &source in sources {
            let socket = raw::open(source)?;
            // The BPF program `ret #0` drops every packet, so replies do not pile up in this
            // socket.
            #[cfg(target_os = "linux")]
            socket.attach_filter(&[socket2::SockFilter::new(0x06, 0, 0, 0)])?;
            if let IpAddr::V4(v4) = source {
                socket.set_header_included_v4(true)?;
                ipv4_source = Some(v4);
            }
            socket.set_send_buffer_size(4 << 20)?;
            socket.set_write_timeout(Some(Duration::from_secs(1)))?;
            sockets[usize::from(source.is_ipv6())] = Some(socket);
        }
        Ok(Self {
            sockets,
            ipv4_source,
        })
    }

    /// Pings the targets in order. `go_on` is told how many are done, and ends the sweep by
    /// returning false.
    pub(crate) fn run(
        &self,
        targets: &[IpAddr],
        pings: &Pings,
        mut go_on: impl FnMut(usize) -> bool,
    ) -> Sent {
        let interval = Duration::from_secs_f64(1.0 / pings.rate);
        let mut packets = vec![Vec::new(); BATCH];
        let mut sent = Sent::default();
        let mut done = 0;
        // When the next packet is due.
        let mut next = Instant::now();
        while done < targets.len() && go_on(done) {
            let Some(behind) = Instant::now().checked_duration_since(next) else {
                std::thread::sleep(
                    next.saturating_duration_since(Instant::now())
                        .min(LONGEST_SLEEP),
                );
                continue;
            };
            next += behind.saturating_sub(CATCH_UP);
            let due = 1 + (behind.min(CATCH_UP).as_secs_f64() * pings.rate) as usize;
            let batch = &targets[done..targets.len().min(done + due.min(BATCH))];
            let time = now_micros();
            for (packet, &target) in packets.iter_mut().zip(batch) {
                let check = pings.key.as_ref().map_or(0, |key| key.check(target, time));
                let stamp = Stamp {
                    round: pings.round,
                    target,
                    sent: time,
                    check,
                };
                write_request(packet, &stamp, &pings.url);
                if let (Some(from), IpAddr::V4(to)) = (self.ipv4_source, target) {
                    add_ipv4_header(packet, from, to);
                }
            }
            self.send(batch, &packets, &mut sent);
            done += batch.len();
            next += interval * batch.len() as u32;
        }
        sent
    }

    fn send(&self, mut targets: &[IpAddr], mut packets: &[Vec<u8>], sent: &mut Sent) {
        let mut waits = 0;
        while let Some(&first) = targets.first() {
            let same_family = targets
                .iter()
                .take_while(|target| target.is_ipv4() == first.is_ipv4())
                .count();
            let result = match &self.sockets[usize::from(first.is_ipv6())] {
                Some(socket) => send_some(socket, &targets[..same_family], packets),
                None => Err(io::Error::other("there is no source address of its family")),
            };
            let handled = match result {
                Ok(count) => {
                    sent.count += count;
                    count
                }
                Err(error) if is_transient(&error) && waits < QUEUE_WAITS => {
                    waits += 1;
                    std::thread::sleep(QUEUE_PAUSE);
                    0
                }
                Err(error) => {
                    sent.add_failure(first, &error);
                    1
                }
            };
            targets = &targets[handled..];
            packets = &packets[handled..];
        }
    }
}

fn is_transient(error: &io::Error) -> bool {
    #[cfg(target_os = "linux")]
    if error.raw_os_error() == Some(nix::libc::ENOBUFS) {
        return true;
    }
    error.kind() == io::ErrorKind::Interrupted
}

/// Sends packets of one family, and returns how many went. An error means that the first one
/// failed.
#[cfg(target_os = "linux")]
fn send_some(socket: &Socket, targets: &[IpAddr], packets: &[Vec<u8>]) -> io::Result<usize> {
    use std::os::fd::AsRawFd;

    use nix::sys::socket::{
        MsgFlags, MultiHeaders, SockaddrIn, SockaddrIn6, SockaddrLike, sendmmsg,
    };

    fn send<A: SockaddrLike + Copy>(
        socket: &Socket,
        addresses: &[Option<A>],
        packets: &[Vec<u8>],
    ) -> io::Result<usize> {
        let slices: Vec<_> = packets[..addresses.len()]
            .iter()
            .map(|packet| [io::IoSlice::new(packet)])
            .collect();
        let mut headers = MultiHeaders::preallocate(addresses.len(), None);
        Ok(sendmmsg(
            socket.as_raw_fd(),
            &mut headers,
            &slices,
            addresses,
            [],
            MsgFlags::empty(),
        )?
        .count())
    }
    let mut v4 = Vec::new();
    let mut v6 = Vec::new();
    for &target in targets {
        match SocketAddr::new(target, 0) {
            SocketAddr::V4(address) => v4.push(Some(SockaddrIn::from(address))),
            SocketAddr::V6(address) => v6.push(Some(SockaddrIn6::from(address))),
        }
    }
    if v6.is_empty() {
        send(socket, &v4, packets)
    } else {
        send(socket, &v6, packets)
    }
}

#[cfg(not(target_os = "linux"))]
fn send_some(socket: &Socket, targets: &[IpAddr], packets: &[Vec<u8>]) -> io::Result<usize> {
    socket
        .send_to(&packets[0], &SocketAddr::new(targets[0], 0).into())
        .map(|_| 1)
}
