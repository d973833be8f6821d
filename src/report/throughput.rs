//! The results of `replay --sweep-rate`.

use std::collections::BTreeMap;
use std::fmt;

use itertools::Itertools;
use serde::Serialize;

use super::latency::Latency;
use super::summary::drops_by_reason;
use super::{TextTable, units};
use crate::forward::Throughput;

#[derive(Serialize)]
pub(super) struct TrialResult {
    pub offered_per_second: f64,
    packets_per_second: f64,
    bits_per_second: f64,
    packets: u64,
    forwarded: u64,
    /// The packets that a full ring lost, and those that were dropped.
    pub lost: u64,
    pub latency_ns: Latency,
}

impl TrialResult {
    pub fn loss_percent(&self) -> f64 {
        100.0 * self.lost as f64 / (self.lost + self.forwarded).max(1) as f64
    }
}

#[derive(Serialize)]
pub(crate) struct RateSweep {
    engine: String,
    ring: u64,
    unpaced_per_second: f64,
    lossless_per_second: f64,
    /// What the unpaced trial dropped, by reason.
    dropped: BTreeMap<String, u64>,
    pub(super) trials: Vec<TrialResult>,
}

impl RateSweep {
    pub fn new(engine: String, ring: u64, sweep: &Throughput) -> Self {
        let trials = sweep.trials.iter().map(|trial| TrialResult {
            offered_per_second: trial.offered,
            packets_per_second: trial.counted.received as f64 / trial.seconds,
            bits_per_second: 8.0 * trial.counted.bytes() as f64 / trial.seconds,
            packets: trial.counted.received,
            forwarded: trial.counted.forwarded(),
            lost: trial.lost(),
            latency_ns: Latency::without_curve(&trial.counted.latency),
        });
        Self {
            engine,
            ring,
            unpaced_per_second: sweep.unpaced,
            lossless_per_second: sweep.lossless(),
            dropped: drops_by_reason(&sweep.unpaced_counters),
            trials: trials.collect(),
        }
    }

    pub(super) fn table(&self) -> TextTable {
        let rows = self.trials.iter().map(|load| {
            let [offered, taken] =
                [load.offered_per_second, load.packets_per_second].map(units::packet_rate);
            let forwarded = units::bit_rate(load.bits_per_second);
            let [p50, p99, p999, max] = load.latency_ns.cells();
            vec![offered, taken, forwarded, units::count(load.lost), p50, p99, p999, max]
        });
        let header =
            ["offered", "taken", "forwarded", "lost", "latency p50", "p99", "p99.9", "max"];
        TextTable::new(&header, 0, rows)
    }

    pub fn forwarded_nothing(&self) -> bool {
        self.unpaced_per_second == 0.0
    }

    pub(super) fn verdict(&self) -> String {
        if !self.dropped.is_empty() {
            let reasons = self.dropped.keys().format(", ");
            return format!(
                "No rate is without loss, since packets of these captures are dropped: {reasons}."
            );
        }
        let [lossless, unpaced] =
            [self.lossless_per_second, self.unpaced_per_second].map(units::packet_rate);
        let (engine, ring) = (&self.engine, units::count(self.ring));
        format!(
            "The highest rate with no loss through a ring of {ring} packets is {lossless}. Unpaced, {engine} forwards {unpaced}."
        )
    }
}

impl fmt::Display for RateSweep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n\n{}", self.table(), self.verdict())
    }
}
