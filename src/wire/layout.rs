//! The places of the fields that IPv4, IPv6 and New IP packets have in common.

use std::ops::Range;

/// Where the parts of a packet lie, counted from its first byte.
pub(super) struct PacketLayout {
    pub ttl: usize,
    pub total_length: Option<usize>,
    pub next_header: u8,
    pub source: Range<usize>,
    pub destination: Range<usize>,
    pub message: Range<usize>,
}
