//! One worker of a replay: receive, check, look up, rewrite, send.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::conveyor::Outlet;
use super::source::Source;
use super::{Replay, Timeline};
use crate::cpu::{Idle, pin_to};
use crate::error::{Error, Result};
use crate::forward::Counters;
use crate::forward::batch::Batch;
use crate::lookup::Fib;
use crate::pipeline::ring::Closed;
use crate::pipeline::{Belt, Job};

const OUTPUT_CHUNK_BYTES: usize = 256 * 1024;
/// A paced worker sleeps only when its next packet is at least this far off.
const SLEEP_MARGIN_NANOS: u64 = 5_000_000;
const LONGEST_SLEEP: Duration = Duration::from_millis(20);

struct Worker<'a> {
    replay: &'a Replay,
    timeline: &'a Timeline,
    source: Source,
    outlet: Option<Outlet>,
    belt: Belt<Fib, Batch>,
    counters: Counters,
    idle: Idle,
}

/// Returns what the worker counted, and how long after the first packet it was done.
pub(super) fn run(
    index: usize,
    replay: &Replay,
    timeline: &Timeline,
    source: Source,
    outlet: Option<Outlet>,
) -> Result<(Counters, Duration)> {
    let core = replay.workers.cores[index];
    let prepared = pin_to(core).and_then(|()| {
        Ok(Worker {
            belt: Belt::start(replay.fib.clone(), &replay.workers.layout, core)?,
            counters: Counters::new(replay.egress.ports().len())?,
            idle: Idle::default(),
            replay,
            timeline,
            source,
            outlet,
        })
    });
    timeline.ready.wait();
    let mut worker = prepared?;
    let mut open = true;
    while open || !worker.belt.is_empty() {
        let received = if open { worker.receive() } else { Err(Closed) };
        open = received.is_ok();
        if let Some(mut job) = worker.belt.tick(received.ok().flatten())? {
            job.cargo.route(&job.slot, &replay.egress);
            worker.send(&job.cargo)?;
            worker.belt.recycle(job);
            timeline.received[index].store(worker.counters.received, Ordering::Relaxed);
        }
    }
    worker.flush(0)?;
    let elapsed =
        timeline.start.get().map_or(0, |start| timeline.clock.nanos().saturating_sub(*start));
    Ok((worker.counters, Duration::from_nanos(elapsed)))
}

impl Worker<'_> {
    /// Nanoseconds since the first packet was there to be taken.
    #[inline]
    fn now(&self) -> u64 {
        let now = self.timeline.clock.nanos();
        now.saturating_sub(*self.timeline.start.get_or_init(|| now))
    }

    /// A checked burst, or none as yet.
    #[inline]
    fn receive(&mut self) -> Result<Option<Job<Fib, Batch>>, Closed> {
        if self.replay.stop.load(Ordering::Relaxed) {
            return Err(Closed);
        }
        let Some(next) = self.source.peek()? else {
            if self.belt.is_empty() {
                self.idle.wait_or_nap();
            }
            return Ok(None);
        };
        let now = self.now();
        if self.replay.duration.is_some_and(|limit| u128::from(now) >= limit.as_nanos()) {
            return Err(Closed);
        }
        let due = self.replay.rate.map(|rate| ((now as f64 * rate / 1e9) as u64).saturating_add(1));
        if let (Some(rate), true) = (self.replay.rate, due.is_some_and(|due| due <= next)) {
            self.wait_for(due_time(next, rate).saturating_sub(now));
            return Ok(None);
        }
        self.idle.reset();
        let mut job = self.belt.spare();
        self.source.take(&mut job.cargo.frames, self.replay.workers.burst, due);
        self.counters.received += job.cargo.frames.len() as u64;
        job.cargo.arrived = now;
        self.counters.cut_short += job.cargo.classify(&mut job.slot);
        Ok(Some(job))
    }

    fn wait_for(&mut self, nanos: u64) {
        match nanos.checked_sub(SLEEP_MARGIN_NANOS) {
            // Bubbles must first push out what the pipeline holds.
            _ if !self.belt.is_empty() => {}
            Some(spare) => std::thread::sleep(Duration::from_nanos(spare).min(LONGEST_SLEEP)),
            None => self.idle.wait(),
        }
    }

    #[inline]
    fn send(&mut self, batch: &Batch) -> Result<()> {
        let forwarded = self.counters.count(&batch.verdicts);
        let leaving = || {
            let frames = batch.frames.iter().zip(&batch.verdicts);
            frames.filter_map(|((frame, bytes), verdict)| Some((frame, bytes, verdict.port()?)))
        };
        if let Some(outlet) = &mut self.outlet {
            for (&(mut frame), bytes, port) in leaving() {
                frame.port = port;
                outlet.chunk.push(frame, bytes);
            }
        }
        let now = self.now();
        match self.replay.rate {
            // From when each packet was due, so that the time it spent behind a stall counts.
            Some(rate) => leaving()
                .for_each(|(frame, ..)| self.counters.time(due_time(frame.sequence, rate), now, 1)),
            None => self.counters.time(batch.arrived, now, forwarded),
        }
        self.flush(OUTPUT_CHUNK_BYTES)
    }

    #[inline]
    fn flush(&mut self, at_least: usize) -> Result<()> {
        match &mut self.outlet {
            Some(outlet) if outlet.chunk.buffer.len() >= at_least => {
                outlet.flush().map_err(|Closed| Error::new("the output has ended"))
            }
            _ => Ok(()),
        }
    }
}

#[inline]
fn due_time(sequence: u64, rate: f64) -> u64 {
    (sequence as f64 * 1e9 / rate) as u64
}
