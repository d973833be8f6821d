//! The interfaces that we forward on, and their state as workers need it.

use std::net::IpAddr;

use super::mirror::Mirror;
use crate::error::{Result, fail};
use crate::forward::live::{Machine, NewIpPort, PortState};
use crate::port::packet::Interface;

pub(super) struct Ports {
    pub interfaces: Vec<Interface>,
    pub newip: Vec<NewIpPort>,
    pub machine: Machine,
    /// What each port was last reported to be.
    conditions: Vec<&'static str>,
}

const UP: &str = "is up";

impl Ports {
    pub fn new(ports: Vec<(Interface, NewIpPort)>, mirror: &Mirror) -> Result<Self> {
        for (port, _) in &ports {
            if let Some(master) =
                mirror.links.get(&port.index).and_then(|link| mirror.links.get(&link.master?))
            {
                let master = String::from_utf8_lossy(&master.name);
                fail!(
                    "{} is part of {master}, which takes its frames; name a bridge or a bond itself as the port",
                    port.name
                );
            }
        }
        let conditions = vec![UP; ports.len()];
        let (interfaces, newip) = ports.into_iter().unzip();
        Ok(Self { interfaces, newip, machine: Machine::default(), conditions })
    }

    pub fn with_mtus(&self, mirror: &Mirror) -> Vec<(Interface, u32)> {
        let mtu = |port: &Interface| mirror.links.get(&port.index).map_or(0, |link| link.mtu);
        self.interfaces.iter().map(|port| (port.clone(), mtu(port))).collect()
    }

    /// Of the ports that still exist.
    pub fn current_names<'a>(&self, mirror: &'a Mirror) -> Vec<&'a [u8]> {
        self.interfaces
            .iter()
            .filter_map(|port| Some(&mirror.links.get(&port.index)?.name[..]))
            .collect()
    }

    /// Brings `machine` up to date, and says once when a port goes or comes back.
    pub fn refresh(&mut self, mirror: &Mirror, warnings: &mut Vec<String>) {
        let mut machine = Machine::default();
        for ((port, newip), reported) in
            self.interfaces.iter().zip(&self.newip).zip(&mut self.conditions)
        {
            let link = mirror.links.get(&port.index);
            let condition = match link {
                None => {
                    "was deleted; the other ports carry on, and a new one of its name needs a restart"
                }
                Some(link) if link.up && link.carrier => UP,
                Some(_) => "is down",
            };
            if std::mem::replace(reported, condition) != condition {
                warnings.push(format!("{} {condition}", port.name));
            }
            machine.ports.push(PortState {
                mac: link.map_or(port.mac, |link| link.mac),
                mtu: link.map_or(0, |link| link.mtu),
                running: condition == UP,
                has_vlans: mirror.links.values().any(|link| link.vlan_parent == Some(port.index)),
                addresses: mirror
                    .addresses
                    .iter()
                    .filter(|own| own.0 == port.index)
                    .map(|own| own.1)
                    .collect(),
                newip: newip.clone(),
            });
            // Within a LAN, a flat address means something only on that port.
            let whole = newip
                .addresses
                .iter()
                .map(|own| newip.lan.as_ref().and_then(|lan| lan.complete(own)).unwrap_or(*own));
            machine.own_newip.extend(whole);
        }
        machine.addresses = mirror.addresses.iter().map(|own| own.1).collect();
        for (address, _) in &machine.addresses {
            if let IpAddr::V4(address) = address {
                machine.own_ipv4.insert(address.to_bits());
            }
        }
        self.machine = machine;
    }
}
