//! The addresses, the protocol and the ports of a frame, for choosing frames by them.

use std::net::IpAddr;

use super::transport::{ICMP, ICMPV6, SCTP, TCP, UDP, UDP_HEADER, ports};
use super::{ethernet, ipv4, ipv6, newip};
use crate::error::{Quoted, Result, fail};

const PROTOCOL_NAMES: [(&str, u8); 9] = [
    ("icmp", ICMP),
    ("tcp", TCP),
    ("udp", UDP),
    ("gre", 47),
    ("esp", 50),
    ("icmpv6", ICMPV6),
    ("ospf", 89),
    ("vrrp", 112),
    ("sctp", SCTP),
];

/// A protocol above IP, by its name or its number.
pub(crate) fn protocol_number(text: &str) -> Result<u8> {
    let named = PROTOCOL_NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    match named.map(|&(_, number)| number).or(text.parse().ok()) {
        Some(number) => Ok(number),
        None => fail!(
            "{} is not a number up to 255, or one of {}",
            Quoted(text),
            PROTOCOL_NAMES.map(|(name, _)| name).join(", ")
        ),
    }
}

/// A packet's transport layer. Pairs have the source first.
pub(crate) struct Transport<'a> {
    /// They are empty for New IP.
    pub addresses: [&'a [u8]; 2],
    pub protocol: u8,
    pub ports: Option<[u16; 2]>,
    /// From the protocol's header on. It is empty in a later fragment, and for New IP.
    pub message: &'a [u8],
}

impl<'a> Transport<'a> {
    /// It takes any bytes.
    pub fn of(frame: &'a [u8]) -> Option<Self> {
        let split = |ports: u32| (ports != 0).then_some([(ports >> 16) as u16, ports as u16]);
        let (addresses, (protocol, message)) = match ethernet::untagged(frame)? {
            (ethernet::IPV4, packet) => {
                let header = packet.get(..ipv4::HEADER)?;
                let message = packet.get(ipv4::header_len(header)..);
                let message = message.filter(|_| ipv4::fragment_offset(header) == 0);
                (&header[12..], (ipv4::protocol(header), message.unwrap_or_default()))
            }
            (ethernet::IPV6, packet) => {
                let of_later_fragment = || Some((*ipv6::upper_layer(packet)?.1.first()?, &[][..]));
                (
                    packet.get(8..ipv6::HEADER)?,
                    ipv6::first_message(packet).or_else(of_later_fragment)?,
                )
            }
            (ethernet::NEWIP, packet) => {
                let word = newip::flow(packet)?.transport;
                let (protocol, ports) = ((word >> 32) as u8, split(word as u32));
                return Some(Self { addresses: [&[]; 2], protocol, ports, message: &[] });
            }
            _ => return None,
        };
        let addresses = addresses.split_at(addresses.len() / 2).into();
        Some(Self { addresses, protocol, ports: split(ports(protocol, message)), message })
    }
}

/// A frame that hashes as those of this flow do. `None` if the addresses differ in family.
pub(crate) fn frame_of_flow(ends: [IpAddr; 2], protocol: u8, ports: [u16; 2]) -> Option<Vec<u8>> {
    let mut message = ports.map(u16::to_be_bytes).concat();
    // Where the protocol has no ports, these bytes must not read as an ICMP error.
    message.truncate(if super::transport::ports(protocol, &message) == 0 { 0 } else { 4 });
    message.resize(UDP_HEADER, 0);
    let (kind, header) = match ends {
        [IpAddr::V4(from), IpAddr::V4(to)] => {
            let start = [0x45, 0, 0, 28, 0, 0, 0, 0, 64, protocol, 0, 0];
            (ethernet::IPV4, [&start[..], &from.octets(), &to.octets()].concat())
        }
        [IpAddr::V6(from), IpAddr::V6(to)] => {
            let start = [0x60, 0, 0, 0, 0, 8, protocol, 64];
            (ethernet::IPV6, [&start[..], &from.octets(), &to.octets()].concat())
        }
        _ => return None,
    };
    Some(ethernet::frame(&[0; _], &kind.to_be_bytes(), &[header, message].concat()))
}
