//! Serves a daemon's metrics and pages over HTTP. No request changes anything.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tracing::debug;

/// Further clients wait in the kernel's queue until a connection ends.
const MAX_CONNECTIONS: usize = 64;

/// A page takes time and memory to build, so further requests wait.
const RESPONSES_AT_ONCE: usize = 2;

/// A request with a longer head is refused. A request's body is never read.
const MAX_REQUEST_BYTES: usize = 16 << 10;

/// A connection is closed after this time, so that idle clients cannot hold all of them.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);

/// Accepting fails when file descriptors run out, and would fail again if tried at once.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

const METRICS_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
const PAGE_TYPE: &str = "text/html; charset=utf-8";

/// What a daemon has to show.
pub(super) trait Content: Send + Sync + 'static {
    /// In Prometheus's text format.
    fn metrics(&self) -> anyhow::Result<String>;

    /// The page at `/`, if there is one for this query string.
    fn page(&self, _query: &str) -> Option<anyhow::Result<String>> {
        None
    }
}

/// Metrics that their daemon replaces whenever they change.
impl Content for watch::Receiver<String> {
    fn metrics(&self) -> anyhow::Result<String> {
        Ok(self.borrow().clone())
    }
}

/// Serves on a thread of its own until the process ends. Returns the address, with the port that the
/// system chose for port 0.
pub(super) fn start(address: SocketAddr, content: Arc<dyn Content>) -> anyhow::Result<SocketAddr> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(RESPONSES_AT_ONCE)
        .enable_all()
        .build()?;
    let listener = runtime
        .block_on(TcpListener::bind(address))
        .with_context(|| format!("cannot listen on {address}; --listen names another address"))?;
    let address = listener.local_addr()?;
    std::thread::spawn(move || runtime.block_on(accept_connections(listener, content)));
    Ok(address)
}

async fn accept_connections(listener: TcpListener, content: Arc<dyn Content>) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
        match listener.accept().await {
            Ok((stream, client)) => {
                let content = Arc::clone(&content);
                tokio::spawn(async move {
                    serve_connection(stream, client, content).await;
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
async fn serve_connection(stream: TcpStream, client: SocketAddr, content: Arc<dyn Content>) {
    let service = service_fn(move |request: Request<Incoming>| {
        let content = Arc::clone(&content);
        tokio::task::spawn_blocking(move || {
            let response = respond(&request, &*content);
            debug!("answered {client} with {}", response.status());
            response
        })
    });
    let connection = http1::Builder::new()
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

fn respond(request: &Request<Incoming>, content: &dyn Content) -> Response<Full<Bytes>> {
    let query = request.uri().query().unwrap_or_default();
    let found = match (request.method(), request.uri().path()) {
        (&Method::GET, "/metrics") => Some((content.metrics(), METRICS_TYPE)),
        (&Method::GET, "/") => content.page(query).map(|page| (page, PAGE_TYPE)),
        _ => None,
    };
    let (status, body, kind) = match found {
        Some((Ok(body), kind)) => (StatusCode::OK, body, kind),
        Some((Err(error), _)) => (
            StatusCode::INTERNAL_SERVER_ERROR,
            format!("{error:#}\n"),
            METRICS_TYPE,
        ),
        None => (
            StatusCode::NOT_FOUND,
            "The metrics are at /metrics.\n".to_owned(),
            METRICS_TYPE,
        ),
    };
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static(kind));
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

    #[test]
    fn an_oversized_request_is_refused_and_the_server_goes_on() {
        let (server, _metrics) = start();
        let target = format!("/metrics?{}", "a".repeat(2 * MAX_REQUEST_BYTES));
        assert!(!get(server, &target).contains("old 1"));
        assert!(get(server, "/metrics").starts_with("HTTP/1.1 200"));
    }
}
