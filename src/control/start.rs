//! Starting a live forwarder, in the place of the kernel or of another.

use std::ops::Bound;
use std::sync::Arc;
use std::time::Instant;

use itertools::Itertools;

use super::claims::Claims;
use super::discovery::Discovery;
use super::events::Link;
use super::export::{Export, ExportSocket};
use super::guard::Scope;
use super::handover::{Handover, PreparedGuard};
use super::icmp_errors::IcmpErrors;
use super::kernel::Kernel;
use super::load::{MergedRoutes, set_loaded_hop};
use super::mirror::Mirror;
use super::ports::Ports;
use super::rib::{Edit, PendingLoad};
use super::roster::Roster;
use super::routes::EXPORT_PROTOCOLS;
use super::sources::Sources;
use super::static_routes::RouteSource;
use super::thread::{Control, KernelSide};
use crate::addr::Prefix;
use crate::cpu::least_used_cores;
use crate::error::{Place, Result};
use crate::forward::{Change, NewIpPort, Publisher, Tables, Tap, WorkerSetup, Workers};
use crate::lookup::{BuildOptions, Fib};
use crate::port::{Port, PortOpener, PortSpec, Waker};
use crate::rib::{NextHop, Routes, Update};

/// The running router whose place this one takes.
pub(crate) struct Predecessor {
    pub ports: Vec<String>,
    /// The number that marks its routes in the kernel's table.
    pub protocol: Option<u8>,
    /// Ends its forwarding, and returns the kernel's stamp up to which it took frames, or `None`
    /// if it had ended already. It fails if that router may still be forwarding.
    pub relieve: Box<dyn FnOnce() -> Result<Option<u64>>>,
}

/// The static routes that a router starts with.
#[derive(Default)]
pub(crate) struct FirstRoutes {
    pub loaded: Routes,
    pub source: RouteSource,
    /// What `ctl` has added or withdrawn since they were loaded.
    pub changes: Vec<(Prefix, Option<NextHop>)>,
}

pub(crate) struct RouterSetup {
    /// By id.
    pub ports: Vec<(Port, NewIpPort)>,
    /// What was asked for: the names of `ports`, and any patterns.
    pub wanted: Vec<PortSpec>,
    pub opener: PortOpener,
    pub predecessor: Option<Predecessor>,
    /// The workers' cores are only a count, and may be changed for some that are free.
    pub any_cores: bool,
    pub routes: FirstRoutes,
    pub engine: BuildOptions,
    pub workers: WorkerSetup,
    pub taps: Vec<Tap>,
    /// It neither follows nor touches the kernel.
    pub standalone: bool,
    /// It forwards whatever policy the kernel has.
    pub bypass_policy: bool,
}

/// What a router has of the kernel before it has tables.
pub(super) struct KernelAccess {
    kernel: Kernel,
    claims: Claims,
    export: ExportSocket,
}

/// How well the routes that the kernel has under some protocol number suit a new router. A router
/// that was killed leaves its routes, and only its successor should remove them.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Leftovers {
    ByOurPorts,
    ByNoInterface,
    None,
    ByOtherInterfaces,
}

impl Leftovers {
    fn of(protocol: u8, mirror: &Mirror, setup: &RouterSetup) -> Self {
        let is_ours = |&index: &u32| {
            let name = mirror.links.get(&index).map(Link::display_name);
            let mut interfaces = setup.ports.iter().filter_map(|(port, _)| port.interface.as_ref());
            interfaces.any(|interface| interface.index == index)
                || name.is_some_and(|name| setup.wanted.iter().any(|spec| spec.matches(&name)))
        };
        match mirror.export_interfaces.get(&protocol) {
            None => Self::None,
            Some(interfaces) if interfaces.is_empty() => Self::ByNoInterface,
            Some(interfaces) if interfaces.iter().any(is_ours) => Self::ByOurPorts,
            Some(_) => Self::ByOtherInterfaces,
        }
    }
}

impl KernelAccess {
    fn open(mirror: &mut Mirror, setup: &RouterSetup) -> Result<Self> {
        let predecessor = setup.predecessor.as_ref();
        let mut claims = Claims::new(predecessor.map(|last| last.ports.clone()));
        let inherited = predecessor.and_then(|last| last.protocol);
        if let Some(protocol) = inherited.filter(|protocol| EXPORT_PROTOCOLS.contains(protocol)) {
            claims.inherit_protocol(protocol);
            return Self::read_kernel(mirror, claims, protocol);
        }
        let highest = claims.claim_protocol(EXPORT_PROTOCOLS.rev())?;
        let mut access = Self::read_kernel(mirror, claims, highest)?;
        let ranked = EXPORT_PROTOCOLS
            .rev()
            .sorted_by_key(|&protocol| Leftovers::of(protocol, mirror, setup));
        match access.claims.claim_protocol(ranked)? {
            best if best == highest => Ok(access),
            best => Self::read_kernel(mirror, access.claims, best),
        }
    }

    /// The mirror leaves out the routes of our `protocol`.
    fn read_kernel(mirror: &mut Mirror, claims: Claims, protocol: u8) -> Result<Self> {
        *mirror = Mirror { export_protocol: Some(protocol), ..Mirror::default() };
        let opened = ExportSocket::open(protocol).and_then(|export| {
            Ok((Kernel::start(mirror, export.id, export.batches.clone())?, export))
        });
        let (kernel, export) = opened.at("cannot read the kernel's tables")?;
        Ok(Self { kernel, claims, export })
    }
}

fn leftover_warnings(mirror: &Mirror) -> Vec<String> {
    let others = mirror.export_interfaces.keys().copied();
    let orphaned = others.filter(|&protocol| {
        Some(protocol) != mirror.export_protocol && Claims::is_protocol_free(protocol)
    });
    let warning = |protocol| {
        format!(
            "the static routes of another fibline, which was killed, stay in force until it starts \
             again; `ip -4 route flush proto {protocol}; ip -6 route flush proto {protocol}` removes them"
        )
    };
    orphaned.map(warning).collect()
}

/// Puts the static routes in force, and builds both copies of the tables.
fn build_tables(
    sources: &mut Sources,
    routes: FirstRoutes,
    engine: &BuildOptions,
) -> Result<Publisher> {
    let mut load = PendingLoad::default();
    for (id, next_hop) in routes.loaded.hops_in_use() {
        set_loaded_hop(&mut load.routes, id, sources.acquire(next_hop));
    }
    load.routes.loaded = Arc::new(routes.loaded);
    let mut merged = MergedRoutes::of_static(&load.routes);
    let rib = &mut sources.mirror.rib;
    rib.best_routes_from(Bound::Unbounded).for_each(|route| merged.add(route));
    // Building an engine from all its routes is quicker than adding them one by one.
    rib.edits.retain(|edit| matches!(edit, Edit::Define(..)));
    rib.touched.clear();
    rib.pending_load = Some(load);
    rib.commit_load(&merged.routes, merged.conflicts);
    for (prefix, next_hop) in &routes.changes {
        let target = next_hop.as_ref().map(|next_hop| Arc::new(sources.target_of(next_hop)));
        sources.mirror.rib.set_static(prefix, target);
    }
    let mut changes = Vec::new();
    sources.collect(&mut changes);
    let lowest = merged.routes.iter().unique_by(|&(_, hop)| hop);
    let lowest = lowest.map(|(prefix, hop)| Change::Route(Update { prefix, hop: Some(hop) }));
    let definitions = changes.iter().filter(|change| matches!(change, Change::Adjacency(..)));
    sources.warn_of_strays(&definitions.cloned().chain(lowest).collect_vec());
    Publisher::new(|| {
        let mut tables = Tables::new(Fib::build(&merged.routes, engine)?);
        changes.iter().try_for_each(|change| tables.change(change))?;
        Ok(tables)
    })
}

impl Control {
    /// Returns once the workers forward. If it fails, it leaves the machine as it was.
    pub fn start(setup: RouterSetup) -> Result<Self> {
        let mut mirror = Mirror::default();
        let access = (!setup.standalone).then(|| KernelAccess::open(&mut mirror, &setup));
        Self::start_from(setup, mirror, access.transpose()?)
    }

    /// Without `access`, only the caller changes the mirror.
    pub(super) fn start_from(
        setup: RouterSetup,
        mirror: Mirror,
        mut access: Option<KernelAccess>,
    ) -> Result<Self> {
        let RouterSetup {
            mut ports,
            wanted,
            opener,
            predecessor,
            any_cores,
            routes,
            engine,
            mut workers,
            taps,
            standalone,
            bypass_policy,
        } = setup;
        let mut queues: Vec<Vec<_>> = workers.options.cores.iter().map(|_| Vec::new()).collect();
        for (id, (port, _)) in (0..).zip(&mut ports) {
            let each = queues.iter_mut().zip(port.queues.drain(..));
            each.for_each(|(of_worker, queues)| of_worker.push((id, queues)));
            if let Some(access) = access.as_mut().filter(|_| port.is_open) {
                access.claims.claim_port(port)?;
            }
        }
        let mut ports = Ports::new(ports, &mirror, !standalone)?;
        ports.are_predecessors = predecessor.is_some();
        let mut sources = Sources::new(mirror, ports);
        sources.warnings = leftover_warnings(&sources.mirror);
        let prepared = access.as_ref().map(|_| PreparedGuard::new(&mut sources)).transpose()?;
        workers.gate = prepared.as_ref().map(|prepared| prepared.gate.clone());
        sources.awaits_ports = wanted.iter().any(PortSpec::is_pattern);
        let roster = Roster::new(opener, wanted);
        let added = routes.changes.iter().filter_map(|(_, next_hop)| next_hop.as_ref());
        let next_hops = routes.loaded.hops_in_use().map(|(_, next_hop)| next_hop).chain(added);
        for name in roster.awaited_by(next_hops, &sources) {
            sources.ports.reserve(&name, None);
        }
        let route_source = routes.source;
        let publisher = build_tables(&mut sources, routes, &engine)?;
        if any_cores {
            workers.options.cores = least_used_cores(workers.options.cores.len());
        }
        let cores = workers.options.cores.clone();
        let workers = Workers::start(workers, &publisher.active, queues, taps)?;
        let waker = Arc::new(Waker::new()?);
        let mut export_socket = None;
        let kernel =
            access.zip(prepared).map(|(KernelAccess { kernel, claims, export }, prepared)| {
                let handover = Handover::start(
                    prepared,
                    claims,
                    &sources,
                    &workers,
                    waker.clone(),
                    bypass_policy,
                )?;
                export_socket = Some(export);
                Result::Ok(KernelSide { kernel, handover, export: None, errors: IcmpErrors::new() })
            });
        let mut control = Self {
            kernel: kernel.transpose()?,
            workers,
            cores,
            has_predecessor: predecessor.is_some(),
            is_relieved: false,
            is_starting: true,
            news: roster.opener.news.clone(),
            roster,
            sources,
            waker,
            discovery: Discovery::default(),
            next_ageing: Instant::now(),
            publisher,
            scope: Scope::Table,
            route_source,
            route_serial: 0,
        };
        control.take_the_traffic(predecessor, export_socket).map(|()| control)
    }

    /// The kernel or the last router has forwarded while the tables were built.
    fn take_the_traffic(
        &mut self,
        predecessor: Option<Predecessor>,
        export: Option<ExportSocket>,
    ) -> Result<()> {
        self.sources.mirror.changed = true;
        self.attend_to_all()?;
        self.sources.awaits_ports = false;
        let names = self.port_names();
        let idle = self
            .roster
            .wanted
            .iter()
            .filter(|spec| spec.is_pattern() && !names.iter().any(|name| spec.matches(name)));
        self.sources
            .warnings
            .extend(idle.map(|spec| format!("no interface matches {} yet", spec.name)));
        // The last router's routes in the kernel stay its own until it has been relieved.
        if let Some(predecessor) = predecessor {
            self.is_starting = false;
            self.succeed(predecessor)?;
        }
        if let Some((side, socket)) = self.kernel.as_mut().zip(export) {
            let has_leftovers = self.sources.mirror.has_exported_routes || self.has_predecessor;
            side.export = Some(Export::start(socket, has_leftovers)?);
        }
        let receipt = self.export_all();
        while !receipt.is_ready() {
            self.step_within(Self::BRIEF_WAIT)?;
        }
        self.is_starting = false;
        self.attend_to_all()
    }

    /// Both routers get every frame. The kernel's stamp on it decides which of them forwards it.
    fn succeed(&mut self, predecessor: Predecessor) -> Result<()> {
        // All that takes time is done while the other still forwards.
        self.settle()?;
        self.workers.pause(true)?;
        let since = (predecessor.relieve)()?
            .map_or(self.workers.now(), |stamp| self.workers.time_of(stamp));
        let ports = &mut self.sources.ports;
        ports
            .all
            .iter_mut()
            .filter_map(|port| port.guarded_since.as_mut())
            .for_each(|time| *time = since);
        ports.are_predecessors = false;
        self.kernel.iter_mut().for_each(|side| side.handover.claims.inherited = None);
        self.sources.mirror.changed = true;
        self.settle()?;
        self.workers.pause(false)
    }
}
