//! End-to-end tests: each runs the binary in a scratch folder. They are grouped like `src/`.

mod atlas;
mod audit;
mod catchment;
mod discovery;
mod efficiency;
mod fleet;
mod globalping;
mod io;
mod layout;
mod library;
mod monitor;
mod probe;
mod promises;
mod render;
mod sla;
mod support;
mod traffic;
