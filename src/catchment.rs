//! Catchments and their load, after de Vries et al., "Broad and Load-Aware Anycast Mapping with Verfploeter".
//!
//! [`map`] cleans a round's replies. [`compare`] follows blocks over rounds, [`split`] finds divided
//! ASes, [`coverage`] sets a map beside Atlas, [`predict`] weighs it by load, and [`bins`] places it.

pub(crate) mod collectors;
pub(crate) mod compare;
pub(crate) mod coverage;
pub(crate) mod map;
pub(crate) mod predict;
pub(crate) mod split;
