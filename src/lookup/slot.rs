//! What travels through a pipeline: one burst's destinations, with their registers and answers.

use std::ops::Range;

use super::{Burst, Table};
use crate::addr::{Key, NewIpAddress};
#[cfg(feature = "cli")]
use crate::cpu::cycles;
use crate::cpu::{CacheLine, LANES};

/// The registers and answers of one family's burst. It allocates only to grow.
#[derive(Default)]
pub(crate) struct Work {
    registers: Aligned,
    hops: Aligned,
}

/// Words that start on a cache line, so that no vector of them lies in two.
#[derive(Default)]
struct Aligned(Vec<CacheLine>);

impl Aligned {
    #[inline]
    fn first(&self, count: usize) -> &[u32] {
        &bytemuck::cast_slice(&self.0)[..count]
    }

    #[inline]
    fn room_for(&mut self, count: usize) -> &mut [u32] {
        if self.0.len() * LANES < count {
            self.0.resize(count.div_ceil(LANES), CacheLine([0; LANES]));
        }
        &mut bytemuck::cast_slice_mut(&mut self.0)[..count]
    }
}

impl Work {
    #[inline]
    pub fn run<K: Key, T: Table<K> + ?Sized>(
        &mut self,
        table: &T,
        stages: Range<usize>,
        keys: &[K],
    ) {
        let registers = self.registers.room_for(keys.len() * table.registers());
        let hops = self.hops.room_for(keys.len());
        stages.for_each(|stage| table.stage(stage, Burst { keys, registers, hops }));
    }

    /// Takes `keys` through every stage and returns their answers.
    #[inline]
    pub fn run_all<K: Key, T: Table<K> + ?Sized>(&mut self, table: &T, keys: &[K]) -> &[u32] {
        self.run(table, 0..table.depth(), keys);
        self.hops.first(keys.len())
    }

    /// That of a burst of one key.
    pub(super) fn state<K: Key>(&self, table: &dyn Table<K>) -> State {
        State {
            registers: self.registers.first(table.registers()).to_vec(),
            hop: self.hops.first(1)[0],
        }
    }
}

/// What the stages note down about a burst as it passes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Probe {
    #[default]
    Off,
    Cycles,
    /// For a burst of one.
    States,
}

/// What a probe has noted, by stage.
#[derive(Default)]
pub(crate) struct Readings {
    pub cycles: Vec<u64>,
    pub states: Vec<State>,
}

pub(crate) struct Lane<K> {
    pub keys: Vec<K>,
    work: Work,
    readings: Readings,
}

impl<K> Default for Lane<K> {
    fn default() -> Self {
        Self { keys: Vec::new(), work: Work::default(), readings: Readings::default() }
    }
}

#[cfg(feature = "cli")]
impl<K: Key> Lane<K> {
    /// A lane that is empty, or shorter than the pipeline, rides along untouched.
    #[inline]
    pub(super) fn run(&mut self, table: &dyn Table<K>, stages: Range<usize>, probe: Probe) {
        if self.keys.is_empty() {
            return;
        }
        let stages = stages.start..stages.end.min(table.depth());
        match probe {
            Probe::Off => self.work.run(table, stages, &self.keys),
            _ => stages.for_each(|stage| self.run_probed(table, stage, probe)),
        }
    }

    #[cold]
    fn run_probed(&mut self, table: &dyn Table<K>, stage: usize, probe: Probe) {
        if probe == Probe::States && stage == 0 {
            // A word that no stage has written yet must not show an earlier key's value.
            self.work = Work::default();
        }
        let begun = cycles();
        self.work.run(table, stage..stage + 1, &self.keys);
        self.readings.cycles.truncate(stage);
        self.readings.cycles.push(cycles().saturating_sub(begun));
        if probe == Probe::States {
            self.readings.states.truncate(stage);
            self.readings.states.push(self.work.state(table));
        }
    }

    /// A word for each key, once the last stage has run.
    pub fn hops(&self) -> &[u32] {
        self.work.hops.first(self.keys.len())
    }
}

/// The slot that goes through a [`Fib`](super::Fib).
#[derive(Default)]
pub(crate) struct Lookups {
    pub ipv4: Lane<u32>,
    pub ipv6: Lane<u128>,
    pub newip: Lane<NewIpAddress>,
    pub probe: Probe,
}

#[cfg(feature = "cli")]
impl Lookups {
    pub fn clear(&mut self) {
        self.ipv4.keys.clear();
        self.ipv6.keys.clear();
        self.newip.keys.clear();
    }

    /// The answers of each family, indexed by `Family`.
    pub fn hops(&self) -> [&[u32]; 3] {
        [self.ipv4.hops(), self.ipv6.hops(), self.newip.hops()]
    }

    /// What was noted about each family, indexed by `Family`. It is stale for one that has no keys.
    pub fn readings(&self) -> [&Readings; 3] {
        [&self.ipv4.readings, &self.ipv6.readings, &self.newip.readings]
    }
}

/// All that travels with one key between two stages.
#[derive(Debug, Clone, Default)]
pub(crate) struct State {
    pub registers: Vec<u32>,
    pub hop: u32,
}
