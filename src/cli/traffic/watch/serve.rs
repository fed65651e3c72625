//! Serves one page of metrics over HTTP.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};

use crate::cli::runtime;

/// Idle or endless requests cannot take more than these.
const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: u64 = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Metrics(watch::Sender<String>);

impl Metrics {
    pub(super) fn set(&self, text: String) {
        self.0.send_replace(text);
    }
}

/// The server lives as long as the process. Returns the address that it got.
pub(super) fn start(address: SocketAddr, text: String) -> anyhow::Result<(SocketAddr, Metrics)> {
    let (runtime, (sender, page)) = (runtime()?, watch::channel(text));
    let listener = runtime
        .block_on(TcpListener::bind(address))
        .with_context(|| format!("cannot listen on {address}; --listen names another address"))?;
    let (address, room) = (
        listener.local_addr()?,
        Arc::new(Semaphore::new(MAX_CONNECTIONS)),
    );
    std::thread::spawn(move || {
        runtime.block_on(async {
            while let Ok(place) = Arc::clone(&room).acquire_owned().await {
                let Ok((stream, _)) = listener.accept().await else {
                    tokio::time::sleep(PATIENCE / 50).await;
                    continue;
                };
                let page = page.clone();
                tokio::spawn(async move {
                    drop((
                        tokio::time::timeout(PATIENCE, answer(stream, page)).await,
                        place,
                    ))
                });
            }
        });
    });
    Ok((address, Metrics(sender)))
}

async fn answer(mut stream: TcpStream, page: watch::Receiver<String>) -> std::io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines
        .next_line()
        .await?
        .is_some_and(|header| !header.is_empty())
    {}
    let (status, body) = match request.split([' ', '?']).take(2).collect::<Vec<_>>()[..] {
        ["GET", "/metrics"] => ("200 OK", page.borrow().clone()),
        _ => ("404 Not Found", "The metrics are at /metrics.\n".to_owned()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.write_all((head + &body).as_bytes()).await
}
