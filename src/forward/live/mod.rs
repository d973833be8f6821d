//! Forwarding between live interfaces (`docs/router.md`).

mod errors;
mod neighbours;
mod newip;
mod output;
mod router;
mod tables;
mod worker;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Barrier};
use std::thread::JoinHandle;

use crossbeam::queue::ArrayQueue;
use pnet_base::MacAddr;

use super::{Counters, WorkerOptions, join, spawn};
use crate::error::Result;
use crate::pipeline::ring::{Sender, ring};
use crate::port::packet::{Alarm, Interface, Receiver, Transmitter};
use output::Ticket;
pub(crate) use tables::{
    Change, Exit, Hop, Machine, Neighbour, NeighbourKey, NewIpPort, OwnAddress, PortState, Tables,
    Via,
};

const MAX_REQUESTS: usize = 4096;

#[derive(Debug, Clone)]
pub(crate) struct LiveOptions {
    pub workers: WorkerOptions,
    pub busy_poll: bool,
    pub ecmp_seed: u64,
}

/// What a worker asks of the control thread.
#[derive(Debug)]
pub(crate) enum Request {
    /// Packets wait for this neighbour, or are going to it while it is stale.
    Resolve(NeighbourKey),
    /// A New IP neighbour gave its MAC address. Only one that `asked` for ours may be new.
    Heard { neighbour: NeighbourKey, mac: MacAddr, asked: bool },
}

/// A full queue loses requests, which workers repeat each second.
pub(crate) struct Requests {
    pub queue: ArrayQueue<Request>,
    pub alarm: Alarm,
}

/// Each worker's rings on each port. They take no frames until the workers start.
pub(crate) struct Sockets(Vec<(Vec<Receiver>, Vec<Transmitter<Ticket>>)>);

impl Sockets {
    /// Each interface comes with its MTU.
    pub fn open(ports: &[(Interface, u32)], workers: usize) -> Result<Self> {
        let mut sockets: Vec<_> = (0..workers).map(|_| (Vec::new(), Vec::new())).collect();
        for (interface, mtu) in ports {
            for (receiver, worker) in
                Receiver::open_group(interface, *mtu, workers)?.into_iter().zip(&mut sockets)
            {
                worker.0.push(receiver);
                worker.1.push(Transmitter::open(interface)?);
            }
        }
        Ok(Self(sockets))
    }
}

struct Shared {
    options: LiveOptions,
    requests: Requests,
    ready: Barrier,
    stop: AtomicBool,
}

struct Handle {
    tables: Sender<Arc<Tables>>,
    alarm: Arc<Alarm>,
    thread: JoinHandle<Result<Counters>>,
}

/// The running workers.
pub(crate) struct Workers {
    shared: Arc<Shared>,
    handles: Vec<Handle>,
}

impl Workers {
    /// Returns once every worker is polling.
    pub fn start(sockets: Sockets, tables: &Arc<Tables>, options: LiveOptions) -> Result<Self> {
        let requests = Requests { queue: ArrayQueue::new(MAX_REQUESTS), alarm: Alarm::new()? };
        let ready = Barrier::new(sockets.0.len() + 1);
        let shared = Arc::new(Shared { options, requests, ready, stop: AtomicBool::new(false) });
        let mut handles = Vec::new();
        for (index, (receivers, transmitters)) in sockets.0.into_iter().enumerate() {
            let ((sender, updates), alarm) = (ring(2), Arc::new(Alarm::new()?));
            let parts = worker::Parts {
                receivers,
                transmitters,
                tables: tables.clone(),
                updates,
                alarm: alarm.clone(),
            };
            let shared = shared.clone();
            let thread =
                spawn(format!("worker-{index}"), move || worker::run(index, &shared, parts))?;
            handles.push(Handle { tables: sender, alarm, thread });
        }
        shared.ready.wait();
        Ok(Self { shared, handles })
    }

    pub fn requests(&self) -> &Requests {
        &self.shared.requests
    }

    /// Each worker finishes the packets under way, then takes these tables and lets the old ones go.
    pub fn publish(&mut self, tables: &Arc<Tables>) {
        for handle in &mut self.handles {
            let _shown_by_have_failed = handle.tables.send(tables.clone());
            handle.alarm.ring();
        }
    }

    pub fn have_failed(&self) -> bool {
        self.handles.iter().any(|handle| handle.thread.is_finished())
    }

    /// Stops taking frames, forwards those already taken, and returns the totals.
    pub fn stop(self, ports: usize) -> Result<Counters> {
        self.shared.stop.store(true, Ordering::Relaxed);
        self.handles.iter().for_each(|handle| handle.alarm.ring());
        let mut totals = Counters::new(ports)?;
        self.handles.into_iter().try_for_each(|handle| totals.add(&join(handle.thread)?))?;
        Ok(totals)
    }
}
