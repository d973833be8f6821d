//! New IP on live ports: our own addresses, neighbour discovery, errors and the LAN gateway.

use pnet_base::MacAddr;

use super::neighbours::ControlRequest;
use super::packet::SlowPacket;
use crate::addr::{Address, NewIpAddress};
use crate::forward::tables::{NeighbourKey, PortState, Tables};
use crate::port::PacketType;
use crate::wire::icmp::Problem;
use crate::wire::newip::{Message, View, error, solicitation};
use crate::wire::{DropReason, ethernet};

/// Takes a packet whose header is at `start`, if it is for us. Returns whether it was.
pub(super) fn consume(
    tables: &Tables,
    packet: &mut SlowPacket,
    start: usize,
    requests: &mut Vec<ControlRequest>,
) -> Result<bool, DropReason> {
    let view = View::new(&packet.bytes[start..]).ok_or(DropReason::Malformed)?;
    let id = packet.frame.port;
    let sender = ethernet::source(packet.bytes);
    let port = tables.port(id);
    let destination = view.destination();
    let is_ours = view.is_broadcast()
        || port.newip.addresses.contains(&destination)
        || tables.machine.local_newip.contains(&destination);
    let Some((source, message)) =
        (is_ours && sender.is_unicast()).then(|| view.message()).flatten()
    else {
        return Ok(is_ours);
    };
    let neighbour = (id, Address::NewIp(source));
    match message {
        Message::Advertisement { mac } => {
            requests.push(ControlRequest::Heard { neighbour, mac, asked: false })
        }
        Message::Solicitation { wanted } if port.newip.addresses.contains(&wanted) => {
            requests.push(ControlRequest::Heard { neighbour, mac: sender, asked: true });
        }
        _ => {}
    }
    if let Some(answer) = view.answer(&port.newip.addresses, port.mac) {
        packet.reply(port.mac, start, &answer);
    }
    Ok(true)
}

/// Within a LAN an address is its last segment; beyond the gateway it is whole. Puts in `out` the
/// frame as it goes from one port to the other, and returns its destination there.
pub(super) fn readdress(
    frame: &[u8],
    start: usize,
    ingress: &PortState,
    egress: &PortState,
    out: &mut Vec<u8>,
) -> Result<NewIpAddress, DropReason> {
    let view = View::new(&frame[start..]).ok_or(DropReason::Malformed)?;
    let completed = match (&ingress.newip.lan, view.source()) {
        (Some(lan), Some(source)) if source.is_flat() => {
            Some(lan.complete(&source).ok_or(DropReason::TooBig)?)
        }
        _ => None,
    };
    let destination = view.destination();
    let shortened = egress.newip.lan.as_ref().and_then(|lan| lan.shorten(&destination));
    out.clear();
    if completed.is_none() && shortened.is_none() {
        out.extend_from_slice(frame);
    } else {
        out.extend_from_slice(&frame[..start]);
        view.readdress(completed, shortened, out).ok_or(DropReason::TooBig)?;
    }
    Ok(shortened.unwrap_or(destination))
}

/// Sends an error back over the link that a packet came by, if the limiter `allows` one to its
/// sender. A router without any New IP address cannot.
pub(super) fn send_error(
    tables: &Tables,
    packet: &mut SlowPacket,
    start: usize,
    problem: Problem,
    allows: impl FnOnce(Address) -> bool,
) -> Option<()> {
    let neighbour = ethernet::source(packet.bytes);
    let port = tables.port(packet.frame.port);
    let view = View::new(&packet.bytes[start..])?;
    let sender = view.error_recipient()?;
    // Only a host of the LAN knows what the gateway's short address means.
    let lan = port.newip.lan.as_ref().filter(|_| !sender.is_flat());
    let completed =
        |local: &NewIpAddress| lan.and_then(|lan| lan.complete(local)).unwrap_or(*local);
    let on_port = port.newip.addresses.first().map(completed);
    let source = on_port.or(tables.machine.local_newip.first().copied())?;
    if packet.packet_type == PacketType::Host
        && neighbour.is_unicast()
        && allows(Address::NewIp(sender))
    {
        let error = error(problem, (&source, &sender), view.bytes());
        packet.reply(port.mac, start, &error);
    }
    Some(())
}

/// The frames that ask for a New IP neighbour, one from each of the port's addresses.
pub(super) fn solicitations(tables: &Tables, key: NeighbourKey) -> Vec<Vec<u8>> {
    let (port, Address::NewIp(wanted)) = (tables.port(key.0), key.1) else { return Vec::new() };
    let known = tables.neighbours.get(&key).map(|neighbour| neighbour.mac);
    let macs = ethernet::mac_pair(known.unwrap_or(MacAddr::broadcast()), port.mac);
    let kind = ethernet::NEWIP.to_be_bytes();
    let ask =
        |source| ethernet::frame(&macs, &kind, &solicitation(source, &wanted, known.is_some()));
    port.newip.addresses.iter().map(ask).collect()
}
