//! Serves a daemon's metrics and pages over HTTP. No request changes anything.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::task::spawn_blocking;
use tracing::debug;

/// Further clients wait in the kernel's queue until a connection ends.
const MAX_CONNECTIONS: usize = 64;

/// A page takes time and memory to build, so further requests for one wait.
const PAGES_AT_ONCE: usize = 2;

/// Further requests for a page are refused, which leaves connections for the metrics.
const MAX_WAITING_PAGES: usize = MAX_CONNECTIONS / 2;

/// The threads that no page can take.
const METRICS_AT_ONCE: usize = 2;

/// A request with a longer head is refused. A request's body is never read.
const MAX_REQUEST_BYTES: usize = 16 << 10;

/// A client must have sent its request within this time, so that idle ones cannot hold all connections.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// A connection is closed after this time, even if its reply is still being made or read.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);

/// Accepting fails when file descriptors run out, and would fail again if tried at once.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub(super) enum Reply {
    Metrics(String),
    Page(String),
    Json(String),
    /// These have a sentence for the client.
    BadRequest(String),
    NotFound(String),
    Busy(String),
    Failure(String),
}

/// What a daemon has to show.
pub(super) trait Content: Send + Sync + 'static {
    /// In Prometheus's text format.
    fn metrics(&self) -> anyhow::Result<String>;

    /// What is at `/`, given the keys and values of the query string.
    fn page(&self, _query: &[(String, String)]) -> anyhow::Result<Reply> {
        Ok(Reply::NotFound("The metrics are at /metrics.".to_owned()))
    }
}

/// Metrics that their daemon replaces whenever they change.
impl Content for watch::Receiver<String> {
    fn metrics(&self) -> anyhow::Result<String> {
        Ok(self.borrow().clone())
    }
}

struct Server {
    content: Arc<dyn Content>,
    waiting_pages: Semaphore,
    pages: Arc<Semaphore>,
}

/// Serves on a thread of its own until the process ends. Returns the address, with the port that the
/// system chose for port 0.
pub(super) fn start(address: SocketAddr, content: Arc<dyn Content>) -> anyhow::Result<SocketAddr> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(PAGES_AT_ONCE + METRICS_AT_ONCE)
        .enable_all()
        .build()?;
    let listener = runtime
        .block_on(TcpListener::bind(address))
        .with_context(|| format!("cannot listen on {address}; --listen names another address"))?;
    let address = listener.local_addr()?;
    let server = Arc::new(Server {
        content,
        waiting_pages: Semaphore::new(MAX_WAITING_PAGES),
        pages: Arc::new(Semaphore::new(PAGES_AT_ONCE)),
    });
    std::thread::spawn(move || runtime.block_on(accept_connections(listener, server)));
    Ok(address)
}

async fn accept_connections(listener: TcpListener, server: Arc<Server>) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
        match listener.accept().await {
            Ok((stream, client)) => {
                let server = Arc::clone(&server);
                tokio::spawn(async move {
                    serve_connection(stream, client, &server).await;
                    drop(permit);
                });
            }
            Err(error) => {
                debug!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

/// Answers one request and closes the connection.
async fn serve_connection(stream: TcpStream, client: SocketAddr, server: &Server) {
    let service = service_fn(|request: Request<Incoming>| async move {
        let reply = server.reply(&request).await;
        let response = respond(reply.unwrap_or_else(|error| Reply::Failure(format!("{error:#}"))));
        debug!("answered {client} with {}", response.status());
        Ok::<_, Infallible>(response)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_TIMEOUT)
        .keep_alive(false)
        .half_close(true)
        .title_case_headers(true)
        .max_buf_size(MAX_REQUEST_BYTES)
        .max_header_size(MAX_REQUEST_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    match tokio::time::timeout(CONNECTION_TIMEOUT, connection).await {
        Ok(Ok(())) => {}
        Ok(Err(error)) => debug!("the connection from {client} failed: {error}"),
        Err(_) => debug!("the connection from {client} timed out"),
    }
}

impl Server {
    async fn reply(&self, request: &Request<Incoming>) -> anyhow::Result<Reply> {
        let content = Arc::clone(&self.content);
        match (request.method(), request.uri().path()) {
            (&Method::GET, "/metrics") => {
                spawn_blocking(move || content.metrics().map(Reply::Metrics)).await?
            }
            (&Method::GET, "/") => {
                let Ok(_place) = self.waiting_pages.try_acquire() else {
                    return Ok(Reply::Busy(
                        "Too many pages are asked for at once.".to_owned(),
                    ));
                };
                let mut url = reqwest::Url::parse("http://localhost/")?;
                url.set_query(request.uri().query());
                let query: Vec<_> = url.query_pairs().into_owned().collect();
                // The work goes on if its client leaves, so it holds the permit itself.
                let permit = Arc::clone(&self.pages).acquire_owned().await?;
                let work = move || {
                    let _permit = permit;
                    content.page(&query)
                };
                spawn_blocking(work).await?
            }
            _ => Ok(Reply::NotFound("The metrics are at /metrics.".to_owned())),
        }
    }
}

fn respond(reply: Reply) -> Response<Full<Bytes>> {
    let failure = |status, sentence: String| (status, "text/plain; charset=utf-8", sentence + "\n");
    let (status, kind, body) = match reply {
        Reply::Metrics(body) => (
            StatusCode::OK,
            "text/plain; version=0.0.4; charset=utf-8",
            body,
        ),
        Reply::Page(body) => (StatusCode::OK, "text/html; charset=utf-8", body),
        Reply::Json(body) => (StatusCode::OK, "application/json", body),
        Reply::BadRequest(sentence) => failure(StatusCode::BAD_REQUEST, sentence),
        Reply::NotFound(sentence) => failure(StatusCode::NOT_FOUND, sentence),
        Reply::Busy(sentence) => failure(StatusCode::SERVICE_UNAVAILABLE, sentence),
        Reply::Failure(sentence) => failure(StatusCode::INTERNAL_SERVER_ERROR, sentence),
    };
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    for (name, value) in [
        (CONTENT_TYPE, kind),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-store"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use super::*;

    fn start() -> (SocketAddr, watch::Sender<String>) {
        let (metrics, content) = watch::channel("old 1\n".to_owned());
        (
            super::start(([127, 0, 0, 1], 0).into(), Arc::new(content)).unwrap(),
            metrics,
        )
    }

    fn get(server: SocketAddr, target: &str) -> String {
        let mut stream = std::net::TcpStream::connect(server).unwrap();
        stream
            .set_read_timeout(Some(2 * CONNECTION_TIMEOUT))
            .unwrap();
        let request = format!("GET {target} HTTP/1.1\r\nHost: test\r\n\r\n");
        let mut response = String::new();
        // The server resets a connection whose request it has not read to the end.
        stream.write_all(request.as_bytes()).ok();
        stream.read_to_string(&mut response).ok();
        response
    }

    #[test]
    fn the_latest_metrics_are_served_at_their_path_only() {
        let (server, metrics) = start();
        assert!(get(server, "/metrics").ends_with("\r\n\r\nold 1\n"));
        metrics.send_replace("new 2\n".to_owned());
        assert!(get(server, "/metrics?a=b").ends_with("\r\n\r\nnew 2\n"));
        assert!(get(server, "/").starts_with("HTTP/1.1 404"));
    }

    /// Its pages wait until the lock is free.
    struct Stuck(Arc<std::sync::RwLock<()>>);

    impl Content for Stuck {
        fn metrics(&self) -> anyhow::Result<String> {
            Ok("up 1\n".to_owned())
        }

        fn page(&self, _: &[(String, String)]) -> anyhow::Result<Reply> {
            let _free = self.0.read();
            Ok(Reply::Page(String::new()))
        }
    }

    #[test]
    fn the_metrics_are_served_however_many_pages_are_stuck() {
        let gate = Arc::new(std::sync::RwLock::new(()));
        let closed = gate.write().unwrap();
        let server = super::start(
            ([127, 0, 0, 1], 0).into(),
            Arc::new(Stuck(Arc::clone(&gate))),
        )
        .unwrap();
        let (sender, replies) = std::sync::mpsc::channel();
        for _ in 0..2 * MAX_CONNECTIONS {
            let sender = sender.clone();
            std::thread::spawn(move || sender.send(get(server, "/")));
        }
        let mut refused = replies.iter().take(2 * MAX_CONNECTIONS - MAX_WAITING_PAGES);
        assert!(refused.all(|reply| reply.starts_with("HTTP/1.1 503")));
        assert!(get(server, "/metrics").ends_with("up 1\n"));
        drop(closed);
        let mut served = replies.iter().take(MAX_WAITING_PAGES);
        assert!(served.all(|reply| reply.starts_with("HTTP/1.1 200")));
    }

    #[test]
    fn an_oversized_request_is_refused_and_the_server_goes_on() {
        let (server, _metrics) = start();
        let target = format!("/metrics?{}", "a".repeat(2 * MAX_REQUEST_BYTES));
        assert!(!get(server, &target).contains("old 1"));
        assert!(get(server, "/metrics").starts_with("HTTP/1.1 200"));
    }
}
