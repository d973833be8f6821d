//! Bytes of which a capture may hold only the start.

use super::drop::DropReason;

/// The bytes from some header on. A capture may hold fewer than were on the wire.
#[derive(Clone, Copy)]
pub(crate) struct Captured<'a> {
    pub bytes: &'a [u8],
    pub wire_len: usize,
}

impl<'a> Captured<'a> {
    #[inline(always)]
    pub fn whole(bytes: &'a [u8]) -> Self {
        Self { bytes, wire_len: bytes.len() }
    }

    #[inline(always)]
    pub fn skip(self, header: usize) -> Self {
        Self {
            bytes: self.bytes.get(header..).unwrap_or_default(),
            wire_len: self.wire_len.saturating_sub(header),
        }
    }

    /// The first `size` bytes. Without them the packet is truncated if the wire had them, else malformed.
    #[inline(always)]
    pub fn header(self, size: usize) -> Result<&'a [u8], DropReason> {
        match self.bytes.get(..size) {
            Some(header) => Ok(header),
            None if size <= self.wire_len => Err(DropReason::Truncated),
            None => Err(DropReason::Malformed),
        }
    }
}
