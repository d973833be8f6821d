//! The flag of the commands that take DPDK ports.

use crate::error::{Error, Result};

#[derive(Clone)]
struct Words(Vec<String>);

fn words(text: &str) -> Result<Words> {
    shlex::split(text).map(Words).ok_or_else(|| Error::new("a quotation mark is not closed"))
}

#[derive(clap::Args)]
pub(in crate::cli) struct DpdkArgs {
    /// More arguments for DPDK's start, such as '--log-level=debug'
    #[arg(long, value_name = "ARGS", allow_hyphen_values = true, value_parser = words)]
    dpdk_args: Option<Words>,
}

impl DpdkArgs {
    pub fn words(&self) -> &[String] {
        self.dpdk_args.as_ref().map_or(&[], |Words(words)| words)
    }
}
