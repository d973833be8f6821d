//! What is known of one frame beside its bytes.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::cpu::{Isa, LANES};
use crate::wire::offload::Offload;
use crate::wire::plain::Head;
use crate::wire::{Captured, ethernet};

/// A port's number. It stays the same for as long as the forwarder runs.
pub(crate) type PortId = u32;

#[derive(Debug, Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Frame {
    /// The time stamp of the capture or the port, in nanoseconds since 1970.
    pub time: u64,
    /// The frame's position among all that were read from captures.
    pub sequence: u64,
    pub(super) start: u32,
    /// The bytes that it has in its buffer.
    pub len: u32,
    /// More than `len` if the frame was cut, or has a payload on loan.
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

    /// The same for a whole frame of this length.
    #[inline(always)]
    pub fn with_len(self, len: u32) -> Self {
        Self { len, wire_len: len, ..self }
    }

    #[inline(always)]
    pub(super) fn range(&self) -> Range<usize> {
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

    /// Ends a frame that was not cut after `len` bytes.
    #[inline(always)]
    pub fn trim(&mut self, len: usize) {
        self.wire_len = len as u32;
        self.len = self.len.min(self.wire_len);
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

/// The fields of sixteen [`Frame`]s.
pub(crate) struct FrameColumns<I: Isa> {
    pub starts: I::Words,
    pub lens: I::Words,
    pub wire_lens: I::Words,
    pub ports: I::Words,
}

impl<I: Isa> FrameColumns<I> {
    #[inline(always)]
    pub fn of(isa: I, frames: &[Frame; LANES]) -> Self {
        let [.., starts, lens, wire_lens, ports] = isa.columns(|n| bytemuck::cast_ref(&frames[n]));
        Self { starts, lens, wire_lens, ports }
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
