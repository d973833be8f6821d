//! The protocols above the network layer, and the ports by which they tell flows apart.

pub(crate) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;
pub(crate) const SCTP: u8 = 132;

/// The source and destination port bytes of a protocol that starts with them.
#[inline]
fn ports(protocol: u8, payload: &[u8]) -> u32 {
    const DCCP: u8 = 33;
    const UDP_LITE: u8 = 136;
    match (protocol, payload.first_chunk()) {
        (TCP | UDP | DCCP | SCTP | UDP_LITE, Some(&ports)) => u32::from_be_bytes(ports),
        _ => 0,
    }
}

/// The addresses as they lie in the header, and the protocol with its ports.
pub(super) type Flow<'a> = (&'a [u8], u64);

pub(super) fn transport_word(protocol: u8, payload: &[u8]) -> u64 {
    u64::from(protocol) << 32 | u64::from(ports(protocol, payload))
}

pub(crate) const ICMP: u8 = 1;
pub(crate) const ICMPV6: u8 = 58;
