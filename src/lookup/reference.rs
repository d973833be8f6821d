//! The engine that the others are held to: try every prefix of the address, longest first.
//!
//! It shares no code with them, and nothing in it is tuned.

use std::collections::{BTreeSet, HashMap};

use super::{KeyBurst, MISS, StageInfo, Table};
#[cfg(feature = "cli")]
use super::{State, Step};
use crate::addr::{IpKey, IpPrefix, Key, NewIpAddress, NewIpPrefix};
use crate::error::Result;
use crate::rib::RouteMap;

pub(super) trait CoveringPrefixes: Key {
    /// The prefixes that cover this address, best first. For IP, only those of the given lengths.
    fn candidates(self, lengths: &BTreeSet<u32>) -> impl Iterator<Item = Self::Prefix>;
}

impl<K: IpKey> CoveringPrefixes for K {
    fn candidates(self, lengths: &BTreeSet<u32>) -> impl Iterator<Item = IpPrefix<K>> {
        lengths.iter().rev().map(move |&length| IpPrefix::new(self, length))
    }
}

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

fn length<K: Key>(prefix: &K::Prefix) -> u32 {
    K::to_prefix(prefix.clone()).length()
}

impl<K: CoveringPrefixes> Reference<K> {
    pub fn build(routes: &RouteMap<K>) -> Self {
        let lengths = routes.keys().map(length::<K>).collect();
        let routes = routes.iter().map(|(prefix, hop)| (prefix.clone(), hop.word()));
        Self { routes: routes.collect(), lengths }
    }
}

impl<K: CoveringPrefixes> Table<K> for Reference<K> {
    fn set(&mut self, prefix: &K::Prefix, hop: u32) -> Result<()> {
        if hop == MISS {
            self.routes.remove(prefix);
        } else {
            self.lengths.insert(length::<K>(prefix));
            self.routes.insert(prefix.clone(), hop);
        }
        Ok(())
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
    fn explain(&self, _: usize, key: K, _: &State, after: &State) -> Vec<Step> {
        let absent =
            key.candidates(&self.lengths).take_while(|prefix| !self.routes.contains_key(prefix));
        let absent =
            absent.map(|prefix| Step::new("hash map", None, K::to_prefix(prefix), "absent"));
        absent.chain([Step::answer("hash map", None, after.hop)]).collect()
    }
}
