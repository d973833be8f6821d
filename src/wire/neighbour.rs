//! Asking for a neighbour's MAC and answering: ARP (RFC 826), NDP (RFC 4861) and New IP's own.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use pnet_base::MacAddr;

use super::ethernet::{self, MacPair};
use super::newip::{self, Message, View};
use super::transport::ICMPV6;
use super::{icmp, ipv6};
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
pub(crate) enum NeighbourMessage {
    Solicitation { asker: Address, wanted: Address },
    Advertisement { address: Address, mac: MacAddr },
}

fn ip<const N: usize>(bytes: &[u8], offset: usize) -> Option<Address>
where
    IpAddr: From<[u8; N]>,
{
    Some(IpAddr::from(*bytes.get(offset..)?.first_chunk::<N>()?).into())
}

impl NeighbourMessage {
    /// It takes any bytes.
    pub fn of(frame: &[u8]) -> Option<Self> {
        let (header, packet) = frame.split_first_chunk::<{ ethernet::HEADER }>()?;
        let solicitation = |asker, wanted| Some(Self::Solicitation { asker, wanted });
        let advertisement = |address, mac| Some(Self::Advertisement { address, mac });
        match u16::from_be_bytes([header[12], header[13]]) {
            ethernet::ARP => match *packet.strip_prefix(&ARP_PREAMBLE)? {
                [0, ARP_REQUEST, ..] => solicitation(ip::<4>(packet, 14)?, ip::<4>(packet, 24)?),
                [0, ARP_REPLY, a, b, c, d, e, f, ..] => {
                    advertisement(ip::<4>(packet, 14)?, MacAddr(a, b, c, d, e, f))
                }
                _ => None,
            },
            ethernet::IPV6 => {
                let target = ip::<16>(packet, ipv6::HEADER + 8)?;
                match (packet[6], packet[ipv6::HEADER]) {
                    (ICMPV6, SOLICITATION) => solicitation(ip::<16>(packet, 8)?, target),
                    (ICMPV6, ADVERTISEMENT) => advertisement(target, ethernet::source(header)),
                    _ => None,
                }
            }
            ethernet::NEWIP => {
                let (source, message) = View::new(packet)?.message()?;
                let source = Address::NewIp(source);
                match message {
                    Message::Solicitation { wanted } => {
                        solicitation(source, Address::NewIp(wanted))
                    }
                    Message::Advertisement { mac } => advertisement(source, mac),
                    _ => None,
                }
            }
            _ => None,
        }
    }
}

fn arp(operation: u8, macs: &MacPair, from: Ipv4Addr, to: Ipv4Addr) -> Vec<u8> {
    let (to_mac, from_mac) = macs.split_at(6);
    let target_mac = if operation == ARP_REQUEST { &[0; 6] } else { to_mac };
    let ends = [from_mac, &from.octets(), target_mac, &to.octets()].concat();
    let packet = [&ARP_PREAMBLE[..], &[0, operation], &ends].concat();
    ethernet::frame(macs, &ethernet::ARP.to_be_bytes(), &packet)
}

fn ndp(kind: u8, macs: &MacPair, from: Ipv6Addr, to: Ipv6Addr, target: Ipv6Addr) -> Vec<u8> {
    let (flags, option) = match kind {
        SOLICITATION => (0, SOURCE_MAC_OPTION),
        _ => (SOLICITED_AND_OVERRIDING, TARGET_MAC_OPTION),
    };
    let start = [kind, 0, 0, 0, flags, 0, 0, 0];
    let message = [&start[..], &target.octets(), &[option, 1], &macs[6..]].concat();
    // RFC 4861 section 7.1: the hop limit of 255 proves that it has crossed no router.
    let packet = icmp::in_ipv6(&from.octets(), &to.octets(), 255, message);
    ethernet::frame(macs, &ethernet::IPV6.to_be_bytes(), &packet)
}

/// The frame in which `asker`, at `mac`, asks for `wanted`. `None` if they differ in family.
pub(crate) fn solicit(asker: Address, mac: MacAddr, wanted: Address) -> Option<Vec<u8>> {
    let broadcast = ethernet::mac_pair(MacAddr::broadcast(), mac);
    match (asker, wanted) {
        (Address::Ipv4(asker), Address::Ipv4(wanted)) => {
            Some(arp(ARP_REQUEST, &broadcast, asker, wanted))
        }
        (Address::Ipv6(asker), Address::Ipv6(wanted)) => {
            // RFC 4291 section 2.7.1: the solicited-node group.
            let group =
                Ipv6Addr::from(0xff02 << 112 | 0x1_ff00_0000 | wanted.to_bits() & 0xff_ffff);
            let [.., a, b, c, d] = group.octets();
            let macs = ethernet::mac_pair(MacAddr(0x33, 0x33, a, b, c, d), mac);
            Some(ndp(SOLICITATION, &macs, asker, group, wanted))
        }
        (Address::NewIp(asker), Address::NewIp(wanted)) => {
            let packet = newip::solicitation(&asker, &wanted, false);
            Some(ethernet::frame(&broadcast, &ethernet::NEWIP.to_be_bytes(), &packet))
        }
        _ => None,
    }
}

/// The frame that tells `asker` that `local` is at `mac`. `None` if they differ in family.
pub(crate) fn advertise(
    local: Address,
    mac: MacAddr,
    asker: Address,
    asker_mac: MacAddr,
) -> Option<Vec<u8>> {
    let macs = ethernet::mac_pair(asker_mac, mac);
    match (local, asker) {
        (Address::Ipv4(local), Address::Ipv4(asker)) => Some(arp(ARP_REPLY, &macs, local, asker)),
        (Address::Ipv6(local), Address::Ipv6(asker)) if !asker.is_unspecified() => {
            Some(ndp(ADVERTISEMENT, &macs, local, asker, local))
        }
        (Address::NewIp(local), Address::NewIp(asker)) => {
            let packet = newip::advertisement(&local, &asker, mac);
            Some(ethernet::frame(&macs, &ethernet::NEWIP.to_be_bytes(), &packet))
        }
        _ => None,
    }
}
