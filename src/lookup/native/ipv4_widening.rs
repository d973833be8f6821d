//! IPv4 with leaves of 8 bits for as long as its next hops allow, and of 16 from then on.
//!
//! Most routers have few next hops. Half as many lines of leaves survive better beside the packets.

use super::ipv4::{Leaf, NativeIpv4, fills_a_cell};
use crate::addr::IpPrefix;
use crate::cpu::Simd;
use crate::error::Result;
use crate::lookup::{KeyBurst, StageInfo, Table};
#[cfg(feature = "cli")]
use crate::lookup::{State, Step};
use crate::rib::RouteMap;

pub(in crate::lookup) enum WideningIpv4 {
    Narrow(NativeIpv4<u8>),
    Wide(NativeIpv4<u16>),
}

/// A longer route escapes to the range tree whatever its next hop, as a neighbour's host route does.
fn needs_wide_leaves(prefix: &IpPrefix<u32>, hop: u32) -> bool {
    u8::of(hop) == u8::ESCAPE && fills_a_cell(prefix)
}

impl WideningIpv4 {
    pub fn build(routes: &RouteMap<u32>, simd: Simd) -> Self {
        match routes.iter().any(|(prefix, hop)| needs_wide_leaves(prefix, hop.word())) {
            true => Self::Wide(NativeIpv4::build(routes, simd)),
            false => Self::Narrow(NativeIpv4::build(routes, simd)),
        }
    }

    #[inline(always)]
    fn table(&self) -> &dyn Table<u32> {
        match self {
            Self::Narrow(table) => table,
            Self::Wide(table) => table,
        }
    }
}

impl Table<u32> for WideningIpv4 {
    fn set(&mut self, prefix: &IpPrefix<u32>, hop: u32) -> Result<()> {
        match self {
            Self::Narrow(table) if needs_wide_leaves(prefix, hop) => {
                *self = Self::Wide(table.take_widened());
                self.set(prefix, hop)
            }
            Self::Narrow(table) => table.set(prefix, hop),
            Self::Wide(table) => table.set(prefix, hop),
        }
    }

    fn depth(&self) -> usize {
        self.table().depth()
    }

    fn registers(&self) -> usize {
        self.table().registers()
    }

    fn stage(&self, stage: usize, burst: KeyBurst<'_, u32>) {
        self.table().stage(stage, burst);
    }

    #[cfg(feature = "cli")]
    fn prefetch(&self, keys: &[u32; crate::cpu::LANES]) {
        self.table().prefetch(keys);
    }

    fn lookup(&self, key: u32) -> u32 {
        self.table().lookup(key)
    }

    fn stages(&self) -> Vec<StageInfo> {
        self.table().stages()
    }

    #[cfg(feature = "cli")]
    fn explain(&self, stage: usize, key: u32, before: &State, after: &State) -> Vec<Step> {
        self.table().explain(stage, key, before, after)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lookup::MISS;
    use crate::lookup::reference::Reference;
    use crate::lookup::work::Work;

    #[test]
    fn answers_outlast_the_widening_and_later_updates() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut table = WideningIpv4::build(&RouteMap::<u32>::new(), Simd::best());
        let mut reference = Reference::<u32>::build(&RouteMap::<u32>::new());
        let keys: Vec<u32> = (0..1 << 16).step_by(31).collect();
        // The halves of one /24 with a large next hop, and a /19 whose /24s all escape.
        let halves = [0, 128].map(|first| (IpPrefix::new(0x4000 + first, 25), 300));
        let mut routes: Vec<_> =
            (0..32).map(|n| (IpPrefix::new(n << 8, 26), 7)).chain(halves).collect();
        for (shortest, hops) in [(20, 250..255), (25, 250..260), (20, 250..260), (20, MISS..2)] {
            let mut route = || {
                (
                    IpPrefix::new(random.u32(0x8000..1 << 16), random.u32(shortest..28)),
                    random.u32(hops.clone()),
                )
            };
            routes.extend((0..300).map(|_| route()));
            if hops.start == MISS {
                routes.extend(halves.map(|(prefix, _)| (prefix, MISS)));
            }
            for (prefix, hop) in routes.drain(..) {
                table.set(&prefix, hop).unwrap();
                reference.set(&prefix, hop).unwrap();
            }
            let is_wide = shortest < 25 && hops.end != 255;
            assert_eq!(matches!(table, WideningIpv4::Wide(_)), is_wide);
            assert_eq!(
                Work::default().run_all(&table, &keys),
                Work::default().run_all(&reference, &keys)
            );
        }
    }
}
