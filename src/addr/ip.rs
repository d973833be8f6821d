//! IPv4 and IPv6 as unsigned integers, so that one piece of code serves both.

use std::fmt;
use std::hash::Hash;
use std::ops::{BitAnd, BitOr, BitXor, Not};

use super::Key;

/// An IP address in host byte order. Bit positions count from the most significant.
pub(crate) trait IpKey:
    Key<Prefix = IpPrefix<Self>>
    + Ord
    + Hash
    + Default
    + bytemuck::Pod
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + BitXor<Output = Self>
    + Not<Output = Self>
{
    const BITS: u32;
    const ZERO: Self;
    const MAX: Self;

    /// Ones in the bits that a prefix of this length leaves free.
    fn host_mask(length: u32) -> Self;
    /// The address at the top of 128 bits.
    fn left_aligned(self) -> u128;
    fn from_left_aligned(bits: u128) -> Self;
    /// The 32 bits from `start` on, with zeros past the end. `start` is less than `BITS`.
    fn window(self, start: u32) -> u32;
    /// The `n`th 32 bits, or zero past the end. Loops vectorise better over this than over `window`.
    #[inline(always)]
    fn word(&self, n: usize) -> u32 {
        let words: &[u32] = bytemuck::cast_slice(std::slice::from_ref(self));
        let n = if cfg!(target_endian = "big") { n } else { (words.len() - 1).wrapping_sub(n) };
        words.get(n).copied().unwrap_or(0)
    }
    #[inline(always)]
    fn bit(self, position: u32) -> bool {
        self.window(position) >> 31 != 0
    }
    fn successor(self) -> Option<Self>;
    fn predecessor(self) -> Option<Self>;
}

macro_rules! impl_ip_key {
    ($int:ty) => {
        impl IpKey for $int {
            const BITS: u32 = <$int>::BITS;
            const ZERO: Self = 0;
            const MAX: Self = <$int>::MAX;

            #[inline]
            fn host_mask(length: u32) -> Self {
                Self::MAX.checked_shr(length).unwrap_or(0)
            }

            #[inline]
            fn left_aligned(self) -> u128 {
                u128::from(self) << (128 - Self::BITS)
            }

            #[inline]
            fn from_left_aligned(bits: u128) -> Self {
                (bits >> (128 - Self::BITS)) as Self
            }

            #[inline(always)]
            fn window(self, start: u32) -> u32 {
                ((self << start) >> (Self::BITS - 32)) as u32
            }

            fn successor(self) -> Option<Self> {
                self.checked_add(1)
            }

            fn predecessor(self) -> Option<Self> {
                self.checked_sub(1)
            }
        }
    };
}
impl_ip_key!(u32);
impl_ip_key!(u128);

/// Ordered by first address, then length, so a prefix comes just before all that it covers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct IpPrefix<K> {
    first: K,
    length: u8,
}

impl<K: IpKey> IpPrefix<K> {
    /// Clears the host bits of `address`.
    pub fn new(address: K, length: u32) -> Self {
        let length = length.min(K::BITS);
        Self { first: address & !K::host_mask(length), length: length as u8 }
    }

    pub fn first(self) -> K {
        self.first
    }

    pub fn last(self) -> K {
        self.first | K::host_mask(self.length())
    }

    pub fn length(self) -> u32 {
        self.length.into()
    }
}

impl<K: IpKey> fmt::Display for IpPrefix<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.first.to_address(), self.length)
    }
}
