//! One memory access for each key of a burst, in a loop that does nothing else.
//!
//! The shorter the loop, the more cache misses are in flight, so the indices are checked together
//! beforehand. The loops stay out of line: in vector code they would become gathers, which
//! are slower.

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

/// [`read_in_place`] for one vector. It is inlined, so that the caller's vector work overlaps the
/// cache misses.
#[inline(always)]
pub(crate) fn read_line<T: Copy + Into<u32>>(isa: impl Isa, memory: &[T], line: &mut [u32; LANES]) {
    let len = isa.splat(memory.len().try_into().unwrap_or(u32::MAX));
    assert!(isa.words(*line).below(len).signs() == u16::MAX, "an index is out of range");
    for index in line {
        let index = std::ptr::from_mut(index);
        // SAFETY: `index` comes from a reference, and its value was just checked. The accesses are
        // volatile only to keep them from becoming a gather.
        unsafe {
            let word = memory.as_ptr().add(index.read_volatile() as usize).read_volatile();
            index.write_volatile(word.into());
        }
    }
}

/// Replaces each index by that one of `words`, which are at most [`FEW`]. The index is not checked.
#[inline(always)]
pub(crate) fn pick_in_place(isa: impl Isa, words: impl Iterator<Item = u32>, indices: &mut [u32]) {
    let mut table = [0; FEW];
    table.iter_mut().zip(words).for_each(|(place, word)| *place = word);
    let (lines, rest) = indices.as_chunks_mut::<LANES>();
    // A permutation looks sixteen indices up in the table, which stays in registers.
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
    use crate::cpu::{Simd, with_isa};

    #[test]
    fn every_index_is_read_and_one_out_of_range_is_refused_wherever_it_stands() {
        let memory: Vec<u32> = (0..40).map(|n| n * 3).collect();
        let indices: Vec<u32> = (0..40).rev().collect();
        let mut in_place = indices.clone();
        let mut apart = [0; 40];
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

    #[test]
    fn a_line_is_read_and_checked_with_every_instruction_set() {
        let memory: Vec<u16> = (0..16).map(|n| n * 3).collect();
        let indices: [u32; LANES] = std::array::from_fn(|n| 15 - n as u32);
        for simd in Simd::available() {
            let read = |mut line| {
                with_isa!(simd, |isa| read_line(isa, &memory, &mut line));
                line
            };
            assert_eq!(read(indices), indices.map(|index| index * 3));
            for (position, outside) in [(0, 16), (8, 1 << 31), (15, u32::MAX)] {
                let mut wrong = indices;
                wrong[position] = outside;
                assert!(catch_unwind(|| read(wrong)).is_err());
            }
        }
    }
}
