//! The flags that name tables of ASes and of places.

use std::path::PathBuf;

use super::warn;
use crate::formats::geo::Geo;
use crate::formats::origins;
use crate::model::Origins;

#[derive(Default, clap::Args)]
pub(super) struct AsnFlag {
    /// Addresses to ASes: CAIDA's prefix2as, iptoasn, or MaxMind's ASN database. May be repeated.
    #[arg(long, value_name = "FILE")]
    pub(super) asn: Vec<PathBuf>,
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
