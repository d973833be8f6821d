//! The stage memories of Figure 7, and the words that they hold.
//!
//! One stage's memories, one for each pipeline, lie in one array, dealt out in blocks of a cache
//! line. So a pointer that is an index into that array names a pipeline and a location in it.

use std::collections::BTreeSet;

use super::banks::Banks;

pub(super) const INDEX_BITS: u32 = 22;
pub(super) const INDEX: u32 = (1 << INDEX_BITS) - 1;
const BLOCK: usize = 16;

// A node. Its children are adjacent, so one pointer serves both.
pub(super) const NEXT_HOP: u32 = 1 << 31;
pub(super) const LEFT: u32 = 1 << 30;
pub(super) const RIGHT: u32 = 1 << 29;
pub(super) const POINTER: u32 = RIGHT - 1;

/// A stage, from 1, and an index in it. A node's place is also the address of its next hop.
/// Stage 0 is the selector: no node is there, and its next hops are those of the short prefixes.
pub(super) type Place = u32;

pub(super) fn stage_of(place: Place) -> usize {
    (place >> INDEX_BITS) as usize
}

pub(super) fn child_count(node: u32) -> u32 {
    (node & (LEFT | RIGHT)).count_ones()
}

/// Where the child on one side is, or would be.
#[inline(always)]
pub(super) fn child_place(node: u32, right: bool) -> Place {
    (node & POINTER) + u32::from(right & (node & LEFT != 0))
}

#[inline(always)]
pub(super) fn side(right: bool) -> u32 {
    if right { RIGHT } else { LEFT }
}

/// The locations of one pipeline's memory in one stage. They are given out in aligned pairs, or
/// in halves of pairs.
#[derive(Clone, Default)]
pub(super) struct Locations {
    /// How many the memory must have.
    pub size: usize,
    pub used: usize,
    free_pairs: Vec<u32>,
    free_halves: BTreeSet<u32>,
}

pub(super) struct Stage {
    pub pipelines: Vec<Locations>,
}

impl Stage {
    fn new(pipelines: usize) -> Self {
        Self { pipelines: vec![Locations::default(); pipelines] }
    }

    pub fn size(&self) -> usize {
        self.pipelines.iter().map(|memory| memory.size).sum()
    }
}

pub(super) struct Memories {
    /// By stage, with the selector's first.
    pub stages: Vec<Stage>,
    pub nodes: Banks,
    /// The external memory.
    pub next_hops: Banks,
    /// The nodes in each pipeline.
    pub loads: Vec<usize>,
    /// The size of the largest memory there has been.
    largest: usize,
    pub writes: u64,
}

impl Memories {
    pub fn new(pipelines: usize, stages: usize, short_prefixes: usize) -> Self {
        let mut memories = Self {
            stages: Vec::new(),
            nodes: Banks::new(0),
            next_hops: Banks::new(short_prefixes),
            loads: vec![0; pipelines],
            largest: 0,
            writes: 0,
        };
        memories.lengthen(stages);
        memories
    }

    /// Sees to it that F is at least `stages`.
    pub fn lengthen(&mut self, stages: usize) {
        let pipelines = self.loads.len();
        self.stages.resize_with(self.stages.len().max(stages + 1), || Stage::new(pipelines));
    }

    /// The paper's F.
    pub fn stage_count(&self) -> usize {
        self.stages.len() - 1
    }

    /// The pipeline, and the location in its memory.
    pub fn split(&self, place: Place) -> (usize, usize) {
        let (index, pipelines) = ((place & INDEX) as usize, self.loads.len());
        (index / BLOCK % pipelines, index / BLOCK / pipelines * BLOCK + index % BLOCK)
    }

    /// The most nodes in one memory that a pointer can tell apart.
    pub fn capacity(&self) -> usize {
        (INDEX as usize + 1) / BLOCK / self.loads.len() * BLOCK
    }

    /// Whether every memory can take this many more nodes.
    pub fn has_room(&self, nodes: usize) -> bool {
        self.largest + 2 * nodes <= self.capacity()
    }

    pub fn node(&self, place: Place) -> u32 {
        self.nodes[place]
    }

    pub fn next_hop(&self, place: Place) -> u32 {
        self.next_hops[place]
    }

    pub fn set_node(&mut self, place: Place, node: u32) {
        self.writes += u64::from(std::mem::replace(&mut self.nodes[place], node) != node);
    }

    pub fn set_next_hop(&mut self, place: Place, hop: u32) {
        self.writes += u64::from(std::mem::replace(&mut self.next_hops[place], hop) != hop);
    }

    /// Room for one node, or for two siblings. It holds zeros.
    pub fn take(&mut self, pipeline: usize, stage: usize, count: u32) -> Place {
        let (dealt, memory) = (self.loads.len(), &mut self.stages[stage].pipelines[pipeline]);
        memory.used += count as usize;
        self.loads[pipeline] += count as usize;
        let half = if count == 1 { memory.free_halves.pop_first() } else { None };
        let index = half.unwrap_or_else(|| {
            let pair = memory.free_pairs.pop().unwrap_or_else(|| {
                let index = (memory.size / BLOCK * dealt + pipeline) * BLOCK + memory.size % BLOCK;
                memory.size += 2;
                self.largest = self.largest.max(memory.size);
                index as u32
            });
            memory.free_halves.extend((count == 1).then_some(pair + 1));
            pair
        });
        self.nodes.reserve(stage, index as usize + 2);
        self.next_hops.reserve(stage, index as usize + 2);
        (stage as u32) << INDEX_BITS | index
    }

    /// Hardware need not clear a node that nothing points to, so this counts no write.
    pub fn give_back(&mut self, place: Place) {
        let (pipeline, index) = (self.split(place).0, place & INDEX);
        (self.nodes[place], self.next_hops[place]) = (0, 0);
        self.loads[pipeline] -= 1;
        let memory = &mut self.stages[stage_of(place)].pipelines[pipeline];
        memory.used -= 1;
        if memory.used == 0 {
            *memory = Locations::default();
            if self.stages[stage_of(place)].size() == 0 {
                self.nodes.release(stage_of(place));
                self.next_hops.release(stage_of(place));
            }
        } else if memory.free_halves.remove(&(index ^ 1)) {
            memory.free_pairs.push(index & !1);
        } else {
            memory.free_halves.insert(index);
        }
    }

    /// Moves one node, with its next hop, to a place that was taken for it.
    pub fn shift(&mut self, from: Place, to: Place) {
        self.set_node(to, self.node(from));
        self.set_next_hop(to, self.next_hop(from));
        self.give_back(from);
    }
}
