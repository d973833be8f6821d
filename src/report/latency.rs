//! A latency histogram as percentiles, as bars in a terminal, and as an HdrHistogram file.

use std::fmt;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::{bar, units};
use crate::error::Result;
use crate::files::OutputFile;

const MAX_BARS: u32 = 10;

/// In nanoseconds.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Latency {
    pub p50: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
    pub samples: u64,
    clamped: u64,
    /// The samples below each bound and not below the one before.
    #[serde(rename = "histogram")]
    bars: Vec<(u64, u64)>,
}

impl Latency {
    pub fn of(histogram: &Histogram<u64>, clamped: u64) -> Self {
        let octave = |value: u64| value.max(1).ilog2();
        let (lowest, highest) = (octave(histogram.min()), octave(histogram.max()));
        let step = (highest - lowest + 1).div_ceil(MAX_BARS);
        let bounds = (0..=(highest - lowest) / step).map(|n| (1 << (lowest + (n + 1) * step), 0));
        let mut bars: Vec<(u64, u64)> = bounds.collect();
        for value in histogram.iter_recorded() {
            let index = (octave(value.value_iterated_to()) - lowest) / step;
            bars[index as usize].1 += value.count_at_value();
        }
        Self {
            p50: histogram.value_at_quantile(0.5),
            p99: histogram.value_at_quantile(0.99),
            p999: histogram.value_at_quantile(0.999),
            max: histogram.max(),
            samples: histogram.len(),
            clamped,
            bars,
        }
    }

    pub fn percentiles(&self) -> String {
        let [p50, p99, p999, max] = [self.p50, self.p99, self.p999, self.max].map(units::nanos);
        format!("p50 {p50}, p99 {p99}, p99.9 {p999}, max {max}")
    }
}

impl fmt::Display for Latency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "  {}", self.percentiles())?;
        if self.clamped > 0 {
            writeln!(
                f,
                "  {} samples were negative or over an hour, and were clamped",
                units::count(self.clamped)
            )?;
        }
        let largest = self.bars.iter().map(|bar| bar.1).max().unwrap_or(0);
        self.bars.iter().try_for_each(|&(bound, samples)| {
            let (bound, cells) = (units::nanos(bound), bar(samples, largest, 40));
            writeln!(f, "  < {bound:>7} {cells:<40} {}", units::count(samples))
        })
    }
}

/// The percentile distribution that HdrHistogram's plotters read, with values in microseconds.
pub(crate) fn write_hgrm(histogram: &Histogram<u64>, out: &mut OutputFile) -> Result<()> {
    const TICKS_PER_HALVING: u32 = 5;
    writeln!(
        out,
        "{:>12} {:>14} {:>10} {:>14}\n",
        "Value", "Percentile", "TotalCount", "1/(1-Percentile)"
    )?;
    let mut total = 0;
    for step in histogram.iter_quantiles(TICKS_PER_HALVING).filter(|_| !histogram.is_empty()) {
        total += step.count_since_last_iteration();
        let quantile = step.quantile_iterated_to();
        write!(out, "{:12.3} {quantile:14.12} {total:10}", step.value_iterated_to() as f64 / 1e3)?;
        match quantile < 1.0 {
            true => writeln!(out, " {:14.2}", 1.0 / (1.0 - quantile))?,
            false => writeln!(out)?,
        }
    }
    let (mean, deviation) = (histogram.mean() / 1e3, histogram.stdev() / 1e3);
    writeln!(out, "#[Mean    = {mean:12.3}, StdDeviation   = {deviation:12.3}]")?;
    writeln!(
        out,
        "#[Max     = {:12.3}, Total count    = {total:12}]",
        histogram.max() as f64 / 1e3
    )?;
    let sub_buckets = 2 * histogram.distinct_values() / (usize::from(histogram.buckets()) + 1);
    writeln!(out, "#[Buckets = {:12}, SubBuckets     = {sub_buckets:12}]", histogram.buckets())
}
