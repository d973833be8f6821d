//! An array of words for each stage, all in one allocation.
//!
//! Apart, large arrays would each start a huge page and so compete for the same cache sets, and
//! small ones would get no huge page. A bank that outgrows its room moves to the end, where it can grow.

use std::ops::{Index, IndexMut};

use super::node::{INDEX, MAX_STAGES, NodeAddr, stage_of};
use crate::cpu::{HugeVec, LANES};

const BANKS: usize = MAX_STAGES + 1;

pub(super) struct Banks {
    words: HugeVec<u32>,
    /// Of each stage's bank: where it starts, its words, and how many it has room for. A bank is
    /// never empty, so that a key with nothing to read can read its last word.
    starts: [u32; BANKS],
    lens: [usize; BANKS],
    rooms: [usize; BANKS],
}

impl Banks {
    /// Stage 0 has `first` words.
    pub fn new(first: usize) -> Self {
        let mut banks =
            Self { words: HugeVec::zeroed(1), starts: [0; _], lens: [1; _], rooms: [0; _] };
        banks.pack();
        banks.reserve(0, first);
        banks
    }

    /// Ensures that a stage has `len` words. New words are zero.
    pub fn reserve(&mut self, stage: usize, len: usize) {
        let is_last = self.starts[stage] as usize + self.rooms[stage] == self.words.len();
        if len > self.rooms[stage] && is_last {
            let more = (len - self.rooms[stage]).next_multiple_of(LANES);
            self.words.grow(more);
            self.rooms[stage] += more;
        } else if len > self.rooms[stage] {
            self.pack_if_sparse();
            let old = self.starts[stage] as usize;
            let start = self.words.len();
            self.rooms[stage] = (len + len / 2).next_multiple_of(LANES);
            self.words.grow(self.rooms[stage]);
            self.words.copy_within(old..old + self.lens[stage], start);
            self.starts[stage] = start as u32;
        }
        self.lens[stage] = self.lens[stage].max(len);
    }

    /// For a stage whose words are all zero.
    pub fn release(&mut self, stage: usize) {
        self.lens[stage] = 1;
        self.pack_if_sparse();
    }

    fn pack_if_sparse(&mut self) {
        if self.words.len() > 3 * self.lens.iter().map(|len| len + LANES).sum::<usize>() {
            self.pack();
        }
    }

    /// Closes the gaps that moved banks have left.
    pub fn pack(&mut self) {
        self.rooms = self.lens.map(|len| (len + len / 8).next_multiple_of(LANES));
        let mut words = HugeVec::zeroed(self.rooms.iter().sum());
        let mut start = 0;
        for stage in 0..BANKS {
            words[start..][..self.lens[stage]].copy_from_slice(self.bank(stage));
            self.starts[stage] = start as u32;
            start += self.rooms[stage];
        }
        self.words = words;
    }

    #[inline(always)]
    pub fn words(&self) -> &[u32] {
        &self.words
    }

    /// Where [`Banks::words`] has a place.
    #[inline(always)]
    pub fn address(&self, place: NodeAddr) -> u32 {
        self.starts[stage_of(place) % BANKS] + (place & INDEX)
    }

    #[inline(always)]
    pub fn bank(&self, stage: usize) -> &[u32] {
        &self.words[self.starts[stage] as usize..][..self.lens[stage]]
    }
}

impl Index<NodeAddr> for Banks {
    type Output = u32;

    fn index(&self, place: NodeAddr) -> &u32 {
        &self.bank(stage_of(place))[(place & INDEX) as usize]
    }
}

impl IndexMut<NodeAddr> for Banks {
    fn index_mut(&mut self, place: NodeAddr) -> &mut u32 {
        let address = self.address(place);
        &mut self.words[address as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::super::node::INDEX_BITS;
    use super::*;

    #[test]
    fn one_large_bank_makes_no_other_large_and_its_memory_goes_with_it() {
        let mut banks = Banks::new(1);
        let place = |stage: u32, index| stage << INDEX_BITS | index;
        banks[place(3, 0)] = 7;
        for index in 0..100_000 {
            banks.reserve(100, index as usize + 1);
            banks[place(100, index)] = index;
        }
        assert!(banks.bank(100).iter().copied().eq(0..100_000));
        assert!(banks.words().len() < 500_000);
        (0..100_000).for_each(|index| banks[place(100, index)] = 0);
        banks.release(100);
        assert_eq!((banks.words().len(), banks[place(3, 0)]), (BANKS * LANES, 7));
    }
}
