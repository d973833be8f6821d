//! Keeps the static IP routes in the kernel's main table, so that they hold whoever forwards.
//!
//! The control thread only says what the kernel should have. A thread of its own does the work.

mod requests;
mod socket;
mod writer;

use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, TryRecvError, bounded, unbounded};

use crate::addr::Prefix;
use crate::control::rib::StaticRoutes;
use crate::control::state::ControlState;
use crate::cpu::{Thread, spawn};
use crate::error::Result;
use crate::forward::{Device, Target, TargetPath};
use crate::wire::DropReason;
pub(super) use socket::ExportSocket;
use writer::{ExportJob, KernelTargets, Task, Writer};

/// After the kernel has lost routes, so that `ip route flush` can end before they return.
const RESTORE_DELAY: Duration = Duration::from_millis(100);

/// Completes when the kernel has been given the routes.
#[derive(Default)]
pub(crate) struct ExportCompletion(Option<Receiver<String>>);

impl ExportCompletion {
    pub fn is_ready(&self) -> bool {
        self.0.as_ref().is_none_or(|done| done.try_recv() != Err(TryRecvError::Empty))
    }

    /// Returns a warning about the first route that the kernel refused, if any.
    pub fn wait(self) -> Option<String> {
        self.0?.recv().ok()
    }
}

/// It takes its routes out of the kernel when it is dropped.
pub(super) struct Export {
    jobs: Option<Sender<ExportJob>>,
    thread: Option<Thread<()>>,
    pub protocol: u8,
    /// What each static target was last exported as.
    targets: KernelTargets,
    restore_at: Option<Instant>,
    /// The kernel may have routes of our protocol.
    is_in_use: bool,
}

/// A static route's target as the kernel can have it: by interfaces that are up, or else nowhere.
fn kernel_target(target: &Target, state: &ControlState) -> Target {
    let by_interface = |path: &TargetPath| {
        let resolver = state.resolver();
        let port = resolver.port_of(path).map(|id| &resolver.machine.ports[id as usize]);
        let index = resolver.interface_of(path)?;
        let lladdr = path.lladdr.filter(|_| !port.is_some_and(|port| port.is_tun));
        let is_up = state.mirror.links.get(&index)?.up
            && port.is_none_or(|port| !port.is_exit || port.can_reach(path));
        is_up.then(|| TargetPath { device: Device::Interface(index), lladdr, ..path.clone() })
    };
    let paths: Box<[_]> = target.paths().iter().filter_map(by_interface).collect();
    match target {
        Target::Drop(_) => target.clone(),
        _ if paths.is_empty() => Target::Drop(DropReason::Blackhole),
        _ => Target::Paths(paths),
    }
}

/// The routes, and whether all others are to be removed. A load's routes go to the kernel before
/// the workers get them, and the old ones must stay until then.
fn routes_to_export(state: &ControlState) -> (&StaticRoutes, bool) {
    let rib = &state.mirror.rib;
    let ahead = rib.pending_load.as_ref().filter(|load| !load.routes.loaded.is_empty());
    ahead.map_or((&rib.statics, true), |load| (&load.routes, false))
}

fn kernel_targets(routes: &StaticRoutes, state: &ControlState) -> KernelTargets {
    let mut targets = KernelTargets::default();
    for hop in routes.hops() {
        targets.entry(hop.id).or_insert_with(|| kernel_target(&hop.target, state));
    }
    targets
}

impl Export {
    /// `has_leftovers` if the kernel has routes of this protocol already.
    pub fn start(socket: ExportSocket, has_leftovers: bool) -> Result<Self> {
        let (jobs, queue) = unbounded();
        let mut export = Self {
            protocol: socket.protocol,
            thread: Some(spawn("export", move || {
                Writer::new(socket, queue).run();
                Ok(())
            })?),
            jobs: Some(jobs),
            targets: KernelTargets::default(),
            restore_at: None,
            is_in_use: false,
        };
        if has_leftovers {
            export.submit(Task::Resync);
        }
        Ok(export)
    }

    fn submit(&mut self, task: Task) -> ExportCompletion {
        let (done, completion) = bounded(1);
        self.is_in_use = true;
        let sent = self.jobs.as_ref().and_then(|jobs| jobs.send(ExportJob { task, done }).ok());
        ExportCompletion(sent.map(|()| completion))
    }

    /// Makes the kernel's routes of our protocol equal to the static ones.
    pub fn export_all(&mut self, state: &ControlState) -> ExportCompletion {
        let (routes, removes_others) = routes_to_export(state);
        self.restore_at = None;
        self.targets = kernel_targets(routes, state);
        if !(self.is_in_use || routes.has_ip_routes()) {
            return ExportCompletion::default();
        }
        let (routes, targets) = (routes.clone(), self.targets.clone());
        self.submit(Task::All { routes, targets, removes_others })
    }

    /// Has the static route to `prefix` put first in the kernel's table, or taken out of it.
    pub fn export_one(&mut self, prefix: &Prefix, state: &ControlState) -> ExportCompletion {
        if prefix.address().is_none() {
            return ExportCompletion::default();
        }
        let hop = state.mirror.rib.statics.get(prefix);
        let target = hop.map(|hop| kernel_target(&hop.target, state));
        self.targets.extend(hop.map(|hop| hop.id).zip(target.clone()));
        self.submit(Task::One { prefix: prefix.clone(), target })
    }

    /// Restores the routes that the kernel or another program has removed or displaced.
    pub fn review(&mut self, state: &mut ControlState, ports_changed: bool) {
        let drift = std::mem::take(&mut state.mirror.export_drift);
        for prefix in &drift.outranked {
            self.export_one(prefix, state);
        }
        let uses = |&index: &u32| self.targets.values().any(|target| target.uses_interface(index));
        let is_outdated = || {
            let (routes, _) = routes_to_export(state);
            let current = kernel_targets(routes, state);
            current.iter().any(|(id, target)| self.targets.get(id) != Some(target))
        };
        let now = Instant::now();
        let was_reset = drift.reset_links.iter().any(uses);
        if was_reset || (ports_changed && is_outdated()) {
            self.restore_at = Some(now);
        } else if drift.lost_routes {
            self.restore_at.get_or_insert(now + RESTORE_DELAY);
        }
        if self.is_in_use && (was_reset || drift.lost_routes) {
            self.submit(Task::Resync);
        }
        if self.restore_at.is_some_and(|due| due <= now) {
            self.export_all(state);
        }
    }

    /// Leaves the routes to the router that has taken this one's place.
    pub fn abandon(mut self) {
        self.is_in_use = false;
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        if self.is_in_use {
            let (routes, targets) = Default::default();
            self.submit(Task::All { routes, targets, removes_others: true });
        }
        self.jobs = None;
        // The thread has no result but its completions.
        self.thread.take().map(Thread::join);
    }
}
