//! The worker's job: one verdict for each packet, and the count of them.

mod batch;
mod counters;
mod egress;
pub(crate) mod replay;
#[cfg(test)]
mod tests;

pub(crate) use counters::Counters;
pub(crate) use egress::Egress;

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

    fn sent_by(port: u32) -> Self {
        Self(Self::FIRST_PORT + port)
    }

    #[inline(always)]
    fn port(self) -> Option<u32> {
        self.0.checked_sub(Self::FIRST_PORT)
    }
}
