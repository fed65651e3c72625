//! Shows a fleet's progress on the terminal.

use indicatif::ProgressBar;

use crate::fleet::Progress;

/// Draws a new bar for each step.
pub(in crate::cli) struct Bars {
    /// Makes the bar for a step with this many targets.
    make_bar: fn(usize) -> anyhow::Result<ProgressBar>,
    current: ProgressBar,
}

impl Bars {
    pub(in crate::cli) fn new(make_bar: fn(usize) -> anyhow::Result<ProgressBar>) -> Self {
        Self {
            make_bar,
            current: ProgressBar::hidden(),
        }
    }
}

impl Progress for Bars {
    fn start(&mut self, total: usize) -> anyhow::Result<()> {
        self.current = (self.make_bar)(total)?;
        Ok(())
    }

    fn set_done(&self, done: usize) {
        self.current.set_position(done as u64);
    }

    fn suspend<T>(&self, write: impl FnOnce() -> T) -> T {
        self.current.suspend(write)
    }

    fn finish(&self) {
        if !self.current.is_finished() {
            self.current.finish_and_clear();
        }
    }
}
