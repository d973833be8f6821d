//! Which keys of a burst still have work to do.

use crate::cpu::{Isa, LANES, Words};

/// How many keys a loop takes at a time: one for each bit of [`KeyMask`].
pub(super) const CHUNK: usize = 64;

/// Positions in a chunk.
///
/// A mask stays in a register. A list of positions would need stores to addresses that depend on
/// loads. With speculative store bypass off, as on many cloud machines, those stall later loads.
#[derive(Clone, Copy, Default)]
pub(super) struct KeyMask(pub u64);

impl KeyMask {
    /// The positions of the words whose bits under `mask` are `value`.
    #[inline(always)]
    pub fn matching(isa: impl Isa, words: &[u32], mask: u32, value: u32) -> Self {
        let (lines, rest) = words.as_chunks::<LANES>();
        let mut bits = Self::of(rest.iter().map(|word| word & mask == value)).0;
        // Each comparison gives a bit for each of sixteen words, and the last line ends up highest.
        for line in lines.iter().rev() {
            let matches = (isa.words(*line) & isa.splat(mask)).equals(isa.splat(value));
            bits = bits << LANES | u64::from(matches.signs());
        }
        Self(bits)
    }

    #[inline(always)]
    pub fn with_bit(isa: impl Isa, words: &[u32], bit: u32) -> Self {
        Self::matching(isa, words, bit, bit)
    }

    /// The positions at which `wanted` yields true.
    #[inline(always)]
    pub fn of(wanted: impl Iterator<Item = bool>) -> Self {
        let bits = wanted.enumerate();
        Self(bits.fold(0, |mask, (n, wanted)| mask | u64::from(wanted) << (n % CHUNK)))
    }

    #[inline(always)]
    pub fn add_if(&mut self, position: usize, wanted: bool) {
        self.0 |= u64::from(wanted) << (position % CHUNK);
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl Iterator for KeyMask {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let position = std::num::NonZero::new(self.0)?.trailing_zeros();
        self.0 &= self.0 - 1;
        Some(position as usize)
    }
}
