//! The files of `traffic`: its store, RSSAC002 volumes and dnsdist rules.

pub(crate) mod dnsdist;
pub(crate) mod rssac;
pub(crate) mod store;
