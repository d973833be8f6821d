//! `fibline replay`

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::args::{EngineArgs, ReportArgs, RouteArgs, WorkerArgs, check_one_stdin, seconds, up_to};
use super::{Outcome, stop_on_signal, usage, warn_of};
use crate::error::{Result, fail};
use crate::files::{Protected, is_standard_stream};
use crate::forward::Egress;
use crate::forward::replay::{Captures, Preloaded, Replay, Traffic};
use crate::lookup::Fib;
use crate::port::capture::CaptureWriter;
use crate::report::{LatencyFrom, Summary};

/// Forward the packets of capture files
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fibline replay pcap/mixed.pcap --routes pcap/mixed.routes --out out/
  fibline replay pcap/mixed.pcap --routes pcap/mixed.routes --duration 5 --engine bpfl --pipeline lockstep")]
pub(super) struct Args {
    /// pcap or pcapng files, plain or gzipped; - is standard input
    #[arg(value_name = "CAPTURE", required = true)]
    captures: Vec<PathBuf>,
    #[command(flatten)]
    routes: RouteArgs,
    /// A folder for a pcap per port, or one FILE.pcapng or FILE.pcap [default: count and discard]
    #[arg(long, value_name = "PATH")]
    out: Option<PathBuf>,
    /// Replay this many times, from memory
    #[arg(long = "loop", value_name = "N", value_parser = up_to::<u64>(u64::MAX))]
    passes: Option<u64>,
    /// Replay from memory until this many seconds have passed
    #[arg(long, value_name = "S", value_parser = seconds)]
    duration: Option<Duration>,
    /// Offer this many packets a second, such as 50000, 50k or 1.5M
    #[arg(long, value_name = "PPS", value_parser = packets_per_second)]
    rate: Option<f64>,
    #[command(flatten)]
    report: ReportArgs,
    #[command(flatten)]
    engine: EngineArgs,
    #[command(flatten)]
    workers: WorkerArgs,
}

fn packets_per_second(text: &str) -> Result<f64> {
    let (digits, unit) = match text.as_bytes().last() {
        Some(b'k' | b'K') => (&text[..text.len() - 1], 1e3),
        Some(b'M') => (&text[..text.len() - 1], 1e6),
        _ => (text, 1.0),
    };
    match digits.parse::<f64>().map(|number| number * unit) {
        Ok(rate) if (1e-3..=1e10).contains(&rate) => Ok(rate),
        _ => fail!("expected packets a second from 0.001 to 10000M, such as 50000, 50k or 1.5M"),
    }
}

pub(super) fn run(args: &Args) -> Outcome {
    let inputs = || args.captures.iter().chain(&args.routes.routes);
    check_one_stdin(inputs())?;
    if args.out.as_deref().is_some_and(is_standard_stream) {
        return usage("--out takes a path; standard output is for the totals");
    }
    let (options, workers) = (args.engine.options()?, args.workers.options()?);
    let captures = Captures::check(&args.captures)?;
    let routes = args.routes.load()?;
    let fib = Arc::new(Fib::build(&routes, &options)?);
    let egress = Arc::new(Egress::new(&routes, args.workers.ecmp_seed));
    let traffic = if args.passes.is_some() || args.duration.is_some() {
        let (packets, warnings) = Preloaded::load(&captures, workers.cores.len())?;
        warn_of(&warnings);
        Traffic::Looped(Arc::new(packets), args.passes.unwrap_or(u64::MAX))
    } else {
        Traffic::Streamed(captures)
    };

    let stop = stop_on_signal()?;
    let protected = Protected::new(inputs());
    let writer = args
        .out
        .as_ref()
        .map(|path| CaptureWriter::create(path, egress.ports().to_vec(), &protected));
    let writer = writer.transpose()?;
    let report = args.report.prepare(&protected)?;
    let replay = Replay {
        fib: fib.clone(),
        egress: egress.clone(),
        workers: workers.clone(),
        duration: args.duration,
        rate: args.rate,
        stop: stop.clone(),
        show_progress: true,
    };
    let outcome = replay.run(traffic, writer)?;
    warn_of(&outcome.warnings);
    let mut summary = Summary::new(
        (routes.counts(), &fib),
        &workers,
        egress.ports(),
        &outcome.counters,
        outcome.elapsed,
    );
    summary.latency_from = args.rate.map_or(LatencyFrom::Receive, |_| LatencyFrom::Due);
    summary.interrupted = stop.load(Ordering::Relaxed);
    report.finish(&summary, &outcome.counters)
}
