//! A whole New IP packet, for those who read its message or change its addresses.

use std::ops::Range;

use super::{LINK_BROADCAST, NewIpHeader, checksum_offset, pseudo_sum};
use crate::addr::NewIpAddress;
use crate::wire::captured::Captured;
use crate::wire::checksum;
use crate::wire::transport::UDP;

pub(crate) struct View<'a> {
    /// Without Ethernet padding.
    bytes: &'a [u8],
    header: NewIpHeader,
}

impl<'a> View<'a> {
    /// `None` if the packet is malformed.
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let header = NewIpHeader::parse(bytes)?;
        Some(Self { bytes: &bytes[..header.packet_len(Captured::whole(bytes)).ok()?], header })
    }

    fn address(&self, at: &Range<usize>) -> Option<NewIpAddress> {
        NewIpAddress::from_wire(&self.bytes[at.clone()]).map(|(address, _)| address)
    }

    pub fn source(&self) -> Option<NewIpAddress> {
        self.address(&self.header.source)
    }

    pub fn destination(&self) -> NewIpAddress {
        self.address(&self.header.destination).unwrap_or(NewIpAddress::ZERO)
    }

    pub fn ttl(&self) -> u8 {
        self.bytes[self.header.ttl]
    }

    pub fn is_broadcast(&self) -> bool {
        self.bytes[self.header.destination.clone()] == LINK_BROADCAST
    }

    pub fn next_header(&self) -> u8 {
        self.header.next_header
    }

    /// Without Ethernet padding.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    pub fn header_len(&self) -> usize {
        self.header.payload
    }

    /// The bytes that the checksum covers.
    fn covered(&self) -> &'a [u8] {
        let payload = &self.bytes[self.header.payload..];
        let (UDP, &[_, _, _, _, high, low, ..]) = (self.header.next_header, payload) else {
            return payload;
        };
        &payload[..u16::from_be_bytes([high, low]).into()]
    }

    fn pseudo_sum_with(&self, addresses: (&[u8], &[u8])) -> u16 {
        pseudo_sum(addresses, self.covered().len(), self.header.next_header)
    }

    fn wire_addresses(&self) -> (&'a [u8], &'a [u8]) {
        (&self.bytes[self.header.source.clone()], &self.bytes[self.header.destination.clone()])
    }

    /// The message, if its checksum is right.
    pub fn verified(&self) -> Option<&'a [u8]> {
        let pseudo_sum = self.pseudo_sum_with(self.wire_addresses());
        let sum = checksum::add(pseudo_sum, checksum::sum(self.covered()));
        (sum == 0xffff).then(|| self.covered())
    }

    /// Appends the packet with its addresses replaced, where given; a packet without a source gets none.
    /// The checksum is adjusted, so a wrong one stays wrong. `None` if a length no longer fits its field.
    pub fn readdress(
        &self,
        source: Option<NewIpAddress>,
        destination: Option<NewIpAddress>,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let header = &self.header;
        let old @ (old_source, old_destination) = self.wire_addresses();
        let start = out.len();
        out.extend_from_slice(&self.bytes[..header.destination.start]);
        let mut append = |new: Option<NewIpAddress>, old: &[u8]| {
            let first = out.len();
            match new {
                Some(address) => address.append_to(out),
                None => out.extend_from_slice(old),
            }
            first..out.len()
        };
        let destination = append(destination, old_destination);
        let source = append(source.filter(|_| !old_source.is_empty()), old_source);
        let moved = |offset: usize| offset + source.end - start - header.source.end;
        let after = self.pseudo_sum_with((&out[source.clone()], &out[destination]));
        out.extend_from_slice(&self.bytes[header.source.end..]);
        let packet = &mut out[start..];
        let payload = u8::try_from(moved(header.payload)).ok()?;
        if header.has_length {
            packet[moved(header.source.end)] = payload;
        }
        if header.total_length.is_some() {
            let total = u16::try_from(packet.len()).ok()?;
            packet[header.ttl + 1..][..2].copy_from_slice(&total.to_be_bytes());
        }
        let field = checksum_offset(header.next_header)
            .and_then(|offset| packet.get_mut(usize::from(payload) + offset..));
        if let Some(field) = field.and_then(<[u8]>::first_chunk_mut::<2>) {
            // RFC 1624 equation 3.
            let before = self.pseudo_sum_with(old);
            *field = (!checksum::add(checksum::add(!u16::from_be_bytes(*field), !before), after))
                .to_be_bytes();
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{newip_vectors, unhex};

    #[test]
    fn readdressing_keeps_the_message_and_a_right_or_wrong_checksum() {
        for (vector, damage) in
            newip_vectors().into_iter().take(10).flat_map(|vector| [(vector, 0), (vector, 1)])
        {
            let mut bytes = unhex(vector)[14..].to_vec();
            let payload = NewIpHeader::parse(&bytes).unwrap().payload;
            bytes[payload + 1] ^= damage;
            let view = View::new(&bytes).unwrap();
            for (source, destination) in
                [("53.17.1", "9"), ("7", "1.2.3.70000"), ("53.17.300", "300")]
            {
                let (source, destination) = (source.parse().ok(), destination.parse().ok());
                let mut changed = Vec::new();
                view.readdress(source, destination, &mut changed).unwrap();
                let after = View::new(&changed).unwrap();
                assert_eq!(after.source(), view.source().and(source));
                assert_eq!(Some(after.destination()), destination);
                assert_eq!(after.verified().is_some(), damage == 0);
                assert_eq!(after.covered().len(), view.covered().len());

                let mut restored = Vec::new();
                after.readdress(view.source(), Some(view.destination()), &mut restored).unwrap();
                assert_eq!(restored, view.bytes, "{vector}");
            }
        }
    }
}
