//! The results of `fibline demo`.

use std::fmt;

use serde::Serialize;

use super::{Sheet, Summary, units};
use crate::lookup::Engine;

#[derive(Serialize)]
pub(crate) struct DemoRun {
    #[serde(flatten)]
    pub summary: Summary,
    /// Destinations whose next hop differed from the reference's.
    pub wrong_answers: usize,
    /// One pass sent and dropped just what the reference's did.
    pub same_verdicts: bool,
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

    pub(super) fn sheet(&self) -> Sheet {
        let rows = self.runs.iter().map(|run @ DemoRun { summary, .. }| {
            let [p50, p99, ..] = summary.latency_ns.cells();
            vec![
                summary.engine.clone(),
                summary.pipeline.name().into(),
                units::packet_rate(summary.packets_per_second),
                p50,
                p99,
                units::bytes(summary.table_bytes),
                if run.agrees() { "agree" } else { "DIFFER" }.into(),
            ]
        });
        Sheet::new(
            &["engine", "pipeline", "rate", "latency p50", "p99", "memory", "answers"],
            2,
            rows,
        )
    }

    pub(super) fn verdict(&self) -> String {
        let borrowers = Engine::all().iter().filter(|engine| engine.for_newip() != **engine);
        let borrowers: Vec<String> = borrowers.map(Engine::to_string).collect();
        let verdict = match self.agreed {
            true => format!(
                "All answers agreed with the reference, on all {} packets.",
                units::count(self.packets_compared)
            ),
            false => "Some answers differ from the reference's.".into(),
        };
        format!(
            "Under {}, New IP goes through {}.\n{verdict}",
            borrowers.join(" and "),
            Engine::Cam
        )
    }
}

impl fmt::Display for DemoReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n\n{}\n\n{}", self.introduction(), self.sheet(), self.verdict())
    }
}
