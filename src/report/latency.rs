//! A latency histogram as percentiles, as bars in a terminal, and as an HdrHistogram file.

use std::fmt;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::units::{self, bar};
use crate::error::Result;
use crate::files::OutputFile;
use crate::forward::Latencies;

const MAX_BARS: u32 = 10;

/// Points of the curve for each further nine in the percentile.
const STEPS_PER_NINE: f64 = 8.0;

/// In nanoseconds. Without samples there are no figures.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Latency {
    pub p50: Option<u64>,
    pub p99: Option<u64>,
    pub p999: Option<u64>,
    pub max: Option<u64>,
    pub samples: u64,
    clamped: u64,
    /// The samples below each bound and not below the one before.
    #[serde(rename = "histogram")]
    bars: Vec<(u64, u64)>,
    /// Quantiles with their latencies, as far into the tail as there are timings.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) curve: Vec<(f64, u64)>,
}

impl Latency {
    pub fn of(latencies: &Latencies) -> Self {
        let steps = (STEPS_PER_NINE * (latencies.timings.max(1) as f64).log10()) as u32;
        let quantiles = (0..=steps).map(|step| 1.0 - 0.1f64.powf(f64::from(step) / STEPS_PER_NINE));
        let point = |quantile| (quantile, latencies.histogram.value_at_quantile(quantile));
        let curve = quantiles.filter(|_| latencies.timings > 0).map(point).collect();
        Self { curve, ..Self::without_curve(latencies) }
    }

    pub fn without_curve(Latencies { histogram, clamped, .. }: &Latencies) -> Self {
        let octave = |value: u64| value.max(1).ilog2();
        let lowest = octave(histogram.min());
        let highest = octave(histogram.max());
        let step = (highest - lowest + 1).div_ceil(MAX_BARS);
        let bounds = (0..=(highest - lowest) / step).map(|n| (1 << (lowest + (n + 1) * step), 0));
        let mut bars: Vec<(u64, u64)> = bounds.collect();
        for value in histogram.iter_recorded() {
            let index = (octave(value.value_iterated_to()) - lowest) / step;
            let (_, samples) = &mut bars[index as usize];
            *samples += value.count_at_value();
        }
        let at = |quantile| (!histogram.is_empty()).then(|| histogram.value_at_quantile(quantile));
        let [p50, p99, p999, max] = [0.5, 0.99, 0.999, 1.0].map(at);
        let samples = histogram.len();
        Self { p50, p99, p999, max, samples, clamped: *clamped, bars, curve: Vec::new() }
    }

    /// The median, p99, p99.9 and the maximum.
    pub fn cells(&self) -> [String; 4] {
        [self.p50, self.p99, self.p999, self.max]
            .map(|nanos| nanos.map_or("-".into(), units::nanos))
    }

    pub fn percentiles(&self) -> String {
        let [p50, p99, p999, max] = self.cells();
        match self.samples {
            0 => "no samples".into(),
            _ => format!("p50 {p50}, p99 {p99}, p99.9 {p999}, max {max}"),
        }
    }
}

impl fmt::Display for Latency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "  {}", self.percentiles())?;
        if self.clamped > 0 {
            let clamped = units::count(self.clamped);
            writeln!(f, "  {clamped} samples were negative or over an hour, and were clamped")?;
        }
        let largest = self.bars.iter().map(|&(_, samples)| samples).max().unwrap_or(0);
        self.bars.iter().try_for_each(|&(bound, samples)| {
            let bound = units::nanos(bound);
            let cells = bar(samples, largest, 40);
            writeln!(f, "  < {bound:>7} {cells:<40} {}", units::count(samples))
        })
    }
}

/// The percentile distribution that HdrHistogram's plotters read, with values in microseconds.
pub(crate) fn write_hgrm(histogram: &Histogram<u64>, mut out: OutputFile) -> Result<()> {
    const TICKS_PER_HALVING: u32 = 5;
    writeln!(out, "       Value     Percentile TotalCount 1/(1-Percentile)\n")?;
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
    let mean = histogram.mean() / 1e3;
    let deviation = histogram.stdev() / 1e3;
    writeln!(out, "#[Mean    = {mean:12.3}, StdDeviation   = {deviation:12.3}]")?;
    let max = histogram.max() as f64 / 1e3;
    writeln!(out, "#[Max     = {max:12.3}, Total count    = {total:12}]")?;
    let sub_buckets = 2 * histogram.distinct_values() / (usize::from(histogram.buckets()) + 1);
    writeln!(out, "#[Buckets = {:12}, SubBuckets     = {sub_buckets:12}]", histogram.buckets())?;
    out.commit()
}
