//! A catchment map as a table of `block` and `node`.

use tracing::warn;

use crate::io::source::Source;
use crate::io::table::Layout;
use crate::io::{InputError, Skipped, cells};
use crate::model::{CatchmentMap, Indexed, Names};

pub(crate) const COLUMNS: [&str; 2] = ["block", "node"];

pub(crate) fn is_one(source: &Source) -> bool {
    Layout::find(source, &COLUMNS).is_some()
}

pub(crate) struct MapTable {
    pub(crate) map: CatchmentMap,
    /// How many blocks the table gives to several nodes.
    pub(crate) contested_blocks: usize,
    pub(crate) skipped: Skipped,
}

pub(crate) fn read(source: Source) -> Result<MapTable, InputError> {
    let layout = Layout::find(&source, &COLUMNS)
        .ok_or_else(|| source.unexpected("a table with the columns block and node"))?;
    let file = source.name.clone();
    let mut names = Names::default();
    let mut blocks = Vec::new();
    let skipped = layout.read_some(source, |row| {
        let block = row.parse_required("block", cells::block)?;
        blocks.push(Indexed::new(
            block,
            names.index(cells::name(&row.require("node")?))?,
        ));
        Ok(())
    })?;
    // `NA` may be a node in North America, so its blocks are kept.
    for name in names.all() {
        if cells::means_no_value(name) || name.eq_ignore_ascii_case("unknown") {
            warn!(
                "{file}: {name:?} is read as the name of a node; if it means that a block has none, delete those rows"
            );
        }
    }
    let (map, contested_blocks) = CatchmentMap::new(&names, blocks);
    Ok(MapTable {
        map,
        contested_blocks,
        skipped,
    })
}
