//! Ternary words: each bit is 0, 1 or "don't care".

use std::hash::Hash;
use std::ops::{BitAnd, BitOr, BitXor, Not};

use bytemuck::{Pod, Zeroable};

use crate::addr::{IpKey, IpPrefix};

/// What a TCAM is searched with. Bits count from the most significant.
pub(super) trait TcamWord:
    Pod
    + Ord
    + Hash
    + Send
    + Sync
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + BitXor<Output = Self>
    + Not<Output = Self>
{
    /// From 1 to 32 bits, with zeros past the end. `start` is inside the word.
    fn field(self, start: u32, bits: u32) -> u32;
    /// Ones in the first `bits`.
    fn leading(bits: u32) -> Self;
    /// Sets a field of up to 32 bits that was zero.
    fn put(&mut self, start: u32, bits: u32, value: u32);

    #[inline(always)]
    fn is_zero(self) -> bool {
        self == Self::zeroed()
    }
}

impl<K: IpKey> TcamWord for K {
    #[inline(always)]
    fn field(self, start: u32, bits: u32) -> u32 {
        self.window(start) >> (32 - bits)
    }

    #[inline]
    fn leading(bits: u32) -> Self {
        !K::host_mask(bits)
    }

    #[inline]
    fn put(&mut self, start: u32, bits: u32, value: u32) {
        let placed = u128::from(value).unbounded_shl(128 - start - bits);
        *self = *self | K::from_left_aligned(placed);
    }
}

/// Room for a hash and 65 of the widest labels.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct Wide([u32; 64]);

macro_rules! bitwise {
    ($($trait:ident $method:ident),*) => {$(
        impl $trait for Wide {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                Self(std::array::from_fn(|n| self.0[n].$method(other.0[n])))
            }
        }
    )*};
}
bitwise!(BitAnd bitand, BitOr bitor, BitXor bitxor);

impl Not for Wide {
    type Output = Self;

    fn not(self) -> Self {
        Self(self.0.map(u32::not))
    }
}

impl TcamWord for Wide {
    fn field(self, start: u32, bits: u32) -> u32 {
        let word = |n: u32| u64::from(self.0.get(n as usize).copied().unwrap_or(0));
        ((word(start / 32) << 32 | word(start / 32 + 1)) << (start % 32) >> (64 - bits)) as u32
    }

    fn leading(bits: u32) -> Self {
        Self(std::array::from_fn(|n| u32::leading(bits.saturating_sub(32 * n as u32))))
    }

    fn put(&mut self, start: u32, bits: u32, value: u32) {
        let placed = u64::from(value).unbounded_shl(64 - start % 32 - bits);
        for (word, half) in self.0[start as usize / 32..].iter_mut().zip([placed >> 32, placed]) {
            *word |= half as u32;
        }
    }
}

/// The words that equal `value` where `mask` has ones. Elsewhere `value` is zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Cube<W> {
    pub value: W,
    pub mask: W,
}

impl<W: TcamWord> Cube<W> {
    #[inline(always)]
    pub fn new(value: W, mask: W) -> Self {
        Self { value: value & mask, mask }
    }

    #[inline(always)]
    pub fn matches(self, key: W) -> bool {
        key & self.mask == self.value
    }

    #[inline]
    pub fn overlaps(self, other: Self) -> bool {
        ((self.value ^ other.value) & self.mask & other.mask).is_zero()
    }

    #[inline]
    pub fn contains(self, other: Self) -> bool {
        (self.mask & !other.mask).is_zero() && self.matches(other.value)
    }

    /// The smallest cube that contains both.
    pub fn span(self, other: Self) -> Self {
        Self::new(self.value, self.mask & other.mask & !(self.value ^ other.value))
    }
}

impl<K: IpKey> From<IpPrefix<K>> for Cube<K> {
    #[inline]
    fn from(prefix: IpPrefix<K>) -> Self {
        Self { value: prefix.first(), mask: K::leading(prefix.length()) }
    }
}

/// A word with only this bit set.
#[inline]
pub(super) fn only_bit<K: IpKey>(position: u32) -> K {
    K::host_mask(position) ^ K::host_mask(position + 1)
}

/// The positions of the ones, from the least significant.
pub(super) fn ones<K: IpKey>(word: K) -> impl Iterator<Item = u32> {
    let rest =
        std::iter::successors(Some(word.left_aligned()), |bits| Some(bits & bits.wrapping_sub(1)));
    rest.take_while(|&bits| bits != 0).map(|bits| 127 - bits.trailing_zeros())
}
