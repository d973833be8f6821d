//! The header in which the kernel describes a frame's pending checksum and segmentation.

use bytemuck::{Pod, Zeroable};

use crate::wire::ethernet;

/// A longer frame is BIG TCP, whose length no IPv4 header can tell.
pub(crate) const MAX_PLAIN_FRAME: usize = ethernet::HEADER + u16::MAX as usize;

pub(super) const NEEDS_CHECKSUM: u8 = 1;
/// The kind of segmentation that makes UDP datagrams. The others here are TCP's.
pub(super) const UDP_SEGMENTS: u8 = 5;
// Where the checksum is in each header.
pub(super) const UDP_CHECKSUM: u16 = 6;
pub(super) const TCP_CHECKSUM: u16 = 16;
/// Up to this size the kernel keeps a frame in one piece, which is quicker than in pages.
const COPIED_WHOLE: usize = 4000;
const COPIED_HEADERS: u16 = 256;

/// The kernel's `virtio_net_hdr`.
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Offload {
    pub(super) flags: u8,
    pub(super) segmentation: u8,
    pub(super) linear_len: u16,
    pub(super) segment_payload: u16,
    /// From the start of the frame.
    pub(super) checksum_start: u16,
    /// From `checksum_start`.
    pub(super) checksum_offset: u16,
}

impl Offload {
    pub const NONE: Self = Self {
        flags: 0,
        segmentation: 0,
        linear_len: 0,
        segment_payload: 0,
        checksum_start: 0,
        checksum_offset: 0,
    };

    /// For a test: the unfinished checksum of TCP or UDP at `transport`, in segments of this
    /// payload unless that is 0.
    #[cfg(any(test, fuzzing))]
    pub fn pending(protocol: u8, transport: u16, segment_payload: u16) -> Self {
        let (segmentation, checksum_offset) = match protocol {
            crate::wire::TCP => (1, TCP_CHECKSUM),
            _ => (UDP_SEGMENTS, UDP_CHECKSUM),
        };
        let segmentation = if segment_payload > 0 { segmentation } else { 0 };
        let started = Self { flags: NEEDS_CHECKSUM, checksum_start: transport, ..Self::NONE };
        Self { segmentation, segment_payload, checksum_offset, ..started }
    }

    #[inline(always)]
    pub fn is_segmented(&self) -> bool {
        self.segmentation != 0
    }

    /// The payload of each segment, if the frame stands for several.
    pub fn segment_payload(&self) -> Option<usize> {
        self.is_segmented().then_some(self.segment_payload.into())
    }

    #[inline(always)]
    pub fn is_pending(&self) -> bool {
        self.flags & NEEDS_CHECKSUM != 0 || self.is_segmented()
    }

    /// Accounts for bytes inserted before the IP header.
    pub fn shift(&mut self, inserted: u16) {
        self.checksum_start = self.checksum_start.wrapping_add(inserted);
    }

    pub fn for_sending(self, frame_len: usize) -> Self {
        let linear_len = if frame_len <= COPIED_WHOLE { frame_len as u16 } else { COPIED_HEADERS };
        Self { flags: self.flags & NEEDS_CHECKSUM, linear_len, ..self }
    }
}
