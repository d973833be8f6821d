//! All that the tables are made from, and the changes that follow when some of it changes.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::mirror::Mirror;
use super::ports::Ports;
use super::rib::{Edit, OurChanges};
use super::strays::stray_prefixes;
use crate::addr::{Address, AnyPrefix, Prefix};
use crate::forward::{
    Change, Device, HopResolver, Neighbour, NeighbourKey, Neighbours, Target, TargetPath,
};
use crate::port::{Port, PortId};
use crate::rib::{HopId, NextHop, Routes};

const MAX_STRAY_WARNINGS: usize = 5;

pub(super) struct Sources {
    pub mirror: Mirror,
    pub ports: Ports,
    pub neighbours: Neighbours,
    /// Changes to them that the tables do not have yet.
    pub neighbour_changes: Vec<(NeighbourKey, Option<Neighbour>)>,
    /// The IP neighbours in order, to find those that a route covers.
    ip_neighbours: BTreeSet<(IpAddr, PortId)>,
    /// How many next hops have been reported as leaving by no port.
    strays: usize,
    /// A route that leaves by no port is no news while the first ports are still being opened.
    pub awaits_ports: bool,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

impl Sources {
    pub fn new(mut mirror: Mirror, ports: Ports) -> Self {
        let (neighbours, neighbour_changes, ip_neighbours, strays, notes, warnings) =
            Default::default();
        mirror.changed = true;
        Self {
            mirror,
            ports,
            neighbours,
            neighbour_changes,
            ip_neighbours,
            strays,
            awaits_ports: false,
            notes,
            warnings,
        }
    }

    pub fn target_of(&self, next_hop: &NextHop) -> Target {
        Target::of_file(next_hop, self.ports.all.len(), |name| self.ports.named(name))
    }

    pub fn targets<'a>(
        &self,
        routes: &'a Routes,
    ) -> impl Iterator<Item = (Prefix, Arc<Target>)> + use<'a> {
        let targets: HashMap<HopId, Arc<Target>> = routes
            .hops_in_use()
            .map(|(id, next_hop)| (id, Arc::new(self.target_of(next_hop))))
            .collect();
        routes.iter().filter_map(move |(prefix, hop)| Some((prefix, targets.get(&hop)?.clone())))
    }

    /// What replaces all our routes. Each LAN's prefix is routed to its port, unless `routes` says
    /// otherwise.
    pub fn replacement(&self, routes: &Routes) -> OurChanges {
        let lans = (0..).zip(&self.ports.all).filter_map(|(id, port)| {
            let lan = Prefix(AnyPrefix::NewIp(port.newip.lan.clone()?));
            Some((lan, Arc::new(Target::single(Device::Port(id), None))))
        });
        let mut changes = self.mirror.rib.withdrawals();
        changes.extend(lans.chain(self.targets(routes)).map(|(prefix, own)| (prefix, Some(own))));
        changes
    }

    /// Puts a port, open or absent, in the place of the one with this id.
    pub fn set_port(&mut self, id: PortId, port: Port, needs_guard: bool) {
        let forgotten =
            self.neighbours.keys().chain(self.neighbour_changes.iter().map(|own| &own.0));
        let forgotten: Vec<_> =
            forgotten.filter(|key| key.0 == id).map(|&key| (key, None)).collect();
        self.neighbour_changes.extend(forgotten);
        let index = port.interface.as_ref().map(|interface| interface.index);
        let known = self.mirror.neighbours.iter().filter(|(key, _)| Some(key.0) == index);
        self.mirror.neighbour_changes.extend(known.map(|(&key, entry)| (key, entry.usable)));
        self.ports.all[id as usize].replace(port, needs_guard);
        self.mirror.changed = true;
    }

    pub fn resolver(&self) -> HopResolver<'_> {
        HopResolver {
            machine: &self.ports.machine,
            objects: &self.mirror.objects,
            neighbours: &self.neighbours,
        }
    }

    /// Turns all that has happened into changes for the tables.
    pub fn collect(&mut self, changes: &mut Vec<Change>) {
        let Self { mirror, ports, warnings, .. } = self;
        if std::mem::take(&mut mirror.changed) {
            ports.refresh(mirror, warnings);
            changes.push(Change::Machine(Box::new(ports.machine.clone())));
            mirror.rib.redefine_hops(|_| true);
        }
        let mut hosts = self.collect_neighbours(changes);
        for edit in &self.mirror.rib.edits {
            if let Edit::Route(update) = edit
                && let Some((first, last)) = update.prefix.ip_range()
            {
                hosts.extend(
                    self.ip_neighbours.range((first, 0)..=(last, PortId::MAX)).map(|key| key.0),
                );
            }
        }
        for address in hosts {
            let target = self.host_route(address);
            self.mirror.rib.set_host(Address::from(address).into(), target);
        }

        let edits = std::mem::take(&mut self.mirror.rib.edits);
        let earlier = changes.len();
        changes.extend(edits.into_iter().map(|edit| match edit {
            Edit::Define(id, target) => Change::Adjacency(id, self.resolver().resolve(&target)),
            Edit::Route(update) => Change::Route(update),
        }));
        if !self.awaits_ports {
            self.warn_of_strays(&changes[earlier..]);
        }
    }

    /// Returns the IP addresses whose neighbour entry changed.
    fn collect_neighbours(&mut self, changes: &mut Vec<Change>) -> HashSet<IpAddr> {
        let of_kernel =
            self.mirror.neighbour_changes.drain(..).filter_map(|((index, address), neighbour)| {
                Some(((self.ports.of_interface(index)?, address.into()), neighbour))
            });
        let mut changed = HashSet::default();
        let earlier = changes.len();
        for (key, neighbour) in self.neighbour_changes.drain(..).chain(of_kernel) {
            let ip = key.1.ip().filter(|ip| !ip.is_multicast());
            if let Some(neighbour) = neighbour {
                self.neighbours.insert(key, neighbour);
                self.ip_neighbours.extend(ip.map(|ip| (ip, key.0)));
            } else {
                self.neighbours.remove(&key);
                ip.inspect(|&ip| _ = self.ip_neighbours.remove(&(ip, key.0)));
            }
            changed.extend(ip);
            changes.push(Change::Neighbour(Box::new(key), neighbour));
        }
        if changes.len() > earlier {
            // A New IP gateway may be known on its link by a shorter address, so all are redone.
            let is_affected = |path: &TargetPath| {
                path.gateway
                    .is_some_and(|gateway| gateway.ip().is_none_or(|ip| changed.contains(&ip)))
            };
            self.mirror.rib.redefine_hops(|target| match target {
                Target::Paths(paths) => paths.iter().any(is_affected),
                other => matches!(other, Target::Object { .. } | Target::Rivals(_)),
            });
        }
        changed
    }

    /// A known neighbour on a connected network gets a route of its own, whose adjacency has the
    /// ready header. Packets to it then need nothing but their lookup.
    fn host_route(&self, address: IpAddr) -> Option<Target> {
        let address = Address::from(address);
        let (_, target) = address.covering().find_map(|prefix| self.mirror.rib.winner(&prefix))?;
        let Target::Paths(paths) = &**target else { return None };
        let [path @ TargetPath { gateway: None, lladdr: None, .. }] = &paths[..] else {
            return None;
        };
        let is_known = self.neighbours.contains_key(&(self.resolver().port_of(path)?, address));
        (is_known && !Prefix::from(address).is_link_local())
            .then(|| Target::Paths([TargetPath { gateway: Some(address), ..path.clone() }].into()))
    }

    fn warn_of_strays(&mut self, changes: &[Change]) {
        for prefix in stray_prefixes(changes).iter().take(MAX_STRAY_WARNINGS - self.strays) {
            self.strays += 1;
            let (cause, advice) = if self.ports.machine.follows_kernel {
                (
                    "is encapsulated or leaves by no port",
                    "name its interface as a port, or turn the kernel's forwarding on".into(),
                )
            } else {
                ("leaves by no port", format!("the ports are {}", self.ports.names().join(", ")))
            };
            self.warnings.push(format!(
                "the route to {prefix} {cause}, so packets from a port that take it, or one with \
                 its next hop, are dropped as not_a_port; {advice}"
            ));
        }
    }
}
