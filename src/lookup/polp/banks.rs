//! An array of words for each stage, all in one allocation.
//!
//! Apart, large arrays would each start a huge page and so compete for the same cache sets, and
//! small ones would get no huge page. POLP balances its stages, so all banks have one size.

use std::ops::{Index, IndexMut};

use super::memory::{INDEX, INDEX_BITS, Place};
use crate::cpu::{HugeVec, LANES};

pub(super) struct Banks {
    words: HugeVec<u32>,
    /// The size of the bank of stage 0, which comes first and never grows.
    head: u32,
    /// The size of each other bank, and their number.
    size: u32,
    count: usize,
}

impl Banks {
    pub fn new(head: usize) -> Self {
        Self { words: HugeVec::zeroed(head), head: head as u32, size: 0, count: 0 }
    }

    /// Sees to it that the stages from 1 to `count` have `size` words each. New words are zero.
    pub fn reserve(&mut self, count: usize, size: usize) {
        let (head, old_size) = (self.head as usize, self.size as usize);
        if count <= self.count && size <= old_size {
            return;
        }
        // An odd number of cache lines spreads the banks' starts over the cache sets.
        let size =
            if size > old_size { ((size * 3 / 2 / LANES + 1) | 1) * LANES } else { old_size };
        let count = count.max(self.count);
        let mut words = HugeVec::zeroed(head + count * size);
        words[..head].copy_from_slice(&self.words[..head]);
        for (stage, room) in (1..=self.count).zip(words[head..].chunks_mut(size)) {
            // Copying unused words would make the kernel give them memory.
            let old = self.bank(stage);
            let used = old.iter().rposition(|&word| word != 0).map_or(0, |last| last + 1);
            room[..used].copy_from_slice(&old[..used]);
        }
        *self = Self { words, head: self.head, size: size as u32, count };
    }

    #[inline(always)]
    pub fn words(&self) -> &[u32] {
        &self.words
    }

    /// Where [`Banks::words`] has a place.
    #[inline(always)]
    pub fn address(&self, place: Place) -> u32 {
        let before = (place >> INDEX_BITS).checked_sub(1);
        before.map_or(0, |banks| self.head + banks * self.size) + (place & INDEX)
    }

    /// For a stage from 1.
    #[inline(always)]
    pub fn bank(&self, stage: usize) -> &[u32] {
        &self.words[self.address((stage as u32) << INDEX_BITS) as usize..][..self.size as usize]
    }
}

impl Index<Place> for Banks {
    type Output = u32;

    fn index(&self, place: Place) -> &u32 {
        &self.words[self.address(place) as usize]
    }
}

impl IndexMut<Place> for Banks {
    fn index_mut(&mut self, place: Place) -> &mut u32 {
        let address = self.address(place);
        &mut self.words[address as usize]
    }
}
