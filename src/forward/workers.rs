//! The running workers, as the thread that started them sees them.

use std::iter::repeat_with;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Barrier};

use crossbeam::queue::ArrayQueue;

use super::counters::Counters;
use super::progress::Progress;
use super::slow_path::Request;
use super::tables::Tables;
use super::tap::Tap;
use super::worker::{self, Inbox, Order, Shared, WorkerSetup};
use crate::cpu::{Idle, Thread, spawn, wall_nanos};
use crate::error::{Result, fail};
use crate::pipeline::ring::{Receiver, Sender, ring};
use crate::port::{Listening, PortId, Queues, Waker};

const MAX_REQUESTS: usize = 8192;
const QUEUED_ORDERS: usize = 8;

struct Handle {
    /// `None` once the worker has ended, so that no tables stay behind in the ring.
    orders: Option<Sender<Order>>,
    harvests: Receiver<Box<Counters>>,
    /// It has been told to send its counters, and has not yet.
    owes_harvest: bool,
    waker: Arc<Waker>,
}

pub(crate) struct Workers {
    shared: Arc<Shared>,
    handles: Vec<Handle>,
    threads: Vec<Thread<u64>>,
    empty: Counters,
    /// Counters that workers have sent back, emptied for their next turn.
    spares: Vec<Counters>,
    /// All that has been harvested.
    pub totals: Counters,
    /// All that has been harvested since the warm-up, once that has ended.
    pub measured: Option<Counters>,
    /// What each worker has counted since the last reset.
    pub by_worker: Vec<Counters>,
    interval: Counters,
    listening: Listening,
}

impl Workers {
    /// `queues` has each worker's. This returns once every worker is polling.
    pub fn start(
        setup: WorkerSetup,
        tables: &Arc<Tables>,
        queues: Vec<Vec<(PortId, Queues)>>,
        taps: Vec<Tap>,
    ) -> Result<Self> {
        let shared = Arc::new(Shared {
            setup,
            progress: Arc::new(Progress::new(queues.len())),
            ready: Barrier::new(queues.len() + 1),
            requests: ArrayQueue::new(MAX_REQUESTS),
            waker: Arc::new(Waker::new()?),
            listened_until: 0.into(),
            listen_failed: false.into(),
        });
        let (mut handles, mut threads) = (Vec::new(), Vec::new());
        for (index, ports) in queues.into_iter().enumerate() {
            let mut orders = ring(QUEUED_ORDERS + taps.len());
            let harvests = ring(2);
            taps.iter().for_each(|tap| _ = orders.0.send(Order::Tap(tap.clone())));
            let waker = Arc::new(Waker::new()?);
            let inbox = Inbox { orders: orders.1, harvests: harvests.0, waker: waker.clone() };
            handles.push(Handle {
                orders: Some(orders.0),
                harvests: harvests.1,
                owes_harvest: false,
                waker,
            });
            let (shared, tables) = (shared.clone(), tables.clone());
            threads.push(spawn(&format!("worker-{index}"), move || {
                worker::run(&shared, index, inbox, tables, ports).inspect(|_| shared.waker.wake())
            })?);
        }
        let empty = Counters::new(tables.machine.ports.len())?;
        let by_worker = vec![empty.clone(); threads.len()];
        shared.ready.wait();
        Ok(Self {
            shared,
            handles,
            threads,
            totals: empty.clone(),
            measured: None,
            spares: Vec::new(),
            by_worker,
            interval: empty.clone(),
            empty,
            listening: Listening::All,
        })
    }

    /// Nanoseconds on the workers' clock.
    pub fn now(&self) -> u64 {
        self.shared.progress.clock.nanos()
    }

    pub fn progress(&self) -> &Arc<Progress> {
        &self.shared.progress
    }

    /// Whatever waits for every worker must ask this first.
    pub fn check_progress(&self) -> Result<()> {
        match self.shared.progress.stalled_worker() {
            Some(worker) => fail!("worker {worker} makes no progress"),
            None => Ok(()),
        }
    }

    /// It is woken when a worker has a request, or ends.
    pub fn waker(&self) -> &Arc<Waker> {
        &self.shared.waker
    }

    pub fn requests(&self) -> impl Iterator<Item = Request> {
        std::iter::from_fn(|| self.shared.requests.pop()).take(MAX_REQUESTS)
    }

    pub fn running(&self) -> usize {
        self.threads.iter().filter(|thread| !thread.is_finished()).count()
    }

    /// Gives each worker the next of `each`.
    fn order(&mut self, each: impl IntoIterator<Item = Order>) {
        self.forget_the_ended();
        for (Handle { orders, waker, .. }, order) in self.handles.iter_mut().zip(each) {
            let _it_has_ended = orders.as_mut().map(|orders| orders.send(order));
            waker.wake();
        }
    }

    pub(super) fn forget_the_ended(&mut self) {
        for handle in &mut self.handles {
            handle.orders.take_if(|orders| orders.is_closed());
        }
    }

    pub fn publish(&mut self, tables: &Arc<Tables>) {
        self.order(repeat_with(|| Order::Switch(tables.clone())));
    }

    pub fn tap(&mut self, tap: &Tap) {
        self.order(repeat_with(|| Order::Tap(tap.clone())));
    }

    /// `queues` has one for each worker. Like the next two, it returns once all that make progress
    /// have obeyed.
    pub fn open_port(&mut self, port: PortId, mut queues: Vec<Queues>) -> Result<()> {
        queues.iter_mut().try_for_each(|queues| queues.receive.listen(self.listening))?;
        self.order(queues.into_iter().map(|own| Order::Open(port, own)));
        self.harvest()
    }

    pub fn close_port(&mut self, port: PortId) -> Result<()> {
        self.order(repeat_with(|| Order::Close(port)));
        self.harvest()
    }

    pub fn listen(&mut self, wanted: Listening) -> Result<()> {
        if self.listening == wanted {
            return Ok(());
        }
        self.check_progress()?;
        self.order(repeat_with(|| Order::Listen(wanted)));
        // Until every queue is known to take all frames, none is relied on to.
        self.listening = Listening::NewIp;
        self.harvest()?;
        self.check_progress()?;
        if self.shared.listen_failed.swap(false, Ordering::Relaxed) {
            fail!("a port refuses its socket filter");
        }
        self.listening = wanted;
        Ok(())
    }

    pub fn pause(&mut self, paused: bool) -> Result<()> {
        self.order(repeat_with(|| Order::Pause(paused)));
        self.harvest()
    }

    /// Clears a closed port's own counters, so that another can have its id. The totals stay.
    pub fn forget_port(&mut self, port: PortId) -> Result<()> {
        self.harvest()?;
        let all = self.by_worker.iter_mut().chain([&mut self.totals, &mut self.interval]);
        all.chain(&mut self.measured).for_each(|counters| counters.forget_port(port as usize));
        Ok(())
    }

    /// After [`Workers::stop`]: the kernel's stamp up to which frames were taken.
    pub fn listened_until(&self) -> u64 {
        self.shared.listened_until.load(Ordering::Relaxed)
    }

    /// One of the kernel's stamps on the workers' clock.
    pub fn time_of(&self, stamp: u64) -> u64 {
        stamp.wrapping_sub(wall_nanos().wrapping_sub(self.now()))
    }

    /// Adds up what the workers have counted since the last time. Waits for each, at most a burst.
    /// A live router goes on without a worker that has stalled.
    pub fn harvest(&mut self) -> Result<()> {
        self.collect_harvests()?;
        self.forget_the_ended();
        for handle in self.handles.iter_mut().filter(|handle| !handle.owes_harvest) {
            let empty = self.spares.pop().unwrap_or_else(|| self.empty.clone());
            // A worker that has ended has sent its counters by itself.
            handle.orders.as_mut().map(|orders| orders.send(Order::Harvest(empty.into())));
            handle.owes_harvest = true;
            handle.waker.wake();
        }
        let mut idle = Idle::default();
        while self.collect_harvests()? {
            idle.wait_or_nap();
        }
        Ok(())
    }

    /// Takes the counters that have come. Returns whether there are more to wait for.
    fn collect_harvests(&mut self) -> Result<bool> {
        let mut are_more_due = false;
        for (index, handle) in self.handles.iter_mut().enumerate() {
            loop {
                let received = handle.harvests.try_receive();
                handle.owes_harvest &= matches!(received, Ok(None));
                let Ok(Some(mut counted)) = received else { break };
                counted.settle();
                [&mut self.totals, &mut self.interval, &mut self.by_worker[index]]
                    .into_iter()
                    .chain(&mut self.measured)
                    .try_for_each(|sum| sum.add(&counted))?;
                self.spares.push(counted.emptied());
            }
            let is_given_up =
                self.shared.setup.rules.live && self.shared.progress.is_stalled(index);
            are_more_due |= handle.owes_harvest && !is_given_up;
        }
        Ok(are_more_due)
    }

    /// What has been counted since the last call.
    pub fn take_interval(&mut self) -> Result<Counters> {
        self.harvest()?;
        Ok(std::mem::replace(&mut self.interval, self.empty.clone()))
    }

    /// What is counted from here on also goes into `measured`.
    pub fn end_warm_up(&mut self) {
        self.measured = Some(self.empty.clone());
    }

    pub fn reset(&mut self) {
        self.by_worker.fill(self.empty.clone());
    }

    /// Stops taking frames, and forwards those already taken. Their counts wait to be harvested.
    /// Returns when the last worker ended, on their clock.
    pub fn stop(&mut self) -> Result<u64> {
        if self.running() > 0 {
            self.shared.setup.stop.store(true, Ordering::Relaxed);
        }
        self.handles.iter().for_each(|handle| handle.waker.wake());
        self.threads.drain(..).try_fold(0, |last, thread| Ok(last.max(thread.join()?)))
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        let _only_after_another_failure = self.stop();
    }
}
