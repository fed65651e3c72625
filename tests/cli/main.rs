//! End-to-end tests: each runs the binary in a scratch folder.

mod atlas;
mod audit;
mod baseline;
mod browser;
mod catchment;
mod catchment_lab;
mod diff;
mod efficiency;
mod fleet;
mod hostile;
mod house;
mod inputs;
mod lab;
mod loopback;
mod merger;
mod real_data;
mod reports;
mod simulated;
mod support;
mod survey;
mod traffic;
mod traffic_findings;
mod traffic_live;
