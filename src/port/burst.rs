//! Frames side by side in one buffer, which is reused so that a burst costs no allocation.

use std::ops::Range;

use crate::wire::{Captured, ethernet};

/// Frames start on these boundaries, and each has room to be padded to the Ethernet minimum.
const ALIGNMENT: usize = 16;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Frame {
    /// The time stamp of the capture or the kernel, in nanoseconds since 1970.
    pub time: u64,
    /// The frame's position among all that were read.
    pub sequence: u64,
    start: u32,
    pub len: u32,
    /// More than `len` if the capture cut the frame.
    pub wire_len: u32,
    /// The live port by which it came, or the port of a capture writer to which it goes.
    pub port: u32,
}

impl Frame {
    pub fn new(time: u64, wire_len: u32) -> Self {
        Self { time, wire_len, ..Self::default() }
    }

    #[inline(always)]
    fn range(&self) -> Range<usize> {
        self.start as usize..self.start as usize + self.len as usize
    }

    #[inline(always)]
    pub fn captured<'a>(&self, buffer: &'a [u8]) -> Captured<'a> {
        Captured { bytes: &buffer[self.range()], wire_len: self.wire_len as usize }
    }

    #[inline(always)]
    pub fn bytes_mut<'a>(&self, buffer: &'a mut [u8]) -> &'a mut [u8] {
        &mut buffer[self.range()]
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

/// Holds less than 4 GiB.
#[derive(Debug, Default)]
pub(crate) struct Frames {
    pub frames: Vec<Frame>,
    pub buffer: Vec<u8>,
}

impl Frames {
    pub const BURST_BYTES: usize = 512 * 1024;

    pub fn len(&self) -> usize {
        self.frames.len()
    }

    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    pub fn clear(&mut self) {
        self.frames.clear();
        self.buffer.clear();
    }

    /// Whether a burst should end here, so that it stays in the cache.
    pub fn is_full(&self) -> bool {
        self.buffer.len() >= Self::BURST_BYTES
    }

    #[inline]
    pub fn push(&mut self, frame: Frame, bytes: &[u8]) {
        let start = self.buffer.len();
        self.buffer.extend_from_slice(bytes);
        self.record(frame, start, bytes.len());
    }

    /// Appends a frame of `len` zeros, and returns where they are in the buffer.
    #[inline]
    pub fn push_blank(&mut self, frame: Frame, len: usize) -> Range<usize> {
        let start = self.buffer.len();
        self.record(frame, start, len);
        start..start + len
    }

    #[inline]
    fn record(&mut self, frame: Frame, start: usize, len: usize) {
        self.buffer.resize(start + len.max(ethernet::MIN_FRAME).next_multiple_of(ALIGNMENT), 0);
        self.frames.push(Frame {
            start: start as u32,
            len: len as u32,
            wire_len: frame.wire_len.max(len as u32),
            ..frame
        });
    }

    /// The part of the buffer that these frames take.
    #[inline]
    pub fn extent(&self, frames: Range<usize>) -> Range<usize> {
        let offset =
            |n: usize| self.frames.get(n).map_or(self.buffer.len(), |frame| frame.start as usize);
        offset(frames.start)..offset(frames.end)
    }

    /// Appends some of `other`'s frames with one copy, as a network card fills a receive ring.
    #[inline]
    pub fn copy_from(&mut self, other: &Self, range: Range<usize>) {
        let bytes = other.extent(range.clone());
        let shift = (self.buffer.len() as u32).wrapping_sub(bytes.start as u32);
        self.buffer.extend_from_slice(&other.buffer[bytes]);
        let first = self.frames.len();
        self.frames.extend_from_slice(&other.frames[range]);
        self.frames[first..]
            .iter_mut()
            .for_each(|frame| frame.start = frame.start.wrapping_add(shift));
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Frame, &[u8])> {
        self.frames.iter().map(|frame| (frame, &self.buffer[frame.range()]))
    }
}
