//! Agents and their coordinator, on NATS JetStream. `docs/fleet.md` lists the subjects and
//! messages.
//!
//! A *task* says what to measure. A *job* gives a task to some agents for some time. A *run* is one
//! execution of a job, so a schedule has many runs. An agent sends a run's records in *parts*. A
//! *collector* is an agent that listens for the replies of a catchment round.
//!
//! Jobs and results are two streams in the broker. Every party reads them by sequence number and
//! keeps no state in the broker, so after a restart it simply reads the stream again. An agent
//! therefore needs only one read permission. NATS does not check reply subjects, so a rogue agent can
//! have the broker's own replies stored in a stream. Those are no valid messages, and are ignored.

mod agent;
mod broker;
mod coordinator;
mod message;
mod policy;
mod progress;
mod results;
mod round;
mod run;
mod spool;
mod store;
mod task;

pub(crate) use agent::Agent;
pub(crate) use broker::{Broker, BrokerAccess};
pub(crate) use coordinator::{add_schedule, agents, cancel_schedule, connect, runs, schedules};
pub(crate) use message::parse_name;
pub(crate) use policy::Policy;
pub(crate) use progress::{NoProgress, Progress};
pub(crate) use round::{RoundEnd, RoundOptions, run_round};
pub(crate) use run::{EstimatedTask, RunOptions, fetch_results, run_tasks, select_runs};
pub(crate) use spool::Spool;
pub(crate) use store::{limit_results, usage};
pub(crate) use task::{EfficiencyPing, EfficiencyProbe, Task, Tries};
