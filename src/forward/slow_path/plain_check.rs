//! Finds the packets that a live router must keep out of the fast path, though they have a route.
//!
//! The kernel gets every frame of an interface too, and its guard drops the plain ones. What is
//! plain here must therefore be just what `control::guard` has in its rules.

use super::packet::packet_type;
use crate::addr::Family;
use crate::forward::adjacency::Adjacency;
use crate::forward::burst::Burst;
use crate::forward::gate::GuardedTime;
use crate::forward::tables::{PortState, ReversePath, Tables};
use crate::lookup::Lookups;
use crate::port::{Arrival, PacketType, PortId};
use crate::wire::offload::MAX_PLAIN_FRAME;
use crate::wire::{SCTP, UDP, ethernet, ip_addresses, ipv4, ipv6};

/// The protocols of what may be a GSO packet of UDP: UDP, IP in IP, IPv6's routing header, GRE, ESP
/// and IPv6's destination options. The guard cannot tell such a packet from a single datagram.
pub(crate) const UDP_CARRIERS: [u8; 7] = [UDP, 4, 41, 43, 47, 50, 60];

/// As in Linux, each IPv4 source is looked up too. They follow the destinations, in their order.
pub(in crate::forward) fn ask_for_sources(burst: &Burst, lookups: &mut Lookups) {
    lookups.ipv4.keys.extend(burst.transits[Family::Ipv4 as usize].iter().map(|transit| {
        ipv4::source(&burst.frames.bytes(transit.frame.into())[transit.offset.into()..])
    }));
}

/// Whether the guard held for this port and IP family when a frame came.
#[inline(always)]
pub(super) fn was_guarded(
    port: &PortState,
    family: Family,
    arrival: &Arrival,
    guarded: GuardedTime,
) -> bool {
    !port.left_to_kernel[family as usize]
        && arrival.since as i64 >= port.guarded_since as i64
        && guarded.includes(arrival)
}

/// Whether every router on its way must read options in this validated packet.
#[inline(always)]
pub(super) fn has_options(family: Family, packet: &[u8]) -> bool {
    match family {
        Family::Ipv4 => ipv4::header_len(packet) != ipv4::HEADER,
        _ => ipv6::has_hop_by_hop(packet),
    }
}

/// Whether the guard lets a validated packet pass, so that the kernel forwards it if it may.
#[inline(always)]
pub(super) fn passes_the_guard(
    tables: &Tables,
    port: &PortState,
    family: Family,
    packet: &[u8],
) -> bool {
    let is_unusual = match family {
        Family::Ipv4 => ipv4::protocol(packet) == SCTP,
        _ => ipv6::next_header(packet) == SCTP || ipv6::has_scoped_address(packet),
    };
    is_unusual
        || has_options(family, packet)
        || (port.loses_udp_gso && may_be_udp_gso(family, packet))
        || (!tables.exceptions.is_empty() && tables.is_exception(ip_addresses(packet).1))
}

/// Connection tracking shows the guard whole datagrams where we see fragments, so both go alike.
fn may_be_udp_gso(family: Family, packet: &[u8]) -> bool {
    UDP_CARRIERS.into_iter().any(|protocol| match family {
        Family::Ipv4 => ipv4::protocol(packet) == protocol,
        _ => ipv6::next_header(packet) == protocol || ipv6::is_fragment_of(packet, protocol),
    })
}

/// Whether the kernel may take the frame though it would route the packet: a bridge may be passing
/// it on, or it may be neighbour discovery that the kernel answers by proxy.
#[inline(always)]
pub(super) fn is_for_the_link(
    port: &PortState,
    family: Family,
    frame: &[u8],
    start: usize,
) -> bool {
    (port.is_bridge && !frame.starts_with(&port.mac.octets()))
        || (family == Family::Ipv6 && ipv6::is_neighbour_discovery(&frame[start..]))
}

/// Whether `rp_filter` lets a packet in by this port, given the route back to its source.
#[inline(always)]
pub(super) fn has_way_back(id: PortId, port: &PortState, back: &Adjacency) -> bool {
    match port.settings.reverse_path {
        ReversePath::Any => true,
        _ if back.uses(id) => true,
        // As in Linux, the loose test is strict on an interface that has no address.
        ReversePath::Loose => {
            back.is_unicast() && port.addresses.iter().any(|assigned| assigned.address.is_ipv4())
        }
        ReversePath::Strict => false,
    }
}

pub(in crate::forward) fn mark_exceptions(tables: &Tables, burst: &mut Burst, lookups: &Lookups) {
    let machine = &tables.machine;
    let Burst { frames, transits, irregular, guarded, .. } = burst;
    let newip = &mut transits[Family::NewIp as usize];
    let has_lan = !newip.is_empty() && machine.ports.iter().any(|port| port.newip.lan.is_some());
    for (transit, destination) in newip.iter_mut().zip(&lookups.newip.keys) {
        transit.exceptional = has_lan || machine.local_newip.contains(destination);
    }
    if !(machine.follows_kernel || *irregular || !frames.arrivals.is_empty()) {
        return;
    }
    let sources = &lookups.ipv4.hops()[transits[Family::Ipv4 as usize].len()..];
    for (family, transits) in Family::ALL.into_iter().zip(transits) {
        for (n, transit) in transits.iter_mut().enumerate() {
            let position = usize::from(transit.frame);
            let frame = &frames.frames[position];
            let bytes = frames.bytes(position);
            transit.exceptional |= !frame.is_whole() || bytes.len() > MAX_PLAIN_FRAME;
            if !machine.follows_kernel {
                continue;
            }
            let port = tables.port(frame.port);
            let arrival = frames.arrival(position);
            transit.exceptional |= ethernet::is_tagged(bytes)
                || packet_type(tables, frame, bytes, &arrival) != PacketType::Host;
            if family == Family::NewIp {
                continue;
            }
            let start = usize::from(transit.offset);
            transit.exceptional |= !was_guarded(port, family, &arrival, *guarded)
                || is_for_the_link(port, family, bytes, start)
                || passes_the_guard(tables, port, family, &bytes[start..]);
            if family == Family::Ipv4 {
                let back = &tables.adjacencies[sources[n] as usize];
                transit.exceptional |= back.is_local() || !has_way_back(frame.port, port, back);
            }
        }
    }
}
