//! The reports of `catchment`.

pub(crate) mod compare;
pub(crate) mod coverage;
pub(crate) mod map;
pub(crate) mod predict;
mod split;
