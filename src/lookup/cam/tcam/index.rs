//! Finds the row that a scan would, without the scan: rows are indexed by their value, a field at
//! a time, until few are left.
//!
//! A row with dashes in a field is entered under each value that it matches. Past a bound on its
//! copies it goes to the node's *rest* instead, which every search of that node also visits. So
//! any ternary rows can be held, in bounded memory.

use std::hint::select_unpredictable;
use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::{NO_ROW, RowId};
use crate::cpu::prefetch;
use crate::lookup::cam::cube::{Cube, Word};
use crate::lookup::pending::{CHUNK, Pending};
use crate::lookup::slab::Slab;

const ROOT_BITS: u32 = 16;
const NODE_BITS: u32 = 4;
const LIST_ROWS: usize = 8;
/// A row has at most two to this power of copies.
const MAX_DASHES: u32 = 8;

/// A list of `len` rows, or a node: a link for each value of its field, then one for the rest.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Link {
    start: u32,
    len: u32,
}

const NODE: u32 = u32::MAX;
const ROOT: Link = Link { start: 0, len: NODE };

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct Entry<W> {
    value: W,
    mask: W,
    level: u32,
    id: RowId,
}

impl<W: Word> Entry<W> {
    #[inline(always)]
    fn cube(&self) -> Cube<W> {
        Cube { value: self.value, mask: self.mask }
    }
}

/// One key's search, between two stages.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(in crate::lookup::cam) struct Search {
    /// The rows that are still to be compared.
    candidates: Link,
    /// The best match among the others.
    level: u32,
    pub row: RowId,
}

impl Search {
    pub const WORDS: usize = size_of::<Self>() / size_of::<u32>();
    const NEW: Self = Self { candidates: ROOT, level: u32::MAX, row: NO_ROW };
}

/// The width of the field that starts at bit `at`.
#[inline(always)]
fn field_bits(at: u32) -> u32 {
    if at == 0 { ROOT_BITS } else { NODE_BITS }
}

/// The values of the field at `at` that a cube matches.
fn values<W: Word>(cube: Cube<W>, at: u32) -> impl Iterator<Item = usize> + use<W> {
    let (value, dashes) =
        (cube.value.field(at, field_bits(at)), (!cube.mask).field(at, field_bits(at)));
    let subsets =
        std::iter::successors(Some(dashes), move |&subset| Some(subset.checked_sub(1)? & dashes));
    subsets.map(move |subset| (value | subset) as usize)
}

/// The links of a node at `at` under which a row belongs. It depends on the row alone.
fn slots<W: Word>(cube: Cube<W>, at: u32) -> impl Iterator<Item = usize> + use<W> {
    let (mut start, mut spent, mut copied) = (0, 0, false);
    while start <= at {
        let dashes = (!cube.mask).field(start, field_bits(start)).count_ones();
        copied = dashes < field_bits(start) && spent + dashes <= MAX_DASHES;
        spent += if copied { dashes } else { 0 };
        start += field_bits(start);
    }
    values(cube, at)
        .take(if copied { usize::MAX } else { 0 })
        .chain((!copied).then_some(1 << field_bits(at)))
}

pub(super) struct Index<W> {
    links: Slab<Link>,
    lists: Slab<Entry<W>>,
}

impl<W: Word> Index<W> {
    pub fn new() -> Self {
        Self { links: Slab::new((1 << ROOT_BITS) + 1), lists: Slab::new(0) }
    }

    pub fn bytes(&self) -> usize {
        self.links.bytes() + self.lists.bytes()
    }

    #[inline(always)]
    fn list(&self, link: Link) -> &[Entry<W>] {
        &self.lists[link.start as usize..][..link.len as usize]
    }

    /// Replaces a list by what `change` makes of it.
    fn rewrite(&mut self, old: Link, change: impl FnOnce(&mut Vec<Entry<W>>)) -> Link {
        let mut entries = Vec::with_capacity(old.len as usize + 1);
        entries.extend_from_slice(self.list(old));
        change(&mut entries);
        let start = if entries.is_empty() { 0 } else { self.lists.store(&entries) };
        if old.len > 0 {
            self.lists.give_back(old.start, old.len as usize);
        }
        Link { start, len: entries.len() as u32 }
    }

    pub fn insert(&mut self, Cube { value, mask }: Cube<W>, level: u32, id: RowId) {
        self.insert_under(ROOT, 0, Entry { value, mask, level, id });
    }

    fn insert_under(&mut self, link: Link, at: u32, entry: Entry<W>) -> Link {
        if link.len == NODE {
            for slot in slots(entry.cube(), at).map(|slot| link.start as usize + slot) {
                self.links[slot] = self.insert_under(self.links[slot], at + field_bits(at), entry);
            }
            return link;
        }
        let looks_further = |entry: &Entry<W>| !(entry.mask & !W::leading(at)).is_zero();
        if (link.len as usize) < LIST_ROWS
            || !self.list(link).iter().chain([&entry]).any(looks_further)
        {
            return self.rewrite(link, |entries| entries.push(entry));
        }
        let mut entries = Vec::new();
        self.rewrite(link, |old| entries.append(old));
        let node =
            Link { start: self.links.store(&[Link::zeroed(); (1 << NODE_BITS) + 1]), len: NODE };
        entries
            .into_iter()
            .chain([entry])
            .fold(node, |node, entry| self.insert_under(node, at, entry))
    }

    pub fn remove(&mut self, cube: Cube<W>, id: RowId) {
        self.remove_under(ROOT, 0, cube, id);
    }

    fn remove_under(&mut self, link: Link, at: u32, cube: Cube<W>, id: RowId) -> Link {
        if link.len != NODE {
            return self.rewrite(link, |entries| entries.retain(|entry| entry.id != id));
        }
        let links = link.start as usize..=link.start as usize + (1 << field_bits(at));
        for slot in slots(cube, at).map(|slot| links.start() + slot) {
            self.links[slot] = self.remove_under(self.links[slot], at + field_bits(at), cube, id);
        }
        if at == 0 || self.links[links.clone()].iter().any(|link| link.len > 0) {
            return link;
        }
        self.links.give_back(link.start, links.count());
        Link::zeroed()
    }

    pub fn overlapping(&self, cube: Cube<W>) -> Vec<RowId> {
        let (mut found, mut open) = (Vec::new(), vec![(ROOT, 0)]);
        while let Some((link, at)) = open.pop() {
            if link.len == NODE {
                let slots = values(cube, at).chain([1 << field_bits(at)]);
                open.extend(
                    slots.map(|slot| (self.links[link.start as usize + slot], at + field_bits(at))),
                );
            } else {
                found.extend(
                    self.list(link)
                        .iter()
                        .filter(|entry| entry.cube().overlaps(cube))
                        .map(|entry| entry.id),
                );
            }
        }
        found.sort_unstable();
        found.dedup();
        found
    }

    /// Goes down one node, and searches its rest on the way.
    #[inline(always)]
    fn descend(&self, key: W, at: u32, search: &mut Search, positions: &[u32]) {
        let (links, bits) = (&self.links[search.candidates.start as usize..], field_bits(at));
        search.candidates = links[1 << bits];
        if search.candidates.len > 0 {
            self.exhaust(key, at + bits, search, positions);
        }
        search.candidates = links[key.field(at, bits) as usize];
    }

    fn exhaust(&self, key: W, mut at: u32, search: &mut Search, positions: &[u32]) {
        while search.candidates.len == NODE {
            self.descend(key, at, search, positions);
            at += field_bits(at);
        }
        self.finish(key, search, positions);
    }

    /// Compares the list that the candidates have come down to.
    #[inline(always)]
    pub fn finish(&self, key: W, search: &mut Search, positions: &[u32]) {
        let Search { level: mut best, mut row, .. } = *search;
        for entry in self.list(search.candidates) {
            // A row that does not match must tie with nothing, so that the branch is seldom taken.
            let level =
                select_unpredictable(entry.cube().matches(key), entry.level.into(), u64::MAX);
            if level == u64::from(best) && positions[entry.id as usize] < positions[row as usize] {
                row = entry.id;
            }
            row = select_unpredictable(level < best.into(), entry.id, row);
            best = best.min(level as u32);
        }
        (search.level, search.row) = (best, row);
    }

    /// Takes all keys through the fields that start in `bits`, a field at a time so that their
    /// cache misses overlap.
    pub fn narrow(&self, bits: Range<u32>, keys: &[W], searches: &mut [Search], positions: &[u32]) {
        if bits.start == 0 {
            searches.fill(Search::NEW);
        }
        for at in bits.filter(|&at| at == 0 || (at >= ROOT_BITS && at % NODE_BITS == 0)) {
            let mut unfinished = false;
            for (keys, searches) in keys.chunks(CHUNK).zip(searches.chunks_mut(CHUNK)) {
                let at_nodes = Pending::of(searches.iter().map(|one| one.candidates.len == NODE));
                unfinished |= !at_nodes.is_empty();
                self.descend_together(keys, at, searches, at_nodes, positions);
            }
            if !unfinished {
                return;
            }
        }
    }

    /// As [`Index::descend`] for each of `at_nodes`, with the reads made before any branch on them.
    #[inline(always)]
    fn descend_together(
        &self,
        keys: &[W],
        at: u32,
        searches: &mut [Search],
        at_nodes: Pending,
        positions: &[u32],
    ) {
        let (links, lists, bits) = (&*self.links, &*self.lists, field_bits(at));
        let (mut rests, mut with_rest) = ([ROOT; CHUNK], Pending(0));
        for n in at_nodes {
            let node = &links[searches[n].candidates.start as usize..];
            let (rest, next) = (node[1 << bits], node[keys[n].field(at, bits) as usize]);
            (rests[n], searches[n].candidates) = (rest, next);
            with_rest.0 |= u64::from(rest.len > 0) << n;
            prefetch(lists, rest.start as usize);
            // Only a node is sure to have a field below it.
            let below =
                keys[n].field(u32::from(next.len == NODE) * (at + bits), NODE_BITS) as usize;
            let [to_links, to_list] = [next.len == NODE, next.len != NODE]
                .map(|taken| usize::from(taken) * next.start as usize);
            prefetch(links, to_links + below);
            prefetch(links, to_links + (1 << NODE_BITS));
            prefetch(lists, to_list);
            prefetch(lists, to_list + (next.len as usize).wrapping_sub(1) % LIST_ROWS);
        }
        for n in with_rest {
            let next = std::mem::replace(&mut searches[n].candidates, rests[n]);
            self.exhaust(keys[n], at + bits, &mut searches[n], positions);
            searches[n].candidates = next;
        }
    }

    pub fn search(&self, key: W, positions: &[u32]) -> RowId {
        let mut search = Search::NEW;
        self.exhaust(key, 0, &mut search, positions);
        search.row
    }
}
