//! A run, interval by interval: its rates for a chart, and its latencies for an HdrHistogram log.

use std::io::Write;
use std::time::{Duration, SystemTime};

use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::IntervalLogWriterBuilder;
use serde::{Deserialize, Serialize};

use crate::error::{Place, Result};
use crate::files::{GrowingFile, OutputFile};
use crate::forward::Counters;

/// At this many intervals, adjacent ones are merged.
const MAX_INTERVALS: usize = 2048;
const UNITS_COMMENT: &str = "Latencies in nanoseconds; each interval's maximum in milliseconds";

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Interval {
    /// In seconds from the start.
    pub start: f64,
    pub end: f64,
    pub received: u64,
    pub forwarded: u64,
    pub bytes: u64,
}

/// The counts over time, in bounded memory.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Timeline {
    pub(super) intervals: Vec<Interval>,
    /// No interval is ended before it is this long.
    shortest: f64,
}

impl Timeline {
    fn end(&self) -> f64 {
        self.intervals.last().map_or(0.0, |last| last.end)
    }

    /// Adds what was counted from the end of the last interval to `end`.
    pub fn record(&mut self, end: f64, counted: &Counters) {
        let start = self.end();
        let (received, forwarded, bytes) = (counted.received, counted.forwarded(), counted.bytes());
        self.push(Interval { start, end: end.max(start), received, forwarded, bytes });
        if self.intervals.len() == MAX_INTERVALS {
            self.shortest = 2.0 * end / MAX_INTERVALS as f64;
            std::mem::take(&mut self.intervals)
                .into_iter()
                .for_each(|interval| self.push(interval));
        }
    }

    fn push(&mut self, next: Interval) {
        match self.intervals.last_mut().filter(|last| last.end - last.start < self.shortest) {
            Some(last) => {
                last.end = next.end;
                last.received += next.received;
                last.forwarded += next.forwarded;
                last.bytes += next.bytes;
            }
            None => self.intervals.push(next),
        }
    }
}

pub(crate) enum IntervalLog {
    Whole(OutputFile),
    Growing(GrowingFile),
}

pub(crate) struct History {
    pub timeline: Timeline,
    log: Option<IntervalLog>,
}

impl History {
    pub fn new(log: Option<IntervalLog>) -> Self {
        Self { timeline: Timeline::default(), log }
    }

    /// Records an interval in the timeline, and its latencies in the log.
    pub fn record(&mut self, end: f64, counted: &Counters) -> Result<()> {
        let start = self.timeline.end();
        if let Some(file) = &mut self.log {
            let mut builder = IntervalLogWriterBuilder::new();
            let mut serializer = V2DeflateSerializer::new();
            let mut lines = Vec::new();
            if self.timeline.intervals.is_empty() {
                builder.add_comment(UNITS_COMMENT);
                // Readers keep the first base that they infer, so a log that is continued after
                // a take-over must state its new one.
                let began = SystemTime::now() - Duration::from_secs_f64(end);
                builder.with_start_time(began).with_base_time(began);
            }
            let mut log = builder
                .with_max_value_divisor(1e6)
                .begin_log_with(&mut lines, &mut serializer)
                .at("--hlog")?;
            let [from, length] = [start, (end - start).max(0.0)].map(Duration::from_secs_f64);
            log.write_histogram(&counted.latency.histogram, from, length, None).at("--hlog")?;
            match file {
                IntervalLog::Whole(file) => file.write_all(&lines).at(file.path().display())?,
                IntervalLog::Growing(file) => file.append(lines),
            }
        }
        self.timeline.record(end, counted);
        Ok(())
    }

    pub fn commit_log(&mut self) -> Result<()> {
        match self.log.take() {
            Some(IntervalLog::Whole(file)) => file.commit(),
            Some(IntervalLog::Growing(file)) => file.finish(),
            None => Ok(()),
        }
    }
}
