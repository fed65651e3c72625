//! The report of `traffic solicit`.

use ipnet::IpNet;
use serde_json::{Value, json};

use crate::model::{Time, grouped, plural};
use crate::render::chart::Titles;
use crate::render::chart::series::{self, Palette};
use crate::render::{Cell, Medium, Page, Part, Report, Table};
use crate::traffic::solicit::{Network, NetworkChoice};

const COLUMNS: [&str; 4] = ["prefix", "queries", "samples", "truncated"];

pub(crate) struct SolicitReport {
    pub(crate) choice: NetworkChoice,
    /// The end of the hour that was looked at.
    pub(crate) end: Time,
    /// If rules were written.
    pub(crate) expires: Option<Time>,
}

fn row((prefix, network): &(IpNet, Network)) -> Vec<Cell> {
    vec![
        Cell::text(prefix),
        Cell::count(network.queries as usize),
        Cell::count(network.samples),
        Cell::count(network.truncated as usize),
    ]
}

impl Report for SolicitReport {
    fn json(&self) -> Value {
        let list = |networks: &[(IpNet, Network)]| {
            let network = |(prefix, one): &(IpNet, Network)| {
                json!({
                    "prefix": prefix,
                    "queries": one.queries,
                    "samples": one.samples,
                    "truncated": one.truncated,
                })
            };
            Value::from_iter(networks.iter().map(network))
        };
        let choice = &self.choice;
        json!({
            "end": self.end,
            "expires": self.expires,
            "covered": choice.covered,
            "over_the_cap": choice.over_the_cap,
            "listed": list(&choice.listed),
            "dropped": list(&choice.dropped),
        })
    }

    fn rows(&self) -> Table {
        Table::new(&COLUMNS, self.choice.listed.iter().map(row))
    }

    fn page(&self, _: Medium) -> Page {
        let choice = &self.choice;
        let counts = [
            ("covered", choice.covered),
            ("listed", choice.listed.len()),
            ("over the cap", choice.over_the_cap),
            ("dropped", choice.dropped.len()),
        ];
        let mut headline = format!(
            "{} of the {} with queries in the hour to {} are listed for more samples.",
            grouped(choice.listed.len()),
            plural(counts.iter().map(|&(_, count)| count).sum(), "network"),
            self.end
        );
        headline += &self
            .expires
            .map_or(" --dnsdist writes the rules.".to_owned(), |expires| {
                format!(" The rules expire at {expires}.")
            });
        let labels = counts.map(|(label, _)| label.to_owned());
        let layers = [(
            "networks".to_owned(),
            counts.map(|(_, count)| count as f64).into(),
        )];
        let chart = series::stacked(
            &Titles {
                caption: "The networks of the last hour.",
                x: "",
                y: "networks",
            },
            &labels,
            &layers,
            &Palette::in_order(["networks"], ""),
        );
        let mut parts = vec![
            Part::figures(counts.map(|(label, count)| (label, grouped(count)))),
            Part::Drawing(chart),
        ];
        parts.extend(Part::section(
            "Listed",
            &COLUMNS,
            choice.listed.iter().map(row),
        ));
        parts.extend(Part::section(
            "Dropped, because they do not retry over TCP",
            &COLUMNS,
            choice.dropped.iter().map(row),
        ));
        Page {
            title: "networks to solicit".to_owned(),
            headline,
            parts,
        }
    }
}
