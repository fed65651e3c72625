//! The flags that name tables of ASes, places and nodes.

use std::path::PathBuf;

use super::warn;
use crate::formats::reference::geo::Geo;
use crate::formats::reference::{origins, truth};
use crate::model::{Origins, TruthEntry, some_of};

#[derive(Default, clap::Args)]
pub(super) struct AsnFlag {
    /// Addresses to ASes: CAIDA's prefix2as, iptoasn, or MaxMind's ASN database. May be repeated.
    #[arg(long, value_name = "FILE")]
    asn: Vec<PathBuf>,
}

impl AsnFlag {
    pub(super) fn read(&self) -> anyhow::Result<Option<Origins>> {
        if self.asn.is_empty() {
            return Ok(None);
        }
        let (origins, skipped) = origins::read(&self.asn)?;
        skipped.warnings().iter().for_each(warn);
        Ok(Some(origins))
    }
}

#[derive(Default, clap::Args)]
pub(super) struct GeoFlag {
    /// Addresses to places: MaxMind's City database.
    #[arg(long, value_name = "FILE")]
    geo: Option<PathBuf>,
}

impl GeoFlag {
    pub(super) fn read(&self) -> anyhow::Result<Option<Geo>> {
        Ok(self.geo.as_deref().map(Geo::open).transpose()?)
    }
}

#[derive(clap::Args)]
pub(super) struct ScopeFlags {
    /// The nodes that are local. The others are global.
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub(super) local: Vec<String>,

    /// The operator's list of nodes, for their scope and position.
    #[arg(long, value_name = "FILE")]
    truth: Vec<PathBuf>,
}

impl ScopeFlags {
    /// The list's entries, and one for each name of --local.
    pub(super) fn entries(&self) -> anyhow::Result<Vec<TruthEntry>> {
        let local = self.local.iter().map(|name| TruthEntry {
            scope: Some("local".to_owned()),
            ..TruthEntry::named(name)
        });
        Ok(truth::read(&self.truth)?
            .entries
            .into_iter()
            .chain(local)
            .collect())
    }

    /// What is known of each of the nodes. An entry fits by its name or by an identifier.
    pub(super) fn read(&self, nodes: &[String]) -> anyhow::Result<Vec<TruthEntry>> {
        let entries = truth::read(&self.truth)?.entries;
        let listed = |node: &String| {
            let by_identifier = || {
                entries
                    .iter()
                    .find(|entry| entry.identifiers.iter().any(|glob| glob.matches(node)))
            };
            entries
                .iter()
                .find(|entry| entry.name.eq_ignore_ascii_case(node))
                .or_else(by_identifier)
        };
        let unlisted = Vec::from_iter(
            nodes
                .iter()
                .filter(|node| !entries.is_empty() && listed(node).is_none()),
        );
        let unknown = Vec::from_iter(
            self.local
                .iter()
                .filter(|name| !nodes.iter().any(|node| node.eq_ignore_ascii_case(name))),
        );
        for (names, what) in [
            (unlisted, "--truth does not list"),
            (unknown, "--local names what is no node here:"),
        ] {
            if !names.is_empty() {
                warn(format!("{what} {}", some_of(names, 10)));
            }
        }
        let describe = |node: &String| {
            let mut entry = listed(node)
                .cloned()
                .unwrap_or_else(|| TruthEntry::named(node));
            if self
                .local
                .iter()
                .any(|name| name.eq_ignore_ascii_case(node))
            {
                entry.scope = Some("local".to_owned());
            }
            entry
        };
        Ok(nodes.iter().map(describe).collect())
    }
}
