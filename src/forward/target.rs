//! Where a route points, as the kernel or a file says it, and the adjacency that this comes to.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use pnet_base::MacAddr;

use super::adjacency::{Adjacency, Via};
use super::tables::{Machine, NeighbourState, Neighbours, PortState, Tables};
use super::verdict::Verdict;
use crate::addr::Address;
use crate::hash::hash_bytes;
use crate::lookup::Fib;
use crate::port::PortId;
use crate::rib::{Action, NextHop, Routes, Special};
use crate::wire::DropReason;
use crate::wire::ethernet::mac_pair;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) enum Device {
    Port(PortId),
    /// An interface of the kernel's, by index.
    Interface(u32),
    /// The kernel encapsulates the packet, or does something else of its own, towards this interface.
    Tunnel(u32),
    /// The port on whose link the gateway is.
    OfGateway,
    /// A name that no port has.
    #[default]
    Unknown,
}

impl Device {
    pub fn interface(self) -> Option<u32> {
        match self {
            Self::Interface(index) | Self::Tunnel(index) => Some(index),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct TargetPath {
    pub device: Device,
    pub gateway: Option<Address>,
    pub lladdr: Option<MacAddr>,
    pub weight: u32,
    pub mtu: Option<u32>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Target {
    Local,
    Drop(DropReason),
    /// A next-hop object of the kernel's, with the MTU of the route that uses it.
    Object {
        id: u32,
        mtu: Option<u32>,
    },
    Paths(Box<[TargetPath]>),
    /// IPv6 routes of one metric and preference that share no flows. Linux takes the first that
    /// leaves by the interface that the packet came by, or else the first of all.
    Rivals(Box<[Arc<Target>]>),
}

/// A next-hop object.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Object {
    Single(Target),
    /// Other objects, with their weights.
    Group {
        members: Vec<(u32, u32)>,
        resilient: bool,
    },
}

/// Where the paths of one of the kernel's routes lead.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    /// To ports, or nowhere.
    Ports,
    /// To this machine, or to interfaces that are no ports.
    Elsewhere,
    /// To both kinds of interface, or into a tunnel.
    Mixed,
}

impl Target {
    pub fn single(device: Device, gateway: Option<Address>) -> Self {
        Self::Paths([TargetPath { device, gateway, weight: 1, ..TargetPath::default() }].into())
    }

    pub fn paths(&self) -> &[TargetPath] {
        if let Self::Paths(paths) = self { paths } else { &[] }
    }

    pub fn uses_interface(&self, index: u32) -> bool {
        self.paths().iter().any(|path| path.device.interface() == Some(index))
    }

    /// A port is `named`, or else numbered from 0 among so many `ports`.
    pub fn of_file(
        next_hop: &NextHop,
        ports: usize,
        mut named: impl FnMut(&str) -> Option<PortId>,
    ) -> Self {
        let numbered = |word: &str| word.parse().ok().filter(|&port| (port as usize) < ports);
        match &next_hop.0 {
            Action::Special(Special::Local) => Self::Local,
            Action::Special(Special::Blackhole) => Self::Drop(DropReason::Blackhole),
            Action::Special(Special::Unreachable) => Self::Drop(DropReason::Unreachable),
            Action::Special(Special::Prohibit) => Self::Drop(DropReason::Prohibit),
            Action::Special(Special::Throw) => Self::Drop(DropReason::NoRoute),
            Action::Word(word) => match named(word).or(numbered(word)) {
                Some(port) => Self::single(Device::Port(port), None),
                None => match word.parse().ok().filter(|_| word.contains(['.', ':'])) {
                    Some(gateway) => Self::single(Device::OfGateway, Some(gateway)),
                    None => Self::single(Device::Unknown, None),
                },
            },
            Action::Paths(paths) => Self::Paths(
                paths
                    .iter()
                    .map(|path| TargetPath {
                        device: match &path.device {
                            Some(name) => {
                                named(name).or(numbered(name)).map_or(Device::Unknown, Device::Port)
                            }
                            None => path
                                .gateway
                                .and_then(|gateway| named(&gateway.to_string()))
                                .map_or(Device::OfGateway, Device::Port),
                        },
                        gateway: path.gateway,
                        lladdr: path.lladdr,
                        weight: path.weight,
                        mtu: path.mtu,
                    })
                    .collect(),
            ),
        }
    }
}

/// A locally administered address that depends only on `name`.
fn made_up_mac(first_byte: u8, name: &str) -> MacAddr {
    let [a, b, c, d, e, ..] = hash_bytes(0, name.as_bytes()).to_be_bytes();
    MacAddr::new(first_byte, a, b, c, d, e)
}

impl PortState {
    /// A port that the kernel knows nothing of. It has no MTU.
    pub fn made_up(name: &str) -> Self {
        let mac = made_up_mac(0x02, name);
        Self { name: name.into(), mac, mtu: u32::MAX, running: true, ..Self::default() }
    }

    /// How closely the port's own addresses place `gateway` on its link, if at all.
    fn closeness(&self, gateway: &Address) -> Option<u32> {
        let Address::NewIp(gateway) = gateway else {
            let gateway: IpAddr = gateway.ip()?;
            let covering = self.addresses.iter().filter(|own| own.is_on_the_link_of(gateway));
            return covering.map(|own| own.length.into()).max();
        };
        let in_lan = self.newip.lan.as_ref().is_some_and(|lan| lan.shorten(gateway).is_some());
        (in_lan || self.newip.addresses.iter().any(|own| own.is_sibling_of(gateway))).then_some(0)
    }
}

/// The tables of a replay, which has a port for each name that a next hop gives.
pub(crate) fn replay_tables(routes: &Routes, fib: Fib) -> Tables {
    let mut tables = Tables::new(fib);
    let mut ids = HashMap::default();
    let objects = Default::default();
    let neighbours = Default::default();
    for (_, next_hop) in routes.hops.iter() {
        let ports = &mut tables.machine.ports;
        let target = Target::of_file(next_hop, 0, |name| {
            Some(*ids.entry(name.to_owned()).or_insert_with(|| {
                ports.push(PortState::made_up(name));
                ports.len() as PortId - 1
            }))
        });
        let resolver =
            HopResolver { machine: &tables.machine, objects: &objects, neighbours: &neighbours };
        tables.adjacencies.push(resolver.resolve(&target));
    }
    tables
}

/// What targets are resolved against.
pub(crate) struct HopResolver<'a> {
    pub machine: &'a Machine,
    pub objects: &'a HashMap<u32, Object>,
    pub neighbours: &'a Neighbours,
}

impl HopResolver<'_> {
    /// The target with any next-hop object spelt out, and for a resilient group its members' ids.
    pub fn expand<'t>(&self, target: &'t Target) -> (Cow<'t, Target>, Option<Vec<u32>>) {
        if let Target::Rivals(rivals) = target {
            return self.expand(&rivals[0]);
        }
        let &Target::Object { id, mtu } = target else { return (Cow::Borrowed(target), None) };
        let (members, resilient) = match self.objects.get(&id) {
            Some(Object::Group { members, resilient }) => (&members[..], *resilient),
            _ => (&[(id, 1)][..], false),
        };
        let (mut paths, mut ids) = (Vec::new(), Vec::new());
        for &(id, weight) in members {
            match self.objects.get(&id) {
                Some(Object::Single(Target::Paths(own))) => {
                    paths.extend(own.iter().map(|path| TargetPath { weight, mtu, ..path.clone() }));
                    ids.push(id);
                }
                // A blackhole can only be alone in its group.
                Some(Object::Single(other)) => return (Cow::Owned(other.clone()), None),
                _ => {}
            }
        }
        let target = if paths.is_empty() {
            Target::Drop(DropReason::NoRoute)
        } else {
            Target::Paths(paths.into())
        };
        (Cow::Owned(target), resilient.then_some(ids))
    }

    /// The rivals that a packet from a port can take, if there are several.
    fn rivals<'t>(&self, target: &'t Target) -> Option<Vec<&'t Target>> {
        let Target::Rivals(rivals) = target else { return None };
        let uses_a_port = |rival: &Target| {
            let mut indices = self.machine.ports.iter().filter_map(|port| port.interface);
            indices.any(|index| self.expand(rival).0.uses_interface(index))
                || self.reach(rival) == Reach::Mixed
        };
        let later = rivals[1..].iter().filter(|rival| uses_a_port(rival));
        let all: Vec<&Target> = rivals[..1].iter().chain(later).map(Arc::as_ref).collect();
        (all.len() > 1).then_some(all)
    }

    pub fn reach(&self, target: &Target) -> Reach {
        if let Some(rivals) = self.rivals(target) {
            let are_ours = rivals.iter().all(|rival| self.reach(rival) == Reach::Ports);
            return if are_ours { Reach::Ports } else { Reach::Mixed };
        }
        let target = self.expand(target).0;
        let reach = |path: &TargetPath| match path.device {
            Device::Tunnel(_) => Reach::Mixed,
            Device::Interface(_) if self.port_of(path).is_none() => Reach::Elsewhere,
            _ => Reach::Ports,
        };
        let otherwise = if *target == Target::Local { Reach::Elsewhere } else { Reach::Ports };
        target
            .paths()
            .iter()
            .map(reach)
            .reduce(|a, b| if a == b { a } else { Reach::Mixed })
            .unwrap_or(otherwise)
    }

    /// Paths whose port is down are left out, so that their flows move to the others. If all are
    /// down in a standalone router, the ports refuse the frames, and take them the moment that they return.
    pub fn resolve(&self, target: &Target) -> Adjacency {
        if let Some(rivals) = self.rivals(target) {
            return match self.machine.leaves_routes && self.reach(target) != Reach::Ports {
                true => Adjacency::of_kernel([].into()),
                false => Adjacency::of_rivals(rivals.iter().map(|own| self.resolve(own)).collect()),
            };
        }
        let (target, members) = self.expand(target);
        let paths = match &*target {
            Target::Local => return Verdict::Local.into(),
            Target::Drop(reason) => return (*reason).into(),
            other => other.paths(),
        };
        let by_port = |(n, path)| Some((n, self.port_of(path)?, path));
        let mut paths: Vec<(usize, PortId, &TargetPath)> =
            paths.iter().enumerate().filter_map(by_port).collect();
        if self.machine.leaves_routes && self.reach(&target) != Reach::Ports {
            return Adjacency::of_kernel(paths.iter().map(|path| path.1).collect());
        }
        let otherwise = if paths.is_empty() { DropReason::NotAPort } else { DropReason::LinkDown };
        let is_running = |path: &(_, PortId, _)| self.machine.ports[path.1 as usize].running;
        if self.machine.follows_kernel || paths.iter().any(is_running) {
            paths.retain(is_running);
        }
        let paths =
            paths.into_iter().map(|(n, port, path)| (n, path.weight, self.leave_by(port, path)));
        let shared = match members {
            Some(ids) => Adjacency::of_resilient_paths(
                paths.map(|(n, weight, path)| (weight, ids[n], path)).collect(),
            ),
            None => Adjacency::of_paths(paths.map(|(_, weight, path)| (weight, path)).collect()),
        };
        shared.unwrap_or(otherwise.into())
    }

    pub fn port_of(&self, path: &TargetPath) -> Option<PortId> {
        let mut ports = (0..).zip(&self.machine.ports);
        match (path.device, path.gateway) {
            (Device::Port(port), _) => Some(port),
            (Device::Interface(index), _) => {
                ports.find(|port| port.1.interface == Some(index)).map(|port| port.0)
            }
            (Device::Tunnel(_), _) => None,
            // Every link has these addresses.
            (_, Some(Address::Ipv6(ip)))
                if ip.is_unicast_link_local() && self.machine.ports.len() > 1 =>
            {
                None
            }
            (Device::OfGateway, Some(gateway)) => {
                let near = ports.filter_map(|(id, port)| Some((port.closeness(&gateway)?, id)));
                near.max_by_key(|&(closeness, id)| (closeness, std::cmp::Reverse(id)))
                    .map(|near| near.1)
            }
            _ => None,
        }
    }

    fn leave_by(&self, id: PortId, path: &TargetPath) -> Adjacency {
        let port = &self.machine.ports[id as usize];
        let gateway = match (path.gateway, &port.newip.lan) {
            (Some(Address::NewIp(gateway)), Some(lan)) => {
                Some(Address::NewIp(lan.shorten(&gateway).unwrap_or(gateway)))
            }
            (gateway, _) => gateway,
        };
        let mac = path.lladdr.or_else(|| match self.machine.follows_kernel {
            _ if port.is_tun => Some(MacAddr::zero()),
            true => {
                let neighbour = self.neighbours.get(&(id, gateway?))?;
                (neighbour.state != NeighbourState::Stale).then_some(neighbour.mac)
            }
            false => {
                Some(made_up_mac(0x06, &gateway.map_or(port.name.clone(), |to| to.to_string())))
            }
        });
        let of_route = path.mtu.filter(|&mtu| mtu > 0);
        let within_link = |mtu: Option<u32>| port.mtu.min(mtu.unwrap_or(u32::MAX));
        Adjacency {
            verdict: if mac.is_some() { Verdict::Forward(id) } else { Verdict::Waiting(id) },
            header: mac_pair(mac.unwrap_or_default(), port.mac),
            mtu: [of_route, of_route.or(port.settings.ipv6_mtu), of_route].map(within_link),
            via: mac.is_none().then(|| Box::new(gateway.map_or(Via::Destination, Via::Gateway))),
        }
    }
}
