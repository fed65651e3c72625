//! A stand-in for RIPE Atlas's API on loopback, which injects faults.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};
use tiny_http::{Header, Request, Response, Server};

pub const KEY: &str = "0f0f0f0f-secret-key";

/// Small, so that every list has several pages.
const PAGE_SIZE: usize = 2;
const PROBE_PAGE_SIZE: usize = 100;

#[derive(Clone)]
pub enum Fault {
    /// Answers with this status, and does nothing.
    Status(u16),
    /// Does what was asked, and then answers with this status.
    StatusAfter(u16),
    /// Does what was asked, and never answers.
    Hang,
    /// Sends half of the body.
    CutOff,
    Redirect(String),
}

#[derive(Default)]
pub struct State {
    pub results: BTreeMap<u64, Vec<Value>>,
    /// The definitions that were created, each with its `id`.
    pub created: Vec<Value>,
    pub posts: Vec<Value>,
    pub stopped: BTreeSet<u64>,
    /// Each strikes once, at the next request whose method and URL hold its text.
    pub faults: Vec<(&'static str, Fault)>,
    /// Keys that replace those of a measurement's description.
    pub details: BTreeMap<u64, Value>,
    /// A request for a measurement to this target is refused.
    pub busy_target: Option<&'static str>,
    /// Method and URL, and whether the key came with it.
    pub log: Vec<(String, bool)>,
}

pub struct Atlas {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl Atlas {
    /// The server ends after two idle minutes.
    pub fn start() -> Self {
        let server = Server::http("127.0.0.1:0").unwrap();
        let atlas = Self {
            url: format!("http://{}/api/v2/", server.server_addr()),
            state: Arc::default(),
        };
        let (state, url) = (Arc::clone(&atlas.state), atlas.url.clone());
        thread::spawn(move || {
            let mut hanging = Vec::new();
            while let Ok(Some(request)) = server.recv_timeout(Duration::from_secs(120)) {
                hanging.extend(state.lock().unwrap().serve(request, &url));
            }
        });
        atlas
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

fn error(status: u16) -> (u16, String) {
    let inner = json!([{"source": {"pointer": "/definitions/0/af"}, "detail": "not like this"}]);
    (status, json!({"error": {"status": status, "detail": format!("a fault with the key {KEY}"), "errors": inner}}).to_string())
}

impl State {
    /// Returns the request if it is to hang.
    fn serve(&mut self, mut request: Request, base: &str) -> Option<Request> {
        let line = format!("{} {}", request.method(), request.url());
        let has_key = request
            .headers()
            .iter()
            .any(|header| header.value.as_str() == format!("Key {KEY}"));
        self.log.push((line.clone(), has_key));
        let fault = self
            .faults
            .iter()
            .position(|(text, _)| line.contains(text))
            .map(|index| self.faults.remove(index).1);
        let body: Value = serde_json::from_reader(request.as_reader()).unwrap_or_default();
        let (mut status, mut text) = match fault {
            Some(Fault::Status(status)) => error(status),
            _ => self.answer(&line, &body, has_key, base),
        };
        let mut header = Header::from_bytes("Retry-After", "1").unwrap();
        match fault {
            Some(Fault::Hang) => return Some(request),
            Some(Fault::StatusAfter(after)) => (status, text) = error(after),
            Some(Fault::Redirect(to)) => {
                (status, header) = (
                    302,
                    Header::from_bytes("Location", to + &request.url()["/api/v2/".len()..])
                        .unwrap(),
                )
            }
            Some(Fault::CutOff) => {
                // A chunk that is followed by no valid one, so that the client's read fails.
                let half = &text[..text.len() / 2];
                let mut writer = request.into_writer();
                write!(
                    writer,
                    "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{:x}\r\n{half}\r\n!\r\n",
                    half.len()
                )
                .unwrap();
                writer.flush().unwrap();
                return None;
            }
            _ => {}
        }
        request
            .respond(
                Response::from_string(text)
                    .with_status_code(status)
                    .with_header(header),
            )
            .ok();
        None
    }

    fn answer(&mut self, line: &str, body: &Value, has_key: bool, base: &str) -> (u16, String) {
        let (method, url) = line.split_once(" /api/v2/").unwrap();
        let (path, query) = url.split_once('?').unwrap_or((url, ""));
        let parameters: BTreeMap<_, _> = query
            .split('&')
            .filter_map(|pair| pair.split_once('='))
            .collect();
        let number = |key: &str| {
            parameters
                .get(key)
                .map(|value| value.parse::<u64>().unwrap())
        };
        let page = |items: Vec<Value>, size: usize| {
            let page = number("page").unwrap_or(1) as usize;
            let next =
                (page * size < items.len()).then(|| format!("{base}{url}&page={}", page + 1));
            let results: Vec<_> = items.iter().skip((page - 1) * size).take(size).collect();
            (
                200,
                json!({"count": items.len(), "next": next, "results": results}).to_string(),
            )
        };
        let parts: Vec<&str> = path.trim_end_matches('/').split('/').collect();
        let id: u64 = parts.get(1).and_then(|id| id.parse().ok()).unwrap_or(0);
        match (method, &parts[..]) {
            ("GET", ["probes"]) => {
                let probe = |id: &str| json!({"id": id.parse::<u64>().unwrap(), "geometry": {"type": "Point", "coordinates": [151.21, -33.87]}});
                page(
                    parameters["id__in"].split(',').map(probe).collect(),
                    PROBE_PAGE_SIZE,
                )
            }
            ("POST" | "DELETE", _) | (_, [_, "my"]) if !has_key => error(403),
            // The filter is ignored, as a real server might do.
            ("GET", [_, "my"]) => page(self.created.clone(), PAGE_SIZE),
            ("POST", _)
                if self
                    .busy_target
                    .is_some_and(|target| body.to_string().contains(&format!("\"{target}\""))) =>
            {
                let detail =
                    "We do not allow more than 25 concurrent measurements to the same target";
                (
                    400,
                    json!({"error": {"status": 400, "errors": [{"detail": detail}]}}).to_string(),
                )
            }
            ("POST", _) => (201, json!({"measurements": self.create(body)}).to_string()),
            _ if !self.results.contains_key(&id) => error(404),
            ("DELETE", _) => {
                self.stopped.insert(id);
                (204, String::new())
            }
            (_, [_, _]) => {
                let periodic = self
                    .created
                    .iter()
                    .any(|made| made["id"] == id && !made["interval"].is_null());
                let status = if periodic && !self.stopped.contains(&id) {
                    2
                } else {
                    4
                };
                let mut details =
                    json!({"id": id, "is_oneoff": !periodic, "status": {"id": status}});
                for (key, value) in self
                    .details
                    .get(&id)
                    .and_then(Value::as_object)
                    .into_iter()
                    .flatten()
                {
                    details[key] = value.clone();
                }
                (200, details.to_string())
            }
            (_, [_, _, "latest"]) => {
                let keyed = self.results[&id]
                    .iter()
                    .map(|result| (result["prb_id"].to_string(), json!([result])));
                (
                    200,
                    serde_json::to_string_pretty(&keyed.collect::<Value>()).unwrap(),
                )
            }
            _ => {
                let range = number("start").unwrap_or(0)..=number("stop").unwrap_or(u64::MAX);
                let within = self.results[&id]
                    .iter()
                    .filter(|result| range.contains(&result["timestamp"].as_u64().unwrap()));
                (200, within.map(|result| format!("{result}\n")).collect())
            }
        }
    }

    fn create(&mut self, request: &Value) -> Vec<u64> {
        self.posts.push(request.clone());
        let create = |mut definition: Value| {
            let id = 2_000_000 + self.created.len() as u64;
            let result = json!({"type": "ping", "msm_id": id, "prb_id": 1, "timestamp": 1000, "dst_addr": definition["target"], "min": 2.0});
            self.results.insert(id, vec![result]);
            definition["id"] = json!(id);
            self.created.push(definition);
            id
        };
        request["definitions"]
            .as_array()
            .unwrap()
            .iter()
            .cloned()
            .map(create)
            .collect()
    }
}
