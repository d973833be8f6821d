//! AVX2 and AVX-512. Holding one of these values proves that the CPU has its features.

use std::arch::x86_64::*;

use super::{CacheLine, Isa};

/// Declares the proof type, its detection and its entry point from one list of features.
macro_rules! instruction_set {
    ($name:ident: $($feature:tt),*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) struct $name(());

        impl $name {
            pub(super) fn detect() -> Option<Self> {
                (true $(&& is_x86_feature_detected!($feature))*).then_some(Self(()))
            }

            $(#[target_feature(enable = $feature)])*
            fn enabled<R>(work: impl FnOnce() -> R) -> R {
                work()
            }
        }
    };
}

instruction_set!(Avx2: "avx2", "bmi1", "bmi2", "lzcnt", "popcnt", "movbe");
instruction_set!(Avx512: "avx2", "bmi1", "bmi2", "lzcnt", "popcnt", "movbe",
    "avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl");

impl Isa for Avx2 {
    #[inline(always)]
    fn enter<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: `self` proves the features.
        unsafe { Self::enabled(work) }
    }

    #[inline(always)]
    fn matching(self, words: &[u32; 16], mask: u32, value: u32) -> u16 {
        let [low, high]: [__m256i; 2] = bytemuck::cast(*words);
        // SAFETY: `self` proves the features, and no memory is touched.
        unsafe {
            let (mask, value) = (_mm256_set1_epi32(mask as i32), _mm256_set1_epi32(value as i32));
            let low = _mm256_cmpeq_epi32(_mm256_and_si256(low, mask), value);
            let high = _mm256_cmpeq_epi32(_mm256_and_si256(high, mask), value);
            let low = _mm256_movemask_ps(_mm256_castsi256_ps(low));
            (_mm256_movemask_ps(_mm256_castsi256_ps(high)) << 8 | low) as u16
        }
    }

    #[inline(always)]
    fn count_below<const N: usize>(self, line: &CacheLine, key: u32) -> u32 {
        let halves: &[__m256i; 2] = bytemuck::cast_ref(line);
        let mut not_below = 1 << N;
        for (n, &words) in halves.iter().enumerate().take(N.div_ceil(8)) {
            // SAFETY: `self` proves the features, and no memory is touched.
            let lanes = unsafe {
                // AVX2 has no unsigned comparison, but it has an unsigned maximum.
                let larger = _mm256_max_epu32(words, _mm256_set1_epi32(key as i32));
                _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpeq_epi32(larger, words)))
            };
            not_below |= (lanes as u32) << (8 * n);
        }
        not_below.trailing_zeros()
    }
}

impl Isa for Avx512 {
    #[inline(always)]
    fn enter<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: `self` proves the features.
        unsafe { Self::enabled(work) }
    }

    #[inline(always)]
    fn matching(self, words: &[u32; 16], mask: u32, value: u32) -> u16 {
        // SAFETY: `self` proves the features, and no memory is touched.
        unsafe {
            let words = _mm512_and_si512(bytemuck::cast(*words), _mm512_set1_epi32(mask as i32));
            _mm512_cmpeq_epi32_mask(words, _mm512_set1_epi32(value as i32))
        }
    }

    #[inline(always)]
    fn count_below<const N: usize>(self, line: &CacheLine, key: u32) -> u32 {
        // SAFETY: `self` proves the features; a cache line is 64 bytes that any vector may hold.
        let below = unsafe {
            let words = std::mem::transmute::<CacheLine, __m512i>(*line);
            _mm512_cmplt_epu32_mask(words, _mm512_set1_epi32(key as i32))
        };
        (u32::from(below) & ((1 << N) - 1)).count_ones()
    }
}
