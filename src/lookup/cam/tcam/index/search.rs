//! One stage of a search. It reads that stage's bits of each key and no others, and what it hands
//! on stands for exactly the rows that are still enabled.

use std::hint::select_unpredictable;

use bytemuck::{Pod, Zeroable};

use super::{HAS_MORE, Index, IndexLink, KeyField, LENGTH_BITS, LIST_ROWS, NodeHeader};
use crate::cpu::prefetch;
use crate::lookup::cam::cube::{Cube, TcamWord};
use crate::lookup::cam::tcam::{NO_ROW, RowId};
use crate::lookup::key_mask::{CHUNK, KeyMask};

/// One key's enabled rows, between two stages.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Search {
    /// The rows that have bits still to be compared are under this link, and under `others` more.
    open: IndexLink,
    others: u32,
    /// The rest can no longer fail, so only their number and the first of them are kept.
    ended: u32,
    level: u32,
    row: RowId,
}

const SEARCH_WORDS: usize = size_of::<Search>() / size_of::<u32>();
const LINK_WORDS: usize = size_of::<IndexLink>() / size_of::<u32>();

/// What a stage compares rows by.
#[derive(Clone, Copy)]
struct StageBits<'a, W> {
    bits: W,
    later_bits: W,
    /// By row id. They decide between matches of one level.
    positions: &'a [u32],
}

/// Which keys of a chunk have what to do in a stage.
#[derive(Default)]
struct Pending {
    at_nodes: KeyMask,
    at_lists: KeyMask,
    with_others: KeyMask,
}

impl Search {
    #[inline(always)]
    fn offer(&mut self, is_match: bool, (level, id): (u32, RowId), positions: &[u32]) {
        // A row that does not match must tie with nothing, so that the branch is seldom taken.
        let level = select_unpredictable(is_match, level.into(), u64::MAX);
        if level == u64::from(self.level) && positions[id as usize] < positions[self.row as usize] {
            self.row = id;
        }
        self.row = select_unpredictable(level < self.level.into(), id, self.row);
        self.level = self.level.min(level as u32);
        self.ended += u32::from(is_match);
    }

    fn also_open(&mut self, link: IndexLink, others: &mut [IndexLink]) {
        if let Some(free) = others.get_mut(self.others as usize).filter(|_| !link.is_empty()) {
            *free = link;
            self.others += 1;
        }
    }
}

impl<W: TcamWord> Index<W> {
    /// The words that a key needs between stages.
    pub fn registers(&self) -> usize {
        SEARCH_WORDS + LINK_WORDS * (self.breadth as usize - 1)
    }

    /// Compares the rows of a list that are still enabled. Returns those that then have bits left.
    #[inline(always)]
    fn compare(
        &self,
        list: IndexLink,
        key: W,
        stage: StageBits<W>,
        search: &mut Search,
    ) -> IndexLink {
        let mut updated = *search;
        let was_off = list.kind >> LENGTH_BITS;
        let mut goes_on = 0;
        for (n, entry) in self.list(list).iter().enumerate() {
            // A list of more rows than there are marks ends in the stage that reaches it.
            let Cube { value, mask } = entry.cube();
            let mark = 1 << (n % LIST_ROWS);
            let matches = ((key ^ value) & mask & stage.bits).is_zero() & (was_off & mark == 0);
            let ends = (mask & stage.later_bits).is_zero();
            updated.offer(matches & ends, (entry.level, entry.id), stage.positions);
            goes_on |= select_unpredictable(matches & !ends, mark, 0);
        }
        *search = updated;
        let kind = list.kind | (!goes_on % (1 << LIST_ROWS)) << LENGTH_BITS;
        IndexLink { start: list.start, kind: select_unpredictable(goes_on == 0, 0, kind) }
    }

    /// Takes in a node's rows that have ended, and opens the key's link in each alternative.
    #[inline(always)]
    fn visit_header(
        &self,
        (node, field): (IndexLink, KeyField),
        (key, positions): (W, &[u32]),
        search: &mut Search,
        others: &mut [IndexLink],
    ) {
        let NodeHeader { ended, alternative, level, row, .. } = self.header(node, field);
        if row == NO_ROW {
            for entry in self.list(ended) {
                search.offer(true, (entry.level, entry.id), positions);
            }
        } else {
            search.offer(true, (level, row), positions);
            search.ended += ended.kind - 1;
        }
        for (node, NodeHeader { dashes, .. }) in self.chain(alternative, field) {
            let value = field.of(key) & !dashes;
            search.also_open(self.links[node.start as usize + value as usize], others);
        }
    }

    /// Takes each of a search's other links down one field.
    #[cold]
    fn descend_others(
        &self,
        field: KeyField,
        (key, positions): (W, &[u32]),
        search: &mut Search,
        others: &mut [IndexLink],
    ) {
        for n in 0..search.others as usize {
            let link = others[n];
            if link.is_node() {
                others[n] = self.links[link.start as usize + field.of(key) as usize];
                self.visit_header((link, field), (key, positions), search, others);
            }
        }
    }

    #[cold]
    fn compare_others(
        &self,
        key: W,
        stage: StageBits<W>,
        search: &mut Search,
        others: &mut [IndexLink],
    ) {
        for n in 0..std::mem::take(&mut search.others) as usize {
            let link = others[n];
            let link = if link.is_node() { link } else { self.compare(link, key, stage, search) };
            search.also_open(link, others);
        }
    }

    /// Starts fetching the rows under a link, if it is a list.
    #[inline(always)]
    fn prefetch_list(&self, link: IndexLink) {
        let (first, last) = (link.start, link.start + link.kind.wrapping_sub(1) % LIST_ROWS as u32);
        let [first, last] = select_unpredictable(link.is_list(), [first, last], [0, 0]);
        prefetch(&self.lists, first as usize);
        prefetch(&self.lists, last as usize);
        if size_of::<W>() > size_of::<u32>() {
            prefetch(&self.lists, first.midpoint(last) as usize);
        }
    }

    /// Takes the keys that are at a node down one field, with all reads begun before any branch on them.
    #[inline(always)]
    fn descend(
        &self,
        field: KeyField,
        (keys, positions): (&[W], &[u32]),
        (searches, others): (&mut [Search], &mut [IndexLink]),
        pending: &mut Pending,
    ) {
        let links = &*self.links;
        let room = self.breadth as usize - 1;
        for n in pending.with_others {
            let others = &mut others[n * room..][..room];
            self.descend_others(field, (keys[n], positions), &mut searches[n], others);
        }
        let at_nodes = std::mem::take(&mut pending.at_nodes);
        let mut nodes = [IndexLink::zeroed(); CHUNK];
        let mut with_more = KeyMask(0);
        for n in at_nodes {
            let node = searches[n].open;
            let link = node.start as usize + field.of(keys[n]) as usize;
            let has_more = node.kind & HAS_MORE != 0;
            prefetch(
                links,
                select_unpredictable(has_more, node.start as usize + field.links() + 1, link),
            );
            prefetch(links, link);
            nodes[n] = node;
            with_more.add_if(n, has_more);
        }
        for n in at_nodes {
            let next = links[nodes[n].start as usize + field.of(keys[n]) as usize];
            searches[n].open = next;
            self.prefetch_list(next);
            pending.at_nodes.add_if(n, next.is_node());
            pending.at_lists.add_if(n, next.is_list());
        }
        for n in with_more {
            let others = &mut others[n * room..][..room];
            self.visit_header((nodes[n], field), (keys[n], positions), &mut searches[n], others);
            pending.with_others.add_if(n, searches[n].others > 0);
        }
    }

    /// `registers` has [`Index::registers`] words for each key. Stages must come in order, from 0.
    pub fn stage(&self, number: usize, keys: &[W], registers: &mut [u32], positions: &[u32]) {
        let (searches, others) = registers.split_at_mut(keys.len() * SEARCH_WORDS);
        let searches: &mut [Search] = bytemuck::cast_slice_mut(searches);
        let others: &mut [IndexLink] = bytemuck::cast_slice_mut(others);
        if number == 0 {
            let open = self.root;
            searches.fill(Search { open, level: u32::MAX, row: NO_ROW, others: 0, ended: 0 });
        }
        let (bits, fields) = self.stages[number].clone();
        let room = self.breadth as usize - 1;
        let later_bits = !W::leading(bits.end);
        let stage =
            StageBits { bits: !(W::leading(bits.start) | later_bits), later_bits, positions };
        for (chunk, (keys, searches)) in
            keys.chunks(CHUNK).zip(searches.chunks_mut(CHUNK)).enumerate()
        {
            let others = &mut others[chunk * CHUNK * room..];
            if searches.iter().all(|search| search.open.is_empty() && search.others == 0) {
                continue;
            }
            let mut pending = Pending::default();
            for (n, search) in searches.iter().enumerate() {
                pending.at_nodes.add_if(n, search.open.is_node());
                pending.at_lists.add_if(n, search.open.is_list());
                pending.with_others.add_if(n, search.others > 0);
            }
            pending.at_lists.for_each(|n| self.prefetch_list(searches[n].open));
            for &field in &self.fields[fields.clone()] {
                if pending.at_nodes.is_empty() && pending.with_others.is_empty() {
                    break;
                }
                self.descend(field, (keys, positions), (searches, others), &mut pending);
            }
            for n in pending.at_lists {
                let search = &mut searches[n];
                search.open = self.compare(search.open, keys[n], stage, search);
            }
            for n in pending.with_others {
                self.compare_others(
                    keys[n],
                    stage,
                    &mut searches[n],
                    &mut others[n * room..][..room],
                );
            }
        }
    }

    /// The first match of each of `count` keys, once the last stage has run.
    pub fn first_matches(count: usize, registers: &[u32]) -> impl Iterator<Item = RowId> {
        let searches: &[Search] = bytemuck::cast_slice(&registers[..count * SEARCH_WORDS]);
        searches.iter().map(|search| search.row)
    }

    /// How many rows the registers of one key stand for, after this stage.
    #[cfg(feature = "cli")]
    pub fn enabled_rows(&self, stage: usize, registers: &[u32]) -> usize {
        let (search, others) = registers[..self.registers()].split_at(SEARCH_WORDS);
        let search: Search = bytemuck::cast_slice(search)[0];
        let others: &[IndexLink] = bytemuck::cast_slice(others);
        let links = || others[..search.others as usize].iter().copied().chain([search.open]);
        let (_, fields) = &self.stages[stage];
        let nodes = links().filter(|link| link.is_node()).map(|link| (link, fields.end));
        let listed = links().filter(|link| !link.is_node()).map(|list| {
            (0..self.list(list).len()).filter(|n| list.kind >> LENGTH_BITS >> n & 1 == 0).count()
        });
        let everything = Cube::new(W::zeroed(), W::zeroed());
        self.overlapping_under(nodes.collect(), everything).len()
            + listed.sum::<usize>()
            + search.ended as usize
    }
}
