//! Opens a raw ICMP socket on a measurement address, or tells the user how to make that possible.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::{Context, bail, ensure};
use socket2::{Domain, Protocol, Socket, Type};

/// A datagram ICMP socket would need no privilege. But it rewrites the ICMP identifier, and drops
/// the replies to another node's pings.
pub(super) fn open(source: IpAddr) -> anyhow::Result<Socket> {
    let is_broadcast = matches!(source, IpAddr::V4(v4) if v4.is_broadcast());
    ensure!(
        !(source.is_unspecified() || source.is_multicast() || is_broadcast),
        "{source} cannot be a measurement address; name one inside the anycast prefix"
    );
    let local = SocketAddr::new(source, 0);
    // Binding a UDP socket needs no privilege, so a wrong address is reported first.
    match UdpSocket::bind(local) {
        Err(error) if error.kind() == ErrorKind::AddrNotAvailable => bail!(
            "this host does not have the address {source}; add it with `ip address add {source} dev lo`"
        ),
        bound => bound.with_context(|| format!("cannot use the address {source}"))?,
    };
    let protocol = if source.is_ipv4() {
        Protocol::ICMPV4
    } else {
        Protocol::ICMPV6
    };
    let socket = match Socket::new(Domain::for_address(local), Type::RAW, Some(protocol)) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => bail!(
            "a raw socket needs the capability CAP_NET_RAW; run as root, or grant it with `setcap \
             cap_net_raw+ep` on this program"
        ),
        opened => opened.context("cannot open a raw socket")?,
    };
    socket
        .bind(&local.into())
        .with_context(|| format!("cannot use the address {source}"))?;
    Ok(socket)
}
