//! Frames side by side in one buffer, which is reused so that a burst costs no allocation.
//!
//! A frame may have only its head in that buffer. Its payload is then on loan from its port, and
//! stays where it came until it is sent.

use std::ops::Range;
use std::sync::Arc;

use super::frame::{Arrival, Frame};
use super::shared::{Lender, Loans, SharedBytes, Slots};
use crate::cpu::{CacheLine, LANES, Simd, prefetch_for_later, with_isa};
use crate::wire::ethernet::{MacPair, VLAN_TAG, VlanTag};
use crate::wire::plain::Head;

/// Frames start on these boundaries, and each has room for a [`Head`], and so for padding.
const ALIGNMENT: usize = 16;

/// How many heads are on their way into the cache while one is copied.
const AHEAD: usize = 16;

/// The addresses of the next burst's bytes in a capture. The data plane prefetches a few lines at a
/// time while it works on this burst, which hides the cache misses.
#[derive(Debug, Clone, Default)]
pub(crate) struct Upcoming(Range<usize>);

impl Upcoming {
    /// For two steps to fetch.
    #[inline(always)]
    pub fn halves(&self) -> [Self; 2] {
        let Range { start, end } = self.0;
        [Self(start..start.midpoint(end)), Self(start.midpoint(end)..end)]
    }

    /// A step calls this once for every sixteen frames.
    #[inline(always)]
    pub fn fetch_some(&mut self) {
        if !self.0.is_empty() {
            (0..LANES / 2)
                .for_each(|line| prefetch_for_later(self.0.start + line * size_of::<CacheLine>()));
            self.0.start += LANES / 2 * size_of::<CacheLine>();
        }
    }
}

/// Holds less than 4 GiB.
#[derive(Default)]
pub(crate) struct Frames {
    pub frames: Vec<Frame>,
    /// Beyond `used` it holds whatever earlier frames left there.
    pub buffer: Vec<u8>,
    used: usize,
    /// When the frames were taken, on the workers' clock.
    pub taken: u64,
    /// By position. It ends early where the remaining frames are plain, so most ports add nothing.
    pub arrivals: Vec<Arrival>,
    /// Only a replay knows this.
    pub upcoming: Upcoming,
    /// Its loans end before any port is polled again, so ports may leave payloads on loan.
    /// Otherwise every frame is whole in the buffer once it has been received.
    pub may_borrow: bool,
    loans: Loans,
    /// A frame from a port that owns its buffers can leave by another such port in the same buffer.
    #[cfg(feature = "dpdk")]
    pub(super) came_in: super::rte::BurstBuffers,
}

impl Frames {
    pub const BURST_BYTES: usize = 512 * 1024;

    pub fn len(&self) -> usize {
        self.frames.len()
    }

    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    /// The bytes that the frames take in the buffer.
    pub fn size(&self) -> usize {
        self.used
    }

    pub fn clear(&mut self) {
        self.end_loans();
        self.frames.clear();
        self.arrivals.clear();
        self.upcoming = Upcoming::default();
        self.used = 0;
    }

    /// Whether a burst should end here, so that it stays in the cache.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.used >= Self::BURST_BYTES
    }

    /// What the frame has in the buffer: all of it, unless it has a payload on loan.
    #[inline(always)]
    pub fn bytes(&self, position: usize) -> &[u8] {
        &self.buffer[self.frames[position].range()]
    }

    #[inline(always)]
    pub fn arrival(&self, position: usize) -> Arrival {
        self.arrivals.get(position).copied().unwrap_or(Arrival::plain(self.taken))
    }

    /// Positions must ascend from one call to the next.
    #[inline]
    pub fn set_arrival(&mut self, position: usize, arrival: Arrival) {
        self.arrivals.resize(position, Arrival::plain(self.taken));
        self.arrivals.push(arrival);
    }

    #[inline(always)]
    pub fn push(&mut self, frame: Frame, bytes: &[u8]) {
        let room = self.push_room(frame, bytes.len());
        let room = &mut self.buffer[room];
        // Two halves that may overlap copy a small frame without a call.
        if let 32..=64 = bytes.len() {
            let tail = bytes.len() - 32;
            room[..32].copy_from_slice(&bytes[..32]);
            room[tail..][..32].copy_from_slice(&bytes[tail..][..32]);
        } else {
            room.copy_from_slice(bytes);
        }
    }

    /// Appends a frame of `len` bytes, and returns the part of the buffer that the caller must fill.
    #[inline(always)]
    pub fn push_room(&mut self, frame: Frame, len: usize) -> Range<usize> {
        let start = self.claim(len.max(size_of::<Head>()).next_multiple_of(ALIGNMENT));
        self.frames.push(Frame {
            start: start as u32,
            len: len as u32,
            wire_len: frame.wire_len.max(len as u32),
            ..frame
        });
        start..start + len
    }

    /// Begins to receive from a port that can lend its buffers.
    #[inline]
    pub fn begin_loan(&mut self, lender: Arc<dyn Lender>) {
        self.loans.begin(lender);
    }

    /// Appends frames that lie in a region of that lender, at these offsets and with these lengths,
    /// and copies only their heads. It stops at one that is outside the region, or too near its end
    /// to have room for a head. `record` describes each. Returns how many there were.
    #[inline(always)]
    pub fn push_lent(
        &mut self,
        region: usize,
        [offsets, lens]: [&[u32]; 2],
        record: impl Fn(usize, u32) -> Frame + Copy,
    ) -> usize {
        const HEAD: usize = size_of::<Head>();
        let simd = Simd::best();
        with_isa!(simd, |_isa| {
            let size = self.loans.region(region).len() as u64;
            let is_outside = |(&offset, &len): (&u32, &u32)| {
                u64::from(offset) + u64::from(len.max(HEAD as u32)) > size
            };
            let places = offsets.iter().zip(lens);
            let count = match places.clone().fold(false, |any, place| any | is_outside(place)) {
                true => places.take_while(|&place| !is_outside(place)).count(),
                false => places.len(),
            };
            let (offsets, lens) = (&offsets[..count], &lens[..count]);
            if lens.iter().fold(0, |longest, &len| len.max(longest)) as usize > HEAD {
                self.loans.add_run(self.frames.len(), region, offsets, lens);
            }
            let start = self.claim_lines(count * HEAD);
            let memory = self.loans.region(region);
            offsets.iter().take(AHEAD).for_each(|&offset| memory.prefetch_to_read(offset as usize));
            let heads = self.buffer[start..self.used].as_chunks_mut::<HEAD>().0;
            for (n, (head, &offset)) in heads.iter_mut().zip(offsets).enumerate() {
                offsets.get(n + AHEAD).inspect(|&&later| memory.prefetch_to_read(later as usize));
                memory.read(offset as usize, head);
            }
            self.frames.extend(lens.iter().enumerate().map(move |(n, &len)| Frame {
                start: (start + n * HEAD) as u32,
                len: len.min(HEAD as u32),
                ..record(n, len)
            }));
            count
        })
    }

    /// Ends a receive that took these slots of the lender, whether their frames were lent or copied.
    #[inline]
    pub fn finish_loan(&mut self, slots: Slots) {
        self.loans.set_slots(slots);
        if !self.may_borrow {
            (0..self.lent_lens().len()).for_each(|position| self.make_contiguous(position));
        }
        if !self.may_borrow || !self.has_payloads() {
            self.loans.end();
        }
    }

    /// Gives the ports their slots back. A frame that had its payload there is cut from now on.
    #[inline]
    pub fn end_loans(&mut self) {
        self.loans.end();
        #[cfg(feature = "dpdk")]
        self.came_in.free();
    }

    #[inline(always)]
    pub fn has_payloads(&self) -> bool {
        !self.lent_lens().is_empty()
    }

    /// By position: the length of each frame that came on loan, or 0. It may end early.
    #[inline(always)]
    pub fn lent_lens(&self) -> &[u32] {
        self.loans.lens()
    }

    /// What `frame`, which is or was at this position, has on loan.
    #[inline(always)]
    pub fn payload_of(&self, position: usize, frame: &Frame) -> SharedBytes<'_> {
        if frame.is_whole() {
            return SharedBytes::default();
        }
        let lent = self.loans.frame(position).unwrap_or_default();
        lent.up_to(frame.wire_len as usize).skip(frame.len as usize)
    }

    /// A frame's bytes in the buffer, and those that follow them on loan.
    #[inline(always)]
    pub fn pieces(&self, position: usize) -> (&[u8], SharedBytes<'_>) {
        (self.bytes(position), self.payload_of(position, &self.frames[position]))
    }

    /// All of a frame's bytes, which are joined in `scratch` if they are in two pieces.
    #[inline]
    pub fn joined<'a>(&'a self, position: usize, scratch: &'a mut Vec<u8>) -> &'a [u8] {
        let (head, payload) = self.pieces(position);
        if payload.is_empty() {
            return head;
        }
        head.clone_into(scratch);
        payload.append_to(scratch);
        scratch
    }

    /// Copies any payload on loan into the buffer. The frame moves to the buffer's end for that.
    #[inline]
    pub fn make_contiguous(&mut self, position: usize) {
        let frame = self.frames[position];
        let lent = self.payload_of(position, &frame).len();
        if lent > 0 {
            let len = frame.len as usize + lent;
            let start = self.claim(len.next_multiple_of(ALIGNMENT));
            self.buffer.copy_within(frame.range(), start);
            let room = &mut self.buffer[start + frame.len as usize..start + len];
            self.loans.frame(position).and_then(|lent| lent.read(frame.len as usize, room));
            self.frames[position] = Frame { start: start as u32, len: len as u32, ..frame };
        }
    }

    /// Takes the first tag out of a frame that has one. A head stays where it is, and stays full.
    #[inline]
    pub fn remove_tag(&mut self, position: usize) {
        const MACS: usize = size_of::<MacPair>();
        let mut frame = self.frames[position];
        let payload = self.payload_of(position, &frame).up_to(VLAN_TAG);
        let (mut more, count) = ([0; VLAN_TAG], payload.len());
        payload.read(0, &mut more[..count]);
        let bytes = frame.bytes_mut(&mut self.buffer);
        let len = bytes.len() - VLAN_TAG;
        if count == 0 && len >= size_of::<Head>() {
            bytes.copy_within(..MACS, VLAN_TAG);
            frame.start += VLAN_TAG as u32;
        } else {
            bytes.copy_within(MACS + VLAN_TAG.., MACS);
            bytes[len..].copy_from_slice(&more);
        }
        let wire_len = frame.wire_len - VLAN_TAG as u32;
        self.frames[position] = Frame { len: (len + count) as u32, wire_len, ..frame };
        self.loans.move_start(position, VLAN_TAG as i32);
    }

    /// Gives a frame a tag, in a copy of what it has in the buffer. Returns its record without it.
    #[inline]
    pub fn insert_tag(&mut self, position: usize, tag: VlanTag) -> Frame {
        const MACS: usize = size_of::<MacPair>();
        if self.loans.starts_within(position, VLAN_TAG) {
            self.make_contiguous(position);
        }
        let frame = self.frames[position];
        let len = frame.len as usize + VLAN_TAG;
        let start = self.claim(len.max(size_of::<Head>()).next_multiple_of(ALIGNMENT));
        self.buffer.copy_within(frame.range(), start + VLAN_TAG);
        self.buffer.copy_within(start + VLAN_TAG..start + VLAN_TAG + MACS, start);
        self.buffer[start + MACS..][..VLAN_TAG].copy_from_slice(&tag.bytes());
        let wire_len = frame.wire_len + VLAN_TAG as u32;
        self.frames[position] = Frame { start: start as u32, len: len as u32, wire_len, ..frame };
        self.shift_payload(position, VLAN_TAG as i16);
        frame
    }

    /// Undoes [`Frames::insert_tag`], which returned `untagged`.
    #[inline]
    pub fn restore_untagged(&mut self, position: usize, untagged: Frame) {
        self.frames[position] = untagged;
        self.shift_payload(position, -(VLAN_TAG as i16));
    }

    /// Notes that so many bytes have been put before a frame's network header.
    #[inline(always)]
    fn shift_payload(&mut self, position: usize, inserted: i16) {
        self.loans.move_start(position, -i32::from(inserted));
        let offload = self.arrivals.get_mut(position).map(|arrival| &mut arrival.offload);
        if let Some(offload) = offload.filter(|offload| offload.is_pending()) {
            offload.shift(inserted as u16);
        }
    }

    /// Appends one of `other`'s frames, with any payload, under this record.
    #[inline]
    pub fn push_from(&mut self, frame: Frame, other: &Self, position: usize) {
        let (head, payload) = other.pieces(position);
        let room = self.push_room(frame, head.len() + payload.len());
        let (front, back) = self.buffer[room].split_at_mut(head.len());
        SharedBytes::from(head).read(0, front);
        payload.read(0, back);
    }

    /// Becomes a copy of what `other` has in its buffer, without its payloads.
    pub fn copy_heads(&mut self, other: &Self) {
        self.clear();
        self.claim(other.used);
        self.buffer[..other.used].copy_from_slice(&other.buffer[..other.used]);
        self.frames.extend_from_slice(&other.frames);
    }

    /// Adds `more` bytes to the last frame, which must be whole, and returns them for filling.
    pub fn lengthen_last(&mut self, more: usize) -> &mut [u8] {
        let Some(frame) = self.frames.pop() else { return &mut [] };
        self.used = frame.start as usize;
        let room = self.push_room(frame, frame.len as usize + more);
        &mut self.buffer[room][frame.len as usize..]
    }

    /// Returns where the next `size` bytes of the buffer start.
    #[inline(always)]
    fn claim(&mut self, size: usize) -> usize {
        let start = self.used;
        self.used += size;
        if self.used > self.buffer.len() {
            self.buffer.resize(self.used, 0);
        }
        start
    }

    /// As [`Frames::claim`]. A burst's first bytes start a cache line, so that no head lies in two.
    #[inline(always)]
    fn claim_lines(&mut self, size: usize) -> usize {
        if self.used == 0 {
            self.claim(size + size_of::<CacheLine>());
            self.used =
                self.buffer.as_ptr().align_offset(size_of::<CacheLine>()) % size_of::<CacheLine>();
        }
        self.claim(size)
    }

    /// The part of the buffer that these frames take, if they lie in their order.
    #[inline]
    pub fn extent(&self, frames: Range<usize>) -> Range<usize> {
        let offset = |n: usize| self.frames.get(n).map_or(self.used, |frame| frame.start as usize);
        offset(frames.start)..offset(frames.end)
    }

    /// Appends some of `other`'s frames with one copy, as a network card fills a receive ring.
    /// They must lie in their order, as they do unless `other` has had payloads on loan.
    #[inline]
    pub fn copy_from(&mut self, other: &Self, range: Range<usize>) {
        let bytes = other.extent(range.clone());
        let start = self.claim_lines(bytes.len());
        let shift = (start as u32).wrapping_sub(bytes.start as u32);
        self.buffer[start..self.used].copy_from_slice(&other.buffer[bytes]);
        let moved = |frame: &Frame| Frame { start: frame.start.wrapping_add(shift), ..*frame };
        self.frames.extend(other.frames[range].iter().map(moved));
    }

    /// Notes that `other`'s frames in this range, as far as it has any, are to be copied next.
    #[inline]
    pub fn expect(&mut self, other: &Self, range: Range<usize>) {
        let bytes = other.buffer[other.extent(range)].as_ptr_range();
        self.upcoming = Upcoming(bytes.start.addr()..bytes.end.addr());
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Frame, &[u8])> {
        self.frames.iter().map(|frame| (frame, &self.buffer[frame.range()]))
    }
}

/// A chunk of a capture lends its frames to the bursts that replay them.
impl Lender for Frames {
    fn region(&self, _number: usize) -> SharedBytes<'_> {
        self.buffer[..].into()
    }

    fn take_back(&self, _slots: Slots) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_comes_off_and_goes_on_at_any_length_lent_or_not() {
        let tag = VlanTag::new(0x8100, 10);
        for (len, is_lent) in (14..200).flat_map(|len| [(len, false), (len, true)]) {
            let plain: Vec<u8> = (0..len).collect();
            let tagged = [&plain[..12], &tag.bytes(), &plain[12..]].concat();
            for came in [&plain, &tagged] {
                let mut lender = Frames::default();
                lender.push(Frame::default(), came);
                let mut frames = Frames { may_borrow: is_lent, ..Frames::default() };
                frames.begin_loan(Arc::new(lender));
                frames.push_lent(0, [&[0], &[came.len() as u32]], |_, len| {
                    Frame::default().with_len(len)
                });
                frames.finish_loan(Slots::default());
                let whole = |frames: &Frames| frames.joined(0, &mut Vec::new()).to_vec();
                if came == &tagged {
                    frames.remove_tag(0);
                }
                assert_eq!(whole(&frames), plain);
                assert!(frames.bytes(0).len() >= plain.len().min(size_of::<Head>()));
                let untagged = frames.insert_tag(0, tag);
                assert_eq!(whole(&frames), tagged);
                frames.restore_untagged(0, untagged);
                assert_eq!(whole(&frames), plain);
            }
        }
    }
}
