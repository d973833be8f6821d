//! The thread that writes static routes into the kernel's table.

use std::collections::BTreeMap;
use std::io;
use std::mem::offset_of;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Bound;
use std::sync::Arc;

use crossbeam::channel::{Receiver, Sender};
use foldhash::{HashMap, HashSet};
use itertools::Itertools;
use linux_raw_sys::netlink::{ndmsg, rtmsg};
use pnet_base::MacAddr;

use super::requests::{self, FixedNeighbour, MetricSlot};
use super::socket::ExportSocket;
use crate::addr::{Address, Family, Prefix};
use crate::control::mirror::{Event, decode};
use crate::control::netlink::{AnswerState, Netlink, NetlinkMessage, field, header_for};
use crate::control::rib::{KernelRoute, RouteEvent, RouteRank, StaticRoutes, export_metric};
use crate::cpu::lower_priority;
use crate::forward::{Target, TargetPath};
use crate::hash::hash_bytes;
use crate::incident::Incident;
use crate::rib::HopId;
use crate::wire::DropReason;

/// A table is sent in batches of about this size, and single routes go between two batches.
const BATCH_BYTES: usize = 8192;
const HIGHEST_WEIGHT: u32 = 256;
/// Made-up IPv4 gateways lie in 169.254.192.0/18.
const FIRST_IPV4_GATEWAY: Ipv4Addr = Ipv4Addr::new(169, 254, 192, 0);
const IPV4_GATEWAYS: u32 = 1 << 14;
/// Made-up IPv6 gateways end in the MAC address.
const IPV6_GATEWAY_PREFIX: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0xfb, 0, 0, 0);

/// The targets of static routes, with the kernel's interfaces in the place of ports.
pub(super) type KernelTargets = HashMap<HopId, Target>;

pub(super) enum Task {
    One {
        prefix: Prefix,
        target: Option<Target>,
    },
    All {
        routes: StaticRoutes,
        targets: KernelTargets,
        removes_others: bool,
    },
    /// The kernel's routes may differ from those that were written, so the next table reads them.
    Resync,
}

pub(super) struct ExportJob {
    pub task: Task,
    /// It gets a warning if the job fails, and is dropped when the job ends.
    pub done: Sender<String>,
}

/// A whole table that is being written, or waits to be.
struct TableJob {
    routes: StaticRoutes,
    targets: KernelTargets,
    removes_others: bool,
    /// With those of the queued tables that this one has replaced.
    waiters: Vec<Sender<String>>,
    /// The prefixes that later single-route jobs have written. This job skips them.
    superseded: HashSet<Prefix>,
}

pub(super) struct Writer {
    socket: ExportSocket,
    jobs: Receiver<ExportJob>,
    next_table: Option<TableJob>,
    /// What the kernel has been given. Reading that back would pass over its whole table, and an
    /// IPv6 dump starts counting again after each change.
    written: BTreeMap<Prefix, Arc<Target>>,
    needs_resync: bool,
    gateways: HashMap<FixedNeighbour, MacAddr>,
    /// Those of `gateways` that the kernel has been given since the last table began.
    written_gateways: HashSet<FixedNeighbour>,
    /// No IPv6 route of ours has more paths.
    most_ipv6_paths: usize,
    batch: Vec<u8>,
    /// About the first route that the kernel has refused in the job at hand.
    warning: Option<String>,
}

impl Writer {
    pub fn new(socket: ExportSocket, jobs: Receiver<ExportJob>) -> Self {
        Self {
            socket,
            jobs,
            next_table: None,
            written: BTreeMap::new(),
            needs_resync: false,
            gateways: HashMap::default(),
            written_gateways: HashSet::default(),
            most_ipv6_paths: 1,
            batch: Vec::new(),
            warning: None,
        }
    }

    /// Returns when no more jobs can come.
    pub fn run(mut self) {
        lower_priority();
        while let Ok(job) = self.jobs.recv() {
            self.accept(job);
            while let Some(mut table) = self.next_table.take() {
                let written = self.write_table(&mut table);
                self.finish(written, &table.waiters);
            }
        }
    }

    fn finish(&mut self, written: io::Result<()>, waiters: &[Sender<String>]) {
        let failure = written.err().map(|error| format!("cannot give the kernel routes: {error}"));
        if let Some(warning) = self.warning.take().or(failure) {
            self.needs_resync = true;
            Incident::ExportFailed.report(&warning);
            // Nobody waits for a table that is only being restored.
            waiters.iter().for_each(|waiter| _ = waiter.send(warning.clone()));
        }
    }

    /// Writes a single route at once and returns its prefix, or puts a table in line.
    fn accept(&mut self, ExportJob { task, done }: ExportJob) -> Option<Prefix> {
        match task {
            Task::One { prefix, target } => {
                let of_table = self.warning.take();
                match target.map(|target| self.for_family(&target, prefix.family())) {
                    Some(target) => {
                        self.replace(&prefix, &target);
                        self.written.insert(prefix.clone(), Arc::new(target));
                    }
                    None => {
                        self.delete(&prefix, MetricSlot::Main);
                        self.written.remove(&prefix);
                    }
                }
                let written = self.flush();
                self.finish(written, &[done]);
                self.warning = of_table;
                if let Some(table) = &mut self.next_table {
                    table.superseded.insert(prefix.clone());
                }
                Some(prefix)
            }
            Task::Resync => {
                self.needs_resync = true;
                None
            }
            Task::All { routes, targets, removes_others } => {
                let mut waiters = self.next_table.take().map_or(Vec::new(), |table| table.waiters);
                waiters.push(done);
                let superseded = HashSet::default();
                self.next_table =
                    Some(TableJob { routes, targets, removes_others, waiters, superseded });
                None
            }
        }
    }

    /// Between two batches of a table, lets the jobs that have come go first.
    fn flush_and_yield(&mut self, superseded: &mut HashSet<Prefix>) -> io::Result<()> {
        self.flush()?;
        while let Ok(job) = self.jobs.try_recv() {
            superseded.extend(self.accept(job));
        }
        Ok(())
    }

    fn write_table(&mut self, table: &mut TableJob) -> io::Result<()> {
        let TableJob { routes, targets, removes_others, superseded, .. } = table;
        self.written_gateways.clear();
        let mut present = std::mem::take(&mut self.written);
        self.written.extend(superseded.iter().filter_map(|prefix| present.remove_entry(prefix)));
        if std::mem::take(&mut self.needs_resync) {
            present = self.read_routes(superseded)?;
        }
        let mut by_family = HashMap::default();
        let ip_routes = routes.iter_from(Bound::Unbounded);
        for (prefix, hop) in ip_routes.take_while(|(prefix, _)| prefix.address().is_some()) {
            let family = prefix.family();
            let Some(target) = targets.get(&hop.id) else { continue };
            let target = by_family
                .entry((hop.id, family))
                .or_insert_with(|| Arc::new(self.for_family(target, family)));
            match present.remove(&prefix) {
                _ if superseded.contains(&prefix) => continue,
                Some(old) if old == *target => {}
                Some(_) => self.replace(&prefix, target),
                None => self.add(&prefix, target, MetricSlot::Main),
            }
            self.written.insert(prefix, target.clone());
            if self.batch.len() >= BATCH_BYTES {
                self.flush_and_yield(superseded)?;
            }
        }
        for (prefix, target) in present {
            match removes_others {
                _ if superseded.contains(&prefix) => {}
                true => self.delete(&prefix, MetricSlot::Main),
                false => _ = self.written.insert(prefix, target),
            }
            if self.batch.len() >= BATCH_BYTES {
                self.flush_and_yield(superseded)?;
            }
        }
        if *removes_others && superseded.is_empty() {
            self.remove_unused_gateways()?;
        }
        self.flush()
    }

    /// The kernel's routes of our protocol. A spare that a killed router left is removed.
    fn read_routes(
        &mut self,
        superseded: &mut HashSet<Prefix>,
    ) -> io::Result<BTreeMap<Prefix, Arc<Target>>> {
        let mut dumps = Netlink::open(&[])?;
        dumps.filter_dumps()?;
        let (mut present, mut spares) = (BTreeMap::new(), Vec::new());
        let mut targets = HashSet::<Arc<Target>>::default();
        let protocol = self.socket.protocol;
        let mut most_ipv6_paths = 1;
        for family in [libc::AF_INET, libc::AF_INET6] {
            let mut header = header_for::<rtmsg>(family);
            header[offset_of!(rtmsg, rtm_protocol)] = protocol;
            dumps.begin_dump(libc::RTM_GETROUTE, &header)?;
            let mut note = |message: NetlinkMessage| {
                if field::<u8>(message.body, offset_of!(rtmsg, rtm_protocol)) != protocol {
                    return;
                }
                let Some(Event::Route { route: event, .. }) = decode(message) else { return };
                most_ipv6_paths = most_ipv6_paths.max(event.routes.len());
                let metric = export_metric(event.prefix.family());
                let spare = RouteRank::Main(metric + MetricSlot::Spare as u32);
                let target = match &event.routes[..] {
                    [first, ..] if first.rank == spare => return spares.push(event.prefix),
                    [only] => only.target.clone(),
                    paths => Arc::new(Target::Paths(
                        paths.iter().flat_map(|route| route.target.paths()).cloned().collect(),
                    )),
                };
                targets.insert(target.clone());
                present.extend(targets.get(&target).map(|shared| (event.prefix, shared.clone())));
            };
            while dumps.read_answer(&mut note)? == AnswerState::Unfinished {
                self.flush_and_yield(superseded)?;
            }
        }
        self.most_ipv6_paths = self.most_ipv6_paths.max(most_ipv6_paths);
        spares.iter().for_each(|prefix| self.delete(prefix, MetricSlot::Spare));
        Ok(present)
    }

    fn remove_unused_gateways(&mut self) -> io::Result<()> {
        let protocol = self.socket.protocol;
        let exported = |message: NetlinkMessage| match decode(message)? {
            Event::Neighbour { key: (interface, address), protocol: marked, .. } => {
                (marked == protocol).then_some(FixedNeighbour { interface, address })
            }
            _ => None,
        };
        let present =
            Netlink::open(&[])?.dump(libc::RTM_GETNEIGH, &[0; size_of::<ndmsg>()], exported)?;
        let unused = present.into_iter().filter(|gateway| !self.written_gateways.contains(gateway));
        self.batch.extend(unused.flat_map(requests::delete_neighbour));
        self.gateways.retain(|gateway, _| self.written_gateways.contains(gateway));
        Ok(())
    }

    fn add(&mut self, prefix: &Prefix, target: &Target, slot: MetricSlot) {
        self.batch.extend(requests::add_route(prefix, target, self.socket.protocol, slot));
    }

    fn delete(&mut self, prefix: &Prefix, slot: MetricSlot) {
        let protocol = self.socket.protocol;
        self.batch.extend(requests::delete_route(prefix, protocol, slot, self.most_ipv6_paths));
    }

    /// The prefix has a route of ours at every moment, if it had one before.
    fn replace(&mut self, prefix: &Prefix, target: &Target) {
        self.add(prefix, target, MetricSlot::Spare);
        self.delete(prefix, MetricSlot::Main);
        self.add(prefix, target, MetricSlot::Main);
        self.delete(prefix, MetricSlot::Spare);
    }

    /// A route that the kernel refuses becomes a blackhole there, so that its packets take no other.
    fn flush(&mut self) -> io::Result<()> {
        const BLACKHOLE: Target = Target::Drop(DropReason::Blackhole);
        while !self.batch.is_empty() {
            let mut refused = Vec::new();
            self.socket.count_batch();
            let batch = std::mem::take(&mut self.batch);
            let sent = self.socket.netlink.send_each(&batch, |error, request| {
                if let Some(Event::Route { present: true, route }) = decode(request) {
                    refused.push((error, route));
                }
            });
            self.socket.count_batch();
            sent?;
            for (error, RouteEvent { prefix, routes, .. }) in refused {
                let family = prefix.family();
                let is_main =
                    |route: &&KernelRoute| route.rank == RouteRank::Main(export_metric(family));
                let Some(route) = routes.first().filter(is_main) else { continue };
                // For IPv4, this error means that an identical route is there already.
                if error.kind() == io::ErrorKind::AlreadyExists && family == Family::Ipv4 {
                    continue;
                }
                self.warning.get_or_insert_with(|| {
                    format!(
                        "the kernel refuses the route to {prefix} ({error}), so it holds only while \
                         fibline forwards"
                    )
                });
                if *route.target != BLACKHOLE {
                    self.add(&prefix, &BLACKHOLE, MetricSlot::Main);
                }
            }
        }
        Ok(())
    }

    /// Reduces `target` to what a route of this family can hold, exactly as a dump would show it.
    fn for_family(&mut self, target: &Target, family: Family) -> Target {
        let Target::Paths(paths) = target else { return target.clone() };
        let heaviest = paths.iter().map(|path| path.weight).fold(HIGHEST_WEIGHT, u32::max);
        let mut convert = |path: &TargetPath| {
            let usable = |gateway: &IpAddr| family == Family::Ipv4 || gateway.is_ipv6();
            let gateway = match (path.lladdr, path.device.interface()) {
                (Some(mac), Some(interface)) => Some(self.gateway_for(interface, mac, family)),
                _ => path.gateway.and_then(|gateway| gateway.ip()).filter(usable),
            };
            TargetPath {
                device: path.device,
                gateway: gateway.map(Address::from),
                lladdr: None,
                weight: (path.weight * HIGHEST_WEIGHT / heaviest).max(1),
                mtu: path.mtu.filter(|&mtu| mtu > 0),
            }
        };
        let converted = paths.iter().map(&mut convert);
        let mut paths = converted.unique_by(|path| (path.device, path.gateway)).collect_vec();
        // IPv6 shares flows only among gateways.
        if family == Family::Ipv6 {
            match paths.iter().any(|path| path.gateway.is_some()) {
                true => paths.retain(|path| path.gateway.is_some()),
                false => paths.truncate(1),
            }
            self.most_ipv6_paths = self.most_ipv6_paths.max(paths.len());
        }
        if let [only] = &mut paths[..] {
            only.weight = 1;
        }
        Target::Paths(paths.into())
    }

    /// A made-up gateway address, for which the batch adds a permanent neighbour with this MAC.
    fn gateway_for(&mut self, interface: u32, mac: MacAddr, family: Family) -> IpAddr {
        let [a, b, c, d, e, f] = mac.octets();
        let number = u64::from_be_bytes([0, 0, a, b, c, d, e, f]);
        let candidate = |attempt: u32| {
            let place = (hash_bytes(0, &mac.octets()) as u32).wrapping_add(attempt) % IPV4_GATEWAYS;
            let address = match family {
                Family::Ipv4 => Ipv4Addr::from(FIRST_IPV4_GATEWAY.to_bits() + place).into(),
                _ => Ipv6Addr::from(IPV6_GATEWAY_PREFIX.to_bits() + u128::from(number)).into(),
            };
            FixedNeighbour { interface, address }
        };
        let is_free = |gateway: &FixedNeighbour| {
            self.gateways.get(gateway).is_none_or(|&holder| holder == mac)
        };
        let Some(gateway) = (0..IPV4_GATEWAYS).map(candidate).find(is_free) else {
            // The kernel refuses this gateway, and so the route.
            return Ipv4Addr::BROADCAST.into();
        };
        self.gateways.insert(gateway, mac);
        if self.written_gateways.insert(gateway) {
            self.batch.extend(requests::add_neighbour(gateway, mac, self.socket.protocol));
        }
        gateway.address
    }
}
