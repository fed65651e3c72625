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
