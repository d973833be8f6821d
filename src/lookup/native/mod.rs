//! The engine tuned for the CPU (`docs/engines.md`).
//!
//! A lookup's time is its cache misses, so each family has the smallest structure that answers in
//! few reads, and each read is made for a whole burst before the next, so that the misses overlap.

mod ipv4;
mod ipv6;
mod newip;
mod range_tree;
mod spans;

pub(super) use ipv4::NativeIpv4;
pub(super) use ipv6::NativeIpv6;
pub(super) use newip::NativeNewIp;

/// How many keys a loop takes at a time. Arrays of this size indexed by `u8` need no bounds checks.
const CHUNK: usize = 256;

/// The positions in a chunk whose keys still have work to do.
struct Pending {
    positions: [u8; CHUNK],
    len: usize,
}

impl Pending {
    /// The positions at which `wanted` yields true.
    #[inline(always)]
    fn of(wanted: impl Iterator<Item = bool>) -> Self {
        let (mut positions, mut len) = ([0; CHUNK], 0);
        for (position, wanted) in wanted.enumerate() {
            positions[len % CHUNK] = position as u8;
            len += usize::from(wanted);
        }
        Self { positions, len }
    }

    /// Calls `step` on each position, and keeps those for which it returns true, without a branch.
    #[inline(always)]
    fn retain(&mut self, mut step: impl FnMut(usize) -> bool) {
        let mut kept = 0;
        for n in 0..self.len.min(CHUNK) {
            let position = self.positions[n];
            self.positions[kept % CHUNK] = position;
            kept += usize::from(step(position.into()));
        }
        self.len = kept;
    }

    #[inline(always)]
    fn iter(&self) -> impl Iterator<Item = usize> {
        self.positions[..self.len].iter().map(|&position| position.into())
    }

    fn is_empty(&self) -> bool {
        self.len == 0
    }
}
