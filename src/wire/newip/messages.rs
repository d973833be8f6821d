//! What New IP end points say to each other: neighbour discovery, and echoes for a ping.

use pnet_base::MacAddr;

use super::{CONTROL, CONTROL_TTL, ECHO_REPLY, ECHO_REQUEST, ErrorMessage, View, emit};
use crate::addr::NewIpAddress;
use crate::wire::transport::{UDP, UDP_HEADER};

pub(crate) const ECHO_PORT: u16 = 7;
const SOLICITATION: u8 = 1;
const ADVERTISEMENT: u8 = 2;
pub(crate) const DATAGRAM_TTL: u8 = 128;

/// The `body` of an echo request is the part that its reply repeats.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Message<'a> {
    Solicitation { wanted: NewIpAddress },
    Advertisement { mac: MacAddr },
    Datagram { source_port: u16, destination_port: u16, data: &'a [u8] },
    EchoRequest { body: &'a [u8] },
    Error(ErrorMessage<'a>),
}

impl<'a> View<'a> {
    /// The packet's source and message, if it has both and the checksum is right.
    pub fn message(&self) -> Option<(NewIpAddress, Message<'a>)> {
        let message = match (self.next_header(), self.verified()?) {
            (CONTROL, [SOLICITATION, _, _, _, body @ ..]) => {
                NewIpAddress::from_wire(body).map(|(wanted, _)| Message::Solicitation { wanted })?
            }
            (CONTROL, [ADVERTISEMENT, _, _, _, 6, mac @ ..]) => Message::Advertisement {
                mac: Some(MacAddr::from(*mac.first_chunk()?)).filter(MacAddr::is_unicast)?,
            },
            (UDP, [a, b, c, d, _, _, _, _, data @ ..]) => Message::Datagram {
                source_port: u16::from_be_bytes([*a, *b]),
                destination_port: u16::from_be_bytes([*c, *d]),
                data,
            },
            (CONTROL, [ECHO_REQUEST, _, _, _, body @ ..]) => Message::EchoRequest { body },
            (CONTROL, message) => Message::Error(ErrorMessage::read(message)?),
            _ => return None,
        };
        Some((self.source().filter(|source| !source.is_special())?, message))
    }

    /// The packet with which an interface that has these addresses and this MAC answers, if any.
    pub fn answer(&self, addresses: &[NewIpAddress], mac: MacAddr) -> Option<Vec<u8>> {
        match self.message()? {
            (asker, Message::Solicitation { wanted }) if addresses.contains(&wanted) => {
                Some(advertisement(&wanted, &asker, mac))
            }
            // Two echo ports would answer each other for ever.
            (asker, Message::Datagram { source_port, destination_port: ECHO_PORT, data })
                if source_port != ECHO_PORT && !self.is_broadcast() =>
            {
                let ends = (&self.destination(), &asker);
                Some(datagram(ends, (ECHO_PORT, source_port), DATAGRAM_TTL, data))
            }
            (asker, Message::EchoRequest { body }) if !self.is_broadcast() => {
                Some(control((&self.destination(), &asker), ECHO_REPLY, body))
            }
            _ => None,
        }
    }
}

fn control(ends: (&NewIpAddress, &NewIpAddress), kind: u8, body: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    emit(&mut packet, ends, (CONTROL_TTL, CONTROL), &[&[kind, 0, 0, 0], body]);
    packet
}

pub(crate) fn advertisement(address: &NewIpAddress, asker: &NewIpAddress, mac: MacAddr) -> Vec<u8> {
    control((address, asker), ADVERTISEMENT, &[&[6][..], &mac.octets()].concat())
}

/// It goes to the link broadcast, or with `is_unicast` to `wanted` itself, to confirm a neighbour.
pub(crate) fn solicitation(
    asker: &NewIpAddress,
    wanted: &NewIpAddress,
    is_unicast: bool,
) -> Vec<u8> {
    let broadcast = NewIpAddress::from_wire(&super::LINK_BROADCAST).filter(|_| !is_unicast);
    let destination = broadcast.map_or(*wanted, |(address, _)| address);
    control((asker, &destination), SOLICITATION, &wanted.to_wire())
}

/// From a source to a destination, in addresses and in ports.
pub(crate) fn datagram(
    ends: (&NewIpAddress, &NewIpAddress),
    (source_port, destination_port): (u16, u16),
    ttl: u8,
    data: &[u8],
) -> Vec<u8> {
    let len = (UDP_HEADER + data.len()) as u16;
    let header = [source_port, destination_port, len, 0].map(u16::to_be_bytes);
    let mut packet = Vec::new();
    emit(&mut packet, ends, (ttl, UDP), &[header.as_flattened(), data]);
    packet
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{newip_vectors, unhex};

    #[test]
    fn the_solicitation_vector_gets_the_advertisement_vector() {
        let [asked, answered] = [5, 6].map(|n| unhex(newip_vectors()[n])[14..].to_vec());
        let (asker, wanted) = ("1".parse().unwrap(), "319".parse().unwrap());
        let mac = MacAddr::new(2, 0, 0, 0, 0, 2);
        assert_eq!(solicitation(&asker, &wanted, false), asked);
        assert_eq!(View::new(&asked).unwrap().answer(&[wanted], mac), Some(answered.clone()));
        assert_eq!(View::new(&asked).unwrap().answer(&[asker], mac), None);
        let message = View::new(&answered).unwrap().message();
        assert_eq!(message, Some((wanted, Message::Advertisement { mac })));
    }
}
