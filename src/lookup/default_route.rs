//! The default route in a register of its own, for engines that would otherwise rewrite most of a
//! full table whenever it comes or goes.

#[cfg(feature = "cli")]
use super::{Circuit, DesignCost, Room, State, Step, circuit::HardwareDesign};
use super::{KeyBurst, MISS, StageInfo, Table};
use crate::addr::{IpKey, IpPrefix};
use crate::cpu::{Simd, with_isa};
use crate::error::Result;
use crate::rib::RouteMap;

/// A key for which `others` has no route gets `hop`.
pub(super) struct WithDefaultRoute<T> {
    others: T,
    hop: u32,
    writes: u64,
    simd: Simd,
}

impl<T> WithDefaultRoute<T> {
    pub fn build<K: IpKey>(
        routes: &RouteMap<K>,
        simd: Simd,
        build: fn(&RouteMap<K>, Simd) -> T,
    ) -> Self {
        let default = IpPrefix::new(K::ZERO, 0);
        let Some(hop) = routes.get(&default) else {
            return Self::around(build(routes, simd), simd);
        };
        let mut others = routes.clone();
        others.remove(&default);
        Self { hop: hop.word(), ..Self::around(build(&others, simd), simd) }
    }

    /// A default route that `table` has already stays there until it first changes.
    pub fn around(table: T, simd: Simd) -> Self {
        Self { others: table, hop: MISS, writes: 0, simd }
    }
}

impl<K: IpKey, T: Table<K>> Table<K> for WithDefaultRoute<T> {
    fn set(&mut self, prefix: &IpPrefix<K>, hop: u32) -> Result<()> {
        if prefix.length() > 0 {
            return self.others.set(prefix, hop);
        }
        self.others.set(prefix, MISS)?;
        self.writes += u64::from(std::mem::replace(&mut self.hop, hop) != hop);
        Ok(())
    }

    fn depth(&self) -> usize {
        self.others.depth()
    }

    fn registers(&self) -> usize {
        self.others.registers()
    }

    #[inline]
    fn stage(&self, stage: usize, KeyBurst { keys, registers, hops }: KeyBurst<'_, K>) {
        self.others.stage(stage, KeyBurst { keys, registers, hops });
        if self.hop != MISS && stage + 1 == self.depth() {
            let default = self.hop;
            with_isa!(self.simd, |_isa| {
                hops.iter_mut().for_each(|hop| *hop = if *hop == MISS { default } else { *hop });
            });
        }
    }

    #[cfg(feature = "cli")]
    fn prefetch(&self, keys: &[K; crate::cpu::LANES]) {
        self.others.prefetch(keys);
    }

    #[inline]
    fn lookup(&self, key: K) -> u32 {
        Some(self.others.lookup(key)).filter(|&hop| hop != MISS).unwrap_or(self.hop)
    }

    fn stages(&self) -> Vec<StageInfo> {
        self.others.stages()
    }

    #[cfg(feature = "cli")]
    fn explain(&self, stage: usize, key: K, before: &State, after: &State) -> Vec<Step> {
        if self.hop == MISS || stage + 1 < self.depth() || self.others.lookup(key) != MISS {
            return self.others.explain(stage, key, before, after);
        }
        let missed = State { hop: MISS, ..after.clone() };
        let mut steps = self.others.explain(stage, key, before, &missed);
        steps.push(Step::answer("default route", None, self.hop));
        steps
    }

    #[cfg(test)]
    fn check(&self) {
        self.others.check();
    }
}

#[cfg(feature = "cli")]
impl<K: IpKey, T: HardwareDesign<K>> HardwareDesign<K> for WithDefaultRoute<T> {
    fn circuit(&self, room: Room) -> Circuit {
        self.others.circuit(room)
    }

    fn cost(&self, circuit: &Circuit, keys: &[K]) -> Result<DesignCost> {
        self.others.cost(circuit, keys)
    }

    fn writes(&self) -> u64 {
        self.others.writes() + self.writes
    }

    fn moves(&self) -> u64 {
        self.others.moves()
    }

    fn take_ports_written(&mut self) -> Vec<u32> {
        self.others.take_ports_written()
    }
}
