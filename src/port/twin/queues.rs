//! A worker's queues on a port, with the ways to and from the port's twin added.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use strum::EnumCount;

use super::admission::{Admission, Priority};
use super::frame_ring::{FrameConsumer, FrameProducer};
use super::thread::{BATCH, FULL_RING_PAUSE, TwinShared};
use crate::cpu::Clock;
use crate::error::Result;
use crate::pipeline::ring::Closed;
use crate::port::frame::{Frame, PortId};
use crate::port::frames::Frames;
use crate::port::queue::{Departure, Listening, Queues, ReceiveQueue, Refusals, SendQueue};
use crate::wire::DropReason;

/// How long the kernel's frames wait for room in a port that transit traffic keeps full.
const RELAY_TIMEOUT: Duration = Duration::from_millis(20);

/// One worker's end of a twin.
pub(in crate::port) struct TwinEnd {
    pub(super) shared: Arc<TwinShared>,
    pub(super) admission: Admission,
    pub(super) inbound: [FrameProducer; Priority::COUNT],
    /// Only one worker sends the kernel's frames.
    pub(super) outbound: Option<FrameConsumer>,
}

impl TwinEnd {
    pub fn attach(self, Queues { mut receive, send }: Queues) -> Queues {
        if self.outbound.is_some() {
            receive = Box::new(RelayingReceiver { queue: receive, shared: self.shared.clone() });
        }
        let sender =
            |queue| Box::new(TwinSender { queue, end: self, relay: Relay::default() }) as _;
        Queues { receive, send: send.map(sender) }
    }
}

/// It wakes its worker for the kernel's frames too.
struct RelayingReceiver {
    queue: Box<dyn ReceiveQueue>,
    shared: Arc<TwinShared>,
}

impl ReceiveQueue for RelayingReceiver {
    fn receive(
        &mut self,
        port: PortId,
        frames: &mut Frames,
        limit: usize,
        clock: &Clock,
    ) -> Result<(), Closed> {
        self.queue.receive(port, frames, limit, clock)
    }

    fn listen(&mut self, wanted: Listening) -> Result<()> {
        self.queue.listen(wanted)
    }

    fn take_drops(&mut self) -> u64 {
        self.queue.take_drops()
    }

    fn capacity(&self) -> Option<usize> {
        self.queue.capacity()
    }

    fn prepare_to_sleep<'a>(&'a mut self, now: u64, wakers: &mut Vec<BorrowedFd<'a>>) -> Duration {
        // Whatever the kernel sends from here on wakes the worker again.
        self.shared.relaying_worker.clear();
        wakers.push(self.shared.relaying_worker.as_fd());
        let allowed = self.queue.prepare_to_sleep(now, wakers);
        match self.shared.outbound_frames.load(Ordering::Relaxed) {
            0 => allowed,
            _ => allowed.min(FULL_RING_PAUSE),
        }
    }
}

/// A batch of the kernel's frames on its way out.
#[derive(Default)]
struct Relay {
    frames: Frames,
    unsent: Vec<Departure>,
    deadline: Option<Instant>,
    refusals: Refusals,
    scratch: Vec<u8>,
}

struct TwinSender {
    queue: Box<dyn SendQueue>,
    end: TwinEnd,
    relay: Relay,
}

impl TwinSender {
    #[inline(never)]
    fn send_batch(&mut self) {
        let Relay { frames, unsent, deadline, refusals, scratch } = &mut self.relay;
        if let Some(outbound) = self.end.outbound.as_mut().filter(|_| unsent.is_empty()) {
            frames.clear();
            *deadline = None;
            while frames.len() < BATCH
                && let Some(frame) = outbound.pop(scratch)
            {
                unsent.push(Departure { frame: frames.len() as u32, port: 0 });
                frames.push(Frame::default(), frame);
            }
        }
        // A port that was full is tried with one frame first. One that fails loses them, as any link.
        let (probe, rest) = unsent.split_at(usize::from(deadline.is_some()));
        self.queue.send(frames, probe, refusals).ok();
        match refusals.first() {
            Some(&(_, reason)) => refusals.extend(rest.iter().map(|later| (later.frame, reason))),
            None => _ = self.queue.send(frames, rest, refusals),
        }
        refusals.retain(|&(_, reason)| reason == DropReason::SendFailed);
        let now = (!refusals.is_empty()).then(Instant::now);
        if now.is_some_and(|now| now > *deadline.get_or_insert(now + RELAY_TIMEOUT)) {
            refusals.clear();
        }
        self.end.shared.outbound_frames.fetch_sub(unsent.len() - refusals.len(), Ordering::Relaxed);
        unsent.clear();
        unsent.extend(refusals.drain(..).map(|(frame, _)| Departure { frame, port: 0 }));
    }
}

impl SendQueue for TwinSender {
    fn enqueue(
        &mut self,
        frames: &Frames,
        departures: &[Departure],
        refusals: &mut Refusals,
    ) -> Result<()> {
        // The kernel's frames go first, and take any room that has come free.
        self.relay();
        self.queue.enqueue(frames, departures, refusals)
    }

    fn flush(&mut self) {
        self.queue.flush();
    }

    fn punt(&mut self, frame: &[u8], is_transit: bool, now: u64) -> bool {
        let TwinEnd { shared, admission, inbound, .. } = &mut self.end;
        let Some(priority) = admission.admit(frame, is_transit, &shared.sessions, now) else {
            if !shared.is_flooded.load(Ordering::Relaxed) {
                shared.is_flooded.store(true, Ordering::Relaxed);
            }
            return false;
        };
        let is_queued = inbound[priority as usize].push(frame);
        shared.announce_frame();
        is_queued
    }

    #[inline]
    fn relay(&mut self) {
        let has_more = self.end.outbound.as_ref().is_some_and(|ring| !ring.is_empty());
        if has_more || !self.relay.unsent.is_empty() {
            self.send_batch();
        }
    }
}
