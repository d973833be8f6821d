//! Surviving a peer that takes its memory away.
//!
//! A file that cannot be sealed may shrink, and a huge page that is punched out may not be there to
//! be had again. The next access then raises SIGBUS. The handler puts private zero pages in the place
//! of the whole region, so that the access succeeds, and has the connection ended.

use std::ffi::{c_int, c_void};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use super::message::Channel;

const MAX_WATCHED: usize = 4096;

struct Slot {
    is_taken: AtomicBool,
    /// It is 0 unless the other fields are valid.
    len: AtomicUsize,
    start: AtomicUsize,
    socket: AtomicI32,
    has_failed: AtomicBool,
}

static SLOTS: [Slot; MAX_WATCHED] = [const {
    Slot {
        is_taken: AtomicBool::new(false),
        len: AtomicUsize::new(0),
        start: AtomicUsize::new(0),
        socket: AtomicI32::new(0),
        has_failed: AtomicBool::new(false),
    }
}; _];

extern "C" fn handle(signal: c_int, details: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes the signal's details.
    let (code, address) = unsafe { ((*details).si_code, (*details).si_addr().addr()) };
    for slot in SLOTS.iter().filter(|_| code > 0) {
        let (len, start) = (slot.len.load(Ordering::Acquire), slot.start.load(Ordering::Relaxed));
        if address.wrapping_sub(start) >= len {
            continue;
        }
        slot.has_failed.store(true, Ordering::Release);
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED | libc::MAP_NORESERVE;
        // SAFETY: the thread that faulted is using the region, so the slot is still that region's and
        // its socket is open. The peer could have zeroed those bytes itself.
        unsafe {
            libc::shutdown(slot.socket.load(Ordering::Relaxed), libc::SHUT_RD);
            if libc::mmap(start as *mut c_void, len, access, flags, -1, 0) != libc::MAP_FAILED {
                return;
            }
        }
    }
    // SAFETY: both calls may be made in a handler. The signal now ends the process, as it would have.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
    }
}

fn install_handler() -> bool {
    // SAFETY: zeros are a valid `sigaction`, and the handler has the form that the flag promises.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = handle as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGBUS, &action, std::ptr::null_mut()) == 0
    }
}

/// It must be dropped before its mapping is.
pub(super) struct BusErrorWatch {
    slot: &'static Slot,
    _channel: Arc<Channel>,
}

impl BusErrorWatch {
    /// `None` if too many regions are watched.
    ///
    /// # Safety
    /// The range must be whole pages of a mapping that only atomics and raw pointers refer to.
    pub unsafe fn new(start: *mut u8, len: usize, channel: Arc<Channel>) -> Option<Self> {
        static IS_HANDLED: OnceLock<bool> = OnceLock::new();
        IS_HANDLED.get_or_init(install_handler).then_some(())?;
        let slot = SLOTS.iter().find(|slot| !slot.is_taken.swap(true, Ordering::Acquire))?;
        slot.has_failed.store(false, Ordering::Relaxed);
        slot.socket.store(channel.as_fd().as_raw_fd(), Ordering::Relaxed);
        slot.start.store(start.expose_provenance(), Ordering::Relaxed);
        slot.len.store(len, Ordering::Release);
        Some(Self { slot, _channel: channel })
    }

    pub fn has_failed(&self) -> bool {
        self.slot.has_failed.load(Ordering::Acquire)
    }
}

impl Drop for BusErrorWatch {
    fn drop(&mut self) {
        self.slot.len.store(0, Ordering::Release);
        self.slot.is_taken.store(false, Ordering::Release);
    }
}
