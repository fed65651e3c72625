//! The report of `sla`.

use std::net::IpAddr;

use serde_json::Value;

use crate::model::{NoTests, ServiceLimits, Standard, Transport, grouped, plural, some_of};
use crate::render::{Cell, Medium, Page, Part, Report, Table, Tone};
use crate::sla::{
    AddressLevels, Blame, Figure, Incident, Lack, Measure, ServiceLevels, Shortfall, Validation,
};

/// A cell or a sentence names this many nodes or addresses in a terminal.
const NAMED: usize = 4;

pub(super) fn verdict(met: Option<bool>) -> Cell {
    match met {
        Some(true) => Cell::state("met", Tone::Healthy),
        Some(false) => Cell::state("MISSED", Tone::Critical),
        None => Cell::state("cannot tell", Tone::Unknown),
    }
}

/// Without trailing zeros. `round` must not move a figure that misses its limit onto it.
fn number(value: f64, decimals: i32, round: fn(f64) -> f64) -> f64 {
    let scale = 10f64.powi(decimals);
    // The inner rounding removes the error of binary fractions.
    round((value * scale * 1e6).round() / 1e6) / scale
}

pub(super) fn with_unit(measure: Measure, value: f64) -> String {
    match measure {
        _ if measure.is_percent() => format!("{}%", number(value, 4, f64::floor)),
        Measure::MedianMs => format!("{} ms", number(value, 1, f64::ceil)),
        _ => format!("{} min", number(value, 2, f64::ceil)),
    }
}

fn protocol_name(protocol: Transport) -> &'static str {
    if protocol == Transport::Udp {
        "UDP"
    } else {
        "TCP"
    }
}

fn blamed(nodes: &[Blame], medium: Medium) -> Cell {
    let describe = |blame: &Blame| {
        format!(
            "{} ({})",
            blame.node.as_deref().unwrap_or("unknown node"),
            grouped(blame.queries)
        )
    };
    Cell::text(some_of(nodes.iter().map(describe), medium.most(NAMED)))
}

impl ServiceLevels {
    pub(super) fn label(&self, figure: &Figure) -> String {
        let protocol = figure.protocol.map_or("", protocol_name);
        let over = figure.ip_version.map_or(protocol.to_owned(), |version| {
            format!("{protocol} over IPv{version}")
        });
        match (figure.measure, &self.limits) {
            (Measure::WithinLimitPercent, ServiceLimits::Icann(limits)) => {
                let ms = if figure.protocol == Some(Transport::Udp) {
                    limits.udp_ms
                } else {
                    limits.tcp_ms
                };
                format!("{over} within {ms} ms")
            }
            (Measure::UpdatesInTimePercent, ServiceLimits::Icann(limits)) => {
                format!("updates within {} min", limits.update_minutes)
            }
            (Measure::DowntimeMinutes, _) => "downtime".to_owned(),
            (Measure::MedianMs, _) => format!("median RTT, {over}"),
            (Measure::MedianUpdateMinutes, _) => "median time to publish".to_owned(),
            _ => format!("availability, {over}"),
        }
    }

    /// A row for each figure, under a heading.
    fn figure_section<'f>(
        &self,
        heading: &str,
        subject: &str,
        figures: impl Iterator<Item = (String, &'f Figure)>,
    ) -> Vec<Part> {
        let row = |(name, figure): (String, &Figure)| {
            let side = if figure.measure.is_percent() {
                "at least"
            } else {
                "at most"
            };
            let mut limit = format!("{side} {}", with_unit(figure.measure, figure.limit));
            if figure.measure == Measure::DowntimeMinutes
                && figure.limit > 0.0
                && self.is_prorated()
            {
                limit += " (prorated)";
            }
            vec![
                Cell::Text(name),
                Cell::Text(self.label(figure)),
                figure.value.map_or(Cell::text("not measured"), |value| {
                    Cell::Number(value, with_unit(figure.measure, value))
                }),
                Cell::Text(limit),
                Cell::count(figure.measurements),
                verdict(figure.met),
            ]
        };
        Part::section(
            heading,
            &[
                subject,
                "figure",
                "measured",
                "limit",
                "measurements",
                "result",
            ],
            figures.map(row),
        )
    }

    fn headline(&self) -> String {
        let mut standard = match self.standard {
            Standard::Icann => "ICANN's Specification 10".to_owned(),
            Standard::Rssac047 => "RSSAC047".to_owned(),
        };
        if self.limits != ServiceLimits::of(self.standard) {
            standard += ", with your own limits,";
        }
        let period = format!(
            "From {} to {} UTC",
            self.start.to_the_minute(),
            self.stop.to_the_minute()
        );
        let with_verdict = |met: Option<bool>| {
            let zones: Vec<_> = self
                .zones
                .iter()
                .filter(|zone| zone.met == met)
                .map(|zone| &zone.zone)
                .collect();
            let noun = if zones.len() == 1 { "zone" } else { "zones" };
            let zones =
                (!zones.is_empty()).then(|| format!("the {noun} {}", some_of(zones, NAMED)));
            let addresses = self
                .addresses
                .iter()
                .filter(|address| address.met == met)
                .count();
            let addresses = (addresses > 0).then(|| {
                format!(
                    "{} of {}",
                    grouped(addresses),
                    plural(self.addresses.len(), "address")
                )
            });
            Vec::from_iter(addresses.into_iter().chain(zones)).join(" and ")
        };
        match self.met {
            Some(true) => format!("{period}, {standard} was met in all that was measured."),
            Some(false) => {
                format!(
                    "{period}, {standard} was missed by {}",
                    with_verdict(Some(false)).trim_end_matches('.')
                ) + "."
            }
            None => {
                format!(
                    "{period}, no miss of {standard} was seen, but too little was measured to pass {}",
                    with_verdict(None).trim_end_matches('.')
                ) + "."
            }
        }
    }

    fn incident_section(&self, medium: Medium) -> Vec<Part> {
        let row = |incident: &Incident| {
            let addresses = some_of(&incident.addresses, medium.most(NAMED));
            vec![
                Cell::text(incident.start.to_the_minute()),
                Cell::count(incident.minutes),
                Cell::Text(incident.zone.as_ref().map_or(addresses.clone(), |zone| {
                    format!("zone {zone}: {addresses}")
                })),
                blamed(&incident.nodes, medium),
            ]
        };
        Part::section(
            "Incidents",
            &["start (UTC)", "minutes", "down", "nodes (failed queries)"],
            self.incidents.iter().map(row),
        )
    }

    fn caveats(&self, medium: Medium) -> Vec<String> {
        let unmeasured = self
            .addresses
            .iter()
            .filter(|address| address.unmeasured_minutes > self.unmeasured_minutes);
        let unmeasured = unmeasured.map(|address| {
            format!(
                "{} ({})",
                address.address,
                plural(address.unmeasured_minutes, "minute")
            )
        });
        let unmeasured = some_of(unmeasured, medium.most(NAMED));
        let mut points = Vec::from_iter(
            (!unmeasured.is_empty())
                .then(|| format!("More time was not measured at {unmeasured}.")),
        );
        points.extend(
            self.shortfalls
                .iter()
                .map(|shortfall| self.describe(shortfall, medium)),
        );
        if self.zones.is_empty() {
            points.push("No test names a zone, so none was assessed. --targets gives each address its zone.".to_owned());
        }
        let servers = self
            .zones
            .iter()
            .map(|zone| format!("{} for {}", zone.name_servers, zone.zone));
        points.extend((!self.zones.is_empty()).then(|| {
            format!(
                "A zone is down unless two of its name servers work. Only those in the input count: {}",
                some_of(servers, medium.most(NAMED))
            )
        }));
        let NoTests {
            without_time,
            without_query,
            repeats,
        } = self.no_tests;
        let left_out = [
            (without_time, "had no time"),
            (without_query, "had no DNS query"),
            (repeats, "repeated others"),
        ];
        let left_out = left_out.into_iter().filter(|(count, _)| *count > 0);
        points.extend(
            left_out.map(|(count, why)| {
                format!("Left out: {} that {why}.", plural(count, "observation"))
            }),
        );
        points.push(describe_validation(self.validation).to_owned());
        points
    }

    fn describe(&self, Shortfall { lack, addresses }: &Shortfall, medium: Medium) -> String {
        let at = match addresses.len() {
            count if count > 1 && count == self.addresses.len() => "every address".to_owned(),
            _ => some_of(addresses, medium.most(NAMED)),
        };
        match *lack {
            Lack::NoTests => format!("The period has no test of {at}."),
            Lack::Interval { minutes, asked } => format!(
                "A vantage point tests {at} every {minutes} minutes, and the standard asks for {asked}."
            ),
            Lack::VantagePoints { usual, asked } => format!(
                "The standard asks for {asked} vantage points. At {at}, the usual number was {usual}."
            ),
            Lack::NoUdp => format!("The tests of {at} had no query over UDP."),
            Lack::NoTcp => format!("The tests of {at} had no query over TCP."),
            Lack::NoHandshake => format!(
                "At {at}, the times over TCP leave out the handshake, which the standard includes."
            ),
            Lack::IdentifierOnly => format!(
                "Some tests of {at} only asked for its identifier, and do not show that the zone is served."
            ),
            Lack::NoName => format!(
                "At {at}, the name server's name is unknown. Each address then counts as one name server, which flatters a zone whose servers have IPv4 and IPv6. --targets gives names."
            ),
            Lack::NoSerial => {
                format!("At {at}, the answers had no serial, so updates were not timed.")
            }
        }
    }
}

fn describe_validation(validation: Validation) -> &'static str {
    match validation {
        Validation::OwnKeys => {
            "Signed answers were validated only with the keys that came with them, so forged data would pass. --trust-anchor names the right keys."
        }
        Validation::TrustAnchors => {
            "Signed answers were validated where their flow has the keys. Unsigned data was not compared with the registry's."
        }
        Validation::Audit => {
            "A query has failed if the monitor found its answer forged or bogus. To check signatures, it needs a trust anchor or the delegation."
        }
    }
}

fn title(address: &AddressLevels) -> String {
    address
        .name
        .as_ref()
        .map_or(address.address.to_string(), |name| {
            format!("{name} {}", address.address)
        })
}

impl Report for ServiceLevels {
    fn json(&self) -> Value {
        serde_json::json!(self)
    }

    fn rows(&self) -> Table {
        let row = |zone: Option<&String>, address: Option<&AddressLevels>, figure: &Figure| {
            let exact = |value: f64| Cell::Number(value, value.to_string());
            vec![
                Cell::maybe(zone),
                Cell::maybe(address.and_then(|address| address.provider.as_ref())),
                Cell::maybe(address.map(|address| address.address)),
                Cell::maybe(address.and_then(|address| address.name.as_ref())),
                Cell::maybe(serde_json::json!(figure.measure).as_str()),
                Cell::maybe(serde_json::json!(figure.protocol).as_str()),
                Cell::maybe(figure.ip_version),
                figure.value.map_or(Cell::Empty, exact),
                exact(figure.limit),
                Cell::count(figure.measurements),
                Cell::maybe(figure.met),
            ]
        };
        let of_zones = self.zones.iter().flat_map(|zone| {
            zone.figures
                .iter()
                .map(|figure| row(Some(&zone.zone), None, figure))
        });
        let of_addresses = self.addresses.iter().flat_map(|address| {
            address
                .figures
                .iter()
                .map(|figure| row(None, Some(address), figure))
        });
        let columns = [
            "zone",
            "provider",
            "address",
            "name",
            "measure",
            "protocol",
            "ip_version",
            "value",
            "limit",
            "measurements",
            "met",
        ];
        Table::new(&columns, of_zones.chain(of_addresses))
    }

    fn page(&self, medium: Medium) -> Page {
        let minutes = self.stop.seconds_from(self.start) as usize / 60;
        let queries = self
            .addresses
            .iter()
            .map(|address| address.udp.queries + address.tcp.queries);
        let mut parts = vec![Part::figures([
            ("minutes", grouped(minutes)),
            ("not measured", grouped(self.unmeasured_minutes)),
            ("queries", grouped(queries.sum())),
            ("incidents", grouped(self.incidents.len())),
        ])];
        let provider_row = |name: &String, addresses: &[IpAddr], met| {
            vec![Cell::text(name), verdict(met), Cell::list(addresses)]
        };
        let providers = self
            .providers
            .iter()
            .map(|one| provider_row(&one.provider, &one.addresses, one.met));
        parts.extend(Part::section(
            "Providers",
            &["provider", "result", "addresses"],
            providers,
        ));
        let of_zones = self.zones.iter().flat_map(|zone| {
            zone.figures
                .iter()
                .map(|figure| (zone.zone.clone(), figure))
        });
        parts.extend(self.figure_section("Zones", "zone", of_zones));
        let providers = self.providers.iter().map(|one| Some(&one.provider));
        for provider in providers.chain([None]) {
            let own = self
                .addresses
                .iter()
                .filter(|address| address.provider.as_ref() == provider);
            let figures = own.flat_map(|address| {
                address
                    .figures
                    .iter()
                    .map(|figure| (title(address), figure))
            });
            let heading = provider.map_or("Addresses".to_owned(), |provider| {
                format!("Addresses of {provider}")
            });
            parts.extend(self.figure_section(&heading, "address", figures));
        }
        let missed = self
            .addresses
            .iter()
            .filter(|address| address.met == Some(false) && !address.nodes.is_empty());
        let rows =
            missed.map(|address| vec![Cell::Text(title(address)), blamed(&address.nodes, medium)]);
        parts.extend(Part::section(
            "Nodes behind the misses",
            &["address", "nodes (failed or slow queries)"],
            rows,
        ));
        parts.extend(self.incident_section(medium));
        parts.extend(Part::caveats(self.caveats(medium)));
        Page {
            title: "service levels".to_owned(),
            headline: self.headline(),
            parts,
        }
    }
}
