//! A resolved next hop: all that a departing packet needs, ready for use.

use super::verdict::Verdict;
use crate::addr::Address;
use crate::hash::{mix, scale};
use crate::port::PortId;
use crate::wire::ethernet::MacPair;
use crate::wire::{DropReason, flow_hash};

/// With this many, a path's share is within a few percent of its weight's.
const BUCKETS: u64 = 2048;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Adjacency {
    Single(Rewrite),
    /// Two paths or more, each with the sum of the weights up to it.
    Weighted(Box<[(u64, Rewrite)]>),
    /// The paths of a resilient group, and the one that each bucket of flows takes.
    Resilient(Box<[Rewrite]>, Box<[u16]>),
    /// The kernel forwards by this route.
    Kernel {
        /// The ports that its paths leave by.
        ports: Box<[PortId]>,
        /// The paths that we can take, for when the kernel's forwarding is off.
        fallback: Box<Adjacency>,
    },
    Local,
    Drop(DropReason),
}

/// How a packet leaves by one path.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Rewrite {
    pub(super) port: PortId,
    pub(super) header: MacPair,
    /// By family.
    pub(super) mtu: [u32; 3],
    /// The number under which its packets are counted.
    pub(super) next_hop: u32,
    /// The neighbour whose MAC address the header lacks, or that is due to be checked.
    pub(super) unresolved: Option<Box<Unresolved>>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Unresolved {
    /// The packet's destination, which is on the link.
    Destination,
    Gateway(Address),
}

pub(super) struct WeightedPath {
    pub weight: u32,
    /// In a resilient group, the id of its next-hop object.
    pub member: u32,
    pub rewrite: Rewrite,
}

impl From<DropReason> for Adjacency {
    fn from(reason: DropReason) -> Self {
        Self::Drop(reason)
    }
}

impl Adjacency {
    /// Shares flows among the paths by their weights.
    pub(super) fn weighted(mut paths: Vec<WeightedPath>) -> Self {
        if paths.len() < 2 {
            let only = paths.pop().map(|path| Self::Single(path.rewrite));
            return only.unwrap_or(DropReason::NotAPort.into());
        }
        let summed = paths.into_iter().scan(0, |total, path| {
            *total += u64::from(path.weight.max(1));
            Some((*total, path.rewrite))
        });
        Self::Weighted(summed.collect())
    }

    /// Shares flows by weighted rendezvous hashing, so that none moves when another path comes or goes.
    pub(super) fn resilient(paths: Vec<WeightedPath>) -> Self {
        let score = |bucket: u64, path: &WeightedPath| {
            let hash = mix(bucket << 32 | u64::from(path.member));
            let uniform = (hash >> 11) as f64 / (1u64 << 53) as f64;
            uniform.ln() / f64::from(path.weight.max(1))
        };
        let best_path = |bucket| {
            let scores = (0..).zip(paths.iter().map(|path| score(bucket, path)));
            scores.max_by(|(_, a), (_, b)| a.total_cmp(b)).map(|(index, _)| index)
        };
        match (0..BUCKETS).map(best_path).collect() {
            Some(buckets) => {
                Self::Resilient(paths.into_iter().map(|path| path.rewrite).collect(), buckets)
            }
            None => DropReason::NotAPort.into(),
        }
    }

    pub fn is_left_to_kernel(&self) -> bool {
        matches!(self, Self::Kernel { .. })
    }

    /// Whether it has paths, but none that we can send by.
    pub fn has_no_port(&self) -> bool {
        match self {
            Self::Kernel { fallback, .. } => fallback.has_no_port(),
            other => *other == Self::Drop(DropReason::NotAPort),
        }
    }

    /// Whether some path leaves by this port.
    #[inline]
    pub(super) fn uses(&self, port: PortId) -> bool {
        match self {
            Self::Single(path) => path.port == port,
            Self::Weighted(paths) => paths.iter().any(|(_, path)| path.port == port),
            Self::Resilient(paths, _) => paths.iter().any(|path| path.port == port),
            Self::Kernel { ports, .. } => ports.contains(&port),
            Self::Local | Self::Drop(_) => false,
        }
    }

    #[inline]
    pub(super) fn is_local(&self) -> bool {
        matches!(self, Self::Local)
    }

    /// Whether the route has a path, usable by us or not.
    #[inline]
    pub(super) fn is_unicast(&self) -> bool {
        !matches!(self, Self::Local | Self::Drop(_)) || self.has_no_port()
    }

    /// Whether the flow has a say in the path.
    #[inline(always)]
    pub(super) fn needs_hash(&self) -> bool {
        matches!(self, Self::Weighted(_) | Self::Resilient(..) | Self::Kernel { .. })
    }

    /// The path that a flow takes, or the verdict on a packet that takes none.
    #[inline(always)]
    pub(super) fn resolve(&self, flow_hash: u64) -> Result<&Rewrite, Verdict> {
        match self {
            Self::Single(path) => Ok(path),
            Self::Weighted(paths) => {
                let (total, _) = paths[paths.len() - 1];
                let point = scale(flow_hash, total);
                Ok(&paths[paths.partition_point(|&(sum, _)| sum <= point)].1)
            }
            Self::Resilient(paths, buckets) => {
                Ok(&paths[usize::from(buckets[scale(flow_hash, BUCKETS) as usize])])
            }
            Self::Kernel { fallback, .. } => fallback.resolve_rarely(flow_hash),
            Self::Local => Err(Verdict::Local),
            Self::Drop(reason) => Err(Verdict::Drop(*reason)),
        }
    }

    /// The path of a packet that can leave at once. `flow_hash` may decline.
    #[inline(always)]
    pub(super) fn ready_path(&self, flow_hash: impl FnOnce() -> Option<u64>) -> Option<&Rewrite> {
        let path = match self {
            Self::Single(path) => path,
            Self::Weighted(_) | Self::Resilient(..) => self.resolve(flow_hash()?).ok()?,
            Self::Kernel { .. } | Self::Local | Self::Drop(_) => return None,
        };
        path.unresolved.is_none().then_some(path)
    }

    #[cold]
    fn resolve_rarely(&self, flow_hash: u64) -> Result<&Rewrite, Verdict> {
        self.resolve(flow_hash)
    }

    /// As [`Adjacency::resolve`], for all of a frame.
    #[inline]
    pub(super) fn choose(&self, frame: &[u8], seed: u64) -> Result<&Rewrite, Verdict> {
        self.resolve(if self.needs_hash() { flow_hash(frame, seed) } else { 0 })
    }
}
