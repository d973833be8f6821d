//! One memory access for each key of a burst, in a loop that does nothing else.
//!
//! The shorter the loop, the more cache misses are in flight, so the indices are checked together
//! beforehand. The loops stay out of line: in vector code they would become gathers, which
//! measured slower.

use super::{Isa, LANES, Words, prefetch};

/// How many keys are taken at a time where a pass needs scratch on the stack.
pub(crate) const BATCH: usize = 256;
/// This many words fit vector registers.
pub(crate) const FEW: usize = 32;
const UNROLLED: usize = 16;

#[inline(never)]
pub(crate) fn prefetch_each<T>(memory: &[T], indices: &[u32]) {
    let (groups, rest) = indices.as_chunks::<UNROLLED>();
    let fetch = |&index: &u32| prefetch(memory, index as usize);
    groups.iter().for_each(|group| group.iter().for_each(fetch));
    rest.iter().for_each(fetch);
}

/// Replaces each index by the word of `memory` there. Call it from vector code.
#[inline(always)]
pub(crate) fn read_in_place<T: Copy + Into<u32>>(memory: &[T], indices: &mut [u32]) {
    #[inline(never)]
    unsafe fn unchecked<T: Copy + Into<u32>>(memory: &[T], indices: &mut [u32]) {
        let (groups, rest) = indices.as_chunks_mut::<UNROLLED>();
        let read = |index: &mut u32| {
            // SAFETY: the caller has checked every index.
            *index = unsafe { *memory.get_unchecked(*index as usize) }.into();
        };
        groups.iter_mut().for_each(|group| group.iter_mut().for_each(read));
        rest.iter_mut().for_each(read);
    }
    check(memory.len(), indices);
    // SAFETY: just checked.
    unsafe { unchecked(memory, indices) }
}

/// Reads `memory` at each index, into the same position of `words`. Call it from vector code.
#[inline(always)]
pub(crate) fn read_into<T: Copy>(memory: &[T], indices: &[u32], words: &mut [T]) {
    #[inline(never)]
    unsafe fn unchecked<T: Copy>(memory: &[T], indices: &[u32], words: &mut [T]) {
        let (groups, rest) = words[..indices.len()].as_chunks_mut::<UNROLLED>();
        let indices = indices.as_chunks::<UNROLLED>();
        let read = |(word, &index): (&mut T, &u32)| {
            // SAFETY: the caller has checked every index.
            *word = unsafe { *memory.get_unchecked(index as usize) };
        };
        for (group, indices) in groups.iter_mut().zip(indices.0) {
            group.iter_mut().zip(indices).for_each(read);
        }
        rest.iter_mut().zip(indices.1).for_each(read);
    }
    check(memory.len(), indices);
    // SAFETY: just checked.
    unsafe { unchecked(memory, indices, words) }
}

/// Replaces each index by that one of `words`, which are at most [`FEW`]. The index is not checked.
#[inline(always)]
pub(crate) fn pick_in_place(isa: impl Isa, words: impl Iterator<Item = u32>, indices: &mut [u32]) {
    let mut table = [0; FEW];
    table.iter_mut().zip(words).for_each(|(place, word)| *place = word);
    let (lines, rest) = indices.as_chunks_mut::<LANES>();
    for line in lines {
        *line = isa.words(*line).pick(&table).to_array();
    }
    rest.iter_mut().for_each(|index| *index = table[*index as usize % FEW]);
}

/// [`pick_in_place`] if the memory is small enough, and otherwise [`read_in_place`].
#[inline(always)]
pub(crate) fn read_few_in_place(isa: impl Isa, memory: &[u32], indices: &mut [u32]) {
    match memory.len() {
        ..=FEW => pick_in_place(isa, memory.iter().copied(), indices),
        _ => read_in_place(memory, indices),
    }
}

/// Panics as indexing would.
#[inline(always)]
fn check(len: usize, indices: &[u32]) {
    let Ok(len) = u32::try_from(len) else { return };
    let outside = indices.iter().fold(false, |outside, &index| outside | (index >= len));
    assert!(!outside, "an index is out of range");
}

#[cfg(test)]
mod tests {
    use std::panic::catch_unwind;

    use super::*;

    #[test]
    fn every_index_is_read_and_one_out_of_range_is_refused_wherever_it_stands() {
        let memory: Vec<u32> = (0..40).map(|n| n * 3).collect();
        let indices: Vec<u32> = (0..40).rev().collect();
        let (mut in_place, mut apart) = (indices.clone(), [0; 40]);
        read_in_place(&memory, &mut in_place);
        read_into(&memory, &indices, &mut apart);
        assert!(in_place.iter().rev().eq(&memory) && in_place == apart);
        for position in [0, 15, 39] {
            let mut wrong = indices.clone();
            wrong[position] = 40;
            assert!(catch_unwind(|| read_into(&memory, &wrong, &mut [0; 40])).is_err());
            assert!(catch_unwind(|| read_in_place(&memory, &mut wrong.clone())).is_err());
        }
    }
}
