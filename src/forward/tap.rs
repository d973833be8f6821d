//! Copies of chosen packets, with their verdicts, for a trace, a waveform or a file of drops. A
//! worker that has no tap pays one test for each burst.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam::channel::{Receiver, Sender, TrySendError, bounded};

use super::burst::Burst;
use super::verdict::Verdict;
use crate::addr::Prefix;
use crate::lookup::{Lookups, MISS, State};
use crate::port::{Frame, Frames};
use crate::wire::{DropReason, frame_ends};

const QUEUED_RECORDS: usize = 1024;

/// A packet as it came, and what became of it.
pub(crate) struct TraceRecord {
    pub frame: Frame,
    pub bytes: Vec<u8>,
    pub verdict: Verdict,
    pub stages: StageTrace,
}

/// A packet's way through a lockstep pipeline, at a burst of one.
#[derive(Clone, Default)]
pub(crate) struct StageTrace {
    /// The tick on which it entered.
    pub entered: u64,
    /// The registers after each stage. There are none if it was not looked up.
    pub states: Vec<State>,
    pub hop: u32,
}

impl StageTrace {
    pub(super) fn of(slot: &Lookups, entered: u64) -> Self {
        match slot.hops().into_iter().zip(slot.readings()).find(|(hops, _)| !hops.is_empty()) {
            Some((hops, readings)) => {
                Self { entered, states: readings.states.clone(), hop: hops[0] }
            }
            None => Self { entered, states: Vec::new(), hop: MISS },
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Filter {
    /// Only packets whose source or destination is in this prefix.
    pub prefix: Option<Prefix>,
    /// Only packets that are dropped for one of these, if there are any.
    pub reasons: Vec<DropReason>,
}

impl Filter {
    #[inline]
    fn passes_verdict(&self, verdict: Verdict) -> bool {
        self.reasons.is_empty()
            || matches!(verdict, Verdict::Drop(reason) if self.reasons.contains(&reason))
    }

    fn passes_frame(&self, bytes: &[u8]) -> bool {
        let covered = |prefix: &Prefix| {
            let mut ends = frame_ends(bytes)
                .into_iter()
                .flat_map(|(source, destination)| source.into_iter().chain([destination]));
            ends.any(|address| prefix.covers(&address))
        };
        self.prefix.as_ref().is_none_or(covered)
    }
}

#[derive(Debug, Default)]
struct TapCounts {
    wanted: AtomicU64,
    missed: AtomicU64,
}

#[derive(Debug, Clone)]
pub(crate) struct Tap {
    filter: Filter,
    counts: Arc<TapCounts>,
    out: Sender<TraceRecord>,
    /// A replay waits for a slow reader. A live worker never does.
    blocks: bool,
    /// Its records have a [`StageTrace`].
    pub follows_stages: bool,
}

/// The reader's end. Dropping it removes the tap.
pub(crate) struct TapReader {
    pub queue: Receiver<TraceRecord>,
    counts: Arc<TapCounts>,
}

impl TapReader {
    /// The packets that passed the filter while the queue was full.
    pub fn missed(&self) -> u64 {
        self.counts.missed.load(Ordering::Relaxed)
    }
}

impl Drop for TapReader {
    fn drop(&mut self) {
        self.counts.wanted.store(0, Ordering::Relaxed);
    }
}

impl Tap {
    /// For the next `count` packets that pass the filter, on any worker.
    pub fn new(filter: Filter, count: u64, blocks: bool) -> (Self, TapReader) {
        let (out, queue) = bounded(QUEUED_RECORDS);
        let counts = Arc::new(TapCounts { wanted: count.into(), ..TapCounts::default() });
        let reader = TapReader { queue, counts: counts.clone() };
        (Self { filter, counts, out, blocks, follows_stages: false }, reader)
    }

    /// Takes a burst that has its verdicts, and its heads as they came. Returns whether it wants more.
    pub(super) fn show(&self, originals: &Frames, burst: &Burst, stages: &StageTrace) -> bool {
        let TapCounts { wanted, missed } = &*self.counts;
        let claim = || {
            wanted
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(1))
                .is_ok()
        };
        for (position, &verdict) in burst.verdicts.iter().enumerate() {
            // A plain frame has its addresses in its head, and any other is whole in the buffer.
            if !self.filter.passes_verdict(verdict)
                || !self.filter.passes_frame(originals.bytes(position))
                || !claim()
            {
                continue;
            }
            let mut frame = originals.frames[position];
            let mut bytes = originals.bytes(position).to_vec();
            burst.frames.payload_of(position, &frame).append_to(&mut bytes);
            frame.len = bytes.len() as u32;
            let record = TraceRecord { frame, bytes, verdict, stages: stages.clone() };
            if self.blocks {
                // If the reader has gone, it has also set `wanted` to 0, which removes the tap.
                self.out.send(record).ok();
            } else if let Err(TrySendError::Full(_)) = self.out.try_send(record) {
                missed.fetch_add(1, Ordering::Relaxed);
            }
        }
        self.wants_more()
    }

    pub(super) fn wants_more(&self) -> bool {
        self.counts.wanted.load(Ordering::Relaxed) > 0
    }
}
