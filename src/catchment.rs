//! Catchments and their load, after de Vries et al., "Broad and Load-Aware Anycast Mapping with
//! Verfploeter".
//!
//! [`map`] cleans a round's replies, and [`collectors`] judges whether any were missed. [`compare`]
//! follows blocks over rounds, [`split`] finds divided ASes, [`coverage`] sets a map beside Atlas
//! results, and [`predict`] weighs it by load.

pub(crate) mod collectors;
pub(crate) mod compare;
pub(crate) mod coverage;
pub(crate) mod map;
pub(crate) mod predict;
pub(crate) mod split;
