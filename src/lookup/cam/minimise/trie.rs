//! The prefixes that the rows must cover, each with its level. It tells Espresso whether a cube
//! may be a row of a partition.

use crate::addr::{IpKey, IpPrefix};
use crate::lookup::MISS;
use crate::lookup::cam::cube::Cube;

/// The rows of one output port at one level. A prefix is at a higher level than all that it covers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Partition {
    pub level: u32,
    pub hop: u32,
}

const NO_PREFIX: Partition = Partition { level: u32::MAX, hop: MISS };
/// The root is nobody's child.
const NO_CHILD: u32 = 0;

#[derive(Clone, Copy, PartialEq)]
struct Node {
    children: [u32; 2],
    partition: Partition,
}

const EMPTY: Node = Node { children: [NO_CHILD; 2], partition: NO_PREFIX };

pub(super) struct Trie {
    nodes: Vec<Node>,
    free: Vec<u32>,
}

/// The arguments of [`Trie::allows`], and how many more nodes it may visit before it gives up.
struct CubeQuery<K> {
    cube: Cube<K>,
    partition: Partition,
    dont_cares: bool,
    budget: usize,
}

impl Trie {
    pub fn new() -> Self {
        Self { nodes: vec![EMPTY], free: Vec::new() }
    }

    /// The nodes from the root towards the prefix, as far as they exist.
    fn path<K: IpKey>(&self, prefix: IpPrefix<K>) -> impl Iterator<Item = (u32, u32)> {
        std::iter::successors(Some((0, 0)), move |&(depth, node)| {
            let side = (depth < prefix.length()).then(|| prefix.first().bit(depth))?;
            let child = self.nodes[node as usize].children[usize::from(side)];
            (child != NO_CHILD).then_some((depth + 1, child))
        })
    }

    /// The prefixes that cover this one, outermost first, itself included.
    pub fn covering<K: IpKey>(
        &self,
        prefix: IpPrefix<K>,
    ) -> impl Iterator<Item = (IpPrefix<K>, Partition)> {
        self.path(prefix).filter_map(move |(depth, node)| {
            let partition = self.nodes[node as usize].partition;
            (partition != NO_PREFIX).then(|| (IpPrefix::new(prefix.first(), depth), partition))
        })
    }

    pub fn get<K: IpKey>(&self, prefix: IpPrefix<K>) -> Option<Partition> {
        let (longest, partition) = self.covering(prefix).last()?;
        (longest == prefix).then_some(partition)
    }

    /// Visits the prefixes at and under `region` in order, going under one only if `visit` says so.
    pub fn walk<K: IpKey>(
        &self,
        region: IpPrefix<K>,
        mut visit: impl FnMut(IpPrefix<K>, Partition) -> bool,
    ) {
        let top = self.path(region).last().filter(|&(depth, _)| depth == region.length());
        let mut open: Vec<_> = top.map(|(_, node)| (region, node)).into_iter().collect();
        while let Some((prefix, node)) = open.pop() {
            let Node { children, partition } = self.nodes[node as usize];
            if partition == NO_PREFIX || visit(prefix, partition) {
                let halves = [prefix.first(), prefix.last()]
                    .map(|end| IpPrefix::new(end, prefix.length() + 1));
                let halves = halves.into_iter().zip(children).rev();
                open.extend(halves.filter(|&(_, child)| child != NO_CHILD));
            }
        }
    }

    pub fn insert<K: IpKey>(&mut self, prefix: IpPrefix<K>, partition: Partition) {
        let (reached, mut node) = self.path(prefix).last().unwrap_or_default();
        for depth in reached..prefix.length() {
            let child = self.free.pop().unwrap_or_else(|| {
                self.nodes.push(EMPTY);
                self.nodes.len() as u32 - 1
            });
            self.nodes[node as usize].children[usize::from(prefix.first().bit(depth))] = child;
            node = child;
        }
        self.nodes[node as usize].partition = partition;
    }

    /// The prefix must be there.
    pub fn remove<K: IpKey>(&mut self, prefix: IpPrefix<K>) {
        let path: Vec<_> = self.path(prefix).collect();
        let (_, last) = path[path.len() - 1];
        self.nodes[last as usize].partition = NO_PREFIX;
        for pair in path.windows(2).rev() {
            let ((depth, parent), (_, child)) = (pair[0], pair[1]);
            if self.nodes[child as usize] != EMPTY {
                return;
            }
            self.nodes[parent as usize].children[usize::from(prefix.first().bit(depth))] = NO_CHILD;
            self.free.push(child);
        }
    }

    /// Whether every address of the cube is in a prefix of the partition or, with `dont_cares`,
    /// is taken by a lower level or has the partition's next hop anyway. May say no to save work,
    /// of which it allows more for a cube that covers more `prefixes`.
    pub fn allows<K: IpKey>(
        &self,
        cube: Cube<K>,
        partition: Partition,
        dont_cares: bool,
        prefixes: usize,
    ) -> bool {
        let mut query = CubeQuery { cube, partition, dont_cares, budget: 1024 + 64 * prefixes };
        self.answer(&mut query, 0, 0, dont_cares && partition.hop == MISS)
    }

    /// `outer` is the answer for addresses that no prefix from here down covers.
    fn answer<K: IpKey>(
        &self,
        query: &mut CubeQuery<K>,
        mut node: u32,
        mut depth: u32,
        mut outer: bool,
    ) -> bool {
        loop {
            let Node { children, partition } = self.nodes[node as usize];
            if partition == query.partition || partition.level < query.partition.level {
                return partition == query.partition || query.dont_cares;
            }
            if partition != NO_PREFIX {
                outer = query.dont_cares && partition.hop == query.partition.hop;
            }
            if children == [NO_CHILD; 2] || query.budget == 0 {
                return outer && query.budget > 0;
            }
            query.budget -= 1;
            node = children[usize::from(query.cube.value.bit(depth))];
            if !query.cube.mask.bit(depth) {
                let allowed = match children[1] {
                    NO_CHILD => outer,
                    other => self.answer(query, other, depth + 1, outer),
                };
                if !allowed {
                    return false;
                }
            }
            if node == NO_CHILD {
                return outer;
            }
            depth += 1;
        }
    }
}
