//! All that a live worker reads, and the changes by which the control thread keeps it current.

use std::net::IpAddr;

use foldhash::{HashMap, HashSet};
use pnet_base::MacAddr;

use crate::addr::{Address, NewIpAddress, NewIpPrefix};
use crate::error::Result;
use crate::forward::{Changeable, Weighted};
use crate::lookup::{Fib, Lookups};
use crate::pipeline::Stages;
use crate::rib::{HopId, Update};
use crate::wire::DropReason;

/// A port's part in New IP, which the kernel knows nothing of.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct NewIpPort {
    pub addresses: Vec<NewIpAddress>,
    /// Hosts on the port use only their last segment; this is the rest.
    pub lan: Option<NewIpPrefix>,
}

/// An IP address of this machine, and the length of its subnet.
pub(crate) type OwnAddress = (IpAddr, u8);

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct PortState {
    pub mac: MacAddr,
    pub mtu: u32,
    /// Up, and with a carrier.
    pub running: bool,
    /// The kernel has VLAN interfaces on it, and so takes its tagged frames.
    pub has_vlans: bool,
    pub addresses: Vec<OwnAddress>,
    pub newip: NewIpPort,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Machine {
    pub ports: Vec<PortState>,
    /// Those of every interface, port or not.
    pub addresses: Vec<OwnAddress>,
    pub own_ipv4: HashSet<u32>,
    pub own_newip: Vec<NewIpAddress>,
}

/// Whose MAC address a packet is sent to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Via {
    Destination,
    Gateway(Address),
    Fixed(MacAddr),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Exit {
    pub port: u32,
    pub via: Via,
    pub mtu: u32,
}

/// What a next hop means on this machine, now.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Hop {
    /// The kernel takes the packet.
    Local,
    Drop(DropReason),
    Exits(Weighted<Exit>),
}

/// A port, and an address on its link.
pub(crate) type NeighbourKey = (u32, Address);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Neighbour {
    pub mac: MacAddr,
    /// Still usable, but due to be checked once it is used.
    pub stale: bool,
}

#[derive(Debug, Clone)]
pub(crate) enum Change {
    Route(Update),
    Hop(HopId, Hop),
    Neighbour(Box<NeighbourKey>, Option<Neighbour>),
    Machine(Box<Machine>),
}

pub(crate) struct Tables {
    pub fib: Fib,
    /// By the word that a lookup gives.
    pub(super) hops: Vec<Hop>,
    pub(super) neighbours: HashMap<NeighbourKey, Neighbour>,
    pub(super) machine: Machine,
}

impl Tables {
    /// Changes must then define the machine and every next hop of `fib`.
    pub fn new(fib: Fib) -> Self {
        Self {
            fib,
            hops: vec![Hop::Drop(DropReason::NoRoute)],
            neighbours: HashMap::default(),
            machine: Machine::default(),
        }
    }

    pub fn neighbours(&self) -> impl Iterator<Item = (&NeighbourKey, &Neighbour)> {
        self.neighbours.iter()
    }

    pub(super) fn port(&self, port: u32) -> &PortState {
        &self.machine.ports[port as usize]
    }
}

impl Changeable for Tables {
    type Change = Change;

    fn change(&mut self, change: &Change) -> Result<()> {
        match change {
            Change::Route(update) => self.fib.apply(update)?,
            Change::Hop(id, hop) => {
                self.hops
                    .resize(self.hops.len().max(id.index() + 1), Hop::Drop(DropReason::NoRoute));
                self.hops[id.index()] = hop.clone();
            }
            Change::Neighbour(key, Some(neighbour)) => {
                _ = self.neighbours.insert(**key, *neighbour)
            }
            Change::Neighbour(key, None) => _ = self.neighbours.remove(&**key),
            Change::Machine(machine) => self.machine = Machine::clone(machine),
        }
        Ok(())
    }
}

impl Stages for Tables {
    type Slot = Lookups;

    fn depth(&self) -> usize {
        self.fib.depth()
    }

    fn run(&self, stage: usize, slot: &mut Lookups) {
        self.fib.run(stage, slot);
    }

    fn run_all(&self, slot: &mut Lookups) {
        self.fib.run_all(slot);
    }
}
