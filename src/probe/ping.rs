//! A round-trip time by ICMP echo, for targets that answer no DNS.

use std::net::{IpAddr, SocketAddr};
use std::sync::OnceLock;

use surge_ping::{Client, Config, ICMP, IcmpPacket, PingIdentifier, PingSequence};

use super::pacer::TargetPacer;
use super::plan::Settings;
use crate::formats::record::PingRecord;
use crate::model::Rtt;

/// A socket for each address family, opened when first needed.
#[derive(Default)]
pub(super) struct Pinger {
    clients: [OnceLock<Result<Client, String>>; 2],
}

impl Pinger {
    pub(super) async fn ping(
        &self,
        target: SocketAddr,
        settings: &Settings,
        pacer: &TargetPacer<'_>,
    ) -> PingRecord {
        let failed = |error: &str| PingRecord {
            rtt_ms: None,
            error: Some(error.to_owned()),
        };
        let client =
            self.clients[usize::from(target.is_ipv6())].get_or_init(|| open(target.ip(), settings));
        let mut pinger = match client {
            Ok(client) => {
                client
                    .pinger(target.ip(), PingIdentifier(rand::random()))
                    .await
            }
            Err(error) => return failed(error),
        };
        pinger.timeout(settings.timeout);
        if let SocketAddr::V6(target) = target {
            pinger.scope_id(target.scope_id());
        }
        for sequence in 0..settings.attempts {
            pacer.wait().await;
            if let Ok((packet, time)) = pinger.ping(PingSequence(sequence.into()), &[0; 8]).await
                && is_echo_reply(&packet)
            {
                return PingRecord {
                    rtt_ms: Some(Rtt::from_duration(time).ms()),
                    error: None,
                };
            }
        }
        failed("no reply")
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
        _ => error.to_string(),
    })
}
