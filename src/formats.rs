//! Turns bytes into `model` types and back, with a file for each format.
//!
//! A reader counts the records that it had to skip, and names the line of each of the first few.

pub(crate) mod catchment;
pub(crate) mod observations;
pub(crate) mod reference;
pub(crate) mod traffic;
pub(crate) mod wire;
