//! Checked views over packet bytes: what a router must verify, and the few bytes that it changes.

mod anatomy;
pub(crate) mod checksum;
mod describe;
mod drop;
pub(crate) mod ethernet;
pub(crate) mod icmp;
pub(crate) mod ipv4;
pub(crate) mod ipv6;
pub(crate) mod neighbour;
pub(crate) mod newip;
pub(crate) mod offload;
pub(crate) mod plain;

use std::net::IpAddr;
use std::ops::Range;

use crate::hash::{hash_bytes, mix};
pub(crate) use anatomy::Anatomy;
pub(crate) use describe::{describe_headers, frame_ends};
pub(crate) use drop::DropReason;

pub(crate) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;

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

    /// The first `size` bytes, or whether the sender or the capture is at fault for their lack.
    #[inline(always)]
    pub fn header(self, size: usize) -> Result<&'a [u8], DropReason> {
        match self.bytes.get(..size) {
            Some(header) => Ok(header),
            None if size <= self.wire_len => Err(DropReason::Truncated),
            None => Err(DropReason::Malformed),
        }
    }
}

/// The source and the destination of an IPv4 or IPv6 packet whose header is sound.
pub(crate) fn ip_addresses(packet: &[u8]) -> (IpAddr, IpAddr) {
    fn at<const N: usize>(packet: &[u8], offset: usize) -> [u8; N] {
        std::array::from_fn(|n| packet[offset + n])
    }
    match packet[0] >> 4 {
        4 => (at::<4>(packet, 12).into(), at::<4>(packet, 16).into()),
        _ => (at::<16>(packet, 8).into(), at::<16>(packet, 24).into()),
    }
}

/// The source and destination port bytes of a protocol that starts with them.
#[inline]
fn ports(protocol: u8, payload: &[u8]) -> u32 {
    const DCCP: u8 = 33;
    const SCTP: u8 = 132;
    const UDP_LITE: u8 = 136;
    match (protocol, payload.first_chunk()) {
        (TCP | UDP | DCCP | SCTP | UDP_LITE, Some(&ports)) => u32::from_be_bytes(ports),
        _ => 0,
    }
}

/// A hash of addresses, protocol and ports, equal for all packets of one flow.
///
/// Every fragment, the first too, is hashed without ports. IPv6 without ports has its flow label in
/// their place (RFC 6438). An ICMP error goes with the flow towards the sender of the packet that it
/// quotes (RFC 7690). Frames that are not IP hash to `seed`.
pub(crate) fn flow_hash(frame: &[u8], seed: u64) -> u64 {
    let Ok((kind, offset)) = ethernet::payload(Captured::whole(frame)) else {
        return seed;
    };
    let packet = &frame[offset..];
    let flow_of = match kind {
        ethernet::IPV4 => ipv4::flow,
        ethernet::IPV6 => ipv6::flow,
        ethernet::NEWIP => newip::flow,
        _ => return seed,
    };
    let Some((addresses, mut transport)) = flow_of(packet) else { return seed };
    let hash = |addresses: &[u8], transport: u64| hash_bytes(mix(seed) ^ transport, addresses);
    if transport as u32 == 0 && kind != ethernet::NEWIP {
        if let Some((addresses, transport)) = icmp::quoted(packet).and_then(flow_of) {
            let mut room = [0; 32];
            let half = addresses.len() / 2;
            let reversed = &mut room[..addresses.len()];
            reversed.copy_from_slice(addresses);
            reversed.rotate_left(half);
            return hash(
                reversed,
                transport >> 32 << 32 | u64::from((transport as u32).rotate_left(16)),
            );
        }
        if kind == ethernet::IPV6 {
            transport |= u64::from(ipv6::flow_label(packet));
        }
    }
    hash(addresses, transport)
}

/// Where the parts of a packet lie, counted from its first byte.
struct Layout {
    ttl: usize,
    total_length: Option<usize>,
    next_header: u8,
    source: Range<usize>,
    destination: Range<usize>,
    message: Range<usize>,
}

/// The addresses as they lie in the header, and the protocol with its ports.
type Flow<'a> = (&'a [u8], u64);

fn transport_word(protocol: u8, payload: &[u8]) -> u64 {
    u64::from(protocol) << 32 | u64::from(ports(protocol, payload))
}
