//! The bits that searches enable, for any way of cutting the rows into stages.

use super::Tcam;
use crate::lookup::cam::cube::{Cube, Word};

/// How a TCAM is cut into stages.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Split {
    Equal(usize),
    /// Rows of another width are cut in the same proportions.
    Widths(Vec<u32>),
}

impl Default for Split {
    fn default() -> Self {
        Self::Equal(4)
    }
}

impl Split {
    /// A stage that would have no bit is left out.
    pub fn of(&self, width: u32) -> Vec<u32> {
        let shares = match self {
            Self::Equal(stages) => &vec![1; *stages],
            Self::Widths(widths) => widths,
        };
        let total = shares.iter().sum::<u32>();
        let mut so_far = 0;
        let mut start = 0;
        let widths = shares.iter().map(|share| {
            so_far += share;
            let end = (so_far * width).div_ceil(total);
            end - std::mem::replace(&mut start, end)
        });
        widths.filter(|&width| width > 0).collect()
    }
}

/// For each bit position, how many rows had matched all bits before it, summed over the searches.
/// A stage that starts there is enabled in just those rows.
#[derive(Debug, Clone)]
pub(crate) struct Activity(Vec<u64>);

/// Moves the items that are `wanted` to the front, and returns them.
fn front<T>(items: &mut [T], wanted: impl Fn(&T) -> bool) -> &mut [T] {
    let mut kept = 0;
    for n in 0..items.len() {
        if wanted(&items[n]) {
            items.swap(kept, n);
            kept += 1;
        }
    }
    &mut items[..kept]
}

impl Activity {
    pub(in crate::lookup::cam) fn measure<W: Word>(
        tcam: &Tcam<W>,
        width: u32,
        mut keys: Vec<W>,
    ) -> Self {
        let mut activity = Self(vec![0; width as usize]);
        keys.sort_unstable();
        activity.count(0, &mut tcam.rows().map(|row| row.cube).collect::<Vec<_>>(), &keys);
        activity
    }

    /// These keys agree in the bits before `bit`, and these are the rows that match them there.
    fn count<W: Word>(&mut self, bit: u32, rows: &mut [Cube<W>], keys: &[W]) {
        if bit >= self.width() || rows.is_empty() || keys.is_empty() {
            return;
        }
        self.0[bit as usize] += rows.len() as u64 * keys.len() as u64;
        let (zeros, ones) = keys.split_at(keys.partition_point(|key| key.field(bit, 1) == 0));
        for (value, keys) in [(0, zeros), (1, ones)].into_iter().filter(|side| !side.1.is_empty()) {
            let matching =
                front(rows, |row| (row.value.field(bit, 1) ^ value) & row.mask.field(bit, 1) == 0);
            self.count(bit + 1, matching, keys);
        }
    }

    pub fn width(&self) -> u32 {
        self.0.len() as u32
    }

    /// The sum of the searches' EPS.
    pub fn enabled(&self, stages: &[u32]) -> u64 {
        let mut start = 0;
        let each = stages.iter().map(|&width| {
            start += width as usize;
            u64::from(width) * self.0[start - width as usize]
        });
        each.sum()
    }

    /// The widths of at most this many stages that enable the fewest bits.
    pub fn best_split(&self, stages: usize) -> Vec<u32> {
        // For each bit, the cheapest way to cut the bits before it, with one more stage each round.
        let mut best: Vec<Option<(u64, Vec<u32>)>> = vec![None; self.0.len() + 1];
        best[0] = Some((0, Vec::new()));
        for _ in 0..stages.min(self.0.len()) {
            for end in (0..best.len()).rev() {
                let starts = best[..end].iter().enumerate().filter_map(|(start, before)| {
                    Some((before.as_ref()?.0 + (end - start) as u64 * self.0[start], start))
                });
                best[end] = starts.min().and_then(|(cost, start)| {
                    Some((cost, [&best[start].as_ref()?.1[..], &[(end - start) as u32]].concat()))
                });
            }
        }
        best.pop().flatten().map_or(Vec::new(), |best| best.1)
    }

    /// Every way to cut the rows into this many stages.
    pub fn for_each_split(&self, stages: usize, visit: &mut impl FnMut(&[u32])) {
        fn extend(widths: &mut Vec<u32>, left: u32, stages: u32, visit: &mut impl FnMut(&[u32])) {
            for width in
                if stages == 1 { left.max(1) } else { 1 }..=(left + 1).saturating_sub(stages)
            {
                widths.push(width);
                if stages == 1 {
                    visit(widths)
                } else {
                    extend(widths, left - width, stages - 1, visit)
                }
                widths.pop();
            }
        }
        extend(&mut Vec::new(), self.width(), stages as u32, visit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_best_split_is_the_best_of_all_splits() {
        let activity = Activity((0..32u64).map(|bit| 1_000_000 / (bit * bit * bit + 1)).collect());
        for (stages, splits) in [(1, 1), (2, 31), (3, 465), (4, 4495)] {
            let mut costs = Vec::new();
            activity.for_each_split(stages, &mut |widths| costs.push(activity.enabled(widths)));
            assert_eq!(costs.len(), splits);
            assert_eq!(
                costs.into_iter().min(),
                Some(activity.enabled(&activity.best_split(stages)))
            );
        }
    }

    #[test]
    fn a_split_is_scaled_to_the_width() {
        assert_eq!(Split::Widths(vec![4, 8, 20]).of(128), [16, 32, 80]);
        assert_eq!(Split::Equal(3).of(32), [11, 11, 10]);
        assert_eq!(Split::Equal(4).of(2), [1, 1]);
    }
}
