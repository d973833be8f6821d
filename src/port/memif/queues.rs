//! One worker's queues on a memif port.
//!
//! Worker `w` of `n` receives from rings `w`, `w + n` and so on, and sends in ring `w`. If the peer
//! has fewer rings than there are workers, those that share one take turns.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use super::fault::Fault;
use super::link::{Attachment, PortShared};
use super::ring::RingView;
use super::writer::RingWriter;
use crate::cpu::{Clock, wall_nanos};
use crate::error::Result;
use crate::pipeline::ring::Closed;
use crate::port::events::lock;
use crate::port::frame::{Frame, PortId};
use crate::port::frames::Frames;
use crate::port::queue::{Departure, Listening, Queues, ReceiveQueue, Refusals, SendQueue};
use crate::port::shared::{SharedBytes, Slots};
use crate::wire::DropReason;

/// DPDK tests our flag without a fence, and so may miss that we have just asked for interrupts.
const FIRST_SLEEP: Duration = Duration::from_millis(1);

pub(super) fn queues(link: &Arc<PortShared>, worker: usize) -> Queues {
    let attached = || Attachment::new(link.clone());
    Queues {
        receive: Box::new(MemifReceiver {
            attached: attached(),
            worker,
            listening: false,
            wants_interrupts: false,
            first_ring: 0,
        }),
        send: Some(Box::new(MemifSender {
            attached: attached(),
            worker,
            scratch: Vec::new(),
            has_published: false,
        })),
    }
}

struct MemifReceiver {
    attached: Attachment,
    worker: usize,
    listening: bool,
    /// The peer has been asked for interrupts.
    wants_interrupts: bool,
    /// Which of its rings it looks at first. That moves on, so that a busy one starves no other.
    first_ring: usize,
}

/// A worker's share of what a connection has for each receiving ring.
fn share_of<'a, T>(
    per_ring: &'a [T],
    link: &PortShared,
    worker: usize,
) -> impl ExactSizeIterator<Item = &'a T> + Clone + use<'a, T> {
    per_ring.iter().skip(worker).step_by(link.wakers.len())
}

impl MemifReceiver {
    #[inline]
    fn take(&mut self, port: PortId, frames: &mut Frames, limit: usize) -> Result<(), Fault> {
        let Some(connection) = self.attached.connection.as_ref().filter(|_| self.listening) else {
            return Ok(());
        };
        let rings = share_of(&connection.receiving, &self.attached.link, self.worker);
        self.first_ring = if self.first_ring + 1 < rings.len() { self.first_ring + 1 } else { 0 };
        let numbered = (self.worker..).step_by(self.attached.link.wakers.len()).zip(rings.clone());
        let in_turn = numbered.clone().skip(self.first_ring).chain(numbered.take(self.first_ring));
        for (number, ring) in in_turn {
            let view = ring.view(&connection.regions)?;
            // A receive also starts fetching the descriptors of the next.
            let waiting = view.waiting(2 * (limit - frames.len()))?;
            if waiting > 0 && frames.len() < limit {
                if std::mem::take(&mut self.wants_interrupts) {
                    rings.clone().try_for_each(|ring| {
                        ring.view(&connection.regions).map(|view| view.set_polling(true))
                    })?;
                }
                frames.begin_loan(connection.clone());
                let frame = Frame::from_port(port, wall_nanos());
                let received = view.receive(waiting, frame, frames, limit);
                frames.finish_loan(Slots { ring: number, ..Slots::default() });
                received?;
            }
        }
        Ok(())
    }
}

impl ReceiveQueue for MemifReceiver {
    fn receive(
        &mut self,
        port: PortId,
        frames: &mut Frames,
        limit: usize,
        _: &Clock,
    ) -> Result<(), Closed> {
        self.wants_interrupts &= !self.attached.refresh();
        if let Err(fault) = self.take(port, frames, limit) {
            self.attached.fail(fault);
        }
        Ok(())
    }

    fn listen(&mut self, wanted: Listening) -> Result<()> {
        self.listening = wanted != Listening::Off;
        Ok(())
    }

    fn capacity(&self) -> Option<usize> {
        let Attachment { link, connection, .. } = &self.attached;
        let rings = share_of(&connection.as_ref()?.receiving, link, self.worker);
        rings.map(|ring| 1 << ring.log2_slots).min()
    }

    fn prepare_to_sleep<'a>(&'a mut self, _now: u64, wakers: &mut Vec<BorrowedFd<'a>>) -> Duration {
        // Whatever happens from here on wakes the worker again.
        self.attached.link.wakers[self.worker].clear();
        self.wants_interrupts &= !self.attached.refresh();
        let Attachment { link, connection, .. } = &self.attached;
        wakers.push(link.wakers[self.worker].as_fd());
        let mut busy = false;
        if let Some(connection) = connection {
            let rings = share_of(&connection.receiving, link, self.worker);
            for (ring, watch) in rings.zip(share_of(&connection.watches, link, self.worker)) {
                watch.clear();
                wakers.push(watch.as_fd());
                let view = ring.view(&connection.regions).inspect(|view| view.set_polling(false));
                busy |= !matches!(view.and_then(|view| view.waiting(1)), Ok(0));
            }
        }
        match (busy, std::mem::replace(&mut self.wants_interrupts, true)) {
            (true, _) => Duration::ZERO,
            (false, false) => FIRST_SLEEP,
            (false, true) => Duration::MAX,
        }
    }
}

struct MemifSender {
    attached: Attachment,
    worker: usize,
    /// For a frame that must be in one piece to be finished.
    scratch: Vec<u8>,
    /// Frames have been published since the last flush.
    has_published: bool,
}

impl MemifSender {
    /// Has `fill` write about `expected` frames. Returns false if there is no peer, or is none now.
    #[inline(always)]
    fn send_with(
        &mut self,
        expected: usize,
        fill: impl FnOnce(&mut RingWriter) -> Result<(), Fault>,
    ) -> bool {
        self.attached.refresh();
        let Some(connection) = &self.attached.connection else { return false };
        let rings = &connection.sending;
        let ring = &rings[self.worker % rings.len()];
        let held_lock =
            (rings.len() < self.attached.link.wakers.len()).then(|| lock(&ring.send_lock));
        let sent = ring.view(&connection.regions).and_then(|view| {
            let mut writer = RingWriter::new(view, expected)?;
            fill(&mut writer).map(|()| writer.publish())
        });
        drop(held_lock);
        self.has_published |= matches!(sent, Ok(true));
        sent.map_err(|fault| self.attached.fail(fault)).is_ok()
    }
}

/// memif knows no offloads, so the frame is finished here. Returns whether all of it found room.
#[inline(never)]
fn push_finished(
    writer: &mut RingWriter,
    frames: &Frames,
    position: usize,
    scratch: &mut Vec<u8>,
) -> Result<bool, Fault> {
    let offload = frames.arrival(position).offload;
    if !offload.is_pending() {
        let (head, payload) = frames.pieces(position);
        return writer.push(head, payload);
    }
    let mut pushed = Ok(true);
    offload.finish(frames.joined(position, scratch), |frame| {
        if let Ok(true) = pushed {
            pushed = writer.push(frame, SharedBytes::default());
        }
    });
    pushed
}

impl SendQueue for MemifSender {
    fn enqueue(
        &mut self,
        frames: &Frames,
        departures: &[Departure],
        refusals: &mut Refusals,
    ) -> Result<()> {
        let earlier = refusals.len();
        let mut scratch = std::mem::take(&mut self.scratch);
        let has_peer = self.send_with(departures.len(), |writer| {
            let is_pending = |departure: &Departure| {
                frames.arrival(departure.frame as usize).offload.is_pending()
            };
            // Most ports note no arrivals, and then no frame has an offload.
            let has_offloads = !frames.arrivals.is_empty() && departures.iter().any(is_pending);
            let mut rest = departures;
            while !rest.is_empty() {
                let count =
                    if has_offloads { usize::from(!is_pending(&rest[0])) } else { rest.len() };
                let written = writer.push_unchained(frames, &rest[..count]);
                rest = &rest[written..];
                if written == 0
                    && let Some(departure) = rest.split_off_first()
                    && !push_finished(writer, frames, departure.frame as usize, &mut scratch)?
                {
                    refusals.push((departure.frame, DropReason::SendFailed));
                }
            }
            Ok(())
        });
        self.scratch = scratch;
        if !has_peer {
            refusals.truncate(earlier);
            refusals
                .extend(departures.iter().map(|departure| (departure.frame, DropReason::LinkDown)));
        }
        Ok(())
    }

    fn flush(&mut self) {
        if std::mem::take(&mut self.has_published)
            && let Some(connection) = &self.attached.connection
        {
            let ring = &connection.sending[self.worker % connection.sending.len()];
            if ring.view(&connection.regions).is_ok_and(RingView::wants_interrupt) {
                connection.interrupt_peer(ring);
            }
        }
    }

    fn room(&mut self, wanted: usize) -> usize {
        let mut room = 0;
        self.send_with(wanted, |writer| {
            room = writer.room().min(wanted);
            Ok(())
        });
        room
    }
}
