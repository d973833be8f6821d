//! POLP as the memories of `polp_engine.v`.

mod signals;

use num_bigint::BigUint;

use super::Polp;
use super::node::{
    INDEX, INDEX_BITS, LEFT, NEXT_HOP, NodeAddr, POINTER, RIGHT, child_count, stage_of,
};
use crate::addr::{IpKey, IpPrefix};
use crate::error::Result;
use crate::lookup::circuit::{
    Circuit, Images, MappedDesign, NEXT_HOPS, Room, Signals, address_bits, pack,
};
use crate::lookup::{BuildOptions, MISS, Table, bits_for};
use crate::rib::RouteMap;

pub(super) struct PolpLayout {
    pub circuit: Circuit,
    stage_bits: u32,
    location_bits: u32,
    /// The number of the first memory of each kind.
    roots_at: usize,
    short_at: usize,
    stages_at: usize,
    /// Where each stage memory's nodes have their next hops, pipeline by pipeline.
    first_hops: Vec<usize>,
}

impl<K: IpKey> Polp<K> {
    pub(super) fn layout(&self, room: Room) -> PolpLayout {
        let stages = &self.memories.stages[1..];
        let pipelines = self.options.pipelines;
        let sizes =
            (0..pipelines).flat_map(|n| stages.iter().map(move |stage| stage.pipelines[n].size));
        // New nodes go to the emptiest stages, so those grow as much as an average one.
        let mean = sizes.clone().sum::<usize>() / (pipelines * stages.len());
        let words: Vec<_> =
            sizes.map(|size| room.grow(size, mean.max(64)).next_multiple_of(2)).collect();
        // The next hops of the short prefixes come first.
        let bits = self.selector.bits;
        let mut hops = self.selector.roots.len() - 1;
        let mut first_hops = Vec::new();
        for size in &words {
            first_hops.push(hops);
            hops += size;
        }

        let stage_bits = address_bits(stages.len());
        // Every pointer is wide enough for the largest memory, the paper's Nn.
        let location_bits = address_bits(words.iter().copied().max().unwrap_or(0));
        let node_bits = 3 + stage_bits + location_bits;
        // One more pipeline number stands for no subtree.
        let root_bits = bits_for(pipelines + 1) as u32 + stage_bits + location_bits;
        let mut circuit = Circuit::new("polp_engine", K::BITS, (hops, room.hop_bits));
        let roots_at =
            circuit.add_rams(("selector", "roots"), ("root", root_bits), [(1 << bits, root_bits)]);
        let short = (0..bits).map(|length| (1 << length, 1));
        let short_at = circuit.add_rams(("selector", "short prefixes"), ("bitmap", 1), short);
        let stages_at = circuit.memories.len();
        for (n, &size) in words.iter().enumerate() {
            let module = format!("pipeline {}", n / stages.len());
            let name = format!("stage {}", n % stages.len() + 1);
            circuit.add_rams((&module, &name), ("stage", node_bits), [(size, node_bits)]);
        }

        circuit.engine_clocks = 6 + 3 * stages.len();
        circuit.set("SELECTOR_BITS", bits as usize);
        circuit.set("PIPELINES", pipelines);
        circuit.set("STAGES", stages.len());
        circuit.set("STAGE_BITS", stage_bits as usize);
        circuit.set("LOCATION_BITS", location_bits as usize);
        circuit.set_list("WORDS", words);
        circuit.set_list("FIRST_HOP", first_hops.iter().copied());
        PolpLayout { circuit, stage_bits, location_bits, roots_at, short_at, stages_at, first_hops }
    }
}

pub(in crate::lookup) struct MappedPolp<K> {
    table: Polp<K>,
    layout: PolpLayout,
}

impl<K: IpKey> MappedPolp<K> {
    pub fn new(routes: &RouteMap<K>, options: &BuildOptions, room: Room) -> Result<Self> {
        let mut polp = options.polp;
        if polp.stages.is_none() {
            let expected = room.expected_of(K::FAMILY).map(|prefix| prefix.length());
            let longest = routes.keys().map(|prefix| prefix.length()).chain(expected).max();
            polp.stages = Some(polp.stages_for::<K>(longest.unwrap_or(0))?);
        }
        let table = Polp::build(routes, polp, options.simd)?;
        Ok(Self { layout: table.layout(room), table })
    }

    /// A word that ends in a pointer to `place`, or in zeros for place 0.
    fn with_pointer(&self, front: usize, place: NodeAddr) -> BigUint {
        let (_, location) = if place == 0 { (0, 0) } else { self.table.memories.split(place) };
        let stage = stage_of(place).saturating_sub(1);
        pack([(front, 0), (stage, self.layout.stage_bits), (location, self.layout.location_bits)])
    }

    fn write_root(&self, subtree: usize, images: &mut Images) -> Result<()> {
        let root = self.table.selector.roots[subtree];
        let pipeline = if root == 0 { 0 } else { self.table.memories.pipeline_of(root) + 1 };
        images.put(self.layout.roots_at, subtree, self.with_pointer(pipeline, root))
    }

    /// Where the short prefix that is the `length` bits of `path` has its next hop.
    fn short_hop(&self, path: u32, length: u32) -> usize {
        ((path << 1 | 1) << (self.table.selector.bits - 1 - length)) as usize - 1
    }

    /// Writes the bit and the next hop of that short prefix.
    fn write_short(&self, path: u32, length: u32, images: &mut Images) -> Result<()> {
        let Polp { selector, memories, .. } = &self.table;
        let hop =
            memories.next_hops[selector.short_address(path.unbounded_shl(32 - length), length)];
        images.put(self.layout.short_at + length as usize, path as usize, hop != MISS)?;
        images.put(NEXT_HOPS, self.short_hop(path, length), hop)
    }

    /// Writes a node and its next hop. A place that holds none is left as it is, since nothing
    /// points there.
    fn write_node(&self, place: NodeAddr, images: &mut Images) -> Result<()> {
        let memories = &self.table.memories;
        let stage = stage_of(place);
        let Some(&node @ 1..) = memories.nodes.bank(stage).get((place & INDEX) as usize) else {
            return Ok(());
        };
        let (pipeline, location) = memories.split(place);
        let memory = pipeline * memories.stage_count() + stage - 1;
        let flags = [NEXT_HOP, LEFT, RIGHT].map(|flag| usize::from(node & flag != 0));
        let children = if child_count(node) > 0 { node & POINTER } else { 0 };
        let word = self.with_pointer(flags[0] << 2 | flags[1] << 1 | flags[2], children);
        images.put(self.layout.stages_at + memory, location, word)?;
        match memories.next_hops[place] {
            MISS => Ok(()),
            hop => images.put(NEXT_HOPS, self.layout.first_hops[memory] + location, hop),
        }
    }
}

impl<K: IpKey> MappedDesign<K> for MappedPolp<K> {
    fn circuit(&self) -> &Circuit {
        &self.layout.circuit
    }

    fn emulator(&self) -> &dyn Table<K> {
        &self.table
    }

    fn write_all(&mut self, images: &mut Images) -> Result<()> {
        self.table.memories.changed.take();
        let Polp { selector, memories, .. } = &self.table;
        for stage in 1..=memories.stage_count() {
            for index in 0..memories.nodes.bank(stage).len() {
                self.write_node((stage << INDEX_BITS | index) as NodeAddr, images)?;
            }
        }
        for length in 0..selector.bits {
            (0..1 << length).try_for_each(|path| self.write_short(path, length, images))?;
        }
        (0..selector.roots.len()).try_for_each(|subtree| self.write_root(subtree, images))
    }

    fn update(&mut self, prefix: &IpPrefix<K>, hop: u32, images: &mut Images) -> Result<()> {
        self.table.set(prefix, hop)?;
        let changed = self.table.memories.changed.take().unwrap_or_default();
        if prefix.length() < self.table.selector.bits {
            let path = prefix.first().window(0).unbounded_shr(32 - prefix.length());
            return self.write_short(path, prefix.length(), images);
        }
        changed.into_iter().try_for_each(|place| self.write_node(place, images))?;
        self.write_root(self.table.selector.subtree(prefix.first()), images)
    }

    fn rebuild(&mut self, routes: &RouteMap<K>, images: &mut Images) -> Result<()> {
        self.table = Polp::build(routes, self.table.options, self.table.simd)?;
        self.write_all(images)
    }

    fn signals(&self, address: K) -> Signals {
        self.signals_for(address)
    }
}
