//! A name server just large enough for `demo`, which must run with no other program.
//!
//! The lab's links have no delay, so this server holds each reply for as long as the round trip
//! would take between the scenario's positions.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use hickory_proto::op::{Edns, Message, ResponseCode};
use hickory_proto::rr::rdata::TXT;
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::{DNSClass, RData, Record};
use hickory_proto::serialize::txt::Parser;

use super::placement::Placement;
use super::scenario::{Quirk, Server};
use crate::formats::wire::dns::{HOSTNAME_BIND, ID_SERVER};

/// Real paths are about half as long again as the great circle.
const MS_PER_KM: f64 = 0.015;

/// The time through the access network.
const BASE_MS: f64 = 1.0;

/// Must run inside the server's host. The threads end with the lab.
pub(super) fn start(placement: &Placement, folder: &Path) -> anyhow::Result<()> {
    let (_, sets) = Parser::new(placement.zone_text(folder)?, None, None).parse()?;
    let records: Vec<Record> = sets
        .values()
        .flat_map(|set| set.records_without_rrsigs())
        .cloned()
        .collect();
    let (server, distances_km) = (placement.server.clone(), placement.distances_km.clone());
    let respond: Responder = Arc::new(move |query, client| {
        let ms = distances_km
            .get(&client)
            .map_or(0.0, |km| BASE_MS + km * MS_PER_KM);
        Some((
            answer(query, &server, &records)?,
            Duration::from_secs_f64(ms / 1000.0),
        ))
    });
    for service in &placement.services {
        let socket = Arc::new(UdpSocket::bind((service.addr(), 53))?);
        let listener = TcpListener::bind((service.addr(), 53))?;
        let [over_udp, over_tcp] = [&respond; 2].map(Arc::clone);
        thread::spawn(move || serve_udp(&socket, &over_udp));
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let respond = Arc::clone(&over_tcp);
                thread::spawn(move || serve_connection(stream, &respond));
            }
        });
    }
    Ok(())
}

/// Gives the reply to a client's query, and how long to hold it.
type Responder = Arc<dyn Fn(&[u8], IpAddr) -> Option<(Vec<u8>, Duration)> + Send + Sync>;

fn serve_udp(socket: &Arc<UdpSocket>, respond: &Responder) {
    let mut buffer = [0; 1500];
    while let Ok((length, client)) = socket.recv_from(&mut buffer) {
        if let Some((reply, delay)) = respond(&buffer[..length], client.ip()) {
            let socket = Arc::clone(socket);
            thread::spawn(move || {
                thread::sleep(delay);
                socket.send_to(&reply, client)
            });
        }
    }
}

fn serve_connection(mut stream: TcpStream, respond: &Responder) -> std::io::Result<()> {
    let (client, mut length) = (stream.peer_addr()?.ip(), [0; 2]);
    while stream.read_exact(&mut length).is_ok() {
        let mut query = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut query)?;
        if let Some((reply, delay)) = respond(&query, client) {
            thread::sleep(delay);
            stream.write_all(&[&(reply.len() as u16).to_be_bytes()[..], &reply].concat())?;
        }
    }
    Ok(())
}

fn answer(query: &[u8], server: &Server, zone: &[Record]) -> Option<Vec<u8>> {
    let mut message = Message::from_vec(query).ok()?.into_response();
    let question = message.queries.first()?.clone();
    let name = question.name.to_lowercase().to_ascii();
    match (server.quirk, message.edns.is_some()) {
        (Some(Quirk::DropsChaos), _) if question.query_class == DNSClass::CH => return None,
        (Some(Quirk::DropsEdns), true) => return None,
        (Some(Quirk::BadversToEdns), true) => {
            message.set_edns(Edns::new());
            message.metadata.response_code = ResponseCode::BADVERS;
            return message.to_vec().ok();
        }
        (Some(Quirk::NotimpToEdns), true) => {
            message.edns = None;
            message.metadata.response_code = ResponseCode::NotImp;
            return message.to_vec().ok();
        }
        (Some(Quirk::ServfailToEdns), true) => {
            message.set_edns(Edns::new());
            message.metadata.response_code = ResponseCode::ServFail;
            return message.to_vec().ok();
        }
        _ => {}
    }
    if question.query_class == DNSClass::CH {
        let asked = [HOSTNAME_BIND, ID_SERVER].contains(&name.as_str());
        if let Some(identifier) = server.identifier.clone().filter(|_| asked) {
            let mut record = Record::from_rdata(
                question.name.clone(),
                0,
                RData::TXT(TXT::try_new(std::iter::once(identifier.as_bytes())).ok()?),
            );
            record.dns_class = DNSClass::CH;
            message.add_answer(record);
        }
    } else {
        let fits = |record: &&Record| {
            record.name == question.name && record.record_type() == question.query_type
        };
        message.add_answers(zone.iter().filter(fits).cloned());
        message.metadata.authoritative = !message.answers.is_empty();
    }
    let in_zone = |record: &Record| record.name.zone_of(&question.name);
    if message.answers.is_empty() && zone.iter().any(in_zone) {
        message.metadata.authoritative = true;
        if zone.iter().all(|record| record.name != question.name) {
            message.metadata.response_code = ResponseCode::NXDomain;
        }
    } else if message.answers.is_empty() {
        message.metadata.response_code = ResponseCode::Refused;
    }
    if let Some(asked) = message.edns.take() {
        let mut edns = Edns::new();
        edns.set_dnssec_ok(asked.flags().dnssec_ok);
        if let Some(nsid) = server
            .nsid()
            .filter(|_| asked.option(EdnsCode::NSID).is_some())
        {
            (edns.options_mut()).insert(EdnsOption::Unknown(
                EdnsCode::NSID.into(),
                nsid.bytes().to_vec(),
            ));
        }
        message.set_edns(edns);
    }
    message.to_vec().ok()
}
