//! The minimisation unit (MU) of Mahini et al., "Low Power TCAM Forwarding Engine for IP Packets":
//! overlap elimination, a splitter, Espresso on each partition in parallel, and a merger.
//!
//! Rows of mixed lengths have no length to be ordered by. So a partition is one port's prefixes at
//! one *level*, a prefix being at a higher level than any that it covers, and the merger orders
//! rows by level (`docs/cam.md`).

mod espresso;
mod trie;
mod update;

use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::HashMap;

use super::tcam::{RowId, Tcam, TcamRow};
use crate::addr::{IpKey, IpPrefix};
use crate::cpu::core_count;
use crate::lookup::{FirstStep, MISS, Method};
use crate::rib::RouteMap;
use crate::rib::aggregate::{Holes, PrefixHop, eliminate_overlaps, entries, optimal};
use trie::{Partition, Trie};

/// Under `best`, the ports of one height take this many levels, so that the rows of the earlier
/// ones are don't-cares for the later. Each level can cost an update one more move.
const PORT_CLASSES: u32 = 16;

/// What the control plane keeps to maintain the rows. Lookups never read it.
pub(super) struct Minimiser<K: IpKey> {
    method: Method,
    pub first_step: FirstStep,
    pub routes: RouteMap<K>,
    /// What is left of the routes after the first step.
    reduced: Trie,
    pub reduced_len: usize,
    /// The prefixes of each row that covers more than one.
    merged: HashMap<RowId, Box<[IpPrefix<K>]>>,
    port_classes: HashMap<u32, u32>,
}

/// A row, and the prefixes that it is there for.
type Covering<K> = (TcamRow<K>, Box<[IpPrefix<K>]>);

/// Classes of about as many prefixes each, with the busiest ports last, where they gain most.
fn port_classes<K>(prefixes: &[PrefixHop<K>]) -> HashMap<u32, u32> {
    let mut counts: HashMap<u32, usize> = HashMap::default();
    prefixes.iter().for_each(|&(_, hop)| *counts.entry(hop).or_default() += 1);
    let mut ports: Vec<(usize, u32)> =
        counts.into_iter().map(|(hop, count)| (count, hop)).collect();
    ports.sort_unstable();
    let mut before = 0;
    let classes = ports.into_iter().map(|(count, hop)| {
        before += count;
        (hop, ((before - count) * PORT_CLASSES as usize / prefixes.len()) as u32)
    });
    classes.collect()
}

impl<K: IpKey> Minimiser<K> {
    /// `widths` are those of the TCAM's stages.
    pub fn build(routes: &RouteMap<K>, method: Method, widths: &[u32]) -> (Self, Tcam<K>) {
        let from = |first_step| Self::build_from(routes, method, first_step, widths);
        match method {
            Method::None => from(FirstStep::None),
            #[cfg(feature = "cli")]
            Method::Liu | Method::Paper => from(FirstStep::OverlapElimination),
            Method::Best => {
                // ORTC nests prefixes, which keeps some from merging. In a sparse table that can
                // cost more rows than it saved.
                let (ortc, ortc_rows) = from(FirstStep::Ortc);
                let plain = eliminate_overlaps(&entries(routes), MISS).len();
                let other = (ortc.reduced_len > plain - plain / 10)
                    .then(|| from(FirstStep::OverlapElimination));
                other.filter(|(_, rows)| rows.len() < ortc_rows.len()).unwrap_or((ortc, ortc_rows))
            }
        }
    }

    fn build_from(
        routes: &RouteMap<K>,
        method: Method,
        first_step: FirstStep,
        widths: &[u32],
    ) -> (Self, Tcam<K>) {
        let reduced = first_step.reduce(IpPrefix::new(K::ZERO, 0), &entries(routes), (MISS, MISS));
        let mut unit = Self {
            method,
            first_step,
            routes: routes.clone(),
            reduced: Trie::new(),
            reduced_len: reduced.len(),
            merged: HashMap::default(),
            port_classes: port_classes(&reduced),
        };
        // From the end, a prefix comes after all that it covers.
        let placed =
            reduced.into_iter().rev().map(|(prefix, hop)| (unit.place(prefix, hop, 0), prefix));
        let placed = placed.collect();
        let mut tcam = Tcam::new(widths);
        for (row, prefixes) in unit.minimise(placed) {
            unit.remember(tcam.insert(row), prefixes);
        }
        (unit, tcam)
    }

    /// Enters a prefix above those that it covers, and at no less than `least_height`.
    fn place(&mut self, prefix: IpPrefix<K>, hop: u32, least_height: u32) -> Partition {
        let mut height = least_height;
        self.reduced.walk(prefix, |inner, partition| {
            height =
                height.max(if inner == prefix { 0 } else { self.method.height(partition) + 1 });
            inner == prefix
        });
        let level = match self.method {
            Method::None => K::BITS - prefix.length(),
            #[cfg(feature = "cli")]
            Method::Liu => K::BITS - prefix.length(),
            #[cfg(feature = "cli")]
            Method::Paper => height,
            Method::Best => height * PORT_CLASSES + self.port_classes.get(&hop).unwrap_or(&0),
        };
        self.reduced.insert(prefix, Partition { level, hop });
        Partition { level, hop }
    }

    /// The splitter, the Espresso units and the merger. Rows come by rising level.
    fn minimise(&self, mut prefixes: Vec<(Partition, IpPrefix<K>)>) -> Vec<Covering<K>> {
        const WORTH_THREADS: usize = 4096;
        prefixes.sort_unstable();
        prefixes.dedup();
        let mut partitions: Vec<_> = prefixes.chunk_by(|(a, _), (b, _)| a == b).collect();
        partitions.sort_by_key(|partition| std::cmp::Reverse(partition.len()));
        let next = AtomicUsize::new(0);
        let unit = || {
            let taken = std::iter::from_fn(|| partitions.get(next.fetch_add(1, Ordering::Relaxed)));
            taken.flat_map(|partition| self.cover(partition)).collect::<Vec<_>>()
        };
        let helpers = if prefixes.len() < WORTH_THREADS { 0 } else { core_count() - 1 };
        let mut rows = std::thread::scope(|scope| {
            // A thread that cannot start leaves its share to the others.
            let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, unit).ok();
            let helpers: Vec<_> = (0..helpers).filter_map(spawn).collect();
            let mut rows = unit();
            for helper in helpers {
                rows.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            }
            rows
        });
        rows.sort_unstable_by_key(|(row, _)| (row.level, row.cube));
        rows
    }

    fn cover(&self, members: &[(Partition, IpPrefix<K>)]) -> Vec<Covering<K>> {
        let (partition @ Partition { level, hop }, _) = members[0];
        let prefixes: Vec<IpPrefix<K>> = members.iter().map(|&(_, prefix)| prefix).collect();
        let covers = espresso::minimise(&prefixes, |cube, size| self.allows(cube, partition, size));
        let rows = covers.into_iter().map(|cover| {
            let members = cover.prefixes.iter().map(|&n| prefixes[n as usize]);
            (TcamRow { cube: cover.cube, level, hop }, members.collect())
        });
        rows.collect()
    }

    fn allows(&self, cube: super::cube::Cube<K>, partition: Partition, prefixes: usize) -> bool {
        self.method != Method::None
            && self.reduced.allows(cube, partition, self.method == Method::Best, prefixes)
    }

    fn remember(&mut self, id: RowId, prefixes: Box<[IpPrefix<K>]>) {
        if prefixes.len() > 1 {
            self.merged.insert(id, prefixes);
        }
    }
}

impl FirstStep {
    /// For the routes in one region. See [`optimal`] for `around`.
    fn reduce<K: IpKey>(
        self,
        region: IpPrefix<K>,
        routes: &[PrefixHop<K>],
        around @ (outer, _): (u32, u32),
    ) -> Vec<PrefixHop<K>> {
        match self {
            Self::None => routes.to_vec(),
            Self::OverlapElimination => eliminate_overlaps(routes, outer),
            Self::Ortc => optimal(region, routes, around, Holes::Allowed),
        }
    }
}

impl Method {
    /// More than that of any prefix that this one covers.
    fn height(self, partition: Partition) -> u32 {
        partition.level / if self == Self::Best { PORT_CLASSES } else { 1 }
    }
}
