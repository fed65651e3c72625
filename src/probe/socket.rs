//! A socket that sets the hop limit per packet and reads ICMP errors from the kernel's error queue.
//!
//! For UDP this needs no privilege (`IP_RECVERR` in ip(7), `IPV6_RECVERR` in ipv6(7)).

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant, SystemTime};

use nix::errno::Errno;
use nix::libc::{SO_EE_ORIGIN_ICMP, SO_EE_ORIGIN_ICMP6};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::model::{HopKind, Rtt};

/// Room for a second of replies at the default rate. The kernel caps it at `rmem_max`.
const BUFFER_BYTES: usize = 4 << 20;

/// An ICMP error for any target fails the socket's next call once. A real fault fails every call.
const STALE_ERRORS: usize = 8;

/// How long a full queue is waited for, in steps of [`QUEUE_PAUSE`].
const QUEUE_WAITS: usize = 500;
const QUEUE_PAUSE: Duration = Duration::from_millis(10);

/// A packet or an ICMP error.
pub(super) struct Arrival {
    pub(super) kind: HopKind,
    /// The sender of a packet; or the destination of the packet that caused an error.
    pub(super) peer: SocketAddr,
    pub(super) from: IpAddr,
    pub(super) ttl: Option<u8>,
    /// The packet; or as much of ours as the error quotes.
    pub(super) bytes: Vec<u8>,
    received: Option<SystemTime>,
}

/// When a packet left.
#[derive(Clone, Copy)]
pub(super) struct Sent(SystemTime, Instant);

impl Sent {
    /// Uses the kernel's timestamp, unless the wall clock was stepped in between.
    pub(super) fn rtt_until(&self, arrival: &Arrival) -> Rtt {
        let upper_bound = self.1.elapsed();
        let drift = self.0.elapsed().map(|wall| wall.abs_diff(upper_bound));
        let steady = drift.is_ok_and(|drift| drift < Duration::from_millis(1));
        let by_kernel =
            (arrival.received.filter(|_| steady)).and_then(|at| at.duration_since(self.0).ok());
        Rtt::from_duration(by_kernel.unwrap_or(upper_bound))
    }
}

/// The wildcard address of the same family.
pub(super) fn any_address(like: IpAddr) -> IpAddr {
    match like {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

pub(super) struct ProbeSocket {
    /// Raw sockets too: tokio only waits on the descriptor.
    socket: UdpSocket,
}

impl ProbeSocket {
    pub(super) fn open(source: IpAddr, kind: Type, protocol: Protocol) -> io::Result<Self> {
        let local = SocketAddr::new(source, 0);
        let socket = Socket::new(Domain::for_address(local), kind, Some(protocol))?;
        socket.set_nonblocking(true)?;
        socket.set_recv_buffer_size(BUFFER_BYTES)?;
        socket.set_send_buffer_size(BUFFER_BYTES)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        if source.is_ipv4() {
            setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?;
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        } else {
            setsockopt(&socket, sockopt::Ipv6RecvErr, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
        }
        socket.bind(&local.into())?;
        let socket = UdpSocket::from_std(socket.into())?;
        Ok(Self { socket })
    }

    pub(super) fn port(&self) -> io::Result<u16> {
        Ok(self.socket.local_addr()?.port())
    }

    pub(super) async fn send(
        &self,
        to: SocketAddr,
        ttl: Option<u8>,
        packet: &[u8],
    ) -> io::Result<Sent> {
        let (mut errors, mut waits) = (0, 0);
        loop {
            let sent = Sent(SystemTime::now(), Instant::now());
            match self.try_send(to, ttl, packet) {
                Ok(_) => return Ok(sent),
                Err(Errno::EAGAIN | Errno::ENOBUFS) if waits < QUEUE_WAITS => {
                    waits += 1;
                    tokio::time::sleep(QUEUE_PAUSE).await;
                }
                Err(_) if errors < STALE_ERRORS => errors += 1,
                Err(Errno::EACCES) if to.is_ipv4() => {
                    return Err(io::Error::other(
                        "a broadcast address, or a prohibited route",
                    ));
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn try_send(&self, to: SocketAddr, ttl: Option<u8>, packet: &[u8]) -> nix::Result<usize> {
        let ttl = ttl.map(i32::from);
        let limit = ttl.as_ref().map(|ttl| match to {
            SocketAddr::V4(_) => ControlMessage::Ipv4Ttl(ttl),
            SocketAddr::V6(_) => ControlMessage::Ipv6HopLimit(ttl),
        });
        let (to, parts) = (SockaddrStorage::from(to), [IoSlice::new(packet)]);
        sendmsg(
            self.socket.as_raw_fd(),
            &parts,
            limit.as_slice(),
            MsgFlags::empty(),
            Some(&to),
        )
    }

    /// Waits for the next packet or ICMP error.
    pub(super) async fn receive(&self, buffer: &mut [u8]) -> io::Result<Arrival> {
        let mut read_either = || {
            let mut empty = true;
            for queue in [MsgFlags::MSG_ERRQUEUE, MsgFlags::empty()] {
                match self.try_receive(buffer, queue) {
                    Ok(Some(arrival)) => return Ok(Some(arrival)),
                    Err(Errno::EAGAIN) => {}
                    // Either nothing of ours, or the echo of an error that the queue holds too.
                    Ok(None) | Err(_) => empty = false,
                }
            }
            if empty {
                Err(io::ErrorKind::WouldBlock.into())
            } else {
                Ok(None)
            }
        };
        loop {
            let interest = Interest::READABLE | Interest::ERROR;
            if let Some(arrival) = self.socket.async_io(interest, &mut read_either).await? {
                return Ok(arrival);
            }
            tokio::task::consume_budget().await;
        }
    }

    fn try_receive(&self, buffer: &mut [u8], queue: MsgFlags) -> nix::Result<Option<Arrival>> {
        #[repr(align(8))]
        struct Control([u8; 256]);
        let mut control = Control([0; 256]);
        let mut parts = [IoSliceMut::new(buffer)];
        let message = recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut parts,
            Some(&mut control.0),
            queue,
        )?;
        let peer = message.address.and_then(|address| {
            let v4 = address.as_sockaddr_in().map(|&v4| SocketAddr::from(v4));
            v4.or_else(|| address.as_sockaddr_in6().map(|&v6| SocketAddr::from(v6)))
        });
        let Some(peer) = peer else { return Ok(None) };
        let mut source = queue.is_empty().then_some((HopKind::Reply, peer.ip()));
        let (mut ttl, mut received) = (None, None);
        for item in message.cmsgs()? {
            match item {
                ControlMessageOwned::ScmTimestampns(time) => {
                    received = SystemTime::UNIX_EPOCH.checked_add(time.into());
                }
                ControlMessageOwned::Ipv4Ttl(value) | ControlMessageOwned::Ipv6HopLimit(value) => {
                    ttl = u8::try_from(value).ok();
                }
                ControlMessageOwned::Ipv4RecvErr(error, Some(sender)) => {
                    let sender = Ipv4Addr::from(u32::from_be(sender.sin_addr.s_addr));
                    source = error_kind(error.ee_origin, error.ee_type).zip(Some(sender.into()));
                }
                ControlMessageOwned::Ipv6RecvErr(error, Some(sender)) => {
                    let sender = Ipv6Addr::from(sender.sin6_addr.s6_addr);
                    source = error_kind(error.ee_origin, error.ee_type).zip(Some(sender.into()));
                }
                _ => {}
            }
        }
        let length = message.bytes;
        Ok(source.map(|(kind, from)| Arrival {
            kind,
            peer,
            from,
            ttl,
            bytes: buffer[..length.min(buffer.len())].to_vec(),
            received,
        }))
    }
}

/// The ICMP types of RFC 792 and RFC 4443 that end a packet's journey.
fn error_kind(origin: u8, icmp_type: u8) -> Option<HopKind> {
    match (origin, icmp_type) {
        (SO_EE_ORIGIN_ICMP, 11) | (SO_EE_ORIGIN_ICMP6, 3) => Some(HopKind::TimeExceeded),
        (SO_EE_ORIGIN_ICMP, 3) | (SO_EE_ORIGIN_ICMP6, 1) => Some(HopKind::Unreachable),
        _ => None,
    }
}
