//! `fibline demo`

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::args::DEFAULT_BURST;
use super::{Outcome, print};
use crate::addr::{Address, Family};
use crate::cpu::{Simd, SimdChoice, allowed_cores};
use crate::error::{Error, Result};
use crate::files::Progress;
use crate::forward::replay::{Preloaded, Replay, Traffic};
use crate::forward::{Egress, WorkerOptions};
use crate::lookup::{BuildOptions, Engine, Fib, Resolver};
use crate::pipeline::{Layout, Mode};
use crate::port::Frame;
use crate::report::{Summary, columns, units};
use crate::rib::{Routes, SeededHops};
use crate::synth::{KeyMaker, Pattern, table, udp_frame};

const ROUTES: usize = 300_000;
const ROUTED_PACKETS: usize = 62_000;
/// Some packets go anywhere, so that misses are compared too.
const UNIFORM_PACKETS: usize = 3_536;
const TIME_PER_RUN: Duration = Duration::from_millis(400);

/// Forward generated traffic of all three families through every engine, and compare them
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fibline demo")]
pub(super) struct Args {
    /// Varies the table and the traffic
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// The vector instructions to use
    #[arg(long, value_enum, default_value_t)]
    simd: SimdChoice,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Run {
    #[serde(flatten)]
    summary: Summary,
    /// Destinations whose next hop differed from the reference's.
    wrong_answers: usize,
    /// One pass sent and dropped just what the reference's did.
    same_verdicts: bool,
}

#[derive(Serialize)]
struct Report {
    #[serde(skip)]
    routes: [usize; 3],
    simd: &'static str,
    packets_compared: usize,
    agreed: bool,
    runs: Vec<Run>,
}

impl Run {
    fn agrees(&self) -> bool {
        self.wrong_answers == 0 && self.same_verdicts
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ([ipv4, ipv6, newip], packets) =
            (self.routes.map(units::count), units::count(self.packets_compared));
        writeln!(f, "{ipv4} IPv4, {ipv6} IPv6 and {newip} New IP routes")?;
        writeln!(f, "{packets} smallest-size packets, looped on one core ({})\n", self.simd)?;
        let rows = self.runs.iter().map(|run| {
            let Run { summary, .. } = run;
            vec![
                summary.engine.clone(),
                summary.pipeline.name().into(),
                units::packet_rate(summary.packets_per_second),
                units::nanos(summary.latency_ns.p50),
                units::nanos(summary.latency_ns.p99),
                units::bytes(summary.table_bytes),
                if run.agrees() { "agree" } else { "DIFFER" }.into(),
            ]
        });
        let header = ["engine", "pipeline", "rate", "latency p50", "p99", "memory", "answers"];
        writeln!(f, "{}\n", columns(&header, 2, rows))?;
        for engine in Engine::all().iter().filter(|engine| engine.for_newip() != **engine) {
            writeln!(f, "Under {engine}, New IP goes through {}.", engine.for_newip())?;
        }
        match self.agreed {
            true => writeln!(f, "All answers agreed with the reference, on all {packets} packets."),
            false => writeln!(f, "Some answers differ from the reference's."),
        }
    }
}

struct Demo {
    routes: Routes,
    egress: Arc<Egress>,
    destinations: Vec<Address>,
    packets: Arc<Preloaded>,
}

impl Demo {
    fn new(seed: u64) -> Result<Self> {
        let routes = table(&Family::ALL, ROUTES, SeededHops::default(), seed)?;
        let keys = |pattern, count| {
            KeyMaker::new(&routes, &[], pattern, None, seed).map(|keys| keys.take(count))
        };
        let mut destinations: Vec<Address> = keys(Pattern::Routed, ROUTED_PACKETS)?.collect();
        destinations.extend(keys(Pattern::Uniform, UNIFORM_PACKETS)?);
        fastrand::Rng::with_seed(seed).shuffle(&mut destinations);
        let mut packets = Preloaded::new(1);
        for (n, destination) in (0..).zip(&destinations) {
            packets.push(Frame::default(), &udp_frame(destination, 60, n));
        }
        Ok(Self {
            egress: Arc::new(Egress::new(&routes, 0)),
            packets: Arc::new(packets),
            routes,
            destinations,
        })
    }

    fn workers(mode: Mode) -> WorkerOptions {
        WorkerOptions {
            cores: vec![allowed_cores()[0]],
            layout: Layout { mode, ..Layout::default() },
            burst: DEFAULT_BURST,
        }
    }

    /// One pass, or as many as fit in `duration`.
    fn replay(&self, fib: &Arc<Fib>, mode: Mode, duration: Option<Duration>) -> Result<Summary> {
        let workers = Self::workers(mode);
        let replay = Replay {
            fib: fib.clone(),
            egress: self.egress.clone(),
            workers: workers.clone(),
            duration,
            rate: None,
            stop: Arc::default(),
            show_progress: false,
        };
        let passes = if duration.is_some() { u64::MAX } else { 1 };
        let outcome = replay.run(Traffic::Looped(self.packets.clone(), passes), None)?;
        Ok(Summary::new(
            (self.routes.counts(), fib),
            &workers,
            self.egress.ports(),
            &outcome.counters,
            outcome.elapsed,
        ))
    }

    /// The next hop of each destination, and the totals of one pass.
    fn results(&self, fib: &Arc<Fib>, mode: Mode) -> Result<(Vec<u32>, Summary)> {
        let WorkerOptions { cores, layout, burst } = Self::workers(mode);
        let answers =
            Resolver::start(fib.clone(), &layout, burst, cores[0])?.answers(&self.destinations)?;
        Ok((answers, self.replay(fib, mode, None)?))
    }
}

pub(super) fn run(args: &Args) -> Outcome {
    let simd = Simd::choose(args.simd)?;
    let mut progress = Progress::new("running every engine", Some(Engine::all().len() as u64));
    let demo = Demo::new(args.seed)?;
    let build = |engine: Engine| {
        Fib::build(&demo.routes, &BuildOptions { simd, ..engine.into() }).map(Arc::new)
    };
    let reference = build(Engine::Reference)?;
    let (expected, expected_totals) = demo.results(&reference, Mode::Inline)?;

    let mut runs = Vec::new();
    for (n, &engine) in (0..).zip(Engine::all()) {
        let (fib, modes) = match engine {
            Engine::Reference => (reference.clone(), &[Mode::Inline][..]),
            _ => (build(engine)?, &[Mode::Inline, Mode::Lockstep][..]),
        };
        for &mode in modes {
            progress.set(n);
            let (answers, totals) = demo.results(&fib, mode)?;
            runs.push(Run {
                summary: demo.replay(&fib, mode, Some(TIME_PER_RUN))?,
                wrong_answers: answers
                    .iter()
                    .zip(&expected)
                    .filter(|(ours, theirs)| ours != theirs)
                    .count(),
                same_verdicts: totals.ports == expected_totals.ports
                    && totals.dropped == expected_totals.dropped,
            });
        }
    }
    drop(progress);
    let report = Report {
        routes: demo.routes.counts(),
        simd: simd.name(),
        packets_compared: demo.destinations.len(),
        agreed: runs.iter().all(Run::agrees),
        runs,
    };
    print(&report, args.json)?;
    match report.agreed {
        true => Ok(()),
        false => Err(Error::new("the engines disagree; please report this, with the seed").into()),
    }
}
