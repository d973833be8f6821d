//! `fibline lookup`

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Outcome;
use super::args::{EngineArgs, PipelineArgs, RouteArgs, check_one_stdin, parse_key};
use crate::addr::Address;
use crate::error::{Error, Result};
use crate::files::{Input, Lines, OutputFile, Progress};
use crate::lookup::{Fib, Resolver};
use crate::rib::{HopId, Routes};

/// How many addresses of a stream are answered together.
const GATHER: usize = 8192;

/// Print the next hop of each address, or - if it has none
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  fibline lookup --routes pcap/mixed.routes 198.18.0.1 2001:db8::1 53.17.4"
)]
pub(super) struct Args {
    /// IPv4, IPv6 or New IP addresses [default: one a line from standard input]
    #[arg(value_name = "ADDRESS")]
    addresses: Vec<String>,
    #[command(flatten)]
    routes: RouteArgs,
    /// Apply these `A ROUTE` and `W PREFIX` lines first, one by one
    #[arg(long, value_name = "FILE")]
    updates: Option<PathBuf>,
    /// Print a JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    engine: EngineArgs,
    #[command(flatten)]
    pipeline: PipelineArgs,
}

struct Answerer<'a> {
    routes: &'a Routes,
    resolver: Resolver,
    json: bool,
    out: OutputFile,
    texts: Vec<String>,
    addresses: Vec<Address>,
}

impl Answerer<'_> {
    fn push(&mut self, text: &str, address: Address) {
        self.texts.push(text.to_owned());
        self.addresses.push(address);
    }

    fn answer(&mut self) -> Result<()> {
        for (text, word) in self.texts.drain(..).zip(self.resolver.answers(&self.addresses)?) {
            let next_hop = HopId::from_word(word).and_then(|hop| self.routes.next_hop(hop));
            match next_hop {
                _ if self.json => {
                    let next_hop = next_hop.map(ToString::to_string);
                    writeln!(
                        self.out,
                        "{}",
                        serde_json::json!({"address": text, "next_hop": next_hop})
                    )?;
                }
                Some(next_hop) => writeln!(self.out, "{text}\t{next_hop}")?,
                None => writeln!(self.out, "{text}\t-")?,
            }
        }
        self.addresses.clear();
        self.out.flush()
    }

    /// Answers before it waits, so that a person or a program can ask one address at a time.
    fn read(&mut self, mut lines: Lines) -> Result<()> {
        while let Some(line) = lines.next()? {
            let (text, address) = parse_key(&line)?;
            self.push(text, address);
            if self.addresses.len() >= GATHER || lines.may_block() {
                self.answer()?;
            }
        }
        Ok(())
    }
}

pub(super) fn run(args: &Args) -> Outcome {
    let from_stdin =
        (args.addresses.is_empty() || args.addresses == ["-"]).then(|| PathBuf::from("-"));
    check_one_stdin(args.routes.routes.iter().chain(&args.updates).chain(&from_stdin))?;
    let given = args.addresses.iter().filter(|_| from_stdin.is_none());
    let given: Vec<_> =
        given.map(|text| Ok((text, text.parse()?))).collect::<Result<_, Error>>()?;
    let (options, workers) = (args.engine.options()?, args.pipeline.options(Some(1))?);

    let mut routes = args.routes.load()?;
    let mut fib = Fib::build(&routes, &options)?;
    if let Some(path) = &args.updates {
        let updates = args.routes.load_updates(path, &mut routes)?;
        let mut progress = Progress::new("applying updates", Some(updates.len() as u64));
        for (n, some) in updates.chunks(1024).enumerate() {
            some.iter().try_for_each(|update| fib.apply(update))?;
            progress.set(1024 * n as u64);
        }
    }

    let mut answerer = Answerer {
        routes: &routes,
        resolver: Resolver::start(Arc::new(fib), &workers.layout, workers.burst, workers.cores[0])?,
        json: args.json,
        out: OutputFile::stdout()?,
        texts: Vec::new(),
        addresses: Vec::new(),
    };
    given.into_iter().for_each(|(text, address)| answerer.push(text, address));
    let read = match from_stdin {
        Some(_) => answerer.read(Lines::new(Input::open(Path::new("-"))?)),
        None => Ok(()),
    };
    // The lines before a bad one still get their answers.
    answerer.answer()?;
    Ok(read?)
}
