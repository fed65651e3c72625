//! How the coordinator tells its caller how far a job has come.

/// A display of progress, such as a bar on a terminal.
pub(crate) trait Progress {
    /// Begins a new step, which has `total` targets.
    fn start(&mut self, total: usize) -> anyhow::Result<()>;

    fn set_done(&self, done: usize);

    /// Hides the display while `write` runs, because both may use the same terminal.
    fn suspend<T>(&self, write: impl FnOnce() -> T) -> T;

    fn finish(&self);
}

/// For a coordinator that nobody looks at.
pub(crate) struct NoProgress;

impl Progress for NoProgress {
    fn start(&mut self, _: usize) -> anyhow::Result<()> {
        Ok(())
    }

    fn set_done(&self, _: usize) {}

    fn suspend<T>(&self, write: impl FnOnce() -> T) -> T {
        write()
    }

    fn finish(&self) {}
}
