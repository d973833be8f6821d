//! Copies of chosen packets, with their fates, for a trace or a file of drops. A worker that has
//! no tap pays one test for each burst.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam::channel::{Receiver, Sender, TrySendError, bounded};

use super::Verdict;
use crate::addr::Prefix;
use crate::port::Frame;
use crate::wire::{DropReason, frame_ends};

const QUEUED_SIGHTINGS: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Sent(u32),
    /// Live only: to leave by this port once the neighbour has answered.
    Waiting(u32),
    Local,
    Dropped(DropReason),
}

impl From<Verdict> for Fate {
    fn from(verdict: Verdict) -> Self {
        verdict
            .port()
            .map(Self::Sent)
            .or(verdict.reason().map(Self::Dropped))
            .unwrap_or(Self::Local)
    }
}

/// A packet as it came.
pub(crate) struct Sighting {
    pub frame: Frame,
    pub bytes: Vec<u8>,
    pub fate: Fate,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Filter {
    /// That covers the source or the destination.
    pub prefix: Option<Prefix>,
    /// Only packets that are dropped for one of these, if there are any.
    pub reasons: Vec<DropReason>,
}

impl Filter {
    fn passes(&self, bytes: &[u8], fate: Fate) -> bool {
        let covered = |prefix: &Prefix| {
            let mut ends = frame_ends(bytes)
                .into_iter()
                .flat_map(|(source, destination)| source.into_iter().chain([destination]));
            ends.any(|address| prefix.covers(&address))
        };
        (self.reasons.is_empty()
            || matches!(fate, Fate::Dropped(reason) if self.reasons.contains(&reason)))
            && self.prefix.as_ref().is_none_or(covered)
    }
}

#[derive(Debug, Default)]
struct Tally {
    wanted: AtomicU64,
    missed: AtomicU64,
}

#[derive(Debug, Clone)]
pub(crate) struct Tap {
    filter: Filter,
    tally: Arc<Tally>,
    out: Sender<Sighting>,
    /// A replay waits for a slow reader. A live worker never does.
    patient: bool,
}

/// The reader's end. Dropping it removes the tap.
pub(crate) struct Sightings {
    pub queue: Receiver<Sighting>,
    tally: Arc<Tally>,
}

impl Sightings {
    /// The packets that passed the filter while the queue was full.
    pub fn missed(&self) -> u64 {
        self.tally.missed.load(Ordering::Relaxed)
    }
}

impl Drop for Sightings {
    fn drop(&mut self) {
        self.tally.wanted.store(0, Ordering::Relaxed);
    }
}

impl Tap {
    /// For the next `count` packets that pass the filter, on any worker.
    pub fn new(filter: Filter, count: u64, patient: bool) -> (Self, Sightings) {
        let ((out, queue), tally) = (
            bounded(QUEUED_SIGHTINGS),
            Arc::new(Tally { wanted: count.into(), ..Tally::default() }),
        );
        (Self { filter, tally: tally.clone(), out, patient }, Sightings { queue, tally })
    }

    /// Returns whether it wants more.
    fn show(&self, frame: &Frame, bytes: &[u8], fate: Fate) -> bool {
        let Tally { wanted, missed } = &*self.tally;
        let claim = || {
            wanted
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(1))
                .is_ok()
        };
        if self.filter.passes(bytes, fate) && claim() {
            let sighting = Sighting { frame: *frame, bytes: bytes.into(), fate };
            if self.patient {
                let _the_reader_has_left = self.out.send(sighting);
            } else if let Err(TrySendError::Full(_)) = self.out.try_send(sighting) {
                missed.fetch_add(1, Ordering::Relaxed);
            }
        }
        wanted.load(Ordering::Relaxed) > 0
    }
}

#[cold]
pub(super) fn show(taps: &mut Vec<Tap>, frame: &Frame, bytes: &[u8], fate: Fate) {
    taps.retain(|tap| tap.show(frame, bytes, fate));
}
