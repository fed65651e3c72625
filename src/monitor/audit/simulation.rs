//! Drives the monitor through seeded weeks of mishaps, and checks its invariants after every step.
//!
//! The clock, the instrument and the receivers are stand-ins. The files, the history and the audit are real.
//! `ANYSCOPE_WEEKS=1000..11000` chooses the seeds.

mod invariants;
mod mishaps;
mod stand_ins;
mod week;

use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering};

use self::week::Week;

#[test]
fn the_invariants_hold_in_random_weeks() {
    let seeds = std::env::var("ANYSCOPE_WEEKS").unwrap_or("0..300".to_owned());
    let (first, end) = seeds.split_once("..").expect("a range such as 0..200");
    let (next, end) = (AtomicU64::new(first.parse().unwrap()), end.parse().unwrap());
    let work = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let fails = |&seed: &u64| catch_unwind(|| Week::new(seed).live()).is_err();
        seeds
            .take_while(|&seed| seed < end)
            .filter(fails)
            .collect::<Vec<_>>()
    };
    let failed: Vec<u64> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..rayon::current_num_threads())
            .map(|_| scope.spawn(work))
            .collect();
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .collect()
    });
    assert!(failed.is_empty(), "{} seeds fail: {failed:?}", failed.len());
}
