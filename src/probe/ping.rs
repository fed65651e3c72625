//! A round-trip time by ICMP echo.

use std::net::{IpAddr, SocketAddr};
use std::sync::OnceLock;

use surge_ping::{Client, Config, ICMP, IcmpPacket, PingIdentifier, PingSequence};

use super::pacer::TargetPacer;
use super::plan::Settings;
use crate::formats::observations::record::PingRecord;
use crate::model::Rtt;

/// A socket for each address family, opened when first needed.
#[derive(Default)]
pub(super) struct Pinger {
    clients: [OnceLock<Result<Client, String>>; 2],
}

impl Pinger {
    pub(super) fn client(&self, target: IpAddr, settings: &Settings) -> Result<&Client, &String> {
        self.clients[usize::from(target.is_ipv6())]
            .get_or_init(|| open(target, settings))
            .as_ref()
    }

    /// One echo. The error is why there is no socket.
    pub(super) async fn once(
        &self,
        target: SocketAddr,
        sequence: u8,
        settings: &Settings,
    ) -> Result<Option<Rtt>, String> {
        let mut pinger = self
            .client(target.ip(), settings)?
            .pinger(target.ip(), PingIdentifier(rand::random()))
            .await;
        pinger.timeout(settings.timeout);
        if let SocketAddr::V6(target) = target {
            pinger.scope_id(target.scope_id());
        }
        let reply = pinger
            .ping(PingSequence(sequence.into()), &[0; 8])
            .await
            .ok();
        Ok(reply
            .filter(|(packet, _)| is_echo_reply(packet))
            .map(|(_, time)| Rtt::from_duration(time)))
    }

    pub(super) async fn ping(
        &self,
        target: SocketAddr,
        settings: &Settings,
        pacer: &TargetPacer<'_>,
    ) -> PingRecord {
        for sequence in 0..settings.attempts {
            pacer.wait().await;
            if let Some(result) = self.once(target, sequence, settings).await.transpose() {
                return PingRecord {
                    rtt_ms: result.as_ref().ok().map(|rtt| rtt.ms()),
                    error: result.err(),
                };
            }
        }
        PingRecord {
            rtt_ms: None,
            error: Some("no reply".to_owned()),
        }
    }
}

/// On a raw socket, an ICMP error about the request comes back like a reply.
fn is_echo_reply(packet: &IcmpPacket) -> bool {
    match packet {
        IcmpPacket::V4(packet) => packet.get_icmp_type().0 == 0,
        IcmpPacket::V6(packet) => packet.get_icmpv6_type().0 == 129,
    }
}

fn open(target: IpAddr, settings: &Settings) -> Result<Client, String> {
    let mut config = Config::builder().kind(if target.is_ipv4() { ICMP::V4 } else { ICMP::V6 });
    if let Some(source) = settings.source_for(target) {
        config = config.bind(SocketAddr::new(source, 0));
    }
    Client::new(&config.build()).map_err(|error| match error.kind() {
        std::io::ErrorKind::PermissionDenied => {
            "ping needs CAP_NET_RAW, or a group within net.ipv4.ping_group_range".to_owned()
        }
        std::io::ErrorKind::AddrNotAvailable => {
            "this host does not have the source address".to_owned()
        }
        _ => error.to_string(),
    })
}
