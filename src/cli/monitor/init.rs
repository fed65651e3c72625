//! `anyscope monitor --init`: a first configuration for a zone.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, ensure};

use crate::cli::output::OutputFlags;
use crate::cli::{runtime, tell, warn};
use crate::io::sink::write_whole;
use crate::model::{Delegations, Target, is_within, plural, some_of};
use crate::probe::delegations::look_up;
use crate::report::targets::TargetsReport;

const TEMPLATE: &str = include_str!("init.toml");

/// The systemd unit reads its configuration in the first folder, and can write only to the second.
const SYSTEM_FOLDERS: (&str, &str) = ("/etc/anyscope", "/var/lib/anyscope-monitor");

/// The domain that the name server's name is in. One in the zone itself says nothing of who runs it.
fn likely_provider(server: &Target, zone: &str) -> Option<String> {
    let name = server.names.iter().find(|name| !is_within(name, zone))?;
    Some(name.split_once('.')?.1.trim_end_matches('.').to_owned())
}

fn configuration(zone: &str, list: &str, state: &str, resolver: Option<SocketAddr>) -> String {
    // A string of JSON is one of TOML too.
    let quoted = |text: &str| serde_json::Value::from(text).to_string();
    let words = Vec::from_iter(
        zone.split(|c: char| !c.is_ascii_alphanumeric())
            .filter(|word| !word.is_empty()),
    );
    let name = if words.is_empty() {
        "root".to_owned()
    } else {
        words.join("-")
    };
    let resolver = resolver.map_or_else(
        || "# resolver = \"192.0.2.9\"".to_owned(),
        |address| format!("resolver = \"{address}\""),
    );
    TEMPLATE
        .replace("$RESOLVER", &resolver)
        .replace("$STATE", &quoted(state))
        .replace("$NAME", &quoted(&name))
        .replace("$LIST", &quoted(list))
        .replace("$ZONE", &quoted(zone))
}

pub(super) fn write(file: &Path, zone: &str, resolver: Option<SocketAddr>) -> anyhow::Result<()> {
    let stem = file
        .file_stem()
        .context("FILE must name a file")?
        .to_string_lossy();
    let list_name = format!("{stem}-servers.csv");
    let list = file.with_file_name(&list_name);
    for path in [file, &list] {
        ensure!(
            !path.exists(),
            "{} exists already, and --init replaces nothing; name another file",
            path.display()
        );
    }
    let mut delegations = Delegations::default();
    runtime()?.block_on(look_up(resolver, &[zone], &mut delegations))?;
    let (mut servers, unknown) = (delegations.targets(), delegations.servers_without_address());
    ensure!(
        !servers.is_empty(),
        "no name server of {zone} was found; check the name, or give --resolver"
    );
    if !unknown.is_empty() {
        warn(format!(
            "no address is known for {}, which the monitor will report",
            some_of(unknown, 5)
        ));
    }
    let is_for_systemd = std::path::absolute(file)?.starts_with(SYSTEM_FOLDERS.0);
    let state = if is_for_systemd {
        SYSTEM_FOLDERS.1.to_owned()
    } else {
        format!("{stem}-state")
    };
    for server in &mut servers {
        server.provider = likely_provider(server, zone);
    }
    let names = BTreeSet::from_iter(servers.iter().flat_map(|server| &server.names));
    let found = format!(
        "{zone} has {} at {}.",
        plural(names.len(), "name server"),
        plural(servers.len(), "address")
    );
    OutputFlags::to_file(list.clone()).write_data(&TargetsReport(servers))?;
    write_whole(
        Some(file),
        configuration(zone, &list_name, &state, resolver).as_bytes(),
    )?;

    let (file, list) = (file.display(), list.display());
    tell(&found);
    tell(&format!(
        "Wrote {file} and {list}. Check the providers in that list, and then run:"
    ));
    tell(&if is_for_systemd {
        "  systemctl enable --now anyscope-monitor".to_owned()
    } else {
        format!("  anyscope monitor {file} --once")
    });
    Ok(())
}
