//! The views of the status site, and their URLs.
//!
//! A view is chosen by the query string alone, so the site works under any path of a proxy.

use std::net::IpAddr;

use clap::ValueEnum;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::io::cells;
use crate::io::setting::parse_interval;
use crate::model::{DAY, HOUR, Standard, Time};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b':');

/// An empty zone or provider stands for the addresses that have none.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Subject {
    #[default]
    Overview,
    Zone(String),
    Provider {
        name: String,
        zone: Option<String>,
    },
    Address(IpAddr),
    Node(IpAddr, String),
    Finding(String),
    Search(String),
    ServiceLevels(Standard),
}

/// What is left out is taken from the daemon's `--period`, and from the last run.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct PeriodChoice {
    pub(crate) seconds: Option<u32>,
    pub(crate) start: Option<Time>,
    pub(crate) stop: Option<Time>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct View {
    pub(crate) subject: Subject,
    pub(crate) period: PeriodChoice,
    pub(crate) is_json: bool,
}

impl Subject {
    /// Its part of a query string.
    pub(super) fn pairs(&self) -> Vec<(&'static str, String)> {
        match self {
            Self::Overview => Vec::new(),
            Self::Zone(zone) => vec![("zone", zone.clone())],
            Self::Provider { name, zone } => {
                let zone = zone.iter().map(|zone| ("zone", zone.clone()));
                zone.chain([("provider", name.clone())]).collect()
            }
            Self::Address(address) => vec![("address", address.to_string())],
            Self::Node(address, node) => {
                vec![("address", address.to_string()), ("node", node.clone())]
            }
            Self::Finding(id) => vec![("finding", id.clone())],
            Self::Search(text) => vec![("search", text.clone())],
            Self::ServiceLevels(standard) => {
                let name = standard.to_possible_value();
                name.iter()
                    .map(|name| ("sla", name.get_name().to_owned()))
                    .collect()
            }
        }
    }
}

impl PeriodChoice {
    pub(super) fn pairs(self) -> Vec<(&'static str, String)> {
        let length = |seconds: u32| {
            let mut units = [(DAY, "d"), (HOUR, "h")].into_iter();
            let (size, unit) = units
                .find(|(size, _)| seconds.is_multiple_of(*size))
                .unwrap_or((1, "s"));
            format!("{}{unit}", seconds / size)
        };
        let all = [
            ("period", self.seconds.map(length)),
            ("start", self.start.map(|time| time.to_string())),
            ("stop", self.stop.map(|time| time.to_string())),
        ];
        all.into_iter()
            .filter_map(|(key, value)| Some((key, value?)))
            .collect()
    }
}

impl View {
    /// Keys that it does not know are passed over, since links pick some up on their way.
    pub(crate) fn parse(pairs: &[(String, String)]) -> Result<Self, String> {
        let text = |key: &str| {
            let pair = pairs.iter().find(|(own, _)| own == key);
            pair.map(|(_, value)| value.clone())
        };
        fn read<T>(
            key: &str,
            text: Option<String>,
            parse: impl Fn(&str) -> Result<T, String>,
        ) -> Result<Option<T>, String> {
            let filled = text.filter(|text| !text.is_empty());
            let parse = |text: String| {
                parse(text.trim()).map_err(|cause| format!("{key} {text:?}: {cause}"))
            };
            filled.map(parse).transpose()
        }
        let zone = text("zone").map(|zone| match zone.to_lowercase() {
            zone if zone.is_empty() || zone.ends_with('.') => zone,
            zone => zone + ".",
        });
        let standard = |name: &str| {
            Standard::from_str(name, true).or(Err("expected icann or rssac047".to_owned()))
        };
        let subject = if let Some(id) = text("finding") {
            Subject::Finding(id)
        } else if let Some(wanted) = text("search") {
            Subject::Search(wanted.trim().to_owned())
        } else if let Some(standard) = read("sla", text("sla"), standard)? {
            Subject::ServiceLevels(standard)
        } else if let Some(address) = read("address", text("address"), cells::address)? {
            text("node").map_or(Subject::Address(address), |node| {
                Subject::Node(address, node)
            })
        } else if let Some(node) = text("node") {
            Subject::Search(node)
        } else if let Some(name) = text("provider") {
            Subject::Provider { name, zone }
        } else {
            zone.map_or(Subject::Overview, Subject::Zone)
        };
        let is_json = |format: &str| match format {
            "json" | "html" => Ok(format == "json"),
            _ => Err("expected html or json".to_owned()),
        };
        Ok(Self {
            subject,
            period: PeriodChoice {
                seconds: read("period", text("period"), parse_interval)?,
                start: read("start", text("start"), cells::time)?,
                stop: read("stop", text("stop"), cells::time)?,
            },
            is_json: read("format", text("format"), is_json)?.unwrap_or(false),
        })
    }

    /// Without the question mark.
    pub(crate) fn query(&self) -> String {
        let format = self.is_json.then(|| ("format", "json".to_owned()));
        let pairs = self
            .subject
            .pairs()
            .into_iter()
            .chain(self.period.pairs())
            .chain(format);
        let pairs =
            pairs.map(|(key, value)| format!("{key}={}", utf8_percent_encode(&value, ESCAPED)));
        Vec::from_iter(pairs).join("&")
    }

    pub(super) fn link(&self) -> String {
        format!("?{}", self.query())
    }

    /// To another subject in the same period.
    pub(super) fn link_to(&self, subject: Subject) -> String {
        Self {
            subject,
            ..self.clone()
        }
        .link()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(query: &str) -> Result<View, String> {
        let url = reqwest::Url::parse(&format!("http://localhost/?{query}")).unwrap();
        View::parse(&Vec::from_iter(url.query_pairs().into_owned()))
    }

    #[test]
    fn every_view_is_found_again_by_its_link() {
        let (address, odd) = ("2001:db8::53".parse().unwrap(), "a&b=c #d+é%".to_owned());
        let period = PeriodChoice {
            seconds: Some(35 * 86_400),
            start: None,
            stop: Some(Time(1_800_000_000)),
        };
        for subject in [
            Subject::Overview,
            Subject::Zone(String::new()),
            Subject::Provider {
                name: odd.clone(),
                zone: Some("example.".to_owned()),
            },
            Subject::Address(address),
            Subject::Node(address, odd.clone()),
            Subject::Finding("7be81d50c705".to_owned()),
            Subject::Search(odd.clone()),
            Subject::ServiceLevels(Standard::Rssac047),
        ] {
            let view = View {
                subject,
                period,
                is_json: true,
            };
            assert_eq!(parse(&view.query()), Ok(view));
        }
    }

    #[test]
    fn a_wrong_value_is_named_and_an_empty_field_of_a_form_is_none() {
        assert!(
            parse("period=soon")
                .unwrap_err()
                .starts_with("period \"soon\": expected")
        );
        let view = parse("start=2026-06-01T08:00&stop=&utm=1").unwrap();
        assert_eq!(
            (view.period.start, view.period.stop),
            (Some(Time(1_780_300_800)), None)
        );
    }
}
