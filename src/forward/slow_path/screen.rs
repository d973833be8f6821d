//! Finds the packets that a live router must keep out of the fast path, though they have a route.

use super::packet::packet_type;
use crate::addr::Family;
use crate::forward::adjacency::Adjacency;
use crate::forward::burst::Burst;
use crate::forward::tables::{PortState, ReversePath, Tables};
use crate::forward::verdict::Verdict;
use crate::lookup::Lookups;
use crate::port::{Arrival, PacketType, PortId};
use crate::wire::offload::MAX_PLAIN_FRAME;
use crate::wire::{ethernet, ipv4, ipv6};

/// As in Linux, each IPv4 source is looked up too. They follow the destinations, in their order.
pub(in crate::forward) fn ask_for_sources(burst: &Burst, lookups: &mut Lookups) {
    lookups.ipv4.keys.extend(burst.transits[Family::Ipv4 as usize].iter().map(|transit| {
        ipv4::source(&burst.frames.bytes(transit.frame.into())[transit.offset.into()..])
    }));
}

/// Whether the kernel has this IP packet, so that we must leave it alone.
#[inline(always)]
pub(super) fn is_the_kernels(
    port: &PortState,
    family: Family,
    packet: &[u8],
    arrival: &Arrival,
) -> bool {
    port.left_to_kernel[family as usize]
        || (arrival.since as i64) < port.guarded_since as i64
        || (family == Family::Ipv6 && ipv6::is_neighbour_discovery(packet))
}

/// Whether `rp_filter` lets a packet in by this port, given the route back to its source.
#[inline(always)]
pub(super) fn has_way_back(id: PortId, port: &PortState, back: &Adjacency) -> bool {
    match port.settings.reverse_path {
        ReversePath::Any => true,
        _ if back.uses(id) => true,
        // As in Linux, the loose test is strict on an interface that has no address.
        ReversePath::Loose => {
            back.is_unicast() && port.addresses.iter().any(|own| own.address.is_ipv4())
        }
        ReversePath::Strict => false,
    }
}

pub(in crate::forward) fn mark_exceptions(tables: &Tables, burst: &mut Burst, lookups: &Lookups) {
    let machine = &tables.machine;
    let Burst { frames, transits, irregular, .. } = burst;
    let newip = &mut transits[Family::NewIp as usize];
    let has_lan = !newip.is_empty() && machine.ports.iter().any(|port| port.newip.lan.is_some());
    for (transit, destination) in newip.iter_mut().zip(&lookups.newip.keys) {
        transit.exceptional = has_lan || machine.own_newip.contains(destination);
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
            let packet = &bytes[transit.offset.into()..];
            transit.exceptional |= ethernet::is_tagged(bytes)
                || packet_type(tables, frame, bytes, &arrival) != PacketType::Host
                || (family != Family::NewIp && is_the_kernels(port, family, packet, &arrival));
            if family == Family::Ipv4 {
                let back = &tables.adjacencies[sources[n] as usize];
                transit.exceptional |= ipv4::header_len(packet) != ipv4::HEADER
                    || back.verdict == Verdict::Local
                    || !has_way_back(frame.port, port, back);
            }
        }
    }
}
