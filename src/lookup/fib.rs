//! An engine's tables for the three families, as lanes of one pipeline.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::bpfl::Bpfl;
use super::native::{NativeIpv4, NativeIpv6, NativeNewIp};
use super::reference::Reference;
use super::{Burst, Engine, Table};
use crate::addr::{Address, AnyPrefix, Key, NewIpAddress, Prefix};
use crate::cpu::Simd;
use crate::error::{Error, Result};
use crate::pipeline::Stages;
use crate::rib::{HopId, Routes, Update};

/// How many keys the library's batch calls take through the stages at a time.
const BATCH: usize = 256;

#[derive(Debug, Clone)]
pub(crate) struct BuildOptions {
    pub engine: Engine,
    pub simd: Simd,
}

impl From<Engine> for BuildOptions {
    fn from(engine: Engine) -> Self {
        Self { engine, simd: Simd::best() }
    }
}

/// The structure that answers lookups: one [`Engine`], built from [`Routes`].
///
/// It holds [`HopId`]s; the `Routes` that gave them out says what they mean.
pub struct Fib {
    options: BuildOptions,
    pub(crate) ipv4: Box<dyn Table<u32>>,
    pub(crate) ipv6: Box<dyn Table<u128>>,
    pub(crate) newip: Box<dyn Table<NewIpAddress>>,
}

impl Fib {
    /// Builds `engine` for the widest vector instructions that this CPU has.
    pub fn new(routes: &Routes, engine: Engine) -> Result<Self, Error> {
        Self::build(routes, &engine.into())
    }

    pub(crate) fn build(routes: &Routes, options: &BuildOptions) -> Result<Self> {
        let simd = options.simd;
        let (ipv4, ipv6): (Box<dyn Table<u32>>, Box<dyn Table<u128>>) = match options.engine {
            Engine::Native => (
                Box::new(NativeIpv4::build(&routes.ipv4, simd)),
                Box::new(NativeIpv6::build(&routes.ipv6, simd)),
            ),
            Engine::Bpfl => (
                Box::new(Bpfl::build(&routes.ipv4, simd)),
                Box::new(Bpfl::build(&routes.ipv6, simd)),
            ),
            Engine::Reference => (
                Box::new(Reference::<u32>::build(&routes.ipv4)),
                Box::new(Reference::<u128>::build(&routes.ipv6)),
            ),
        };
        let newip: Box<dyn Table<NewIpAddress>> = match options.engine.for_newip() {
            Engine::Reference => Box::new(Reference::<NewIpAddress>::build(&routes.newip)),
            _ => Box::new(NativeNewIp::build(&routes.newip, simd)),
        };
        Ok(Self { options: options.clone(), ipv4, ipv6, newip })
    }

    /// Adds a route or changes its next hop, in place.
    pub fn insert(&mut self, prefix: &Prefix, hop: HopId) -> Result<(), Error> {
        match &prefix.0 {
            AnyPrefix::Ipv4(prefix) => self.ipv4.insert(prefix, hop.word()),
            AnyPrefix::Ipv6(prefix) => self.ipv6.insert(prefix, hop.word()),
            AnyPrefix::NewIp(prefix) => self.newip.insert(prefix, hop.word()),
        }
    }

    /// Removes the route for exactly `prefix`, if there is one, in place.
    pub fn remove(&mut self, prefix: &Prefix) {
        match &prefix.0 {
            AnyPrefix::Ipv4(prefix) => self.ipv4.remove(prefix),
            AnyPrefix::Ipv6(prefix) => self.ipv6.remove(prefix),
            AnyPrefix::NewIp(prefix) => self.newip.remove(prefix),
        }
    }

    pub(crate) fn apply(&mut self, update: &Update) -> Result<()> {
        match update.hop {
            Some(hop) => self.insert(&update.prefix, hop)?,
            None => self.remove(&update.prefix),
        }
        Ok(())
    }

    /// The next hop of the longest route that covers `address`. Batches are much faster.
    pub fn lookup(&self, address: &Address) -> Option<HopId> {
        let mut answer = [None];
        match *address {
            Address::Ipv4(address) => self.lookup_ipv4(&[address], &mut answer),
            Address::Ipv6(address) => self.lookup_ipv6(&[address], &mut answer),
            Address::NewIp(address) => self.lookup_newip(&[address], &mut answer),
        }
        answer[0]
    }

    /// Looks each address up into the answer at the same index, as far as both slices go.
    pub fn lookup_ipv4(&self, addresses: &[Ipv4Addr], answers: &mut [Option<HopId>]) {
        lookup_batch(&*self.ipv4, addresses, answers);
    }

    /// As [`Fib::lookup_ipv4`], for IPv6.
    pub fn lookup_ipv6(&self, addresses: &[Ipv6Addr], answers: &mut [Option<HopId>]) {
        lookup_batch(&*self.ipv6, addresses, answers);
    }

    /// As [`Fib::lookup_ipv4`], for New IP.
    pub fn lookup_newip(&self, addresses: &[NewIpAddress], answers: &mut [Option<HopId>]) {
        lookup_batch(&*self.newip, addresses, answers);
    }

    pub(crate) fn options(&self) -> &BuildOptions {
        &self.options
    }

    /// The memory that lookups read, in the families that have routes by these counts.
    pub(crate) fn bytes(&self, routes: [usize; 3]) -> usize {
        let sizes = [self.ipv4.bytes(), self.ipv6.bytes(), self.newip.bytes()];
        sizes.into_iter().zip(routes).filter(|&(_, count)| count > 0).map(|(size, _)| size).sum()
    }
}

impl std::fmt::Debug for Fib {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Fib").field("engine", &self.options.engine).finish_non_exhaustive()
    }
}

fn lookup_batch<K: Key, A: Copy + Into<K>>(
    table: &dyn Table<K>,
    addresses: &[A],
    answers: &mut [Option<HopId>],
) {
    let mut lane = Lane::default();
    for (addresses, answers) in addresses.chunks(BATCH).zip(answers.chunks_mut(BATCH)) {
        lane.keys.clear();
        lane.keys.extend(addresses.iter().map(|&address| address.into()));
        for (answer, &word) in answers.iter_mut().zip(lane.work.run_all(table, &lane.keys)) {
            *answer = HopId::from_word(word);
        }
    }
}

/// The registers and answers of one family's burst. It allocates only to grow.
#[derive(Default)]
pub(crate) struct Work {
    registers: Vec<u32>,
    hops: Vec<u32>,
}

impl Work {
    #[inline]
    fn run<K: Key>(&mut self, table: &dyn Table<K>, stage: usize, keys: &[K]) {
        let registers = keys.len() * table.registers();
        if self.hops.len() < keys.len() || self.registers.len() < registers {
            self.hops.resize(keys.len(), 0);
            self.registers.resize(registers, 0);
        }
        let burst = Burst {
            keys,
            registers: &mut self.registers[..registers],
            hops: &mut self.hops[..keys.len()],
        };
        table.stage(stage, burst);
    }

    /// Takes `keys` through every stage and returns their answers.
    #[inline]
    pub fn run_all<K: Key>(&mut self, table: &dyn Table<K>, keys: &[K]) -> &[u32] {
        (0..table.depth()).for_each(|stage| self.run(table, stage, keys));
        &self.hops[..keys.len()]
    }
}

pub(crate) struct Lane<K> {
    pub keys: Vec<K>,
    work: Work,
}

impl<K> Default for Lane<K> {
    fn default() -> Self {
        Self { keys: Vec::new(), work: Work::default() }
    }
}

impl<K: Key> Lane<K> {
    /// A lane that is empty, or shorter than the pipeline, rides along untouched.
    #[inline]
    fn run(&mut self, table: &dyn Table<K>, stage: usize) {
        if !self.keys.is_empty() && stage < table.depth() {
            self.work.run(table, stage, &self.keys);
        }
    }

    #[inline]
    fn run_all(&mut self, table: &dyn Table<K>) {
        if !self.keys.is_empty() {
            self.work.run_all(table, &self.keys);
        }
    }

    /// A word for each key, once the last stage has run.
    pub fn hops(&self) -> &[u32] {
        &self.work.hops[..self.keys.len()]
    }
}

/// The slot that goes through a [`Fib`]: one burst's destinations, by family.
#[derive(Default)]
pub(crate) struct Lookups {
    pub ipv4: Lane<u32>,
    pub ipv6: Lane<u128>,
    pub newip: Lane<NewIpAddress>,
}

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
}

impl Stages for Fib {
    type Slot = Lookups;

    fn depth(&self) -> usize {
        self.ipv4.depth().max(self.ipv6.depth()).max(self.newip.depth())
    }

    fn run(&self, stage: usize, slot: &mut Lookups) {
        slot.ipv4.run(&*self.ipv4, stage);
        slot.ipv6.run(&*self.ipv6, stage);
        slot.newip.run(&*self.newip, stage);
    }

    fn run_all(&self, slot: &mut Lookups) {
        slot.ipv4.run_all(&*self.ipv4);
        slot.ipv6.run_all(&*self.ipv6);
        slot.newip.run_all(&*self.newip);
    }
}
