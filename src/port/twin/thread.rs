//! The thread that passes frames between the workers' rings and the tap device.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering, fence};
use std::time::Duration;

use strum::EnumCount;

use super::admission::{Priority, Sessions};
use super::frame_ring::{FrameConsumer, FrameProducer};
use crate::error::Result;
use crate::port::wait::{Waker, wait_for_input};

/// A tap's MTU is at most 65,535 with its Ethernet header, and VLAN tags may be added to that.
const MAX_FRAME_BYTES: usize = 65_536 + 64;
/// So many frames are taken from one place before the next has its turn.
pub(super) const BATCH: usize = 64;
/// Under a flood, frames gather for this long, so that no worker has to wake the thread for each.
const FLOOD_PAUSE: Duration = Duration::from_millis(1);
pub(super) const FULL_RING_PAUSE: Duration = Duration::from_micros(200);

/// What the thread and the workers share.
pub(super) struct TwinShared {
    pub sessions: Sessions,
    pub is_closed: AtomicBool,
    /// A worker has refused a frame since the thread last looked.
    pub is_flooded: AtomicBool,
    is_asleep: AtomicBool,
    pub thread: Waker,
    /// The kernel's frames that have yet to leave, and the worker that sends them.
    pub outbound_frames: AtomicUsize,
    pub relaying_worker: Waker,
}

impl TwinShared {
    pub fn new() -> Result<Self> {
        Ok(Self {
            sessions: Sessions::default(),
            is_closed: false.into(),
            is_flooded: false.into(),
            is_asleep: false.into(),
            thread: Waker::new()?,
            outbound_frames: 0.into(),
            relaying_worker: Waker::new()?,
        })
    }

    /// For a worker that has put a frame into one of its rings.
    pub fn announce_frame(&self) {
        // Either the thread sees the frame before it sleeps, or this sees that it sleeps.
        fence(Ordering::SeqCst);
        if self.is_asleep.load(Ordering::Relaxed) && self.is_asleep.swap(false, Ordering::Relaxed) {
            self.thread.wake();
        }
    }
}

pub(super) struct TwinThread {
    pub tap: Arc<File>,
    pub shared: Arc<TwinShared>,
    /// By priority, and then by worker.
    pub inbound: [Vec<FrameConsumer>; Priority::COUNT],
    pub outbound: FrameProducer,
}

impl TwinThread {
    /// Returns when the twin is closed, or its device has been deleted.
    pub fn run(mut self) {
        let (mut sent, mut received) = (vec![0; MAX_FRAME_BYTES], Vec::new());
        while !self.shared.is_closed.load(Ordering::Relaxed) {
            self.write_batches(&mut received);
            let Some(read) = self.read_batch(&mut sent) else { return };
            if read < BATCH && !self.has_inbound() {
                self.sleep();
            }
        }
    }

    fn has_inbound(&self) -> bool {
        self.inbound.iter().flatten().any(|ring| !ring.is_empty())
    }

    fn write_batches(&mut self, buffer: &mut Vec<u8>) {
        for ring in self.inbound.iter_mut().flatten() {
            for _ in 0..BATCH {
                let Some(frame) = ring.pop(buffer) else { break };
                // A device that is down or deleted refuses, as any other would.
                (&*self.tap).write_all(frame).ok();
            }
        }
    }

    /// Returns how many frames the kernel had, unless the device has been deleted.
    fn read_batch(&mut self, buffer: &mut [u8]) -> Option<usize> {
        let mut count = 0;
        while count < BATCH && self.outbound.has_room(MAX_FRAME_BYTES) {
            let frame = match (&*self.tap).read(buffer) {
                Ok(len) => &buffer[..len.min(MAX_FRAME_BYTES)],
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(_) => return None,
            };
            self.shared.sessions.note_sent(frame);
            self.shared.outbound_frames.fetch_add(1, Ordering::Relaxed);
            self.outbound.push(frame);
            count += 1;
        }
        if count > 0 {
            self.shared.relaying_worker.wake();
        }
        Some(count)
    }

    fn sleep(&self) {
        let TwinShared { is_flooded, is_asleep, thread, .. } = &*self.shared;
        if is_flooded.swap(false, Ordering::Relaxed) {
            return std::thread::sleep(FLOOD_PAUSE);
        }
        is_asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        if !self.has_inbound() {
            match self.outbound.has_room(MAX_FRAME_BYTES) {
                true => wait_for_input([thread.as_fd(), self.tap.as_fd()], Duration::MAX),
                false => wait_for_input([thread.as_fd()], FULL_RING_PAUSE),
            };
        }
        is_asleep.store(false, Ordering::Relaxed);
        thread.clear();
    }
}
