//! A leaf of the prefix tree: up to fourteen neighbouring ranges of /64s, in one cache line.
//!
//! Neighbouring routes have similar lengths, so their starts differ in few bits. A leaf keeps each
//! as a 16-bit offset from its first key, in a unit that is a power of two.

use bytemuck::{Pod, Zeroable};

use crate::cpu::Isa;

pub(super) const MAX_RANGES: usize = 14;
/// The offset of a range that is not there. Keys are taken to be below it.
const UNUSED: u16 = u16::MAX;

/// The /64s from `first` on, up to the next range, have `word`: an answer, or a link to a tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct KeyRange {
    pub first: u64,
    pub word: u32,
}

/// Appends a range, unless it only continues the last.
pub(super) fn push_range(ranges: &mut Vec<KeyRange>, range: KeyRange) {
    if ranges.last().is_none_or(|last| last.word != range.word) {
        ranges.push(range);
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct Leaf {
    /// Of each range after the first.
    offsets: [u16; MAX_RANGES - 1],
    words: [u16; MAX_RANGES],
    /// The logarithm of the offsets' unit.
    shift: u8,
    /// 1 if some word needs 32 bits. Each then takes two of `words`, the low half first.
    is_wide: u8,
    pub first: u64,
}

impl Leaf {
    /// Takes as many of the first `ranges` as fit, which is at least one, and says how many.
    pub fn pack(ranges: &[KeyRange]) -> (Self, usize) {
        let first = ranges[0].first;
        let (mut count, mut offset_bits, mut is_wide) = (0, 1 << 63, false);
        for range in ranges {
            let offset = range.first - first;
            let needs_wide = is_wide || range.word > u16::MAX.into();
            if count >= MAX_RANGES >> u8::from(needs_wide)
                || offset >> (offset_bits | offset).trailing_zeros() >= UNUSED.into()
            {
                break;
            }
            (count, offset_bits, is_wide) = (count + 1, offset_bits | offset, needs_wide);
        }
        let shift = offset_bits.trailing_zeros() as u8;
        let mut leaf =
            Self { offsets: [UNUSED; _], words: [0; _], shift, is_wide: is_wide.into(), first };
        for (offset, range) in leaf.offsets.iter_mut().zip(&ranges[1..count]) {
            *offset = ((range.first - first) >> shift) as u16;
        }
        for (n, range) in ranges[..count].iter().enumerate() {
            let halves = [range.word as u16, (range.word >> 16) as u16];
            leaf.words[n << leaf.is_wide..][..1 << leaf.is_wide]
                .copy_from_slice(&halves[..1 << leaf.is_wide]);
        }
        (leaf, count)
    }

    pub fn ranges(&self) -> impl Iterator<Item = KeyRange> {
        let offsets = [0].into_iter().chain(self.offsets).take_while(|&offset| offset != UNUSED);
        offsets.enumerate().map(|(n, offset)| KeyRange {
            first: self.first + (u64::from(offset) << self.shift),
            word: self.word(n),
        })
    }

    #[inline(always)]
    fn word(&self, range: usize) -> u32 {
        if self.is_wide == 0 {
            return self.words[range].into();
        }
        u32::from(self.words[2 * range]) | u32::from(self.words[2 * range + 1]) << 16
    }

    /// For a key that is not below `first`.
    #[inline(always)]
    pub fn word_at(&self, isa: impl Isa, key: u64) -> u32 {
        let offset = key.wrapping_sub(self.first).wrapping_shr(self.shift.into());
        let halves: &[[u16; 16]; 2] = bytemuck::cast_ref(self);
        let offset = offset.min(u64::from(UNUSED) - 1) as u16;
        self.word(isa.count_reached::<{ MAX_RANGES - 1 }>(&halves[0], offset) as usize)
    }
}
