//! Where a route points, as the kernel or a file says it, and what that comes to on the ports.

use std::net::IpAddr;

use foldhash::HashMap;
use pnet_base::MacAddr;

use super::events::Object;
use crate::addr::{Address, common_bits};
use crate::forward::live::{Exit, Hop, Machine, PortState, Via};
use crate::forward::{Weighted, drop_reason};
use crate::port::packet::Interface;
use crate::rib::{Action, NextHop};
use crate::wire::DropReason;

/// No interface has this index.
const NO_DEVICE: u32 = 0;

/// Among the kernel's routes to one prefix, the least wins. Each holds the route's metric.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    Local(u32),
    Main(u32),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct TargetPath {
    /// An interface's index. Without one, it is the port on whose link the gateway is.
    pub device: Option<u32>,
    pub gateway: Option<Address>,
    pub lladdr: Option<MacAddr>,
    pub weight: u32,
    pub mtu: Option<u32>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Target {
    Local,
    Drop(DropReason),
    /// A next-hop object of the kernel's.
    Object(u32),
    Paths(Box<[TargetPath]>),
}

impl Target {
    pub fn on_link(device: u32) -> Self {
        Self::Paths(
            [TargetPath {
                device: Some(device),
                gateway: None,
                lladdr: None,
                weight: 1,
                mtu: None,
            }]
            .into(),
        )
    }

    /// A port is named, or numbered from 0 in the order given.
    pub fn of_file(next_hop: &NextHop, ports: &[Interface]) -> Self {
        let device = |word: &str| {
            let named = ports.iter().find(|port| port.name == word);
            named.or_else(|| ports.get(word.parse::<usize>().ok()?)).map(|port| port.index)
        };
        match &next_hop.0 {
            Action::Special(special) => drop_reason(*special).map_or(Self::Local, Self::Drop),
            Action::Word(word) => match (device(word), word.parse::<Address>()) {
                (None, Ok(gateway)) if word.contains(['.', ':']) => Self::Paths(
                    [TargetPath {
                        device: None,
                        gateway: Some(gateway),
                        lladdr: None,
                        weight: 1,
                        mtu: None,
                    }]
                    .into(),
                ),
                (device, _) => Self::on_link(device.unwrap_or(NO_DEVICE)),
            },
            Action::Paths(paths) => Self::Paths(
                paths
                    .iter()
                    .map(|path| TargetPath {
                        device: path.device.as_ref().map(|name| device(name).unwrap_or(NO_DEVICE)),
                        gateway: path.gateway,
                        lladdr: path.lladdr,
                        weight: path.weight,
                        mtu: None,
                    })
                    .collect(),
            ),
        }
    }
}

/// What targets are resolved against.
pub(super) struct Surroundings<'a> {
    pub ports: &'a [Interface],
    pub machine: &'a Machine,
    pub objects: &'a HashMap<u32, Object>,
}

/// How closely a port's own addresses place `gateway` on its link, if at all.
fn closeness(port: &PortState, gateway: &Address) -> Option<u32> {
    let Address::NewIp(gateway) = gateway else {
        let gateway: IpAddr = gateway.ip()?;
        let same_family = port.addresses.iter().filter(|own| own.0.is_ipv4() == gateway.is_ipv4());
        return same_family
            .filter(|own| common_bits(own.0, gateway) >= own.1.into())
            .map(|own| own.1.into())
            .max();
    };
    let in_lan = port.newip.lan.as_ref().is_some_and(|lan| lan.shorten(gateway).is_some());
    (in_lan || port.newip.addresses.iter().any(|own| own.is_sibling_of(gateway))).then_some(0)
}

impl<'a> Surroundings<'a> {
    pub fn resolve(&self, target: &Target) -> Hop {
        match target {
            Target::Local => Hop::Local,
            Target::Drop(reason) => Hop::Drop(*reason),
            Target::Paths(paths) => self.exits(paths.iter().map(|path| (path.weight, path))),
            Target::Object(id) => match self.objects.get(id) {
                None => Hop::Drop(DropReason::NoRoute),
                Some(Object::Single(target)) => self.resolve(target),
                // A blackhole can only be alone in its group.
                Some(Object::Group(members)) => match members[..] {
                    [(only, _)] => self.resolve(&Target::Object(only)),
                    _ => self.exits(self.group_paths(*id).into_iter()),
                },
            },
        }
    }

    /// The paths of a next-hop group, with their weights.
    pub fn group_paths(&self, id: u32) -> Vec<(u32, &'a TargetPath)> {
        let Some(Object::Group(members)) = self.objects.get(&id) else { return Vec::new() };
        let paths = members.iter().filter_map(|(id, weight)| match self.objects.get(id)? {
            Object::Single(Target::Paths(paths)) => Some((*weight, paths.first()?)),
            _ => None,
        });
        paths.collect()
    }

    /// Paths whose port is down are left out, so that their flows move to the others.
    fn exits<'p>(&self, paths: impl Iterator<Item = (u32, &'p TargetPath)>) -> Hop {
        let mut exits: Vec<(u32, Exit)> =
            paths.filter_map(|(weight, path)| Some((weight, self.exit(path)?))).collect();
        let otherwise = if exits.is_empty() { DropReason::NotAPort } else { DropReason::LinkDown };
        exits.retain(|(_, exit)| self.machine.ports[exit.port as usize].running);
        Weighted::new(exits).map_or(Hop::Drop(otherwise), Hop::Exits)
    }

    fn exit(&self, path: &TargetPath) -> Option<Exit> {
        let states = &self.machine.ports;
        let port = match path.device {
            Some(device) => self.ports.iter().position(|port| port.index == device)?,
            // Every link has these addresses.
            None if states.len() > 1
                && matches!(path.gateway, Some(Address::Ipv6(ip)) if ip.is_unicast_link_local()) =>
            {
                return None;
            }
            None => {
                let near = states
                    .iter()
                    .enumerate()
                    .filter_map(|(n, port)| Some((closeness(port, path.gateway.as_ref()?)?, n)));
                near.max_by_key(|&(closeness, n)| (closeness, std::cmp::Reverse(n)))?.1
            }
        };
        let via = match (path.lladdr, path.gateway, &states[port].newip.lan) {
            (Some(mac), ..) => Via::Fixed(mac),
            (None, Some(Address::NewIp(gateway)), Some(lan)) => {
                Via::Gateway(Address::NewIp(lan.shorten(&gateway).unwrap_or(gateway)))
            }
            (None, Some(gateway), _) => Via::Gateway(gateway),
            (None, None, _) => Via::Destination,
        };
        Some(Exit {
            port: port as u32,
            via,
            mtu: states[port].mtu.min(path.mtu.filter(|&mtu| mtu > 0).unwrap_or(u32::MAX)),
        })
    }
}
