//! A snapshot of a run, from which its page and its latency file are made. It can cross the control socket.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::{Summary, Timeline};
use crate::addr::Family;
use crate::error::{Error, Result};
use crate::forward::{Counters, Latencies};
use crate::lookup::{Fib, StageInfo};

/// A family's lookup stages, with the measured cycles for a packet in each.
#[derive(Serialize, Deserialize)]
pub(crate) struct TimedPipeline {
    pub title: String,
    pub stages: Vec<StageInfo>,
    pub cycles: Vec<f64>,
}

impl TimedPipeline {
    /// One for each family that had packets.
    pub fn all(summary: &Summary, fib: &Fib) -> Vec<Self> {
        let of_family = |family: Family| {
            let spent = summary.stage_cycles.iter().filter(|spent| spent.family == Some(family));
            let cycles: Vec<f64> = spent.map(|spent| spent.cycles_per_packet).collect();
            let engine = fib.options().engine;
            let engine = if family == Family::NewIp { engine.for_newip() } else { engine };
            let title = format!("{engine}, {family}");
            (!cycles.is_empty()).then(|| Self { title, stages: fib.stages(family), cycles })
        };
        Family::ALL.into_iter().filter_map(of_family).collect()
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RunSnapshot {
    pub summary: Summary,
    /// Each latency that was seen, in nanoseconds, with its count.
    latencies: Vec<(u64, u64)>,
    pub(super) timeline: Timeline,
    pub(super) pipelines: Vec<TimedPipeline>,
}

impl RunSnapshot {
    pub fn new(summary: Summary, counters: &Counters, timeline: Timeline, fib: &Fib) -> Self {
        let seen = counters.latency.histogram.iter_recorded();
        let latencies = seen.map(|bucket| (bucket.value_iterated_to(), bucket.count_at_value()));
        let pipelines = TimedPipeline::all(&summary, fib);
        Self { summary, latencies: latencies.collect(), timeline, pipelines }
    }

    pub fn histogram(&self) -> Result<Histogram<u64>> {
        let mut histogram = Latencies::new()?.histogram;
        let mut seen = self.latencies.iter();
        seen.try_for_each(|&(nanos, count)| histogram.record_n(nanos, count)).map_err(Error::of)?;
        Ok(histogram)
    }
}
