//! The flags that name tables of ASes, places and nodes.

use std::path::PathBuf;

use super::warn;
use crate::formats::reference::geo::Geo;
use crate::formats::reference::{origins, truth};
use crate::model::{Origins, TruthEntry, some_of};

#[derive(Default, clap::Args)]
pub(super) struct AsnFlag {
    /// An IP-to-AS table: CAIDA's prefix2as, iptoasn, or MaxMind's ASN database. May be repeated.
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
    /// A geolocation database in the format of MaxMind's City database.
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
    /// The local nodes, whose routes are announced only nearby. All other nodes count as global.
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub(super) local: Vec<String>,

    /// The operator's list of nodes, for their scope and position.
    #[arg(long, visible_alias = "sites", value_name = "FILE")]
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

    /// An entry for each of the nodes: the list's, or else one with only its name.
    pub(super) fn read(&self, nodes: &[String]) -> anyhow::Result<Vec<TruthEntry>> {
        let truth = truth::read(&self.truth)?;
        let is_among = |names: &[String], name: &str| {
            names.iter().any(|other| other.eq_ignore_ascii_case(name))
        };
        let unlisted = Vec::from_iter(nodes.iter().filter(|node| truth.entry_for(node).is_none()));
        if !truth.entries.is_empty() && !unlisted.is_empty() {
            warn(format!("the list of sites lacks {}", some_of(unlisted, 10)));
        }
        let unknown = Vec::from_iter(self.local.iter().filter(|name| !is_among(nodes, name)));
        if !unknown.is_empty() {
            let names = some_of(unknown, 10);
            warn(format!(
                "--local names nodes that are not in the input: {names}"
            ));
        }
        let describe = |node: &String| {
            let listed = truth.entry_for(node).cloned();
            let mut entry = listed.unwrap_or_else(|| TruthEntry::named(node));
            if is_among(&self.local, node) {
                entry.scope = Some("local".to_owned());
            }
            entry
        };
        Ok(nodes.iter().map(describe).collect())
    }
}
