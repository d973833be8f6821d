//! Small hashes whose values never change, since seeded output and path choices rest on them.

const ODD: u64 = 0x9e37_79b9_7f4a_7c15;

/// The two halves of a 128-bit product, combined.
#[inline(always)]
pub(crate) fn folded_product(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    (product >> 64) as u64 ^ product as u64
}

/// Spreads every bit of `value` over the result.
#[inline]
pub(crate) fn mix(value: u64) -> u64 {
    folded_product(folded_product(value ^ ODD.rotate_left(23), ODD), ODD)
}

#[inline(always)]
pub(crate) fn hash_bytes(seed: u64, bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<8>();
    let tail = rest.iter().fold(1, |tail, &b| tail << 8 | u64::from(b));
    let state = words
        .iter()
        .fold(mix(seed), |state, word| folded_product(state ^ u64::from_le_bytes(*word), ODD));
    mix(state ^ tail)
}

/// Maps a hash evenly onto `0..bound`.
#[inline]
pub(crate) fn scale(hash: u64, bound: u64) -> u64 {
    ((u128::from(hash) * u128::from(bound)) >> 64) as u64
}
