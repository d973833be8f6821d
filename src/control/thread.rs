//! The step that the control thread repeats.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::discovery::Discovery;
use super::handover::Handover;
use super::kernel::{self, Kernel};
use super::policy::Reason;
use super::rib::{Origin, OurChanges};
use super::roster::{Parts, Roster};
use super::sources::Sources;
use crate::error::{Place, Result};
use crate::forward::{Publisher, Request, Workers};
use crate::incident::Incident;
use crate::lookup::Fib;
use crate::port::{PeerNews, Waker, wait_for_input};

/// The longest that [`Control::step`] takes when nothing happens.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// How soon to look again whether the workers have let the idle tables go.
pub(super) const FLIP_RETRY: Duration = Duration::from_micros(200);
const LONGEST_OPENING: Duration = Duration::from_secs(2);
const AGEING_PERIOD: Duration = Duration::from_secs(1);
/// How many refused routes are offered to the engine again in each such period.
const RETRIED_ROUTES: usize = 4096;

pub(crate) struct Control {
    /// They are declared first, so that they have ended before the ports go back to the kernel.
    pub workers: Workers,
    pub(super) sources: Sources,
    pub news: Arc<PeerNews>,
    /// The policy's watcher wakes it.
    pub(super) waker: Arc<Waker>,
    pub(super) kernel: Option<(Kernel, Handover)>,
    pub(super) roster: Roster,
    /// Memif ports are not opened while the last router may still have their sockets.
    pub has_predecessor: bool,
    pub cores: Vec<usize>,
    pub(super) discovery: Discovery,
    pub(super) next_ageing: Instant,
    pub(super) publisher: Publisher,
}

impl Control {
    /// Why the kernel has all transit traffic for now, if it has.
    pub fn standing_aside(&self) -> Vec<&Reason> {
        self.kernel.iter().flat_map(|(_, handover)| handover.standing_aside()).collect()
    }

    pub fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(&mut self.sources.warnings)
    }

    pub fn take_notes(&mut self) -> Vec<String> {
        std::mem::take(&mut self.sources.notes)
    }

    pub fn has_kernel_stamps(&self) -> bool {
        self.sources.ports.all.iter().any(|own| own.port.has_kernel_stamps())
    }

    pub fn is_forwarding(&self) -> bool {
        self.workers.running() == self.workers.by_worker.len()
    }

    /// By family.
    pub fn routes(&self) -> [usize; 3] {
        self.sources.mirror.rib.counts
    }

    pub fn fib(&self) -> &Fib {
        &self.publisher.active.fib
    }

    /// By id.
    pub fn port_names(&self) -> Vec<String> {
        self.sources.ports.names()
    }

    /// Waits briefly for news from the kernel or a worker, and acts on it.
    pub fn step(&mut self) -> Result<()> {
        let kernel = self.kernel.as_ref().map(|(kernel, _)| kernel);
        let patience = kernel.map_or(LONGEST_WAIT, |kernel| kernel.patience(&self.sources.mirror));
        let patience = patience.min(self.roster.patience());
        let is_settled = self.publisher.is_settled();
        let wakers = [self.workers.waker(), &self.waker, &self.news.waker];
        let sources = wakers.map(AsFd::as_fd).into_iter().chain(kernel.map(AsFd::as_fd));
        wait_for_input(sources, patience.min(if is_settled { LONGEST_WAIT } else { FLIP_RETRY }));
        wakers.into_iter().for_each(Waker::clear);

        let news = self.news.take();
        self.sources.mirror.changed |= !news.is_empty();
        self.sources.notes.extend(news);
        let memifs =
            if self.has_predecessor { Vec::new() } else { self.roster.open_memifs(&self.sources) };
        for (name, port) in memifs {
            self.follow_kernel()?;
            let (roster, mut parts) = self.parts();
            roster.take_up(&name, port, &mut parts);
        }
        self.attend_to_kernel()?;
        self.attend_to_requests();
        self.publish()
    }

    pub(super) fn parts(&mut self) -> (&mut Roster, Parts<'_>) {
        let handover = self.kernel.as_mut().map(|(_, handover)| handover);
        (
            &mut self.roster,
            Parts { sources: &mut self.sources, workers: &mut self.workers, handover },
        )
    }

    pub(super) fn follow_kernel(&mut self) -> Result<()> {
        let Some((kernel, _)) = &mut self.kernel else { return Ok(()) };
        kernel.update(&mut self.sources.mirror).at("cannot follow the kernel's tables")
    }

    /// Returns once the interfaces that are there and wanted have been opened.
    pub(super) fn attend_to_all(&mut self) -> Result<()> {
        let deadline = Instant::now() + LONGEST_OPENING;
        self.attend_to_kernel()?;
        while self.roster.is_opening() && Instant::now() < deadline {
            std::thread::sleep(self.roster.patience());
            self.attend_to_kernel()?;
        }
        Ok(())
    }

    fn attend_to_kernel(&mut self) -> Result<()> {
        self.follow_kernel()?;
        let (roster, mut parts) = self.parts();
        roster.review(&mut parts)?;
        self.kernel.iter_mut().for_each(|(_, handover)| handover.review(&mut self.sources));
        Ok(())
    }

    fn attend_to_requests(&mut self) {
        let Sources { mirror, ports, neighbour_changes, .. } = &mut self.sources;
        let now = Instant::now();
        for request in self.workers.requests() {
            match request {
                Request::Resolve((port, address)) => {
                    let Some(key) = ports.machine.ports[port as usize].interface.zip(address.ip())
                    else {
                        self.discovery.asked((port, address), now);
                        continue;
                    };
                    self.kernel.iter_mut().for_each(|(kernel, _)| kernel.resolve(mirror, key));
                }
                Request::Send(packet) => _ = kernel::send_packet(&packet),
                Request::Heard { neighbour, mac, asked } => {
                    neighbour_changes.extend(self.discovery.heard(neighbour, mac, asked, now));
                }
            }
        }
        if now >= self.next_ageing {
            self.next_ageing = now + AGEING_PERIOD;
            self.discovery.age(now, neighbour_changes);
            self.publisher.retry(RETRIED_ROUTES);
        }
    }

    /// No packet may be forwarded twice. So the guard takes a port before the workers do, and gives
    /// it back only once they have let it go.
    fn publish(&mut self) -> Result<()> {
        if let Some((_, handover)) = &mut self.kernel {
            handover.take_over(&mut self.sources, || self.workers.now());
        }
        self.sources.collect(&mut self.publisher.pending);
        let refusals = self.publisher.refused.len();
        self.publisher.stage();
        // A host route that is refused only costs its packets some time.
        let rib = &self.sources.mirror.rib;
        let refusal = self.publisher.refused.iter().find(|own| rib.winner(own.0).is_some());
        let refusal = refusal.map(|(_, (_, error))| error);
        if let Some(error) = refusal.filter(|_| self.publisher.refused.len() > refusals) {
            Incident::RouteRefused.report(error);
        }
        if let Some((_, handover)) = &mut self.kernel {
            handover.set_refusal(refusal);
            handover.take_over(&mut self.sources, || self.workers.now());
            self.sources.collect(&mut self.publisher.pending);
        }
        self.flip();
        match &mut self.kernel {
            Some((_, handover)) => {
                handover.give_back(&mut self.sources, self.publisher.is_settled())
            }
            None => self.sources.mirror.rib.touched.clear(),
        }
        Ok(())
    }

    pub(super) fn flip(&mut self) {
        self.publisher.flip().into_iter().for_each(|tables| self.workers.publish(tables));
    }

    /// Changes our routes as a whole. If the engine refuses one, no worker sees any of it.
    pub(super) fn transact(&mut self, changes: OurChanges) -> Result<()> {
        self.settle()?;
        let undo = self.sources.mirror.rib.change_ours(changes);
        self.sources.collect(&mut self.publisher.pending);
        self.publisher.stage();
        let rib = &self.sources.mirror.rib;
        let is_ours = |prefix| {
            undo.contains_key(prefix)
                && rib.winner(prefix).is_some_and(|own| own.0 == Origin::Static)
        };
        let refusal =
            self.publisher.refused.iter().find(|own| is_ours(own.0)).map(|own| own.1.1.clone());
        if let Some(error) = &refusal {
            Incident::RouteRefused.report(format_args!("{error}; the routes stay as they were"));
            self.sources.mirror.rib.change_ours(undo);
        }
        self.settle().and(refusal.map_or(Ok(()), Err))
    }

    /// Returns once the workers forward by all that has been changed.
    pub(super) fn settle(&mut self) -> Result<()> {
        self.publish()?;
        while !self.publisher.is_settled() && self.is_forwarding() {
            std::thread::sleep(FLIP_RETRY);
            self.publish()?;
        }
        Ok(())
    }

    /// Ends the workers, then gives the ports back to the kernel.
    pub fn stop(&mut self) -> Result<()> {
        self.workers.stop()?;
        self.kernel.iter_mut().for_each(|(_, handover)| handover.end());
        Ok(())
    }
}
