//! The loop of one live worker: poll every port, route, send, and sleep when there is nothing.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::output::Ticket;
use super::router::{Packet, Router};
use super::{Shared, Tables};
use crate::cpu::{Clock, Idle, pin_to};
use crate::error::Result;
use crate::forward::Counters;
use crate::forward::batch::Batch;
use crate::pipeline::{Belt, Job, ring};
use crate::port::packet::{Alarm, Arrival, Receiver, Transmitter, wait_for_input};

/// How often waiting packets are looked at and the rings' drop counters read.
const CHORE_PERIOD: Duration = Duration::from_millis(100);
const LONGEST_SLEEP: Duration = Duration::from_secs(10);

pub(super) struct Parts {
    pub receivers: Vec<Receiver>,
    pub transmitters: Vec<Transmitter<Ticket>>,
    pub tables: Arc<Tables>,
    pub updates: ring::Receiver<Arc<Tables>>,
    pub alarm: Arc<Alarm>,
}

#[derive(Default)]
struct Cargo {
    batch: Batch,
    arrivals: Vec<Arrival>,
}

struct Worker<'a> {
    receivers: Vec<Receiver>,
    /// The port that is polled first, which moves on so that a busy one starves no other.
    first_port: usize,
    tables: Arc<Tables>,
    belt: Belt<Tables, Cargo>,
    router: Router<'a>,
    burst: usize,
}

pub(super) fn run(index: usize, shared: &Shared, parts: Parts) -> Result<Counters> {
    let Parts { receivers, transmitters, tables, mut updates, alarm } = parts;
    let options = &shared.options.workers;
    let (core, clock) = (options.cores[index], Clock::start());
    let prepared = pin_to(core).and_then(|()| {
        let belt = Belt::start(tables.clone(), &options.layout, core)?;
        let router = Router::new(transmitters, shared)?;
        receivers.iter().try_for_each(|receiver| receiver.listen(true))?;
        Ok(Worker { receivers, first_port: 0, tables, belt, router, burst: options.burst })
    });
    shared.ready.wait();
    let mut worker = prepared?;

    let (mut idle, mut next_chores) = (Idle::default(), 0);
    while !shared.stop.load(Ordering::Relaxed) {
        worker.router.now = clock.nanos();
        if let Ok(Some(tables)) = updates.try_receive() {
            worker.switch_to(tables)?;
        }
        if worker.router.now >= next_chores {
            next_chores = worker.router.now + CHORE_PERIOD.as_nanos() as u64;
            worker.router.attend_to_waiting(&worker.tables);
            worker.read_ring_drops();
        }
        if worker.step()? {
            idle.reset();
        } else if shared.options.busy_poll || !idle.is_long() {
            idle.wait();
        } else {
            worker.receivers.iter().for_each(Receiver::clear_error);
            let timeout = if worker.router.has_waiting() { CHORE_PERIOD } else { LONGEST_SLEEP };
            wait_for_input(
                worker.receivers.iter().map(AsFd::as_fd).chain([alarm.as_fd()]),
                timeout,
            );
            alarm.silence();
        }
    }

    worker.receivers.iter().try_for_each(|receiver| receiver.listen(false))?;
    while worker.step()? {}
    worker.read_ring_drops();
    Ok(worker.router.finish())
}

impl Worker<'_> {
    /// One tick. Returns whether there was, or still is, anything to do.
    fn step(&mut self) -> Result<bool> {
        let job = self.receive();
        if job.is_none() && self.belt.is_empty() {
            return Ok(false);
        }
        self.tick(job)?;
        Ok(true)
    }

    fn receive(&mut self) -> Option<Job<Tables, Cargo>> {
        let mut job = self.belt.spare();
        let Cargo { batch, arrivals } = &mut *job.cargo;
        batch.frames.clear();
        arrivals.clear();
        let ports = self.receivers.len();
        self.first_port = (self.first_port + 1) % ports;
        for port in (self.first_port..ports).chain(0..self.first_port) {
            self.receivers[port].receive(port as u32, self.burst, &mut batch.frames, arrivals);
        }
        if batch.frames.is_empty() {
            self.belt.recycle(job);
            return None;
        }
        self.router.counters().received += batch.frames.len() as u64;
        batch.classify(&mut job.slot);
        Some(job)
    }

    fn tick(&mut self, job: Option<Job<Tables, Cargo>>) -> Result<()> {
        if let Some(mut done) = self.belt.tick(job)? {
            let Cargo { batch, arrivals } = &mut *done.cargo;
            batch.for_each(&done.slot, |position, frame, bytes, lookup| {
                let whole = frame.len == frame.wire_len;
                let packet = Packet {
                    bytes,
                    port: frame.port,
                    time: frame.time,
                    arrival: arrivals[position],
                };
                self.router.handle(&self.tables, packet, whole, lookup);
            });
            self.router.flush();
            self.belt.recycle(done);
        }
        Ok(())
    }

    fn switch_to(&mut self, tables: Arc<Tables>) -> Result<()> {
        while !self.belt.is_empty() {
            self.tick(None)?;
        }
        self.belt.retarget(tables.clone())?;
        self.tables = tables;
        // Before any new packet, so that those that waited for a neighbour stay ahead.
        self.router.attend_to_waiting(&self.tables);
        Ok(())
    }

    fn read_ring_drops(&mut self) {
        let counts = &mut self.router.counters().ring_drops;
        counts.resize(self.receivers.len(), 0);
        counts
            .iter_mut()
            .zip(&self.receivers)
            .for_each(|(count, receiver)| *count += receiver.take_drops());
    }
}
