//! Counting, placing and comparing nodes.

mod baseline;
mod cases;
mod diff;
mod doubt;
mod invariants;
mod merger;
mod places;
mod real_data;
mod simulated;
mod survey;
