//! The New IP header (`docs/new-ip.md`).

mod errors;
mod messages;
mod view;

use std::ops::Range;

use super::captured::Captured;
use super::layout::PacketLayout;
use super::transport::{Flow, UDP, UDP_HEADER, transport_word};
use super::{DropReason, checksum};
use crate::addr::{Address, NewIpAddress};
pub(crate) use errors::{ErrorMessage, error};
pub(crate) use messages::{
    DATAGRAM_TTL, ECHO_PORT, Message, advertisement, datagram, solicitation,
};
pub(crate) use view::View;

pub(crate) const CONTROL: u8 = 0xb1;
const CONTROL_TTL: u8 = 64;
/// Our extension, which stands for ICMP's echo: an identifier, a sequence number and data.
pub(crate) const ECHO_REQUEST: u8 = 6;
pub(crate) const ECHO_REPLY: u8 = 7;
const LINK_BROADCAST: [u8; 2] = [0xff, 0x04];
const MAX_BITMAP_BYTES: usize = 8;

mod bit {
    pub const INVALID: u8 = 0x80;
    pub const TTL: u8 = 0x40;
    pub const TOTAL_LENGTH: u8 = 0x20;
    pub const NEXT_HEADER: u8 = 0x10;
    pub const DESTINATION: u8 = 0x04;
    pub const SOURCE: u8 = 0x02;
    pub const MORE: u8 = 0x01;
    pub const REQUIRED: u8 = TTL | NEXT_HEADER | DESTINATION;
    /// In the second bitmap byte, whose other bits are all unknown.
    pub const HEADER_LENGTH: u8 = 0x80;
}

/// Where the fields lie, counted from the first bitmap byte.
struct NewIpHeader {
    ttl: usize,
    total_length: Option<usize>,
    next_header: u8,
    destination: Range<usize>,
    /// The destination without the marker that counts its segments, and their number.
    destination_body: (Range<usize>, u8),
    /// Empty if the header has none.
    source: Range<usize>,
    /// A header length follows the source.
    has_length: bool,
    payload: usize,
}

impl NewIpHeader {
    fn parse(bytes: &[u8]) -> Option<Self> {
        Self::parse_inline(bytes)
    }

    /// The fast path inlines this, which keeps the fields in registers. All other callers share `parse`.
    #[inline(always)]
    fn parse_inline(bytes: &[u8]) -> Option<Self> {
        let mut bitmap = bytes.iter().take(MAX_BITMAP_BYTES);
        let ttl = 1 + bitmap.position(|byte| byte & bit::MORE == 0)?;
        let first = bytes[0];
        let second = if ttl > 1 { bytes[1] } else { 0 };
        if first & (bit::INVALID | bit::REQUIRED) != bit::REQUIRED {
            return None;
        }
        let mut at = ttl + 1;
        let mut total_length = None;
        if first & bit::TOTAL_LENGTH != 0 {
            total_length = Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?).into());
            at += 2;
        }
        let next_header = *bytes.get(at)?;
        at += 1;
        let (body, segments) = NewIpAddress::locate(&bytes[at..])?;
        let destination = at..at + body.end;
        let (source_body, _) = match first & bit::SOURCE {
            0 => (0..0, 0),
            _ => NewIpAddress::locate(&bytes[destination.end..])?,
        };
        let source = destination.end..destination.end + source_body.end;
        let payload = match second {
            0 => source.end,
            _ if second & bit::HEADER_LENGTH == 0 => return None,
            _ => {
                let size = usize::from(*bytes.get(source.end)?);
                let needed = size + usize::from(total_length.is_some());
                (size > source.end && needed <= bytes.len()).then_some(size)?
            }
        };
        Some(Self {
            ttl,
            total_length,
            next_header,
            destination,
            destination_body: (at + body.start..at + body.end, segments),
            source,
            has_length: second != 0,
            payload,
        })
    }

    /// The packet's length without Ethernet padding.
    #[inline(always)]
    fn packet_len(&self, packet: Captured) -> Result<usize, DropReason> {
        let mut len = self.total_length.unwrap_or(packet.wire_len);
        if !(self.payload..=packet.wire_len).contains(&len) {
            return Err(DropReason::Malformed);
        }
        if self.next_header == UDP {
            let udp = packet.skip(self.payload).header(6)?;
            let udp_len = usize::from(u16::from_be_bytes([udp[4], udp[5]]));
            if !(UDP_HEADER..=len - self.payload).contains(&udp_len) {
                return Err(DropReason::Malformed);
            }
            len = self.total_length.unwrap_or(self.payload + udp_len);
        }
        Ok(len)
    }
}

/// What becomes of a well-formed packet.
pub(crate) enum Accepted {
    /// It is for the link broadcast, so it ends here.
    Local,
    Transit {
        ttl_offset: usize,
        /// Without Ethernet padding.
        len: usize,
    },
}

/// Appends the destination of a transit packet to `destinations`. The address is long, so it is
/// built in place there and not returned.
pub(crate) fn validate(
    packet: Captured,
    destinations: &mut Vec<NewIpAddress>,
) -> Result<Accepted, DropReason> {
    let bytes = packet.bytes;
    let header = NewIpHeader::parse_inline(bytes).ok_or_else(|| {
        // A header has at most 255 bytes, so a longer capture cannot have cut it.
        match bytes.len() < packet.wire_len.min(256) {
            true => DropReason::Truncated,
            false => DropReason::Malformed,
        }
    })?;
    let len = header.packet_len(packet)?;
    let destination = &bytes[header.destination.clone()];
    if destination == LINK_BROADCAST {
        return Ok(Accepted::Local);
    }
    if destination[0] == 0xff || bytes[header.source].first() == Some(&0xff) {
        return Err(DropReason::Martian);
    }
    let message_type = bytes.get(header.payload).filter(|_| header.payload < len);
    if header.next_header == CONTROL && matches!(message_type, Some(1 | 2)) {
        return Err(DropReason::LinkLocal);
    }
    if bytes[header.ttl] <= 1 {
        return Err(DropReason::TtlExpired);
    }
    let (body, segments) = header.destination_body;
    destinations.push(NewIpAddress::ZERO);
    destinations.last_mut().into_iter().for_each(|last| last.fill(bytes, body.clone(), segments));
    Ok(Accepted::Transit { ttl_offset: header.ttl, len })
}

/// The source, if the header has one, and the destination.
pub(super) fn ends(packet: &[u8]) -> Option<(Option<Address>, Address)> {
    let header = NewIpHeader::parse(packet)?;
    let address = |at: Range<usize>| Some(Address::NewIp(NewIpAddress::from_wire(&packet[at])?.0));
    Some((address(header.source), address(header.destination)?))
}

pub(super) fn ttl(packet: &[u8]) -> Option<u8> {
    Some(packet[NewIpHeader::parse(packet)?.ttl])
}

pub(super) fn layout(packet: Captured) -> Option<PacketLayout> {
    let header = NewIpHeader::parse(packet.bytes)?;
    Some(PacketLayout {
        ttl: header.ttl,
        total_length: header.total_length.map(|_| header.ttl + 1),
        next_header: header.next_header,
        message: header.payload..header.packet_len(packet).ok()?,
        source: header.source,
        destination: header.destination,
    })
}

pub(super) fn flow(packet: &[u8]) -> Option<Flow<'_>> {
    let header = NewIpHeader::parse(packet)?;
    let transport = transport_word(header.next_header, &packet[header.payload..]);
    Some(Flow { addresses: &packet[header.destination.start..header.source.end], transport })
}

/// The length of the header that [`emit`] writes.
pub(crate) fn header_len(
    (source, destination): (&NewIpAddress, &NewIpAddress),
    next_header: u8,
) -> usize {
    let total_length = if next_header == UDP { 0 } else { 2 };
    (3 + total_length + source.wire_len() + destination.wire_len()).next_multiple_of(2)
}

/// Appends a packet whose message is the given parts joined, and fills in its checksum.
pub(crate) fn emit(
    out: &mut Vec<u8>,
    (source, destination): (&NewIpAddress, &NewIpAddress),
    (ttl, next_header): (u8, u8),
    message: &[&[u8]],
) {
    let length_bit = if next_header == UDP { 0 } else { bit::TOTAL_LENGTH };
    let bitmap = bit::REQUIRED | bit::SOURCE | length_bit;
    // An empty second bitmap byte makes the header's length even.
    match (source.wire_len() + destination.wire_len()) % 2 {
        0 => out.extend([bitmap | bit::MORE, 0, ttl]),
        _ => out.extend([bitmap, ttl]),
    }
    let len: usize = message.iter().map(|part| part.len()).sum();
    if length_bit != 0 {
        out.extend(((header_len((source, destination), next_header) + len) as u16).to_be_bytes());
    }
    out.push(next_header);
    let addresses = out.len();
    destination.append_to(out);
    source.append_to(out);
    let (destination, source) = out[addresses..].split_at(destination.wire_len());
    let pseudo_sum = pseudo_sum((source, destination), len, next_header);
    let start = out.len();
    message.iter().for_each(|part| out.extend_from_slice(part));
    if let Some(field) = checksum_offset(next_header) {
        checksum::fill_in(&mut out[start..], field, pseudo_sum);
    }
}

/// The sum of the pseudo-header, from the wire forms of the addresses.
pub(super) fn pseudo_sum(
    (source, destination): (&[u8], &[u8]),
    message_len: usize,
    next_header: u8,
) -> u16 {
    let [high, low] = (message_len as u16).to_be_bytes();
    checksum::sum_joined(&[source, destination, &[high, low, next_header]])
}

pub(crate) fn checksum_offset(next_header: u8) -> Option<usize> {
    match next_header {
        UDP => Some(6),
        super::TCP => Some(16),
        CONTROL => Some(2),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{newip_vectors, unhex};

    fn outcome(bytes: &[u8]) -> String {
        let mut destinations = Vec::new();
        match validate(Captured::whole(bytes), &mut destinations) {
            Ok(Accepted::Transit { .. }) => destinations[0].to_string(),
            Ok(Accepted::Local) => "local".into(),
            Err(reason) => reason.name().into(),
        }
    }

    #[test]
    fn the_twelve_vectors_get_their_verdicts() {
        let outcomes = newip_vectors().map(|frame| outcome(&unhex(frame)[14..]));
        let expected = [
            "2",
            "319",
            "5120",
            "281474976710656",
            "0xfe00000000000005",
            "local",
            "link_local",
            "53.17.319.106.228",
            "1.72057594037927936.5119",
            "2",
            "malformed",
            "malformed",
        ];
        assert_eq!(outcomes, expected);
    }

    #[test]
    fn the_first_nine_vectors_are_rebuilt_byte_for_byte() {
        for frame in &newip_vectors()[..9] {
            let bytes = &unhex(frame)[14..];
            let header = NewIpHeader::parse(bytes).unwrap();
            let len = header.packet_len(Captured::whole(bytes)).unwrap();
            let address =
                |at: &Range<usize>| NewIpAddress::from_wire(&bytes[at.clone()]).unwrap().0;
            let mut message = bytes[header.payload..len].to_vec();
            let fields = [(6, 16), (17, 6), (CONTROL, 2)];
            let (_, field) =
                fields.into_iter().find(|&(next, _)| next == header.next_header).unwrap();
            message[field..][..2].fill(0);
            let mut rebuilt = Vec::new();
            let ends = (&address(&header.source), &address(&header.destination));
            emit(&mut rebuilt, ends, (bytes[header.ttl], header.next_header), &[&message]);
            assert_eq!(rebuilt, bytes[..len], "{frame}");
        }
    }

    #[test]
    fn each_rule_of_the_header_is_enforced() {
        for (hex, expected) in [
            ("54 40 fd 02", "2"),
            ("d4 40 fd 02", "malformed"),
            ("14 fd 02", "malformed"),
            ("44 40 02", "malformed"),
            ("50 40 fd 02", "malformed"),
            ("54 01 fd 02", "ttl_expired"),
            ("54 40 fd ff09", "martian"),
            ("56 40 fd 02 ff04", "martian"),
            ("54 00 fd ff04", "local"),
            ("54 40 b1 02 03", "2"),
            ("74 40 0006 fd 02", "2"),
            ("74 40 0005 fd 02", "malformed"),
            ("74 40 0007 fd 02", "malformed"),
            ("55 80 40 fd 02 06", "2"),
            ("55 80 40 fd 02 05", "malformed"),
            ("55 80 40 fd 02 07", "malformed"),
            ("75 80 40 0008 fd 02 08", "malformed"),
            ("55 81 010101010100 40 fd 02 0c", "2"),
            ("55 81 01010101010100 40 fd 02 0d", "malformed"),
            ("54 40 11 02 0001000200070000", "malformed"),
            ("54 40 11 02 0001000200090000", "malformed"),
        ] {
            assert_eq!(outcome(&unhex(hex)), expected, "{hex}");
        }
    }
}
