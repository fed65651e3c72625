//! The files of a catchment round: hitlists, replies, maps and load tables.

pub(crate) mod catchment_map;
pub(crate) mod collector_file;
pub(crate) mod hitlist;
pub(crate) mod load;
pub(crate) mod manycastr;
pub(crate) mod replies;
pub(crate) mod round_files;
