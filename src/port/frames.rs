//! Frames side by side in one buffer, which is reused so that a burst costs no allocation.

use std::ops::Range;

use crate::cpu::{CacheLine, LANES, prefetch_for_later};
use crate::wire::offload::Offload;
use crate::wire::plain::Head;
use crate::wire::{Captured, ethernet};

/// Frames start on these boundaries, and each has room for a [`Head`], and so for padding.
const ALIGNMENT: usize = 16;

/// A port's number. It stays the same for as long as the forwarder runs.
pub(crate) type PortId = u32;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Frame {
    /// The time stamp of the capture or the port, in nanoseconds since 1970.
    pub time: u64,
    /// The frame's position among all that were read from captures.
    pub sequence: u64,
    start: u32,
    pub len: u32,
    /// More than `len` if the frame was cut.
    pub wire_len: u32,
    /// The port by which it came, or the port of a capture writer to which it goes.
    pub port: PortId,
}

impl Frame {
    pub fn new(time: u64, wire_len: u32) -> Self {
        Self { time, wire_len, ..Self::default() }
    }

    /// A whole frame from a live port.
    #[inline(always)]
    pub fn from_port(port: PortId, time: u64) -> Self {
        Self { time, port, ..Self::default() }
    }

    #[inline(always)]
    fn range(&self) -> Range<usize> {
        self.start as usize..self.start as usize + self.len as usize
    }

    /// Where it is in its buffer.
    #[inline(always)]
    pub fn start(&self) -> u32 {
        self.start
    }

    #[inline(always)]
    pub fn is_whole(&self) -> bool {
        self.len == self.wire_len
    }

    #[inline(always)]
    pub fn captured<'a>(&self, buffer: &'a [u8]) -> Captured<'a> {
        Captured { bytes: &buffer[self.range()], wire_len: self.wire_len as usize }
    }

    #[inline(always)]
    pub fn bytes_mut<'a>(&self, buffer: &'a mut [u8]) -> &'a mut [u8] {
        &mut buffer[self.range()]
    }

    /// Every frame has room for one. Beyond the frame's length it holds anything.
    #[inline(always)]
    pub fn head<'a>(&self, buffer: &'a [u8]) -> Option<&'a Head> {
        buffer.get(self.start as usize..self.start as usize + size_of::<Head>())?.first_chunk()
    }

    /// A small frame is copied as a whole [`Head`], which needs no call.
    #[inline(always)]
    pub fn append_to(&self, buffer: &[u8], out: &mut Vec<u8>) {
        let end = out.len() + self.len as usize;
        match self.head(buffer).filter(|head| self.len as usize <= head.len()) {
            Some(head) => out.extend_from_slice(head),
            None => out.extend_from_slice(&buffer[self.range()]),
        }
        out.truncate(end);
    }

    /// Lets a long frame start `count` bytes later.
    pub fn skip(&mut self, count: usize) {
        self.start += count as u32;
        self.trim(self.len as usize - count);
    }

    /// Ends a whole frame after `len` bytes.
    #[inline(always)]
    pub fn trim(&mut self, len: usize) {
        self.len = len as u32;
        self.wire_len = self.len;
    }

    /// Ends the frame after `len` bytes, then pads it with zeros to the Ethernet minimum.
    pub fn trim_and_pad(&mut self, buffer: &mut [u8], len: usize) {
        let whole = self.len as usize >= len;
        self.wire_len = len.max(ethernet::MIN_FRAME) as u32;
        if whole {
            self.len = self.wire_len;
            self.bytes_mut(buffer)[len..].fill(0);
        }
    }
}

/// Whom a frame's destination MAC names, in the kernel's terms.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum PacketType {
    Host,
    Broadcast,
    Multicast,
    OtherHost,
}

/// What some ports know about a frame beside its bytes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Arrival {
    /// When it came or was due, on the workers' clock. This wraps for a time before their start.
    pub since: u64,
    pub offload: Offload,
    pub packet_type: Option<PacketType>,
}

impl Arrival {
    pub fn plain(since: u64) -> Self {
        Self { since, offload: Offload::NONE, packet_type: None }
    }
}

/// Where the next burst's frames are in a preloaded capture. The data plane prefetches a few at a
/// time while it works on this burst, which hides the cache misses.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Upcoming {
    /// The addresses of the first [`Frame`] and of its bytes.
    frames: usize,
    bytes: usize,
}

impl Upcoming {
    /// Starts fetching the sixteen [`Frame`]s from this position on.
    #[inline(always)]
    pub fn fetch_frames(self, first: usize) {
        let start = self.frames + first * size_of::<Frame>();
        for line in 0..LANES * size_of::<Frame>() / size_of::<CacheLine>() {
            prefetch_for_later(start + line * size_of::<CacheLine>());
        }
    }

    /// Starts fetching the bytes of the frame at this position, if those before it are small.
    #[inline(always)]
    pub fn fetch_bytes(self, position: usize) {
        prefetch_for_later(self.bytes + position * size_of::<Head>());
    }
}

/// Holds less than 4 GiB.
#[derive(Debug, Default)]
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
    pub upcoming: Option<Upcoming>,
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
        self.frames.clear();
        self.arrivals.clear();
        self.upcoming = None;
        self.used = 0;
    }

    /// Whether a burst should end here, so that it stays in the cache.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.used >= Self::BURST_BYTES
    }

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

    /// Appends up to `count` whole frames that fit a [`Head`]. `fill` writes each and gives its
    /// length, or `None` to stop. Returns how many there were.
    #[inline(always)]
    pub fn push_small(
        &mut self,
        frame: Frame,
        count: usize,
        mut fill: impl FnMut(usize, &mut Head) -> Option<u32>,
    ) -> usize {
        let first = self.frames.len();
        let start = self.claim(count * size_of::<Head>());
        // As a local, the list keeps its length in a register while the bytes are written.
        let mut list = std::mem::take(&mut self.frames);
        for (n, room) in self.buffer[start..self.used].as_chunks_mut().0.iter_mut().enumerate() {
            let Some(len) = fill(n, room) else { break };
            let start = (start + n * size_of::<Head>()) as u32;
            list.push(Frame { start, len, wire_len: len, ..frame });
        }
        self.frames = list;
        let pushed = self.frames.len() - first;
        self.used = start + pushed * size_of::<Head>();
        pushed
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

    /// The part of the buffer that these frames take.
    #[inline]
    pub fn extent(&self, frames: Range<usize>) -> Range<usize> {
        let offset = |n: usize| self.frames.get(n).map_or(self.used, |frame| frame.start as usize);
        offset(frames.start)..offset(frames.end)
    }

    /// Appends some of `other`'s frames with one copy, as a network card fills a receive ring.
    #[inline]
    pub fn copy_from(&mut self, other: &Self, range: Range<usize>) {
        let bytes = other.extent(range.clone());
        let start = self.claim(bytes.len());
        let shift = (start as u32).wrapping_sub(bytes.start as u32);
        self.buffer[start..self.used].copy_from_slice(&other.buffer[bytes]);
        let moved = |frame: &Frame| Frame { start: frame.start.wrapping_add(shift), ..*frame };
        self.frames.extend(other.frames[range].iter().map(moved));
    }

    /// Where the frames from this position on are, if there are any.
    #[inline]
    pub fn upcoming_from(&self, position: usize) -> Option<Upcoming> {
        let frame = self.frames.get(position)?;
        let bytes = self.buffer.as_ptr().addr() + frame.start as usize;
        Some(Upcoming { frames: std::ptr::from_ref(frame).addr(), bytes })
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Frame, &[u8])> {
        self.frames.iter().map(|frame| (frame, &self.buffer[frame.range()]))
    }
}
