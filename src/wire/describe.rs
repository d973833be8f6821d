//! Frames as people read them. These take any bytes, checked or not.

use pnet_packet::ethernet::EthernetPacket;
use pnet_packet::ip::IpNextHeaderProtocol;
use pnet_packet::ipv4::Ipv4Packet;
use pnet_packet::ipv6::Ipv6Packet;

use super::captured::Captured;
use super::transport::Flow;
use super::{ethernet, ipv4, ipv6, newip};
use crate::addr::Address;

/// The source, if the header has one, and the destination.
pub(crate) fn frame_ends(frame: &[u8]) -> Option<(Option<Address>, Address)> {
    let (kind, start) = ethernet::payload(Captured::whole(frame)).ok()?;
    let packet = &frame[start..];
    match kind {
        ethernet::IPV4 => Ipv4Packet::new(packet)
            .map(|ip| (Some(Address::Ipv4(ip.get_source())), Address::Ipv4(ip.get_destination()))),
        ethernet::IPV6 => Ipv6Packet::new(packet)
            .map(|ip| (Some(Address::Ipv6(ip.get_source())), Address::Ipv6(ip.get_destination()))),
        ethernet::NEWIP => newip::ends(packet),
        _ => None,
    }
}

/// A line for each header that can be read.
pub(crate) fn describe_headers(frame: &[u8]) -> Vec<String> {
    let (Some(link), Ok((kind, start))) =
        (EthernetPacket::new(frame), ethernet::payload(Captured::whole(frame)))
    else {
        return vec![format!("{} bytes, without a whole Ethernet header", frame.len())];
    };
    let tags = frame[ethernet::HEADER..start].chunks(ethernet::VLAN_TAG);
    let tags: String =
        tags.map(|tag| format!(", VLAN {}", u16::from_be_bytes([tag[0] & 0x0f, tag[1]]))).collect();
    let macs = format!("{} > {}", link.get_source(), link.get_destination());
    let mut lines = vec![format!("Ethernet {macs}{tags}, type {kind:#06x}")];
    let Some((source, destination)) = frame_ends(frame) else { return lines };
    let packet = &frame[start..];
    let (ttl, flow) = match destination {
        Address::Ipv4(_) => (packet[ipv4::TTL], ipv4::flow(packet)),
        Address::Ipv6(_) => (packet[ipv6::HOP_LIMIT], ipv6::flow(packet)),
        Address::NewIp(_) => (newip::ttl(packet).unwrap_or(0), newip::flow(packet)),
    };
    let source = source.map_or("-".into(), |source| source.to_string());
    lines.push(format!("{} {source} > {destination}, TTL {ttl}", destination.family()));
    lines.extend(flow.filter(|flow| flow.transport != 0).map(|Flow { transport, .. }| {
        let protocol = (transport >> 32) as u8;
        let name = IpNextHeaderProtocol(protocol).to_string().to_uppercase();
        match transport as u32 {
            0 => format!("protocol {protocol} ({name})"),
            ports => format!("{name} {} > {}", ports >> 16, ports & 0xffff),
        }
    }));
    lines
}
