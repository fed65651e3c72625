//! Parses on all cores, and hands on the results in order.

use std::ops::ControlFlow;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

/// A thread takes this many items at a time.
const CHUNK: usize = 32;

/// Parses the items on all cores, and hands each with its result to `take`, until that breaks.
///
/// `take` runs on the calling thread, which helps to parse whenever the next result is not ready.
pub(crate) fn parse_in_order<T: Sync, P: Send + Sync>(
    items: &[T],
    parse: impl Fn(&T) -> P + Sync,
    mut take: impl FnMut(&T, &P) -> ControlFlow<()>,
) {
    let chunks = Vec::from_iter(items.chunks(CHUNK).map(|chunk| (chunk, OnceLock::new())));
    let parsed = |index: usize| {
        let (chunk, results) = chunks.get(index)?;
        Some(results.get_or_init(|| Vec::from_iter(chunk.iter().map(&parse))))
    };
    let next = AtomicUsize::new(0);
    let parse_next_chunk = || parsed(next.fetch_add(1, Ordering::Relaxed)).is_some();
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        for _ in 1..cores.min(chunks.len()) {
            scope.spawn(|| while parse_next_chunk() {});
        }
        for (index, (chunk, results)) in chunks.iter().enumerate() {
            while results.get().is_none() && parse_next_chunk() {}
            let mut pairs = chunk.iter().zip(parsed(index).into_iter().flatten());
            if pairs
                .try_for_each(|(item, result)| take(item, result))
                .is_break()
            {
                // This leaves the other threads no chunk to take.
                next.store(chunks.len(), Ordering::Relaxed);
                return;
            }
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_come_in_order_until_the_taker_stops() {
        for (count, stop) in [(0, 9), (1000, 2000), (1000, 77)] {
            let mut taken = Vec::new();
            parse_in_order(
                &Vec::from_iter(0..count),
                |item| 2 * item,
                |&item, &double| {
                    if item == stop {
                        return ControlFlow::Break(());
                    }
                    taken.push(double);
                    ControlFlow::Continue(())
                },
            );
            assert_eq!(
                taken,
                Vec::from_iter((0..count.min(stop)).map(|item| 2 * item))
            );
        }
    }
}
