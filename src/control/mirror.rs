//! A copy of the kernel's links, addresses, next-hop objects, routes and neighbours.
//!
//! The kernel removes much without a word when a link, an address or an object goes. That is worked
//! out here, so that a full table need not be read again.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::events::{Event, KernelNeighbour, Link, NETCONFA_IFINDEX_ALL};
use super::rib::Rib;
use super::routes::{EXPORT_PROTOCOLS, KernelRoute, Placing, Rank, RouteEvent, export_metric};
use crate::addr::{Family, Prefix};
use crate::forward::{Neighbour, NeighbourState, Object, OwnAddress, Target};

/// An interface's index, and an address on its link.
pub(super) type LinkAddress = (u32, IpAddr);

/// What may have befallen the static routes that we have put into the kernel's table.
#[derive(Default)]
pub(super) struct ExportHarm {
    /// Another route to these prefixes has been put first, or has made room.
    pub outranked: Vec<Prefix>,
    /// The kernel may have removed the routes by these interfaces without a word.
    pub reset_links: Vec<u32>,
    pub lost_routes: bool,
}

/// It stays empty in a forwarder that does not follow the kernel.
#[derive(Default)]
pub(super) struct Mirror {
    pub links: BTreeMap<u32, Link>,
    /// The links that have gone since this was cleared. One may have returned under its index.
    pub deleted_links: Vec<u32>,
    /// With their interfaces, primary addresses first.
    pub addresses: Vec<(u32, OwnAddress)>,
    pub objects: HashMap<u32, Object>,
    pub rib: Rib,
    pub neighbours: HashMap<LinkAddress, KernelNeighbour>,
    pub neighbour_changes: Vec<(LinkAddress, Option<Neighbour>)>,
    /// Links, addresses, objects or settings have changed since this was cleared.
    pub changed: bool,
    /// The interfaces whose sysctls are to be read again.
    pub changed_links: HashSet<u32>,
    /// The routes with this number are our static ones, and are not mirrored.
    pub export_protocol: Option<u8>,
    /// The kernel has shown some such route or neighbour.
    pub has_exported_routes: bool,
    /// For each fibline's protocol number that the kernel has shown, the interfaces of its routes.
    pub export_interfaces: BTreeMap<u8, HashSet<u32>>,
    pub export_harm: ExportHarm,
    /// By IP family: the kernel may have changed routes in ways that only a dump can show.
    pub doubts: [bool; 2],
    /// Routes may have been removed or revived, and the kernel does not announce it.
    pub purged: bool,
}

impl Mirror {
    pub fn follow(&mut self, event: Event) {
        self.changed |= !matches!(
            event,
            Event::Route(..) | Event::Neighbour(..) | Event::ExportedNeighbour { .. }
        );
        match event {
            Event::Link(present, index, link) => self.set_link(index, present.then_some(link)),
            Event::Address(present, index, own) => self.set_address(present, index, own),
            Event::Object(true, id, object) => _ = self.objects.insert(id, object),
            Event::Object(false, id, _) => self.remove_object(id),
            Event::Route(present, route) => self.set_route(present, route),
            Event::Neighbour(index, address, neighbour) => {
                self.set_neighbour((index, address), neighbour)
            }
            Event::ExportedNeighbour { interface, address, protocol, entry } => {
                let is_intact = entry.is_some_and(|entry| entry.state == libc::NUD_PERMANENT);
                if !self.is_exported(is_intact, protocol) {
                    self.set_neighbour((interface, address), entry);
                }
            }
            Event::Settings(NETCONFA_IFINDEX_ALL) => self.changed_links.extend(self.links.keys()),
            Event::Settings(index) => _ = self.changed_links.insert(index),
        }
    }

    /// Takes a whole dump of everything but the routes.
    pub fn replace(&mut self, events: Vec<Event>) {
        let mut unlisted: HashSet<LinkAddress> = self.neighbours.keys().copied().collect();
        (self.links, self.addresses, self.objects) = Default::default();
        for event in events {
            if let Event::Neighbour(index, address, _)
            | Event::ExportedNeighbour { interface: index, address, .. } = event
            {
                unlisted.remove(&(index, address));
            }
            self.follow(event);
        }
        unlisted.into_iter().for_each(|key| self.set_neighbour(key, None));
    }

    /// Whether something that has come or gone is ours, which is then noted.
    fn is_exported(&mut self, present: bool, protocol: u8) -> bool {
        let is_ours = self.export_protocol == Some(protocol);
        self.has_exported_routes |= is_ours && present;
        self.export_harm.lost_routes |= is_ours && !present;
        is_ours
    }

    /// Notes another route's coming or going at the metric of a static one.
    fn note_rival(&mut self, present: bool, event: &RouteEvent) {
        let family = event.prefix.family();
        let Some(rival) = event.routes.first() else { return };
        if rival.rank != Rank::Main(export_metric(family))
            || self.rib.statics.get(&event.prefix).is_none()
        {
            return;
        }
        let goes_first = present && matches!(event.placing, Placing::First | Placing::Replace);
        let makes_room = rival.resists_export && !present;
        if makes_room || (goes_first && !rival.resists_export) {
            self.export_harm.outranked.push(event.prefix.clone());
        }
        // It has replaced our route, and not the one that the mirror has first.
        self.doubts[family as usize] |= present && event.placing == Placing::Replace;
    }

    /// The kernel's flags leave open whether a path is dead or only lacks a carrier. It is dead while
    /// its interface is down, and an IPv4 path may be while that has no address.
    pub fn set_route(&mut self, present: bool, mut event: RouteEvent) {
        if present && EXPORT_PROTOCOLS.contains(&event.protocol) {
            let paths = event.routes.iter().flat_map(|route| route.target.paths());
            let interfaces = paths.filter_map(|path| path.device.interface());
            self.export_interfaces.entry(event.protocol).or_default().extend(interfaces);
        }
        if self.is_exported(present, event.protocol) {
            return;
        }
        self.note_rival(present, &event);
        let is_ipv6 = event.prefix.family() == Family::Ipv6;
        let is_down = |index| self.links.get(&index).is_some_and(|link| !link.up);
        let has_ipv4 =
            |index| self.addresses.iter().any(|own| own.0 == index && own.1.address.is_ipv4());
        for route in &mut event.routes {
            let is_dead = |&index: &u32| {
                is_down(index) || (route.dead.contains(&index) && (is_ipv6 || !has_ipv4(index)))
            };
            let interfaces = route.target.paths().iter().filter_map(|path| path.device.interface());
            route.dead = interfaces.filter(is_dead).collect();
            let lacks_carrier =
                |index: &u32| self.links.get(index).is_some_and(|link| !link.carrier);
            route.unflagged = route.unflagged.iter().copied().filter(lacks_carrier).collect();
        }
        self.rib.follow(present, event);
    }

    fn set_link(&mut self, index: u32, link: Option<Link>) {
        let (up, carrier) = link.as_ref().map_or((false, false), |link| (link.up, link.carrier));
        let mtu = link.as_ref().map(|link| link.mtu);
        let deleted = link.is_none();
        let before = match link {
            Some(link) => self.links.insert(index, link),
            None => self.links.remove(&index),
        };
        self.changed_links.insert(index);
        let Some(before) = before else { return };
        if before.up != up || mtu != Some(before.mtu) {
            self.export_harm.reset_links.push(index);
        }
        if deleted {
            self.deleted_links.push(index);
            self.addresses.retain(|own| own.0 != index);
            self.neighbours.retain(|key, _| key.0 != index);
            self.purge(|route| route.uses_interface(index));
        } else if before.up != up {
            self.set_paths_alive(index, up, &[Family::Ipv4, Family::Ipv6]);
        }
        if !(up && carrier) {
            let uses_link = |object: &Object| matches!(object, Object::Single(target) if target.uses_interface(index));
            let ids: Vec<u32> =
                self.objects.iter().filter(|own| uses_link(own.1)).map(|own| *own.0).collect();
            ids.into_iter().for_each(|id| self.remove_object(id));
        }
        // The kernel may have set or cleared the flags of the link's paths.
        self.doubts[Family::Ipv4 as usize] |=
            self.rib.kernel_routes().any(|route| route.unflagged.contains(&index));
        if carrier && !before.carrier {
            // On a link without an address, a path that seemed dead may only have lacked this.
            self.doubts[Family::Ipv4 as usize] |=
                self.rib.kernel_routes().any(|route| route.dead.contains(&index));
            self.purged = true;
        }
        // The MTUs of IPv6 routes follow their link's, and its IPv6 paths die below 1,280 bytes.
        if !deleted && (mtu != Some(before.mtu) || carrier != before.carrier) {
            self.doubt_ipv6_on(index);
        }
    }

    /// For when IPv6 has changed on a link in a way that spares plain routes, or announces their end.
    pub fn doubt_ipv6_on(&mut self, index: u32) {
        let has_mtu =
            |route: &KernelRoute| route.target.paths().iter().any(|path| path.mtu.is_some());
        self.doubts[Family::Ipv6 as usize] |= self
            .rib
            .kernel_routes()
            .any(|route| route.uses_interface(index) && (route.shares_flows || has_mtu(route)));
    }

    fn set_address(&mut self, present: bool, index: u32, own: OwnAddress) {
        let is_same = |known: &(u32, OwnAddress)| {
            (known.0, known.1.address, known.1.length) == (index, own.address, own.length)
        };
        match (present, self.addresses.iter().position(is_same)) {
            (true, Some(position)) => return self.addresses[position].1 = own,
            (true, None) => self.addresses.push((index, own)),
            (false, Some(position)) => _ = self.addresses.remove(position),
            (false, None) => return,
        }
        if own.address.is_ipv6() {
            // It may show that IPv6 has been switched on or off there.
            self.changed_links.insert(index);
            return;
        }
        if !self.addresses.iter().any(|known| known.1.address == own.address) {
            // The address may still count as local by a route, in which case its routes stay.
            let has_gateway = |route: &KernelRoute| {
                route.target.paths().iter().any(|path| path.gateway.is_some())
            };
            self.doubts[Family::Ipv4 as usize] |= self
                .rib
                .kernel_routes()
                .any(|route| route.source == Some(own.address) && has_gateway(route));
            self.purge(|route| route.source == Some(own.address));
        }
        let is_up = self.links.get(&index).is_some_and(|link| link.up);
        if (present && is_up)
            || !self.addresses.iter().any(|known| known.0 == index && known.1.address.is_ipv4())
        {
            self.set_paths_alive(index, present, &[Family::Ipv4]);
            self.export_harm.reset_links.extend((!present).then_some(index));
        }
    }

    /// Kills or revives the paths by one interface. A route goes once all its paths are dead.
    fn set_paths_alive(&mut self, index: u32, alive: bool, families: &[Family]) {
        let is_affected = |route: &KernelRoute| match alive {
            true => route.dead.contains(&index),
            false => route.target.uses_interface(index) || route.interface == Some(index),
        };
        let Self { rib, doubts, purged, .. } = self;
        rib.rework(is_affected, |all, family| {
            if !families.contains(&family) {
                return;
            }
            *purged = true;
            let has_siblings = all.iter().filter(|own| own.route.shares_flows).count() > 1;
            all.retain_mut(|own| {
                if !is_affected(&own.route) {
                    return true;
                }
                let joined = own.route.shares_flows && has_siblings;
                doubts[family as usize] |= joined || own.route.is_multipath();
                let others = own.route.dead.iter().copied().filter(|&dead| dead != index);
                let dead: Box<[u32]> = others.chain((!alive).then_some(index)).collect();
                let lives = own
                    .route
                    .target
                    .paths()
                    .iter()
                    .any(|path| !dead.contains(&path.device.interface().unwrap_or(0)));
                own.route = Arc::new(KernelRoute { dead, ..KernelRoute::clone(&own.route) });
                lives || joined
            });
        });
    }

    fn purge(&mut self, is_gone: impl Fn(&KernelRoute) -> bool) {
        self.rib.rework(&is_gone, |all, _| {
            all.retain(|own| !is_gone(&own.route));
            self.purged = true;
        });
    }

    /// An object takes its routes with it, and leaves its groups. A group goes with its last member.
    fn remove_object(&mut self, id: u32) {
        self.objects.remove(&id);
        self.purge(|route| matches!(*route.target, Target::Object { id: own, .. } if own == id));
        let mut emptied = Vec::new();
        for (&group, object) in &mut self.objects {
            if let Object::Group { members, .. } = object {
                members.retain(|member| member.0 != id);
                emptied.extend(members.is_empty().then_some(group));
            }
        }
        emptied.into_iter().for_each(|group| self.remove_object(group));
    }

    fn set_neighbour(&mut self, key: LinkAddress, entry: Option<KernelNeighbour>) {
        let before = match entry {
            Some(entry) => self.neighbours.insert(key, entry),
            None => self.neighbours.remove(&key),
        };
        let usable = entry.and_then(|entry| entry.usable);
        let has_failed =
            |entry: Option<KernelNeighbour>| entry.is_some_and(|entry| entry.has_failed());
        if before.and_then(|entry| entry.usable) != usable
            || has_failed(before) != has_failed(entry)
        {
            self.neighbour_changes.push((key, usable));
        }
    }

    /// The kernel does not announce that it has begun to check a stale neighbour.
    pub fn note_check(&mut self, key: LinkAddress) {
        if let Some(&entry @ KernelNeighbour { state: libc::NUD_STALE, .. }) =
            self.neighbours.get(&key)
        {
            let usable =
                entry.usable.map(|own| Neighbour { state: NeighbourState::Probing, ..own });
            self.set_neighbour(
                key,
                Some(KernelNeighbour { state: libc::NUD_DELAY, usable, ..entry }),
            );
        }
    }
}
