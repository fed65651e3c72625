//! Probing, on loopback and in the lab.

mod lab;
mod loopback;
mod paths;
