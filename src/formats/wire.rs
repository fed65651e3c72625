//! Packets as they travel, and the capture files that hold them.

pub(crate) mod capture;
pub(crate) mod copies;
pub(crate) mod dns;
pub(crate) mod echo;
pub(crate) mod packet;
pub(crate) mod segment;
