//! Named threads whose work may fail.

use std::thread::{Builder, JoinHandle};

use crate::error::{Error, Place, Result};

const BACKGROUND_NICENESS: i32 = 5;

pub(crate) struct Thread<T>(JoinHandle<Result<T>>);

pub(crate) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<Thread<T>> {
    Builder::new().name(name.into()).spawn(work).map(Thread).at("cannot start a thread")
}

/// Frees something large without holding this thread up.
pub(crate) fn drop_elsewhere(value: impl Send + 'static) {
    let free = move || {
        drop(value);
        Ok(())
    };
    // If no thread can be had, the value has been freed here.
    spawn("free", free).ok();
}

/// Lets other threads go first whenever they want the calling thread's core.
pub(crate) fn lower_priority() {
    // At its usual priority the thread does the same work.
    rustix::process::setpriority_process(None, BACKGROUND_NICENESS).ok();
}

impl<T> Thread<T> {
    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }

    pub fn join(self) -> Result<T> {
        self.0.join().map_err(|_| Error::new("a thread failed"))?
    }
}
