//! The first mapping: subtrees are balanced over the pipelines, then nodes over the stages.

use std::cmp::Reverse;

use super::Polp;
use super::node::{NEXT_HOP, NodeAddr, side};
use crate::addr::IpKey;
use crate::cpu::check_memory;
use crate::error::{Error, Result};
use crate::rib::aggregate::PrefixHop;

/// A node and its next hop, in arrays that grow and are then packed.
const BUILD_BYTES_PER_NODE: usize = 48;
const FEW_NODES: usize = 100_000;

/// A root, or the children of one node, waiting for a stage.
struct Siblings<'a, K> {
    /// The routes at and under each of them, sorted.
    routes: [&'a [PrefixHop<K>]; 2],
    /// The length of their prefixes.
    depth: u32,
    /// The node that points to them, or 0 for the selector.
    parent: NodeAddr,
}

impl<K: IpKey> Siblings<'_, K> {
    /// How many more stages their descendants need.
    fn height(&self) -> usize {
        let lengths = self.routes.iter().copied().flatten().map(|(prefix, _)| prefix.length());
        (lengths.max().unwrap_or(self.depth) - self.depth) as usize
    }
}

/// The nodes of the trie of these routes from depth `top` down.
fn count_nodes<K: IpKey>(routes: &[PrefixHop<K>], top: u32) -> u32 {
    let branches = routes.windows(2).map(|pair| {
        let ((earlier, _), (later, _)) = (pair[0], pair[1]);
        let shared = (earlier.first() ^ later.first()).left_aligned().leading_zeros();
        later.length() - shared.min(earlier.length())
    });
    routes[0].0.length() - top + 1 + branches.sum::<u32>()
}

impl<K: IpKey> Polp<K> {
    /// `routes` are sorted, and none is shorter than the selector's bits.
    pub(super) fn map(&mut self, routes: &[PrefixHop<K>]) -> Result<()> {
        let subtree_of = |(prefix, _): &PrefixHop<K>| self.selector.subtree(prefix.first());
        let top = self.selector.bits;
        let subtrees = routes.chunk_by(|a, b| subtree_of(a) == subtree_of(b));
        let mut subtrees: Vec<_> =
            subtrees.map(|routes| (count_nodes(routes, top), routes)).collect();
        subtrees.sort_by_key(|&(size, _)| Reverse(size));
        let nodes: usize = subtrees.iter().map(|&(size, _)| size as usize).sum();
        if nodes > FEW_NODES {
            check_memory(nodes * BUILD_BYTES_PER_NODE)?;
        }

        // The largest subtree that is left goes to the pipeline with the fewest nodes.
        let mut pipelines: Vec<_> = (0..self.options.pipelines).map(|_| (0, Vec::new())).collect();
        for (size, routes) in subtrees {
            self.sizes[subtree_of(&routes[0])] = size;
            if let Some((load, roots)) = pipelines.iter_mut().min_by_key(|(load, _)| *load) {
                *load += size as usize;
                roots.push(Siblings { routes: [routes, &[]], depth: top, parent: 0 });
            }
        }
        let mut pipelines = pipelines.into_iter().enumerate();
        pipelines.try_for_each(|(pipeline, (nodes, roots))| self.fill(pipeline, nodes, roots))
    }

    /// Each stage takes its share of the nodes that are left, the highest first, and any that
    /// could not wait.
    fn fill(
        &mut self,
        pipeline: usize,
        mut left: usize,
        mut ready: Vec<Siblings<K>>,
    ) -> Result<()> {
        let stages = self.memories.stage_count();
        let mut by_height: Vec<Vec<_>> = (0..stages).map(|_| Vec::new()).collect();
        for stage in 1..=stages {
            ready.drain(..).for_each(|siblings| by_height[siblings.height()].push(siblings));
            let keep = left - left.div_ceil(stages - stage + 1);
            for height in (0..=stages - stage).rev() {
                let urgent = height == stages - stage;
                while let Some(siblings) = by_height[height].pop_if(|_| urgent || left > keep) {
                    left -= self.place(pipeline, stage, &siblings, &mut ready)?;
                }
                // The nodes of long paths pass through every height, and must not leave room in each.
                if by_height[height].is_empty() {
                    by_height[height] = Vec::new();
                }
            }
        }
        Ok(())
    }

    /// Returns how many nodes were placed, and adds their children to `ready`.
    fn place<'a>(
        &mut self,
        pipeline: usize,
        stage: usize,
        &Siblings { routes, depth, parent }: &Siblings<'a, K>,
        ready: &mut Vec<Siblings<'a, K>>,
    ) -> Result<usize> {
        if !self.memories.has_room(1) {
            return Err(self.too_full());
        }
        let nodes = routes.into_iter().filter(|routes| !routes.is_empty());
        let count = nodes.clone().count();
        let first = self.memories.take(pipeline, stage, count as u32);
        for (place, mut routes) in (first..).zip(nodes) {
            let (outermost, hop) = routes[0];
            if place == first {
                self.point(parent, outermost, first);
            }
            let mut node = 0;
            if outermost.length() == depth {
                self.memories.set_next_hop(place, hop);
                (node, routes) = (NEXT_HOP, &routes[1..]);
            }
            if !routes.is_empty() {
                let (left, right) = routes
                    .split_at(routes.partition_point(|(prefix, _)| !prefix.first().bit(depth)));
                node |= if left.is_empty() { 0 } else { side(false) };
                node |= if right.is_empty() { 0 } else { side(true) };
                ready.push(Siblings { routes: [left, right], depth: depth + 1, parent: place });
            }
            self.memories.set_node(place, node);
        }
        Ok(count)
    }

    pub(super) fn too_full(&self) -> Error {
        Error::table_full(format_args!(
            "a stage memory is past the limit of {} nodes for {} pipelines; more stages or \
             selector bits spread the nodes further",
            self.memories.capacity(),
            self.options.pipelines
        ))
    }
}
