//! The engine tuned for the CPU (`docs/engines.md`).
//!
//! A lookup's time is its cache misses, so each family has the smallest structure that answers in
//! few reads, and each read is made for a whole burst before the next, so that the misses overlap.

mod ipv4;
mod ipv6;
mod newip;
mod range_tree;
mod spans;

use crate::cpu::Isa;
pub(super) use ipv4::NativeIpv4;
pub(super) use ipv6::NativeIpv6;
pub(super) use newip::NativeNewIp;

/// How many keys a loop takes at a time: one for each bit of [`Pending`].
const CHUNK: usize = 64;

/// The positions in a chunk whose keys still have work to do.
///
/// A mask stays in a register. A list would be written at addresses that depend on what was just
/// read, and where speculative store bypass is off, as on many cloud machines, each later read
/// would wait for that.
#[derive(Clone, Copy)]
struct Pending(u64);

impl Pending {
    /// The positions of the words that have this bit.
    #[inline(always)]
    fn with_bit(isa: impl Isa, words: &[u32], bit: u32) -> Self {
        let (lines, rest) = words.as_chunks::<16>();
        let whole = lines.iter().rev().map(|line| u64::from(isa.with_bit(line, bit)));
        Self(whole.fold(Self::of(rest.iter().map(|word| word & bit != 0)).0, |mask, bits| {
            mask << 16 | bits
        }))
    }

    /// The positions at which `wanted` yields true.
    #[inline(always)]
    fn of(wanted: impl Iterator<Item = bool>) -> Self {
        Self(
            wanted.enumerate().fold(0, |mask, (n, wanted)| mask | u64::from(wanted) << (n % CHUNK)),
        )
    }

    fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl Iterator for Pending {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let position = std::num::NonZero::new(self.0)?.trailing_zeros();
        self.0 &= self.0 - 1;
        Some(position as usize)
    }
}
