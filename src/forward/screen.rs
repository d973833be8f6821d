//! Tells, sixteen frames at a time, the plain packets that are surely ours to forward.
//!
//! It only saves work: any other packet gets the whole of [`super::filter`], which decides.

use super::local_sources::LocalSources;
use super::tables::{ReversePath, Tables};
use crate::addr::Family;
use crate::cpu::{Isa, LANES, Words};
use crate::port::Frame;
use crate::wire::plain::{Head, PlainBatch};
use crate::wire::{ICMPV6, SCTP, ipv6};

/// The bytes of a MAC address, in a little-endian word.
const MAC_MASK: u64 = (1 << 48) - 1;

/// For one burst of a router that follows the kernel.
pub(super) struct Screen<'a> {
    tables: &'a Tables,
    /// When the burst was taken, on the workers' clock.
    taken: u64,
}

impl<'a> Screen<'a> {
    pub fn new(tables: &'a Tables, taken: u64) -> Self {
        Self { tables, taken }
    }

    /// A bit for each frame that needs a closer look.
    #[inline(always)]
    pub fn doubts<I: Isa>(
        &self,
        isa: I,
        ports: I::Words,
        heads: &[Head; LANES],
        batch: &PlainBatch<I>,
    ) -> u16 {
        let id = ports.to_array()[0];
        let port = self.tables.port(id);
        let mut mac = [0; 8];
        mac[..6].copy_from_slice(&port.mac.octets());
        let mut other_mac = 0;
        for head in heads {
            other_mac |= u64::from_le_bytes(head.as_chunks().0[0]) ^ u64::from_le_bytes(mac);
        }
        if other_mac & MAC_MASK != 0
            || ports.equals(isa.splat(id)).signs() != u16::MAX
            || port.loses_udp_gso
            || (self.taken as i64) < port.guarded_since as i64
            || !self.tables.exceptions.is_empty()
        {
            return u16::MAX;
        }
        let left = |family: Family| u16::from(port.left_to_kernel[family as usize]).wrapping_neg();
        let is = |protocol: u8| batch.protocols.equals(isa.splat(protocol.into()));
        let ipv4 = left(Family::Ipv4)
            | self.tables.local_sources.among(isa, batch.ipv4_sources, batch.ipv4);
        let ipv6 = left(Family::Ipv6) | (is(ipv6::HOP_BY_HOP) | is(ICMPV6)).signs();
        is(SCTP).signs() | ipv4 & batch.ipv4 | ipv6 & batch.ipv6
    }

    #[inline(always)]
    pub fn may_need_sources(&self) -> bool {
        self.tables.has_reverse_path_filter || self.may_any_source_be_local()
    }

    #[inline(always)]
    fn may_any_source_be_local(&self) -> bool {
        matches!(self.tables.local_sources, LocalSources::Any)
    }

    /// Whether the routes back to the burst's IPv4 sources are all needed.
    pub fn needs_sources(&self, frames: &[Frame]) -> bool {
        let is_filtered =
            |frame: &Frame| self.tables.port(frame.port).settings.reverse_path != ReversePath::Any;
        self.may_need_sources()
            && (self.may_any_source_be_local() || frames.iter().any(is_filtered))
    }
}
