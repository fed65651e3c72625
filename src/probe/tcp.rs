//! A TCP connection that carries one query after another (RFC 7766), so that all reach one server.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::SemaphorePermit;

use crate::formats::wire::dns::{Question, Reply};
use crate::model::Rtt;

pub(super) struct Connection<'a> {
    stream: TcpStream,
    /// Its place among the connections that may be open at once.
    _slot: SemaphorePermit<'a>,
}

impl<'a> Connection<'a> {
    pub(super) async fn open(
        source: Option<IpAddr>,
        target: SocketAddr,
        slot: SemaphorePermit<'a>,
    ) -> io::Result<Self> {
        let socket = match target {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        if let Some(source) = source {
            socket.bind(SocketAddr::new(source, 0))?;
        }
        let stream = socket.connect(target).await?;
        stream.set_nodelay(true)?;
        Ok(Self {
            stream,
            _slot: slot,
        })
    }

    #[cfg(target_os = "linux")]
    pub(super) fn port(&self) -> Option<u16> {
        Some(self.stream.local_addr().ok()?.port())
    }

    /// Sends an encoded query, and returns the reply's bytes.
    pub(super) async fn exchange(
        &mut self,
        question: &Question,
        query: &[u8],
    ) -> io::Result<(Vec<u8>, Rtt)> {
        let framed = [&(query.len() as u16).to_be_bytes(), query].concat();
        let start = Instant::now();
        self.stream.write_all(&framed).await?;
        let mut message = vec![0; self.stream.read_u16().await?.into()];
        self.stream.read_exact(&mut message).await?;
        let rtt = Rtt::from_duration(start.elapsed());
        let fits = Reply::parse(&message).is_some_and(|reply| reply.answers(question));
        if fits && message[..2] == query[..2] {
            Ok((message, rtt))
        } else {
            Err(io::Error::other("the reply does not match the query"))
        }
    }
}
