//! Stands in for a stage's parallel comparison: rows are indexed by their value, a field at a time,
//! until few are left. No field lies in two stages.
//!
//! A row with dashes in a field is entered under each value that it matches. Past a bound on its
//! copies it goes to an *alternative* of the node instead, which is for rows with just those dashes
//! and which every search of the node also visits. So any rows can be held, in bounded memory.

mod search;

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::{NO_ROW, RowId};
use crate::lookup::cam::cube::{Cube, TcamWord};
use crate::lookup::slab::Slab;

/// Fields are wide for this many bits, where tables are dense, and narrow after that.
const WIDE_BITS: u32 = 16;
const ROOT_FIELD: u32 = 12;
const WIDE_FIELD: u32 = 8;
const NARROW_FIELD: u32 = 4;
/// A longer list is split, unless all its rows have ended.
const LIST_ROWS: usize = 8;
/// A row has at most two to this power of copies.
const MAX_DASHES: u32 = 8;

/// A list of rows, or a node: a link for each value of its field, then a [`NodeHeader`].
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct IndexLink {
    start: u32,
    /// A list's length, or the flags of a node.
    kind: u32,
}

const NODE: u32 = 1 << 31;
/// The node's header has something that a search must visit.
const HAS_MORE: u32 = 1 << 30;
/// In a search, the bits above a list's length mark those of its rows that are no longer enabled.
const LENGTH_BITS: u32 = 22;

impl IndexLink {
    #[inline(always)]
    fn is_node(self) -> bool {
        self.kind & NODE != 0
    }

    /// One that has rows.
    #[inline(always)]
    fn is_list(self) -> bool {
        !self.is_node() & !self.is_empty()
    }

    #[inline(always)]
    fn is_empty(self) -> bool {
        self.kind == 0
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct NodeHeader {
    /// The rows that have *ended*: they have only dashes from this field on.
    ended: IndexLink,
    /// The node's next alternative.
    alternative: IndexLink,
    /// The bits of the field that this node does not look at. Only an alternative has any.
    dashes: u32,
    /// The most links that a search can have to follow at once under one of this node's.
    breadth: u32,
    /// The lowest level among the rows that have ended, and the row that has it, unless several do.
    level: u32,
    row: RowId,
}

const HEADER_LINKS: usize = size_of::<NodeHeader>() / size_of::<IndexLink>();

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct IndexEntry<W> {
    value: W,
    mask: W,
    level: u32,
    id: RowId,
}

impl<W: TcamWord> IndexEntry<W> {
    #[inline(always)]
    fn cube(&self) -> Cube<W> {
        Cube { value: self.value, mask: self.mask }
    }
}

#[derive(Clone, Copy)]
struct KeyField {
    start: u32,
    bits: u32,
}

impl KeyField {
    #[inline(always)]
    fn of<W: TcamWord>(self, word: W) -> u32 {
        word.field(self.start, self.bits)
    }

    #[inline(always)]
    fn links(self) -> usize {
        1 << self.bits
    }

    fn has_ended<W: TcamWord>(self, cube: Cube<W>) -> bool {
        (cube.mask & !W::leading(self.start)).is_zero()
    }
}

/// `value` with each choice of ones among `dashes`.
fn choices(value: u32, dashes: u32) -> impl Iterator<Item = usize> {
    let subsets =
        std::iter::successors(Some(dashes), move |&subset| Some(subset.checked_sub(1)? & dashes));
    subsets.map(move |subset| (value | subset) as usize)
}

pub(super) struct Index<W> {
    root: IndexLink,
    links: Slab<IndexLink>,
    lists: Slab<IndexEntry<W>>,
    fields: Vec<KeyField>,
    /// Each stage's bits, and its fields.
    stages: Vec<(Range<u32>, Range<usize>)>,
    /// The most links that a search can have to follow at once.
    breadth: u32,
}

impl<W: TcamWord> Index<W> {
    /// `widths` are those of the stages. There is at least one, and none is zero.
    pub fn new(widths: &[u32]) -> Self {
        let mut fields = Vec::new();
        let mut stages = Vec::new();
        let mut start = 0;
        for width in widths {
            let bits = start..start + width;
            let first = fields.len();
            while start < bits.end {
                let most = if start == 0 { ROOT_FIELD } else { WIDE_FIELD };
                let widest = WIDE_BITS.saturating_sub(start).min(most);
                let field =
                    KeyField { start, bits: widest.max(NARROW_FIELD).min(bits.end - start) };
                fields.push(field);
                start += field.bits;
            }
            stages.push((bits, first..fields.len()));
        }
        let (links, lists) = (Slab::new(0), Slab::new(0));
        Self { root: IndexLink::zeroed(), links, lists, fields, stages, breadth: 1 }
    }

    pub fn bytes(&self) -> usize {
        self.links.bytes() + self.lists.bytes()
    }

    /// The bits that each stage compares.
    pub fn stages(&self) -> impl ExactSizeIterator<Item = Range<u32>> {
        self.stages.iter().map(|(bits, _)| bits.clone())
    }

    #[inline(always)]
    fn list(&self, link: IndexLink) -> &[IndexEntry<W>] {
        &self.lists[link.start as usize..][..(link.kind % (1 << LENGTH_BITS)) as usize]
    }

    #[inline(always)]
    fn header(&self, node: IndexLink, field: KeyField) -> NodeHeader {
        let links = &self.links[node.start as usize + field.links()..][..HEADER_LINKS];
        bytemuck::cast_slice(links)[0]
    }

    /// Returns the node with the flags that go with this header.
    fn set_header(
        &mut self,
        node: IndexLink,
        field: KeyField,
        mut header: NodeHeader,
    ) -> IndexLink {
        let ended = self.list(header.ended);
        header.level = ended.iter().map(|entry| entry.level).min().unwrap_or(u32::MAX);
        let mut lowest = ended.iter().filter(|entry| { entry.level } == header.level);
        header.row =
            lowest.next().filter(|_| lowest.next().is_none()).map_or(NO_ROW, |entry| entry.id);
        let links = &mut self.links[node.start as usize + field.links()..][..HEADER_LINKS];
        links.copy_from_slice(bytemuck::cast_slice(&[header]));
        let has_more = !header.ended.is_empty() || !header.alternative.is_empty();
        IndexLink { start: node.start, kind: if has_more { NODE | HAS_MORE } else { NODE } }
    }

    /// A node and its alternatives.
    fn chain(
        &self,
        node: IndexLink,
        field: KeyField,
    ) -> impl Iterator<Item = (IndexLink, NodeHeader)> {
        let with_header =
            move |node: IndexLink| node.is_node().then(|| (node, self.header(node, field)));
        std::iter::successors(with_header(node), move |(_, header)| with_header(header.alternative))
    }

    fn breadth_of(&self, link: IndexLink, depth: usize) -> u32 {
        match link.is_node() {
            true => self.chain(link, self.fields[depth]).map(|(_, header)| header.breadth).sum(),
            false => 1,
        }
    }

    fn new_node(&mut self, field: KeyField, dashes: u32) -> IndexLink {
        let start = self.links.store(&vec![IndexLink::zeroed(); field.links() + HEADER_LINKS]);
        let header = NodeHeader { dashes, breadth: 1, ..NodeHeader::zeroed() };
        self.set_header(IndexLink { start, kind: NODE }, field, header)
    }

    /// Replaces a list by what `change` makes of it.
    fn rewrite(
        &mut self,
        old: IndexLink,
        change: impl FnOnce(&mut Vec<IndexEntry<W>>),
    ) -> IndexLink {
        let mut entries = Vec::with_capacity(old.kind as usize + 1);
        entries.extend_from_slice(self.list(old));
        change(&mut entries);
        let start = if entries.is_empty() { 0 } else { self.lists.store(&entries) };
        if !old.is_empty() {
            self.lists.give_back(old.start, old.kind as usize);
        }
        IndexLink { start, kind: entries.len() as u32 }
    }

    /// The dashes of the node at this depth that a row belongs to. They depend on the row alone.
    fn uncopied_dashes(&self, cube: Cube<W>, depth: usize) -> u32 {
        let mut spent = 0;
        let by_depth = self.fields[..=depth].iter().map(|field| {
            let dashes = field.of(!cube.mask);
            let is_copied = spent + dashes.count_ones() <= MAX_DASHES;
            spent += if is_copied { dashes.count_ones() } else { 0 };
            if is_copied { 0 } else { dashes }
        });
        by_depth.fold(0, |_, dashes| dashes)
    }

    pub fn insert(&mut self, Cube { value, mask }: Cube<W>, level: u32, id: RowId) {
        self.root = self.insert_under(self.root, 0, IndexEntry { value, mask, level, id });
        self.breadth = self.breadth.max(self.breadth_of(self.root, 0));
    }

    fn insert_under(&mut self, link: IndexLink, depth: usize, entry: IndexEntry<W>) -> IndexLink {
        if link.is_node() {
            return self.insert_in_node(link, depth, entry);
        }
        let goes_on = |field: &KeyField| {
            self.list(link).iter().chain([&entry]).any(|entry| !field.has_ended(entry.cube()))
        };
        let is_full = link.kind as usize >= LIST_ROWS;
        let Some(field) = self.fields.get(depth).copied().filter(|field| is_full && goes_on(field))
        else {
            return self.rewrite(link, |entries| entries.push(entry));
        };
        let mut entries = Vec::new();
        self.rewrite(link, |old| entries.append(old));
        entries.push(entry);
        let node = self.new_node(field, 0);
        entries.into_iter().fold(node, |node, entry| self.insert_in_node(node, depth, entry))
    }

    fn insert_in_node(&mut self, node: IndexLink, depth: usize, entry: IndexEntry<W>) -> IndexLink {
        let field = self.fields[depth];
        let cube = entry.cube();
        let mut header = self.header(node, field);
        let dashes = self.uncopied_dashes(cube, depth);
        if field.has_ended(cube) {
            header.ended = self.rewrite(header.ended, |entries| entries.push(entry));
        } else if dashes == header.dashes {
            for value in choices(field.of(cube.value), field.of(!cube.mask) & !dashes) {
                let slot = node.start as usize + value;
                self.links[slot] = self.insert_under(self.links[slot], depth + 1, entry);
                header.breadth = header.breadth.max(self.breadth_of(self.links[slot], depth + 1));
            }
        } else {
            if header.alternative.is_empty() {
                header.alternative = self.new_node(field, dashes);
            }
            header.alternative = self.insert_in_node(header.alternative, depth, entry);
        }
        self.set_header(node, field, header)
    }

    pub fn remove(&mut self, Cube { value, mask }: Cube<W>, level: u32, id: RowId) {
        self.root = self.remove_under(self.root, 0, IndexEntry { value, mask, level, id });
    }

    fn remove_under(&mut self, link: IndexLink, depth: usize, entry: IndexEntry<W>) -> IndexLink {
        let (cube, id) = (entry.cube(), entry.id);
        let without = |entries: &mut Vec<IndexEntry<W>>| entries.retain(|other| other.id != id);
        if !link.is_node() {
            return self.rewrite(link, without);
        }
        let field = self.fields[depth];
        let dashes = self.uncopied_dashes(cube, depth);
        let mut header = self.header(link, field);
        let first = link.start as usize;
        if field.has_ended(cube) {
            header.ended = self.rewrite(header.ended, without);
        } else if dashes == header.dashes {
            for value in choices(field.of(cube.value), field.of(!cube.mask) & !dashes) {
                let slot = first + value;
                self.links[slot] = self.remove_under(self.links[slot], depth + 1, entry);
            }
        } else {
            header.alternative = self.remove_under(header.alternative, depth, entry);
        }
        // The first of a chain stays for as long as it has alternatives. The root, which is slow to
        // scan, always does.
        let is_needed = depth == 0
            || !header.ended.is_empty()
            || (header.dashes == 0 && !header.alternative.is_empty())
            || self.links[first..][..field.links()].iter().any(|link| !link.is_empty());
        if is_needed {
            return self.set_header(link, field, header);
        }
        self.links.give_back(link.start, field.links() + HEADER_LINKS);
        header.alternative
    }

    pub fn overlapping(&self, cube: Cube<W>) -> Vec<RowId> {
        self.overlapping_under(vec![(self.root, 0)], cube)
    }

    /// `open` has links, each with its depth.
    fn overlapping_under(&self, mut open: Vec<(IndexLink, usize)>, cube: Cube<W>) -> Vec<RowId> {
        let mut found = Vec::new();
        while let Some((link, depth)) = open.pop() {
            if !link.is_node() {
                let entries = self.list(link).iter().filter(|entry| entry.cube().overlaps(cube));
                found.extend(entries.map(|entry| entry.id));
                continue;
            }
            let field = self.fields[depth];
            for (node, NodeHeader { ended, dashes, .. }) in self.chain(link, field) {
                let values =
                    choices(field.of(cube.value) & !dashes, field.of(!cube.mask) & !dashes);
                let links = values.map(|value| self.links[node.start as usize + value]);
                let links = links.chain([ended]).filter(|link| !link.is_empty());
                open.extend(links.map(|link| (link, depth + 1)));
            }
        }
        found.sort_unstable();
        found.dedup();
        found
    }
}
