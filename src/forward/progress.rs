//! When each worker last went round its loop, for whoever must notice that one is stuck.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crossbeam::utils::CachePadded;

use crate::cpu::Clock;

/// An idle thread shows progress at least this often.
pub(crate) const PROGRESS_PERIOD: Duration = Duration::from_millis(200);
/// A thread that has shown none for this long counts as stalled.
pub(crate) const STALL_TIME: Duration = Duration::from_millis(1200);

pub(crate) struct WorkerProgress {
    pub clock: Clock,
    /// By worker.
    last_seen: Box<[CachePadded<AtomicU64>]>,
}

impl WorkerProgress {
    pub(super) fn new(workers: usize) -> Self {
        Self {
            clock: Clock::start(),
            last_seen: (0..workers).map(|_| Default::default()).collect(),
        }
    }

    #[inline]
    pub(super) fn record(&self, worker: usize, now: u64) {
        self.last_seen[worker].store(now, Ordering::Relaxed);
    }

    pub(super) fn is_stalled(&self, worker: usize) -> bool {
        let last_seen = self.last_seen[worker].load(Ordering::Relaxed);
        self.clock.nanos().saturating_sub(last_seen) > STALL_TIME.as_nanos() as u64
    }

    pub fn stalled_worker(&self) -> Option<usize> {
        (0..self.last_seen.len()).find(|&worker| self.is_stalled(worker))
    }
}
