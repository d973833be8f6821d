//! What the kernel's messages mean. Only the attributes that matter are read.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use pnet_base::MacAddr;

use super::headers::{
    ifaddrmsg, ifinfomsg, ndmsg, netconfmsg, nexthop_grp, nhmsg, rtmsg, rtnexthop,
};
use super::netlink::{Attributes, Message, field, records};
use super::routes::{EXPORT_PROTOCOLS, KernelRoute, Placing, Rank, RouteEvent, export_metric};
use crate::addr::{Family, Prefix};
use crate::forward::{Device, Neighbour, NeighbourState, Object, OwnAddress, Target, TargetPath};
use crate::wire::DropReason;

// What `libc` lacks of <linux/rtnetlink.h> and <linux/nexthop.h>.
pub(super) const RTNLGRP_NEXTHOP: u32 = 32;
pub(super) const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
pub(super) const RTM_GETNEXTHOP: u16 = 106;
pub(super) const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
pub(super) const RTA_NH_ID: u16 = 30;
pub(super) const RTAX_MTU: u16 = 2;
const RTNH_F_DEAD: u8 = 1;
const RTNH_F_LINKDOWN: u8 = 16;
const RTPROT_RA: u8 = 9;
pub(super) const NHA_ID: u16 = 1;
pub(super) const NHA_GROUP: u16 = 2;
const NHA_BLACKHOLE: u16 = 4;
pub(super) const NHA_OIF: u16 = 5;
pub(super) const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP: u16 = 8;
const NHA_RES_GROUP: u16 = 12;
const RTA_PREF: u16 = 20;
pub(super) const RTNH_F_ONLINK: u32 = 4;
pub(super) const NDA_PROTOCOL: u16 = 12;
pub(super) const NETCONFA_IFINDEX: u16 = 1;
pub(super) const NETCONFA_IFINDEX_ALL: u32 = u32::MAX;
const IFLA_VLAN_ID: u16 = 1;
const NDA_FLAGS_EXT: u16 = 15;
pub(super) const NTF_EXT_LEARNED: u8 = 0x10;
/// The unit of a route's remaining lifetime.
const CLOCK_TICK: Duration = Duration::from_millis(10);

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Link {
    pub name: Vec<u8>,
    pub mac: MacAddr,
    pub mtu: u32,
    pub up: bool,
    pub carrier: bool,
    /// The bridge, bond or VRF that it is part of.
    pub master: Option<u32>,
    /// The interface that it is built on, if that is in this network namespace.
    pub parent: Option<u32>,
    /// Such as `veth`, `vlan` or `bridge`.
    pub kind: Vec<u8>,
    pub vlan_id: Option<u16>,
    /// ARP and neighbour discovery are off.
    pub is_noarp: bool,
    pub can_be_port: bool,
}

impl Link {
    pub fn is_bridge(&self) -> bool {
        self.kind == b"bridge"
    }

    pub fn display_name(&self) -> String {
        String::from_utf8_lossy(&self.name).into()
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct KernelNeighbour {
    pub state: u16,
    /// Its MAC address, if that may be used.
    pub usable: Option<Neighbour>,
    /// A program other than the kernel has entered it, and a request to check it must say so again.
    pub external: bool,
    /// The kernel keeps it fresh, or a program vouches for it. A request to check it would undo that.
    pub managed: bool,
}

impl KernelNeighbour {
    pub fn has_failed(self) -> bool {
        self.state == libc::NUD_FAILED
    }
}

/// Something is there now (true) or has gone (false). Interfaces are known by index.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Event {
    Link(bool, u32, Link),
    Address(bool, u32, OwnAddress),
    Route(bool, RouteEvent),
    Object(bool, u32, Object),
    Neighbour(u32, IpAddr, Option<KernelNeighbour>),
    /// A made-up gateway of some fibline's static routes.
    ExportedNeighbour {
        interface: u32,
        address: IpAddr,
        protocol: u8,
        entry: Option<KernelNeighbour>,
    },
    /// A sysctl of this interface has changed, or one of all.
    Settings(u32),
}

pub(super) fn decode(message: Message) -> Option<Event> {
    let body = message.body;
    match message.kind {
        libc::RTM_NEWLINK | libc::RTM_DELLINK => link(message.kind == libc::RTM_NEWLINK, body),
        libc::RTM_NEWADDR | libc::RTM_DELADDR => address(message.kind == libc::RTM_NEWADDR, body),
        libc::RTM_NEWROUTE | libc::RTM_DELROUTE => route(message),
        RTM_NEWNEXTHOP | RTM_DELNEXTHOP => object(message.kind == RTM_NEWNEXTHOP, body),
        libc::RTM_NEWNETCONF => {
            message.attributes(netconfmsg::SIZE).number(NETCONFA_IFINDEX).map(Event::Settings)
        }
        libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
            neighbour(message.kind == libc::RTM_NEWNEIGH, body)
        }
        _ => None,
    }
}

fn ip(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

fn mac(bytes: &[u8]) -> Option<MacAddr> {
    <[u8; 6]>::try_from(bytes).ok().map(MacAddr::from)
}

/// The zero address of the family that a message starts with, if that is IP.
fn unspecified(body: &[u8]) -> Option<IpAddr> {
    match field::<u8>(body, 0).into() {
        libc::AF_INET => Some(Ipv4Addr::UNSPECIFIED.into()),
        libc::AF_INET6 => Some(Ipv6Addr::UNSPECIFIED.into()),
        _ => None,
    }
}

fn link(present: bool, body: &[u8]) -> Option<Event> {
    // A bridge reports on its ports with messages of its own family.
    if i32::from(field::<u8>(body, ifinfomsg::FAMILY)) != libc::AF_UNSPEC {
        return None;
    }
    let attributes = Attributes::after(ifinfomsg::SIZE, body);
    let flags = field::<i32>(body, ifinfomsg::FLAGS);
    let info = attributes.nested(libc::IFLA_LINKINFO);
    let kind = info.text(libc::IFLA_INFO_KIND);
    let vlan_id =
        info.nested(libc::IFLA_INFO_DATA).get(IFLA_VLAN_ID).filter(|_| kind == Some(b"vlan"));
    let link = Link {
        name: attributes.text(libc::IFLA_IFNAME)?.to_vec(),
        mac: attributes.get(libc::IFLA_ADDRESS).and_then(mac).unwrap_or_default(),
        mtu: attributes.number(libc::IFLA_MTU)?,
        up: flags & libc::IFF_UP != 0,
        carrier: flags & libc::IFF_LOWER_UP != 0,
        master: attributes.number(libc::IFLA_MASTER),
        parent: attributes
            .number(libc::IFLA_LINK)
            .filter(|_| attributes.get(libc::IFLA_LINK_NETNSID).is_none()),
        kind: kind.unwrap_or_default().to_vec(),
        vlan_id: vlan_id.map(|id| field(id, 0)),
        is_noarp: flags & libc::IFF_NOARP != 0,
        can_be_port: crate::port::packet::Interface::is_usable(field(body, ifinfomsg::TYPE)),
    };
    Some(Event::Link(present, field(body, ifinfomsg::INDEX), link))
}

fn address(present: bool, body: &[u8]) -> Option<Event> {
    unspecified(body)?;
    let attributes = Attributes::after(ifaddrmsg::SIZE, body);
    let address = ip(attributes.get(libc::IFA_LOCAL).or(attributes.get(libc::IFA_ADDRESS))?)?;
    let [_, length, flags] = field::<[u8; 3]>(body, 0);
    let has = |flag: u32| u32::from(flags) & flag != 0;
    let own = OwnAddress {
        address,
        length,
        deprecated: address.is_ipv6() && has(libc::IFA_F_DEPRECATED),
    };
    Some(Event::Address(present && !has(libc::IFA_F_TENTATIVE), field(body, ifaddrmsg::INDEX), own))
}

fn device(index: u32, encapsulates: bool) -> Device {
    if encapsulates { Device::Tunnel(index) } else { Device::Interface(index) }
}

struct FlaggedPath {
    path: TargetPath,
    is_dead: bool,
    /// The kernel may have left `linkdown` off it, though its link has no carrier.
    may_lack_linkdown: bool,
}

/// The paths of a unicast route.
fn paths(attributes: Attributes, flags: u32, mtu: Option<u32>, is_ipv4: bool) -> Vec<FlaggedPath> {
    let path = |attributes: Attributes, index, weight, flags: u8| {
        let via = || attributes.get(RTA_VIA)?.get(2..);
        let gateway = attributes.get(libc::RTA_GATEWAY).or_else(via).and_then(ip).map(Into::into);
        let device = device(index, attributes.get(RTA_ENCAP).is_some());
        // A path that is only passed over for want of a carrier is flagged as both. So is an IPv4
        // path that is dead, and the mirror tells those apart.
        let has_linkdown = flags & RTNH_F_LINKDOWN != 0;
        FlaggedPath {
            path: TargetPath { device, gateway, lladdr: None, weight, mtu },
            is_dead: flags & RTNH_F_DEAD != 0 && (is_ipv4 || !has_linkdown),
            may_lack_linkdown: is_ipv4 && via().is_some() && !has_linkdown,
        }
    };
    let Some(multipath) = attributes.get(libc::RTA_MULTIPATH) else {
        return vec![path(
            attributes,
            attributes.number(libc::RTA_OIF).unwrap_or(0),
            1,
            flags as u8,
        )];
    };
    // Each is an `rtnexthop`: its length, flags, weight less one and interface, then attributes.
    let hops =
        records(multipath, rtnexthop::SIZE, |bytes| field::<u16>(bytes, rtnexthop::LENGTH).into());
    hops.map(|hop| {
        path(
            Attributes::after(rtnexthop::SIZE, hop),
            field(hop, rtnexthop::INDEX),
            u32::from(hop[rtnexthop::HOPS]) + 1,
            hop[rtnexthop::FLAGS],
        )
    })
    .collect()
}

fn route(message: Message) -> Option<Event> {
    let [_, length, source_length, tos, table, protocol, scope, kind] =
        field::<[u8; 8]>(message.body, 0);
    let attributes = Attributes::after(rtmsg::SIZE, message.body);
    let anywhere = unspecified(message.body)?;
    let flags = field::<u32>(message.body, rtmsg::FLAGS);
    let metric = attributes.number(libc::RTA_PRIORITY).unwrap_or(0);
    let rank = match u8::try_from(attributes.number(libc::RTA_TABLE).unwrap_or(table.into())) {
        _ if flags & libc::RTM_F_CLONED != 0 => return None,
        Ok(libc::RT_TABLE_DEFAULT) if anywhere.is_ipv4() => Rank::Unfollowed(metric),
        Ok(libc::RT_TABLE_LOCAL | libc::RT_TABLE_MAIN) if source_length != 0 || tos != 0 => {
            Rank::Unfollowed(metric)
        }
        Ok(libc::RT_TABLE_LOCAL) => Rank::Local(metric),
        Ok(libc::RT_TABLE_MAIN) => Rank::Main(metric),
        _ => return None,
    };
    let mtu = attributes.nested(libc::RTA_METRICS).number(RTAX_MTU);
    let (mut targets, mut dead, mut unflagged) = (Vec::new(), Vec::new(), Vec::new());
    match (kind, attributes.number(RTA_NH_ID)) {
        (libc::RTN_LOCAL | libc::RTN_BROADCAST | libc::RTN_ANYCAST, _) => {
            targets.push(Target::Local)
        }
        (libc::RTN_UNICAST | libc::RTN_BLACKHOLE, Some(id)) => {
            targets.push(Target::Object { id, mtu })
        }
        (libc::RTN_UNICAST, None) => {
            let paths = paths(attributes, flags, mtu, anywhere.is_ipv4());
            for flagged in &paths {
                let interface = flagged.path.device.interface();
                dead.extend(interface.filter(|_| flagged.is_dead));
                unflagged.extend(interface.filter(|_| flagged.may_lack_linkdown));
            }
            let paths = paths.into_iter().map(|flagged| flagged.path);
            match anywhere {
                IpAddr::V4(_) => targets.push(Target::Paths(paths.collect())),
                // To the kernel, each path of an IPv6 route is a route that comes and goes by itself.
                IpAddr::V6(_) => targets.extend(paths.map(|path| Target::Paths([path].into()))),
            }
        }
        (libc::RTN_BLACKHOLE, None) => targets.push(Target::Drop(DropReason::Blackhole)),
        (libc::RTN_UNREACHABLE, _) => targets.push(Target::Drop(DropReason::Unreachable)),
        (libc::RTN_PROHIBIT, _) => targets.push(Target::Drop(DropReason::Prohibit)),
        (libc::RTN_THROW, _) => targets.push(Target::Drop(DropReason::NoRoute)),
        _ => return None,
    }
    // An address that is on two interfaces has a local route for each.
    let holder = attributes.number(libc::RTA_OIF).filter(|_| kind == libc::RTN_LOCAL);
    let selectors = (table, tos, source_length, attributes.get(libc::RTA_SRC), holder);
    let ipv4_details = anywhere.is_ipv4().then(|| {
        let rest = [libc::RTA_METRICS, libc::RTA_FLOW].map(|kind| attributes.get(kind));
        (protocol, scope, flags & RTNH_F_ONLINK, rest)
    });
    // This is the third word of `rta_cacheinfo`. It is 0 for a route that stays.
    let ticks_left = field::<i32>(attributes.get(libc::RTA_CACHEINFO).unwrap_or_default(), 8);
    let route = |target: Target| KernelRoute {
        rank,
        interface: attributes
            .number(libc::RTA_OIF)
            .filter(|_| matches!(kind, libc::RTN_BROADCAST | libc::RTN_ANYCAST)),
        shares_flows: anywhere.is_ipv6()
            && protocol != RTPROT_RA
            && target.paths().iter().any(|path| path.gateway.is_some()),
        dead: dead.iter().copied().filter(|&index| target.uses_interface(index)).collect(),
        unflagged: unflagged.as_slice().into(),
        target: Arc::new(target),
        // RFC 4191 section 2.1: 1 is high, 0 medium and 3 low.
        preference: (field::<i8>(attributes.get(RTA_PREF).unwrap_or_default(), 0)) << 6 >> 6,
        source: attributes.get(libc::RTA_PREFSRC).and_then(ip),
        details: foldhash::quality::FixedState::default().hash_one((selectors, ipv4_details)),
        expires: (ticks_left != 0).then(|| Instant::now() + CLOCK_TICK * ticks_left.max(0) as u32),
        resists_export: EXPORT_PROTOCOLS.contains(&protocol)
            || (anywhere.is_ipv6() && rank == Rank::Main(export_metric(Family::Ipv6))),
    };
    let placing = match i32::from(message.flags) {
        flags if flags & libc::NLM_F_REPLACE != 0 => Placing::Replace,
        flags if flags & libc::NLM_F_APPEND != 0 || anywhere.is_ipv6() => Placing::Last,
        _ => Placing::First,
    };
    let prefix =
        Prefix::of_ip(attributes.get(libc::RTA_DST).and_then(ip).unwrap_or(anywhere), length);
    let event =
        RouteEvent { prefix, routes: targets.into_iter().map(route).collect(), placing, protocol };
    Some(Event::Route(message.kind == libc::RTM_NEWROUTE, event))
}

fn object(present: bool, body: &[u8]) -> Option<Event> {
    let attributes = Attributes::after(nhmsg::SIZE, body);
    let object = if let Some(group) = attributes.get(NHA_GROUP) {
        // Each is a `nexthop_grp`: an id, then the weight less one in two bytes.
        let weight = |member: &[u8]| {
            u32::from(u16::from_le_bytes([
                member[nexthop_grp::WEIGHT],
                member[nexthop_grp::WEIGHT_HIGH],
            ])) + 1
        };
        let members = group
            .chunks_exact(nexthop_grp::SIZE)
            .map(|member| (field(member, nexthop_grp::ID), weight(member)));
        Object::Group {
            members: members.collect(),
            resilient: attributes.get(NHA_RES_GROUP).is_some(),
        }
    } else if attributes.get(NHA_BLACKHOLE).is_some() {
        Object::Single(Target::Drop(DropReason::Blackhole))
    } else {
        let device =
            device(attributes.number(NHA_OIF).unwrap_or(0), attributes.get(NHA_ENCAP).is_some());
        Object::Single(Target::single(
            device,
            attributes.get(NHA_GATEWAY).and_then(ip).map(Into::into),
        ))
    };
    Some(Event::Object(present, attributes.number(NHA_ID)?, object))
}

fn neighbour(present: bool, body: &[u8]) -> Option<Event> {
    // This is the end of `ndmsg`.
    let state = field::<u16>(body, ndmsg::STATE);
    let flags = field::<u8>(body, ndmsg::FLAGS);
    unspecified(body).filter(|_| flags & libc::NTF_PROXY == 0)?;
    let attributes = Attributes::after(ndmsg::SIZE, body);
    let interface = field(body, ndmsg::INDEX);
    let address = ip(attributes.get(libc::NDA_DST)?)?;
    let protocol = field(attributes.get(NDA_PROTOCOL).unwrap_or_default(), 0);
    let usable_as = match state {
        libc::NUD_STALE => Some(NeighbourState::Stale),
        libc::NUD_DELAY | libc::NUD_PROBE => Some(NeighbourState::Probing),
        _ if state & (libc::NUD_PERMANENT | libc::NUD_NOARP | libc::NUD_REACHABLE) != 0 => {
            Some(NeighbourState::Reachable)
        }
        _ => None,
    };
    let neighbour = KernelNeighbour {
        state,
        usable: attributes
            .get(libc::NDA_LLADDR)
            .and_then(mac)
            .zip(usable_as)
            .map(|(mac, state)| Neighbour { mac, state }),
        external: flags & NTF_EXT_LEARNED != 0,
        managed: attributes.number(NDA_FLAGS_EXT).is_some_and(|flags| flags != 0),
    };
    let entry = present.then_some(neighbour);
    Some(match EXPORT_PROTOCOLS.contains(&protocol) {
        true => Event::ExportedNeighbour { interface, address, protocol, entry },
        false => Event::Neighbour(interface, address, entry),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::netlink::body;

    fn sample() -> Vec<u8> {
        let header = [
            [libc::AF_INET as u8, 15, 0, 0],
            [libc::RT_TABLE_MAIN, 0, 0, libc::RTN_UNICAST],
            [0; 4],
        ];
        let device = [7u32.to_ne_bytes(), [0xee; 4]].concat();
        body(
            header.as_flattened(),
            &[(999, b"odd"), (libc::RTA_DST, &[198, 18, 0, 0]), (libc::RTA_OIF, &device)],
        )
    }

    #[test]
    fn unknown_and_longer_attributes_do_not_lose_a_message() {
        let body = sample();
        let decoded = |body| decode(Message { kind: libc::RTM_NEWROUTE, flags: 0, body });
        let Some(Event::Route(true, RouteEvent { prefix, routes, .. })) = decoded(&body) else {
            panic!()
        };
        assert_eq!(prefix.to_string(), "198.18.0.0/15");
        assert_eq!(*routes[0].target, Target::single(Device::Interface(7), None));
        assert!((0..body.len()).all(|cut| decoded(&body[..cut]) != decoded(&body)));
    }
}
