//! Takes in the echo replies that come to a measurement address.
//!
//! A thread for each address does nothing but empty its socket, so that a slow disk costs no
//! packet.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use socket2::Socket;

use super::{lock, raw};
use crate::io::clock::now_micros;
use crate::model::{Echo, Shift};

/// This holds several seconds of replies at the highest rates. The kernel grants no more than
/// `net.core.rmem_max`.
const BUFFER_BYTES: usize = 64 << 20;

/// Beyond this many waiting replies, the kernel is left to drop and count.
const MAX_WAITING: usize = 1 << 20;

/// How long a thread takes to notice that it should stop.
const POLL: Duration = Duration::from_millis(50);

/// One packet from the socket.
struct Received {
    /// Microseconds since 1970.
    time: u64,
    /// `None` if the packet is not an echo reply.
    echo: Option<Echo>,
}

/// What the listener and its threads share.
#[derive(Default)]
struct Shared {
    replies: Mutex<Vec<Echo>>,
    stop: AtomicBool,
}

pub(crate) struct Listener {
    shared: Arc<Shared>,
    sockets: Vec<Arc<Socket>>,
    threads: Vec<JoinHandle<()>>,
    started: u64,
}

impl Listener {
    pub(crate) fn start(sources: &[IpAddr]) -> anyhow::Result<Self> {
        let mut listener = Self {
            shared: Arc::default(),
            sockets: Vec::new(),
            threads: Vec::new(),
            started: 0,
        };
        for &source in sources {
            let socket = Arc::new(raw::open(source)?);
            socket.set_recv_buffer_size(BUFFER_BYTES)?;
            socket.set_read_timeout(Some(POLL))?;
            system::prepare(&socket)?;
            listener.sockets.push(Arc::clone(&socket));
            let shared = Arc::clone(&listener.shared);
            listener
                .threads
                .push(thread::spawn(move || shared.listen(&socket)));
        }
        listener.started = now_micros();
        Ok(listener)
    }

    /// The replies that have come since the last call.
    pub(crate) fn take(&self) -> Vec<Echo> {
        std::mem::take(&mut lock(&self.shared.replies))
    }

    /// Waits for the threads to end. Afterwards, [`Self::take`] gives the last replies.
    pub(crate) fn stop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
        self.threads
            .drain(..)
            .for_each(|thread| drop(thread.join()));
    }

    /// The state of this run so far.
    pub(crate) fn shift(&self) -> Shift {
        Shift {
            started: self.started,
            until: now_micros(),
            ended: self.threads.is_empty(),
            dropped: self
                .sockets
                .iter()
                .map(|socket| system::dropped(socket))
                .sum(),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Shared {
    fn listen(&self, socket: &Socket) {
        let mut receiver = system::Receiver::default();
        let mut stopped_at = None;
        // The loop ends at the first packet or timeout after the stop. So all that came before is
        // still read, and a flood cannot put off the end.
        loop {
            if stopped_at.is_none() && self.stop.load(Ordering::Relaxed) {
                stopped_at = Some(now_micros());
            }
            let Received { time, echo } = receiver.receive(socket).unwrap_or_else(|| Received {
                time: now_micros(),
                echo: None,
            });
            let mut replies = lock(&self.replies);
            replies.extend(echo);
            let is_full = replies.len() >= MAX_WAITING;
            drop(replies);
            if stopped_at.is_some_and(|stop| time >= stop) {
                return;
            }
            if is_full && stopped_at.is_none() {
                thread::sleep(POLL);
            }
        }
    }
}

#[cfg(target_os = "linux")]
mod system {
    use std::io::IoSliceMut;
    use std::net::IpAddr;
    use std::os::fd::AsRawFd;

    use nix::sys::socket::{
        ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
    };
    use socket2::Socket;

    use super::Received;
    use crate::formats::wire::echo::{Message, ipv4_header_length};
    use crate::model::{Echo, Mark};

    pub(super) fn prepare(socket: &Socket) -> anyhow::Result<()> {
        // With CAP_NET_ADMIN, the buffer may exceed the system's limit.
        setsockopt(socket, sockopt::RcvBufForce, &super::BUFFER_BYTES).ok();
        Ok(setsockopt(socket, sockopt::ReceiveTimestampns, &true)?)
    }

    /// Reads the socket's drops from `/proc`. The count that `SO_RXQ_OVFL` attaches to each packet
    /// would miss the drops after the last packet.
    pub(super) fn dropped(socket: &Socket) -> Option<u64> {
        let inode = nix::sys::stat::fstat(socket).ok()?.st_ino.to_string();
        ["raw", "raw6"].into_iter().find_map(|table| {
            let text = std::fs::read_to_string(format!("/proc/thread-self/net/{table}")).ok()?;
            let row = text
                .lines()
                .find(|row| row.split_whitespace().nth(9) == Some(&inode))?;
            row.split_whitespace().next_back()?.parse().ok()
        })
    }

    pub(super) struct Receiver {
        /// This has room for the longest IPv4 header and a stamp.
        packet: [u8; 128],
        control: Vec<u8>,
    }

    impl Default for Receiver {
        fn default() -> Self {
            Self {
                packet: [0; 128],
                control: nix::cmsg_space!(nix::sys::time::TimeSpec),
            }
        }
    }

    impl Receiver {
        /// Waits for the next packet, up to the socket's timeout.
        pub(super) fn receive(&mut self, socket: &Socket) -> Option<Received> {
            let mut parts = [IoSliceMut::new(&mut self.packet)];
            let message = recvmsg::<SockaddrStorage>(
                socket.as_raw_fd(),
                &mut parts,
                Some(&mut self.control),
                MsgFlags::empty(),
            )
            .ok()?;
            let time = message.cmsgs().ok()?.find_map(|control| match control {
                ControlMessageOwned::ScmTimestampns(time) => {
                    Some(time.tv_sec() as u64 * 1_000_000 + time.tv_nsec() as u64 / 1000)
                }
                _ => None,
            })?;
            let address = message.address?;
            let length = message.bytes;
            // Only IPv4 sockets hand over the IP header, which may have options.
            let (from, start) = match address.as_sockaddr_in() {
                Some(v4) => (IpAddr::from(v4.ip()), ipv4_header_length(&self.packet)?),
                None => (IpAddr::from(address.as_sockaddr_in6()?.ip()), 0),
            };
            let reply = self
                .packet
                .get(start..length)
                .and_then(|icmp| Message::parse(icmp, from.is_ipv4()))
                .filter(|message| message.is_reply);
            let echo = reply.map(|reply| Echo {
                from,
                received: Some(time),
                mark: reply.stamp().map_or(Mark::Stray, Mark::Stamped),
            });
            Some(Received { time, echo })
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use socket2::Socket;

    pub(super) fn prepare(_: &Socket) -> anyhow::Result<()> {
        anyhow::bail!("collecting needs Linux; elsewhere, capture with tcpdump")
    }

    pub(super) fn dropped(_: &Socket) -> Option<u64> {
        None
    }

    #[derive(Default)]
    pub(super) struct Receiver;

    impl Receiver {
        pub(super) fn receive(&mut self, _: &Socket) -> Option<super::Received> {
            None
        }
    }
}
