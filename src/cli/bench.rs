//! `fibline bench`

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::args::{EngineArgs, PipelineArgs, RouteArgs, check_one_stdin, parse_key, seconds};
use super::{Outcome, print};
use crate::addr::Keys;
use crate::cpu::{huge_page_bytes, pin_to};
use crate::error::{Result, fail};
use crate::files::{Input, Lines, Progress};
use crate::lookup::{Fib, Resolver, time_lookups};
use crate::pipeline::Mode;
use crate::report::units;
use crate::synth::{KeyMaker, Pattern};

const GENERATED_KEYS: usize = 1 << 21;
const MAX_KEYS: usize = 50_000_000;

/// Time one engine on one core
#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Measure lookups a second
    #[command(
        after_help = "Example:\n  fibline bench lookup --routes pcap/mixed.routes --engine bpfl"
    )]
    Lookup(LookupArgs),
}

#[derive(clap::Args)]
pub(super) struct LookupArgs {
    #[command(flatten)]
    routes: RouteArgs,
    /// Addresses, one a line, all of them cycled [default: 2,097,152 routed ones]
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// How long to measure
    #[arg(long, value_name = "S", default_value = "1", value_parser = seconds)]
    duration: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    engine: EngineArgs,
    #[command(flatten)]
    pipeline: PipelineArgs,
}

#[derive(Serialize)]
struct LookupReport {
    engine: String,
    pipeline: Mode,
    simd: &'static str,
    burst: usize,
    routes: usize,
    keys: usize,
    misses: usize,
    build_seconds: f64,
    table_bytes: usize,
    huge_page_bytes: u64,
    lookups_per_second: f64,
    best_lookups_per_second: f64,
}

impl fmt::Display for LookupReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "engine    {}, {}, {}, bursts of {}",
            self.engine,
            self.pipeline.name(),
            self.simd,
            self.burst
        )?;
        writeln!(
            f,
            "routes    {}, built in {}",
            units::count(self.routes),
            units::seconds(self.build_seconds)
        )?;
        let huge = units::bytes(self.huge_page_bytes as usize);
        writeln!(
            f,
            "memory    {}; the process has {huge} of huge pages",
            units::bytes(self.table_bytes)
        )?;
        writeln!(
            f,
            "keys      {}, of which {} miss",
            units::count(self.keys),
            units::count(self.misses)
        )?;
        let [median, best] =
            [self.lookups_per_second, self.best_lookups_per_second].map(units::rate);
        writeln!(f, "lookups   {median} in the median pass, {best} in the best")
    }
}

fn read_keys(path: &Path) -> Result<Keys> {
    let (mut lines, mut keys) = (Lines::new(Input::open_showing_progress(path)?), Keys::default());
    while let Some(line) = lines.next()? {
        if keys.len() == MAX_KEYS {
            fail!("{}: the file is past the limit of {MAX_KEYS} keys", line.place());
        }
        keys.push(&parse_key(&line)?.1);
    }
    if keys.len() == 0 {
        fail!("{}: the file has no addresses", lines.name());
    }
    Ok(keys)
}

pub(super) fn run(command: &Command) -> Outcome {
    let Command::Lookup(args) = command;
    check_one_stdin(args.routes.routes.iter().chain(&args.keys))?;
    let (options, workers) = (args.engine.options()?, args.pipeline.options(Some(1))?);
    let routes = args.routes.load()?;
    let keys = match &args.keys {
        Some(path) => read_keys(path)?,
        None => {
            let pattern = if routes.is_empty() { Pattern::Uniform } else { Pattern::Routed };
            KeyMaker::new(&routes, &[], pattern, None, 1)?.take(GENERATED_KEYS).collect()
        }
    };
    pin_to(workers.cores[0])?;
    let begun = Instant::now();
    let fib = Arc::new(Fib::build(&routes, &options)?);
    let build_seconds = begun.elapsed().as_secs_f64();

    let mut resolver =
        Resolver::start(fib.clone(), &workers.layout, workers.burst, workers.cores[0])?;
    let mut progress = Progress::new("measuring", Some(args.duration.as_millis() as u64));
    let timing = time_lookups(&mut resolver, &keys, args.duration, move |spent| {
        progress.set(spent.as_millis() as u64)
    })?;
    let report = LookupReport {
        engine: options.engine.to_string(),
        pipeline: workers.layout.mode,
        simd: options.simd.name(),
        burst: workers.burst,
        routes: routes.len(),
        keys: keys.len(),
        misses: timing.misses,
        build_seconds,
        table_bytes: fib.bytes(routes.counts()),
        huge_page_bytes: huge_page_bytes(),
        lookups_per_second: timing.median,
        best_lookups_per_second: timing.best,
    };
    print(&report, args.json)
}
