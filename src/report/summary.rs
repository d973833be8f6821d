//! The totals of a run of the forwarder.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use serde::Serialize;

use super::latency::Latency;
use super::units;
use crate::addr::Family;
use crate::forward::{Counters, WorkerOptions};
use crate::lookup::Fib;
use crate::pipeline::{Mode, Stages};
use crate::wire::DropReason;

const PORTS_SHOWN: usize = 8;

/// When a packet's time starts.
#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LatencyFrom {
    Receive,
    Due,
    Kernel,
}

/// Field names are the JSON keys.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Summary {
    pub engine: String,
    /// The engine that served New IP, if the table has such routes.
    #[serde(skip_serializing_if = "Option::is_none")]
    newip_engine: Option<String>,
    pub pipeline: Mode,
    stages: usize,
    simd: &'static str,
    workers: usize,
    burst: usize,
    routes: usize,
    pub table_bytes: usize,
    pub packets: u64,
    pub forwarded: u64,
    pub local: u64,
    pub dropped: BTreeMap<&'static str, u64>,
    pub ports: BTreeMap<String, u64>,
    /// Live only: by port, the frames that a full ring lost. They are not among `packets`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    ring_drops: BTreeMap<String, u64>,
    generated: u64,
    cut_short: u64,
    seconds: f64,
    pub packets_per_second: f64,
    pub latency_ns: Latency,
    pub latency_from: LatencyFrom,
    pub interrupted: bool,
}

impl Summary {
    pub fn new(
        (routes, fib): ([usize; 3], &Fib),
        workers: &WorkerOptions,
        ports: &[String],
        counters: &Counters,
        elapsed: Duration,
    ) -> Self {
        let (options, seconds) = (fib.options(), elapsed.as_secs_f64());
        let dropped =
            DropReason::ALL.iter().map(|&reason| (reason.name(), counters.dropped(reason)));
        let sent = ports.iter().zip(counters.sent()).filter(|&(_, &count)| count > 0);
        Self {
            engine: options.engine.to_string(),
            newip_engine: (routes[Family::NewIp as usize] > 0)
                .then(|| options.engine.for_newip().to_string()),
            pipeline: workers.layout.mode,
            stages: fib.depth(),
            simd: options.simd.name(),
            workers: workers.cores.len(),
            burst: workers.burst,
            routes: routes.iter().sum(),
            table_bytes: fib.bytes(routes),
            packets: counters.received,
            forwarded: counters.sent().iter().sum(),
            local: counters.local(),
            dropped: dropped.filter(|&(_, count)| count > 0).collect(),
            ports: sent.map(|(name, &count)| (name.clone(), count)).collect(),
            ring_drops: ports.iter().cloned().zip(counters.ring_drops.iter().copied()).collect(),
            generated: counters.generated,
            cut_short: counters.cut_short,
            seconds,
            packets_per_second: if seconds > 0.0 {
                counters.received as f64 / seconds
            } else {
                0.0
            },
            latency_ns: Latency::of(&counters.latency, counters.clamped),
            latency_from: LatencyFrom::Receive,
            interrupted: false,
        }
    }

    fn write_setup(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "engine     {}", self.engine)?;
        if let Some(other) = self.newip_engine.as_ref().filter(|&other| *other != self.engine) {
            write!(f, " (New IP through {other})")?;
        }
        write!(f, ", {}", self.pipeline.name())?;
        if self.pipeline == Mode::Lockstep {
            write!(f, " over {} stages", self.stages)?;
        }
        let plural = if self.workers == 1 { "" } else { "s" };
        writeln!(f, ", {}, {} worker{plural}, bursts of {}", self.simd, self.workers, self.burst)?;
        writeln!(
            f,
            "routes     {} in {}",
            units::count(self.routes),
            units::bytes(self.table_bytes)
        )
    }

    fn write_share(
        &self,
        f: &mut fmt::Formatter<'_>,
        label: &str,
        count: u64,
        note: &str,
    ) -> fmt::Result {
        let (share, count) = (units::percent(count, self.packets), units::count(count));
        writeln!(f, "{}", format!("{label:<22} {count:>13} {share:>7}  {note}").trim_end())
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_setup(f)?;
        let (time, rate) =
            (units::seconds(self.seconds), units::packet_rate(self.packets_per_second));
        let ending = if self.interrupted { ", then stopped by a signal" } else { "" };
        writeln!(f, "packets    {} in {time}, {rate}{ending}\n", units::count(self.packets))?;

        self.write_share(f, "forwarded", self.forwarded, "")?;
        let mut ports: Vec<(&String, &u64)> = self.ports.iter().collect();
        ports.sort_by_key(|&(_, &count)| Reverse(count));
        let (shown, others) = ports.split_at(ports.len().min(PORTS_SHOWN));
        for &(name, &count) in shown {
            self.write_share(f, &format!("  port {name}"), count, "")?;
        }
        if !others.is_empty() {
            let label = format!("  {} more", units::count(others.len()));
            self.write_share(f, &label, others.iter().map(|port| port.1).sum(), "")?;
        }
        if self.local > 0 {
            self.write_share(f, "local", self.local, "")?;
        }
        self.write_share(f, "dropped", self.dropped.values().sum(), "")?;
        for reason in DropReason::ALL {
            if let Some(&count) = self.dropped.get(reason.name()) {
                self.write_share(f, &format!("  {}", reason.name()), count, reason.meaning())?;
            }
        }

        for (port, &count) in self.ring_drops.iter().filter(|&(_, &count)| count > 0) {
            writeln!(
                f,
                "\n{} more frames were lost because the receive ring of {port} was full",
                units::count(count)
            )?;
        }
        if self.cut_short > 0 {
            writeln!(
                f,
                "\n{} packets were cut short by the capture, and judged on their headers",
                units::count(self.cut_short)
            )?;
        }
        if self.generated > 0 {
            writeln!(
                f,
                "\n{} errors, answers and solicitations were sent",
                units::count(self.generated)
            )?;
        }
        if self.latency_ns.samples > 0 {
            let from = match self.latency_from {
                LatencyFrom::Receive => "receive",
                LatencyFrom::Due => "when due",
                LatencyFrom::Kernel => "the kernel's receive stamp",
            };
            write!(f, "\nlatency, from {from} to send\n{}", self.latency_ns)?;
        }
        Ok(())
    }
}
