//! Turns bytes into `model` types and back, with a file for each format.
//!
//! A reader counts the records that it had to skip, and names the line of each of the first few.

pub(crate) mod catchment;
pub(crate) mod observations;
pub(crate) mod reference;
pub(crate) mod test_log;
pub(crate) mod traffic;
pub(crate) mod wire;

use std::path::Path;

use crate::io::table::Layout;

/// Whether some command would read the file as measurements. A report is none, although it may be JSON.
pub(crate) fn holds_measurements(path: &Path) -> bool {
    let Ok(source) = catchment::manycastr::open(path) else {
        return true;
    };
    let is_report =
        source.head().starts_with(b"{\n  \"version\"") || source.head().starts_with(b"<!DOCTYPE");
    !is_report
        && (observations::may_be_one(&source)
            || catchment::replies::holds_replies(&source)
            || observations::round_trips::is_one(&source)
            || Layout::find(&source, &["block"]).is_some())
}
