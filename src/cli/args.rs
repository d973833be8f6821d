//! The flags that several subcommands share, so that each means the same everywhere.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::RangedU64ValueParser;

use super::{Outcome, print, tell, usage};
use crate::addr::{Address, NewIpAddress};
use crate::cpu::{CoreList, Simd, SimdChoice, allowed_cores};
use crate::error::{Quoted, Result, fail};
use crate::files::{Input, Line, Lines, OutputFile, Protected, is_standard_stream};
use crate::forward::{Counters, WorkerOptions};
use crate::lookup::{BuildOptions, Engine};
use crate::pipeline::{Layout, Mode};
use crate::port::capture::CaptureWriter;
use crate::report::{Summary, write_hgrm};
use crate::rib::{Loader, MAX_NEXT_HOPS, Routes, SeededHops, Update, read_updates};

pub(super) const DEFAULT_BURST: usize = 256;
const MAX_BURST: u64 = 4096;
const MAX_WORKERS: u64 = 256;

pub(super) fn up_to<T: TryFrom<u64>>(most: u64) -> RangedU64ValueParser<T> {
    RangedU64ValueParser::new().range(1..=most)
}

pub(super) fn seconds(text: &str) -> Result<Duration> {
    match text.parse().ok().and_then(|value| Duration::try_from_secs_f64(value).ok()) {
        Some(duration) if !duration.is_zero() && duration.as_secs() < 1 << 32 => Ok(duration),
        _ => fail!("expected a number of seconds above 0, such as 10 or 0.5"),
    }
}

/// An address that an interface can have, or a packet be sent to.
pub(super) fn newip_address(text: &str) -> Result<NewIpAddress> {
    match text.trim_start_matches("newip:").parse::<NewIpAddress>()? {
        special if special.is_special() => {
            fail!("{special} is a special address, which no interface has")
        }
        address => Ok(address),
    }
}

/// Standard input can be read only once.
pub(super) fn check_one_stdin<'a>(paths: impl IntoIterator<Item = &'a PathBuf>) -> Outcome {
    match paths.into_iter().filter(|path| is_standard_stream(path)).count() {
        0 | 1 => Ok(()),
        _ => usage("only one input can be standard input"),
    }
}

#[derive(clap::Args)]
pub(super) struct HopArgs {
    /// How many seeded next hops to give routes that have none
    #[arg(long, value_name = "N", default_value_t = SeededHops::DEFAULT_COUNT, value_parser = up_to::<u32>(MAX_NEXT_HOPS as u64))]
    hops: u32,
}

impl HopArgs {
    pub fn seeded(&self) -> SeededHops {
        SeededHops { count: self.hops }
    }

    pub fn load(&self, paths: &[PathBuf]) -> Outcome<Routes> {
        check_one_stdin(paths)?;
        let mut loader = Loader::new(self.seeded());
        paths.iter().try_for_each(|path| loader.read_file(path))?;
        let (routes, notices) = loader.finish();
        notices.iter().for_each(|notice| tell("note", notice));
        Ok(routes)
    }
}

#[derive(clap::Args)]
pub(super) struct RouteArgs {
    /// A route file, plain or gzipped; may be repeated
    #[arg(long, value_name = "FILE", required = true)]
    pub routes: Vec<PathBuf>,
    #[command(flatten)]
    hops: HopArgs,
}

impl RouteArgs {
    pub fn load(&self) -> Outcome<Routes> {
        self.hops.load(&self.routes)
    }

    pub fn load_updates(&self, path: &Path, routes: &mut Routes) -> Result<Vec<Update>> {
        let (lines, mut notices) = (Lines::new(Input::open_showing_progress(path)?), Vec::new());
        let updates = read_updates(lines, routes, self.hops.seeded(), &mut notices)?;
        notices.iter().for_each(|notice| tell("note", notice));
        Ok(updates)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Lookup")]
pub(super) struct EngineArgs {
    /// The lookup design
    #[arg(long, value_enum, default_value_t)]
    engine: Engine,
    /// The vector instructions to use
    #[arg(long, value_enum, default_value_t)]
    simd: SimdChoice,
}

impl EngineArgs {
    pub fn options(&self) -> Result<BuildOptions> {
        Ok(BuildOptions { engine: self.engine, simd: Simd::choose(self.simd)? })
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Lookup")]
pub(super) struct PipelineArgs {
    /// How the lookup stages are driven
    #[arg(long, value_enum, default_value_t)]
    pipeline: Mode,
    /// Packets or addresses taken at a time; with 1, a lockstep tick is a clock cycle
    #[arg(long, value_name = "N", default_value_t = DEFAULT_BURST, value_parser = up_to::<usize>(MAX_BURST))]
    burst: usize,
    /// The cores to pin workers to, such as 0,2-3 [default: the first allowed]
    #[arg(long, value_name = "LIST")]
    cores: Option<CoreList>,
    /// Spread the lockstep stages over these cores; a worker on the first runs that share itself
    #[arg(long, value_name = "LIST")]
    stage_cores: Option<CoreList>,
}

impl PipelineArgs {
    /// Without a count of workers, there is one for each of `--cores`, or else one.
    pub fn options(&self, workers: Option<usize>) -> Outcome<WorkerOptions> {
        if self.stage_cores.is_some() && self.pipeline != Mode::Lockstep {
            return usage("--stage-cores needs --pipeline lockstep");
        }
        self.cores.iter().chain(&self.stage_cores).try_for_each(CoreList::check_allowed)?;
        let listed = self.cores.as_ref().map(|list| &list.0[..]);
        let workers = workers.or(listed.map(<[usize]>::len)).unwrap_or(1);
        let stage_cores = self.stage_cores.clone().unwrap_or_default().0;
        if workers.max(stage_cores.len()) as u64 > MAX_WORKERS {
            return usage(format_args!("a list of cores has at most {MAX_WORKERS}"));
        }
        let cores =
            listed.unwrap_or(allowed_cores()).iter().copied().cycle().take(workers).collect();
        Ok(WorkerOptions {
            cores,
            layout: Layout { mode: self.pipeline, stage_cores },
            burst: self.burst,
        })
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Lookup")]
pub(super) struct WorkerArgs {
    /// Polling threads, which share the packets by flow [default: 1, or one for each of --cores]
    #[arg(long, value_name = "N", value_parser = up_to::<usize>(MAX_WORKERS))]
    workers: Option<usize>,
    /// Varies which path of a multipath route a flow takes
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub ecmp_seed: u64,
    #[command(flatten)]
    pipeline: PipelineArgs,
}

impl WorkerArgs {
    pub fn options(&self) -> Outcome<WorkerOptions> {
        self.pipeline.options(self.workers)
    }
}

#[derive(clap::Args)]
pub(super) struct ReportArgs {
    /// Write the latency distribution for HdrHistogram's plotters, in microseconds
    #[arg(long, value_name = "FILE")]
    hgrm: Option<PathBuf>,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
}

/// Its files are opened before the run, so that a wrong path costs no work.
pub(super) struct PreparedReport {
    hgrm: Option<OutputFile>,
    json: bool,
}

impl ReportArgs {
    pub fn prepare(&self, inputs: &Protected) -> Outcome<PreparedReport> {
        if self.hgrm.as_deref().is_some_and(is_standard_stream) {
            return usage("--hgrm takes a path; standard output is for the totals");
        }
        if self.hgrm.as_deref().is_some_and(CaptureWriter::is_capture_name) {
            return usage("--hgrm writes text, and under that name it could replace a capture");
        }
        let hgrm = self.hgrm.as_ref().map(|path| OutputFile::create(path, inputs)).transpose()?;
        Ok(PreparedReport { hgrm, json: self.json })
    }
}

impl PreparedReport {
    pub fn finish(self, summary: &Summary, counters: &Counters) -> Outcome {
        if let Some(mut file) = self.hgrm {
            write_hgrm(&counters.latency, &mut file)?;
            file.commit()?;
        }
        print(summary, self.json)
    }
}

/// The address on a line of a key file, and how it was written.
pub(super) fn parse_key<'a>(line: &Line<'a>) -> Result<(&'a str, Address)> {
    let mut words = line.words();
    let parsed = match (words.next().unwrap_or_default(), words.next()) {
        (text, None) => text.parse().map(|address| (text, address)),
        (_, Some(extra)) => Err(crate::Error::new(format_args!(
            "unexpected {}: a line holds one address",
            Quoted(extra)
        ))),
    };
    parsed.map_err(|error| error.at(line.place()))
}
