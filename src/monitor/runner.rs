//! The one loop of both daemons. It repeats each task on a thread of its own, so that none can hold up
//! another, and it ends in time whatever they are doing.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::model::Time;

/// How often a task that has nothing to do looks again.
pub(super) const TICK: Duration = Duration::from_millis(500);

/// A wait checks this often whether it is over.
const POLL: Duration = Duration::from_millis(10);

/// After a stop, the work gets this long to end, and then the deliveries do. What is cut off is taken up
/// after the next start.
const GRACE: Duration = Duration::from_millis(1500);

/// A single round holds its alerts back for this long, so that the gravest of all watches goes first.
const FIRST_DELIVERY: Duration = Duration::from_secs(10);

/// The wall clock. It may jump in either direction.
pub(super) type Clock = Arc<dyn Fn() -> Time + Send + Sync>;

pub(super) fn system_clock() -> Clock {
    Arc::new(|| Time(crate::io::clock::now()))
}

/// A task that has crashed must not take the others with it.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// When a runner ends, unless it is stopped before.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Until {
    /// Each piece of work has been done once.
    Once,
    /// This time has passed, and the work that is under way then is finished.
    Finished(Duration),
    /// This time has passed. That counts as a stop.
    Interrupted(Duration),
    Stopped,
}

pub(super) struct Runner {
    until: Until,
    stop: Arc<AtomicBool>,
    /// No further work is begun.
    is_closing: Arc<AtomicBool>,
    /// What is in the outbox now is tried one last time.
    is_work_over: Arc<AtomicBool>,
    work: Vec<JoinHandle<anyhow::Result<()>>>,
    deliveries: Vec<JoinHandle<()>>,
}

/// Returns whether `is_over` came true within the time.
fn wait(time: Duration, is_over: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while !is_over() && start.elapsed() < time {
        thread::sleep(POLL);
    }
    is_over()
}

impl Runner {
    pub(super) fn new(until: Until, stop: Arc<AtomicBool>) -> Self {
        Self {
            until,
            stop,
            is_closing: Arc::new(AtomicBool::new(until == Until::Once)),
            is_work_over: Arc::default(),
            work: Vec::new(),
            deliveries: Vec::new(),
        }
    }

    /// Repeats `step`, which gets the stop flag and returns the pause that follows it. An error ends the daemon.
    pub(super) fn add_work(
        &mut self,
        mut step: impl FnMut(&AtomicBool) -> anyhow::Result<Duration> + Send + 'static,
    ) {
        let (stop, is_closing) = (Arc::clone(&self.stop), Arc::clone(&self.is_closing));
        self.work.push(thread::spawn(move || {
            while !wait(step(&stop)?.max(POLL), || {
                is_closing.load(Ordering::Relaxed)
            }) {}
            Ok(())
        }));
    }

    /// Repeats `step` likewise, and once more when the work is over.
    pub(super) fn add_delivery(&mut self, mut step: impl FnMut() -> Duration + Send + 'static) {
        let is_work_over = Arc::clone(&self.is_work_over);
        let mut pause = match self.until {
            Until::Once => FIRST_DELIVERY,
            _ => Duration::ZERO,
        };
        self.deliveries.push(thread::spawn(move || {
            while !wait(pause, || is_work_over.load(Ordering::Relaxed)) {
                pause = step();
            }
            step();
        }));
    }

    /// `tend` is called often, and may add work.
    pub(super) fn run(mut self, mut tend: impl FnMut(&mut Self)) -> anyhow::Result<()> {
        let start = Instant::now();
        // Before the runner closes, a task ends only by failing.
        while !self.is_stopped() && !self.work.iter().any(JoinHandle::is_finished) {
            match self.until {
                Until::Once => break,
                Until::Finished(limit) if start.elapsed() >= limit => break,
                Until::Interrupted(limit) if start.elapsed() >= limit => {
                    self.stop.store(true, Ordering::Relaxed);
                }
                _ => tend(&mut self),
            }
            thread::sleep(5 * POLL);
        }
        self.is_closing.store(true, Ordering::Relaxed);
        self.wait_for(&self.work);
        self.is_work_over.store(true, Ordering::Relaxed);
        self.wait_for(&self.deliveries);
        let mut finished = self.work.into_iter().filter(JoinHandle::is_finished);
        finished.try_for_each(|task| {
            task.join()
                .unwrap_or_else(|_| Err(anyhow::anyhow!("a task of the daemon has crashed")))
        })
    }

    fn is_stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    fn wait_for<T>(&self, tasks: &[JoinHandle<T>]) {
        let are_finished = || tasks.iter().all(JoinHandle::is_finished);
        wait(Duration::MAX, || are_finished() || self.is_stopped());
        wait(GRACE, are_finished);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_single_round_does_its_work_once_and_then_delivers() {
        let (sender, events) = mpsc::channel();
        let mut runner = Runner::new(Until::Once, Arc::default());
        let own = sender.clone();
        runner.add_work(move |_| Ok(own.send("work").map(|()| Duration::ZERO)?));
        runner.add_delivery(move || sender.send("delivery").map(|()| TICK).unwrap());
        runner.run(|_| ()).unwrap();
        assert_eq!(events.iter().collect::<Vec<_>>(), ["work", "delivery"]);
    }

    #[test]
    fn a_stop_does_not_wait_for_work_that_hangs() {
        let (release, hang) = mpsc::channel::<()>();
        let mut runner = Runner::new(Until::Interrupted(Duration::ZERO), Arc::default());
        runner.add_work(move |_| Ok(hang.recv_timeout(60 * GRACE).map(|()| TICK)?));
        runner.run(|_| ()).unwrap();
        assert!(release.send(()).is_ok(), "the work had ended");
    }

    #[test]
    fn work_that_fails_ends_the_daemon_with_its_error() {
        let mut runner = Runner::new(Until::Stopped, Arc::default());
        runner.add_work(|_| anyhow::bail!("the store is gone"));
        let error = runner.run(|_| ()).unwrap_err();
        assert_eq!(error.to_string(), "the store is gone");
    }
}
