//! Tables from addresses to ASes: CAIDA's prefix2as, iptoasn, and MaxMind's ASN database.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::PathBuf;

use ipnet::IpNet;
use maxminddb::{WithinOptions, geoip2};
use tracing::debug;

use super::{geo, targets};
use crate::io::source::{self, Source};
use crate::io::text::decode;
use crate::io::{InputError, Skipped};
use crate::model::{Asn, Origins, Route};

const EXPECTED: &str = "CAIDA's prefix2as, an iptoasn table or a MaxMind ASN database";

#[derive(Default)]
struct Table {
    routes: Vec<Route>,
    names: HashMap<Asn, String>,
}

pub(crate) fn read(paths: &[PathBuf]) -> Result<(Origins, Skipped), InputError> {
    let mut table = Table::default();
    let mut all_skipped = Skipped::default();
    for path in paths {
        for file in source::files_of(path)? {
            let source = Source::open_binary(&file)?;
            let unexpected = source.unexpected(EXPECTED);
            let before = table.routes.len();
            let mut skipped = Skipped::default();
            if geo::may_be_database(&source) {
                table.read_database(source)?;
            } else {
                skipped = source
                    .decoded()?
                    .read_lines(|line| table.read_line(&decode(line)))?;
            }
            if table.routes.len() == before {
                return Err(unexpected);
            }
            debug!("{}: {} routes", file.display(), table.routes.len() - before);
            all_skipped.append(skipped);
        }
    }
    Ok((Origins::new(table.routes, table.names), all_skipped))
}

impl Table {
    fn add(&mut self, first: IpAddr, last: IpAddr, asn: u32, name: Option<&str>) {
        // AS 0 means "not routed".
        if asn != 0 {
            self.routes.push(Route::new(first, last, Asn(asn)));
            if let Some(name) = name.filter(|name| !name.is_empty()) {
                self.names
                    .entry(Asn(asn))
                    .or_insert_with(|| name.to_owned());
            }
        }
    }

    /// Reads `address length AS` (prefix2as), or `first last AS country name` (iptoasn).
    fn read_line(&mut self, line: &str) -> Result<(), String> {
        let Some(entry) = targets::entry(line) else {
            return Ok(());
        };
        let mut fields = entry
            .split(['\t', ' ', ',', ';', '"'])
            .filter(|field| !field.is_empty());
        let (Some(first), Some(second), Some(origin)) =
            (fields.next(), fields.next(), fields.next())
        else {
            return Err("has fewer than three fields".to_owned());
        };
        let first: IpAddr = first
            .parse()
            .map_err(|_| format!("{first:?} is not an IP address"))?;
        // Of several origins or an AS set, CAIDA lists the one that is seen most first.
        let asn = (origin
            .trim_matches(['{', '}'])
            .split('_')
            .next()
            .and_then(|asn| asn.parse().ok()))
        .ok_or_else(|| format!("{origin:?} is not an AS number"))?;
        if let Some(prefix) = second
            .parse()
            .ok()
            .and_then(|length| IpNet::new(first, length).ok())
        {
            self.add(prefix.network(), prefix.broadcast(), asn, None);
            return Ok(());
        }
        let last = second
            .parse()
            .ok()
            .filter(|last: &IpAddr| *last >= first && last.is_ipv4() == first.is_ipv4());
        let last = last.ok_or_else(|| {
            format!("{second:?} is neither a prefix length nor the end of a range")
        })?;
        self.add(first, last, asn, line.split('\t').nth(4).map(str::trim));
        Ok(())
    }

    fn read_database(&mut self, source: Source) -> Result<(), InputError> {
        let name = source.name.clone();
        let database = geo::open_database(source, EXPECTED, &["ASN", "ISP"])?;
        let fail = |error| InputError::new(&name, error);
        for found in database.networks(WithinOptions::default()).map_err(fail)? {
            let found = found.map_err(fail)?;
            let network = found.network().map_err(fail)?;
            let prefix = IpNet::new(network.ip(), network.prefix())
                .map_err(|error| InputError::new(&name, error))?;
            if let Some(record) = found.decode::<geoip2::Asn<'_>>().map_err(fail)? {
                let asn = record.autonomous_system_number.unwrap_or(0);
                self.add(
                    prefix.network(),
                    prefix.broadcast(),
                    asn,
                    record.autonomous_system_organization,
                );
            }
        }
        Ok(())
    }
}
