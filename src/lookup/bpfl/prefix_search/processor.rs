//! The bitmap processor of Figure 4, for a burst.

use std::hint::select_unpredictable;

use super::{LIST_WINDOW, NO_MATCH, PrefixSearch, TIER_LEVELS};
use crate::addr::IpKey;
use crate::cpu::{BATCH, FEW, Isa, LANES, Simd, Words, read_in_place, with_isa};
use crate::lookup::key_mask::{CHUNK, KeyMask};

/// In place of a node or a position in a list: none was found.
const NONE: u32 = u32::MAX;

/// Up to `BATCH` keys: their subtrees' `internal` and `routes`, and the leaves that they lead to.
#[derive(Clone, Copy)]
struct Queries<'a> {
    internal: &'a [u32],
    routes: &'a [u32],
    leaves: &'a [u32],
}

impl PrefixSearch {
    /// Takes the fields of each key's subtree, and leaves the address of its next hop, or
    /// `NO_MATCH`, in the first.
    pub fn search<K: IpKey>(&self, simd: Simd, start: u32, keys: &[K], registers: [&mut [u32]; 3]) {
        let [results, internal, routes] = registers;
        let word = start as usize / 32;
        let shift = start % 32;
        let (mut leaves, mut offsets) = ([0; BATCH], [0; BATCH]);
        with_isa!(simd, |isa| for (first, results) in
            (0..).step_by(BATCH).zip(results.chunks_mut(BATCH))
        {
            let these = first..first + results.len();
            let count = results.len();
            let (leaves, offsets) = (&mut leaves[..count], &mut offsets[..count]);
            match word {
                0 => self.find_leaves::<K, 0>(shift, &keys[first..], leaves),
                1 => self.find_leaves::<K, 1>(shift, &keys[first..], leaves),
                2 => self.find_leaves::<K, 2>(shift, &keys[first..], leaves),
                _ => self.find_leaves::<K, 3>(shift, &keys[first..], leaves),
            }
            let queries =
                Queries { internal: &internal[these.clone()], routes: &routes[these], leaves };
            offsets.fill(NONE);
            self.search_bitmaps(queries, offsets);
            match self.sizes().0 {
                0 => {}
                1..=FEW => self.search_few_indices(isa, queries, offsets),
                _ => self.search_lists(isa, queries, offsets),
            }
            for ((result, &offset), &len) in results.iter_mut().zip(&*offsets).zip(queries.routes) {
                // What lies past a list's end belongs to other lists.
                let end = select_unpredictable(len > self.threshold, NONE, len);
                *result = select_unpredictable(offset < end, result.wrapping_add(offset), NO_MATCH);
            }
        });
    }

    /// The deepest node on each key's path, in a level that starts `shift` bits into word `WORD`.
    #[inline(always)]
    fn find_leaves<K: IpKey, const WORD: usize>(&self, shift: u32, keys: &[K], leaves: &mut [u32]) {
        for (leaf, key) in leaves.iter_mut().zip(keys) {
            let path = key.word(WORD) << shift | key.word(WORD + 1) >> 1 >> (31 - shift);
            *leaf = path >> (31 - self.depth) | 1;
        }
    }

    /// Gives each key with a bitmap the deepest node on its path whose bit is set.
    #[inline(always)]
    fn search_bitmaps(&self, Queries { internal, routes, leaves }: Queries, nodes: &mut [u32]) {
        if self.bitmaps.is_empty() {
            return;
        }
        let words = &mut [0; BATCH][..nodes.len()];
        for tier in (0..self.tiers()).rev() {
            let first = self.tier_start(tier) as u32;
            let passed = TIER_LEVELS * tier;
            for (((word, &bitmap), &routes), leaf) in
                words.iter_mut().zip(internal).zip(routes).zip(leaves)
            {
                let index = bitmap.wrapping_add(first + (leaf >> passed >> TIER_LEVELS));
                *word = select_unpredictable(routes > self.threshold, index, 0);
            }
            read_in_place(&self.bitmaps, words);
            for (((best, &word), &routes), leaf) in
                nodes.iter_mut().zip(&*words).zip(routes).zip(leaves)
            {
                let word = select_unpredictable(routes > self.threshold, word, 0);
                *best = (0..TIER_LEVELS).rev().fold(*best, |shorter, height| {
                    let node = leaf >> passed & u32::MAX << height | 1 << height;
                    select_unpredictable(word >> (node % 32) & 1 != 0, node << passed, shorter)
                });
            }
        }
    }

    #[inline(always)]
    fn is_list(&self, routes: u32) -> bool {
        routes.wrapping_sub(1) < self.threshold
    }

    /// As [`PrefixSearch::search_lists`], where the lists are so few that each of their indices can
    /// be compared with all the keys.
    #[inline(always)]
    fn search_few_indices(&self, isa: impl Isa, queries: Queries, positions: &mut [u32]) {
        let indices = &self.lists[..self.sizes().0];
        let zero = isa.splat(0);
        let mut patterns = [[0; 2]; FEW];
        for (pattern, &node) in patterns.iter_mut().zip(indices) {
            *pattern = [node, node ^ node.wrapping_neg()].map(u32::from);
        }
        for n in (0..positions.len()).step_by(LANES) {
            let (leaf, list) = (isa.load(&queries.leaves[n..]), isa.load(&queries.internal[n..]));
            // Before a key's list starts, this is too large to win.
            let mut position = (list ^ isa.splat(u32::MAX)) + isa.splat(1);
            let mut best = isa.splat(NONE);
            // Sixteen keys test one index, and each keeps the first position that is on its path.
            for &[node, above] in &patterns[..indices.len()] {
                let on_path = ((leaf ^ isa.splat(node)) & isa.splat(above)).equals(zero);
                best = on_path.select(best.min(position), best);
                position = position + isa.splat(1);
            }
            let dense = isa.splat(self.threshold).below(isa.load(&queries.routes[n..]));
            dense.select(isa.load(&positions[n..]), best).store(&mut positions[n..]);
        }
    }

    /// Gives each key with a list the position of the first index that lies on its path, or one
    /// past the list's end. Each round compares one window for each key that has found none.
    #[inline(always)]
    fn search_lists(&self, isa: impl Isa, queries: Queries, positions: &mut [u32]) {
        let Queries { internal, routes, leaves } = queries;
        let lists = &*self.lists;
        let count = positions.len();
        let (internal, routes, leaves) = (&internal[..count], &routes[..count], &leaves[..count]);
        let listed = &mut [0; BATCH][..count];
        listed.iter_mut().zip(routes).for_each(|(listed, &len)| *listed = self.is_list(len).into());
        for (first, listed) in (0..).step_by(CHUNK).zip(listed.chunks(CHUNK)) {
            let mut pending = KeyMask::with_bit(isa, listed, 1);
            let mut passed = 0;
            while !pending.is_empty() {
                let mut unfinished = 0;
                // One key is compared with a whole window of indices, and the lowest match wins.
                for lane in pending {
                    let n = first + lane;
                    let window = &lists[internal[n] as usize + passed..][..LIST_WINDOW];
                    let matches = isa.prefixes_of(&window.as_chunks().0[0], leaves[n] as u16);
                    positions[n] = passed as u32 + matches.trailing_zeros();
                    let goes_on = (matches == 0) & (passed + LIST_WINDOW < routes[n] as usize);
                    unfinished |= u64::from(goes_on) << lane;
                }
                (pending, passed) = (KeyMask(unfinished), passed + LIST_WINDOW);
            }
        }
    }
}
