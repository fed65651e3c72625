//! `probe` against servers on loopback that misbehave on purpose.

use std::io::{Read, Write};
use std::net::{TcpListener, UdpSocket};
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::rdata::{A, TXT};
use hickory_proto::rr::{Name, RData, Record, RecordType};

use crate::support::*;

/// A server ends after this long without a query.
const IDLE: Duration = Duration::from_secs(30);

struct Server {
    port: u16,
    arrivals: Arc<Mutex<Vec<Instant>>>,
}

/// Sends whatever `replies` returns for each query and its number.
fn serve(replies: impl Fn(&Message, usize) -> Vec<Message> + Send + 'static) -> Server {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(IDLE)).unwrap();
    let server = Server {
        port: socket.local_addr().unwrap().port(),
        arrivals: Arc::default(),
    };
    let arrivals = Arc::clone(&server.arrivals);
    thread::spawn(move || {
        let mut buffer = [0; 1500];
        for number in 0.. {
            let Ok((length, client)) = socket.recv_from(&mut buffer) else {
                return;
            };
            arrivals.lock().unwrap().push(Instant::now());
            for reply in replies(&Message::from_vec(&buffer[..length]).unwrap(), number) {
                socket.send_to(&reply.to_vec().unwrap(), client).unwrap();
            }
        }
    });
    server
}

fn answer(query: &Message, data: Option<RData>) -> Message {
    let mut reply = query.clone().into_response();
    reply.add_answers(data.map(|data| Record::from_rdata(query.queries[0].name.clone(), 0, data)));
    reply
}

fn named(query: &Message, name: &str) -> Message {
    let text = RData::TXT(TXT::try_new(std::iter::once(name.as_bytes())).unwrap());
    answer(
        query,
        (query.queries[0].query_type == RecordType::TXT).then_some(text),
    )
}

/// Probes one flow, and returns the folder with `out.jsonl`.
fn probe(server: &Server, flags: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch
        .run(&format!(
            "probe 127.0.0.1:{} --flows 1 --timeout 500ms -o out.jsonl {flags}",
            server.port
        ))
        .ok();
    scratch
}

#[test]
fn only_a_reply_that_matches_its_query_is_accepted() {
    let server = serve(|query, _| {
        let (mut wrong_id, mut wrong_name) = (named(query, "forged"), named(query, "forged"));
        wrong_id.metadata.id ^= 1;
        wrong_name.queries[0].name = Name::from_ascii("other.").unwrap();
        vec![wrong_id, wrong_name, query.clone(), named(query, "real")]
    });
    assert_eq!(groups(&probe(&server, "").nodes("out.jsonl")), ["real"]);
}

#[test]
fn a_lost_query_is_sent_again() {
    let server = serve(|query, number| Vec::from_iter((number > 0).then(|| named(query, "real"))));
    let first = probe(&server, "").records("out.jsonl")[0]["queries"][0].take();
    assert_eq!(
        (number(&first["attempts"]), texts(&first["answers"])),
        (2.0, vec!["real"])
    );
}

#[test]
fn formerr_falls_back_to_plain_dns() {
    let server = serve(|query, _| match query.edns {
        Some(_) => vec![Message::error_msg(
            query.metadata.id,
            query.metadata.op_code,
            ResponseCode::FormErr,
        )],
        None => vec![named(query, "old")],
    });
    let scratch = probe(&server, "");
    assert_eq!(groups(&scratch.nodes("out.jsonl")), ["old"]);
    assert_eq!(scratch.records("out.jsonl")[0]["identifier_changed"], false);
}

#[test]
fn truncation_falls_back_to_tcp() {
    let server = serve(|query, _| vec![answer(query, None).truncate()]);
    let listener = TcpListener::bind(("127.0.0.1", server.port)).unwrap();
    thread::spawn(move || {
        for mut stream in listener.incoming().take(30).map(Result::unwrap) {
            let mut length = [0; 2];
            stream.read_exact(&mut length).unwrap();
            let mut query = vec![0; u16::from_be_bytes(length).into()];
            stream.read_exact(&mut query).unwrap();
            let reply = named(&Message::from_vec(&query).unwrap(), "long")
                .to_vec()
                .unwrap();
            stream
                .write_all(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat())
                .unwrap();
        }
    });
    assert_eq!(groups(&probe(&server, "").nodes("out.jsonl")), ["long"]);
}

#[test]
fn a_refusal_is_an_answer_and_silence_is_not() {
    let refusing = serve(|query, _| {
        vec![Message::error_msg(
            query.metadata.id,
            query.metadata.op_code,
            ResponseCode::Refused,
        )]
    });
    let silent = serve(|_, _| Vec::new());
    let tally = |server| {
        probe(server, "--trace none --attempts 1").nodes("out.jsonl")["observations"]["dns"].take()
    };
    assert_eq!(tally(&refusing)["no_identifier"], 1);
    assert_eq!(tally(&silent)["no_reply"], 1);
}

#[test]
fn an_ordinary_query_can_name_the_server() {
    let server = serve(|query, _| vec![named(query, &query.queries[0].name.to_ascii())]);
    let scratch = probe(&server, "--identity-name Who.Example");
    assert_eq!(
        groups(&scratch.nodes("out.jsonl --identity-name who.example.")),
        ["who.example."]
    );
}

#[test]
fn names_are_resolved_at_the_chosen_resolver_and_failures_are_records() {
    let resolver = serve(|query, _| {
        let known = query.queries[0].name.to_ascii() == "ns.example.";
        let address = (known && query.queries[0].query_type == RecordType::A)
            .then(|| RData::A(A::new(127, 0, 0, 1)));
        let mut reply = answer(query, address);
        reply.metadata.response_code = if known {
            ResponseCode::NoError
        } else {
            ResponseCode::NXDomain
        };
        vec![reply]
    });
    let server = serve(|query, _| vec![named(query, "real")]);
    let scratch = Scratch::with(
        "targets.txt",
        "# ours\nns.example\n\nnone.example\n127.255.255.255\nnot a target\n",
    );
    let flags = format!(
        "--resolver 127.0.0.1:{} --port {} --flows 1 -o out.jsonl",
        resolver.port, server.port
    );
    let warnings = scratch
        .run(&format!("probe --targets targets.txt {flags}"))
        .ok()
        .err;
    for message in [
        "none.example: cannot resolve: no such name",
        "a broadcast address",
        "targets.txt:6:",
        "1 of 3 targets answered",
    ] {
        assert!(warnings.contains(message), "{warnings}");
    }
    assert_eq!(scratch.records("out.jsonl").len(), 3);
    assert_eq!(groups(&scratch.nodes("out.jsonl")), ["real"]);
}

#[test]
fn a_dry_run_and_an_exclusion_send_nothing_and_the_count_holds() {
    let server = serve(|query, _| vec![named(query, "real")]);
    let scratch = Scratch::with("opt-out.txt", "127.0.0.0/8 # asked us to stop\n");
    let command = format!("probe 127.0.0.1:{} --trace none --flows 2", server.port);
    let estimate = scratch.run(&format!("{command} --dry-run")).ok().out;
    assert!(
        scratch
            .run(&format!("{command} --exclude opt-out.txt"))
            .ok()
            .err
            .contains("1 excluded")
    );
    assert!(
        scratch
            .write("bad.txt", "127.0.0/8")
            .run(&format!("{command} --exclude bad.txt"))
            .err
            .contains("bad.txt:1:")
    );
    assert!(server.arrivals.lock().unwrap().is_empty());
    scratch.run(&command).ok();
    assert!(
        estimate.contains(&format!(
            "about {} packets",
            server.arrivals.lock().unwrap().len()
        )),
        "{estimate}"
    );
}

/// A busy machine can only make a run slower, so this bound cannot fail by chance.
#[test]
fn neither_rate_limit_is_exceeded() {
    for flags in ["--target-rate 10", "--rate 10 --target-rate 1000"] {
        let (server, start) = (serve(|query, _| vec![named(query, "real")]), Instant::now());
        Scratch::new()
            .run(&format!(
                "probe 127.0.0.1:{} --flows 3 {flags}",
                server.port
            ))
            .ok();
        let arrivals = server.arrivals.lock().unwrap();
        assert!(arrivals.len() >= 12);
        assert!(
            (0..)
                .zip(arrivals.iter())
                .all(|(number, &at)| at - start >= Duration::from_millis(98) * number)
        );
    }
}

#[test]
fn ctrl_c_leaves_whole_records_and_does_not_replace_a_finished_run() {
    let servers: Vec<_> = (0..40)
        .map(|_| serve(|query, _| vec![named(query, "real")]))
        .collect();
    let scratch = Scratch::with("out.jsonl", "finished\n");
    let mut probe = scratch.command(BINARY);
    probe
        .args(["probe", "--flows", "1", "-o", "out.jsonl"])
        .args(
            servers
                .iter()
                .map(|server| format!("127.0.0.1:{}", server.port)),
        );
    let mut child = probe.stderr(Stdio::null()).spawn().unwrap();
    let start = Instant::now();
    while servers[3].arrivals.lock().unwrap().is_empty() && start.elapsed() < IDLE {
        thread::sleep(Duration::from_millis(10));
    }
    scratch.shell(&format!("kill -INT {}", child.id())).ok();
    assert_eq!(
        (
            child.wait().unwrap().code(),
            scratch.read("out.jsonl").as_str()
        ),
        (Some(130), "finished\n")
    );
    assert!((3..40).contains(&scratch.records("out.jsonl.partial").len()));
}
