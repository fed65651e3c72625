//! Counts the nodes in some files of observations.
//!
//! `cargo run --example count_nodes fixtures/demo/recording.jsonl.gz`

use anyscope::{InputError, Measurements, Method};

fn main() -> Result<(), InputError> {
    let files: Vec<String> = std::env::args().skip(1).collect();
    for service in Measurements::read(&files, None)?.find_nodes(Method::Auto) {
        println!("{} has {} nodes", service.address(), service.nodes().len());
    }
    Ok(())
}
