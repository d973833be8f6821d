//! Sixteen 32-bit words that are worked on together, one for each of sixteen keys.

use std::ops::{Add, BitAnd, BitOr, BitXor, Shl, Shr};

pub(crate) const LANES: usize = 16;

/// Sums wrap, and a shift by 32 or more gives zero. A condition is a word of all ones or all zeros.
pub(crate) trait Words:
    Copy
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + BitXor<Output = Self>
    + Add<Output = Self>
    + Shl<Output = Self>
    + Shr<Output = Self>
{
    fn to_array(self) -> [u32; LANES];
    fn equals(self, other: Self) -> Self;
    fn below(self, other: Self) -> Self;
    /// The top bit of each word.
    fn signs(self) -> u16;

    /// `table[index % 32]` for each index.
    fn pick(self, table: &[u32; 32]) -> Self;

    /// `yes` where this condition holds, and `no` elsewhere.
    #[inline(always)]
    fn select(self, yes: Self, no: Self) -> Self {
        no ^ (self & (yes ^ no))
    }

    #[inline(always)]
    fn min(self, other: Self) -> Self {
        self.below(other).select(self, other)
    }

    /// Writes as many words as there is room for.
    #[inline(always)]
    fn store(self, place: &mut [u32]) {
        match place.first_chunk_mut() {
            Some(whole) => *whole = self.to_array(),
            None => place.copy_from_slice(&self.to_array()[..place.len()]),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct PlainWords(pub(super) [u32; LANES]);

impl PlainWords {
    #[inline(always)]
    fn each(mut self, other: Self, operation: impl Fn(u32, u32) -> u32) -> Self {
        for n in 0..LANES {
            self.0[n] = operation(self.0[n], other.0[n]);
        }
        self
    }
}

macro_rules! operators {
    ($($name:ident $method:ident $operation:ident,)*) => {$(
        impl $name for PlainWords {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.each(other, u32::$operation)
            }
        }
    )*};
}

operators! {
    BitAnd bitand bitand,
    BitOr bitor bitor,
    BitXor bitxor bitxor,
    Add add wrapping_add,
    Shl shl unbounded_shl,
    Shr shr unbounded_shr,
}

impl Words for PlainWords {
    #[inline(always)]
    fn to_array(self) -> [u32; LANES] {
        self.0
    }

    #[inline(always)]
    fn equals(self, other: Self) -> Self {
        self.each(other, |a, b| u32::from(a == b).wrapping_neg())
    }

    #[inline(always)]
    fn below(self, other: Self) -> Self {
        self.each(other, |a, b| u32::from(a < b).wrapping_neg())
    }

    #[inline(always)]
    fn signs(self) -> u16 {
        self.0.iter().rev().fold(0, |all, word| all << 1 | (word >> 31) as u16)
    }

    #[inline(always)]
    fn pick(self, table: &[u32; 32]) -> Self {
        self.each(self, |index, _| table[index as usize % 32])
    }
}
