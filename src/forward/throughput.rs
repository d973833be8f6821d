//! Latency against offered load, and the highest rate without loss, as in RFC 2544 section 26.1.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::counters::Counters;
use super::replay::Replay;
use super::tables::Tables;
use super::worker::WorkerSetup;
use crate::error::{Result, fail};
use crate::files::Progress;
use crate::port::capture::{Preloaded, Schedule, Traffic};

/// In percent of the rate that the forwarder reaches unpaced.
const LOADS: [u32; 9] = [1, 5, 10, 20, 40, 60, 80, 100, 120];
const HALVINGS: usize = 6;

pub(crate) struct RateTrial {
    /// Packets a second.
    pub offered: f64,
    pub counted: Counters,
    pub seconds: f64,
}

impl RateTrial {
    /// The packets that met a full ring, or that the forwarder dropped.
    pub fn lost(&self) -> u64 {
        self.counted.ingress.iter().map(|ingress| ingress.ring_drops + ingress.dropped).sum()
    }
}

pub(crate) struct Throughput {
    /// The packets forwarded a second, when they are offered as fast as they are taken.
    pub unpaced: f64,
    /// What that trial counted.
    pub unpaced_counters: Counters,
    /// By rising rate.
    pub trials: Vec<RateTrial>,
}

impl Throughput {
    /// `schedule` has the duration of a trial, and the size of the ring.
    pub fn measure(
        setup: &WorkerSetup,
        schedule: &Schedule,
        tables: &Arc<Tables>,
        packets: &Arc<Preloaded>,
    ) -> Result<Self> {
        if packets.len() == 0 {
            fail!("the captures have no packets to offer");
        }
        let mut progress =
            Progress::new("sweeping the rate", Some((LOADS.len() + HALVINGS) as u64));
        let mut done = 0;
        Self::search(&setup.stop, |rate| {
            progress.set(done);
            done += 1;
            let traffic = Traffic::Looped(packets.clone(), u64::MAX);
            let schedule = Schedule { rate, ..schedule.clone() };
            let replayed =
                Replay { schedule, ..Replay::new(setup.clone(), tables.clone(), traffic) }.run()?;
            Ok(RateTrial {
                offered: rate.unwrap_or(0.0),
                seconds: replayed.elapsed.as_secs_f64().max(1e-9),
                counted: replayed.totals,
            })
        })
    }

    /// `run` makes a trial at a rate or, without one, as fast as the packets are taken.
    fn search(
        stop: &AtomicBool,
        mut run: impl FnMut(Option<f64>) -> Result<RateTrial>,
    ) -> Result<Self> {
        let first = run(None)?;
        let taken = first.counted.received as f64 / first.seconds;
        let mut sweep = Self {
            unpaced: first.counted.forwarded() as f64 / first.seconds,
            trials: Vec::new(),
            unpaced_counters: first.counted,
        };
        // A packet that is dropped at one rate is dropped at all, so there is no rate to search for.
        for step in 0..LOADS.len() + if sweep.has_drops() { 0 } else { HALVINGS } {
            let rate = LOADS
                .get(step)
                .map_or_else(|| sweep.next_guess(), |&load| taken * f64::from(load) / 100.0);
            let trial = run(Some(rate.max(1.0)))?;
            if stop.load(Ordering::Relaxed) {
                break;
            }
            sweep.trials.insert(sweep.trials.partition_point(|other| other.offered < rate), trial);
        }
        Ok(sweep)
    }

    fn has_drops(&self) -> bool {
        self.unpaced_counters.ingress.iter().any(|ingress| ingress.dropped > 0)
    }

    /// The highest rate at which a trial lost nothing, or 0.
    pub fn lossless(&self) -> f64 {
        let passed = |trial: &&RateTrial| {
            !self.has_drops() && trial.lost() == 0 && trial.counted.forwarded() > 0
        };
        self.trials.iter().rfind(passed).map_or(0.0, |trial| trial.offered)
    }

    /// Half way from the highest rate without loss to the next rate that was tried.
    fn next_guess(&self) -> f64 {
        let good = self.lossless();
        let bad = self.trials.iter().map(|trial| trial.offered).find(|&rate| rate > good);
        good.midpoint(bad.unwrap_or(2.0 * good))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A second of a forwarder that takes 1,000 packets a second unpaced, but whose ring overflows
    /// above `capacity`. It drops `dropped` of those that it takes.
    fn trial(rate: Option<f64>, capacity: u64, dropped: u64) -> Result<RateTrial> {
        let offered = rate.map_or(1000, |rate| rate.ceil() as u64);
        let mut counted = Counters::new(1)?;
        counted.received = if rate.is_some() { offered.min(capacity) } else { offered };
        counted.sent[0].packets = counted.received - dropped;
        counted.ingress(0).ring_drops = offered - counted.received;
        counted.ingress(0).dropped = dropped;
        Ok(RateTrial { offered: rate.unwrap_or(0.0), counted, seconds: 1.0 })
    }

    fn sweep(capacity: u64, dropped: u64) -> Throughput {
        Throughput::search(&AtomicBool::new(false), |rate| trial(rate, capacity, dropped)).unwrap()
    }

    #[test]
    fn the_sweep_finds_a_known_capacity_from_below() {
        // The loads are at most 200 apart, and six halvings of that leave just over 3.
        for capacity in [7, 130, 731, 1000, 1150] {
            let found = sweep(capacity, 0);
            let short = capacity as f64 - found.lossless();
            assert!((0.0..3.2).contains(&short), "{} for {capacity}", found.lossless());
            assert_eq!(found.unpaced, 1000.0);
            assert!(found.trials.is_sorted_by_key(|trial| trial.offered));
        }
        assert!((1900.0..=2000.0).contains(&sweep(2000, 0).lossless()));
    }

    #[test]
    fn a_forwarder_that_drops_has_no_rate_without_loss() {
        let found = sweep(731, 1);
        assert_eq!((found.lossless(), found.unpaced, found.trials.len()), (0.0, 999.0, 9));
        assert_eq!(found.trials.last().unwrap().lost(), 1200 - 731 + 1);
    }

    #[test]
    fn a_trial_that_was_stopped_does_not_count() {
        let stop = AtomicBool::new(false);
        let found = Throughput::search(&stop, |rate| {
            stop.store(rate == Some(200.0), Ordering::Relaxed);
            trial(rate, 731, 0)
        });
        assert_eq!(found.unwrap().lossless(), 100.0);
    }
}
