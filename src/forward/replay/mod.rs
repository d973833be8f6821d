//! Forwarding from capture files: the threads of a replay, from start to totals.
//!
//! A reader thread deals packets to the workers by flow, unless they are in memory already. The
//! calling thread writes what the workers send. Only those two make system calls for packets.

mod conveyor;
mod source;
mod worker;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Barrier, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam::utils::CachePadded;

use super::{Counters, Egress, WorkerOptions, join, spawn};
use crate::cpu::Clock;
use crate::error::Result;
use crate::files::Progress;
use crate::lookup::Fib;
use crate::port::capture::CaptureWriter;
use conveyor::{Inlet, conveyor};
pub(crate) use source::{Captures, Preloaded};
use source::{Source, stream};

pub(crate) enum Traffic {
    /// One pass, in bounded memory.
    Streamed(Captures),
    /// This many passes, from memory.
    Looped(Arc<Preloaded>, u64),
}

/// What the workers of one replay share. They write only their own progress counter.
pub(crate) struct Replay {
    pub fib: Arc<Fib>,
    pub egress: Arc<Egress>,
    pub workers: WorkerOptions,
    pub duration: Option<Duration>,
    /// Packets a second, over all workers.
    pub rate: Option<f64>,
    /// Once set, workers finish the packets that they hold and take no more.
    pub stop: Arc<AtomicBool>,
    pub show_progress: bool,
}

struct Timeline {
    clock: Clock,
    ready: Barrier,
    /// When the first packet was there to be taken.
    start: OnceLock<u64>,
    received: Vec<CachePadded<AtomicU64>>,
}

pub(crate) struct Outcome {
    pub counters: Counters,
    pub elapsed: Duration,
    pub warnings: Vec<String>,
}

impl Replay {
    /// On failure the writer is dropped, and so leaves no file.
    pub fn run(self, traffic: Traffic, mut writer: Option<CaptureWriter>) -> Result<Outcome> {
        let count = self.workers.cores.len();
        let timeline = Arc::new(Timeline {
            clock: Clock::start(),
            ready: Barrier::new(count),
            start: OnceLock::new(),
            received: (0..count).map(|_| CachePadded::default()).collect(),
        });
        let (sources, reader, planned) = match traffic {
            Traffic::Streamed(captures) => {
                let (outlets, inlets): (Vec<_>, Vec<_>) = (0..count).map(|_| conveyor()).unzip();
                let reader = spawn("reader".into(), move || stream(captures, outlets))?;
                (inlets.into_iter().map(Source::streamed).collect(), Some(reader), None)
            }
            Traffic::Looped(packets, passes) => {
                let sources: Vec<_> =
                    (0..count).map(|n| Source::looped(packets.clone(), n, passes)).collect();
                (sources, None, Some(packets.len().saturating_mul(passes)))
            }
        };

        let replay = Arc::new(self);
        let (mut workers, mut outputs) = (Vec::new(), Vec::new());
        for (index, source) in sources.into_iter().enumerate() {
            let (outlet, inlet) = writer.is_some().then(conveyor).unzip();
            outputs.extend(inlet);
            let (replay, timeline) = (replay.clone(), timeline.clone());
            let work = move || worker::run(index, &replay, &timeline, source, outlet);
            workers.push(spawn(format!("worker-{index}"), work)?);
        }

        let mut progress = planned
            .filter(|_| replay.show_progress)
            .map(|_| Progress::new("replaying", Some(1000)));
        // Dropping `outputs` on a failure to write ends the workers.
        while !(outputs.is_empty() && workers.iter().all(JoinHandle::is_finished)) {
            let wrote = match &mut writer {
                Some(writer) => write_some(&mut outputs, writer)?,
                None => false,
            };
            if !wrote {
                thread::sleep(Duration::from_micros(if writer.is_some() { 200 } else { 10_000 }));
            }
            if let (Some(progress), Some(planned)) = (&mut progress, planned) {
                progress.set((1000.0 * replay.fraction_done(&timeline, planned)) as u64);
            }
        }

        let mut outcome = Outcome {
            counters: Counters::new(replay.egress.ports().len())?,
            elapsed: Duration::ZERO,
            warnings: Vec::new(),
        };
        for worker in workers {
            let (counters, elapsed) = join(worker)?;
            outcome.counters.add(&counters)?;
            outcome.elapsed = outcome.elapsed.max(elapsed);
        }
        // After a signal, the reader may be waiting on a pipe that never ends.
        if let Some(reader) =
            reader.filter(|reader| reader.is_finished() || !replay.stop.load(Ordering::Relaxed))
        {
            outcome.warnings = join(reader)?;
        }
        if let Some(writer) = writer {
            outcome.warnings.extend(writer.finish()?);
        }
        Ok(outcome)
    }

    fn fraction_done(&self, timeline: &Timeline, planned: u64) -> f64 {
        let received: u64 =
            timeline.received.iter().map(|count| count.load(Ordering::Relaxed)).sum();
        let by_time =
            self.duration.map(|limit| timeline.clock.nanos() as f64 / limit.as_nanos() as f64);
        (received as f64 / planned as f64).max(by_time.unwrap_or(0.0))
    }
}

/// Writes what is ready from each worker, and forgets those that have ended.
fn write_some(outputs: &mut Vec<Inlet>, writer: &mut CaptureWriter) -> Result<bool> {
    let (mut wrote, mut result) = (false, Ok(()));
    outputs.retain_mut(|inlet| {
        let next = inlet.advance();
        if matches!(next, Ok(true)) && result.is_ok() {
            (wrote, result) = (true, writer.write(inlet.current()));
        }
        next.is_ok()
    });
    result.map(|()| wrote)
}
