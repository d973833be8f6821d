//! Asking for a neighbour's MAC and answering: ARP (RFC 826), NDP (RFC 4861) and New IP's own.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use pnet_base::MacAddr;

use super::newip::{self, View};
use super::transport::ICMPV6;
use super::{checksum, ethernet, ipv6};
use crate::addr::Address;

/// Ethernet and IPv4, with the lengths of their addresses.
const ARP_PREAMBLE: [u8; 6] = [0, 1, 8, 0, 6, 4];
const ARP_REQUEST: u8 = 1;
const ARP_REPLY: u8 = 2;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const SOLICITED_AND_OVERRIDING: u8 = 0x60;
const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Discovery {
    Question { asker: Address, wanted: Address },
    Answer { address: Address, mac: MacAddr },
}

fn ip<const N: usize>(bytes: &[u8], offset: usize) -> Option<Address>
where
    IpAddr: From<[u8; N]>,
{
    Some(IpAddr::from(*bytes.get(offset..)?.first_chunk::<N>()?).into())
}

impl Discovery {
    /// It takes any bytes.
    pub fn of(frame: &[u8]) -> Option<Self> {
        let (header, packet) = frame.split_first_chunk::<{ ethernet::HEADER }>()?;
        let mac = ethernet::source(header);
        match u16::from_be_bytes([header[12], header[13]]) {
            ethernet::ARP => match *packet.strip_prefix(&ARP_PREAMBLE)? {
                [0, ARP_REQUEST, ..] => Some(Self::Question {
                    asker: ip::<4>(packet, 14)?,
                    wanted: ip::<4>(packet, 24)?,
                }),
                [0, ARP_REPLY, a, b, c, d, e, f, ..] => Some(Self::Answer {
                    address: ip::<4>(packet, 14)?,
                    mac: MacAddr(a, b, c, d, e, f),
                }),
                _ => None,
            },
            ethernet::IPV6 => {
                let target = ip::<16>(packet, ipv6::HEADER + 8)?;
                match (packet[6], packet[ipv6::HEADER]) {
                    (ICMPV6, SOLICITATION) => {
                        Some(Self::Question { asker: ip::<16>(packet, 8)?, wanted: target })
                    }
                    (ICMPV6, ADVERTISEMENT) => Some(Self::Answer { address: target, mac }),
                    _ => None,
                }
            }
            ethernet::NEWIP => match View::new(packet)?.message()? {
                (asker, newip::Message::Solicitation { wanted }) => Some(Self::Question {
                    asker: Address::NewIp(asker),
                    wanted: Address::NewIp(wanted),
                }),
                (source, newip::Message::Advertisement { mac }) => {
                    Some(Self::Answer { address: Address::NewIp(source), mac })
                }
                _ => None,
            },
            _ => None,
        }
    }
}

/// An address with its MAC.
pub(crate) type Station = (Address, MacAddr);

fn arp(operation: u8, from: (Ipv4Addr, MacAddr), to: (Ipv4Addr, MacAddr)) -> Vec<u8> {
    let wanted = if operation == ARP_REQUEST { MacAddr::zero() } else { to.1 };
    let ends = [&from.1.octets()[..], &from.0.octets(), &wanted.octets(), &to.0.octets()].concat();
    let packet = [&ARP_PREAMBLE[..], &[0, operation], &ends].concat();
    ethernet::frame(&ethernet::mac_pair(to.1, from.1), &ethernet::ARP.to_be_bytes(), &packet)
}

fn ndp(kind: u8, from: (Ipv6Addr, MacAddr), to: (Ipv6Addr, MacAddr), target: Ipv6Addr) -> Vec<u8> {
    let (flags, option) = match kind {
        SOLICITATION => (0, SOURCE_MAC_OPTION),
        _ => (SOLICITED_AND_OVERRIDING, TARGET_MAC_OPTION),
    };
    let start = [kind, 0, 0, 0, flags, 0, 0, 0];
    let mut message = [&start[..], &target.octets(), &[option, 1], &from.1.octets()].concat();
    let addresses = [from.0.octets(), to.0.octets()].concat();
    let len = message.len() as u8;
    let sum = checksum::of(&[&addresses, &[0, len, 0, ICMPV6], &message]);
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    // RFC 4861 section 7.1: the hop limit of 255 proves that it has crossed no router.
    let packet = [&[0x60, 0, 0, 0, 0, len, ICMPV6, 255][..], &addresses, &message].concat();
    ethernet::frame(&ethernet::mac_pair(to.1, from.1), &ethernet::IPV6.to_be_bytes(), &packet)
}

fn newip_frame(to: MacAddr, from: MacAddr, packet: &[u8]) -> Vec<u8> {
    ethernet::frame(&ethernet::mac_pair(to, from), &ethernet::NEWIP.to_be_bytes(), packet)
}

/// The frame that asks for `wanted`, unless the two addresses differ in family.
pub(crate) fn question((asker, mac): Station, wanted: Address) -> Option<Vec<u8>> {
    match (asker, wanted) {
        (Address::Ipv4(asker), Address::Ipv4(wanted)) => {
            Some(arp(ARP_REQUEST, (asker, mac), (wanted, MacAddr::broadcast())))
        }
        (Address::Ipv6(asker), Address::Ipv6(wanted)) => {
            // RFC 4291 section 2.7.1: the solicited-node group.
            let group =
                Ipv6Addr::from(0xff02 << 112 | 0x1_ff00_0000 | wanted.to_bits() & 0xff_ffff);
            let [.., a, b, c, d] = group.octets();
            Some(ndp(SOLICITATION, (asker, mac), (group, MacAddr(0x33, 0x33, a, b, c, d)), wanted))
        }
        (Address::NewIp(asker), Address::NewIp(wanted)) => Some(newip_frame(
            MacAddr::broadcast(),
            mac,
            &newip::solicitation(&asker, &wanted, false),
        )),
        _ => None,
    }
}

/// The frame that tells `asker` our MAC, unless the two addresses differ in family.
pub(crate) fn answer((own, mac): Station, (asker, its_mac): Station) -> Option<Vec<u8>> {
    match (own, asker) {
        (Address::Ipv4(own), Address::Ipv4(asker)) => {
            Some(arp(ARP_REPLY, (own, mac), (asker, its_mac)))
        }
        (Address::Ipv6(own), Address::Ipv6(asker)) if !asker.is_unspecified() => {
            Some(ndp(ADVERTISEMENT, (own, mac), (asker, its_mac), own))
        }
        (Address::NewIp(own), Address::NewIp(asker)) => {
            Some(newip_frame(its_mac, mac, &newip::advertisement(&own, &asker, mac)))
        }
        _ => None,
    }
}
