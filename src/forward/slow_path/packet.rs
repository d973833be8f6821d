//! One packet as the slow path sees it.

use crate::forward::burst::Addition;
use crate::forward::tables::Tables;
use crate::port::{Arrival, Frame, PacketType, PortId};
use crate::wire::ethernet::MacPair;

pub(super) struct Packet<'a> {
    pub position: usize,
    pub frame: &'a mut Frame,
    pub bytes: &'a mut [u8],
    pub arrival: Arrival,
    pub packet_type: PacketType,
    /// The kernel sends an error about it, and so must see it.
    pub is_answered_by_kernel: bool,
    pub additions: &'a mut Vec<Addition>,
    pub spare: &'a mut Vec<Vec<u8>>,
}

impl Packet<'_> {
    /// Takes this many bytes of VLAN tags out of the frame.
    pub fn remove_tags(&mut self, len: usize) {
        self.bytes.copy_within(..size_of::<MacPair>(), len);
        self.bytes = &mut std::mem::take(&mut self.bytes)[len..];
        self.frame.skip(len);
        if self.arrival.offload.is_pending() {
            self.arrival.offload.shift((len as u16).wrapping_neg());
        }
    }

    /// Sends a frame of our own in this packet's turn.
    pub fn add(&mut self, port: PortId, bytes: Vec<u8>) {
        self.additions.push(Addition { cause: self.position, stands_in: false, port, bytes });
    }
}

/// The port's word for it, or else what the destination MAC shows.
#[inline]
pub(super) fn packet_type(
    tables: &Tables,
    frame: &Frame,
    bytes: &[u8],
    arrival: &Arrival,
) -> PacketType {
    let by_address = || match bytes.first_chunk() {
        Some(&mac) if mac == tables.port(frame.port).mac.octets() => PacketType::Host,
        Some([0xff, 0xff, 0xff, 0xff, 0xff, 0xff]) => PacketType::Broadcast,
        Some(mac) if mac[0] & 1 != 0 => PacketType::Multicast,
        _ => PacketType::OtherHost,
    };
    match tables.machine.follows_kernel {
        true => arrival.packet_type.unwrap_or_else(by_address),
        false => PacketType::Host,
    }
}
