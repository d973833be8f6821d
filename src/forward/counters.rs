//! What one worker has counted. Workers share none of it; their counts are added at the end.

use hdrhistogram::Histogram;

use super::Verdict;
use crate::error::{Error, Result};
use crate::wire::DropReason;

/// Longer latencies are counted as this: one hour.
const MAX_LATENCY_NANOS: u64 = 3_600_000_000_000;

#[derive(Debug, Clone)]
pub(crate) struct Counters {
    /// Counted on arrival, apart from the verdicts, so that a lost packet would show.
    pub received: u64,
    verdicts: Vec<u64>,
    /// A sample for each forwarded packet, in nanoseconds.
    pub latency: Histogram<u64>,
}

impl Counters {
    pub fn new(ports: usize) -> Result<Self> {
        Ok(Self {
            received: 0,
            verdicts: vec![0; Verdict::FIRST_PORT as usize + ports],
            latency: Histogram::new_with_bounds(1, MAX_LATENCY_NANOS, 3).map_err(Error::new)?,
        })
    }

    /// Returns how many of the packets were forwarded.
    #[inline]
    pub(super) fn count(&mut self, verdicts: &[Verdict]) -> u64 {
        let mut forwarded = 0;
        for verdict in verdicts {
            self.verdicts[verdict.0 as usize] += 1;
            forwarded += u64::from(verdict.port().is_some());
        }
        forwarded
    }

    pub fn add(&mut self, other: &Self) -> Result<()> {
        self.received += other.received;
        self.verdicts.iter_mut().zip(&other.verdicts).for_each(|(ours, theirs)| *ours += theirs);
        self.latency.add(&other.latency).map_err(Error::new)
    }

    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.verdicts[Verdict::dropped(reason).0 as usize]
    }

    pub fn local(&self) -> u64 {
        self.verdicts[Verdict::LOCAL.0 as usize]
    }

    /// By port.
    pub fn sent(&self) -> &[u64] {
        &self.verdicts[Verdict::FIRST_PORT as usize..]
    }
}
