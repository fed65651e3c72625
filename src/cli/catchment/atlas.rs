//! The flags that set a map beside Atlas results.

use std::net::IpAddr;
use std::path::PathBuf;

use crate::catchment::coverage::{self, AtlasResults, Coverage};
use crate::cli::warn;
use crate::formats::observations;
use crate::formats::reference::truth;
use crate::model::CatchmentMap;

#[derive(clap::Args)]
pub(super) struct AtlasFlags {
    /// Atlas results with the service's identifiers, to check the map against. `compare` takes one
    /// file for each map.
    #[arg(long, value_name = "FILE")]
    pub(super) atlas: Vec<PathBuf>,

    /// The service address to use, if the Atlas results cover several.
    #[arg(long, value_name = "ADDR", requires = "atlas")]
    service: Option<IpAddr>,

    /// The operator's list of nodes with their identifiers, for identifiers that do not contain
    /// their node's name.
    #[arg(long, visible_alias = "sites", value_name = "FILE", requires = "atlas")]
    truth: Vec<PathBuf>,
}

impl AtlasFlags {
    pub(super) fn compare(
        &self,
        files: &[PathBuf],
        map: &CatchmentMap,
    ) -> anyhow::Result<Coverage> {
        let loaded = observations::read(files, None)?;
        loaded.warnings().iter().for_each(warn);
        let atlas = AtlasResults::select(&loaded.observations, self.service)?;
        let mut truth = truth::read(&self.truth)?;
        truth.readdress(atlas.service);
        Ok(coverage::compare(map, &atlas, &truth.of(atlas.service)))
    }
}
