//! A table from prefixes to values of any type, on the `native` engine.

mod shared;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

use crate::addr::{Address, NewIpAddress, Prefix};
use crate::lookup::Positions;
pub use shared::{MapReader, MapWriter};

/// A map from prefixes to values, in which an address finds the longest prefix that covers it.
///
/// One map holds IPv4, IPv6 and New IP prefixes. Lookups allocate nothing, and those of many
/// addresses at once are several times as fast as single ones.
///
/// It is made for large tables: even a map of a few prefixes takes megabytes for each IP family.
///
/// ```
/// use std::net::Ipv4Addr;
/// use fibline::{Prefix, PrefixMap};
///
/// let mut map = PrefixMap::new();
/// map.insert(Prefix::new([198, 18, 0, 0].into(), 15)?, "the lab");
/// map.insert("198.18.7.0/24".parse()?, "rack 7");
///
/// let address = Ipv4Addr::new(198, 18, 7, 9);
/// assert_eq!(map.lookup(address), Some(&"rack 7"));
/// assert_eq!(map.longest_match(address).map(|(prefix, _)| prefix.length()), Some(24));
///
/// let mut found = [None; 2];
/// map.lookup_ipv4(&[[198, 19, 0, 1].into(), [192, 0, 2, 1].into()], &mut found);
/// assert_eq!(found, [Some(&"the lab"), None]);
/// # Ok::<(), fibline::Error>(())
/// ```
pub struct PrefixMap<V> {
    /// The entries have no gaps, so a lookup turns a position into a reference without reading it.
    values: Vec<V>,
    prefixes: Vec<Prefix>,
    by_prefix: BTreeMap<Prefix, usize>,
    by_address: Positions,
}

impl<V> PrefixMap<V> {
    /// A map without prefixes. Collecting many into one is quicker than inserting each.
    pub fn new() -> Self {
        Self::from_iter([])
    }

    /// The number of prefixes.
    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// Whether there are no prefixes.
    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// Gives the prefix a value, and returns the one that it had.
    ///
    /// # Panics
    ///
    /// If the map already has 2^29 - 2 prefixes.
    pub fn insert(&mut self, prefix: Prefix, value: V) -> Option<V> {
        if let Some(held) = self.get_mut(&prefix) {
            return Some(std::mem::replace(held, value));
        }
        self.by_address.set(&prefix, Some(self.values.len()));
        self.by_prefix.insert(prefix.clone(), self.values.len());
        self.prefixes.push(prefix);
        self.values.push(value);
        None
    }

    /// Takes out exactly this prefix, and returns its value.
    pub fn remove(&mut self, prefix: &Prefix) -> Option<V> {
        let position = self.by_prefix.remove(prefix)?;
        self.by_address.set(prefix, None);
        // The last entry fills the gap.
        self.prefixes.swap_remove(position);
        if let Some(moved) = self.prefixes.get(position) {
            self.by_address.set(moved, Some(position));
            self.by_prefix.insert(moved.clone(), position);
        }
        Some(self.values.swap_remove(position))
    }

    /// The value of exactly this prefix.
    pub fn get(&self, prefix: &Prefix) -> Option<&V> {
        self.values.get(*self.by_prefix.get(prefix)?)
    }

    /// The value of exactly this prefix, to be changed.
    pub fn get_mut(&mut self, prefix: &Prefix) -> Option<&mut V> {
        self.values.get_mut(*self.by_prefix.get(prefix)?)
    }

    /// The value of the longest prefix that covers the address.
    #[inline]
    pub fn lookup(&self, address: impl Into<Address>) -> Option<&V> {
        self.values.get(self.by_address.of(&address.into()))
    }

    /// The longest prefix that covers the address, and its value.
    #[inline]
    pub fn longest_match(&self, address: impl Into<Address>) -> Option<(&Prefix, &V)> {
        let position = self.by_address.of(&address.into());
        self.prefixes.get(position).zip(self.values.get(position))
    }

    /// Looks each address up into the answer at the same index, as far as both slices go.
    pub fn lookup_ipv4<'a>(&'a self, addresses: &[Ipv4Addr], answers: &mut [Option<&'a V>]) {
        self.by_address.of_ipv4(addresses, answers, &self.values);
    }

    /// As [`PrefixMap::lookup_ipv4`], for IPv6.
    pub fn lookup_ipv6<'a>(&'a self, addresses: &[Ipv6Addr], answers: &mut [Option<&'a V>]) {
        self.by_address.of_ipv6(addresses, answers, &self.values);
    }

    /// As [`PrefixMap::lookup_ipv4`], for New IP.
    pub fn lookup_newip<'a>(&'a self, addresses: &[NewIpAddress], answers: &mut [Option<&'a V>]) {
        self.by_address.of_newip(addresses, answers, &self.values);
    }

    /// Every prefix and its value: IPv4, IPv6 and then New IP, each prefix before those within it.
    pub fn iter(&self) -> Iter<'_, V> {
        Iter { positions: self.by_prefix.iter(), values: &self.values }
    }
}

/// The entries of a [`PrefixMap`], in order.
#[derive(Debug)]
pub struct Iter<'a, V> {
    positions: std::collections::btree_map::Iter<'a, Prefix, usize>,
    values: &'a [V],
}

impl<'a, V> Iterator for Iter<'a, V> {
    type Item = (&'a Prefix, &'a V);

    fn next(&mut self) -> Option<Self::Item> {
        self.positions.next().map(|(prefix, &position)| (prefix, &self.values[position]))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.positions.size_hint()
    }
}

impl<V> ExactSizeIterator for Iter<'_, V> {}

impl<'a, V> IntoIterator for &'a PrefixMap<V> {
    type Item = (&'a Prefix, &'a V);
    type IntoIter = Iter<'a, V>;

    fn into_iter(self) -> Iter<'a, V> {
        self.iter()
    }
}

/// Of several values for one prefix, the last stays.
impl<V> FromIterator<(Prefix, V)> for PrefixMap<V> {
    fn from_iter<I: IntoIterator<Item = (Prefix, V)>>(entries: I) -> Self {
        let sorted: BTreeMap<Prefix, V> = entries.into_iter().collect();
        let (prefixes, values): (Vec<_>, Vec<_>) = sorted.into_iter().unzip();
        let by_prefix = prefixes.iter().cloned().zip(0..).collect();
        Self { by_address: Positions::build(&prefixes), by_prefix, prefixes, values }
    }
}

impl<V> Extend<(Prefix, V)> for PrefixMap<V> {
    fn extend<I: IntoIterator<Item = (Prefix, V)>>(&mut self, entries: I) {
        entries.into_iter().for_each(|(prefix, value)| drop(self.insert(prefix, value)));
    }
}

impl<V> Default for PrefixMap<V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<V: Clone> Clone for PrefixMap<V> {
    fn clone(&self) -> Self {
        self.iter().map(|(prefix, value)| (prefix.clone(), value.clone())).collect()
    }
}

impl<V: PartialEq> PartialEq for PrefixMap<V> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other)
    }
}

impl<V: Eq> Eq for PrefixMap<V> {}

impl<V: fmt::Debug> fmt::Debug for PrefixMap<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self).finish()
    }
}
