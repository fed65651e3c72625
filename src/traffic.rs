//! Latency and load from a name server's own traffic.
//!
//! The methods are those of Moura et al., "Old but Gold", and of RIPE-393.
//!
//! [`tracker`] turns packets into samples and counts. [`coverage`] and [`latency`] sum them up, and
//! [`findings`] names the problems in them. The other modules each serve the command of their name.

pub(crate) mod alarm;
pub(crate) mod clients;
pub(crate) mod coverage;
pub(crate) mod findings;
mod framing;
mod handshake;
pub(crate) mod histogram;
pub(crate) mod latency;
pub(crate) mod load;
pub(crate) mod share;
pub(crate) mod solicit;
pub(crate) mod switches;
pub(crate) mod tracker;
pub(crate) mod transport;
