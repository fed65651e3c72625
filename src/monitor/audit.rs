//! `anyscope monitor`: audits services again and again, remembers, and speaks when something changes.
//!
//! A *watch* is one `[[watch]]` of the [`config`]. Its [`source`] offers inputs, and [`intake`] audits each
//! as a *run* and stores it in the [`history`]. One transaction holds a run with its findings and their
//! [`alerts`], so a monitor that is killed loses nothing and repeats nothing. [`daemon`] ties these together.

mod alerts;
mod config;
mod daemon;
mod history;
mod intake;
mod measuring;
mod records;
mod references;
mod source;
mod targets;

pub(crate) use config::Config;
pub(crate) use daemon::{DaemonOptions, accept, run, run_once, status};
pub(crate) use records::read_reference;
