//! The report of `traffic share`.

use serde_json::{Value, json};

use super::{along, steps};
use crate::model::{DailyVolume, Family, grouped, plural, ratio};
use crate::render::chart::Titles;
use crate::render::chart::series::{self, Palette};
use crate::render::page::fine_percent;
use crate::render::{Cell, Medium, Page, Part, Report, Table};
use crate::traffic::share::{ServiceVolume, Shares, queries};

impl Shares {
    fn ranked(&self) -> Vec<(&String, &ServiceVolume)> {
        let mut ranked = Vec::from_iter(&self.services);
        ranked.sort_by(|a, b| {
            self.share(b.1)
                .unwrap_or(0.0)
                .total_cmp(&self.share(a.1).unwrap_or(0.0))
        });
        ranked
    }
}

fn tcp_share(day: &DailyVolume) -> Option<f64> {
    ratio(day.tcp.iter().sum(), queries(day))
}

impl Report for Shares {
    fn json(&self) -> Value {
        let service = |(name, one): (&String, &ServiceVolume)| {
            let family = |family: Family| {
                json!({
                    "udp_queries": one.udp[family] as u64,
                    "tcp_queries": one.tcp[family] as u64,
                    "tcp_share": one.tcp_share(Some(family)),
                    "tcp_per_udp": ratio(one.tcp[family], one.udp[family]),
                })
            };
            let day = |day: &DailyVolume| {
                json!({
                    "day": day.day.date(),
                    "queries": queries(day) as u64,
                    "share": self.share_on(day),
                    "tcp_share": tcp_share(day),
                    "all_reported": self.is_complete(day.day),
                })
            };
            json!({
                "name": name,
                "queries": one.queries() as u64,
                "share": self.share(one),
                "tcp_share": one.tcp_share(None),
                "ipv4": family(Family::Ipv4),
                "ipv6": family(Family::Ipv6),
                "days": Value::from_iter(one.days.values().map(day)),
            })
        };
        json!({
            "days": self.days.len(),
            "services": Value::from_iter(self.ranked().into_iter().map(service)),
        })
    }

    fn rows(&self) -> Table {
        let row = |day: &DailyVolume| {
            vec![
                Cell::text(&day.service),
                Cell::Text(day.day.date()),
                Cell::amount(queries(day)),
                Cell::share(self.share_on(day)),
                Cell::share(tcp_share(day)),
                Cell::count(self.days[&day.day].services),
            ]
        };
        Table::new(
            &[
                "service",
                "day",
                "queries",
                "share",
                "tcp_share",
                "services_reporting",
            ],
            self.services
                .values()
                .flat_map(|one| one.days.values())
                .map(row),
        )
    }

    fn page(&self, _: Medium) -> Page {
        let ranked = self.ranked();
        let (name, largest) = ranked[0];
        let tcp = ratio(
            self.services.values().flat_map(|one| one.tcp).sum(),
            self.services.values().map(ServiceVolume::queries).sum(),
        );
        let headline = format!(
            "Of {} over {}, {name} has the most queries: {}. TCP carries {} of all queries.",
            plural(ranked.len(), "service"),
            plural(self.days.len(), "day"),
            fine_percent(self.share(largest)),
            fine_percent(tcp)
        );
        let row = |&(name, one): &(&String, &ServiceVolume)| {
            let shares = [
                self.share(one),
                one.tcp_share(None),
                one.tcp_share(Some(Family::Ipv4)),
                one.tcp_share(Some(Family::Ipv6)),
            ]
            .map(Cell::fine_share);
            [Cell::text(name)]
                .into_iter()
                .chain(shares)
                .chain([
                    Cell::amount(one.queries() / one.days.len() as f64),
                    Cell::count(one.days.len()),
                ])
                .collect()
        };
        let mut parts = Part::section(
            "Services",
            &[
                "service",
                "share",
                "TCP",
                "TCP in IPv4",
                "TCP in IPv6",
                "queries a day",
                "days",
            ],
            ranked.iter().map(row),
        );
        let incomplete = self
            .days
            .keys()
            .filter(|&&day| !self.is_complete(day))
            .count();
        let is_drawn =
            |day: &DailyVolume| self.is_complete(day.day) || 2 * incomplete > self.days.len();
        let steps = steps(self.days.keys().copied(), 86_400);
        let palette = Palette::in_order(
            ranked.iter().map(|(name, _)| name.as_str()),
            "other services",
        );
        let labels = Vec::from_iter(steps.iter().map(|day| day.date()));
        let lines = |value: &dyn Fn(&DailyVolume) -> Option<f64>| {
            Vec::from_iter(ranked.iter().map(|&(name, one)| {
                (
                    name.clone(),
                    along(&steps, &one.days, |day| Some(100.0 * value(day)?)),
                )
            }))
        };
        for (caption, lines) in [
            (
                "Each service's share of the day's queries.",
                lines(&|day| self.share_on(day).filter(|_| is_drawn(day))),
            ),
            (
                "The share of TCP in each service's queries.",
                lines(&tcp_share),
            ),
        ] {
            parts.push(Part::Drawing(series::lines(
                &Titles {
                    caption,
                    x: "day",
                    y: "queries (%)",
                },
                &labels,
                &lines,
                &palette,
            )));
        }
        let mut caveats = vec![
            "Shares are among the services in these files. The TCP share is TCP queries divided \
             by all queries. Table 3 of the paper \"Old but Gold\" divides by UDP queries \
             instead, as `tcp_per_udp` in the JSON does."
                .to_owned(),
        ];
        if incomplete > 0 {
            caveats.push(format!(
                "On {} of the days a service did not report, and the others' shares for that day \
                 are too high. The table uses each service's daily mean.",
                grouped(incomplete)
            ));
        }
        parts.extend(Part::caveats(caveats));
        Page {
            title: "shares of services".to_owned(),
            headline,
            parts,
        }
    }
}
