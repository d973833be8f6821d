//! BPFL as the memories of `bpfl_engine.v`.

mod signals;

use super::layout::{Geometry, Lists, bitmap_bits};
use super::prefix_search::Subtree;
use super::prefix_search::describe::SubtreeRecord;
use super::{Bpfl, DEFAULT_ROUTE, Level};
use crate::addr::{IpKey, IpPrefix};
use crate::error::{Error, Result};
use crate::lookup::circuit::{Circuit, Images, MappedDesign, NEXT_HOPS, Room, Signals, pack};
use crate::lookup::{BuildOptions, MISS, Table, bits_for};
use crate::rib::RouteMap;

struct LevelLayout {
    start: u32,
    geometry: Geometry,
    bitmaps: usize,
    lists: Lists,
    internal_bits: u32,
    /// The number of the first memory of each kind.
    bounds_at: usize,
    trees_at: usize,
    records_at: usize,
    bitmaps_at: usize,
    lists_at: usize,
}

pub(super) struct BpflLayout {
    pub circuit: Circuit,
    levels: Vec<LevelLayout>,
    length_bits: u32,
}

impl<K: IpKey> Level<K> {
    fn longest_list(&self) -> usize {
        let nodes = (0..self.subtrees.geometry().nodes()).filter_map(|n| self.subtrees.node(n));
        nodes.filter_map(|(_, subtree)| self.prefixes.stored(subtree).list).max().unwrap_or(0)
    }
}

impl<K: IpKey> Bpfl<K> {
    /// The geometry that a level's trees would have with this room. Fixed ones keep theirs.
    fn geometry_with(&self, level: &Level<K>, room: Room) -> Geometry {
        let wanted = room.words(level.subtrees.len()).min(self.options.most_subtrees());
        let may_grow = room.percent > 0 && !level.subtrees.is_fixed();
        self.options.geometry(wanted).ok().filter(|_| may_grow).unwrap_or(level.subtrees.geometry())
    }

    pub(super) fn layout(&self, room: Room) -> BpflLayout {
        let depth = self.subtree_depth;
        let threshold = self.options.threshold(depth) as usize;
        let grown = |level: &Level<K>| {
            let (indices, bitmaps) = level.prefixes.sizes();
            (if threshold > 0 { room.words(indices) } else { 0 }, room.few(bitmaps))
        };
        let hops = |(indices, bitmaps): (usize, usize)| indices + (bitmaps << (depth + 1));
        let spare =
            self.levels.iter().map(|level| hops(grown(level)) - hops(level.prefixes.sizes()));
        let next_hops = (self.next_hops.len() + spare.sum::<usize>(), room.hop_bits);
        let mut circuit = Circuit::new("bpfl_engine", K::BITS, next_hops);
        let length_bits = bits_for(threshold + 1) as u32;

        let levels = self.levels.iter().map(|level| {
            let geometry = self.geometry_with(level, room);
            let (indices, bitmaps) = grown(level);
            let longest = if room.percent > 0 { threshold } else { level.longest_list() };
            let lists = Lists::new(indices, longest, depth + 1);
            let internal_bits = bits_for(indices.max(bitmaps)) as u32;
            let record_bits = circuit.hop_address_bits() + internal_bits + length_bits;
            let module = &*format!("level {}", self.number(level));
            let node_bits = level.start + 1;
            let bounds = [(geometry.trees - 1, node_bits)];
            let bounds_at = circuit.add_registers((module, "tree selector"), "bound", bounds);
            let trees = geometry.shapes(node_bits);
            let records = [(geometry.nodes(), record_bits)];
            let rows = (1..=depth).map(|length| (bitmaps << length, 1));
            let record = ("subtree", record_bits);
            let (bitmap, list) = (("bitmap", bitmap_bits(depth)), ("list", depth + 1));
            LevelLayout {
                start: level.start,
                geometry,
                bitmaps,
                lists,
                internal_bits,
                bounds_at,
                trees_at: circuit.add_rams((module, "balanced trees"), ("tree", node_bits), trees),
                records_at: circuit.add_rams((module, "subtree records"), record, records),
                bitmaps_at: circuit.add_rams((module, "bitmaps"), bitmap, rows),
                lists_at: circuit.add_rams((module, "index lists"), list, lists.shapes()),
            }
        });
        let levels: Vec<_> = levels.collect();
        // The model lists a level's index lists before its bitmaps.
        circuit.parts.chunks_exact_mut(4).for_each(|level| level.swap(2, 3));

        let deepest = levels.iter().map(|level| level.geometry.depth).max().unwrap_or(0);
        circuit.engine_clocks = 15 + 3 * deepest;
        circuit.set("SUBTREE_DEPTH", depth as usize);
        circuit.set("LENGTH_BITS", length_bits as usize);
        circuit.set("DEEPEST_TREE", deepest);
        circuit.set("LEVELS", levels.len());
        let mut set_list = |name, of: fn(&LevelLayout) -> usize| {
            circuit.set_list(name, levels.iter().map(of));
        };
        set_list("START", |level| level.start as usize);
        set_list("TREES", |level| level.geometry.trees);
        set_list("TREE_DEPTH", |level| level.geometry.depth);
        set_list("INTERNAL_BITS", |level| level.internal_bits as usize);
        set_list("BITMAPS", |level| level.bitmaps);
        set_list("LIST_WORDS", |level| level.lists.words);
        set_list("LIST_BANKS", |level| level.lists.banks);
        set_list("LIST_LANES", |level| level.lists.lanes);
        set_list("FIRST_ID", |level| level.bounds_at);
        BpflLayout { circuit, levels, length_bits }
    }
}

pub(in crate::lookup) struct MappedBpfl<K> {
    table: Bpfl<K>,
    layout: BpflLayout,
}

impl<K: IpKey> MappedBpfl<K> {
    pub fn new(routes: &RouteMap<K>, options: &BuildOptions, room: Room) -> Result<Self> {
        let mut table = Bpfl::build(routes, options.bpfl, options.simd)?;
        let depth = table.subtree_depth;
        for prefix in room.expected_of(K::FAMILY).filter(|prefix| prefix.length() > 0) {
            table.ensure_level((prefix.length() - 1) / depth * depth)?;
        }
        for level in 0..table.levels.len() {
            let geometry = table.geometry_with(&table.levels[level], room);
            table.levels[level].subtrees.fix(geometry);
        }
        table.fit_levels();
        Ok(Self { layout: table.layout(room), table })
    }

    /// Writes a subtree's list or bitmap, and its next hops.
    fn write_prefixes(&self, level: usize, subtree: Subtree, images: &mut Images) -> Result<()> {
        let prefixes = &self.table.levels[level].prefixes;
        let layout = &self.layout.levels[level];
        let SubtreeRecord { first_hop, internal, list } = prefixes.stored(subtree);
        let depth = self.table.subtree_depth;
        let write_hop = |images: &mut Images, offset: usize| {
            images.put(NEXT_HOPS, first_hop + offset, self.table.next_hops[first_hop + offset])
        };
        let Some(length) = list else {
            for length in 1..=depth {
                for path in 0..1 << length {
                    let node = (path << 1 | 1) << (depth - length);
                    let is_route = prefixes.has_bit(subtree, node);
                    let memory = layout.bitmaps_at + length as usize - 1;
                    images.put(memory, internal << length | path, is_route)?;
                    if is_route {
                        write_hop(images, node)?;
                    }
                }
            }
            return Ok(());
        };
        let Lists { lanes, banks, .. } = layout.lists;
        if length > layout.lists.longest() || internal >> layout.internal_bits != 0 {
            return Err(Error::table_full(format_args!(
                "no room for a list of {length} in the index lists of level {}",
                layout.start / depth + 1
            )));
        }
        for word in internal / lanes..(internal + length).div_ceil(lanes) {
            let indices = prefixes.lists()[word * lanes..][..lanes].iter().rev();
            let data = pack(indices.map(|&index| (index, depth + 1)));
            images.put(layout.lists_at + word % banks, word / banks, data)?;
        }
        (0..length).try_for_each(|offset| write_hop(images, offset))
    }

    /// Writes a level's selector, and these nodes with their records.
    fn write_trees(&self, level: usize, nodes: &[usize], images: &mut Images) -> Result<()> {
        let Level { start, subtrees, prefixes } = &self.table.levels[level];
        let layout = &self.layout.levels[level];
        let trees = layout.geometry.trees;
        let word = |prefix: Option<u128>| prefix.map_or(0, |bits| bits >> (127 - start) | 1);
        for tree in 0..trees - 1 {
            images.put(layout.bounds_at, tree, word(subtrees.bound(tree)))?;
        }
        for &location in nodes {
            let node = subtrees.node(location);
            let depth = (location / trees + 1).ilog2();
            let above = (trees << depth) - trees;
            let prefix = word(node.map(|(prefix, _)| prefix));
            images.put(layout.trees_at + depth as usize, location - above, prefix)?;
            if let Some(stored) = node.map(|(_, subtree)| prefixes.stored(subtree)) {
                let record = pack([
                    (stored.first_hop, self.layout.circuit.hop_address_bits()),
                    (stored.internal, layout.internal_bits),
                    (stored.list.unwrap_or(0), self.layout.length_bits),
                ]);
                images.put(layout.records_at, location, record)?;
            }
        }
        Ok(())
    }
}

impl<K: IpKey> MappedDesign<K> for MappedBpfl<K> {
    fn circuit(&self) -> &Circuit {
        &self.layout.circuit
    }

    fn emulator(&self) -> &dyn Table<K> {
        &self.table
    }

    fn write_all(&mut self, images: &mut Images) -> Result<()> {
        for level in 0..self.table.levels.len() {
            let nodes = self.table.levels[level].subtrees.take_changed();
            let subtrees = &self.table.levels[level].subtrees;
            for (_, subtree) in nodes.iter().filter_map(|&n| subtrees.node(n)) {
                self.write_prefixes(level, subtree, images)?;
            }
            self.write_trees(level, &nodes, images)?;
        }
        images.put(NEXT_HOPS, DEFAULT_ROUTE, self.table.next_hops[DEFAULT_ROUTE])
    }

    fn update(&mut self, prefix: &IpPrefix<K>, hop: u32, images: &mut Images) -> Result<()> {
        let Some((start, root, _)) = self.table.locate(*prefix) else {
            self.table.set(prefix, hop)?;
            return images.put(NEXT_HOPS, DEFAULT_ROUTE, hop);
        };
        let Some(level) = self.layout.levels.iter().position(|level| level.start == start) else {
            return match hop {
                MISS => Ok(()),
                _ => Err(Error::table_full(format_args!("no level has /{}", prefix.length()))),
            };
        };
        self.table.set(prefix, hop)?;
        if let Some(subtree) = self.table.levels[level].subtrees.get(root) {
            self.write_prefixes(level, subtree, images)?;
        }
        let nodes = self.table.levels[level].subtrees.take_changed();
        self.write_trees(level, &nodes, images)
    }

    fn rebuild(&mut self, routes: &RouteMap<K>, images: &mut Images) -> Result<()> {
        let mut options = self.table.options;
        options.subtree_depth = Some(self.table.subtree_depth);
        let mut table = Bpfl::build(routes, options, self.table.simd)?;
        for level in &self.layout.levels {
            table.ensure_level(level.start)?;
        }
        if table.levels.len() > self.layout.levels.len() {
            return Err(Error::table_full("the routes need a level that the circuit lacks"));
        }
        for (level, layout) in table.levels.iter_mut().zip(&self.layout.levels) {
            if level.subtrees.len() > layout.geometry.nodes() {
                return Err(layout.geometry.too_small(level.start));
            }
            level.subtrees.fix(layout.geometry);
        }
        table.fit_levels();
        self.table = table;
        self.write_all(images)
    }

    fn signals(&self, address: K) -> Signals {
        self.signals_for(address)
    }
}
