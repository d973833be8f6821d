//! Vector code, chosen at run time.
//!
//! An engine writes a loop once, generic over [`Isa`], and [`with_isa`] compiles it for each
//! instruction set. A value of an `Isa` type exists only if the CPU has those instructions.

#[cfg(target_arch = "x86_64")]
mod x86;

use std::fmt;

use bytemuck::{Pod, Zeroable};

use crate::error::{Result, fail};

/// Sixteen words that one cache miss brings in.
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub(crate) struct CacheLine(pub [u32; 16]);

/// The operations that differ by instruction set. The bodies here are the portable ones.
pub(crate) trait Isa: Copy {
    /// Runs `work` with this instruction set enabled. Only inlined code gains from it.
    #[inline(always)]
    fn enter<R>(self, work: impl FnOnce() -> R) -> R {
        work()
    }

    /// A bit for each word whose bits under `mask` are `value`.
    #[inline(always)]
    fn matching(self, words: &[u32; 16], mask: u32, value: u32) -> u16 {
        words.iter().rev().fold(0, |all, word| all << 1 | u16::from(word & mask == value))
    }

    /// Reads `table[index - first]` for each index. One that is outside the table reads anything.
    #[inline(always)]
    fn gather(self, table: &[u32], first: u32, indices: &[u32], words: &mut [u32]) {
        gather_one_by_one(table, first, indices, words);
    }

    /// As [`Isa::gather`], for those of up to 64 indices that have their bit in `wanted`.
    /// The other words are left with anything in them.
    #[inline(always)]
    fn gather_some(
        self,
        table: &[u32],
        first: u32,
        indices: &[u32],
        mut wanted: u64,
        words: &mut [u32],
    ) {
        let words = &mut words[..indices.len()];
        while wanted != 0 {
            let n = wanted.trailing_zeros() as usize;
            words[n] = table[indices[n].wrapping_sub(first) as usize];
            wanted &= wanted - 1;
        }
    }

    /// How many of the first `N` words, which are sorted, are less than `key`. `N` is 7 or 15.
    #[inline(always)]
    fn count_below<const N: usize>(self, line: &CacheLine, key: u32) -> u32 {
        let (mut count, mut step) = (0, N.div_ceil(2));
        while step > 0 {
            count += step * usize::from(line.0[(count + step - 1) % 16] < key);
            step /= 2;
        }
        count as u32
    }
}

/// Never inlined, so that it does not become a loop of gather instructions, which some CPUs run slowly.
#[inline(never)]
fn gather_one_by_one(table: &[u32], first: u32, indices: &[u32], words: &mut [u32]) {
    let Some(last) = table.len().checked_sub(1) else { return };
    for (word, index) in words.iter_mut().zip(indices) {
        *word = table[last.min(index.wrapping_sub(first) as usize)];
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Portable;

impl Isa for Portable {}

/// An instruction set that this CPU has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Simd {
    Scalar(Portable),
    #[cfg(target_arch = "x86_64")]
    Avx2(x86::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(x86::Avx512),
}

/// Evaluates `$body` with `$isa` bound to the [`Isa`] in `$simd`, compiled for that set.
macro_rules! with_isa {
    ($simd:expr, |$isa:ident| $body:expr) => {{
        use $crate::cpu::{Isa, Simd};
        match $simd {
            Simd::Scalar($isa) => Isa::enter(
                $isa,
                #[inline(always)]
                || $body,
            ),
            #[cfg(target_arch = "x86_64")]
            Simd::Avx2($isa) => Isa::enter(
                $isa,
                #[inline(always)]
                || $body,
            ),
            #[cfg(target_arch = "x86_64")]
            Simd::Avx512($isa) => Isa::enter(
                $isa,
                #[inline(always)]
                || $body,
            ),
        }
    }};
}
pub(crate) use with_isa;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum SimdChoice {
    #[default]
    Auto,
    Scalar,
    Avx2,
    Avx512,
}

impl Simd {
    pub const SCALAR: Self = Self::Scalar(Portable);

    /// From the plainest to the widest.
    pub fn available() -> Vec<Self> {
        let sets = [
            Some(Self::SCALAR),
            #[cfg(target_arch = "x86_64")]
            x86::Avx2::detect().map(Self::Avx2),
            #[cfg(target_arch = "x86_64")]
            x86::Avx512::detect().map(Self::Avx512),
        ];
        sets.into_iter().flatten().collect()
    }

    pub fn best() -> Self {
        Self::available().pop().unwrap_or(Self::SCALAR)
    }

    pub fn choose(choice: SimdChoice) -> Result<Self> {
        let name = match choice {
            SimdChoice::Auto => return Ok(Self::best()),
            SimdChoice::Scalar => "scalar",
            SimdChoice::Avx2 => "avx2",
            SimdChoice::Avx512 => "avx512",
        };
        match Self::available().into_iter().find(|set| set.name() == name) {
            Some(set) => Ok(set),
            None => fail!("this CPU cannot run --simd {name}; its best is {}", Self::best()),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Scalar(_) => "scalar",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
        }
    }
}

impl fmt::Display for Simd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Starts loading `table[index]` into the cache. An index out of range is harmless.
#[inline(always)]
pub(crate) fn prefetch<T>(table: &[T], index: usize) {
    let address = table.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults and reads nothing that the program can see.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn count_below_is_unsigned_and_ignores_the_other_words() {
        let step = 0x1100_0000;
        let mut line = CacheLine(std::array::from_fn(|n| n as u32 * step));
        line.0[15] = 0;
        for simd in Simd::available() {
            for key in (0..16).flat_map(|n| [n * step, n * step + 1]).chain([u32::MAX]) {
                let below =
                    |n: usize| line.0[..n].iter().filter(|&&word| word < key).count() as u32;
                let counts = with_isa!(simd, |isa| {
                    (isa.count_below::<7>(&line, key), isa.count_below::<15>(&line, key))
                });
                assert_eq!(counts, (below(7), below(15)), "{simd} {key:#x}");
            }
        }
    }
}
