//! `fibline table`

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use serde::Serialize;

use super::args::HopArgs;
use super::{Outcome, print};
use crate::addr::Family;
use crate::report::{bar, units};
use crate::rib::Routes;

/// Describe a route file
#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Count the routes by family and length, and the next hops
    #[command(after_help = "Example:\n  fibline table stats pcap/mixed.routes")]
    Stats {
        /// Route files, plain or gzipped; - is standard input
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
        #[command(flatten)]
        hops: HopArgs,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Serialize)]
struct Stats {
    routes: BTreeMap<Family, usize>,
    next_hops: usize,
    /// Bits for IP, segments for New IP.
    lengths: BTreeMap<Family, BTreeMap<u32, u64>>,
}

impl Stats {
    fn of(routes: &Routes) -> Self {
        let mut lengths: BTreeMap<Family, BTreeMap<u32, u64>> = BTreeMap::new();
        for (prefix, _) in routes.iter() {
            *lengths.entry(prefix.family()).or_default().entry(prefix.length()).or_default() += 1;
        }
        Self {
            routes: Family::ALL.map(|family| (family, routes.count(family))).into(),
            next_hops: routes.hops_in_use().count(),
            lengths,
        }
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (family, &count) in &self.routes {
            writeln!(f, "{:<14} {:>10}", format!("{family} routes"), units::count(count))?;
        }
        writeln!(f, "{:<14} {:>10}", "next hops", units::count(self.next_hops))?;
        for (&family, lengths) in &self.lengths {
            let (unit, mark) =
                if family == Family::NewIp { ("segments", "") } else { ("prefix length", "/") };
            writeln!(f, "\n{family} by {unit}")?;
            let largest = lengths.values().copied().max().unwrap_or(0);
            for (length, &count) in lengths {
                let length = format!("{mark}{length}");
                writeln!(
                    f,
                    "  {length:>4} {:>10} {}",
                    units::count(count),
                    bar(count, largest, 40)
                )?;
            }
        }
        Ok(())
    }
}

pub(super) fn run(command: &Command) -> Outcome {
    let Command::Stats { files, hops, json } = command;
    print(&Stats::of(&hops.load(files)?), *json)
}
