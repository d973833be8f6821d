//! The addresses for which the guard must be told whose packets they are.
//!
//! The guard looks a destination up in the kernel's routes, and leaves the packet to the kernel if
//! it would go by an interface that is no port. That is wrong under a static route, a route that
//! encapsulates or mixes ports with other interfaces, and one that is passed over.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use foldhash::HashMap;

use crate::addr::{Family, Prefix};
use crate::control::rib::{Entry, Origin, Rib};
use crate::forward::{HopResolver, Reach, Target};

/// By IP family: the ranges that are the kernel's, and those that are ours. They ascend.
pub(in crate::control) type Ranges = [[Vec<(IpAddr, IpAddr)>; 2]; 2];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Owner {
    Kernel,
    Fibline,
}

/// Whose the packets of some addresses are, and what the guard's lookup says, if it can be trusted.
#[derive(Clone, Copy)]
struct View {
    truth: Owner,
    guard: Option<Owner>,
}

#[derive(Default)]
pub(in crate::control) struct Exceptions {
    pub ranges: Ranges,
    /// The outermost prefixes whose routes the guard does not know as we do.
    roots: BTreeSet<Prefix>,
}

/// The view within an entry's prefix, and whether that is what the guard finds by itself.
fn view_within(
    entry: &Entry,
    outer: View,
    reach: impl FnOnce(&Arc<Target>) -> Reach,
) -> (View, bool) {
    let (truth, is_plain) = match (entry.origin, entry.winner.as_ref().map(reach)) {
        (_, None) => {
            return (
                View { guard: outer.guard.filter(|_| !entry.contested), ..outer },
                !entry.contested,
            );
        }
        (Origin::Static, _) => {
            return (
                View { truth: Owner::Fibline, guard: outer.guard.filter(|_| !entry.contested) },
                false,
            );
        }
        (_, Some(Reach::Ports)) => (Owner::Fibline, !entry.contested),
        (_, Some(Reach::Elsewhere)) => (Owner::Kernel, !entry.contested),
        (_, Some(Reach::Mixed)) => (Owner::Kernel, false),
    };
    (View { truth, guard: is_plain.then_some(truth) }, is_plain)
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Exceptions {
    /// Whether a change at `prefix` may change the ranges.
    pub fn depend_on(&self, prefix: &Prefix, rib: &Rib, resolver: &HopResolver) -> bool {
        let outer = View { truth: Owner::Fibline, guard: None };
        prefix.family() != Family::NewIp
            && (self.roots.range(..=prefix).next_back().is_some_and(|root| root.contains(prefix))
                || self.roots.range(prefix..).next().is_some_and(|root| prefix.contains(root))
                || rib.entry(prefix).is_some_and(|entry| {
                    !view_within(entry, outer, |target| resolver.reach(target)).1
                }))
    }

    /// It takes one pass over all routes.
    pub fn find(rib: &Rib, resolver: &HopResolver) -> Self {
        let mut found = Self::default();
        let mut reaches = HashMap::default();
        for (family, highest) in [(Family::Ipv4, u32::MAX.into()), (Family::Ipv6, u128::MAX)] {
            let mut sweep = Sweep { next: Some(0), ranges: Default::default() };
            // These are the prefixes that cover the current one, each with its last address.
            let mut open =
                vec![(highest, View { truth: Owner::Fibline, guard: Some(Owner::Fibline) })];
            for (prefix, entry) in rib.entries().filter(|(prefix, _)| prefix.family() == family) {
                let Some((first, last)) =
                    prefix.ip_range().map(|(first, last)| (bits(first), bits(last)))
                else {
                    continue;
                };
                while let Some((end, view)) = open.pop_if(|(end, _)| *end < first) {
                    sweep.cover(end, view);
                }
                let outer = open[open.len() - 1].1;
                first.checked_sub(1).inspect(|&end| sweep.cover(end, outer));
                let reach = |target: &Arc<Target>| {
                    *reaches.entry(Arc::as_ptr(target)).or_insert_with(|| resolver.reach(target))
                };
                let (view, is_plain) = view_within(entry, outer, reach);
                if !is_plain && found.roots.last().is_none_or(|root| !root.contains(prefix)) {
                    found.roots.insert(prefix.clone());
                }
                open.push((last, view));
            }
            open.into_iter().rev().for_each(|(end, view)| sweep.cover(end, view));
            let address = |bits: u128| match family {
                Family::Ipv4 => Ipv4Addr::from(bits as u32).into(),
                _ => Ipv6Addr::from(bits).into(),
            };
            found.ranges[family as usize] = sweep.ranges.map(|ranges| {
                ranges.into_iter().map(|(first, last)| (address(first), address(last))).collect()
            });
        }
        found
    }
}

struct Sweep {
    /// The first address that has not been dealt with.
    next: Option<u128>,
    /// By owner.
    ranges: [Vec<(u128, u128)>; 2],
}

impl Sweep {
    /// Deals with the addresses up to `last`.
    fn cover(&mut self, last: u128, view: View) {
        let Some(first) = self.next.filter(|&first| first <= last) else { return };
        self.next = last.checked_add(1);
        if view.guard != Some(view.truth) {
            let ranges = &mut self.ranges[view.truth as usize];
            let joined = ranges.pop_if(|before| before.1 + 1 == first);
            ranges.push((joined.map_or(first, |before| before.0), last));
        }
    }
}
