//! Starting a live forwarder, in the place of the kernel or of another.

use std::sync::Arc;
use std::time::Instant;

use super::discovery::Discovery;
use super::handover::Handover;
use super::kernel::Kernel;
use super::mirror::Mirror;
use super::ports::Ports;
use super::roster::Roster;
use super::sources::Sources;
use super::thread::{Control, FLIP_RETRY};
use crate::cpu::least_used_cores;
use crate::error::{Place, Result};
use crate::forward::{Change, NewIpPort, Publisher, Tables, Tap, WorkerSetup, Workers};
use crate::lookup::{BuildOptions, Fib};
use crate::port::{Port, PortOpener, PortSpec, Waker};
use crate::rib::Routes;

/// The running router whose place this one takes.
pub(crate) struct Predecessor {
    pub ports: Vec<String>,
    /// Ends its forwarding, and returns the kernel's stamp up to which it took frames, or `None`
    /// if it had ended already. It fails if that router may still be forwarding.
    pub relieve: Box<dyn FnOnce() -> Result<Option<u64>>>,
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
    pub routes: Routes,
    pub engine: BuildOptions,
    pub workers: WorkerSetup,
    pub taps: Vec<Tap>,
    /// It neither follows nor touches the kernel.
    pub standalone: bool,
    /// It forwards whatever policy the kernel has.
    pub bypass_policy: bool,
}

impl Control {
    /// Returns once the workers forward. If it fails, it leaves the machine as it was.
    pub fn start(setup: RouterSetup) -> Result<Self> {
        let mut mirror = Mirror::default();
        let kernel = (!setup.standalone).then(|| Kernel::start(&mut mirror)).transpose();
        Self::start_from(setup, mirror, kernel.at("cannot read the kernel's tables")?)
    }

    /// Without a `kernel`, only the caller changes the mirror.
    pub(super) fn start_from(
        setup: RouterSetup,
        mirror: Mirror,
        kernel: Option<Kernel>,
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
            each.for_each(|(own, queues)| own.push((id, queues)));
        }
        let ports = Ports::new(ports, &mirror, !standalone)?;
        let mut sources = Sources::new(mirror, ports);
        let waker = Arc::new(Waker::new()?);
        let inherited = predecessor.as_ref().map_or(&[][..], |own| &own.ports);
        let handover = kernel
            .as_ref()
            .map(|_| Handover::new(&mut sources, inherited.into(), bypass_policy, waker.clone()))
            .transpose()?;
        sources.awaits_ports = wanted.iter().any(PortSpec::is_pattern);
        let roster = Roster::new(opener, wanted);
        for name in roster.awaited_by(&routes, &sources) {
            sources.ports.reserve(&name, None);
        }
        sources.mirror.rib.change_ours(sources.replacement(&routes));
        drop(routes);

        // Building an engine from all its routes is quicker than adding them one by one.
        let mut changes = Vec::new();
        let mut first = Routes::new();
        sources.collect(&mut changes);
        for change in changes.extract_if(.., |change| matches!(change, Change::Route(_))) {
            if let Change::Route(update) = change {
                first.apply(&update);
            }
        }
        let publisher = Publisher::new(|| {
            let mut tables = Tables::new(Fib::build(&first, &engine)?);
            changes.iter().try_for_each(|change| tables.change(change))?;
            Ok(tables)
        })?;
        if any_cores {
            workers.options.cores = least_used_cores(workers.options.cores.len());
        }
        let mut control = Self {
            cores: workers.options.cores.clone(),
            has_predecessor: predecessor.is_some(),
            news: roster.opener.news.clone(),
            roster,
            workers: Workers::start(workers, &publisher.active, queues, taps)?,
            sources,
            waker,
            kernel: kernel.zip(handover),
            discovery: Discovery::default(),
            next_ageing: Instant::now(),
            publisher,
        };
        // The kernel has forwarded while the tables were built, and goes on until this moment.
        control.attend_to_all()?;
        control.sources.awaits_ports = false;
        let names = control.port_names();
        let idle = control
            .roster
            .wanted
            .iter()
            .filter(|spec| !names.iter().any(|name| spec.matches(name)));
        control
            .sources
            .warnings
            .extend(idle.map(|spec| format!("no interface matches {} yet", spec.name)));
        predecessor.map_or(Ok(()), |own| control.succeed(own))?;
        control.settle().map(|()| control)
    }

    /// Both routers get every frame. The kernel's stamp on it decides which of them forwards it.
    fn succeed(&mut self, predecessor: Predecessor) -> Result<()> {
        if let Some((_, handover)) = &mut self.kernel {
            handover.take_over(&mut self.sources, || 0);
        }
        let ports = self.sources.ports.all.iter_mut();
        let guarded: Vec<bool> = ports.map(|own| own.guarded_since.take().is_some()).collect();
        // All that takes time is done while the other still forwards.
        self.sources.collect(&mut self.publisher.pending);
        while !self.publisher.is_settled() && self.is_forwarding() {
            self.flip();
            std::thread::sleep(FLIP_RETRY);
        }
        self.publisher.stage();
        self.workers.pause(true)?;
        let since = (predecessor.relieve)()?
            .map_or(self.workers.now(), |stamp| self.workers.time_of(stamp));
        for (own, is_guarded) in self.sources.ports.all.iter_mut().zip(guarded) {
            own.guarded_since = is_guarded.then_some(since);
        }
        self.sources.mirror.changed = true;
        self.settle()?;
        self.workers.pause(false)
    }
}
