//! Insert and withdrawal (section 4.2 of the paper): only the cubes that an update affects are
//! taken apart, and their prefixes minimised again.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::Minimiser;
use super::trie::Partition;
use crate::addr::{IpKey, IpPrefix};
use crate::lookup::cam::cube::only_bit;
use crate::lookup::cam::tcam::{RowId, Tcam, TcamRow};
use crate::lookup::{MISS, covering_hop, set_route};
use crate::rib::aggregate::entries;

/// The first step is redone in the largest region around an update that has fewer than this many
/// other routes on each side.
const ROUTES_AROUND: usize = 8;
/// A row with more prefixes is not taken apart just so that a new one might join it.
const SMALL_ROW: usize = 32;

impl<K: IpKey> Minimiser<K> {
    /// Sets the route's next hop, or removes it for `MISS`.
    pub fn set(&mut self, tcam: &mut Tcam<K>, prefix: IpPrefix<K>, hop: u32) {
        if set_route::<K>(&mut self.routes, prefix, hop) {
            let changed = self.reduce_again(self.region_around(prefix));
            self.minimise_again(tcam, &changed);
        }
    }

    fn region_around(&self, prefix: IpPrefix<K>) -> IpPrefix<K> {
        let lower = self.routes.range(..prefix).nth_back(ROUTES_AROUND);
        let higher = self.routes.range(prefix..).nth(ROUTES_AROUND);
        let apart = |(other, _): (&IpPrefix<K>, _)| {
            (other.first() ^ prefix.first()).left_aligned().leading_zeros() + 1
        };
        let length = lower.into_iter().chain(higher).map(apart).max().unwrap_or(0);
        IpPrefix::new(prefix.first(), length.min(prefix.length()))
    }

    /// Returns the prefixes that came, went, or changed their partition.
    fn reduce_again(&mut self, region: IpPrefix<K>) -> BTreeSet<IpPrefix<K>> {
        let outer = covering_hop::<K>(&self.routes, region);
        let above = self.reduced.covering(region).filter(|&(outer, _)| outer != region).last();
        let inside = entries(self.routes.range(region..=IpPrefix::new(region.last(), K::BITS)));
        let around = (outer, above.map_or(MISS, |(_, partition)| partition.hop));
        let new = self.first_step.reduce(region, &inside, around);

        let mut old = BTreeMap::new();
        self.reduced.walk(region, |prefix, partition| old.insert(prefix, partition.hop).is_none());
        self.reduced_len = self.reduced_len + new.len() - old.len();
        let added: Vec<_> = new
            .into_iter()
            .filter(|(prefix, hop)| old.get(prefix) != Some(hop) || old.remove(prefix).is_none())
            .collect();
        old.keys().for_each(|&prefix| self.reduced.remove(prefix));
        let mut changed: BTreeSet<_> = old.into_keys().collect();
        for (prefix, hop) in added.into_iter().rev() {
            let mut height = self.method.height(self.place(prefix, hop, 0));
            changed.insert(prefix);
            let covering: Vec<_> = self.reduced.covering(prefix).collect();
            for &(outer, partition) in covering.iter().rev().skip(1) {
                if self.method.height(partition) > height {
                    break;
                }
                height = self.method.height(self.place(outer, partition.hop, height + 1));
                changed.insert(outer);
            }
        }
        changed
    }

    /// The prefixes that a row is there for.
    fn members(&self, id: RowId, row: TcamRow<K>) -> Box<[IpPrefix<K>]> {
        let only_prefix =
            || [IpPrefix::new(row.cube.value, row.cube.mask.left_aligned().count_ones())].into();
        self.merged.get(&id).map_or_else(only_prefix, Box::clone)
    }

    /// The rows that were there for a changed prefix, or that it has made wrong.
    fn affected(&self, tcam: &Tcam<K>, changed: &BTreeSet<IpPrefix<K>>) -> BTreeSet<RowId> {
        let mut rows: BTreeSet<RowId> =
            changed.iter().flat_map(|&prefix| tcam.overlapping(prefix.into())).collect();
        rows.retain(|&id| {
            let row @ TcamRow { cube, level, hop } = tcam.row(id);
            let members = self.members(id, row);
            members.iter().any(|prefix| changed.contains(prefix))
                || (members.len() > 1
                    && !self.allows(cube, Partition { level, hop }, members.len()))
        });
        rows
    }

    /// The small rows of the same partition that are one bit away from a prefix.
    fn neighbours(&self, tcam: &Tcam<K>, prefix: IpPrefix<K>, rows: &mut BTreeSet<RowId>) {
        let Some(partition) = self.reduced.get(prefix) else { return };
        for bit in 0..prefix.length() {
            let mirror = IpPrefix::new(prefix.first() ^ only_bit(bit), prefix.length());
            if self.reduced.covering(mirror).any(|(_, outer)| outer == partition) {
                rows.extend(tcam.overlapping(mirror.into()).into_iter().filter(|id| {
                    let TcamRow { level, hop, .. } = tcam.row(*id);
                    Partition { level, hop } == partition
                        && self.merged.get(id).is_none_or(|members| members.len() <= SMALL_ROW)
                }));
            }
        }
    }

    fn minimise_again(&mut self, tcam: &mut Tcam<K>, changed: &BTreeSet<IpPrefix<K>>) {
        let mut rows = self.affected(tcam, changed);
        changed.iter().for_each(|&prefix| self.neighbours(tcam, prefix, &mut rows));
        let members = rows.iter().flat_map(|&id| self.members(id, tcam.row(id)));
        let loose = members.chain(changed.iter().copied());
        let loose = loose.filter_map(|prefix| Some((self.reduced.get(prefix)?, prefix)));
        let new = self.minimise(loose.collect());

        // A row that comes out the same is not written again.
        let mut old: HashMap<TcamRow<K>, RowId> = HashMap::default();
        for id in rows {
            self.merged.remove(&id);
            old.insert(tcam.row(id), id).into_iter().for_each(|twin| tcam.remove(twin));
        }
        let kept: Vec<_> = new.iter().map(|(row, _)| old.remove(row)).collect();
        old.into_values().collect::<BTreeSet<_>>().into_iter().for_each(|id| tcam.remove(id));
        for ((row, prefixes), kept) in new.into_iter().zip(kept) {
            self.remember(kept.unwrap_or_else(|| tcam.insert(row)), prefixes);
        }
    }
}
