//! The tap device that stands for a port in the kernel, which does its ARP, NDP and BGP through it.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam::queue::ArrayQueue;

use super::device;
use super::packet::missing_capability;
use super::wait::{Waker, wait_for_input};
use crate::cpu::{Thread, spawn};
use crate::error::{Result, fail};

const QUEUED_FRAMES: usize = 256;
/// A tap's MTU is at most 65,535 with its Ethernet header, and VLAN tags may be added to that.
const MAX_FRAME_BYTES: usize = 65_536 + 64;
const FULL_QUEUE_PAUSE: Duration = Duration::from_micros(200);

struct Shared {
    tap: File,
    /// What the kernel has sent. A thread reads it, so that no worker makes a system call to look.
    frames: ArrayQueue<Vec<u8>>,
    closed: AtomicBool,
    closing: Waker,
}

/// The device goes with it, unless it was made persistent beforehand.
pub(super) struct Twin {
    shared: Arc<Shared>,
    reader: Option<Thread<()>>,
}

impl Twin {
    /// The device is up, without a carrier. `worker` is woken whenever there are frames to take.
    pub fn open(name: &str, worker: Arc<Waker>) -> Result<Self> {
        let tap = match device::open_tap(name) {
            Ok(tap) => tap,
            Err(error)
                if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::ResourceBusy) =>
            {
                fail!(
                    "cannot make the tap device {name}: another interface, or a multi-queue tap, has that name"
                )
            }
            Err(error) => {
                let action = format!(
                    "make the tap device {name} through /dev/net/tun (--standalone does without)"
                );
                return Err(missing_capability(&action, "CAP_NET_ADMIN", &error));
            }
        };
        let frames = ArrayQueue::new(QUEUED_FRAMES);
        let closed = AtomicBool::new(false);
        let shared = Arc::new(Shared { tap, frames, closed, closing: Waker::new()? });
        let own = shared.clone();
        let reader = spawn("twin", move || {
            own.read_all(&worker);
            Ok(())
        })?;
        Ok(Self { shared, reader: Some(reader) })
    }

    pub fn set_carrier(&self, present: bool) {
        let _the_device_was_deleted = device::set_carrier(&self.shared.tap, present);
    }

    /// The kernel refuses a frame while the device is down, as it would on any other.
    pub fn deliver(&self, frame: &[u8]) {
        let _refused = (&self.shared.tap).write(frame);
    }

    #[inline]
    pub fn has_frames(&self) -> bool {
        !self.shared.frames.is_empty()
    }

    pub fn take_frames(&self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.shared.frames.pop()).take(QUEUED_FRAMES).collect()
    }
}

impl Shared {
    fn read_all(&self, worker: &Waker) {
        let mut buffer = vec![0; MAX_FRAME_BYTES];
        while !self.closed.load(Ordering::Relaxed) {
            if self.frames.is_full() {
                std::thread::sleep(FULL_QUEUE_PAUSE);
                continue;
            }
            match (&self.tap).read(&mut buffer) {
                Ok(len) => {
                    let _there_is_room =
                        self.frames.push(buffer[..len.min(MAX_FRAME_BYTES)].to_vec());
                    worker.wake();
                }
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    wait_for_input([self.tap.as_fd(), self.closing.as_fd()], Duration::MAX);
                }
                Err(_the_device_was_deleted) => return,
            }
        }
    }
}

impl Drop for Twin {
    fn drop(&mut self) {
        self.shared.closed.store(true, Ordering::Relaxed);
        self.shared.closing.wake();
        let _it_cannot_fail = self.reader.take().map(Thread::join);
    }
}
