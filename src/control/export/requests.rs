//! The netlink requests that add and remove exported routes and their neighbours.

use std::net::IpAddr;

use linux_raw_sys::netlink::{NDA_PROTOCOL, RTAX_LOCK, RTAX_MTU, RTNH_F_ONLINK, rtnexthop};
use pnet_base::MacAddr;

use crate::addr::{Family, Prefix};
use crate::control::netlink::{body, family_and_bytes, neighbour_body, request};
use crate::control::rib::export_metric;
use crate::forward::{Target, TargetPath};
use crate::wire::DropReason;

/// A made-up gateway, by which the kernel reaches the MAC address that a route names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct FixedNeighbour {
    pub interface: u32,
    pub address: IpAddr,
}

/// Which of two metrics a route has. A spare copy stands in while the main one is replaced.
#[derive(Clone, Copy)]
pub(super) enum MetricSlot {
    Main,
    Spare,
}

struct RouteRequest {
    kind: u16,
    flags: i32,
    route_type: u8,
    scope: u8,
    route_flags: u32,
    attributes: Vec<u8>,
}

impl RouteRequest {
    fn encode(self, prefix: &Prefix, protocol: u8, slot: MetricSlot) -> Vec<u8> {
        let Some((family, address)) = prefix.address().map(family_and_bytes) else {
            return Vec::new();
        };
        let header = [
            [family, prefix.length() as u8, 0, 0],
            [libc::RT_TABLE_MAIN, protocol, self.scope, self.route_type],
            self.route_flags.to_ne_bytes(),
        ];
        let metric = (export_metric(prefix.family()) + slot as u32).to_ne_bytes();
        let key = [(libc::RTA_DST, &address[..]), (libc::RTA_PRIORITY, &metric)];
        let start = body(header.as_flattened(), &key);
        request(self.kind, self.flags, &[start, self.attributes].concat())
    }
}

/// The attribute that names a path's gateway, if it has one.
fn gateway_attribute(path: &TargetPath, family: Family) -> Vec<u8> {
    let Some(gateway) = path.gateway.and_then(|gateway| gateway.ip()) else { return Vec::new() };
    let (gateway_family, bytes) = family_and_bytes(gateway);
    match gateway.is_ipv6() && family == Family::Ipv4 {
        true => {
            let via = [&u16::from(gateway_family).to_ne_bytes()[..], &bytes].concat();
            body(&[], &[(libc::RTA_VIA, &via)])
        }
        false => body(&[], &[(libc::RTA_GATEWAY, &bytes)]),
    }
}

/// A port may have no address on its gateway's network.
fn path_flags(path: &TargetPath) -> u32 {
    if path.gateway.is_some() { RTNH_F_ONLINK } else { 0 }
}

fn path_attributes(paths: &[TargetPath], family: Family) -> Vec<u8> {
    let index = |path: &TargetPath| path.device.interface().unwrap_or(0).to_ne_bytes();
    let mut attributes = match paths {
        [] => Vec::new(),
        [path] => body(&gateway_attribute(path, family), &[(libc::RTA_OIF, &index(path))]),
        _ => {
            // Each is an `rtnexthop`: its length, flags, weight less one and interface.
            let hop = |path: &TargetPath| {
                let gateway = gateway_attribute(path, family);
                let len = ((size_of::<rtnexthop>() + gateway.len()) as u16).to_ne_bytes();
                let flags_and_weight = [path_flags(path) as u8, (path.weight - 1) as u8];
                [&len[..], &flags_and_weight, &index(path), &gateway].concat()
            };
            body(&[], &[(libc::RTA_MULTIPATH, &paths.iter().flat_map(hop).collect::<Vec<_>>())])
        }
    };
    if let Some(mtu) = paths.first().and_then(|path| path.mtu) {
        let lock = (1u32 << RTAX_MTU as u32).to_ne_bytes();
        let metrics =
            body(&[], &[(RTAX_LOCK as u16, &lock), (RTAX_MTU as u16, &mtu.to_ne_bytes())]);
        attributes = body(&attributes, &[(libc::RTA_METRICS, &metrics)]);
    }
    attributes
}

/// It never replaces another route. An IPv4 route goes before the others of its metric. An IPv6
/// route would join them as a multipath route, so the kernel is told to refuse it instead.
pub(super) fn add_route(
    prefix: &Prefix,
    target: &Target,
    protocol: u8,
    slot: MetricSlot,
) -> Vec<u8> {
    let family = prefix.family();
    let paths = target.paths();
    let is_on_link = !paths.is_empty() && paths.iter().all(|path| path.gateway.is_none());
    let route = RouteRequest {
        kind: libc::RTM_NEWROUTE,
        flags: libc::NLM_F_CREATE | if family == Family::Ipv6 { libc::NLM_F_EXCL } else { 0 },
        route_type: match target {
            Target::Paths(_) => libc::RTN_UNICAST,
            Target::Drop(DropReason::Unreachable) => libc::RTN_UNREACHABLE,
            Target::Drop(DropReason::Prohibit) => libc::RTN_PROHIBIT,
            Target::Drop(DropReason::NoRoute) => libc::RTN_THROW,
            _ => libc::RTN_BLACKHOLE,
        },
        scope: if is_on_link { libc::RT_SCOPE_LINK } else { libc::RT_SCOPE_UNIVERSE },
        route_flags: if let [path] = paths { path_flags(path) } else { 0 },
        attributes: path_attributes(paths, family),
    };
    route.encode(prefix, protocol, slot)
}

/// It matches only a route of `protocol`. Another program's IPv6 path may have joined ours, and
/// would go with the whole route, so up to `ipv6_paths` paths are deleted one by one.
pub(super) fn delete_route(
    prefix: &Prefix,
    protocol: u8,
    slot: MetricSlot,
    ipv6_paths: usize,
) -> Vec<u8> {
    // An `rtnexthop` that has only its length matches any path.
    let mut any_path = (size_of::<rtnexthop>() as u16).to_ne_bytes().to_vec();
    any_path.resize(size_of::<rtnexthop>(), 0);
    let route = RouteRequest {
        kind: libc::RTM_DELROUTE,
        flags: 0,
        route_type: libc::RTN_UNSPEC,
        scope: libc::RT_SCOPE_NOWHERE,
        route_flags: 0,
        attributes: match prefix.family() {
            Family::Ipv6 => body(&[], &[(libc::RTA_MULTIPATH, &any_path.repeat(ipv6_paths))]),
            _ => Vec::new(),
        },
    };
    route.encode(prefix, protocol, slot)
}

fn permanent_entry(FixedNeighbour { interface, address }: FixedNeighbour) -> Vec<u8> {
    neighbour_body(interface, address, libc::NUD_PERMANENT, 0)
}

pub(super) fn add_neighbour(neighbour: FixedNeighbour, mac: MacAddr, protocol: u8) -> Vec<u8> {
    let attributes = [(libc::NDA_LLADDR, &mac.octets()[..]), (NDA_PROTOCOL as u16, &[protocol])];
    let flags = libc::NLM_F_CREATE | libc::NLM_F_REPLACE;
    request(libc::RTM_NEWNEIGH, flags, &body(&permanent_entry(neighbour), &attributes))
}

pub(super) fn delete_neighbour(neighbour: FixedNeighbour) -> Vec<u8> {
    request(libc::RTM_DELNEIGH, 0, &permanent_entry(neighbour))
}
