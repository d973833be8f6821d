//! The bits that the searches of a TCAM enable, for any way of cutting its rows into stages.

use itertools::Itertools;

/// For each bit position, how many rows had matched all bits before it, summed over the searches.
/// A stage that starts there is enabled in just those rows.
#[derive(Debug, Clone)]
pub(crate) struct Activity(pub Vec<u64>);

impl Activity {
    pub fn width(&self) -> u32 {
        self.0.len() as u32
    }

    /// The sum of the searches' EPS.
    pub fn enabled(&self, stages: &[u32]) -> u64 {
        let mut start = 0;
        let by_stage = stages.iter().map(|&width| {
            start += width as usize;
            u64::from(width) * self.0[start - width as usize]
        });
        by_stage.sum()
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
        best.pop().flatten().map_or(Vec::new(), |(_, widths)| widths)
    }

    /// Every way to cut the rows into this many stages.
    pub fn splits(&self, stages: usize) -> impl Iterator<Item = Vec<u32>> {
        (1..self.width()).combinations(stages - 1).map(|cuts| {
            let bounds = [0].into_iter().chain(cuts).chain([self.width()]);
            bounds.tuple_windows().map(|(start, end)| end - start).collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lookup::Split;

    #[test]
    fn the_best_split_is_the_best_of_all_splits() {
        let activity = Activity((0..32u64).map(|bit| 1_000_000 / (bit * bit * bit + 1)).collect());
        for (stages, splits) in [(1, 1), (2, 31), (3, 465), (4, 4495)] {
            let costs =
                activity.splits(stages).map(|widths| activity.enabled(&widths)).collect_vec();
            assert_eq!(costs.len(), splits);
            let best = activity.enabled(&activity.best_split(stages));
            assert_eq!(costs.into_iter().min(), Some(best));
        }
    }

    #[test]
    fn a_split_is_scaled_to_the_width() {
        assert_eq!(Split::Widths(vec![4, 8, 20]).of(128), [16, 32, 80]);
        assert_eq!(Split::Equal(3).of(32), [11, 11, 10]);
        assert_eq!(Split::Equal(4).of(2), [1, 1]);
    }
}
