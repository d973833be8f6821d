//! From nested prefixes to disjoint spans of addresses, each with one answer.

use std::ops::Bound::{Excluded, Unbounded};

use crate::addr::{IpKey, IpPrefix};
use crate::lookup::{MISS, covering_hop, set_route};
use crate::rib::RouteMap;

/// The addresses from `first` to `last` all have the answer `hop`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Span<K> {
    pub first: K,
    pub last: K,
    pub hop: u32,
}

/// The routes behind a table, kept to work out what an update changes. Lookups never read it.
pub(super) struct Shadow<K: IpKey> {
    routes: RouteMap<K>,
}

impl<K: IpKey> Shadow<K> {
    pub fn new(routes: &RouteMap<K>) -> Self {
        Self { routes: routes.clone() }
    }

    /// The whole address space in order. Neighbouring spans differ in their answer.
    pub fn spans(&self) -> Vec<Span<K>> {
        let mut spans: Vec<Span<K>> = Vec::with_capacity(self.routes.len() * 3 / 2);
        let mut extend_to = |last: K, hop: u32| match spans.last_mut() {
            Some(previous) if previous.last >= last => {}
            Some(previous) if previous.hop == hop => previous.last = last,
            previous => {
                let first = previous.and_then(|span| span.last.successor()).unwrap_or(K::ZERO);
                spans.push(Span { first, last, hop });
            }
        };
        // The routes that cover the current address, innermost last.
        let mut open = vec![(K::MAX, MISS)];
        for (prefix, hop) in &self.routes {
            while let Some((last, hop)) = open.pop_if(|(last, _)| *last < prefix.first()) {
                extend_to(last, hop);
            }
            if let (Some(before), Some(&(_, outer))) = (prefix.first().predecessor(), open.last()) {
                extend_to(before, outer);
            }
            open.push((prefix.last(), hop.word()));
        }
        open.into_iter().rev().for_each(|(last, hop)| extend_to(last, hop));
        spans
    }

    /// Sets the route's next hop, or removes it for `MISS`, and calls `repaint` on each span whose
    /// answer that changes. Each of them had one answer throughout before, too.
    pub fn update(&mut self, prefix: IpPrefix<K>, hop: u32, mut repaint: impl FnMut(Span<K>)) {
        if !set_route::<K>(&mut self.routes, prefix, hop) {
            return;
        }
        let hop = if hop == MISS { covering_hop::<K>(&self.routes, prefix) } else { hop };
        let mut after = prefix;
        let mut from = Some(prefix.first());
        while let Some(first) = from {
            let later = self.routes.range((Excluded(after), Unbounded)).next();
            let Some((inner, _)) = later.filter(|(inner, _)| inner.first() <= prefix.last()) else {
                return repaint(Span { first, last: prefix.last(), hop });
            };
            if let Some(last) = inner.first().predecessor().filter(|&last| last >= first) {
                repaint(Span { first, last, hop });
            }
            after = IpPrefix::new(inner.last(), K::BITS);
            from = inner.last().successor().filter(|&next| next <= prefix.last());
        }
    }
}
