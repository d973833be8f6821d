//! The lookup engines, and the table of all three families that one of them is built into.

mod bpfl;
mod fib;
mod native;
mod reference;
mod resolver;
mod slab;
#[cfg(test)]
mod tests;
mod timing;

use std::fmt;
use std::str::FromStr;

use clap::ValueEnum;

use crate::addr::Key;
use crate::error::{Error, Quoted, Result};

pub use fib::Fib;
pub(crate) use fib::{BuildOptions, Lookups};
pub(crate) use resolver::Resolver;
pub(crate) use timing::time_lookups;

/// The word that engines give for no route. Any other is a [`HopId`](crate::HopId).
pub(crate) const MISS: u32 = 0;

/// A design for route lookup. It is read from, and prints as, its name on the command line.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, ValueEnum)]
#[non_exhaustive]
pub enum Engine {
    /// Tuned for the CPU
    #[default]
    Native,
    /// The balanced parallelized frugal lookup, an FPGA design
    Bpfl,
    /// Too simple to be wrong; the others are checked against it
    Reference,
}

impl Engine {
    pub(crate) fn all() -> &'static [Self] {
        Self::value_variants()
    }

    /// The engine that looks New IP up when this one is chosen.
    pub(crate) fn for_newip(self) -> Self {
        match self {
            Self::Bpfl => Self::Native,
            other => other,
        }
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.pad(value.get_name()))
    }
}

impl FromStr for Engine {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        ValueEnum::from_str(name, true)
            .map_err(|_| Error::new(format_args!("{} is not an engine", Quoted(name))))
    }
}

/// One family's keys on their way through a table's stages.
pub(crate) struct Burst<'a, K> {
    pub keys: &'a [K],
    /// `Table::registers` words for each key, which stages pass on to each other.
    /// They start with anything in them.
    pub registers: &'a mut [u32],
    /// A word for each key: the answer after the last stage, and the stages' to use until then.
    pub hops: &'a mut [u32],
}

/// One engine's structure for one family: the contract that every engine meets.
pub(crate) trait Table<K: Key>: Send + Sync {
    /// Adds a route, or changes its next hop. On failure the table is as it was.
    fn insert(&mut self, prefix: &K::Prefix, hop: u32) -> Result<()>;

    /// Removing an absent route changes nothing.
    fn remove(&mut self, prefix: &K::Prefix);

    /// The number of stages, at least 1. An update may change it.
    fn depth(&self) -> usize;

    /// The words per key that stages need beside the answer. An update may change it.
    fn registers(&self) -> usize;

    fn stage(&self, stage: usize, burst: Burst<'_, K>);

    /// The memory that lookups read, without what only updates need.
    fn bytes(&self) -> usize;
}
