//! Sleeping until a socket has input or another thread calls.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

use crate::error::{Place, Result};

/// Wakes a thread that is in [`wait_for_input`], or keeps it from going to sleep next time.
pub(crate) struct Waker(OwnedFd);

impl Waker {
    pub fn new() -> Result<Self> {
        eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)
            .map(Self)
            .at("cannot make an eventfd")
    }

    pub fn wake(&self) {
        // It fails only on a full counter, which wakes the thread too.
        rustix::io::write(&self.0, &1u64.to_ne_bytes()).ok();
    }

    pub fn clear(&self) {
        // It fails only if the counter is 0 already.
        rustix::io::read(&self.0, &mut [0; 8]).ok();
    }
}

impl AsFd for Waker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Returns when one of `sources` has input or an error, at `timeout`, or on a signal. Returns
/// whether one has.
pub(crate) fn wait_for_input<'a>(
    sources: impl IntoIterator<Item = BorrowedFd<'a>>,
    timeout: Duration,
) -> bool {
    let mut sources: Vec<PollFd> =
        sources.into_iter().map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
    poll(&mut sources, Timespec::try_from(timeout).ok().as_ref()).is_ok_and(|ready| ready > 0)
}
