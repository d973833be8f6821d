//! The engine that the others are held to: try every prefix of the address, longest first.
//!
//! It shares no code with them, and nothing in it is tuned.

use std::collections::{BTreeSet, HashMap};

use super::{KeyBurst, MISS, StageInfo, Table};
#[cfg(feature = "cli")]
use super::{State, Step};
use crate::addr::{IpPrefix, Key, NewIpAddress, NewIpPrefix};
use crate::error::Result;
use crate::rib::RouteMap;

pub(super) trait CoveringPrefixes: Key {
    /// The prefixes that cover this address, best first. For IP, only those of the given lengths.
    fn candidates(self, lengths: &BTreeSet<u32>) -> impl Iterator<Item = Self::Prefix>;
}

macro_rules! impl_ip_candidates {
    ($int:ty) => {
        impl CoveringPrefixes for $int {
            fn candidates(self, lengths: &BTreeSet<u32>) -> impl Iterator<Item = IpPrefix<$int>> {
                lengths.iter().rev().map(move |&length| IpPrefix::new(self, length))
            }
        }
    };
}
impl_ip_candidates!(u32);
impl_ip_candidates!(u128);

impl CoveringPrefixes for NewIpAddress {
    fn candidates(self, _: &BTreeSet<u32>) -> impl Iterator<Item = NewIpPrefix> {
        let segments: Vec<&[u8]> = self.segments().collect();
        // `*` stands for one segment or more, so the whole address is not one of its own prefixes.
        let stems =
            (1..segments.len()).rev().filter_map(|n| Self::from_body(&segments[..n].concat()));
        let mut candidates = vec![NewIpPrefix::exact(&self)];
        candidates.extend(stems.filter_map(|stem| NewIpPrefix::under(&stem)));
        candidates.push(NewIpPrefix::default());
        candidates.into_iter()
    }
}

pub(super) struct Reference<K: Key> {
    routes: HashMap<K::Prefix, u32>,
    /// Every length that a route has ever had.
    lengths: BTreeSet<u32>,
}

impl<K: CoveringPrefixes> Reference<K> {
    pub fn build(routes: &RouteMap<K>) -> Self {
        let mut table =
            Self { routes: HashMap::with_capacity(routes.len()), lengths: BTreeSet::new() };
        routes.iter().for_each(|(prefix, hop)| table.add(prefix, hop.word()));
        table
    }

    fn add(&mut self, prefix: &K::Prefix, hop: u32) {
        self.lengths.insert(K::to_prefix(prefix.clone()).length());
        self.routes.insert(prefix.clone(), hop);
    }
}

impl<K: CoveringPrefixes> Table<K> for Reference<K> {
    fn insert(&mut self, prefix: &K::Prefix, hop: u32) -> Result<()> {
        self.add(prefix, hop);
        Ok(())
    }

    fn remove(&mut self, prefix: &K::Prefix) {
        self.routes.remove(prefix);
    }

    fn depth(&self) -> usize {
        1
    }

    fn registers(&self) -> usize {
        0
    }

    fn stage(&self, _: usize, burst: KeyBurst<'_, K>) {
        for (key, hop) in burst.keys.iter().zip(burst.hops) {
            let route = key.candidates(&self.lengths).find_map(|prefix| self.routes.get(&prefix));
            *hop = route.copied().unwrap_or(MISS);
        }
    }

    fn stages(&self) -> Vec<StageInfo> {
        vec![StageInfo::new("hash map", self.routes.capacity() * size_of::<(K::Prefix, u32)>())]
    }

    #[cfg(feature = "cli")]
    fn narrate(&self, _: usize, key: K, _: &State, after: &State) -> Vec<Step> {
        let absent =
            key.candidates(&self.lengths).take_while(|prefix| !self.routes.contains_key(prefix));
        let absent =
            absent.map(|prefix| Step::new("hash map", None, K::to_prefix(prefix), "absent"));
        absent.chain([Step::answer("hash map", None, after.hop)]).collect()
    }
}
