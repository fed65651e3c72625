//! `anyscope catchment compare`.

use std::collections::BTreeSet;

use anyhow::ensure;

use super::atlas::AtlasFlags;
use super::input;
use crate::catchment::compare::Comparison;
use crate::cli::NamedPath;
use crate::cli::lookup::AsnFlag;
use crate::cli::output::OutputFlags;
use crate::formats::catchment::round_files::{self, LabelledMap};
use crate::report::catchment::compare::CompareReport;
use crate::report::catchment::coverage::BesideAtlas;
use crate::report::provenance::Provenance;

/// Compare the maps of two or more rounds, and count the blocks that stayed, changed node, appeared
/// or vanished.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  anyscope catchment compare baseline.csv prepended.csv --asn routeviews.pfx2as.gz"
)]
pub(super) struct Arguments {
    /// The maps, in order. Each is a table of block and node, or a file or folder with one round's
    /// replies.
    #[arg(value_name = "[LABEL=]MAP", required = true)]
    maps: Vec<NamedPath>,

    #[command(flatten)]
    asn: AsnFlag,

    #[command(flatten)]
    atlas: AtlasFlags,

    #[command(flatten)]
    output: OutputFlags,
}

pub(super) fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let maps = round_files::list_maps(&input::inputs(&arguments.maps))?;
    ensure!(maps.len() > 1, "there is only one map; give two or more");
    let atlas_files = &arguments.atlas.atlas;
    ensure!(
        [0, maps.len()].contains(&atlas_files.len()),
        "give --atlas once for each of the {} maps, in their order",
        maps.len()
    );
    let mut atlas_files = atlas_files.chunks(1);
    let mut beside_atlas = Vec::new();
    let origins = arguments.asn.read()?;
    let mut comparison = Comparison::default();
    let count = maps.len();
    let mut sources = BTreeSet::new();
    let mut times = Vec::new();
    for LabelledMap { label, input } in maps {
        let map = input::read_map(&[input], None)?;
        times.extend(map.span.into_iter().flatten());
        sources.extend(&map.sources);
        if let Some(file) = atlas_files.next() {
            beside_atlas.push(BesideAtlas::new(
                &label,
                &map,
                &arguments.atlas.compare(file, &map)?,
            ));
        }
        comparison.add(label, &map).map_err(anyhow::Error::msg)?;
    }
    let by_as = origins.map(|origins| comparison.by_as(&origins));
    arguments.output.write_from(
        &CompareReport {
            comparison,
            by_as,
            beside_atlas,
        },
        &Provenance::of_files(arguments.maps.iter().map(|named| &named.path))
            .holding(input::describe_maps(count, &sources), times),
    )
}
