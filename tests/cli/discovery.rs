//! Counting, placing and comparing nodes.

mod baseline;
mod cases;
mod diff;
mod doubt;
mod merger;
mod real_data;
mod simulated;
mod survey;
