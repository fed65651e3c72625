//! `anyscope monitor`: audits services again and again, remembers, and speaks when something changes.
//!
//! A *watch* is one `[[watch]]` of the [`config`], and a [`watcher`] does its work. Its [`source`] gives
//! files, and [`intake`] audits each as a *run*, which [`filing`] stores in the [`history`]. What keeps a watch from
//! seeing is a [`trouble`], and [`sight`] makes findings of those. All findings change in the [`ledger`],
//! in one transaction with their run and their [`alerts`], so a monitor that is killed loses nothing and
//! repeats nothing. [`daemon`] starts the watchers, [`views`] reads for its pages, and [`commands`]
//! has what users do meanwhile.

mod alerts;
mod commands;
mod config;
mod daemon;
mod filing;
mod history;
mod intake;
mod ledger;
mod levels;
mod maintenance;
mod measuring;
mod records;
mod references;
mod sight;
mod silences;
#[cfg(test)]
mod simulation;
mod source;
mod station;
mod targets;
mod test_extraction;
mod trouble;
mod views;
mod watcher;

pub(crate) use commands::{StoredTests, accept, revoke, status};
pub(crate) use config::Config;
pub(crate) use daemon::{DaemonOptions, run, run_once};
pub(crate) use levels::Request;
pub(crate) use records::read_reference;
