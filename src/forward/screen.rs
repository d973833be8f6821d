//! Tells, sixteen frames at a time, the plain packets that are surely ours to forward.
//!
//! It only saves work: any other packet gets the whole of [`super::filter`], which decides.

use super::local_sources::LocalSources;
use super::tables::{ReversePath, Tables};
use crate::cpu::{Isa, LANES, Words};
use crate::port::{Frame, PortId};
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
        if !self.tables.exceptions.is_empty() {
            return u16::MAX;
        }
        let ids = ports.to_array();
        let [ipv4, ipv6] = match ports.equals(isa.splat(ids[0])).signs() {
            u16::MAX => self.link_doubts(ids[0], heads),
            _ => self.link_doubts_of_each(&ids, heads),
        };
        let ipv4 = ipv4 | self.tables.local_sources.among(isa, batch.ipv4_sources, batch.ipv4);
        let is = |protocol: u8| batch.protocols.equals(isa.splat(protocol.into()));
        let ipv6 = ipv6 | (is(ipv6::HOP_BY_HOP) | is(ICMPV6)).signs();
        is(SCTP).signs() | ipv4 & batch.ipv4 | ipv6 & batch.ipv6
    }

    /// By IP family, a bit for each of these frames that its port or its MAC address puts in doubt.
    #[inline(always)]
    fn link_doubts(&self, id: PortId, heads: &[Head]) -> [u16; 2] {
        let port = self.tables.port(id);
        let mut mac = [0; 8];
        mac[..6].copy_from_slice(&port.mac.octets());
        let difference =
            |head: &Head| u64::from_le_bytes(head.as_chunks().0[0]) ^ u64::from_le_bytes(mac);
        let mut for_others = 0;
        if heads.iter().fold(0, |any, head| any | difference(head)) & MAC_MASK != 0 {
            for (n, head) in heads.iter().enumerate() {
                for_others |= u16::from(difference(head) & MAC_MASK != 0) << n;
            }
        }
        let is_doubtful = port.loses_udp_gso || (self.taken as i64) < port.guarded_since as i64;
        port.left_to_kernel
            .map(|is_left| for_others | u16::from(is_left | is_doubtful).wrapping_neg())
    }

    /// The same for frames of several ports.
    #[inline(never)]
    fn link_doubts_of_each(&self, ids: &[PortId; LANES], heads: &[Head; LANES]) -> [u16; 2] {
        (0..LANES).fold([0; 2], |sum, n| {
            let doubts = self.link_doubts(ids[n], &heads[n..=n]);
            [0, 1].map(|family| sum[family] | (doubts[family] & 1) << n)
        })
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
