//! The pages of `measure`.

use hdrhistogram::Histogram;

use super::latency::{Curve, LoadPoint};
use super::{Page, chart};
use crate::error::Result;
use crate::report::latency::Latency;
use crate::report::measurement::SizeResult;
use crate::report::{MeasuredSweep, Measurement, units};

impl Page {
    pub fn measurement(&mut self, trial: &Measurement, latencies: &Histogram<u64>) -> Result<()> {
        trial.warning().iter().for_each(|warning| self.warning(warning));
        self.table(&trial.facts());
        trial.remark().iter().for_each(|remark| self.text(remark));
        self.latency("Latency, from when a packet was due", &trial.latency_ns, latencies)
    }

    pub fn measured_sweep(&mut self, sweep: &MeasuredSweep) -> Result<()> {
        if sweep.nothing_came_back() {
            self.warning("no packet came back");
            return Ok(());
        }
        self.heading("Throughput by frame size");
        self.table(&sweep.table());
        sweep.remarks().iter().for_each(|remark| self.text(remark));
        let label = |name: &str| {
            if name.parse::<u32>().is_ok() { format!("{name} B") } else { name.into() }
        };
        let bars = |figure: fn(&SizeResult) -> f64| -> Vec<(String, f64)> {
            sweep.sizes.iter().map(|(name, size)| (label(name), figure(size))).collect()
        };
        let packets = bars(|size| size.lossless_per_second);
        let chart = chart::bars(("rate", &units::packet_rate), &packets);
        self.figure("Packets a second without loss", chart)?;
        let bits = bars(|size| size.lossless_bits_per_second);
        self.figure("Bits a second without loss", chart::bars(("rate", &units::bit_rate), &bits))?;

        self.heading("Latency by load");
        let by_size = |nanos: fn(&Latency) -> Option<u64>| -> Vec<Curve> {
            let point =
                |trial: &Measurement| Some((trial.offered_per_second, nanos(&trial.latency_ns)?));
            let points = |size: &SizeResult| size.trials.iter().filter_map(point).collect();
            sweep.sizes.iter().map(|(name, size)| (label(name), points(size))).collect()
        };
        let medians = by_size(|latency| latency.p50);
        self.latency_by_load("Median latency against offered load", &medians)?;
        self.latency_by_load("p99 latency against offered load", &by_size(|latency| latency.p99))?;

        for (name, size) in sweep.sizes.iter() {
            self.heading(&format!("Trials: {}", label(name)));
            self.table(&size.table());
            if size.trials.iter().any(|trial| trial.loss_percent() > 0.0) {
                let loads = size.trials.iter().map(|trial| LoadPoint {
                    offered: trial.offered_per_second,
                    loss_percent: trial.loss_percent(),
                    latency: &trial.latency_ns,
                });
                self.against_load(&format!(", {}", label(name)), &loads.collect::<Vec<_>>())?;
            }
        }
        Ok(())
    }
}
