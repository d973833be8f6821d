//! The hash that keeps the packets of a flow on one path.

use super::captured::Captured;
use super::plain::Head;
use super::transport::{Flow, TCP, UDP};
use super::{ethernet, icmp, ipv4, ipv6, newip};
use crate::addr::Family;
use crate::hash::{hash_bytes, mix};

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
    let Some(Flow { addresses, mut transport }) = flow_of(packet) else { return seed };
    let hash = |addresses: &[u8], transport: u64| hash_bytes(mix(seed) ^ transport, addresses);
    if transport as u32 == 0 && kind != ethernet::NEWIP {
        if let Some(Flow { addresses, transport }) = icmp::quoted(packet).and_then(flow_of) {
            let mut room = [0; 32];
            let half = addresses.len() / 2;
            let reversed = &mut room[..addresses.len()];
            reversed.copy_from_slice(addresses);
            reversed.rotate_left(half);
            let swapped_ports = u64::from((transport as u32).rotate_left(16));
            return hash(reversed, transport >> 32 << 32 | swapped_ports);
        }
        if kind == ethernet::IPV6 {
            transport |= u64::from(ipv6::flow_label(packet));
        }
    }
    hash(addresses, transport)
}

/// Gives the [`flow_hash`] of common packets from their heads alone.
#[derive(Clone, Copy)]
pub(crate) struct FlowHasher {
    mixed_seed: u64,
}

impl FlowHasher {
    pub fn new(seed: u64) -> Self {
        Self { mixed_seed: mix(seed) }
    }

    /// For a plain frame of `len` bytes. `None` unless it is TCP or UDP with ports, and no fragment.
    #[inline(always)]
    pub fn hash(self, family: Family, head: &Head, len: u32) -> Option<u64> {
        let ip = &head[ethernet::HEADER..];
        let (protocol, addresses, is_fragment) = match family {
            Family::Ipv4 => (ipv4::protocol(ip), 12..ipv4::HEADER, ipv4::is_fragment(ip)),
            Family::Ipv6 => (ipv6::next_header(ip), 8..ipv6::HEADER, false),
            Family::NewIp => return None,
        };
        let ports = u32::from_be_bytes(*ip[addresses.end..].first_chunk()?);
        let has_ports = len as usize >= ethernet::HEADER + addresses.end + size_of_val(&ports);
        let transport = u64::from(protocol) << 32 | u64::from(ports);
        (((protocol == TCP) | (protocol == UDP)) & !is_fragment & has_ports & (ports != 0))
            .then(|| hash_bytes(self.mixed_seed ^ transport, &ip[addresses]))
    }
}
