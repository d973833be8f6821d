//! The worker's job: one verdict for each packet, and the count of them.

mod batch;
mod counters;
mod crew;
mod egress;
mod library;
pub(crate) mod live;
mod multipath;
mod profile;
mod publisher;
pub(crate) mod replay;
mod tap;
#[cfg(test)]
mod tests;

pub(crate) use counters::Counters;
pub(crate) use crew::Crew;
pub(crate) use egress::{Egress, drop_reason};
pub use library::{Forwarder, Outcome};
pub(crate) use multipath::Weighted;
pub(crate) use profile::Profile;
pub(crate) use publisher::{Changeable, Publisher};
pub(crate) use tap::{Fate, Filter, Sighting, Sightings, Tap};

use std::thread::{self, JoinHandle};

use crate::error::{Error, Place, Result};
use crate::pipeline::Layout;
use crate::wire::DropReason;

/// How workers run, whatever they are attached to.
#[derive(Debug, Clone)]
pub(crate) struct WorkerOptions {
    /// A worker for each, pinned to it.
    pub cores: Vec<usize>,
    pub layout: Layout,
    pub burst: usize,
}

/// What became of a packet, as an index into the counters: drop reasons, then local, then ports.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Verdict(u32);

impl Verdict {
    const LOCAL: Self = Self(DropReason::ALL.len() as u32);
    const FIRST_PORT: u32 = Self::LOCAL.0 + 1;

    const fn dropped(reason: DropReason) -> Self {
        Self(reason as u32)
    }

    fn reason(self) -> Option<DropReason> {
        DropReason::ALL.get(self.0 as usize).copied()
    }

    fn sent_by(port: u32) -> Self {
        Self(Self::FIRST_PORT + port)
    }

    #[inline(always)]
    fn port(self) -> Option<u32> {
        self.0.checked_sub(Self::FIRST_PORT)
    }
}

impl From<DropReason> for Verdict {
    fn from(reason: DropReason) -> Self {
        Self::dropped(reason)
    }
}

pub(crate) fn spawn<T: Send + 'static>(
    name: String,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<JoinHandle<Result<T>>> {
    thread::Builder::new().name(name).spawn(work).at("cannot start a thread")
}

pub(crate) fn join<T>(thread: JoinHandle<Result<T>>) -> Result<T> {
    thread.join().map_err(|_| Error::new("a thread failed"))?
}
