//! The lookup engines, and the table of all three families that one of them is built into.

mod batch;
mod bpfl;
mod cam;
mod circuit;
mod compiled;
mod cost;
mod default_route;
mod fib;
mod inspect;
mod native;
mod pending;
mod polp;
mod positions;
mod reference;
#[cfg(feature = "cli")]
mod resolver;
mod slab;
mod slot;
#[cfg(test)]
mod tests;
#[cfg(feature = "cli")]
mod timing;

use std::fmt;
use std::str::FromStr;

use crate::addr::Key;
use crate::error::{Error, Quoted, Result};

pub(crate) use bpfl::layout::{BpflOptions, MAX_SUBTREE_DEPTH, MAX_TREE_DEPTH, MAX_TREES};
pub(crate) use cam::{CamCost, CamOptions, FirstStep, Method, Power, Split, prove_equal};
pub(crate) use circuit::{
    Circuit, KIBIT_18, Memory, Parameter, Room, Shape, Signal, Storage, Write, blocks_for,
};
pub(crate) use compiled::Compiled;
pub(crate) use cost::{FpgaCost, bits_for};
pub use fib::Fib;
pub(crate) use fib::{BuildOptions, with_table};
pub(crate) use inspect::{StageInfo, Step, edge_keys};
pub(crate) use polp::{MAX_PIPELINES, PolpOptions, SELECTOR_BITS};
pub(crate) use positions::Positions;
#[cfg(feature = "cli")]
pub(crate) use resolver::Resolver;
pub(crate) use slot::{Lookups, Probe, State};
#[cfg(feature = "cli")]
pub(crate) use timing::{time_library_lookups, time_lookups, time_updates, timed};

/// The word that engines give for no route. Any other is a [`HopId`](crate::HopId).
pub(crate) const MISS: u32 = 0;

/// A design for route lookup. It is read from, and prints as, its name on the command line.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Engine {
    /// Tuned for the CPU
    #[default]
    Native,
    /// The balanced parallelized frugal lookup, an FPGA design
    Bpfl,
    /// The parallel optimized linear pipeline, an FPGA design
    Polp,
    /// A minimised multi-stage TCAM, and BCAMs with TCAMs for New IP
    Cam,
    /// Too simple to be wrong; the others are checked against it
    Reference,
}

impl Engine {
    pub(crate) fn all() -> &'static [Self] {
        &[Self::Native, Self::Bpfl, Self::Polp, Self::Cam, Self::Reference]
    }

    fn name(self) -> &'static str {
        ["native", "bpfl", "polp", "cam", "reference"][self as usize]
    }

    /// Whether it emulates a paper's hardware.
    pub(crate) fn is_hardware(self) -> bool {
        matches!(self, Self::Bpfl | Self::Polp | Self::Cam)
    }

    /// The engine that looks New IP up when this one is chosen.
    pub(crate) fn for_newip(self) -> Self {
        match self {
            Self::Bpfl | Self::Polp => Self::Cam,
            other => other,
        }
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Engine {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let named = Self::all().iter().find(|engine| engine.name().eq_ignore_ascii_case(name));
        named.copied().ok_or_else(|| Error::new(format_args!("{} is not an engine", Quoted(name))))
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

impl<'a, K> Burst<'a, K> {
    /// The keys, each of `N` registers for all of them, and `hops`.
    #[inline(always)]
    fn fields<const N: usize>(self) -> (&'a [K], [&'a mut [u32]; N], &'a mut [u32]) {
        let mut rest = self.registers;
        let count = self.keys.len();
        let fields = std::array::from_fn(|_| rest.split_off_mut(..count).unwrap_or_default());
        (self.keys, fields, self.hops)
    }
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

    /// One key through every stage.
    fn lookup(&self, key: K) -> u32 {
        slot::Work::default().run_all(self, &[key])[0]
    }

    /// One for each stage. Their memory is what lookups read, without what only updates need.
    fn stages(&self) -> Vec<StageInfo>;

    /// For the waveforms of an engine that is no hardware, in the order that a burst of one key has
    /// them. Any later ones are not shown.
    fn register_names(&self) -> Vec<String> {
        (0..self.registers()).map(|n| format!("register{n}")).collect()
    }

    /// What a stage did, told from the registers of a burst of one key on both sides of it.
    fn narrate(&self, stage: usize, key: K, before: &State, after: &State) -> Vec<Step>;

    /// For a hardware design: the words or rows that updates have written so far.
    fn writes(&self) -> u64 {
        0
    }

    /// Of those, the TCAM rows that were only moved.
    fn moves(&self) -> u64 {
        0
    }

    /// For a hardware design: the circuit that holds the table, given the width of a next hop.
    fn circuit(&self, _room: Room, _hop_bits: u32) -> Option<Circuit> {
        None
    }

    /// For an FPGA design, given its circuit.
    fn fpga_cost(&self, _circuit: &Circuit) -> Option<FpgaCost> {
        None
    }

    /// For POLP: the pipeline that a key enters, unless the selector alone answers it.
    fn pipeline_of(&self, _key: K) -> Option<usize> {
        None
    }

    /// For an IP TCAM: the next hop of each row that was written or cleared since the last call.
    /// The first call gives none.
    fn take_ports_written(&mut self) -> Vec<u32> {
        Vec::new()
    }

    /// For a CAM design, searched with these keys. It fails if minimised rows cannot be proved right.
    fn cam_cost(&self, _keys: &[K]) -> Option<Result<CamCost>> {
        None
    }

    /// Panics if the structure breaks one of its invariants.
    #[cfg(test)]
    fn check(&self) {}
}
