//! The results of `fibline demo`.

use std::fmt;

use itertools::Itertools;
use serde::Serialize;

use super::{Summary, TextTable, TimedPipeline, units};
use crate::lookup::Engine;

#[derive(Serialize)]
pub(crate) struct DemoRun {
    #[serde(flatten)]
    pub summary: Summary,
    /// Destinations whose next hop differed from the reference's.
    pub wrong_answers: usize,
    /// Whether one pass sent and dropped the same packets as the reference engine's.
    pub same_verdicts: bool,
    #[serde(skip)]
    pub pipelines: Vec<TimedPipeline>,
}

impl DemoRun {
    pub fn agrees(&self) -> bool {
        self.wrong_answers == 0 && self.same_verdicts
    }
}

#[derive(Serialize)]
pub(crate) struct DemoReport {
    #[serde(skip)]
    pub routes: [usize; 3],
    pub simd: &'static str,
    pub packets_compared: usize,
    pub agreed: bool,
    pub runs: Vec<DemoRun>,
}

impl DemoReport {
    pub(super) fn introduction(&self) -> String {
        let [ipv4, ipv6, newip] = self.routes.map(units::count);
        let packets = units::count(self.packets_compared);
        format!(
            "{ipv4} IPv4, {ipv6} IPv6 and {newip} New IP routes\n{packets} smallest-size packets, looped on one core ({})",
            self.simd
        )
    }

    pub(super) fn table(&self) -> TextTable {
        let rows = self.runs.iter().map(|run @ DemoRun { summary, .. }| {
            let [p50, p99, ..] = summary.latency_ns.cells();
            let rate = units::packet_rate(summary.packets_per_second);
            let memory = units::bytes(summary.table_bytes);
            let answers = if run.agrees() { "agree" } else { "DIFFER" }.into();
            let pipeline = summary.pipeline.to_string();
            vec![summary.engine.clone(), pipeline, rate, p50, p99, memory, answers]
        });
        let header = ["engine", "pipeline", "rate", "latency p50", "p99", "memory", "answers"];
        TextTable::new(&header, 2, rows)
    }

    pub(super) fn verdict(&self) -> String {
        let without_newip = Engine::all().iter().filter(|engine| engine.for_newip() != **engine);
        let engines = without_newip.format(" and ");
        let packets = units::count(self.packets_compared);
        let verdict = match self.agreed {
            true => format!("All answers agreed with the reference, on all {packets} packets."),
            false => "Some answers differ from the reference's.".into(),
        };
        format!("Under {engines}, New IP goes through {}.\n{verdict}", Engine::Cam)
    }
}

impl fmt::Display for DemoReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n\n{}\n\n{}", self.introduction(), self.table(), self.verdict())
    }
}
