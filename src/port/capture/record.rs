//! What the containers have in common: a file is a row of records, some of which are packets.

use super::MAX_PACKET_BYTES;
use super::link::LinkType;
use crate::error::{Result, fail};
use crate::port::frame::PortId;

/// A packet as its file describes it.
pub(super) struct Record<'a> {
    pub link: LinkType,
    pub port: PortId,
    pub time: u64,
    pub wire_len: u32,
    /// The bytes of check sequence at the end, which a rewrite would make wrong.
    pub check_sequence: u32,
    pub bytes: &'a [u8],
}

/// How one kind of file is cut into records.
pub(super) trait Container: Send {
    /// How many bytes of the next record tell its size.
    fn head_size(&self) -> usize;
    fn record_size(&self, head: &[u8]) -> Result<usize>;
    /// Whether the start of a record, which the end of the file cut short, fits the size that it claims.
    fn is_plausible(&self, start: &[u8]) -> bool;
    /// `None` for a record that is not a packet.
    fn parse<'a>(&mut self, record: &'a [u8]) -> Result<Option<Record<'a>>>;
}

/// The 32-bit field at `offset`, or zero if the bytes end before it.
#[inline(always)]
pub(super) fn word(bytes: &[u8], offset: usize, big_endian: bool) -> u32 {
    let bytes = bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or_default();
    if big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) }
}

/// Checks the major version at `offset` of a header. A minor version changes no layout.
pub(super) fn check_version(
    header: &[u8],
    offset: usize,
    big_endian: bool,
    known: u16,
) -> Result<()> {
    let versions = word(header, offset, big_endian);
    let major = if big_endian { versions >> 16 } else { versions } as u16;
    if major != known {
        fail!("the capture has format version {major}, and only version {known} can be read");
    }
    Ok(())
}

#[inline(always)]
pub(super) fn check_packet_size(size: usize) -> Result<()> {
    if size > MAX_PACKET_BYTES {
        fail!(
            "a packet of {size} bytes is past the limit of {MAX_PACKET_BYTES}; the file may be damaged"
        );
    }
    Ok(())
}
