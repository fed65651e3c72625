//! Configures and starts the name servers of a lab.

use std::fmt::Write;
use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use hickory_proto::rr::RecordType;

use super::built_in;
use super::placement::Placement;
use super::scenario::{Server, Software};
use crate::formats::wire::dns::{Question, Reply};

/// Generous, since tests start several labs at once on few cores.
const START_LIMIT: Duration = Duration::from_secs(60);
const START_POLL: Duration = Duration::from_millis(50);

/// Must run inside the server's host.
pub(super) fn start(placement: &Placement, folder: &Path) -> anyhow::Result<Option<Child>> {
    let home = home(placement, folder);
    let (program, arguments, configuration): (_, &[&str], _) = match placement.server.software {
        Software::None => return Ok(None),
        Software::BuiltIn => return built_in::start(placement, folder).map(|()| None),
        Software::Nsd => ("nsd", &["-d", "-c"], nsd(placement, &home)?),
        Software::Knot => ("knotd", &["-c"], knot(placement, &home)?),
        Software::Bind => ("named", &["-g", "-n", "1", "-c"], bind(placement, &home)?),
        Software::Unbound => ("unbound", &["-d", "-c"], unbound(placement, &home)?),
        Software::Dnsdist => (
            "dnsdist",
            &["--supervised", "--disable-syslog", "-C"],
            dnsdist(placement)?,
        ),
    };
    fs::create_dir_all(&home)?;
    // An earlier lab's process numbers come again in this one.
    fs::remove_file(home.join("pid")).ok();
    fs::write(home.join("zone"), placement.zone_text(folder)?)?;
    fs::write(home.join("conf"), configuration)?;
    let log = File::create(home.join("log"))?;
    let mut command = Command::new(program);
    command
        .args(arguments)
        .arg(home.join("conf"))
        .current_dir(&home);
    command
        .stdin(Stdio::null())
        .stdout(log.try_clone()?)
        .stderr(log);
    Ok(Some(command.spawn().with_context(|| {
        format!("the lab needs the program {program}")
    })?))
}

fn home(placement: &Placement, folder: &Path) -> PathBuf {
    folder.join("servers").join(&placement.name)
}

/// Must run inside the server's host.
pub(super) fn wait_until_ready(
    placement: &Placement,
    process: Option<Child>,
    folder: &Path,
) -> anyhow::Result<()> {
    let Some(mut process) = process else {
        return Ok(());
    };
    let query = Question::internet(&placement.zone, RecordType::SOA).encode(1, false, true);
    let query = query.map_err(anyhow::Error::msg)?;
    let start = Instant::now();
    for service in &placement.services {
        let socket = UdpSocket::bind((service.addr(), 0))?;
        socket.set_read_timeout(Some(START_POLL))?;
        let mut buffer = [0; 512];
        while !(socket
            .send_to(&query, (service.addr(), 53))
            .and_then(|_| socket.recv(&mut buffer)))
        .is_ok_and(|length| {
            Reply::parse(&buffer[..length]).is_some_and(|reply| reply.zone.is_some())
        }) {
            if start.elapsed() > START_LIMIT || process.try_wait()?.is_some() {
                let log = fs::read_to_string(home(placement, folder).join("log"))?;
                bail!("the server {} did not start: {log}", placement.name);
            }
            thread::sleep(START_POLL);
        }
    }
    Ok(())
}

fn nsid_hex(server: &Server) -> Option<String> {
    server
        .nsid()
        .map(|nsid| data_encoding::HEXLOWER.encode(nsid.bytes()))
}

/// The lines that NSD and Unbound spell alike.
fn nlnet_server(
    placement: &Placement,
    home: &Path,
    listen: &str,
) -> Result<String, std::fmt::Error> {
    let mut text = format!(
        "server:\n username: \"\"\n chroot: \"\"\n pidfile: \"{}/pid\"\n",
        home.display()
    );
    for address in placement.addresses() {
        writeln!(text, " {listen}: {address}")?;
    }
    match &placement.server.identifier {
        Some(identifier) => writeln!(text, " identity: \"{identifier}\"")?,
        None => writeln!(text, " hide-identity: yes")?,
    }
    if let Some(nsid) = nsid_hex(&placement.server) {
        writeln!(text, " nsid: \"{nsid}\"")?;
    }
    Ok(text)
}

fn nsd(placement: &Placement, home: &Path) -> Result<String, std::fmt::Error> {
    let server = nlnet_server(placement, home, "ip-address")?;
    let (home, zone) = (home.display(), &placement.zone);
    Ok(format!(
        "{server} database: \"\"\n rrl-ratelimit: 0\n zonesdir: \"{home}\"\n zonelistfile: \"{home}/list\"\n \
         xfrdfile: \"\"\n xfrdir: \"{home}\"\nremote-control:\n control-enable: no\n\
         zone:\n name: \"{zone}\"\n zonefile: \"zone\"\n"
    ))
}

/// A resolver that holds a copy of the zone, and refuses all else so that it never looks further.
fn unbound(placement: &Placement, home: &Path) -> Result<String, std::fmt::Error> {
    let server = nlnet_server(placement, home, "interface")?;
    let (home, zone) = (home.display(), &placement.zone);
    Ok(format!(
        "{server} directory: \"{home}\"\n use-syslog: no\n module-config: \"iterator\"\n \
         access-control: 0.0.0.0/0 allow_snoop\n access-control: ::/0 allow_snoop\n \
         local-zone: \".\" refuse\n local-zone: \"{zone}\" transparent\n\
         auth-zone:\n name: \"{zone}\"\n zonefile: \"zone\"\n for-downstream: no\n for-upstream: yes\n"
    ))
}

fn knot(placement: &Placement, home: &Path) -> Result<String, std::fmt::Error> {
    let (home, zone) = (home.display(), &placement.zone);
    let mut text = format!("server:\n  rundir: \"{home}\"\n  pidfile: \"{home}/pid\"\n");
    text += "  udp-workers: 1\n  tcp-workers: 1\n  background-workers: 1\n";
    for address in placement.addresses() {
        writeln!(text, "  listen: {address}@53")?;
    }
    let identifier = placement.server.identifier.as_deref().unwrap_or_default();
    let nsid = nsid_hex(&placement.server).map_or("\"\"".to_owned(), |hex| format!("0x{hex}"));
    writeln!(
        text,
        "  identity: \"{identifier}\"\n  nsid: {nsid}\ndatabase:\n  storage: \"{home}\""
    )?;
    writeln!(
        text,
        "zone:\n  - domain: \"{zone}\"\n    file: \"{home}/zone\"\n    journal-content: none"
    )?;
    Ok(text)
}

/// BIND takes id.server and NSID from one setting.
fn bind(placement: &Placement, home: &Path) -> Result<String, std::fmt::Error> {
    let (home, zone) = (home.display(), &placement.zone);
    let quoted =
        |name: Option<String>| name.map_or("none".to_owned(), |name| format!("\"{name}\""));
    let hostname = quoted(placement.server.identifier.clone());
    let server_id = quoted(placement.server.nsid().map(|nsid| nsid.to_string()));
    let mut text = format!(
        "controls {{ }};\nzone \"{zone}\" {{ type primary; file \"zone\"; }};\noptions {{\n \
         directory \"{home}\"; pid-file \"{home}/pid\"; session-keyfile none;\n \
         recursion no; notify no; dnssec-validation no; hostname {hostname}; server-id {server_id};\n"
    );
    for address in placement.addresses() {
        let option = if address.is_ipv4() {
            "listen-on"
        } else {
            "listen-on-v6"
        };
        writeln!(text, " {option} {{ {address}; }};")?;
    }
    Ok(text + "};\n")
}

/// It takes its backends in turn, query by query.
fn dnsdist(placement: &Placement) -> Result<String, std::fmt::Error> {
    let mut text = "setSecurityPollSuffix('')\nsetServerPolicy(roundrobin)\n".to_owned();
    text += "setACL({'0.0.0.0/0', '::/0'})\n";
    for address in placement.addresses() {
        writeln!(text, "addLocal('{}')", SocketAddr::new(address, 53))?;
    }
    for backend in placement.backends() {
        for address in backend.addresses() {
            writeln!(text, "newServer({{address='{address}'}}):setUp()")?;
        }
    }
    Ok(text)
}
