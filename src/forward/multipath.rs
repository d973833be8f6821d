//! Sharing flows among the paths of a route.

use crate::hash::scale;
use crate::wire::flow_hash;

/// One path or more, each with the sum of the weights up to it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Weighted<T>(Box<[(u64, T)]>);

impl<T> Weighted<T> {
    /// `None` if there is no path.
    pub fn new(paths: impl IntoIterator<Item = (u32, T)>) -> Option<Self> {
        let summed = paths.into_iter().scan(0, |total, (weight, path)| {
            *total += u64::from(weight.max(1));
            Some((*total, path))
        });
        Some(Self(summed.collect())).filter(|paths| !paths.0.is_empty())
    }

    #[inline]
    pub(super) fn choose(&self, frame: &[u8], seed: u64) -> &T {
        let paths = &*self.0;
        if let [(_, only)] = paths {
            return only;
        }
        let point = scale(flow_hash(frame, seed), paths[paths.len() - 1].0);
        &paths[paths.partition_point(|&(total, _)| total <= point)].1
    }
}
