//! The Espresso-II loop (Brayton, Hachtel, McMullen and Sangiovanni-Vincentelli) for one
//! partition: expand, irredundant, reduce, while that helps.
//!
//! The on-set is disjoint prefixes, each of which must lie whole in some cube. The off-set is never
//! listed: a function says whether a cube avoids it. Every search is bounded, so the work is
//! near-linear, and a hard partition merely gets a few more rows.

use std::cmp::Reverse;

use crate::addr::{IpKey, IpPrefix};
use crate::lookup::cam::cube::{Cube, TcamWord, ones, only_bit};

const MAX_ROUNDS: usize = 4;
/// For each bit that could be raised, how many prefixes beyond it are considered.
const NEIGHBOURS_PER_BIT: usize = 4;
const STEPS_PER_BIT: usize = 64;
/// How many of the nearest are tested at each step of an expansion.
const TRIED: usize = 12;
/// Steps towards prefixes that are covered already, which may make other cubes redundant.
const IDLE_STEPS: usize = 2;

/// A cube, and the positions of the prefixes that it covers.
pub(super) struct Cover<K> {
    pub cube: Cube<K>,
    pub prefixes: Vec<u32>,
    /// No prefix can join it, so it is in every result.
    essential: bool,
}

struct Espresso<'a, K, F> {
    prefixes: &'a [IpPrefix<K>],
    /// Takes a cube, and about how many prefixes it covers.
    allows: F,
    /// How many cubes cover each prefix.
    covered: Vec<u32>,
}

/// `prefixes` are sorted. Each ends up in just one cover, whose cube is the least that holds them.
pub(super) fn minimise<K: IpKey>(
    prefixes: &[IpPrefix<K>],
    allows: impl Fn(Cube<K>, usize) -> bool,
) -> Vec<Cover<K>> {
    let alone = |(n, &prefix): (u32, &IpPrefix<K>)| Cover {
        cube: prefix.into(),
        prefixes: vec![n],
        essential: prefixes.len() == 1,
    };
    let mut covers: Vec<Cover<K>> = (0..).zip(prefixes).map(alone).collect();
    let mut espresso = Espresso { prefixes, allows, covered: vec![0; prefixes.len()] };
    for _ in 0..MAX_ROUNDS {
        let before = covers.len();
        espresso.expand(&mut covers);
        espresso.irredundant(&mut covers);
        espresso.reduce(&mut covers);
        if covers.len() == before {
            break;
        }
    }
    covers
}

impl<K: IpKey, F: Fn(Cube<K>, usize) -> bool> Espresso<'_, K, F> {
    fn cube(&self, prefix: u32) -> Cube<K> {
        self.prefixes[prefix as usize].into()
    }

    /// Visits the prefixes that overlap `region`, those nearest to `near` first, for as long as
    /// `visit` returns true and the steps last.
    fn search(
        &self,
        region: Cube<K>,
        near: K,
        mut steps: usize,
        mut visit: impl FnMut(u32) -> bool,
    ) {
        let mut open = Vec::with_capacity(32);
        open.push(0..self.prefixes.len());
        while let (Some(range), 1..) = (open.pop(), steps) {
            steps -= 1;
            let all = self.cube(range.start as u32).span(self.cube(range.end as u32 - 1));
            let shared = (!all.mask).left_aligned().leading_zeros();
            if !region.overlaps(Cube::new(all.value, K::leading(shared))) {
                continue;
            }
            if range.len() == 1 {
                steps = if visit(range.start as u32) { steps } else { 0 };
                continue;
            }
            let middle = range.start
                + self.prefixes[range.clone()]
                    .partition_point(|prefix| !prefix.first().bit(shared));
            let low = range.start..middle;
            let high = middle..range.end;
            open.extend(if near.bit(shared) { [low, high] } else { [high, low] });
        }
    }

    fn contained(&self, cube: Cube<K>) -> Vec<u32> {
        let mut inside = Vec::new();
        self.search(cube, cube.value, usize::MAX, |prefix| {
            inside.extend(cube.contains(self.cube(prefix)).then_some(prefix));
            true
        });
        inside
    }

    /// Grows each cube to take in others, and drops those that have been taken in.
    fn expand(&mut self, covers: &mut Vec<Cover<K>>) {
        self.covered.fill(0);
        covers.sort_by_key(|cover| Reverse(cover.prefixes.len()));
        covers.retain_mut(|cover| {
            if cover.prefixes.iter().all(|&prefix| self.covered[prefix as usize] > 0) {
                return false;
            }
            if !cover.essential {
                self.grow(cover);
            }
            cover.prefixes.iter().for_each(|&prefix| self.covered[prefix as usize] += 1);
            true
        });
    }

    fn grow(&self, cover: &mut Cover<K>) {
        let mut raisable = cover.cube.mask;
        let mut idle_steps = 0;
        while idle_steps < IDLE_STEPS {
            let cube = cover.cube;
            let size = cover.prefixes.len();
            // A bit that cannot be raised now cannot be raised in a larger cube either.
            let can_rise = |&bit: &K| (self.allows)(Cube { value: cube.value ^ bit, ..cube }, size);
            raisable = ones(raisable & cube.mask)
                .map(only_bit)
                .filter(can_rise)
                .fold(K::ZERO, |bits, bit| bits | bit);
            let Some((larger, gain)) = self.best_step(cube, raisable, size) else { break };
            idle_steps += usize::from(gain == 0);
            (cover.cube, cover.prefixes) = (larger, self.contained(larger));
        }
        cover.essential = cover.prefixes.len() == 1;
    }

    /// The allowed cube over this one and a neighbour that takes in most of the uncovered ones.
    fn best_step(&self, cube: Cube<K>, raisable: K, size: usize) -> Option<(Cube<K>, usize)> {
        let limit = Cube::new(cube.value, cube.mask & !raisable);
        let mut neighbours = Vec::new();
        let mut fixed = cube.mask;
        for bit in ones(raisable).map(only_bit::<K>) {
            // Those that differ in this bit, and in no higher one.
            let enough = neighbours.len() + NEIGHBOURS_PER_BIT;
            self.search(Cube::new(cube.value ^ bit, fixed), cube.value, STEPS_PER_BIT, |prefix| {
                neighbours.extend(limit.contains(self.cube(prefix)).then_some(prefix));
                neighbours.len() < enough
            });
            fixed = fixed & !bit;
        }
        let is_new = |prefix: u32| self.covered[prefix as usize] == 0;
        let step = |&prefix: &u32| (is_new(prefix), cube.span(self.cube(prefix)));
        let mut steps: Vec<_> = neighbours.iter().map(step).collect();
        steps.sort_by_key(|&(is_new, larger)| {
            (!is_new, Reverse(larger.mask.left_aligned().count_ones()), larger.mask)
        });
        steps.dedup();
        let gain = |larger: Cube<K>| {
            let uncovered = neighbours.iter().filter(|&&prefix| is_new(prefix));
            uncovered.filter(|&&prefix| larger.contains(self.cube(prefix))).count()
        };
        let mut steps: Vec<_> =
            steps.into_iter().take(TRIED).map(|(_, larger)| (larger, gain(larger))).collect();
        steps.sort_by_key(|&(_, gain)| Reverse(gain));
        steps.into_iter().find(|&(larger, _)| (self.allows)(larger, size))
    }

    /// Drops the cubes whose prefixes are all in others, the smallest first.
    fn irredundant(&mut self, covers: &mut Vec<Cover<K>>) {
        covers.sort_by_key(|cover| cover.prefixes.len());
        covers.retain(|cover| {
            let needed = cover.prefixes.iter().any(|&prefix| self.covered[prefix as usize] == 1);
            for &prefix in &cover.prefixes {
                self.covered[prefix as usize] -= u32::from(!needed);
            }
            needed
        });
    }

    /// Shrinks each cube to what no other covers, so that it may grow another way.
    fn reduce(&mut self, covers: &mut [Cover<K>]) {
        for cover in covers.iter_mut().rev() {
            cover.prefixes.retain(|&prefix| {
                let shared = self.covered[prefix as usize] > 1;
                self.covered[prefix as usize] -= u32::from(shared);
                !shared
            });
            let least = cover.prefixes.iter().map(|&prefix| self.cube(prefix)).reduce(Cube::span);
            cover.cube = least.unwrap_or(cover.cube);
        }
    }
}
