//! A ring's eventfd, which no worker reads or writes.
//!
//! The peer shares its open file description. It can clear `O_NONBLOCK` at any time, and then empty
//! the counter so that a read waits, or fill it so that a write does.

use std::io::IoSliceMut;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::event::{EventfdFlags, Timespec, epoll, eventfd};
use rustix::fs::{self, OFlags};
use rustix::io::{self, Errno, ReadWriteFlags};

use super::fault::DisconnectReason::BadRing;
use super::fault::Fault;

/// From <linux/magic.h>: the file system of every eventfd, and of several other kinds of file.
const ANON_INODE_FS_MAGIC: u32 = 0x0904_1934;
/// The offset by which `preadv2` reads a file that has no positions.
const NO_OFFSET: u64 = u64::MAX;

pub(super) struct Interrupt(OwnedFd);

impl Interrupt {
    pub fn new() -> io::Result<Self> {
        eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).map(Self)
    }

    /// Takes the peer's file if it is an eventfd. Only `/proc` tells one from a timerfd or the like.
    pub fn adopt(file: OwnedFd) -> Result<Self, Fault> {
        let is_eventfd = match std::fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())) {
            Ok(kind) => kind.as_os_str() == "anon_inode:[eventfd]",
            Err(_) => fs::fstatfs(&file).is_ok_and(|fs| fs.f_type as u32 == ANON_INODE_FS_MAGIC),
        };
        match is_eventfd {
            true => Ok(Self(file)),
            false => Err(BadRing.because("a ring's interrupt is not an eventfd")),
        }
    }

    /// This can block for as long as the peer likes, or until [`Interrupt::unblock`].
    pub fn raise(&self) {
        // It fails only on a full counter, which the peer finds readable anyway.
        io::write(&self.0, &1u64.to_ne_bytes()).ok();
    }

    /// Makes room in the counter, so that a blocked [`Interrupt::raise`] returns.
    pub fn unblock(&self) {
        let mut count = [0; 8];
        let buffers = &mut [IoSliceMut::new(&mut count)];
        if io::preadv2(&self.0, buffers, NO_OFFSET, ReadWriteFlags::NOWAIT) == Err(Errno::OPNOTSUPP)
        {
            // An old kernel has only the shared flag. The read fails if there is room already.
            fs::fcntl_setfl(&self.0, OFlags::NONBLOCK)
                .and_then(|()| io::read(&self.0, &mut count))
                .ok();
        }
    }

    pub fn watch(&self) -> io::Result<InterruptWatch> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let edges = epoll::EventFlags::IN | epoll::EventFlags::ET;
        epoll::add(&epoll, &self.0, epoll::EventData::new_u64(0), edges)?;
        Ok(InterruptWatch(epoll))
    }
}

impl AsFd for Interrupt {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// An edge-triggered epoll on one eventfd, out of the peer's reach. It is readable from the peer's
/// next write until it is cleared, however often it is polled.
pub(super) struct InterruptWatch(OwnedFd);

impl InterruptWatch {
    pub fn clear(&self) {
        let mut events = [std::mem::MaybeUninit::uninit()];
        // An event that stays only wakes the worker once more.
        epoll::wait(&self.0, &mut events, Some(&Timespec::default())).ok();
    }
}

impl AsFd for InterruptWatch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
