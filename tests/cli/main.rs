//! End-to-end tests: each runs the binary in a scratch folder.

mod baseline;
mod browser;
mod inputs;
mod lab;
mod loopback;
mod merger;
mod real_data;
mod reports;
mod simulated;
mod support;
