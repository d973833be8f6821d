//! The decision on one packet, in the order in which Linux makes it.

use std::net::IpAddr;

use super::icmp::{ErrorLimiter, error_source};
use super::neighbours::{NeighbourQueues, Request, is_overdue};
use super::newip;
use super::packet::{Packet, packet_type};
use super::screen::{has_way_back, is_the_kernels};
use crate::addr::{Address, Family};
use crate::forward::adjacency::{Adjacency, Via};
use crate::forward::burst::{Addition, Burst, Transit};
use crate::forward::tables::{NeighbourKey, NeighbourState, OwnAddress, ReversePath, Tables};
use crate::forward::verdict::Verdict;
use crate::lookup::Lookups;
use crate::port::{PacketType, PortId};
use crate::wire::ethernet::{self, MacPair};
use crate::wire::icmp::{self, Problem};
use crate::wire::ipv4::SourceRoute;
use crate::wire::offload::MAX_PLAIN_FRAME;
use crate::wire::{Captured, DropReason, ip_addresses, ipv4};

/// A packet in transit, with the word that its lookup gave.
#[derive(Clone, Copy)]
struct Routed {
    family: Family,
    transit: Transit,
    hop: u32,
    /// That of an IPv4 source, where the kernel is followed.
    source_hop: Option<u32>,
}

/// `Ok` is the port by which the packet leaves, and `Err` any other verdict.
type Decision = Result<PortId, Verdict>;

#[derive(Default)]
pub(in crate::forward) struct SlowPath {
    ecmp_seed: u64,
    limiter: ErrorLimiter,
    waiting: NeighbourQueues,
    /// For the worker to pass on.
    pub requests: Vec<Request>,
    now: u64,
}

impl SlowPath {
    pub fn new(ecmp_seed: u64) -> Self {
        Self { ecmp_seed, ..Self::default() }
    }

    pub fn waiting_packets(&self) -> usize {
        self.waiting.packets()
    }

    /// Fills an empty burst with up to `limit` packets that have waited enough. If there are none,
    /// it gets the solicitations that are due again.
    pub fn release(&mut self, tables: &Tables, burst: &mut Burst, limit: usize) {
        self.now = burst.frames.taken;
        self.waiting.release(&tables.neighbours, &mut burst.frames, limit);
        if burst.frames.is_empty() {
            for key in self.waiting.awaited().collect::<Vec<_>>() {
                self.ask_for(tables, key, 0, &mut burst.additions);
            }
        }
    }

    /// Decides on every frame that the fast path has not forwarded.
    pub fn finish(&mut self, tables: &Tables, burst: &mut Burst, lookups: &Lookups, now: u64) {
        let Burst { frames, verdicts, transits, additions, spare, punts, .. } = burst;
        let hops = lookups.hops();
        let mut next = [0; 3];
        self.now = now;
        for (position, verdict) in verdicts.iter_mut().enumerate() {
            let routed = Family::ALL.into_iter().find_map(|family| {
                let next = &mut next[family as usize];
                let transit = *transits[family as usize]
                    .get(*next)
                    .filter(|own| usize::from(own.frame) == position)?;
                *next += 1;
                let hops = &hops[family as usize][*next - 1..];
                let keys = transits[family as usize].len();
                Some(Routed { family, transit, hop: hops[0], source_hop: hops.get(keys).copied() })
            });
            if let Verdict::Forward(_) = verdict {
                continue;
            }
            let arrival = frames.arrival(position);
            let frame = &mut frames.frames[position];
            let bytes = frame.bytes_mut(&mut frames.buffer);
            let packet_type = packet_type(tables, frame, bytes, &arrival);
            let mut packet =
                Packet { position, frame, bytes, arrival, packet_type, additions, spare };
            let decision = self.decide(tables, &mut packet, routed.ok_or(*verdict));
            *verdict = decision.map_or_else(|other| other, Verdict::Forward);
            punts.extend(concerns_the_kernel(*verdict).then_some(position));
        }
    }

    fn decide(
        &mut self,
        tables: &Tables,
        packet: &mut Packet,
        lookup: Result<Routed, Verdict>,
    ) -> Decision {
        if packet.packet_type == PacketType::OtherHost {
            return Err(DropReason::OtherHost.into());
        }
        if !packet.frame.is_whole() {
            return Err(DropReason::Truncated.into());
        }
        let (kind, start) = ethernet::payload(Captured::whole(packet.bytes))?;
        let port = tables.port(packet.frame.port);
        let family = [ethernet::IPV4, ethernet::IPV6].iter().position(|&own| own == kind);
        // The kernel takes VLAN 0, which only carries a priority, for no tag at all.
        let kernel_takes_tag = port.has_vlans
            || family.is_some_and(|family| {
                port.left_to_kernel[family]
                    || (port.settings.kernel_forwards[family]
                        && ethernet::has_only_priority_tags(packet.bytes, start))
            });
        if kind == ethernet::ARP
            || (start > ethernet::HEADER && kernel_takes_tag)
            || (lookup.is_err() && family.is_some_and(|family| port.left_to_kernel[family]))
            || (kind == ethernet::NEWIP
                && newip::consume(tables, packet, start, &mut self.requests)?)
        {
            return Err(Verdict::Local);
        }
        match lookup {
            Ok(routed) if kind == ethernet::NEWIP => {
                self.decide_newip(tables, packet, start, routed)
            }
            Err(verdict) if kind == ethernet::NEWIP => Err(self.refuse(tables, packet, verdict)),
            Ok(routed) => self.decide_ip(tables, packet, routed),
            Err(verdict) => Err(self.reconsider(tables, packet, start, verdict)),
        }
    }

    /// What cannot be forwarded for its addresses may still be meant for the kernel.
    fn reconsider(
        &mut self,
        tables: &Tables,
        packet: &mut Packet,
        start: usize,
        verdict: Verdict,
    ) -> Verdict {
        use DropReason::{Broadcast, LinkLocal, Multicast};
        let Verdict::Drop(Multicast | Broadcast | LinkLocal) = verdict else { return verdict };
        let destination = ip_addresses(&packet.bytes[start..]).1;
        let on_link = match destination {
            IpAddr::V4(address) => {
                address.is_broadcast() || address.octets().starts_with(&[224, 0, 0])
            }
            IpAddr::V6(address) => address.segments()[0] & 0xff0f == 0xff02,
        };
        if destination.is_multicast() || on_link {
            return if on_link { Verdict::Local } else { verdict };
        }
        let hop = tables.fib.lookup(&destination.into()).map_or(0, |hop| hop.index());
        match (tables.adjacencies[hop].for_ingress(Some(packet.frame.port)).verdict, destination) {
            (Verdict::Local, _) => return Verdict::Local,
            (Verdict::Drop(_), _) => {}
            (_, IpAddr::V6(address)) if !address.is_unicast_link_local() => {
                self.answer(tables, packet, Problem::BeyondScope);
            }
            _ => {}
        }
        verdict
    }

    /// The port and the path of a packet that was looked up, or why it has none.
    fn path<'t>(
        &self,
        tables: &'t Tables,
        packet: &Packet,
        hop: u32,
    ) -> Result<(PortId, &'t Adjacency), Verdict> {
        let route = tables.adjacencies[hop as usize].for_ingress(Some(packet.frame.port));
        let path = route.choose(packet.bytes, self.ecmp_seed);
        match (path.verdict, packet.packet_type) {
            (Verdict::Local, _) => Err(Verdict::Local),
            // RFC 1812 section 5.3.4.
            (_, PacketType::Broadcast) => Err(DropReason::Broadcast.into()),
            (_, PacketType::Multicast) => Err(DropReason::Multicast.into()),
            (Verdict::Drop(reason), _) => Err(reason.into()),
            (Verdict::Forward(port) | Verdict::Waiting(port), _) => Ok((port, path)),
        }
    }

    fn decide_ip(&mut self, tables: &Tables, packet: &mut Packet, routed: Routed) -> Decision {
        let Routed { family, transit, hop, .. } = routed;
        let offset = usize::from(transit.offset);
        let ingress = tables.port(packet.frame.port);
        let destination = ip_addresses(&packet.bytes[offset..]).1;
        let is_kernels_route = tables.adjacencies[hop as usize].is_left_to_kernel()
            && ingress.settings.kernel_forwards[family as usize];
        if tables.machine.follows_kernel
            && (is_kernels_route
                || is_the_kernels(ingress, family, &packet.bytes[offset..], &packet.arrival))
        {
            return Err(Verdict::Local);
        }
        // No IP header can tell the length of a packet of BIG TCP.
        if packet.bytes.len() <= MAX_PLAIN_FRAME || !packet.arrival.offload.is_segmented() {
            packet.frame.trim(transit.len as usize);
            packet.bytes = &mut std::mem::take(&mut packet.bytes)[..transit.len as usize];
        }
        if tables.adjacencies[hop as usize].is_unicast() {
            check_source(tables, packet, routed)?;
        }
        if routed.source_hop.is_some() {
            self.check_source_route(tables, packet, routed)?;
        }
        let (port, path) = self
            .path(tables, packet, hop)
            .map_err(|verdict| self.refuse(tables, packet, verdict))?;
        if transit.expires(family, packet.bytes) {
            self.answer(tables, packet, Problem::TimeExceeded);
            return Err(DropReason::TtlExpired.into());
        }
        // An offloaded packet is judged by the segments that it stands for.
        let offload = packet.arrival.offload;
        let mtu = path.mtu[family as usize] as usize;
        let too_big = offload.wire_len(packet.bytes).saturating_sub(offset) > mtu;
        if too_big && !(family == Family::Ipv4 && ipv4::may_fragment(&packet.bytes[offset..])) {
            self.answer(tables, packet, Problem::TooBig { mtu: mtu as u32 });
            return Err(DropReason::TooBig.into());
        }
        let header = self.header(tables, packet, (port, path), destination.into())?;
        transit.rewrite(family, packet.bytes, &header);
        if too_big {
            offload.finish(packet.bytes, |segment| {
                ipv4::fragment(&segment[offset..], mtu, |header, data| {
                    let bytes = [&segment[..offset], header, data].concat();
                    packet.additions.push(Addition {
                        cause: packet.position,
                        stands_in: true,
                        port,
                        bytes,
                    });
                });
            });
        }
        Ok(port)
    }

    /// Linux lets only a loose source route pass a router that it does not name.
    fn check_source_route(
        &mut self,
        tables: &Tables,
        packet: &mut Packet,
        routed: Routed,
    ) -> Result<(), DropReason> {
        let route = &tables.adjacencies[routed.hop as usize];
        let may_pass =
            tables.port(packet.frame.port).settings.accepts_source_routes && route.is_unicast();
        match ipv4::source_route(&packet.bytes[routed.transit.offset.into()..]) {
            None => return Ok(()),
            _ if route.verdict == Verdict::Local => return Ok(()),
            Some(SourceRoute::Loose) if may_pass => return Ok(()),
            Some(SourceRoute::Strict) if may_pass => {
                self.answer(tables, packet, Problem::OffItsRoute)
            }
            Some(_) => {}
        }
        Err(DropReason::SourceRoute)
    }

    /// The header is at `start`.
    fn decide_newip(
        &mut self,
        tables: &Tables,
        packet: &mut Packet,
        start: usize,
        routed: Routed,
    ) -> Decision {
        let (port, path) = self
            .path(tables, packet, routed.hop)
            .map_err(|verdict| self.refuse(tables, packet, verdict))?;
        let len = routed.transit.len as usize;
        let mut bytes = packet.spare.pop().unwrap_or_default();
        let ports = (tables.port(packet.frame.port), tables.port(port));
        let destination = newip::readdress(&packet.bytes[..len], start, ports, &mut bytes)?;
        let mtu = path.mtu[Family::NewIp as usize] as usize;
        if bytes.len() - start > mtu {
            // The sender is told what would pass with the addresses that its packet came with.
            let mtu = (mtu + len).saturating_sub(bytes.len()) as u32;
            self.answer(tables, packet, Problem::TooBig { mtu });
            return Err(DropReason::TooBig.into());
        }
        let header = self.header(tables, packet, (port, path), Address::NewIp(destination))?;
        routed.transit.rewrite(Family::NewIp, &mut bytes, &header);
        bytes.resize(bytes.len().max(ethernet::MIN_FRAME), 0);
        packet.additions.push(Addition { cause: packet.position, stands_in: true, port, bytes });
        Ok(port)
    }

    /// Tells the sender why its packet gets this verdict, where there is a message for that.
    fn refuse(&mut self, tables: &Tables, packet: &mut Packet, verdict: Verdict) -> Verdict {
        if let Some(problem) = problem_of(verdict) {
            self.answer(tables, packet, problem);
        }
        verdict
    }

    /// The MAC addresses to leave with. If the neighbour is not known, the packet waits for it.
    fn header(
        &mut self,
        tables: &Tables,
        packet: &mut Packet,
        (port, path): (PortId, &Adjacency),
        destination: Address,
    ) -> Result<MacPair, Verdict> {
        let key = match path.via.as_deref() {
            None => return Ok(path.header),
            Some(Via::Gateway(gateway)) => (port, *gateway),
            Some(_) => (port, destination),
        };
        let known = tables.neighbours.get(&key);
        // The kernel never sees our packets, so it would not check a stale neighbour by itself.
        if known.is_none_or(|neighbour| neighbour.state == NeighbourState::Stale) {
            self.ask_for(tables, key, packet.position, packet.additions);
        }
        if let Some(neighbour) = known {
            return Ok(ethernet::mac_pair(neighbour.mac, tables.port(port).mac));
        }
        if is_overdue(&packet.arrival, self.now) {
            self.answer(tables, packet, Problem::NoNeighbour);
        } else if self.waiting.hold(key, packet) {
            return Err(Verdict::Waiting(port));
        }
        Err(DropReason::NoNeighbour.into())
    }

    /// Tells the sender of a validated packet about a problem. For IP, by the route back to it.
    fn answer(&mut self, tables: &Tables, packet: &mut Packet, problem: Problem) {
        let Ok((kind, start)) = ethernet::payload(Captured::whole(packet.bytes)) else { return };
        if kind == ethernet::NEWIP {
            let allows = |sender| self.limiter.allows(problem, sender, self.now);
            newip::complain(tables, packet, (start, problem), allows);
            return;
        }
        let ip = &packet.bytes[start..];
        let neighbour = ethernet::source(packet.bytes);
        let sender = ip_addresses(ip).0;
        let ingress = packet.frame.port;
        if !(packet.packet_type == PacketType::Host
            && neighbour.is_unicast()
            && icmp::deserves_error(ip)
            && self.limiter.allows(problem, sender.into(), self.now))
        {
            return;
        }
        let hop = tables.fib.lookup(&sender.into()).map_or(0, |hop| hop.index());
        let back = tables.adjacencies[hop].for_ingress(None);
        // A router without the kernel's forwarding may have routes in one direction only.
        let goes_straight_back = !tables.machine.kernel_is_router[usize::from(sender.is_ipv6())]
            || problem == Problem::BeyondScope
            || start > ethernet::HEADER;
        let path = back.choose(packet.bytes, self.ecmp_seed);
        // The kernel could not send by a port that has routes from files alone.
        let is_bare = tables.port(ingress).addresses.is_empty() && back.uses(ingress);
        let (port, header) = match path.verdict {
            Verdict::Forward(port) if !goes_straight_back => (port, Some(path.header)),
            _ if goes_straight_back || is_bare => {
                (ingress, Some(ethernet::mac_pair(neighbour, tables.port(ingress).mac)))
            }
            Verdict::Waiting(port) => (port, None),
            _ if back.verdict == Verdict::Local || back.is_left_to_kernel() => (ingress, None),
            _ => return,
        };
        let Some(source) = error_source(tables, port, sender) else { return };
        let error = icmp::error(problem, source, ip);
        match header {
            Some(header) => {
                packet.add(port, ethernet::frame(&header, &packet.bytes[12..start], &error))
            }
            None => self.requests.push(Request::Send(error)),
        }
    }

    /// The kernel asks for IP neighbours, and we for those of New IP.
    fn ask_for(
        &mut self,
        tables: &Tables,
        key: NeighbourKey,
        cause: usize,
        additions: &mut Vec<Addition>,
    ) {
        if self.waiting.should_ask(key, self.now) {
            self.requests.push(Request::Resolve(key));
            let frames = newip::solicitations(tables, key).into_iter();
            additions.extend(frames.map(|bytes| Addition {
                cause,
                stands_in: false,
                port: key.0,
                bytes,
            }));
        }
    }
}

/// Linux's tests on the source of an IPv4 packet that has a route.
fn check_source(tables: &Tables, packet: &Packet, routed: Routed) -> Result<(), DropReason> {
    let Some(hop) = routed.source_hop else { return Ok(()) };
    let id = packet.frame.port;
    let ip = &packet.bytes[routed.transit.offset.into()..];
    let port = tables.port(id);
    let back = &tables.adjacencies[hop as usize];
    let source = ipv4::source(ip);
    let is_broadcast_of = |own: &OwnAddress| match own.address {
        IpAddr::V4(address) if own.length < 31 => {
            address.to_bits() | u32::MAX >> own.length == source
        }
        _ => false,
    };
    let is_own = tables.machine.own_ipv4.contains(&source)
        || (back.verdict == Verdict::Local
            && !tables.machine.addresses.iter().any(is_broadcast_of));
    if is_own && !port.settings.accepts_own_sources {
        return Err(DropReason::Martian);
    }
    let has_way_back = match is_own {
        true => {
            port.settings.reverse_path != ReversePath::Strict
                || port.addresses.iter().any(|own| own.address == ip_addresses(ip).0)
        }
        false => has_way_back(id, port, back),
    };
    if has_way_back { Ok(()) } else { Err(DropReason::ReversePath) }
}

/// What the sender is told when its packet is dropped so.
fn problem_of(verdict: Verdict) -> Option<Problem> {
    match verdict {
        Verdict::Drop(DropReason::NoRoute | DropReason::NotAPort) => Some(Problem::NoRoute),
        Verdict::Drop(DropReason::Unreachable) => Some(Problem::Unreachable),
        Verdict::Drop(DropReason::Prohibit) => Some(Problem::Prohibited),
        Verdict::Drop(DropReason::LinkDown) => Some(Problem::NoNeighbour),
        Verdict::Drop(DropReason::TtlExpired) => Some(Problem::TimeExceeded),
        _ => None,
    }
}

/// A program on this machine may listen for frames that no router forwards, such as DHCP or LLDP.
fn concerns_the_kernel(verdict: Verdict) -> bool {
    use DropReason::{Broadcast, LinkLocal, Martian, Multicast, NotIp};
    matches!(
        verdict,
        Verdict::Local | Verdict::Drop(NotIp | Multicast | Broadcast | LinkLocal | Martian)
    )
}
