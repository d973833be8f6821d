//! Forwarding from capture files: the threads of a replay, from start to totals.
//!
//! A reader thread deals packets to the workers by flow, unless they are in memory already. Another
//! writes what the workers send. Only those two make system calls for packets. The calling thread
//! collects the counters and applies any updates.

mod backlog;
mod conveyor;
mod source;
mod throughput;
mod worker;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Barrier, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::{Counters, Crew, Egress, Publisher, Tap, WorkerOptions, join, spawn};
use crate::cpu::Clock;
use crate::error::Result;
use crate::files::Progress;
use crate::lookup::Fib;
use crate::port::capture::CaptureWriter;
use crate::rib::Update;
use conveyor::{Inlet, conveyor};
pub(crate) use source::{Captures, Preloaded};
use source::{Source, stream};
pub(crate) use throughput::Throughput;
pub(crate) use worker::Passage;

/// How often updates that are due go to the workers, as one batch.
const TICK: Duration = Duration::from_millis(10);
const INTERVAL_NANOS: u64 = 100_000_000;

pub(crate) enum Traffic {
    /// One pass, in bounded memory.
    Streamed(Captures),
    /// This many passes, from memory.
    Looped(Arc<Preloaded>, u64),
}

/// What the workers of one replay share. They write none of it.
#[derive(Clone)]
pub(crate) struct Settings {
    pub egress: Arc<Egress>,
    pub workers: WorkerOptions,
    pub duration: Option<Duration>,
    /// Packets a second, over all workers.
    pub rate: Option<f64>,
    /// With a rate: how many packets may wait for each worker before more are lost.
    pub ring: Option<u64>,
    /// Take packets that their sender left to its network card to finish.
    pub accept_offloaded: bool,
    /// How many packets to follow through the stages, for a waveform.
    pub passages: usize,
    /// Once set, workers finish the packets that they hold and take no more.
    pub stop: Arc<AtomicBool>,
}

impl Settings {
    pub fn new(egress: Arc<Egress>, workers: WorkerOptions) -> Self {
        Self {
            egress,
            workers,
            duration: None,
            rate: None,
            ring: None,
            accept_offloaded: false,
            passages: 0,
            stop: Arc::default(),
        }
    }
}

/// Updates to apply during a replay. The list starts over when it ends.
pub(crate) struct Churn {
    pub publisher: Publisher<Fib>,
    pub updates: Vec<Update>,
    pub per_second: f64,
}

pub(crate) enum Table {
    Fixed(Arc<Fib>),
    Changing(Churn),
}

impl Table {
    fn current(&self) -> Arc<Fib> {
        match self {
            Self::Fixed(fib) => fib.clone(),
            Self::Changing(churn) => churn.publisher.active.clone(),
        }
    }
}

/// Takes each interval's counts, with the seconds from the start to its end.
pub(crate) type Observer<'a> = &'a mut dyn FnMut(f64, &Counters) -> Result<()>;

pub(crate) struct Replay<'a> {
    pub settings: Settings,
    pub table: Table,
    pub traffic: Traffic,
    /// On failure it is dropped, and so leaves no file.
    pub writer: Option<CaptureWriter>,
    pub taps: Vec<Tap>,
    /// With one, there is also a progress bar.
    pub observer: Option<Observer<'a>>,
}

struct Timeline {
    clock: Clock,
    ready: Barrier,
    /// When the first packet was there to be taken.
    start: OnceLock<u64>,
}

impl Timeline {
    fn elapsed(&self) -> u64 {
        self.start.get().map_or(0, |start| self.clock.nanos().saturating_sub(*start))
    }
}

pub(crate) struct Outcome {
    pub by_worker: Vec<Counters>,
    pub totals: Counters,
    pub elapsed: Duration,
    pub fib: Arc<Fib>,
    pub updates: u64,
    pub passages: Vec<Passage>,
    pub warnings: Vec<String>,
}

impl Churn {
    /// Queues the updates that are due, but no more than can be applied without a long pause.
    /// Returns how many workers have been given by now.
    fn advance(&mut self, queued: &mut u64, nanos: u64, crew: &mut Crew<Fib>) -> Result<u64> {
        const MOST_AT_ONCE: u64 = 1 << 16;
        let due = (nanos as f64 * self.per_second / 1e9) as u64;
        if self.publisher.pending.is_empty() && !self.updates.is_empty() {
            let next = *queued..due.min(*queued + MOST_AT_ONCE);
            *queued = next.end;
            self.publisher.pending.extend(
                next.map(|n| self.updates[(n % self.updates.len() as u64) as usize].clone()),
            );
        }
        crew.forget_the_ended();
        self.publisher.flip()?.into_iter().for_each(|fib| crew.publish(fib));
        Ok(*queued - self.publisher.pending.len() as u64)
    }
}

impl<'a> Replay<'a> {
    pub fn new(settings: Settings, fib: Arc<Fib>, traffic: Traffic) -> Self {
        Self {
            settings,
            table: Table::Fixed(fib),
            traffic,
            writer: None,
            taps: Vec::new(),
            observer: None,
        }
    }

    pub fn run(self) -> Result<Outcome> {
        let Self { settings, mut table, traffic, writer, taps, mut observer } = self;
        let count = settings.workers.cores.len();
        let timeline = Arc::new(Timeline {
            clock: Clock::start(),
            ready: Barrier::new(count),
            start: OnceLock::new(),
        });
        let (sources, reader, planned) = traffic.deal(count)?;
        let (mut crew, posts) = Crew::new(count, settings.egress.ports().len())?;
        let (mut workers, mut outputs) = (Vec::new(), Vec::new());
        for (index, (source, post)) in sources.into_iter().zip(posts).enumerate() {
            let (outlet, inlet) = writer.is_some().then(conveyor).unzip();
            outputs.extend(inlet);
            let parts =
                worker::Parts { fib: table.current(), source, outlet, post, taps: taps.clone() };
            let (settings, timeline, caller) =
                (settings.clone(), timeline.clone(), thread::current());
            let work = move || {
                worker::run(index, &settings, &timeline, parts).inspect(|_| caller.unpark())
            };
            workers.push(spawn(format!("worker-{index}"), work)?);
        }
        drop(taps);
        let writer = writer
            .map(|writer| spawn("writer".into(), move || write_all(outputs, writer)))
            .transpose()?;

        let mut progress =
            planned.filter(|_| observer.is_some()).map(|_| Progress::new("replaying", Some(1000)));
        let (mut queued, mut updates, mut interval_end) = (0, 0, INTERVAL_NANOS);
        let mut attend = || {
            while !workers.iter().all(JoinHandle::is_finished) {
                thread::park_timeout(TICK);
                let now = timeline.elapsed();
                if let Table::Changing(churn) = &mut table {
                    updates = churn.advance(&mut queued, now, &mut crew)?;
                }
                if let Some(observe) = observer.as_mut().filter(|_| now >= interval_end) {
                    interval_end = now + INTERVAL_NANOS;
                    let counted = crew.take_interval()?;
                    observe(timeline.elapsed() as f64 / 1e9, &counted)?;
                    let by_time =
                        settings.duration.map_or(0.0, |limit| now as f64 / limit.as_nanos() as f64);
                    let done = by_time
                        .max(crew.totals.received as f64 / planned.unwrap_or(u64::MAX) as f64);
                    progress.iter_mut().for_each(|progress| progress.set((1000.0 * done) as u64));
                }
            }
            Ok(())
        };
        let attended: Result<()> =
            attend().inspect_err(|_| settings.stop.store(true, Ordering::Relaxed));

        // A failure to write ends the workers, and is the better explanation.
        let writer = writer.map(join).transpose()?;
        let (mut elapsed, mut passages) = (Duration::ZERO, Vec::new());
        for ended in workers.into_iter().map(join) {
            let (own_time, own_passages) = ended?;
            elapsed = elapsed.max(own_time);
            passages.extend(own_passages);
        }
        attended?;
        let last = crew.take_interval()?;
        observer.into_iter().try_for_each(|observe| observe(elapsed.as_secs_f64(), &last))?;
        // After a signal, the reader may be waiting on a pipe that never ends.
        let reader =
            reader.filter(|reader| reader.is_finished() || !settings.stop.load(Ordering::Relaxed));
        let mut warnings = reader.map(join).transpose()?.unwrap_or_default();
        warnings.extend(writer.map(CaptureWriter::finish).transpose()?.flatten());
        Ok(Outcome {
            by_worker: crew.by_worker,
            totals: crew.totals,
            elapsed,
            fib: table.current(),
            updates,
            passages,
            warnings,
        })
    }
}

/// The reader thread. It gives its warnings.
type Reader = JoinHandle<Result<Vec<String>>>;

impl Traffic {
    /// A source for each worker, any thread that feeds them, and how many packets there will be.
    fn deal(self, workers: usize) -> Result<(Vec<Source>, Option<Reader>, Option<u64>)> {
        Ok(match self {
            Self::Streamed(captures) => {
                let (outlets, inlets): (Vec<_>, Vec<_>) = (0..workers).map(|_| conveyor()).unzip();
                let reader = spawn("reader".into(), move || stream(captures, outlets))?;
                (inlets.into_iter().map(Source::streamed).collect(), Some(reader), None)
            }
            Self::Looped(packets, passes) => {
                let sources = (0..workers).map(|n| Source::looped(packets.clone(), n, passes));
                (sources.collect(), None, Some(packets.len().saturating_mul(passes)))
            }
        })
    }
}

/// Writes what each worker sends, until all have ended.
fn write_all(mut outputs: Vec<Inlet>, mut writer: CaptureWriter) -> Result<CaptureWriter> {
    while !outputs.is_empty() {
        let (mut wrote, mut result) = (false, Ok(()));
        outputs.retain_mut(|inlet| {
            let next = inlet.advance();
            if matches!(next, Ok(true)) && result.is_ok() {
                (wrote, result) = (true, writer.write(inlet.current()));
            }
            next.is_ok()
        });
        result?;
        if !wrote {
            thread::sleep(Duration::from_micros(200));
        }
    }
    Ok(writer)
}
