//! The ways to name measurements: by id, by root letter, or by the run that created them.

use std::str::FromStr;

use anyhow::Context;

use super::ledger::Ledger;

/// A built-in measurement's id is a base plus the offset of its letter, from A to M.
const LETTER_OFFSETS: [u64; 13] = [9, 10, 11, 12, 13, 4, 14, 15, 5, 16, 1, 8, 6];
const HOSTNAME_BIND_BASE: u64 = 10_300;
const TRACEROUTE_BASE: u64 = 5000;
const SOA_BASE: u64 = 10_000;

/// The id of an IPv6 measurement is this much higher than that of its IPv4 twin.
const IPV6_STEP: u64 = 1000;

#[derive(Clone, Debug)]
pub(crate) enum ResultSource {
    Measurement(u64),
    RootLetter(RootLetter),
    /// The name of a run that `atlas start` made.
    Run(String),
}

impl FromStr for ResultSource {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_bytes() {
            [letter @ b'a'..=b'm'] => Ok(Self::RootLetter(RootLetter {
                offset: LETTER_OFFSETS[usize::from(letter - b'a')],
            })),
            [_, _, ..] if text.starts_with("run-") => Ok(Self::Run(text.to_owned())),
            _ => text.parse().map(Self::Measurement).map_err(|_| {
                "expected a measurement id, a root letter from a to m, or a run's name".to_owned()
            }),
        }
    }
}

/// One of the thirteen root services.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RootLetter {
    offset: u64,
}

impl RootLetter {
    /// The measurement that shows the letter's serial.
    pub(crate) fn soa(self, ipv6: bool) -> u64 {
        self.measurement(BuiltIn::Soa, ipv6)
    }

    fn measurement(self, kind: BuiltIn, ipv6: bool) -> u64 {
        let base = match kind {
            BuiltIn::HostnameBind => HOSTNAME_BIND_BASE,
            BuiltIn::Traceroute => TRACEROUTE_BASE,
            BuiltIn::Soa => SOA_BASE,
        };
        base + self.offset + if ipv6 { IPV6_STEP } else { 0 }
    }
}

/// The kinds of measurement that we use of those that Atlas runs to every root letter.
#[derive(Clone, Copy)]
pub(super) enum BuiltIn {
    HostnameBind,
    Traceroute,
    Soa,
}

impl BuiltIn {
    const ALL: [Self; 3] = [Self::HostnameBind, Self::Traceroute, Self::Soa];

    /// The kind of built-in measurement that has this id, if any has.
    pub(super) fn with_id(id: u64) -> Option<Self> {
        let letters = LETTER_OFFSETS.map(|offset| RootLetter { offset });
        Self::ALL.into_iter().find(|&kind| {
            letters.iter().any(|letter| {
                id == letter.measurement(kind, false) || id == letter.measurement(kind, true)
            })
        })
    }
}

/// The ids that the sources stand for, sorted. The ledger is opened only if a source names a run.
pub(crate) fn measurement_ids(
    sources: &[ResultSource],
    ipv6: bool,
    open_ledger: impl Fn() -> anyhow::Result<Ledger>,
) -> anyhow::Result<Vec<u64>> {
    let mut ids = Vec::new();
    for source in sources {
        match source {
            ResultSource::Measurement(id) => ids.push(*id),
            ResultSource::RootLetter(letter) => {
                ids.extend(
                    [BuiltIn::HostnameBind, BuiltIn::Traceroute]
                        .map(|kind| letter.measurement(kind, ipv6)),
                );
            }
            ResultSource::Run(name) => {
                let runs = open_ledger()?.runs()?;
                let run = runs
                    .iter()
                    .find(|run| run.name == *name)
                    .with_context(|| format!("there is no run {name}; `atlas list` shows them"))?;
                ids.extend(run.measurements());
            }
        }
    }
    ids.sort_unstable();
    ids.dedup();
    Ok(ids)
}
