//! Thirty-two neighbouring cells, run-length compressed. Each run of equal cells is one *leaf*.

use bytemuck::{Pod, Zeroable};

use crate::cpu::{Isa, LANES, Words};
use crate::lookup::slab::Slab;

pub(super) const CELLS: usize = 32;

/// Finds a cell's leaf: the bits of `ends` below the cell count the way to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Map {
    /// A bit for each cell that ends a run of equal ones, the last excepted.
    pub ends: u32,
    /// Where the leaves start. If all cells are equal there are none, and this is their value.
    pub start: u32,
}

impl Map {
    pub fn uniform(value: u32) -> Self {
        Self { ends: 0, start: value }
    }

    #[inline(always)]
    pub fn is_uniform(&self) -> bool {
        self.ends == 0
    }

    /// For cell number `cell`, modulo 32.
    #[inline(always)]
    pub fn leaf_index(&self, cell: u32) -> u32 {
        let below = !(u32::MAX << (cell % CELLS as u32));
        self.start.wrapping_add((self.ends & below).count_ones())
    }

    /// [`Map::leaf_index`] of each map, for the cell at the same position.
    #[inline(always)]
    pub fn leaf_indices<I: Isa>(isa: I, maps: &[Self; LANES], cells: I::Words) -> I::Words {
        let [ends, starts] = isa.unzip(bytemuck::cast_ref(maps));
        let not_below = isa.splat(u32::MAX) << (cells & isa.splat(CELLS as u32 - 1));
        starts + isa.count_ones(ends & (not_below ^ isa.splat(u32::MAX)))
    }

    /// Which of the maps are uniform, and the values of those that are.
    #[inline(always)]
    pub fn uniform_values<I: Isa>(isa: I, maps: &[Self; LANES]) -> (I::Words, I::Words) {
        let [ends, starts] = isa.unzip(bytemuck::cast_ref(maps));
        (ends.equals(isa.splat(0)), starts)
    }

    pub fn cells<T: Pod + TryFrom<u32>>(&self, leaves: &[T]) -> [T; CELLS] {
        if self.is_uniform() {
            return [self.start.try_into().unwrap_or(T::zeroed()); CELLS];
        }
        let mut leaf = self.start as usize;
        std::array::from_fn(|n| {
            let value = leaves[leaf];
            leaf += (self.ends >> n & 1) as usize;
            value
        })
    }

    pub fn set<T: Pod + Eq + Into<u32>>(&mut self, cells: &[T; CELLS], leaves: &mut Slab<T>) {
        if !self.is_uniform() {
            leaves.give_back(self.start, self.ends.count_ones() as usize + 1);
        }
        let mut kept = *cells;
        let mut count = 1;
        let mut ends = 0u32;
        for n in 1..CELLS {
            let differs = cells[n] != cells[n - 1];
            kept[count % CELLS] = cells[n];
            count += usize::from(differs);
            ends |= u32::from(differs) << (n - 1);
        }
        *self = match ends {
            0 => Self::uniform(cells[0].into()),
            _ => Self { ends, start: leaves.store(&kept[..count]) },
        };
    }
}
