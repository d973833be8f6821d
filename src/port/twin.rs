//! The tap device that stands for a port in the kernel, which does its ARP, NDP and BGP through it.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError, RwLock};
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

struct TapQueue {
    /// What the kernel has sent. A thread reads it, so that no worker makes a system call to look.
    frames: ArrayQueue<Vec<u8>>,
    closed: AtomicBool,
    closing: Waker,
}

struct OpenTap {
    tap: Arc<File>,
    reader: Thread<()>,
}

pub(super) struct Twin {
    queue: Arc<TapQueue>,
    /// Only [`Twin::close`] takes the lock for writing.
    open: RwLock<Option<OpenTap>>,
}

impl Twin {
    /// The device is up, without a carrier. `worker` is woken whenever there are frames to take.
    pub fn open(name: &str, worker: Arc<Waker>) -> Result<Self> {
        let tap = match device::open_tap(name) {
            Ok(tap) => Arc::new(tap),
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
        let queue = Arc::new(TapQueue { frames, closed, closing: Waker::new()? });
        let reader = spawn("twin", {
            let (queue, tap) = (queue.clone(), tap.clone());
            move || {
                queue.read_all(&tap, &worker);
                Ok(())
            }
        })?;
        Ok(Self { queue, open: RwLock::new(Some(OpenTap { tap, reader })) })
    }

    /// Removes the device, unless it was made persistent beforehand. That waits for the kernel, so
    /// it must not be left to the worker that happens to drop the twin.
    pub fn close(&self) {
        let open = self.open.write().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(OpenTap { reader, .. }) = open {
            self.queue.closed.store(true, Ordering::Relaxed);
            self.queue.closing.wake();
            // The reader returns no error.
            reader.join().ok();
        }
    }

    /// Does nothing once the twin is being closed, and so never waits for the lock.
    fn with_tap<T>(&self, action: impl FnOnce(&File) -> std::io::Result<T>) {
        if let Ok(Some(open)) = self.open.try_read().as_deref() {
            // A device that is down or deleted refuses, as any other would.
            action(&open.tap).ok();
        }
    }

    pub fn set_carrier(&self, present: bool) {
        self.with_tap(|tap| device::set_carrier(tap, present));
    }

    pub fn deliver(&self, frame: &[u8]) {
        self.with_tap(|mut tap| tap.write(frame));
    }

    #[inline]
    pub fn has_frames(&self) -> bool {
        !self.queue.frames.is_empty()
    }

    pub fn take_frames(&self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.queue.frames.pop()).take(QUEUED_FRAMES).collect()
    }
}

impl TapQueue {
    fn read_all(&self, mut tap: &File, worker: &Waker) {
        let mut buffer = vec![0; MAX_FRAME_BYTES];
        while !self.closed.load(Ordering::Relaxed) {
            if self.frames.is_full() {
                std::thread::sleep(FULL_QUEUE_PAUSE);
                continue;
            }
            match tap.read(&mut buffer) {
                Ok(len) => {
                    // There is room, since only this thread pushes.
                    self.frames.push(buffer[..len.min(MAX_FRAME_BYTES)].to_vec()).ok();
                    worker.wake();
                }
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    wait_for_input([tap.as_fd(), self.closing.as_fd()], Duration::MAX);
                }
                // The device was deleted.
                Err(_) => return,
            }
        }
    }
}

impl Drop for Twin {
    fn drop(&mut self) {
        self.close();
    }
}
