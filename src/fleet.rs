//! Agents and their coordinator, on NATS JetStream. `docs/fleet.md` lists the subjects and messages.
//!
//! Jobs and results are two logs in the broker. Everyone reads them by sequence number and keeps no
//! state there, so a restart of any party only means reading on.

mod agent;
mod broker;
mod coordinator;
mod message;
mod policy;
mod spool;
mod task;

pub(crate) use agent::Agent;
pub(crate) use broker::{Access, Broker};
pub(crate) use coordinator::{Collector, Known, agents, runs, schedules};
pub(crate) use message::{Job, Outcome, Status, name_stamp, parse_name};
pub(crate) use policy::Policy;
pub(crate) use spool::Spool;
pub(crate) use task::{
    CatchmentCollect, CatchmentPing, EfficiencyPing, EfficiencyProbe, Task, Tries,
};
