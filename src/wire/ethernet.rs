//! Ethernet II, through any VLAN tags.

use pnet_base::MacAddr;
use pnet_packet::ethernet::EthernetPacket;

use super::{Captured, DropReason};

pub(crate) const HEADER: usize = 14;
/// The shortest frame, without its check sequence.
pub(crate) const MIN_FRAME: usize = 60;

pub(crate) const IPV4: u16 = 0x0800;
pub(crate) const ARP: u16 = 0x0806;
pub(crate) const IPV6: u16 = 0x86dd;
pub(crate) const NEWIP: u16 = 0xeadd;

pub(crate) const VLAN_TAG: usize = 4;
const VLAN_TYPES: [u16; 3] = [0x8100, 0x88a8, 0x9100];
const MAX_VLAN_TAGS: usize = 8;

/// The two addresses that open a frame.
pub(crate) type MacPair = [u8; 12];

pub(crate) fn mac_pair(destination: MacAddr, source: MacAddr) -> MacPair {
    bytemuck::cast([destination.octets(), source.octets()])
}

/// The type of the payload, and where it starts.
#[inline(always)]
pub(crate) fn payload(frame: Captured) -> Result<(u16, usize), DropReason> {
    let mut offset = HEADER;
    loop {
        let header = frame.header(offset)?;
        let kind = u16::from_be_bytes([header[offset - 2], header[offset - 1]]);
        if !VLAN_TYPES.contains(&kind) {
            return Ok((kind, offset));
        }
        offset += VLAN_TAG;
        if offset > HEADER + VLAN_TAG * MAX_VLAN_TAGS {
            return Err(DropReason::Malformed);
        }
    }
}

/// The sender of a frame that has a whole header.
pub(crate) fn source(frame: &[u8]) -> MacAddr {
    EthernetPacket::new(frame).map_or(MacAddr::zero(), |view| view.get_source())
}

/// Zeros that bring a frame of `len` bytes to the minimum.
pub(crate) fn padding(len: usize) -> &'static [u8] {
    &[0; MIN_FRAME][len.min(MIN_FRAME)..]
}
