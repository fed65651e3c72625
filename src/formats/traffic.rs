//! The files of `traffic`: captures, the store, RSSAC002 volumes and dnsdist rules.

pub(crate) mod captures;
pub(crate) mod dnsdist;
pub(crate) mod entrada;
pub(crate) mod generated;
pub(crate) mod rssac;
pub(crate) mod store;
