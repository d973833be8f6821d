//! What a next hop comes to: all that a departing packet needs, ready for use.

use super::verdict::Verdict;
use crate::addr::Address;
use crate::hash::{mix, scale};
use crate::port::PortId;
use crate::wire::ethernet::MacPair;
use crate::wire::{DropReason, flow_hash};

/// With this many, a path's share is within a few percent of its weight's.
const BUCKETS: u64 = 2048;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Adjacency {
    /// With `Forward`, the header is ready. With `Waiting`, `via` says what is still to be chosen.
    pub verdict: Verdict,
    pub(super) header: MacPair,
    /// By family.
    pub(super) mtu: [u32; 3],
    pub(super) via: Option<Box<Via>>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Via {
    /// The neighbour is the packet's destination.
    Destination,
    /// This neighbour is unknown, or due to be checked.
    Gateway(Address),
    /// Two paths or more, each with the sum of the weights up to it.
    Paths(Box<[(u64, Adjacency)]>),
    /// The paths of a resilient group, and the one that each bucket of flows takes.
    Buckets(Box<[Adjacency]>, Box<[u16]>),
    /// The route is the kernel's to follow.
    Kernel {
        /// Those that any of its paths leaves by.
        ports: Box<[PortId]>,
        /// The paths that we can take, for when the kernel's forwarding is off.
        fallback: Adjacency,
    },
}

/// An adjacency by which no packet leaves.
impl<V: Into<Verdict>> From<V> for Adjacency {
    fn from(verdict: V) -> Self {
        Self { verdict: verdict.into(), header: MacPair::default(), mtu: [0; 3], via: None }
    }
}

impl Adjacency {
    /// Shares flows among weighted paths. `None` if there is no path.
    pub(super) fn of_paths(mut paths: Vec<(u32, Self)>) -> Option<Self> {
        if paths.len() < 2 {
            return paths.pop().map(|(_, only)| only);
        }
        let summed = paths.into_iter().scan(0, |total, (weight, path)| {
            *total += u64::from(weight.max(1));
            Some((*total, path))
        });
        Some(Self {
            via: Some(Box::new(Via::Paths(summed.collect()))),
            ..Verdict::Waiting(0).into()
        })
    }

    /// Shares flows so that none moves when another path comes or goes: each bucket takes the path
    /// that draws the highest lot for it. Each path has a weight and a number that it keeps.
    pub(super) fn of_resilient_paths(paths: Vec<(u32, u32, Self)>) -> Option<Self> {
        let lot = |bucket: u64, &(weight, number, _): &(u32, u32, Self)| {
            let uniform =
                (mix(bucket << 32 | u64::from(number)) >> 11) as f64 / (1u64 << 53) as f64;
            uniform.ln() / f64::from(weight.max(1))
        };
        let winner = |bucket| {
            (0..)
                .zip(&paths)
                .map(|(n, path)| (n, lot(bucket, path)))
                .max_by(|a, b| a.1.total_cmp(&b.1))
        };
        let buckets =
            (0..BUCKETS).map(|bucket| winner(bucket).map(|won| won.0)).collect::<Option<_>>()?;
        let via = Via::Buckets(paths.into_iter().map(|path| path.2).collect(), buckets);
        Some(Self { via: Some(Box::new(via)), ..Verdict::Waiting(0).into() })
    }

    pub(super) fn of_kernel(ports: Box<[PortId]>, fallback: Self) -> Self {
        let verdict = match fallback.verdict {
            Verdict::Forward(port) => Verdict::Waiting(port),
            other => other,
        };
        Self { via: Some(Box::new(Via::Kernel { ports, fallback })), ..verdict.into() }
    }

    pub fn is_left_to_kernel(&self) -> bool {
        matches!(self.via.as_deref(), Some(Via::Kernel { .. }))
    }

    /// Whether some path leaves by this port.
    #[inline]
    pub(super) fn uses(&self, port: PortId) -> bool {
        match self.via.as_deref() {
            Some(Via::Paths(paths)) => paths.iter().any(|path| path.1.uses(port)),
            Some(Via::Buckets(paths, _)) => paths.iter().any(|path| path.uses(port)),
            Some(Via::Kernel { ports, .. }) => ports.contains(&port),
            _ => {
                matches!(self.verdict, Verdict::Forward(own) | Verdict::Waiting(own) if own == port)
            }
        }
    }

    /// Whether the route has a path, usable by us or not.
    #[inline]
    pub(super) fn is_unicast(&self) -> bool {
        matches!(
            self.verdict,
            Verdict::Forward(_) | Verdict::Waiting(_) | Verdict::Drop(DropReason::NotAPort)
        )
    }

    /// The path that this frame's flow takes.
    #[inline(always)]
    pub(super) fn choose(&self, frame: &[u8], seed: u64) -> &Self {
        match self.via.as_deref() {
            Some(Via::Paths(paths)) => choose_path(paths, frame, seed),
            Some(Via::Buckets(paths, buckets)) => {
                &paths[usize::from(buckets[scale(flow_hash(frame, seed), BUCKETS) as usize])]
            }
            Some(Via::Kernel { fallback, .. }) => choose_fallback(fallback, frame, seed),
            _ => self,
        }
    }
}

#[cold]
fn choose_fallback<'a>(fallback: &'a Adjacency, frame: &[u8], seed: u64) -> &'a Adjacency {
    fallback.choose(frame, seed)
}

#[inline(never)]
fn choose_path<'a>(paths: &'a [(u64, Adjacency)], frame: &[u8], seed: u64) -> &'a Adjacency {
    let point = scale(flow_hash(frame, seed), paths[paths.len() - 1].0);
    &paths[paths.partition_point(|&(total, _)| total <= point)].1
}
