//! Keeps the static IP routes in the kernel's main table, so that they hold whoever forwards.
//!
//! The control thread only says what the kernel should have. A thread of its own does the work.

mod requests;
mod socket;
mod writer;

use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, TryRecvError, bounded, unbounded};

use super::sources::Sources;
use super::static_routes::StaticRoutes;
use crate::addr::Prefix;
use crate::cpu::{Thread, spawn};
use crate::error::Result;
use crate::forward::{Device, Target, TargetPath};
use crate::wire::DropReason;
pub(super) use socket::ExportSocket;
use writer::{Forms, Job, Task, Writer};

/// After the kernel has lost routes, so that `ip route flush` can end before they return.
const RESTORE_DELAY: Duration = Duration::from_millis(100);

/// The promise that the kernel will have been told.
#[derive(Default)]
pub(crate) struct Receipt(Option<Receiver<String>>);

impl Receipt {
    pub fn is_ready(&self) -> bool {
        self.0.as_ref().is_none_or(|done| done.try_recv() != Err(TryRecvError::Empty))
    }

    /// Returns what the kernel had against the first route that it refused.
    pub fn wait(self) -> Option<String> {
        self.0?.recv().ok()
    }
}

/// It takes its routes out of the kernel when it is dropped.
pub(super) struct Export {
    jobs: Option<Sender<Job>>,
    thread: Option<Thread<()>>,
    pub protocol: u8,
    /// What each static target was last exported as.
    forms: Forms,
    restore_at: Option<Instant>,
    /// The kernel may have routes of our protocol.
    is_in_use: bool,
}

/// A static route's target as the kernel can have it: by interfaces that are up, or else nowhere.
fn kernel_form(target: &Target, sources: &Sources) -> Target {
    let by_interface = |path: &TargetPath| {
        let resolver = sources.resolver();
        let port = resolver.port_of(path).map(|id| &resolver.machine.ports[id as usize]);
        let index = resolver.interface_of(path)?;
        let lladdr = path.lladdr.filter(|_| !port.is_some_and(|port| port.is_tun));
        let is_up = sources.mirror.links.get(&index)?.up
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

/// Once a load has been built, its routes go to the kernel ahead of the workers.
fn routes_to_export(sources: &Sources) -> (&StaticRoutes, bool) {
    let rib = &sources.mirror.rib;
    let ahead = rib.pending_load.as_ref().filter(|load| !load.routes.loaded.is_empty());
    ahead.map_or((&rib.statics, true), |load| (&load.routes, false))
}

fn forms_of(routes: &StaticRoutes, sources: &Sources) -> Forms {
    let mut forms = Forms::default();
    for hop in routes.hops() {
        forms.entry(hop.id).or_insert_with(|| kernel_form(&hop.target, sources));
    }
    forms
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
            forms: Forms::default(),
            restore_at: None,
            is_in_use: false,
        };
        if has_leftovers {
            export.submit(Task::Resync);
        }
        Ok(export)
    }

    fn submit(&mut self, task: Task) -> Receipt {
        let (done, receipt) = bounded(1);
        self.is_in_use = true;
        let sent = self.jobs.as_ref().and_then(|jobs| jobs.send(Job { task, done }).ok());
        Receipt(sent.map(|()| receipt))
    }

    /// Has the kernel's routes of our protocol made equal to the static ones.
    pub fn export_all(&mut self, sources: &Sources) -> Receipt {
        let (routes, removes_others) = routes_to_export(sources);
        self.restore_at = None;
        self.forms = forms_of(routes, sources);
        if !(self.is_in_use || routes.has_ip_routes()) {
            return Receipt::default();
        }
        self.submit(Task::All { routes: routes.clone(), forms: self.forms.clone(), removes_others })
    }

    /// Has the static route to `prefix` put first in the kernel's table, or taken out of it.
    pub fn export_one(&mut self, prefix: &Prefix, sources: &Sources) -> Receipt {
        if prefix.address().is_none() {
            return Receipt::default();
        }
        let hop = sources.mirror.rib.statics.get(prefix);
        let form = hop.map(|hop| kernel_form(&hop.target, sources));
        self.forms.extend(hop.map(|hop| hop.id).zip(form.clone()));
        self.submit(Task::One { prefix: prefix.clone(), form })
    }

    /// Mends what the kernel, or another program, has done to the routes.
    pub fn review(&mut self, sources: &mut Sources, ports_changed: bool) {
        let harm = std::mem::take(&mut sources.mirror.export_harm);
        for prefix in &harm.outranked {
            self.export_one(prefix, sources);
        }
        let uses = |&index: &u32| self.forms.values().any(|form| form.uses_interface(index));
        let is_outdated = || {
            let current = forms_of(routes_to_export(sources).0, sources);
            current.iter().any(|(id, form)| self.forms.get(id) != Some(form))
        };
        let now = Instant::now();
        let was_reset = harm.reset_links.iter().any(uses);
        if was_reset || (ports_changed && is_outdated()) {
            self.restore_at = Some(now);
        } else if harm.lost_routes {
            self.restore_at.get_or_insert(now + RESTORE_DELAY);
        }
        if self.is_in_use && (was_reset || harm.lost_routes) {
            self.submit(Task::Resync);
        }
        if self.restore_at.is_some_and(|due| due <= now) {
            self.export_all(sources);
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
            let (routes, forms) = Default::default();
            self.submit(Task::All { routes, forms, removes_others: true });
        }
        self.jobs = None;
        // The thread has no result but its receipts.
        self.thread.take().map(Thread::join);
    }
}
