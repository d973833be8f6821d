//! Writing frames into a ring.

use std::sync::atomic::Ordering;

use super::fault::Fault;
use super::ring::{BUFFER_BYTES, CHAINED, Descriptor, RingView, outside};
use crate::cpu::{Simd, prefetch_to_write, with_isa};
use crate::port::frames::Frames;
use crate::port::queue::Departure;
use crate::port::shared::{SharedBuffer, SharedBytes};

/// How many buffers are on their way into the cache while one is written. A peer's buffers may lie a
/// power of two apart, and then more would push each other out again.
const AHEAD: usize = 8;

/// Payloads whose first lines are on their way into the cache, each with the room that it goes to.
#[derive(Default)]
struct PendingCopies<'a> {
    copies: [Option<(SharedBytes<'a>, SharedBuffer<'a>)>; AHEAD],
    next: usize,
}

impl<'a> PendingCopies<'a> {
    /// Starts fetching this one, and copies the oldest.
    #[inline(always)]
    fn push(&mut self, payload: SharedBytes<'a>, room: SharedBuffer<'a>) {
        payload.prefetch_to_read(0);
        room.prefetch_to_write(0);
        if let Some((payload, room)) = self.copies[self.next % AHEAD].replace((payload, room)) {
            room.copy_from(0, payload);
        }
        self.next += 1;
    }

    #[inline(always)]
    fn finish(self) {
        for (payload, room) in self.copies.into_iter().flatten() {
            room.copy_from(0, payload);
        }
    }
}

/// Frames that are being written into a ring. The peer sees none until they are published.
pub(super) struct RingWriter<'a> {
    view: RingView<'a>,
    next: u16,
    free: usize,
}

impl<'a> RingWriter<'a> {
    /// Begins to send about `expected` frames.
    #[inline(always)]
    pub fn new(view: RingView<'a>, expected: usize) -> Result<Self, Fault> {
        let next = view.ring.position.load(Ordering::Relaxed);
        let free = view.available(next, view.client_lead(), expected + AHEAD)?;
        view.fetch_slots(next, (expected + AHEAD).min(free), prefetch_to_write);
        Ok(Self { view, next, free })
    }

    /// The buffers that are known to be free.
    pub fn room(&self) -> usize {
        self.free
    }

    /// Writes frames until one needs more than the next buffer, and returns how many it wrote.
    #[inline(never)]
    pub fn push_unchained(&mut self, frames: &Frames, departures: &[Departure]) -> usize {
        let Self { view, next: first, free } = *self;
        let Some((usual, region)) = view.usual_region(first) else { return 0 };
        let slots = view.slots_from(first, free);
        let least_length = if view.is_client { BUFFER_BYTES } else { 0 };
        let (records, source) = (&frames.frames[..], &frames.buffer[..]);
        let mut written = 0;
        let simd = Simd::best();
        with_isa!(simd, |_isa| {
            let mut pending = PendingCopies::default();
            for (departure, slot) in departures.iter().zip(slots) {
                if let Some(later) = slots.get(written + AHEAD) {
                    region.prefetch_to_write(Descriptor::load(later).offset as usize);
                }
                let frame = &records[departure.frame as usize];
                let buffer = Descriptor::load(slot);
                let offset = buffer.offset as usize;
                let mut length = frame.len;
                if buffer.region != usual
                    || frame.wire_len > buffer.length.max(least_length)
                    || region.write(offset, frame.captured(source).bytes).is_none()
                {
                    break;
                }
                if !frame.is_whole() {
                    let payload = frames.payload_of(departure.frame as usize, frame);
                    let Some(room) = region.part_mut(offset + length as usize, payload.len())
                    else {
                        break;
                    };
                    pending.push(payload, room);
                    length += payload.len() as u32;
                }
                Descriptor { flags: 0, region: usual, length, ..buffer }.store(slot);
                written += 1;
            }
            pending.finish();
        });
        self.next = first.wrapping_add(written as u16);
        self.free -= written;
        written
    }

    /// Writes a frame into as many buffers as it needs. Returns whether the ring had room for it.
    pub fn push(&mut self, mut head: &[u8], mut payload: SharedBytes) -> Result<bool, Fault> {
        let view = self.view;
        self.free = view.available(self.next, view.client_lead(), usize::MAX)?;
        for used in 0..self.free {
            let position = self.next.wrapping_add(used as u16);
            let buffer = view.empty_buffer(position);
            let (front, rest) = head.split_at(head.len().min(buffer.length as usize));
            let back = payload.up_to(buffer.length as usize - front.len());
            let length = front.len() + back.len();
            let region = view.regions.get(usize::from(buffer.region)).filter(|_| buffer.length > 0);
            let room = region
                .and_then(|region| region.bytes().part_mut(buffer.offset as usize, length))
                .ok_or_else(|| outside(buffer))?;
            room.write(0, front);
            room.copy_from(front.len(), back);
            (head, payload) = (rest, payload.skip(back.len()));
            let is_last = head.is_empty() && payload.is_empty();
            let flags = if is_last { 0 } else { CHAINED };
            view.update(position, Descriptor { flags, length: length as u32, ..buffer });
            if is_last {
                self.next = position.wrapping_add(1);
                self.free -= used + 1;
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns whether there was anything to publish. [`RingView::wants_interrupt`] must then follow.
    #[inline]
    pub fn publish(self) -> bool {
        let ring = self.view.ring;
        let used = self.next.wrapping_sub(ring.position.load(Ordering::Relaxed));
        if used > 0 {
            ring.position.store(self.next, Ordering::Relaxed);
            self.view.indices().0.store(self.next, Ordering::Release);
            self.view.fetch_slots(
                self.next,
                self.free.min(usize::from(used) + AHEAD),
                prefetch_to_write,
            );
        }
        used > 0
    }
}
