//! `fibline table`

use std::path::PathBuf;

use super::args::{PrintArgs, ReadArgs};
use super::notices::print_notice;
use super::outcome::CommandResult;
use crate::error::Result;
use crate::files::{OutputFile, Protected};
use crate::lookup::prove_equal;
use crate::report::{TableStats, units};
use crate::rib::Routes;

/// Describe, convert or aggregate route files
#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Count the routes by family and length, and the next hops
    #[command(after_help = "Example:\n  fibline table stats pcap/mixed.routes")]
    Stats {
        #[command(flatten)]
        table: TableArgs,
        #[command(flatten)]
        output: PrintArgs,
    },
    /// Print a table of any format in our syntax
    #[command(
        after_help = "Example:\n  fibline table convert pcap/mixed.routes --out table.routes.gz"
    )]
    Convert(ConvertArgs),
    /// Print the smallest table that forwards the same, and prove that it does
    #[command(after_help = "Example:\n  fibline table aggregate pcap/ipv4.routes")]
    Aggregate(ConvertArgs),
}

#[derive(clap::Args)]
pub(super) struct TableArgs {
    /// Route files in any format, plain or compressed; - is standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    #[command(flatten)]
    reading: ReadArgs,
}

#[derive(clap::Args)]
pub(super) struct ConvertArgs {
    #[command(flatten)]
    table: TableArgs,
    /// The file to write; - is standard output
    #[arg(long, value_name = "FILE", default_value = "-")]
    out: PathBuf,
}

impl ConvertArgs {
    fn run(&self, change: impl FnOnce(Routes) -> Result<Routes>) -> CommandResult {
        let inputs = Protected::new(&self.table.files);
        inputs.check(&self.out)?;
        let routes = change(self.table.reading.load(&self.table.files)?)?;
        let mut out = OutputFile::create(&self.out, &inputs)?;
        routes.lines().try_for_each(|line| writeln!(out, "{line}"))?;
        Ok(out.commit()?)
    }
}

pub(super) fn run(command: &Command) -> CommandResult {
    match command {
        Command::Stats { table, output } => {
            output.print(&TableStats::of(&table.reading.load(&table.files)?))
        }
        Command::Convert(rewrite) => rewrite.run(Ok),
        Command::Aggregate(rewrite) => rewrite.run(|routes| {
            let smaller = routes.aggregated();
            prove_equal(&smaller, &routes)?;
            let before = units::count_of(routes.len(), "route");
            let after = units::count(smaller.len());
            let note = format!("{before} became {after}, proved to forward every address the same");
            print_notice("note", &note);
            Ok(smaller)
        }),
    }
}
